"""The posterior of a whole model. Every estimator gives one, and every prediction reads only this."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.design.predictors import Rows
from hglmm.likelihood.conditional import Conditional
from hglmm.posterior.bins import BINS
from hglmm.posterior.block import BlockPosterior
from hglmm.posterior.draws import Batch, PriorEffects, Sampler, side_by_side
from hglmm.posterior.mixture import Mixture
from hglmm.posterior.moments import Moments
from hglmm.runtime.threads import blas_threads
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term, random_terms

_FURTHER_NODES, _NODES_FOR_ONE = 50, 7
"""About the most quadrature nodes over which several further predictors are integrated, and one in a mixture."""
_MIXTURE_CELLS, _MATRIX_CELLS = 2_000_000, 10_000_000
"""The most rows times components, and rows times coefficients, in a chunk: they bound its memory."""
_CACHED_ROWS, _MOST_CHUNKS = 2000, 8
"""A batch of draws at so many rows stays in the cache. But each chunk may read the whole state, so rows as many as the
fit's own make at most the second number of chunks."""


class Posterior:
    """The distribution of all of a model's predictors. `rows` are those of the fit, and the `blocks` are independent.

    Its methods take rows as `Design.encode` gives them. A term that is not among their sites is left out.

    There are two forms. The *normal* one is the estimator's own, and gives the estimates and standard errors of the
    predictors. The *exact* one respects every row's likelihood (see `hglmm.posterior.exact`), and gives means, totals,
    probabilities and draws.
    """

    def __init__(self, rows: Rows, blocks: Sequence[BlockPosterior]) -> None:
        self.rows, self.blocks = rows, blocks

    @property
    def values(self) -> Values:
        """The estimates of the hyperparameters."""
        return {name: value for block in self.blocks for name, value in block.source.values.items()}

    @property
    def is_mixture(self) -> bool:
        """Whether it averages over values of the hyperparameters."""
        return any(len(block.source.weights) > 1 for block in self.blocks)

    @property
    def parallel(self) -> bool:
        """Whether its matrices are large enough for a threaded BLAS."""
        return any(block.source.solver.parallel for block in self.blocks)

    @property
    def has_walls(self) -> bool:
        """Whether one-sided rows make even the limits of the predictors far from those of the normal distribution."""
        return any(block.source.exact and block.source.exact.has_walls for block in self.blocks)

    def chunk_size(self, *, exact: bool = False) -> int:
        """Return how many rows to ask `moments` for at once."""
        each = [block.source.components(exact=exact) for block in self.blocks]
        held = max(len(one) * max(one.sample_size, 1) for one in each)
        count = len(self.rows.others)
        further = _FURTHER_NODES if count > 1 else _NODES_FOR_ONE if count else 1
        nodes = math.prod(BINS for one in each if one.sample_size) * further
        width = 1 + sum(len(block.source.problem.basis) + len(block.block.sides) for block in self.blocks)
        by_solver = min(block.source.solver.chunk for block in self.blocks)
        return min(by_solver, _MIXTURE_CELLS // max(held, nodes), _MATRIX_CELLS // width)

    def block_of(self, part: str) -> BlockPosterior:
        return next(block for block in self.blocks if part in block.block.parts)

    def moments(self, rows: Rows, *, exact: bool, corrected: bool = True) -> Moments:
        """Return the distribution of the predictors at each row. Unless `corrected`, η is taken as observed at the
        data."""
        return Moments.independent([block.moments(rows, exact=exact, corrected=corrected) for block in self.blocks])

    def moments_at_estimate(self, rows: Rows, *, exact: bool) -> Moments:
        """Return the `moments` with the hyperparameters taken as known."""
        return Moments.independent([block.moments_at_estimate(rows, exact=exact) for block in self.blocks])

    def left_out(self, *, exact: bool = True) -> Iterator[tuple[Index, Moments]]:
        """Yield chunks of the rows of the fit, with the distribution of the predictors at each given the other rows."""
        with blas_threads(self.parallel):
            blocks = [block.left_out(self.rows, exact=exact) for block in self.blocks]
        nodes = math.prod(len(block.weights) for block in blocks) * _FURTHER_NODES
        for span in spans(len(self.rows), _MIXTURE_CELLS // nodes):
            rows = np.arange(span.start, span.stop)
            yield rows, Moments.independent([block.take(rows) for block in blocks])

    def sampler(self, rows: Rows, count: int, rng: np.random.Generator) -> Sampler:
        """Return a source of `count` joint draws of the predictors at all the `rows`, from the exact posterior."""
        size = min(block.source.solver.chunk // len(block.block.parts) + 1 for block in self.blocks)
        if not self.is_mixture:
            size = min(size, max(_CACHED_ROWS, len(self.rows) // _MOST_CHUNKS))
        order = rows.order_by_place() if len(rows) > size else np.arange(len(rows))
        chunks = [order[span] for span in spans(len(rows), size)]
        return Sampler([block.sampler(rows, chunks, count, rng) for block in self.blocks], chunks)

    def replicates(self, rows: Rows, count: int, rng: np.random.Generator, *, fresh: bool) -> Iterator[Batch]:
        """Yield the predictors of `count` further samples at `rows`, with `fresh` random effects or the fitted ones."""
        return side_by_side([block.replicates(rows, count, rng, fresh=fresh) for block in self.blocks], count)

    def prior_effects(self) -> PriorEffects:
        """Return a source of fresh random effects at the rows of the fit."""
        if len(self.blocks) == 1:
            return self.blocks[0].prior_effects(self.rows)
        return PriorEffects(random_terms(term for one in self.blocks for term in one.block.problem.terms), self.rows)

    def fitted_predictors(self) -> dict[str, Array]:
        """Return the estimate of each predictor at the rows of the fit."""
        found: dict[str, Array] = {}
        for block in self.blocks:
            found |= dict(zip(block.block.parts, block.fitted_predictors(self.rows).T, strict=True))
        return found

    def effects(self, term: Term, sites: Sites) -> Mixture:
        """Return the distribution of one term's effects at `sites`, with the error that the coefficients add."""
        block = self.block_of(term.part)
        source = block.source
        rows = Rows(
            np.broadcast_to(0.0, (len(sites), len(source.problem.basis))), np.zeros(len(sites)), {term.label: sites}
        )
        found = []
        for conditional in map(Conditional.unscaled, source.conditionals()):
            found.append(conditional.moments(rows))
        means, variances = np.transpose(found, (1, 2, 0))
        mixture = Mixture(source.weights, means, np.sqrt(variances))
        if conditional.perturbed and (block.block.sides or source.problem.likelihood.locations):
            # Cuts and side coefficients are searched for beside the hyperparameters, so this is how their error counts.
            shifts = [(moved.mean(rows) - mixture.mean) / size for moved, size in conditional.perturbed]
            return mixture.widened(np.column_stack(shifts))
        return mixture
