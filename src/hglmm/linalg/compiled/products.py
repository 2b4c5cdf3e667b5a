"""Products with a large symmetric matrix, of which the lower triangle is kept in compressed columns."""

import numpy as np
from numba import uint32, uint64

from hglmm.base.arrays import Array, Index
from hglmm.linalg.compiled import compiled
from hglmm.linalg.compiled.lanes import by_tiles, inner, load, plus, store, times


@compiled
def _vector_product(starts: Index, rows: Index, entries: Array, x: Array, out: Array) -> None:
    """Add H·x to `out`, in one pass over the triangle."""
    for j in range(len(x)):
        own, total = x[j], entries[starts[j]] * x[j]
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
            row, entry = uint32(rows[p]), entries[p]
            total = plus(total, times(entry, load(x, row)))
            store(out, row, plus(load(out, row), times(entry, own)))
        store(out, j, total)


@compiled
def add_sampled(starts: Index, rows: Index, left: Array, right: Array, out: Array) -> None:
    """Add the entries of left·rightᵀ on the pattern to `out`, for two tiles."""
    for j in range(len(right)):
        own = load(right, j)
        for p in range(uint64(starts[j]), uint64(starts[j + 1])):
            out[p] += inner(load(left, uint32(rows[p])), own)


def product(starts: Index, rows: Index, entries: Array, right: Array) -> Array:
    def work(x: Array) -> Array:
        (_vector_product if x.ndim == 1 else _tile_product)(starts, rows, entries, x, out := np.zeros(x.shape))
        return out

    return by_tiles(work, right)
