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
from hglmm.solvers.base import Kriging, Solver
from hglmm.solvers.choice import without_smooths
from hglmm.solvers.drawing import Draws, Source, source_of_draws
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_CELLS = 7_000_000
"""Rows times draws that are held at once, to bound memory."""
_BATCHES = (8, 500)
"""The fewest draws that are worth a pass over the rows; and the most, so that workers can share a few thousand."""
_CACHED = 500_000
"""Rows times draws of the prior that are made at once, so that the passes over them stay in the cache."""
_TILE = 8
"""Sparse solves take so many columns together."""
_KEPT_BYTES = 5e8
"""Of the kriging weights that are kept between batches. The rest are made anew for each."""


@dataclass(frozen=True)
class Batch:
    """Some draws of each predictor, (rows, draws), which share the hyperparameters `values`."""

    predictors: dict[str, Array]
    values: Values

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Return one batch with the predictors of all these, which have as many draws each."""
        return cls(
            {part: drawn for batch in batches for part, drawn in batch.predictors.items()},
            {name: value for batch in batches for name, value in batch.values.items()},
        )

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
        yield Batch.joined([batch.take(slice(size)) for batch in batches])
        waiting = [batch.take(slice(size, None)) for batch in batches]
        count -= size


class PriorEffects:
    """Draws the effects of `terms` at `rows` from their prior.

    A `solver` that was built for those rows, in a model with one predictor, saves building one for each term.
    """

    def __init__(self, terms: Sequence[Term], rows: Rows, solver: Solver | None = None) -> None:
        self._terms, self._rows = terms, rows
        self._sources: list[tuple[str, Source]] | None = None
        if solver and terms:
            self._sources = [(terms[0].part, without_smooths(solver))]
        self._values: Values | None = None
        self._priors: list[tuple[str, Draws]] = []

    def _priors_at(self, values: Values) -> list[tuple[str, Draws]]:
        if self._sources is None:
            sites, count = self._rows.sites, len(self._rows)
            self._sources = [(term.part, source_of_draws(term, sites, count, values)) for term in self._terms]
        if values != self._values:
            self._values, self._priors = values, [(part, source.at(values)) for part, source in self._sources]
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
    posterior mean. The kriging goes by `chunks` of the rows.
    """

    def __init__(
        self,
        problem: Problem,
        values: Values,
        components: Components,
        rows: Rows,
        chunks: Sequence[Index],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._chunks, self._values = problem, chunks, values
        self._components, self._rows = components, rows
        # Draws are grouped by component. Its order is random, so that those of two blocks are independent.
        order = rng.permutation(len(components))
        self._component_of = order[systematic_sample(components.weights[order], count, rng.random())]
        self._shift_of = np.resize(rng.permutation(max(components.sample_size, 1)), count)
        # In this order, draws with the same shift share a batch, and so its kriging.
        self._grouped_shifts = rng.permutation(max(components.sample_size, 1))[np.sort(self._shift_of)]
        self._prepared: _Prepared | None = None

    @property
    def batch_size(self) -> int:
        return int(np.clip(_CELLS // (len(self._problem.rows) + len(self._rows)), *_BATCHES))

    @cached_property
    def _sources(self) -> list[Source]:
        """For each term's prior, over the rows of the fit and then ours."""
        sites = {}
        for label, own in self._problem.rows.sites.items():
            other = self._rows.sites.get(label) or own.take(np.zeros(len(self._rows), int)).times(0)
            sites[label] = Sites.joined([own, other])
        count = len(self._problem.rows) + len(self._rows)
        return [source_of_draws(term, sites, count, self._values) for term in self._problem.terms]

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
        """Yield the draws in `span`, in batches (rows, draws), with the hyperparameters that go with them."""
        components, shifts = self._component_of[span], self._shift_of[span]
        for component in dict.fromkeys(components.tolist()):
            prepared, own = self._prepared_for(component), shifts[components == component]
            states, changes, at_rows = self._deviations(prepared, len(own), rng)
            centres, betas = _centres(prepared.conditional, own)
            etas = self._by_chunk(prepared, states + centres, changes + betas, at_rows)
            # Each chunk has read its rows of the prior's draws before it takes their place.
            for chunk, eta in zip(self._chunks, etas, strict=True):
                at_rows[chunk] = eta + self._rows.offset[chunk, None]
            yield at_rows, prepared.conditional.values

    def draw_pairs(self, span: slice, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
        """Yield all the draws in `span` for one chunk of the rows after another. There must be one component.

        Each deviation serves twice, once with each sign. The two draws of such a pair are half the span apart, and so
        seldom share a shift.
        """
        prepared, shifts = self._prepared_for(0), self._grouped_shifts[span]
        fresh = (len(shifts) + 1) // 2
        states, changes, at_rows = self._deviations(prepared, fresh, rng)
        distinct, which = np.unique(shifts, return_inverse=True)
        centres, betas = _centres(prepared.conditional, distinct)
        etas = self._by_chunk(prepared, np.hstack([states, centres]), np.hstack([changes, betas]), at_rows)
        for chunk, both in zip(self._chunks, etas, strict=True):
            eta = (both[:, fresh:] + self._rows.offset[chunk, None]).take(which, axis=1)
            eta[:, :fresh] += both[:, :fresh]
            eta[:, fresh:] -= both[:, : len(shifts) - fresh]
            yield eta, prepared.conditional.values

    def _prepared_for(self, component: int) -> "_Prepared":
        if self._prepared is None or self._prepared.component != component:
            self._prepared = self._prepare(component)
        return self._prepared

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
        priors = [source.at(conditional.values) for source in self._sources]
        return _Prepared(
            component, conditional, priors, _KeptKriging(conditional, rows, self._chunks), scales, beta_root
        )

    def _by_chunk(self, prepared: "_Prepared", states: Array, betas: Array, prior_draws: Array) -> Iterator[Array]:
        """Yield η, without its offset, for each column of `states` and `betas`. The first gain the `prior_draws`."""
        for chunk, eta in zip(self._chunks, prepared.krige(states), strict=True):
            eta[:, : prior_draws.shape[1]] += prior_draws[chunk]
            if (prepared.scales[chunk] != 1).any():
                eta *= prepared.scales[chunk]
            yield add_product(eta, self._rows.matrix[chunk], betas)

    def _deviations(self, prepared: "_Prepared", count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return draws about the posterior mean: of the state, of the coefficients, and of the prior at our rows."""
        conditional, size = prepared.conditional, len(self._problem.rows)
        effects = np.zeros((size + len(self._rows), count))
        for some in spans(count if prepared.priors else 0, _TILE * max(_CACHED // (_TILE * len(effects)), 1)):
            effects[:, some] = reduce(iadd, (prior.draw(some.stop - some.start, rng) for prior in prepared.priors))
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
    priors: list[Draws]
    krige: Callable[[Array], Iterator[Array]]
    scales: Array
    beta_root: Array


@dataclass(frozen=True)
class BlockSampler:
    """`JointDraws` of a block's stacked predictors at the model's `rows`, with what its side coefficients add."""

    block: Block
    rows: Rows
    draws: JointDraws

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[Batch]:
        return (self._batch(eta, values, self.rows) for eta, values in self.draws.draw(span, rng))

    def draw_pairs(self, span: slice, rng: np.random.Generator, chunks: Sequence[Index]) -> Iterator[Batch]:
        for chunk, (eta, values) in zip(chunks, self.draws.draw_pairs(span, rng), strict=True):
            yield self._batch(eta, values, self.rows.take(chunk) if self.block.sides else self.rows)

    def _batch(self, eta: Array, values: Values, rows: Rows) -> Batch:
        predictors = eta.reshape(len(self.block.parts), -1, eta.shape[1])
        if self.block.sides:
            predictors += self.block.from_sides(rows, values).T[:, :, None]
        return Batch(dict(zip(self.block.parts, predictors, strict=True)), values)


@dataclass(frozen=True)
class Sampler:
    """Joint draws of all of a model's predictors. The `chunks` hold the place of each row once."""

    blocks: Sequence[BlockSampler]
    chunks: Sequence[Index]

    @property
    def batch_size(self) -> int:
        """How many draws to ask for at once; or how many pairs."""
        return min(block.draws.batch_size for block in self.blocks)

    def draw(self, span: slice, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield the draws in `span`, in batches that share their hyperparameters."""
        return side_by_side([block.draw(span, rng) for block in self.blocks], span.stop - span.start)

    def draw_pairs(self, span: slice, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield all the draws in `span`, in antithetic pairs, at each of the `chunks`. It is not for a mixture."""
        return map(Batch.joined, zip(*(block.draw_pairs(span, rng, self.chunks) for block in self.blocks), strict=True))


class _KeptKriging:
    """A function from a solver's states to their effects at each of the `chunks` of some `rows`. It keeps as much of
    its work as memory allows."""

    def __init__(self, conditional: Conditional, rows: Rows, chunks: Sequence[Index]) -> None:
        self._prior, self._rows, self._chunks, self._kept = conditional.prior, rows, chunks, list[Kriging]()
        for some in chunks:
            if sum(one.bytes for one in self._kept) > _KEPT_BYTES:
                break
            self._kept.append(self._kriging_at(some))

    def _kriging_at(self, some: Index) -> Kriging:
        return self._prior.kriging(self._rows.take(some).sites, len(some))

    def __call__(self, states: Array) -> Iterator[Array]:
        krigings = chain(self._kept, map(self._kriging_at, self._chunks[len(self._kept) :]))
        return (kriging.effect(states) for kriging in krigings)
