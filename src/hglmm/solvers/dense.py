"""The exact solver on Σ itself. It takes every term, and is the reference for the others.

The state is a, with f = Σa, so Σ may be singular. The factored matrix is K = Σ + W⁻¹, whose inverse is M.
Only lower triangles are filled, in panels of columns small enough to stay in the cache.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import blas

from hglmm.base.arrays import Array, Values, by_row, spans
from hglmm.base.work import CALL, ENTRY, MULTIPLY
from hglmm.linalg.dense import PARALLEL_ABOVE, SignedCholesky, mirrored, semidefinite_root, symmetric_product
from hglmm.precisions.form import Separation
from hglmm.runtime.threads import in_threads
from hglmm.solvers.base import Dual, Factor, Kriging, Latent, Prior, Shared, Solver
from hglmm.solvers.cross_covariance import CrossCovariance
from hglmm.terms.sites import Sites
from hglmm.terms.term import Scaled, Term

_PANEL = 64
"""The columns in a panel."""
_WIDE_PANELS_UP_TO = 300
"""The rows up to which panels of twice the width still fit the cache."""
_ROWS_PER_REUSE = 60
_MOST_REUSE = 14
"""A factor costs n³ and a step n², so a factor is worth one more step for every so many rows, up to a limit."""
_LEAST_CHUNK = 500
_CHUNK_ENTRIES = 4_000_000
"""New rows are predicted in chunks that repay their overhead, and otherwise hold 32 MB of covariances."""
_CACHED = 60_000
"""The entries of a matrix that the cache holds."""
_INVERTED_FROM = 4
"""From so many columns for each row, the factor is inverted: a product is faster than a solve, and shares the cores."""
_FAINT = 1e7
"""The ratio of 1/W to a row's prior variance beyond which its posterior variance would lose most of its digits."""
_SHARPEST = 1e6
"""The ratio of a prior variance to 1/W beyond which M itself has too few digits for a posterior variance."""

_PARAMETERS_PER_PASS = 4
"""So many parameters of an amplitude cost as much as a further term."""


