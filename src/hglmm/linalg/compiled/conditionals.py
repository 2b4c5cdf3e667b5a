"""Many small regressions of one point on its neighbours: the rows of B in a Vecchia precision BᵀB.

A clique is a point and then its neighbours, padded with −1. `places` points each pair (a, b ≤ a) of a clique, in
the order of a packed triangle, at its covariance in a shared vector.
"""

import numpy as np
from numba import uint32, uint64

from hglmm.base.arrays import Array, Index
from hglmm.linalg.compiled import compiled


@compiled
def clique_pattern(cliques: Index, starts: Index, slots: Index) -> tuple[Index, Index, Index]:
    """The lower triangle of BᵀB, and `places`. `slots` lists, point by point, where it stands in `cliques`."""
    size, width = cliques.shape
    places = np.zeros((size, width * (width + 1) // 2), np.int32)
    column_starts, free, rows = np.full(size + 1, 0), np.full(size, 0), np.zeros(0, np.int32)
    for filling in range(2):
        mark = np.full(size, -1)
        for i in range(size):
            for p in range(starts[i], starts[i + 1]):
                clique, a = slots[p] // width, slots[p] % width
                for b in range(a + 1):
                    j = uint32(cliques[clique, b])
                    if mark[j] != i:
                        mark[j], free[j] = i, free[j] + 1
                        if filling:
                            rows[free[j] - 1] = i
                    if filling:
                        places[clique, a * (a + 1) // 2 + b] = free[j] - 1
        if not filling:
            for j in range(size):
                column_starts[j + 1], free[j] = column_starts[j] + free[j], column_starts[j]
            rows = np.zeros(column_starts[size], np.int32)
    return column_starts, rows, places


@compiled
def _solve(factor: Array, x: Array, count: int) -> None:
    """With a lower factor, in rows from 1, whose diagonal holds reciprocals."""
    for a in range(1, count):
        total = x[a]
        for b in range(1, a):
            total -= factor[uint64(a), uint64(b)] * x[uint64(b)]
        x[a] = total * factor[a, a]
    for a in range(count - 1, 0, -1):
        x[a] = known = x[a] * factor[a, a]
        for b in range(1, a):
            x[uint64(b)] -= factor[uint64(a), uint64(b)] * known


@compiled
def regress(cliques: Index, places: Index, covariances: Array, jitter: float, out: Array, first: int) -> None:
    """out[0] gets the rows (1, −b)/√d, for weights b and a residual variance d, from row `first` on. Further
    rows of `covariances` are derivatives, and give those of `out`."""
    width = cliques.shape[1]
    factor, weights, moved = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    for i in range(len(cliques)):
        count = width
        while cliques[i, count - 1] < 0:
            count -= 1
        for a in range(1, count):
            packed = a * (a + 1) // 2
            for b in range(a + 1):
                factor[uint64(a), uint64(b)] = covariances[0, uint32(places[i, uint64(packed + b)])]
            weights[a] = -factor[a, 0]
        for b in range(1, count):
            for a in range(b, count):
                total = factor[uint64(a), uint64(b)]
                for c in range(1, b):
                    total -= factor[uint64(a), uint64(c)] * factor[uint64(b), uint64(c)]
                factor[uint64(a), uint64(b)] = 1 / np.sqrt(total + jitter) if a == b else total * factor[b, b]
        _solve(factor, weights, count)
        weights[0], variance = 1.0, covariances[0, places[i, 0]] + jitter
        for a in range(1, count):
            variance += weights[a] * factor[a, 0]
        scale = 1 / np.sqrt(variance)
        for a in range(count):
            out[0, first + i, a] = weights[a] * scale
        for k in range(1, len(covariances)):
            for a in range(count):
                packed, total, weight = a * (a + 1) // 2, 0.0, weights[a]
                for b in range(a):
                    slope = covariances[k, uint32(places[i, uint64(packed + b)])]
                    total += slope * weights[uint64(b)]
                    moved[uint64(b)] += slope * weight
                moved[a] = total + covariances[k, places[i, packed + a]] * weight
            change = 0.0
            for a in range(count):
                change += moved[a] * weights[a]
            _solve(factor, moved, count)
            moved[0] = 0
            for a in range(count):
                out[k, first + i, a] = -(moved[a] + weights[a] * change / (2 * variance)) * scale


@compiled
def symmetric_product(places: Index, first: Array, second: Array, out: Array) -> None:
    """Add the lower triangle of firstᵀ·second + secondᵀ·first to `out`."""
    for i in range(len(places)):
        for a in range(first.shape[1]):
            packed, left, right = a * (a + 1) // 2, first[i, a], second[i, a]
            for b in range(a + 1):
                out[uint32(places[i, uint64(packed + b)])] += left * second[i, uint64(b)] + right * first[i, uint64(b)]


@compiled
def next_pivots(cross: Array, left: Array, open_: Array, tie: float, best: Index) -> None:
    """For each point, `best` gets the open candidate with the largest cross² / left, which closes; or 0 if none is."""
    for i in range(len(cross)):
        best[i], most = 0, -1.0
        for j in range(cross.shape[1]):
            gain = (cross[i, j] * cross[i, j] / left[i, j] + 1e-30) * (1 - tie * j)
            if open_[i, j] and gain > most:
                best[i], most = j, gain
        open_[i, best[i]] = False


@compiled
def eliminate(factor: Array, step: int, best: Index, cross: Array, left: Array, least: float) -> None:
    """factor[:, step] holds the covariances with each point's pivot, and becomes that column of its Cholesky factor.
    The covariances with the point, `cross`, and the variances, `left`, become those given the pivot."""
    for i in range(len(factor)):
        column, scale = factor[i, step], 1 / np.sqrt(left[i, best[i]])
        for earlier in range(step):
            other, weight = factor[i, earlier], factor[i, earlier, best[i]]
            for j in range(len(column)):
                column[j] -= weight * other[j]
        own = column[0] * scale
        for j in range(len(column)):
            column[j] *= scale
            cross[i, j] -= own * column[j]
            left[i, j] = max(left[i, j] - column[j] * column[j], least)
