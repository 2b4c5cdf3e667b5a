"""An incomplete factor for sums of terms, with what its determinant misses estimated from fixed probes.

log|H| = log|LLᵀ| + tr log A, where A = L⁻¹HL⁻ᵀ. A is near I, so a few probes z give the trace closely, as the mean of
zᵀ log(A) z. The probes never change, so that estimate is a smooth function of H, and `inverse` is its exact derivative.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.compiled.incomplete import MANY_COLUMNS_TOLERANCE, Incomplete, IncompletePlan
from hglmm.linalg.compiled.products import add_sampled
from hglmm.linalg.krylov import LanczosRule
from hglmm.linalg.lower import Lower
from hglmm.runtime.threads import in_threads

_TILES = 2
"""The number of tiles of probes."""
_ONE_TILE_FROM = 100_000
"""A matrix this large gets one tile, since memory is then short and the error is no larger in standard errors."""
_SETTLED = 1e-4
"""The change in a probe's value at which its steps stop. The error left is far smaller."""
_ROUGH_STEP_TOLERANCE = 0.05
"""The tolerance of a rough solve for one vector, which is a step."""
_ROUGH_COLUMNS_TOLERANCE = 1e-3
"""The tolerance of a rough solve for columns, whose products are wanted."""
_STEPS = 8
"""About the conjugate gradients in a solve."""


class ProbedPlan(FactorPlan):
    """The unknowns are eliminated in `order`, on H's pattern and the further entries `extra`."""

    def __init__(self, lower: Lower, order: Index, extra: sparse.coo_array, tolerance: float) -> None:
        self.lower = lower
        self.order = order
        self.rank = np.argsort(order).astype(np.int32)
        # H's entries are marked 2, 4, 6 and so on, and the further ones 1.
        own = self._ordered(lower.rows, lower.columns, np.arange(2, 2 * len(lower) + 1, 2, dtype=np.uint32))
        marks = own + self._ordered(extra.row, extra.col, np.ones(extra.nnz, bool))
        marks.sort_indices()
        self.places = np.empty(len(lower), np.int32)
        self.places[marks.data[marks.data > 1] // 2 - 1] = np.flatnonzero(marks.data > 1)
        wide = Lower(marks.indptr, marks.indices)
        del own, marks
        self.inner = IncompletePlan(wide, tolerance)
        self.work = self.inner.work + _STEPS * self.inner.solve_work
        self.solve_work = 2 * self.inner.solve_work

    def _ordered(self, rows: Index, columns: Index, marks: Array) -> sparse.csc_array:
        rows, columns = self.rank[rows], self.rank[columns]
        return sparse.csc_array((marks, (np.maximum(rows, columns), np.minimum(rows, columns))), (self.lower.size,) * 2)

    def factor(self, entries: Array) -> Cholesky:
        values = np.zeros(len(self.inner.lower))
        multiply = self.lower.operator(entries)
        values[self.places] = entries
        ordered = Incomplete(
            self.inner, self.inner.triangle(values), lambda x: multiply(x.take(self.rank, 0)).take(self.order, 0)
        )
        ordered.most_steps = 4 * Incomplete.most_steps
        return _Probed(self, ordered)


class _Probed(Cholesky):
    def __init__(self, plan: ProbedPlan, inner: Incomplete) -> None:
        self._plan = plan
        self._inner = inner

    @cached_property
    def _tiles(self) -> list[LanczosRule]:
        count = _TILES if self._plan.lower.size < _ONE_TILE_FROM else 1
        return in_threads(lambda seed: self._inner.probe(seed, _SETTLED), range(count))

    @cached_property
    def _values(self) -> Array:
        return np.concatenate([tile.values for tile in self._tiles])

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self._inner.logdet + float(self._values.mean())

    @property
    def error(self) -> float:  # type: ignore[override]
        return float(self._values.std(ddof=1) / np.sqrt(len(self._values)))

    def solve(self, right: Array, rough: bool = False) -> Array:
        ordered = right.take(self._plan.order, 0)
        if rough:
            tolerance = _ROUGH_STEP_TOLERANCE if right.ndim == 1 else _ROUGH_COLUMNS_TOLERANCE
            found = self._inner.solve_within(ordered, tolerance)
        else:
            found = self._inner.solve(ordered)
        return found.take(self._plan.rank, 0)

    def solve_from(self, right: Array, near: Array, rough: bool = False) -> Array:
        """Solve by correcting `near`. Each column's residual is in units of √(bᵀH⁻¹b), as estimated from `near`."""
        right, near = right.take(self._plan.order, 0), near.take(self._plan.order, 0)
        pushed = self._inner.multiply(near)
        squares = np.einsum("ij,ij->j", near, 2 * right - pushed)
        if not (squares > 0).all():
            return self.solve(right.take(self._plan.rank, 0), rough)
        tolerance = _ROUGH_COLUMNS_TOLERANCE if rough else MANY_COLUMNS_TOLERANCE
        move = self._inner.solve_within((right - pushed) / np.sqrt(squares), tolerance, relative=False)
        return (near + move * np.sqrt(squares)).take(self._plan.rank, 0)

    def inverse(self) -> Array:
        """Return the exact derivative of the estimated `logdet` in H's entries.

        With ∂(zᵀ log(A) z) = Σ vᵀ ∂A v and y = L⁻ᵀv, each v contributes ⟨yyᵀ, ∂H⟩ − 2⟨y(Av)ᵀ, ∂L⟩.
        """
        plan = self._plan
        triangle = self._inner.triangle
        share = 1 / len(self._values)
        wide = plan.inner.lower
        tiles = self._tiles
        del self._tiles  # They are the largest part of a factor, which may be kept long after its gradient.
        pairs = [pair for found in in_threads(self._directions, tiles) for pair in found]
        del tiles

        def in_factor() -> Array:
            bar = np.zeros(len(wide))
            for y, pushed in pairs:
                add_sampled(wide.starts, wide.rows, y, -2 * share * pushed, bar)
            return plan.inner.pull_back(triangle, bar)[plan.places]

        def in_matrix() -> Array:
            found = np.zeros(len(plan.lower))
            for y in (pair[0].take(plan.rank, 0) for pair in pairs):
                add_sampled(plan.lower.starts, plan.lower.rows, y, share * y, found)
            return found

        return np.add(*in_threads(lambda work: work(), [in_factor, in_matrix]))

    def _directions(self, tile: LanczosRule) -> list[tuple[Array, Array]]:
        """Return the tiles y and Av for each direction v of `inverse`."""
        weights, pushed = (np.moveaxis(one, 2, 0) for one in tile.slope_roots())
        return [
            (self._inner.triangle.solve(tile.combined(own), forward=False), tile.combined(other))
            for own, other in zip(weights, pushed, strict=True)
        ]

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return self._inner.quadratic(
            sparse.csr_array((rows.data, self._plan.rank[rows.indices], rows.indptr), rows.shape)
        )

    def colour(self, noise: Array) -> Array:
        return self._inner.colour(noise).take(self._plan.rank, 0)
