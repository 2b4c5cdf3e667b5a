"""Solves with a sparse lower triangle, whether it is stored by columns or by supernodes.

Column j has `counts[j]` entries, its diagonal first, from `values[at[j]]` and `rows[row_at[j]]`. Indices are
cast to unsigned in the hot loops, which spares numba's test for negative ones.
"""

from dataclasses import dataclass

import numpy as np
from numba import uint32, uint64
from scipy import sparse

from hglmm.base.arrays import Array, Index, spans
from hglmm.linalg.compiled import compiled, inlined
from hglmm.linalg.compiled.lanes import by_tiles, load, plus, prefetch, store, times
from hglmm.runtime.threads import in_threads

Layout = tuple[Index, Index, Index, Index]
"""at, row_at, counts and rows."""
_THREADS_ABOVE = 100_000
"""The entries of a factor that repay handing its solves to threads."""
_ROWS_PER_TASK = 1000
"""The rows that repay handing a task to a thread."""
_AHEAD = 512
"""The entries by which a prefetch leads."""


def column_layout(starts: Index, rows: Index) -> Layout:
    """Return the layout of a triangle that is stored in compressed columns."""
    at = starts[:-1].astype(np.int64)
    return at, at, np.diff(starts).astype(np.int64), rows


@inlined
def _ask_for_earlier(values: Array, start: int, rows: Index, row_start: int) -> None:
    """Prefetch for a pass that takes the columns backwards and their entries forwards, which no processor foresees."""
    for step in range(-_AHEAD, 64 - _AHEAD, 8):
        prefetch(values, start + step)
        prefetch(rows, row_start + step)


@compiled
def _solve_vector(layout: Layout, values: Array, x: Array, forward: bool, backward: bool) -> None:
    """x (q,) becomes L⁻¹x if `forward`, and then L⁻ᵀx if `backward`."""
    at, row_at, counts, rows = layout
    for j in range(len(x) if forward else 0):
        start, row_start = at[j], row_at[j]
        x[j] = known = x[j] / values[start]
        for p in range(1, counts[j]):
            x[uint32(rows[uint64(row_start + p)])] -= values[uint64(start + p)] * known
    for j in range(len(x) - 1 if backward else -1, -1, -1):
        start = at[j]
        row_start = row_at[j]
        total = 0.0
        _ask_for_earlier(values, start, rows, row_start)
        for p in range(1, counts[j]):
            total += values[uint64(start + p)] * x[uint32(rows[uint64(row_start + p)])]
        x[j] = (x[j] - total) / values[start]


@compiled
def _solve_tile(layout: Layout, values: Array, x: Array, forward: bool, backward: bool) -> None:
    """`_solve_vector` for a tile."""
    at, row_at, counts, rows = layout
    for j in range(len(x) if forward else 0):
        start, row_start = at[j], row_at[j]
        known = times(1 / values[start], load(x, j))
        store(x, j, known)
        for p in range(1, counts[j]):
            row = uint32(rows[uint64(row_start + p)])
            store(x, row, plus(load(x, row), times(-values[uint64(start + p)], known)))
    for j in range(len(x) - 1 if backward else -1, -1, -1):
        start = at[j]
        row_start = row_at[j]
        total = load(x, j)
        _ask_for_earlier(values, start, rows, row_start)
        for p in range(1, counts[j]):
            total = plus(total, times(-values[uint64(start + p)], load(x, uint32(rows[uint64(row_start + p)]))))
        store(x, j, times(1 / values[start], total))


@compiled
def _square_vector(layout: Layout, values: Array, x: Array, out: Array) -> None:
    """Add LLᵀx to `out`, in one pass."""
    at, row_at, counts, rows = layout
    for j in range(len(x)):
        start = at[j]
        row_start = row_at[j]
        total = 0.0
        for p in range(counts[j]):
            total += values[uint64(start + p)] * x[uint32(rows[uint64(row_start + p)])]
        for p in range(counts[j]):
            out[uint32(rows[uint64(row_start + p)])] += values[uint64(start + p)] * total


@compiled
def _square_tile(layout: Layout, values: Array, x: Array, out: Array) -> None:
    at, row_at, counts, rows = layout
    for j in range(len(x)):
        start, row_start = at[j], row_at[j]
        total = times(values[start], load(x, j))
        for p in range(1, counts[j]):
            total = plus(total, times(values[uint64(start + p)], load(x, uint32(rows[uint64(row_start + p)]))))
        for p in range(counts[j]):
            row = uint32(rows[uint64(row_start + p)])
            store(out, row, plus(load(out, row), times(values[uint64(start + p)], total)))


