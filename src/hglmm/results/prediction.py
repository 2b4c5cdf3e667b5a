"""Predictions for the rows of the fit or for new ones: their estimates, standard errors and limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_alpha, check_number, choose
from hglmm.design.design import Design
from hglmm.design.exposure import check_per, exposures_of
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.posterior.predictive import KINDS, Predictive
from hglmm.posterior.scales import Summary
from hglmm.results import tails
from hglmm.results.new_rows import checked_part, chunks_to_predict, likelihood_at, term_labels
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads

COLUMNS = ["estimate", "se", "lower", "upper"]
PROBABILITY, PROBABILITIES = "probability", "probabilities"
_PLUG_IN_KINDS = ("link", "response")
"""These are evaluated at the estimates of the predictors. The other kinds are averages over the posterior."""
_SLIGHT_CHANGE = 0.1
"""A normal limit stands if the exact one is within this share of half the interval; from twice that, it is replaced."""


def predictive_at(
    design: Design, estimate: Estimate, rows: Rows, part: str | None = None, *, exact: bool, corrected: bool = True
) -> Predictive:
    """Return the predictive distribution of the response, or of one `part`, at encoded rows.

    The naive one, which is not `corrected`, is never `exact`.
    """
    moments = estimate.posterior.moments(rows, exact=exact and corrected, corrected=corrected)
    return Predictive(likelihood_at(design, rows), estimate.record.values, moments, part, rows.offset)


def as_users_link(design: Design, rows: Rows) -> Rows:
    """Return the rows without the intercept of an ordinal model. That is minus the first cut, and no part of its η."""
    if not design.likelihood.family.cut_names:
        return rows
    return replace(rows, matrix=rows.matrix * (np.arange(rows.matrix.shape[1]) > 0))


def has_exact_limits(estimate: Estimate) -> bool:
    """Whether the limits of the plug-in kinds come from the exact posterior."""
    return estimate.record.corrects_limits and estimate.posterior.has_walls


def with_exact_limits(normal: Summary, exact: Summary) -> Summary:
    """Return the `normal` summary, with the `exact` limits wherever those differ from its own by enough to matter."""
    centre, error, lower, upper = normal
    # The exact limits miss the estimate only where a coefficient diverges, and then nothing bounds its far side.
    exact_lower = np.where(exact[3] < centre, np.minimum(lower, exact[2]), np.minimum(exact[2], centre))
    exact_upper = np.where(exact[2] > centre, np.maximum(upper, exact[3]), np.maximum(exact[3], centre))
    change = np.maximum(np.abs(exact_lower - lower), np.abs(exact_upper - upper))
    half_width = np.minimum(upper - lower, exact_upper - exact_lower) / 2
    share = np.clip(change / np.maximum(_SLIGHT_CHANGE * half_width, 1e-300) - 1, 0, 1)

    def blended(old: Array, new: Array) -> Array:
        return np.where(share < 1, old + share * (new - old), new)

    return centre, error, blended(lower, exact_lower), blended(upper, exact_upper)


@dataclass(frozen=True)
class Request:
    """What is asked of each row. The fields are the arguments of `Fit.predict`."""

    kind: str
    alpha: float
    part: str | None = None
    above: float | None = None
    corrected: bool = True
    per: float | None = None

    def reads_exact(self, estimate: Estimate) -> bool:
        """Whether any column comes from the exact posterior."""
        if not self.corrected or self.kind == PROBABILITIES:
            return False
        return self.kind not in _PLUG_IN_KINDS or self.above is not None or has_exact_limits(estimate)

    def answer(self, design: Design, estimate: Estimate, rows: Rows, scale: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the columns at encoded rows, side by side; and the rows whose mean had to be replaced.

        Each row's value is multiplied by its `scale`, which turns a mean into a rate.
        """
        rows = as_users_link(design, rows) if self.kind == "link" else rows
        at_rows = cache(partial(predictive_at, design, estimate, rows, self.part, corrected=self.corrected))
        replaced = np.zeros(len(rows), bool)
        if self.kind == PROBABILITIES:
            return at_rows(exact=False).probabilities().T, replaced
        if self.kind in _PLUG_IN_KINDS:
            summary = at_rows(exact=False).summary(self.kind, self.alpha)
            if self.corrected and has_exact_limits(estimate):
                summary = with_exact_limits(summary, at_rows(exact=True).summary(self.kind, self.alpha))
        else:
            summary = at_rows(exact=True).summary(self.kind, self.alpha)
            replaced = tails.that_matter(design, at_rows(exact=True), self.alpha, self.part)
        columns = [scale * one for one in summary]
        if self.above is not None:
            columns.append(at_rows(exact=True).probability_above(self.kind, self.above / scale))
        return np.column_stack(columns), replaced

    def columns(self, design: Design) -> list[str]:
        """Return the names of the columns, or raise InputError if the model cannot give them."""
        levels = design.likelihood.family.labels
        checked_part(design, self.part)
        if self.kind == PROBABILITIES and not levels:
            raise InputError(
                "kind='probabilities' belongs to the ordinal family. For a binomial one, use kind='response'."
            )
        choose("kind", self.kind, [*KINDS, PROBABILITIES] if levels else KINDS)
        check_alpha(self.alpha)
        if self.per is not None:
            check_per(design, self.per, self.kind, self.part)
        if self.above is None:
            return list(levels) if self.kind == PROBABILITIES else COLUMNS
        if self.kind == PROBABILITIES:
            raise InputError(
                "above= needs one value for each row, which kind='probabilities' lacks. Add up its columns."
            )
        check_number("above", self.above)
        return [*COLUMNS, PROBABILITY]


def predict(
    design: Design,
    estimate: Estimate,
    new: pd.DataFrame | None,
    request: Request,
    terms: Sequence[str] | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Return the table of `Fit.predict`."""
    labels, columns = term_labels(design, terms), request.columns(design)
    estimate = estimate if labels else estimate.for_fixed_part()
    frame = design.frame if new is None else new
    result, replaced = np.full((len(frame), len(columns)), np.nan), np.zeros(len(frame), bool)
    scale = np.ones(len(frame)) if request.per is None else request.per / exposures_of(design, frame)
    with Progress("Predicting", progress, len(frame)) as shown, blas_threads(estimate.posterior.parallel):
        exact = request.reads_exact(estimate)
        for rows, places in chunks_to_predict(design, estimate, new, labels, request.kind, request.part, exact=exact):
            with np.errstate(all="ignore"):
                result[places], replaced[places] = request.answer(design, estimate, rows, scale[places])
            shown.advance(steps=len(rows))
    if new is not None:
        tails.warn_of(design, new[replaced])
    return pd.DataFrame(result, frame.index, columns)
