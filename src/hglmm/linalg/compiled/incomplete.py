"""The Cholesky factor with no fill, the exact derivative of its determinant, and exact solves through it."""

import numpy as np
from numba import uint32, uint64
from scipy import sparse

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import RoughFactorError
from hglmm.linalg.cholesky import Cholesky, Plan
from hglmm.linalg.compiled import compiled
from hglmm.linalg.compiled.triangle import FEW_COLUMNS, Triangle, column_layout
from hglmm.linalg.lower import Lower
from hglmm.runtime.threads import in_threads

_TOLERANCE = 1e-8
"""The share of its first preconditioned norm that a solve leaves of the residual."""
_MAX_STEPS = 20
"""A factor that needs more steps is too far from H for its determinant to be trusted."""

Pattern = tuple[Index, Index, Index, Index, Index]
"""The columns' starts and rows; and by row, the starts, and each entry's place and the end of its column."""


@compiled
def _factor(pattern: Pattern, values: Array) -> bool:
    """H's `values` become L's, with (LLᵀ)ᵢⱼ = Hᵢⱼ on the pattern. False if a pivot is not positive and finite."""
    starts, rows, row_starts, places, stops = pattern
    # Updates outside a column's pattern land here too, and are overwritten before they are read.
    x = np.zeros(len(starts) - 1)
    for j in range(len(x)):
        for p in range(starts[j], starts[j + 1]):
            x[rows[p]] = values[p]
        for e in range(row_starts[j], row_starts[j + 1] - 1):
            entry = values[places[e]]
            for p in range(uint64(places[e]), uint64(stops[e])):
                x[uint32(rows[p])] -= values[p] * entry
        if not 0 < x[j] < np.inf:
            return False
        scale = 1 / np.sqrt(x[j])
        for p in range(starts[j], starts[j + 1]):
            values[p] = x[rows[p]] * scale
    return True


@compiled
def _reverse(pattern: Pattern, values: Array, bar: Array) -> None:
    """`_factor` run backwards: `bar`, all zeros, becomes ∂ log|LLᵀ| / ∂H, halved off the diagonal."""
    starts, rows, row_starts, places, stops = pattern
    x = np.zeros(len(starts) - 1)
    for j in range(len(x) - 1, -1, -1):
        pivot, total = values[starts[j]], 0.0
        for p in range(starts[j] + 1, starts[j + 1]):
            total += bar[p] * values[p]
            x[rows[p]] = bar[p] / pivot
        x[j] = (1 - total / 2) / (pivot * pivot)
        for e in range(row_starts[j], row_starts[j + 1] - 1):
            entry, total = values[places[e]], 0.0
            for p in range(uint64(places[e]), uint64(stops[e])):
                pull = x[uint32(rows[p])]
                bar[p] -= pull * entry
                total += pull * values[p]
            bar[places[e]] -= total
        bar[starts[j]] = x[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            bar[p] = x[rows[p]] / 2
        for p in range(starts[j], starts[j + 1]):
            x[rows[p]] = 0


@compiled
def _product(starts: Index, rows: Index, entries: Array, x: Array, out: Array) -> None:
    """Add H·x to `out`, in one pass over the lower triangle."""
    for j in range(len(x)):
        own, total = x[j], entries[starts[j]] * x[j]
        for p in range(uint64(starts[j] + 1), uint64(starts[j + 1])):
            row = uint32(rows[p])
            total += entries[p] * x[row]
            out[row] += entries[p] * own
        out[j] += total


class IncompletePlan(Plan):
    def __init__(self, lower: Lower, tolerance: float) -> None:
        self.lower, self.tolerance = lower, tolerance
        by_row = lower.triangle(np.arange(len(lower), dtype=np.int32)).tocsr()
        row_starts, stops = by_row.indptr.astype(np.int32), lower.starts[1:][by_row.indices]
        self.pattern = lower.starts, lower.rows, row_starts, by_row.data, stops
        self.layout = column_layout(lower.starts, lower.rows)
        self.seconds, self.solve_seconds = 5e-8 * len(lower), 2e-9 * len(lower)

    def factor(self, entries: Array) -> Cholesky:
        return _Incomplete(self, entries)


class _Incomplete(Cholesky):
    def __init__(self, plan: IncompletePlan, entries: Array) -> None:
        self._plan, self._entries = plan, entries
        self._triangle = Triangle(plan.layout, entries.copy())
        if not _factor(plan.pattern, self._triangle.values):
            raise RoughFactorError("the incomplete factor broke down")
        self.logdet = self._triangle.logdet

    def _multiply(self, x: Array) -> Array:
        lower = self._plan.lower
        if x.ndim == 1:
            _product(lower.starts, lower.rows, self._entries, np.ascontiguousarray(x), out := np.zeros(len(x)))
            return out
        if 1 <= x.shape[1] <= FEW_COLUMNS:
            return np.column_stack(in_threads(self._multiply, list(x.T)))
        return lower.operator(self._entries)(x)

    def solve(self, right: Array, rough: bool = False) -> Array:
        """By conjugate gradients, each column on its own."""
        direction = self._triangle.solve(right)
        if rough:
            return direction
        solution, residual = np.zeros_like(direction), right
        size = first = np.einsum("i...,i...->...", residual, direction)
        for _ in range(_MAX_STEPS):
            if np.all(size <= _TOLERANCE**2 * first):
                return solution
            pushed = self._multiply(direction)
            length = size / np.maximum(np.einsum("i...,i...->...", direction, pushed), 1e-300)
            solution, residual = solution + length * direction, residual - length * pushed
            step = self._triangle.solve(residual)
            last, size = size, np.einsum("i...,i...->...", residual, step)
            direction = step + size / np.maximum(last, 1e-300) * direction
        raise RoughFactorError("the incomplete factor is too far from its matrix")

    def inverse(self) -> Array:
        bar = np.zeros(len(self._plan.lower))
        _reverse(self._plan.pattern, self._triangle.values, bar)
        return bar

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return self._triangle.squared_norms(rows, self._plan.tolerance)

    def colour(self, noise: Array) -> Array:
        return self._triangle.solve(noise, forward=False)
