"""Products with a large symmetric matrix, of which the lower triangle is kept in compressed columns."""

import numpy as np
from numba import uint32, uint64

from hglmm.base.arrays import Array, Index
from hglmm.linalg.compiled import compiled
from hglmm.linalg.compiled.lanes import by_tiles, inner, load, plus, store, tiles_work, times


@compiled
def _vector_product(starts: Index, rows: Index, entries: Array, x: Array, out: Array) -> None:
    """Add H·x to `out`, in one pass over the triangle."""
    for j in range(len(x)):
        own = x[j]
        total = entries[starts[j]] * x[j]
        for p in range(uint64(starts[j] + 1), uint64(starts[j + 1])):
            row = uint32(rows[p])
            total += entries[p] * x[row]
            out[row] += entries[p] * own
        out[j] += total


@compiled
def _tile_product(starts: Index, rows: Index, entries: Array, x: Array, out: Array) -> None:
    for j in range(len(x)):
        own = load(x, j)
        total = plus(load(out, j), times(entries[starts[j]], own))
        for p in range(uint64(starts[j] + 1), uint64(starts[j + 1])):
            row = uint32(rows[p])
            entry = entries[p]
            total = plus(total, times(entry, load(x, row)))
            store(out, row, plus(load(out, row), times(entry, own)))
        store(out, j, total)


@compiled
def _add_sampled_tiles(starts: Index, rows: Index, left: Array, right: Array, out: Array) -> None:
    for j in range(len(right)):
        own = load(right, j)
        for p in range(uint64(starts[j]), uint64(starts[j + 1])):
            out[p] += inner(load(left, uint32(rows[p])), own)


@compiled
def _add_sampled_scalars(starts: Index, rows: Index, left: Array, right: Array, out: Array) -> None:
    for j in range(len(right)):
        for p in range(starts[j], starts[j + 1]):
            for lane in range(right.shape[1]):
                out[p] += left[rows[p], lane] * right[j, lane]


def add_sampled(starts: Index, rows: Index, left: Array, right: Array, out: Array) -> None:
    """Add the entries of left·rightᵀ on the pattern to `out`, for two tiles."""
    kernel = _add_sampled_tiles if tiles_work() else _add_sampled_scalars
    kernel(starts, rows, left, right, out)


def product(starts: Index, rows: Index, entries: Array, right: Array) -> Array:
    """Return H·right, for `right` (q,) or (q, k)."""

    def work(x: Array) -> Array:
        kernel = _vector_product if x.ndim == 1 else _tile_product
        out = np.zeros(x.shape)
        kernel(starts, rows, entries, x, out)
        return out

    return by_tiles(work, right)
