"""Predictions for the rows of the fit or for new ones, in chunks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import InputError, check_alpha, choose
from hglmm.base.kinds import Table
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.composite import Composite
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Response
from hglmm.families.ordered import Ordinal
from hglmm.families.zeros import Inflated
from hglmm.likelihood.conditional import Predictive
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import DISPERSION, MAIN, ZERO, parameter_of
from hglmm.posterior.predictive import Whole, of_part
from hglmm.posterior.scales import KINDS
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.tables import table

COLUMNS = ["estimate", "se", "lower", "upper"]
PROBABILITIES = "probabilities"
_NODES = 50
"""About the most over which further predictors are integrated."""
_MIXTURE_CELLS, _MATRIX_CELLS = 4_000_000, 10_000_000
"""The most rows times parts, and rows times coefficients, in a chunk: they bound its memory."""


def term_labels(design: Design, terms: Sequence[str] | str | None) -> list[str]:
    labels = [term.label for term in design.terms]
    if terms is None:
        return labels
    if not isinstance(terms, str | list | tuple):
        raise InputError("terms must be a list of the labels of latent terms; [] leaves them all out.")
    named = [terms] if isinstance(terms, str) else terms
    smooths = [term.label for term in design.terms if term.is_smooth]
    return list(dict.fromkeys([*(choose("term", label, labels) for label in named), *smooths]))


def chunk_size(estimate: Estimate) -> int:
    chunk = min(one.solver.chunk for one in estimate.components)
    parts = estimate.parts + _NODES * bool(estimate.problem.rows.others)
    return min(chunk, _MIXTURE_CELLS // parts, _MATRIX_CELLS // (len(estimate.basis) + 1))


def needed_parts(design: Design, kind: str, part: str | None) -> list[str]:
    """New rows need not have the columns of a part that the prediction does not depend on."""
    if kind == "link" or part not in (None, MAIN):
        return [part or MAIN]
    family = of_part(design.likelihood, part).family
    idle = (
        DISPERSION if kind != "observation" and not (family.has_own_mean and not isinstance(family, Inflated)) else None
    )
    return [one for one in design.parts if one == MAIN or (one != idle and parameter_of(one, family))]


def needed_columns(design: Design, kind: str, terms: Sequence[str] | None, part: str | None) -> list[str]:
    return design.columns(term_labels(design, terms), needed_parts(design, kind, checked_part(design, part)))


def pieces(
    design: Design, new: pd.DataFrame | None, labels: Sequence[str], size: int, parts: Sequence[str] | None = None
) -> Iterator[tuple[Rows, Index]]:
    """The rows that can be predicted, a chunk at a time, with their places in `new` or in the fit's own table."""
    if new is None:
        own = replace(design.rows, sites={label: design.rows.sites[label] for label in labels})
        yield from ((own.take(part), design.used[part]) for part in spans(len(own), size))
        if len(idle := design.idle):
            known = idle[design.encodable(design.frame.iloc[idle])]
            yield from ((rows, known[at]) for rows, at in pieces(design, design.frame.iloc[known], labels, size))
        return
    for part in spans(len(new), size):
        rows, places = design.encode(new.iloc[part], labels, part.start, parts)
        if rows is not None:
            yield rows, places + part.start


def ready(
    design: Design,
    estimate: Estimate,
    new: pd.DataFrame | None,
    labels: Sequence[str],
    kind: str,
    part: str | None = None,
) -> Iterator[tuple[Rows, Index]]:
    """`pieces`, in the estimate's basis, with any trials and weights that this `kind` of prediction needs."""
    if observed := kind == "observation":
        estimate.require_distribution("distribution for a new observation")
    needed = observed or (not estimate.has_distribution and bool(labels))
    needed |= design.likelihood.family.mean_needs_trials and kind != "link" and part in (None, MAIN)
    frame = design.frame if new is None else new
    sizes, known = design.sizes(frame, typical=not observed) if needed else (None, None)
    for rows, places in pieces(design, new, labels, chunk_size(estimate), needed_parts(design, kind, part)):
        if sizes is not None and known is not None:
            kept = np.flatnonzero(known[places])
            rows, places = replace(rows.take(kept), sizes=sizes.take(places[kept])), places[kept]
        if len(places):
            yield estimate.problem.in_basis(rows), places


def for_rows(design: Design, rows: Rows) -> Likelihood:
    return replace(design.likelihood, rows=rows.sizes or Response(*np.ones((3, len(rows)))), varying={})


def checked_part(design: Design, part: str | None) -> str | None:
    if part is not None and choose("part", part, (MAIN, ZERO, DISPERSION)) not in design.parts:
        name = parameter_of(part, design.likelihood.family)
        remedy = (
            f"It is the constant hyperparams['{name}']; {part}='~ 1' would make it a part"
            if name
            else "Nor has its family such a parameter"
        )
        raise InputError(f"This model has no formula for the {part} part. {remedy}.")
    return part


def summarized(
    design: Design,
    estimate: Estimate,
    rows: Rows,
    kind: str,
    alpha: float,
    part: str | None = None,
    corrected: bool = True,
) -> Sequence[Array]:
    """The columns of a prediction, for rows that are `ready`."""
    likelihood, values = for_rows(design, rows), estimate.record.values
    if not isinstance(estimate, Composite):
        eta, own = Predictive.of(estimate.conditionals(corrected), rows), of_part(likelihood, part)
        follows = estimate.covers_family if kind == "link" else bool(eta.nudges) and not own.mean_has_parameters
        return KINDS[kind](own, values, eta.widened(eta.shifts) if follows else eta, alpha)
    if isinstance(family := likelihood.family, Ordinal) and kind == "link":
        # The intercept is minus the first cut, and no part of the user's η.
        rows = replace(rows, matrix=rows.matrix * (np.arange(rows.matrix.shape[1]) > 0))
    joint = estimate.joint(rows, corrected)
    if isinstance(family, Ordinal) and kind == PROBABILITIES:
        return list(family.probabilities(joint.means[:, 0], *(values[name] for name in likelihood.names)))
    return Whole.of(likelihood, values, joint, part).summary(kind, alpha)


def predict(
    design: Design,
    estimate: Estimate,
    new: Table | None,
    kind: str,
    alpha: float,
    terms: Sequence[str] | None,
    corrected: bool,
    progress: bool | None,
    part: str | None,
) -> pd.DataFrame:
    family, labels, part = design.likelihood.family, term_labels(design, terms), checked_part(design, part)
    if kind == PROBABILITIES and not isinstance(family, Ordinal):
        raise InputError("kind='probabilities' belongs to the ordinal family. For a binomial one, use kind='response'.")
    by_level = choose("kind", kind, [*KINDS, *[PROBABILITIES] * isinstance(family, Ordinal)]) == PROBABILITIES
    columns = family.labels if by_level and isinstance(family, Ordinal) else COLUMNS
    check_alpha(alpha)
    estimate = estimate if labels else estimate.fixed_part()
    new = None if new is None else table.as_frame(new, "new rows")
    frame = design.frame if new is None else new
    result = np.full((len(frame), len(columns)), np.nan)
    with Progress("Predicting", progress, len(frame)) as shown, blas_threads(estimate.solver.parallel):
        for rows, places in ready(design, estimate, new, labels, kind, part):
            with np.errstate(all="ignore"):
                result[places] = np.column_stack(summarized(design, estimate, rows, kind, alpha, part, corrected))
            shown.advance(steps=len(rows))
    return pd.DataFrame(result, frame.index, columns)
