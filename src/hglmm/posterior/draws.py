"""Joint draws of latent effects: from their prior, and from a posterior that is a mixture of normal distributions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain
from operator import iadd

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.design.predictors import Rows
from hglmm.families.base import Family
from hglmm.likelihood.blocks import Block
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.problem import Problem
from hglmm.linalg.dense import add_product
from hglmm.observations.parts import values_by_row
from hglmm.posterior.components import Components, systematic_sample
from hglmm.solvers.base import Kriging, Prior, Solver
from hglmm.solvers.choice import solver_for_drawing, without_smooths
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_CELLS = 7_000_000
"""Rows times draws that are held at once, to bound memory."""
_BATCHES = (8, 500)
"""The fewest draws that are worth a pass over the rows; and the most, so that workers can share a few thousand."""
_PAIRS_AT_ONCE = 8
"""Paired draws are handed on so many pairs at a time, so that the passes over them stay in the cache."""
_KEPT_BYTES = 5e8
"""Of the kriging weights that are kept between batches. The rest are made anew for each."""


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


class JointDraws:
    """A plan for `count` draws of η at `rows`. Any span of them can then be made, in any process.

    Effects are drawn from the prior, at the data and at `rows` together. Those at `rows` are then kriged from the ones
    at the data, with the noise that the curvature implies. The error of that kriging is a draw's deviation from the
    posterior mean. If `paired`, each deviation serves twice, once with each sign.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        values: Values,
        components: Components,
        rows: Rows,
        count: int,
        rng: np.random.Generator,
        *,
        paired: bool = False,
    ) -> None:
        self._paired = paired
        self._problem, self._chunk, self._values = problem, solver.chunk, values
        self._components, self._rows = components, rows
        # Draws are grouped by component. Its order is random, so that those of two blocks are independent.
        order = rng.permutation(len(components))
        self._component_of = order[systematic_sample(components.weights[order], count, rng.random())]
        self._shift_of = np.resize(rng.permutation(max(components.sample_size, 1)), count)
        if paired and len(components) == 1:
            # Draws with the same shift then share a batch, and so its kriging.
            self._shift_of = rng.permutation(max(components.sample_size, 1))[np.sort(self._shift_of)]
        self._prepared: _Prepared | None = None

    @property
    def batch_size(self) -> int:
        return int(np.clip(_CELLS // (len(self._problem.rows) + len(self._rows)), *_BATCHES))

    @cached_property
    def _solvers(self) -> list[Solver]:
        """For each term's prior, over the rows of the fit and then ours."""
        sites = {}
        for label, own in self._problem.rows.sites.items():
            other = self._rows.sites.get(label) or own.take(np.zeros(len(self._rows), int)).times(0)
            sites[label] = Sites.joined([own, other])
        count = len(self._problem.rows) + len(self._rows)
        return [solver_for_drawing(term, sites, count, self._values) for term in self._problem.terms]

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
        """Yield the draws in `span`, in batches (rows, draws), with the hyperparameters that go with them."""
        components, shifts = self._component_of[span], self._shift_of[span]
        for component in dict.fromkeys(components.tolist()):
            if self._prepared is None or self._prepared.component != component:
                self._prepared = self._prepare(component)
            draw = self._draw_pairs if self._paired else self._draw_singly
            for eta in draw(self._prepared, shifts[components == component], rng):
                yield eta, self._prepared.conditional.values

    def _prepare(self, component: int) -> "_Prepared":
        conditional, rows = self._components.make(component), self._rows
        scales = conditional.scales(rows)[:, None]
        beta_root = np.zeros((len(conditional.beta), 0))
        if conditional.projection:
            roots, vectors = np.linalg.eigh(conditional.projection.covariance)
            beta_root = vectors * np.sqrt(abs(roots))
        if self._prepared and self._prepared.conditional.prior is conditional.prior:
            return _Prepared(component, conditional, self._prepared.priors, self._prepared.krige, scales, beta_root)
        self._prepared = None  # Frees its matrices before the next are made.
        priors = [solver.at(conditional.values) for solver in self._solvers]
        return _Prepared(
            component, conditional, priors, _KeptKriging(conditional, rows, self._chunk), scales, beta_root
        )

    def _draw_singly(self, prepared: "_Prepared", shifts: Index, rng: np.random.Generator) -> Iterator[Array]:
        states, changes, at_rows = self._deviations(prepared, len(shifts), rng)
        centres, betas = _centres(prepared.conditional, shifts)
        eta = self._at_rows(prepared, states + centres, changes + betas, at_rows)
        eta += self._rows.offset[:, None]
        yield eta

    def _draw_pairs(self, prepared: "_Prepared", shifts: Index, rng: np.random.Generator) -> Iterator[Array]:
        count, fresh = len(shifts), (len(shifts) + 1) // 2
        states, changes, at_rows = self._deviations(prepared, fresh, rng)
        distinct, which = np.unique(shifts, return_inverse=True)
        centres, betas = _centres(prepared.conditional, distinct)
        both = self._at_rows(prepared, np.hstack([states, centres]), np.hstack([changes, betas]), at_rows)
        both[:, fresh:] += self._rows.offset[:, None]
        for pairs in spans(fresh, _PAIRS_AT_ONCE):
            # The two of a pair are far apart among the shifts, and so do not share one.
            ups, downs = np.arange(fresh)[pairs], np.arange(fresh, count)[pairs]
            eta, deviations = both.take(fresh + which[np.append(ups, downs)], axis=1), both[:, pairs]
            eta[:, : len(ups)] += deviations
            eta[:, len(ups) :] -= deviations[:, : len(downs)]
            yield eta

    def _at_rows(self, prepared: "_Prepared", states: Array, betas: Array, prior_draws: Array) -> Array:
        """Return η, without its offset, for each column of `states` and `betas`. The first gain the `prior_draws`."""
        eta = prepared.krige(states)
        eta[:, : prior_draws.shape[1]] += prior_draws
        if (prepared.scales != 1).any():
            eta *= prepared.scales
        return add_product(eta, self._rows.matrix, betas)

    def _deviations(self, prepared: "_Prepared", count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return draws about the posterior mean: of the state, of the coefficients, and of the prior at our rows."""
        conditional, size = prepared.conditional, len(self._problem.rows)
        each = (prior.draw(count, rng) for prior in prepared.priors)
        effects = reduce(iadd, each) if prepared.priors else np.zeros((size + len(self._rows), count))
        curvature = conditional.factor.weights
        scores = curvature[:, None] * effects[:size] + self._problem.likelihood.noise(curvature, count, rng)
        states = -conditional.factor.solve(conditional.prior.lift(scores))
        changes = prepared.beta_root @ rng.standard_normal((prepared.beta_root.shape[1], count))
        if conditional.projection:
            states -= conditional.projection.shift.state @ changes
        return states, changes, effects[size:]


def _centres(conditional: Conditional, shifts: Index) -> tuple[Array, Array]:
    """Return the mean state and coefficients under each of these `shifts`; or one column, if there are none."""
    states, betas = conditional.state[:, None], conditional.beta[:, None]
    if not conditional.shifts:
        return states, betas
    return states + conditional.shifts.state[:, shifts], betas + conditional.shifts.beta[:, shifts]


@dataclass(frozen=True)
class _Prepared:
    """What the draws from one component share. `beta_root` is a square root of the coefficients' covariance."""

    component: int
    conditional: Conditional
    priors: list[Prior]
    krige: Callable[[Array], Array]
    scales: Array
    beta_root: Array


@dataclass(frozen=True)
class BlockSampler:
    """`JointDraws` of a block's stacked predictors at the model's `rows`, with what its side coefficients add."""

    block: Block
    rows: Rows
    draws: JointDraws

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[Batch]:
        parts = self.block.parts
        for eta, values in self.draws.draw(span, rng):
            predictors = eta.reshape(len(parts), len(self.rows), -1)
            if self.block.sides:
                predictors += self.block.from_sides(self.rows, values).T[:, :, None]
            yield Batch(dict(zip(parts, predictors, strict=True)), values)


@dataclass(frozen=True)
class Sampler:
    """Joint draws of all of a model's predictors."""

    blocks: Sequence[BlockSampler]

    @property
    def batch_size(self) -> int:
        """How many draws to ask for at once."""
        return min(block.draws.batch_size for block in self.blocks)

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield the draws in `span`, in batches that share their hyperparameters."""
        return side_by_side([block.draw(span, rng) for block in self.blocks], span.stop - span.start)


class _KeptKriging:
    """A function from a solver's states to their effects at `rows`. It keeps as much of its work as memory allows."""

    def __init__(self, conditional: Conditional, rows: Rows, chunk: int) -> None:
        self._prior, self._rows, self._kept = conditional.prior, rows, list[Kriging]()
        order = rows.order_by_place() if len(rows) > chunk else np.arange(len(rows))
        self._chunks = [order[span] for span in spans(len(rows), chunk)]
        for some in self._chunks:
            if sum(one.bytes for one in self._kept) > _KEPT_BYTES:
                break
            self._kept.append(self._kriging_at(some))

    def _kriging_at(self, some: Index) -> Kriging:
        return self._prior.kriging(self._rows.take(some).sites, len(some))

    def __call__(self, states: Array) -> Array:
        effects = np.empty((len(self._rows), states.shape[1]))
        krigings = chain(self._kept, map(self._kriging_at, self._chunks[len(self._kept) :]))
        for some, kriging in zip(self._chunks, krigings, strict=True):
            effects[some] = kriging.effect(states)
        return effects
