"""A fit's latent effects: their estimates term by term, and new responses drawn from them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Values, spans
from hglmm.base.errors import DataWarning, warn
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.composite import Composite
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Family
from hglmm.families.ordered import Ordinal
from hglmm.likelihood.conditional import Predictive
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import MAIN, Linked
from hglmm.posterior import scales
from hglmm.results.curves import curve
from hglmm.results.prediction import COLUMNS, chunk_size
from hglmm.solvers.choice import for_drawing, without_smooths
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term, random_terms

_CELLS = 2_000_000
"""Rows times draws that are held at once, to bound memory."""


def _owner(estimate: Estimate, term: Term) -> Estimate:
    return next(one for one in estimate.components if term.label in one.problem.rows.sites)


def at_points(estimate: Estimate, term: Term, points: Array, alpha: float) -> Array:
    """The estimate, error and limits of each of the term's k effects at each point: (points · k, 4)."""
    size, estimate = term.amplitude.size, _owner(estimate, term)
    # Cuts, and the coefficients of the other parts, are searched beside the hyperparameters.
    follows = isinstance(estimate.problem.likelihood, Linked) or bool(estimate.problem.likelihood.locations)
    sites = Sites(np.repeat(points, size, axis=0), np.tile(np.eye(size), (len(points), 1)))
    rows = Rows(
        np.broadcast_to(0.0, (len(sites), len(estimate.problem.basis))), np.zeros(len(sites)), {term.label: sites}
    )
    pieces = []
    for part in spans(len(rows), chunk_size(estimate)):
        eta = Predictive.of((one if follows else one.unscaled() for one in estimate.conditionals()), rows.take(part))
        eta = eta.widened(eta.shifts) if eta.nudges else eta
        pieces.append(np.column_stack(scales.link(estimate.problem.likelihood, {}, eta, alpha)))
    return np.vstack(pieces)


def random_effects(design: Design, estimate: Estimate, term: Term, alpha: float) -> pd.DataFrame:
    support = term.pattern.support(estimate.problem.rows.sites[term.label].points)
    names = ("",) if term.is_smooth else term.amplitude.names
    points = np.repeat(support, len(names), axis=0)
    levels, labels = term.pattern.describe(points), [name.strip("()") for name in term.pattern.inputs]
    if len(names) > 1:
        levels, labels = [*levels, pd.Index(names * len(support))], [*labels, "effect"]
    index = pd.MultiIndex.from_arrays(levels, names=labels) if len(levels) > 1 else levels[0].rename(labels[0])
    found = (
        curve(design, estimate, term, support, alpha) if term.is_smooth else at_points(estimate, term, support, alpha)
    )
    return pd.DataFrame(found, index, COLUMNS)


def warn_of_weights(likelihood: Likelihood) -> None:
    if likelihood.counts_rows:
        warn(
            f"The {likelihood.family.name} family's weights count a row as several observations, but one is drawn for "
            "each row, whatever its weight. Repeat the rows and drop the weights, or use trials or an offset.",
            DataWarning,
        )


class Fresh:
    """Draws of each part's predictor at `rows`: its `fixed` part, and latent effects from their prior."""

    def __init__(self, terms: Sequence[Term], rows: Rows, fixed: dict[str, Array], values: Values) -> None:
        self._terms, self._fixed = terms, fixed
        self._priors = [for_drawing(term, rows.sites, len(rows), values).at(values) for term in terms]

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        drawn = {part: np.tile(fixed[:, None], count) for part, fixed in self._fixed.items()}
        for term, prior in zip(self._terms, self._priors, strict=True):
            drawn[term.part] += prior.draw(count, rng)
        return drawn


def labelled(family: Family, drawn: Array) -> Array | pd.Categorical:
    """An ordinal response as its levels."""
    if not isinstance(family, Ordinal) or family.labels == family.scores.tolist():
        return drawn
    return pd.Categorical.from_codes(np.searchsorted(family.scores, drawn), family.labels, ordered=True)


def _composite_responses(
    estimate: Composite, count: int, conditional: bool, rng: np.random.Generator
) -> Iterator[Array]:
    problem, terms = estimate.problem, () if conditional else random_terms(estimate.problem.terms)
    fresh = Fresh(
        terms, problem.rows, estimate.predictors if conditional else estimate.fixed_predictors, estimate.record.values
    )
    for batch in spans(count, _CELLS // len(problem.rows) + 1):
        drawn = fresh.draw(batch.stop - batch.start, rng)
        yield problem.likelihood.as_column().draw(drawn[MAIN], estimate.values_at(drawn), rng)


def responses(estimate: Estimate, count: int, conditional: bool, rng: np.random.Generator) -> Iterator[Array]:
    """New responses at the likelihood's rows, in batches (rows, draws)."""
    if isinstance(estimate, Composite):
        yield from _composite_responses(estimate, count, conditional, rng)
        return
    rows, likelihood = estimate.problem.rows, estimate.problem.likelihood.as_column()
    weights, terms = estimate.weights, estimate.problem.terms
    curves = {term.label: rows.sites[term.label] for term in terms if term.is_smooth and not conditional}
    others = without_smooths(estimate.solver)
    for part, share in zip(estimate.conditionals(), rng.multinomial(count, weights / weights.sum()), strict=True):
        fixed, prior = (rows.offset + rows.matrix @ part.beta)[:, None], part.prior
        if curves:
            fixed, prior = (
                fixed + part.effect(curves, len(rows), estimate.solver.chunk)[:, None],
                others.at(part.values),
            )
        for batch in spans(share, _CELLS // len(rows) + 1):
            size = batch.stop - batch.start
            effects = part.prior.latent(part.state).effect[:, None] if conditional else prior.draw(size, rng)
            yield likelihood.draw(np.broadcast_to(fixed + effects, (len(rows), size)), part.values, rng)
