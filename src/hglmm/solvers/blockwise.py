"""The exact solver for rows in small independent blocks, such as the visits of each subject.

It works on Σ, as the dense solver does, with a stack of small matrices: the state is a, with f = Σa, and with
A = I + WΣ, M = A⁻¹W. One pass over the blocks gives the derivative in a term's whole Γ, however many parameters that
has.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, RowFinder, Values, by_row, ranges, unique_rows
from hglmm.base.errors import InfeasibleError
from hglmm.base.work import CALL, ENTRY
from hglmm.solvers.base import Dual, Factor, Kriging, Latent, Prior, Shared, Solver
from hglmm.solvers.row_blocks import RowBlocks, TermOnBlocks, keys_of
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


class BlockwiseSolver(Solver):
    name = "blockwise"
    holds_covariance = True
    reuse = 5

    def __init__(self, terms: Sequence[Term], sites: Mapping[str, Sites], blocks: RowBlocks) -> None:
        super().__init__(terms, sites, blocks.count)
        self.blocks = blocks
        self.on_blocks = [TermOnBlocks(term, sites[term.label], blocks) for term in terms]
        entries = len(blocks) * blocks.width**2
        self.cost = 150 * CALL + ENTRY * entries * (100 + 3 * blocks.width + 30 * len(terms))
        self.footprint = 40.0 * entries

    def at(self, values: Values, wanted: Collection[str] = ()) -> "BlockwisePrior":
        return BlockwisePrior(self, values, wanted)


class BlockwisePrior(Prior):
    """`covariance` is Σ, (g, m, m)."""

    def __init__(self, solver: BlockwiseSolver, values: Values, wanted: Collection[str]) -> None:
        self.solver, self.blocks, self.values = solver, solver.blocks, values
        self.cost, self.size = solver.cost, solver.count
        self.by_term = [one.at(values, wanted) for one in solver.on_blocks]
        self.covariance = np.sum([one.matrix for one in self.by_term], axis=0)

    def latent(self, state: Array) -> Latent:
        effect = self.blocks.times(self.covariance, state)
        return Latent(state, effect, effect, state)

    def lift(self, rows: Array) -> Array:
        return rows

    def factor(self, weights: Array) -> "BlockwiseFactor":
        return BlockwiseFactor(self, weights)

    def variations(self, dual: Dual) -> dict[str, Array]:
        """For a parameter of Γ, entry i is ⟨∂Γ, zᵢtᵢᵀ⟩, where tᵢ = Σⱼ patternᵢⱼ aⱼ zⱼ."""
        state, found = dual.latent.state, defaultdict[str, Any](float)
        for one in self.by_term:
            if one.in_gamma:
                loadings = one.on_blocks.loadings
                summed = self.blocks.scatter(one.pattern @ (loadings * self.blocks.gather(state)[..., None]))
                own = self.blocks.scatter(loadings)
                for name, slope in one.in_gamma.items():
                    found[name] += np.einsum("ij,ij->i", own @ slope, summed)
            for name, slope in one.in_pattern.items():
                found[name] += self.blocks.times(slope, state)
        return dict(found)

    @cached_property
    def _root(self) -> Array:
        roots, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(roots, 0))[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.blocks.scatter(self._root @ rng.standard_normal((*self.blocks.rows.shape, count)))

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> "BlockwiseKriging":
        cross, variances = sparse.csr_array((count, self.size)), np.zeros(count)
        for term in (term for term in self.solver.terms if term.label in sites):
            cross = cross + _cross_covariance(term, self.values, sites[term.label], self.solver.sites[term.label])
            variances += term.variances(self.values, sites[term.label])
        return BlockwiseKriging(cross, variances)


def _cross_covariance(term: Term, values: Values, new: Sites, fitted: Sites) -> sparse.csr_array:
    """Return the term's covariances between new rows and those of the fit that share their key."""
    keys, levels = unique_rows(keys_of(term, fitted.points))
    order, starts = np.argsort(levels, kind="stable"), np.append(0, np.bincount(levels).cumsum())
    own = RowFinder(keys)(keys_of(term, new.points))
    places, first = ranges(starts[np.maximum(own, 0)], starts[own + 1])
    second, own_values = order[places], term.own(values)
    pattern = term.pattern.at(own_values)(term.pattern.separate(new.points[first], fitted.points[second]))[0]
    scales = np.einsum(
        "ij,ij->i", (new.loadings @ term.amplitude.covariance(own_values)[0])[first], fitted.loadings[second]
    )
    return sparse.csr_array((scales * pattern, (first, second)), (len(new), len(fitted)))


class BlockwiseFactor(Factor):
    def __init__(self, prior: BlockwisePrior, weights: Array) -> None:
        self.weights, self._blocks = weights, prior.blocks
        self._by_block = prior.blocks.gather(weights)
        matrices = np.eye(prior.blocks.width) + self._by_block[..., None] * prior.covariance
        signs, logs = np.linalg.slogdet(matrices)
        # Two negative eigenvalues would leave the determinant positive.
        doubtful = matrices[(self._by_block < 0).sum(axis=1) > 1]
        if not ((signs > 0).all() and np.isfinite(logs).all() and (np.linalg.eigvals(doubtful).real > 0).all()):
            raise InfeasibleError("the joint density is not concave")
        self.logdet, self._inverse = float(logs.sum()), np.linalg.inv(matrices)

    @cached_property
    def _precision(self) -> Array:
        """M, (g, m, m)."""
        return self._inverse * self._by_block[:, None]

    @cached_property
    def sparse_precision(self) -> sparse.csr_array:
        return self._blocks.as_sparse(self._precision)

    def solve(self, residual: Array, rough: bool = False) -> Array:
        return self._blocks.times(self._inverse, residual)

    def project(self, prior: Prior, columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        states = self.solve(by_row(self.weights, columns) * columns)
        gram = columns.T @ states
        return prior.latent(states), (gram + gram.T) / 2

    def variances(self, prior: Any) -> Array:
        """Return the diagonal of S = ΣA⁻¹."""
        return self._blocks.scatter(np.einsum("gij,gji->gi", prior.covariance, self._inverse))

    def gradient(self, prior: Any, left: Dual, right: Dual) -> dict[str, float]:
        """Return ⟨∂Σ, M + ABᵀ⟩, where A and B are the states of `left` and `right`."""
        ours, theirs = (self._blocks.gather(one.latent.state) for one in (left, right))
        inner, found = self._precision + ours @ theirs.mT, defaultdict[str, float](float)
        for one in prior.by_term:
            loadings = one.on_blocks.loadings
            in_gamma = np.tensordot(loadings, (inner * one.pattern) @ loadings, ((0, 1), (0, 1)))
            for name, slope in one.in_gamma.items():
                found[name] += float(np.vdot(in_gamma, slope))
            for name, slope in one.in_pattern.items():
                found[name] += float(np.vdot(inner, slope))
        return dict(found)


class BlockwiseKriging(Kriging):
    """For new rows with sparse covariances c and variances σ²: the effect cᵀa, and σ² − cᵀMc."""

    def __init__(self, cross: sparse.csr_array, variances: Array) -> None:
        self._cross, self._variances = cross, variances

    def effect(self, state: Array) -> Array:
        return self._cross @ state

    def variances(self, factor: Any) -> Array:
        return self._variances - (self._cross @ factor.sparse_precision).multiply(self._cross).sum(axis=1)
