"""Joint draws of latent effects: from their prior, and from a posterior that is a mixture of normal distributions."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hglmm.base.arrays import Array, Values, spans
from hglmm.design.predictors import Rows
from hglmm.families.base import Family
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.problem import Problem
from hglmm.observations.parts import values_by_row
from hglmm.solvers.base import Kriging, Prior, Solver
from hglmm.solvers.choice import solver_for_drawing, without_smooths
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_CELLS = 5_000_000
"""Rows times draws that are held at once, to bound memory."""
_LEAST_BATCH = 8
"""The fewest draws that are worth a pass over the rows."""
_KEPT_CHUNKS = 16
"""Chunks of rows whose kriging weights are kept between batches; all of them might not fit in memory."""


@dataclass(frozen=True)
class Batch:
    """Some draws of each predictor, (rows, draws), which share the hyperparameters `values`."""

    predictors: dict[str, Array]
    values: Values

    def __len__(self) -> int:
        return next(iter(self.predictors.values())).shape[1]

    def values_by_row(self, family: Family) -> Values:
        """Return `values`, with the draws of each of the family's parameters that follows a further predictor."""
        return values_by_row(family, self.values, self.predictors)

    def take(self, draws: slice) -> "Batch":
        return Batch({part: drawn[:, draws] for part, drawn in self.predictors.items()}, self.values)


def side_by_side(streams: Sequence[Iterator[Batch]], count: int) -> Iterator[Batch]:
    """Yield batches with the predictors of all the independent `streams`, each of which holds `count` draws."""
    waiting: list[Batch | None] = [None] * len(streams)
    while count:
        batches = [batch or next(stream) for batch, stream in zip(waiting, streams, strict=True)]
        size = min(map(len, batches))
        yield Batch(
            {part: drawn[:, :size] for batch in batches for part, drawn in batch.predictors.items()},
            {name: value for batch in batches for name, value in batch.values.items()},
        )
        waiting = [batch.take(slice(size, None)) for batch in batches]
        count -= size


class PriorEffects:
    """Draws the effects of `terms` at `rows` from their prior.

    A `solver` that was built for those rows, in a model with one predictor, saves building one for each term.
    """

    def __init__(self, terms: Sequence[Term], rows: Rows, solver: Solver | None = None) -> None:
        self._terms, self._rows = terms, rows
        self._solvers = [(terms[0].part, without_smooths(solver))] if solver and terms else None
        self._values: Values | None = None
        self._priors: list[tuple[str, Prior]] = []

    def _priors_at(self, values: Values) -> list[tuple[str, Prior]]:
        if self._solvers is None:
            sites, count = self._rows.sites, len(self._rows)
            self._solvers = [(term.part, solver_for_drawing(term, sites, count, values)) for term in self._terms]
        if values != self._values:
            self._values, self._priors = values, [(part, solver.at(values)) for part, solver in self._solvers]
        return self._priors

    def added_to(
        self, centres: Mapping[str, Array], values: Values, count: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return `count` draws of each predictor, (rows, count): its centre, plus fresh effects."""
        drawn = {part: np.tile(centre[:, None], count) for part, centre in centres.items()}
        for part, prior in self._priors_at(values):
            drawn[part] += prior.draw(count, rng)
        return drawn


def joint_draws(
    problem: Problem,
    solver: Solver,
    values: Values,
    conditionals: Iterable[Conditional],
    weights: Array,
    rows: Rows,
    count: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Values]]:
    """Yield draws of η at `rows`, in batches (rows, draws), with the hyperparameters that go with them.

    Effects are drawn from the prior, at the data and at `rows` together. Those at `rows` are then kriged from the ones
    at the data, with the noise that the curvature implies. The error of that kriging is a draw's deviation from the
    posterior mean.
    """
    fitted, sites = problem.rows, {}
    for label, own in fitted.sites.items():
        absent = own.take(np.zeros(len(rows), int)).times(0)
        sites[label] = Sites.joined([own, rows.sites.get(label, absent)])
    total = len(fitted) + len(rows)
    solvers = [solver_for_drawing(term, sites, total, values) for term in problem.terms]
    # Systematic sampling gives each component its share of the draws, to within one.
    ends = np.floor(count * np.append(0, weights.cumsum() / weights.cumsum()[-1]) + rng.random())
    for conditional, share in zip(conditionals, np.diff(ends).astype(int), strict=True):
        if not share:
            continue
        priors = [one.at(conditional.values) for one in solvers]
        krige = _kriging_function(conditional, rows, solver.chunk)
        scale, curvature = conditional.scales(rows)[:, None], conditional.factor.weights
        centre = (rows.offset + rows.matrix @ conditional.beta)[:, None] + scale * krige(conditional.state[:, None])
        from_coefficients = None
        if projection := conditional.projection:
            roots, vectors = np.linalg.eigh(projection.covariance)
            from_coefficients = (rows.matrix - scale * krige(projection.shift.state)) @ (vectors * np.sqrt(abs(roots)))
        for batch in spans(share, max(_CELLS // total, _LEAST_BATCH)):
            size = batch.stop - batch.start
            effects = sum((prior.draw(size, rng) for prior in priors), np.zeros((total, size)))
            at_data, at_rows = np.split(effects, [len(fitted)])
            scores = curvature[:, None] * at_data + problem.likelihood.noise(curvature, size, rng)
            error = scale * (at_rows - krige(conditional.factor.solve(conditional.prior.lift(scores))))
            if from_coefficients is not None:
                error += from_coefficients @ rng.standard_normal((from_coefficients.shape[1], size))
            yield centre + error, conditional.values


def _kriging_function(conditional: Conditional, rows: Rows, chunk: int) -> Callable[[Array], Array]:
    """Return a function from a solver's states to their effects at `rows`."""

    def kriging_at(span: slice) -> Kriging:
        return conditional.prior.kriging(rows.take(span).sites, span.stop - span.start)

    chunks = list(spans(len(rows), chunk))
    kept = [kriging_at(span) for span in chunks[:_KEPT_CHUNKS]]

    def effects(states: Array) -> Array:
        return np.concatenate([one.effect(states) for one in chain(kept, map(kriging_at, chunks[_KEPT_CHUNKS:]))])

    return effects
