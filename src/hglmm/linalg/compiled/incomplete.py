"""The Cholesky factor with no fill, the exact derivative of its determinant, and exact solves through it."""

import numpy as np
from numba import uint32, uint64
from scipy import sparse

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import RoughFactorError
from hglmm.base.work import ENTRY
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.compiled import compiled, inlined
from hglmm.linalg.compiled.lanes import WIDTH, by_tiles, prefetch
from hglmm.linalg.compiled.triangle import Triangle, column_layout
from hglmm.linalg.krylov import LanczosRule, Operator, conjugate_gradients, log_quadrature
from hglmm.linalg.lower import Lower

_FEW_COLUMNS_TOLERANCE = 1e-8
"""The share of its first preconditioned norm that a solve leaves of the residual."""
MANY_COLUMNS_TOLERANCE = 1e-6
"""The same for more than a tile of columns. Those are a design's, whose errors enter the likelihood squared."""
_ROUGH_VALUE = 0.05
"""The change in a probe's value at which its steps stop, when only the size of the error is wanted."""
_AHEAD = 6
"""The columns that update another lie all over memory, so each is asked for so many turns before it is read."""

Pattern = tuple[Index, Index, Index, Index, Index]
"""The columns' starts and rows; and by row, the starts, and each entry's place and the end of its column."""


@inlined
def _ask_for(vector: Array, place: int) -> None:
    """Prefetch the 32 entries from `place`, which are about the rest of a column."""
    for step in range(0, 32, 64 // vector.itemsize):
        prefetch(vector, place + step)


@compiled
def _factor(pattern: Pattern, values: Array) -> bool:
    """Replace H's `values` by L's, with (LLᵀ)ᵢⱼ = Hᵢⱼ on the pattern. False if a pivot is not positive and finite."""
    starts, rows, row_starts, places, stops = pattern
    # Updates outside a column's pattern land here too, and are overwritten before they are read.
    x = np.zeros(len(starts) - 1)
    for j in range(len(x)):
        for p in range(starts[j], starts[j + 1]):
            x[rows[p]] = values[p]
        for e in range(row_starts[j], row_starts[j + 1] - 1):
            coming = places[uint64(min(e + _AHEAD, len(places) - 1))]
            _ask_for(values, coming)
            _ask_for(rows, coming)
            first = uint64(places[uint64(e)])
            entry = values[first]
            for p in range(first, uint64(stops[uint64(e)])):
                x[uint32(rows[p])] -= values[p] * entry
        if not 0 < x[j] < np.inf:
            return False
        scale = 1 / np.sqrt(x[j])
        for p in range(starts[j], starts[j + 1]):
            values[p] = x[rows[p]] * scale
    return True


@compiled
def _reverse(pattern: Pattern, values: Array, bar: Array) -> None:
    """Differentiate `_factor` in reverse: `bar` becomes ∂(log|LLᵀ| + ⟨bar, L⟩) / ∂H, halved off the diagonal."""
    starts, rows, row_starts, places, stops = pattern
    x = np.zeros(len(starts) - 1)
    for j in range(len(x) - 1, -1, -1):
        pivot = values[starts[j]]
        total = -bar[starts[j]] * pivot
        for p in range(starts[j] + 1, starts[j + 1]):
            total += bar[p] * values[p]
            x[rows[p]] = bar[p] / pivot
        x[j] = (1 - total / 2) / (pivot * pivot)
        for e in range(row_starts[j + 1] - 2, row_starts[j] - 1, -1):
            coming = places[uint64(max(e - _AHEAD, 0))]
            _ask_for(values, coming)
            _ask_for(rows, coming)
            _ask_for(bar, coming)
            first = uint64(places[uint64(e)])
            entry = values[first]
            total = 0.0
            for p in range(first, uint64(stops[uint64(e)])):
                pull = x[uint32(rows[p])]
                total += pull * values[p]
                bar[p] -= pull * entry
            bar[first] -= total
        bar[starts[j]] = x[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            bar[p] = x[rows[p]] / 2
        for p in range(starts[j], starts[j + 1]):
            x[rows[p]] = 0


class IncompletePlan(FactorPlan):
    """The plan of an incomplete Cholesky factor, which has entries only on H's pattern."""

    def __init__(self, lower: Lower, tolerance: float) -> None:
        self.lower = lower
        self.tolerance = tolerance
        by_row = lower.triangle(np.arange(len(lower), dtype=np.int32)).tocsr()
        row_starts = by_row.indptr.astype(np.int32)
        stops = lower.starts[1:][by_row.indices]
        self.pattern = lower.starts, lower.rows, row_starts, by_row.data, stops
        self.layout = column_layout(lower.starts, lower.rows)
        self.work = ENTRY * float((np.diff(lower.starts) ** 2.0).sum())
        self.solve_work = 2 * ENTRY * len(lower)

    def triangle(self, values: Array) -> Triangle:
        """Return the factor L, which overwrites these entries of H."""
        if not _factor(self.pattern, values):
            raise RoughFactorError("the incomplete factor broke down")
        return Triangle(self.layout, values)

    def pull_back(self, triangle: Triangle, bar: Array) -> Array:
        """The derivative in H of log|LLᵀ| + ⟨bar, L⟩, in place of `bar`."""
        _reverse(self.pattern, triangle.values, bar)
        return bar

    def factor(self, entries: Array) -> Cholesky:
        return Incomplete(self, self.triangle(entries.copy()), self.lower.operator(entries))


class Incomplete(Cholesky):
    """An incomplete Cholesky factor. LLᵀ stands for H in all but solves, where it is the preconditioner."""

    has_rough_solves = True
    most_steps = 20
    """A factor that needs more steps is too far from H for its determinant to be trusted."""

    def __init__(self, plan: IncompletePlan, triangle: Triangle, multiply: Operator) -> None:
        self.plan = plan
        self.triangle = triangle
        self.multiply = multiply

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self.triangle.logdet

    def probe(self, seed: int, tolerance: float) -> LanczosRule:
        """Estimate the log determinant of A = L⁻¹HL⁻ᵀ, which is what L misses, from a tile of random probes."""

        def whitened(tile: Array) -> Array:
            return self.triangle.solve(self.multiply(self.triangle.solve(tile, forward=False)), backward=False)

        signs = np.random.default_rng(seed).integers(2, size=(self.plan.lower.size, WIDTH), dtype=np.int8) * 2 - 1
        return log_quadrature(whitened, signs, tolerance, 2 * self.most_steps)

    @property
    def error(self) -> float:  # type: ignore[override]
        values = self.probe(0, _ROUGH_VALUE).values
        return float(np.hypot(values.mean(), values.std(ddof=1) / np.sqrt(len(values))))

    def solve(self, right: Array, rough: bool = False) -> Array:
        if rough:
            return self.triangle.solve(right)
        has_many_columns = right[0].size > WIDTH
        return self.solve_within(right, MANY_COLUMNS_TOLERANCE if has_many_columns else _FEW_COLUMNS_TOLERANCE)

    def solve_within(self, right: Array, tolerance: float, relative: bool = True) -> Array:
        """Return H⁻¹·right to a `tolerance`, by preconditioned conjugate gradients."""
        return by_tiles(
            lambda part: conjugate_gradients(
                self.multiply, self.triangle.solve, part, tolerance, self.most_steps, relative=relative
            ),
            right,
        )

    def inverse(self) -> Array:
        return self.plan.pull_back(self.triangle, np.zeros(len(self.plan.lower)))

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return self.triangle.squared_norms(rows, self.plan.tolerance)

    def colour(self, noise: Array) -> Array:
        return self.triangle.solve(noise, forward=False)