def dense_work(count: int, terms: Sequence[Term]) -> float:
    """Return the work of one evaluation: filling Σ, factoring and inverting it, and any graph's own dense algebra."""
    graphs = sum(3 * MULTIPLY * term.pattern.dense_size**3 + 20 * ENTRY * term.pattern.dense_size**2 for term in terms)
    passes = 1 + sum(1 + len(term.amplitude.parameters) // _PARAMETERS_PER_PASS for term in terms)
    return 100 * CALL + 10 * ENTRY * passes * count**2 + MULTIPLY * count**3 / 2 + graphs


def dense_bytes(count: int, terms: Sequence[Term]) -> float:
    """Estimate the peak memory: four n × n arrays, half of one for each term and derivative, and any graph's own."""
    slopes = sum(len(term.parameters) for term in terms) / 2
    return 8 * ((4 + len(terms) / 2 + slopes) * count**2 + sum(6.0 * term.pattern.dense_size**2 for term in terms))


class DenseSolver(Solver):
    name = "dense"
    holds_covariance = True

    def __init__(self, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> None:
        super().__init__(terms, sites, count)
        self.reuse = min(count // _ROWS_PER_REUSE, _MOST_REUSE)
        self.parallel = count > PARALLEL_ABOVE
        self.cost = dense_work(count, terms)
        self.footprint = 16.0 * count**2
        self.chunk = max(_LEAST_CHUNK, _CHUNK_ENTRIES // count)
        self.panels = list(spans(count, _PANEL if count > _WIDE_PANELS_UP_TO else 2 * _PANEL))
        self.blocks = in_threads(self._blocks, self.panels, self.parallel)

    def _blocks(self, panel: slice) -> list[Separation]:
        below = slice(panel.start, None)
        return [term.pairs(*(self.sites[term.label].take(span) for span in (panel, below))) for term in self.terms]

    def at(self, values: Values, wanted: Collection[str] = ()) -> "DensePrior":
        return DensePrior(self, values, wanted)


class DensePrior(Prior):
    """The prior as a dense matrix: `covariance` (n, n) has Σ in its lower triangle.

    `slopes` has, for each panel, the transpose of that block of each ∂Σ, (panel, rows from the panel down).
    """

    def __init__(self, solver: DenseSolver, values: Values, wanted: Collection[str]) -> None:
        self.solver, self.cost = solver, solver.cost
        self.values = values
        self.size = solver.count
        self.covariance = np.zeros((self.size, self.size), order="F")
        functions = [term.at(values, wanted) for term in solver.terms]

        def fill(place: int) -> dict[str, Scaled]:
            panel = solver.panels[place]
            slopes: dict[str, Scaled] = {}
            target = self.covariance.T[panel, panel.start :]
            for function, block in zip(functions, solver.blocks[place], strict=True):
                (scale, matrix), own = function(block)
                if function is functions[0]:
                    np.multiply(matrix, scale, out=target)
                else:
                    target += scale * matrix
                for name, (size, slope) in own.items():
                    # Terms share a parameter where it is tied.
                    slopes[name] = (1.0, size * slope + np.multiply(*slopes[name])) if name in slopes else (size, slope)
            return slopes

        self.slopes = in_threads(fill, range(len(solver.panels)), solver.parallel)

    def latent(self, state: Array) -> Latent:
        effect = symmetric_product(self.covariance, state)
        return Latent(state, effect, effect, state)

    def lift(self, rows: Array) -> Array:
        return rows

    def factor(self, weights: Array) -> "DenseFactor":
        return DenseFactor(self.covariance, weights)

    def variations(self, dual: Dual) -> dict[str, Array]:
        vector = dual.latent.state
        products = {name: np.zeros(self.size) for name in self.slopes[0]}
        for panel, slopes in zip(self.solver.panels, self.slopes, strict=True):
            for name, (scale, matrix) in slopes.items():
                products[name][panel] += scale * (matrix @ vector[panel.start :])
                products[name][panel.stop :] += scale * (vector[panel] @ matrix[:, len(matrix) :])
        return products

    @cached_property
    def _root(self) -> Array:
        return semidefinite_root(self.covariance)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._root @ rng.standard_normal((self._root.shape[1], count))

    def forget_derivatives(self) -> None:
        self.slopes = []

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> "DenseKriging":
        terms = [term for term in self.solver.terms if term.label in sites]
        cross = CrossCovariance(terms, self.values, sites, self.solver.sites, (count, self.size), shared)
        variances = sum((term.variances(self.values, sites[term.label]) for term in terms), np.zeros(count))
        return DenseKriging(cross, variances)


class DenseFactor(Factor):
    """K = Σ + W⁻¹, (n, n), with log|I + WΣ| = log|det K| + Σ log|W|."""

    def __init__(self, covariance: Array, weights: Array) -> None:
        self.weights = weights
        self._noise = 1 / np.where(np.abs(weights) < 1e-100, 1e-100, weights)
        matrix = covariance.copy(order="F")
        matrix.reshape(-1, order="F")[:: len(matrix) + 1] += self._noise
        self.cholesky = SignedCholesky(matrix, self._noise < 0)
        self.logdet = self.cholesky.logdet - float(np.log(np.abs(self._noise)).sum())

    def solve(self, residual: Array, rough: bool = False) -> Array:
        """Return a = K⁻¹W⁻¹r, so that Σa = Sr."""
        return self.cholesky.finish_solve(self.cholesky.half_solve(residual * by_row(self._noise, residual)))

    def project(self, prior: Prior, columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        """Return the states MX, (n, p), since SW = ΣM; and XᵀMX, (p, p)."""
        half = self.cholesky.half_solve(columns)
        return prior.latent(self.cholesky.finish_solve(half)), half.T @ (self.cholesky.signs[:, None] * half)

    def gram(self, prior: Prior, columns: Array) -> Array:
        half = self.cholesky.half_solve(columns)
        return half.T @ (self.cholesky.signs[:, None] * half)

    def variances(self, prior: Prior) -> Array:
        """Return the diagonal of S = W⁻¹ − W⁻¹MW⁻¹, (n,); on faint rows, of the equal Σ − ΣMΣ."""
        lower = cast(DensePrior, prior).covariance
        variances = self._noise * (1 - self._noise * self.cholesky.inverse_diagonal())
        # That difference cancels where a row carries almost no information.
        faint = np.flatnonzero(np.abs(self._noise) > _FAINT * lower.diagonal())
        if len(faint):
            columns = np.where(np.arange(len(lower))[:, None] >= faint, lower[:, faint], lower[faint].T)
            variances[faint] = lower.diagonal()[faint] - self.explained(columns)
        return variances

    @cached_property
    def inverse(self) -> Array:
        """All of M."""
        return mirrored(self.cholesky.inverse())

    def explained(self, columns: Array) -> Array:
        """Return cᵀMc for each column c: the variance that the data explain."""
        size, count = columns.shape
        signs = self.cholesky.signs
        root = self.cholesky.half_solve(np.eye(size)) if count > _INVERTED_FROM * size else None

        def squares(span: slice) -> Array:
            if root is None:
                return signs @ self.cholesky.half_solve(columns) ** 2
            totals = []
            for rows in spans(size, _PANEL):
                # Without negative pivots the root is triangular, so its zeros are skipped.
                panel = root[rows, : rows.stop if signs[-1] > 0 else size]
                totals.append(signs[rows] @ (panel @ columns[: panel.shape[1], span]) ** 2)
            return np.sum(totals, axis=0)

        pieces = [slice(None)] if root is None else list(spans(count, _INVERTED_FROM * _CACHED // size + 1))
        return np.concatenate(in_threads(squares, pieces))

    def gradient(self, prior: Prior, left: Dual, right: Dual) -> dict[str, float]:
        """Return ⟨∂Σ, M + ½(ABᵀ + BAᵀ)⟩, where A and B, (n, k), are the states of `left` and `right`."""
        inverse = self.cholesky.inverse()
        lower = blas.dsyr2k(0.5, left.latent.state, right.latent.state, 1.0, inverse, 0, 1, 1)
        return contract(cast(DensePrior, prior), lower)


def contract(prior: DensePrior, lower: Array) -> dict[str, float]:
    """Return ⟨∂Σ, G⟩ for each parameter. `lower` holds the lower triangle of the symmetric G, and is overwritten."""
    width = prior.solver.panels[0].stop
    halves = np.triu(np.ones((width, width))) - np.eye(width) / 2

    def contract_panel(place: int) -> list[float]:
        panel = prior.solver.panels[place]
        block = lower.T[panel, panel.start :]
        block[:, : len(block)] *= halves[: len(block), : len(block)]
        return [2 * scale * np.einsum("ij,ij->", block, matrix) for scale, matrix in prior.slopes[place].values()]

    totals = np.sum(in_threads(contract_panel, range(len(prior.slopes)), prior.solver.parallel), axis=0)
    return dict(zip(prior.slopes[0], totals.tolist(), strict=True))


class DenseKriging(Kriging):
    """For m new rows with covariances c, (m, n), and variances σ², (m,): the effect cᵀa, and σ² − cᵀMc."""

    def __init__(self, cross: CrossCovariance, variances: Array) -> None:
        self._cross, self._variances, self.bytes = cross, variances, cross.bytes

    def effect(self, state: Array) -> Array:
        return self._cross.times(state)

    def variances(self, factor: Factor) -> Array:
        factor = cast(DenseFactor, factor)
        if self._cross.is_compact and np.abs(factor.weights).max() * self._variances.max() < _SHARPEST:
            return self._variances - self._cross.quadratic(factor.inverse)
        return self._variances - factor.explained(self._cross.as_array().T)