@compiled
def _squared_norms(
    layout: Layout, values: Array, starts: Index, columns: Index, entries: Array, tolerance: float, out: Array
) -> None:
    """‖L⁻¹a‖² for sparse rows a. Blocks of 32 unknowns are flagged, so that untouched ones cost almost nothing."""
    at, row_at, counts, rows = layout
    blocks = len(at) // 32 + 1
    x = np.zeros(32 * blocks)
    touched = np.zeros(blocks, np.uint8)
    for i in range(len(out)):
        floor = 0.0
        total = 0.0
        for p in range(starts[i], starts[i + 1]):
            x[columns[p]] += entries[p]
            touched[columns[p] >> 5] = 1
            floor = max(floor, tolerance * abs(entries[p]))
        for block in range(blocks):
            if touched[block]:
                for j in range(32 * block, 32 * block + 32):
                    rest = x[uint64(j)]
                    if rest != 0:
                        x[uint64(j)] = 0
                        if abs(rest) > floor:
                            start, row_start = at[j], row_at[j]
                            known = rest / values[start]
                            total += known * known
                            for p in range(1, counts[j]):
                                row = uint32(rows[uint64(row_start + p)])
                                x[row] -= values[uint64(start + p)] * known
                                touched[row >> uint32(5)] = 1
                touched[block] = 0
        out[i] = total


@compiled
def _looked_up(layout: Layout, inverse: Array, starts: Index, columns: Index, entries: Array, out: Array) -> None:
    """aᵀH⁻¹a from the selected inverse, for sorted rows a; NaN where it lacks one of the pairs."""
    at, row_at, counts, rows = layout
    for i in range(len(out)):
        total = 0.0
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            low = 0
            for q in range(p, starts[i + 1]):
                high = counts[j] - 1
                while low < high:
                    middle = (low + high) >> 1
                    if rows[row_at[j] + middle] < columns[q]:
                        low = middle + 1
                    else:
                        high = middle
                if rows[row_at[j] + low] != columns[q]:
                    total = np.nan
                    break
                total += (1 if q == p else 2) * entries[p] * entries[q] * inverse[at[j] + low]
            if np.isnan(total):
                break
        out[i] = total


def _parts(rows: sparse.csr_array) -> tuple[Index, Index, Array]:
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data


@dataclass(frozen=True)
class Triangle:
    """A sparse Cholesky factor L."""

    layout: Layout
    values: Array

    @property
    def logdet(self) -> float:
        """The log determinant of LLᵀ."""
        return 2 * float(np.log(self.values[self.layout[0]]).sum())

    def solve(self, right: Array, forward: bool = True, backward: bool = True) -> Array:
        """Apply L⁻¹ if `forward`, then L⁻ᵀ if `backward`."""

        def solved(x: Array) -> Array:
            kernel = _solve_vector if x.ndim == 1 else _solve_tile
            kernel(self.layout, self.values, x, forward, backward)
            return x

        return by_tiles(solved, right, parallel=len(self.values) > _THREADS_ABOVE)

    def multiply(self, right: Array) -> Array:
        """LLᵀ·right."""

        def product(x: Array) -> Array:
            kernel = _square_vector if x.ndim == 1 else _square_tile
            out = np.zeros(x.shape)
            kernel(self.layout, self.values, x, out)
            return out

        return by_tiles(product, right, parallel=len(self.values) > _THREADS_ABOVE)

    def squared_norms(self, rows: sparse.csr_array, tolerance: float) -> Array:
        """‖L⁻¹a‖² for each row a, leaving out unknowns below `tolerance` times its largest entry."""
        starts, columns, entries = _parts(rows)
        out = np.empty(rows.shape[0])

        def work(part: slice) -> None:
            _squared_norms(self.layout, self.values, starts[part.start :], columns, entries, tolerance, out[part])

        in_threads(work, list(spans(len(out), _ROWS_PER_TASK)))
        return out

    def looked_up(self, inverse: Array, rows: sparse.csr_array) -> Array:
        """Return aᵀH⁻¹a for each row a from the selected `inverse`, or NaN where that lacks an entry."""
        out = np.empty(rows.shape[0])
        _looked_up(self.layout, inverse, *_parts(rows.sorted_indices()), out)
        return out
