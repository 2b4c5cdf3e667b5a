"""Many small regressions of one point on its neighbours: the rows of B in a Vecchia precision BᵀB.

A clique is a point and then its neighbours, padded with −1. `places` points each pair (a, b ≤ a) of a clique, in
the order of a packed triangle, at its covariance in a shared vector.
"""

import numpy as np
from numba import uint32, uint64

from hglmm.base.arrays import Array, Index
from hglmm.linalg.compiled import compiled, inlined


@compiled
def clique_pattern(cliques: Index, starts: Index, slots: Index) -> tuple[Index, Index, Index]:
    """Return the column starts and rows of the lower triangle of BᵀB, and `places`.

    `slots` lists, point by point, where it stands in `cliques`. One pass counts the entries, and a second fills them.
    """
    size, width = cliques.shape
    places = np.zeros((size, width * (width + 1) // 2), np.int32)
    column_starts = np.full(size + 1, 0)
    free = np.full(size, 0)
    rows = np.zeros(0, np.int32)
    for filling in range(2):
        mark = np.full(size, -1)
        for i in range(size):
            for p in range(starts[i], starts[i + 1]):
                clique = slots[p] // width
                a = slots[p] % width
                for b in range(a + 1):
                    j = uint32(cliques[clique, b])
                    if mark[j] != i:
                        mark[j] = i
                        free[j] = free[j] + 1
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
    """Solve LLᵀy = x in place, in rows 1 to `count` − 1. The diagonal of the Cholesky `factor` holds reciprocals."""
    for a in range(1, count):
        total = x[a]
        for b in range(1, a):
            total -= factor[uint64(a), uint64(b)] * x[uint64(b)]
        x[a] = total * factor[a, a]
    for a in range(count - 1, 0, -1):
        x[a] = known = x[a] * factor[a, a]
        for b in range(1, a):
            x[uint64(b)] -= factor[uint64(a), uint64(b)] * known


@inlined
def _factor_neighbors(factor: Array, count: int, jitter: float) -> None:
    """Replace the neighbours' covariances, in rows and columns from 1, by the Cholesky factor that `_solve` takes."""
    for b in range(1, count):
        for a in range(b, count):
            total = factor[uint64(a), uint64(b)]
            for c in range(1, b):
                total -= factor[uint64(a), uint64(c)] * factor[uint64(b), uint64(c)]
            factor[uint64(a), uint64(b)] = 1 / np.sqrt(total + jitter) if a == b else total * factor[b, b]


@inlined
def _multiply_slopes(
    covariances: Array, k: int, places: Index, i: int, weights: Array, count: int, moved: Array
) -> float:
    """Set `moved` to ∂Σ·w and return wᵀ∂Σw, where ∂Σ is the kth derivative of clique i's covariance."""
    for a in range(count):
        packed = a * (a + 1) // 2
        total = 0.0
        weight = weights[a]
        for b in range(a):
            slope = covariances[k, uint32(places[i, uint64(packed + b)])]
            total += slope * weights[uint64(b)]
            moved[uint64(b)] += slope * weight
        moved[a] = total + covariances[k, places[i, packed + a]] * weight
    change = 0.0
    for a in range(count):
        change += moved[a] * weights[a]
    return change


@compiled
def regress(cliques: Index, places: Index, covariances: Array, jitter: float, out: Array, first: int) -> None:
    """Regress each point on its neighbours, for weights b and a residual variance d.

    out[0] gets the rows (1, −b)/√d, from row `first` on. Further rows of `covariances` are derivatives, and give those
    of `out`.
    """
    width = cliques.shape[1]
    factor = np.zeros((width, width))
    weights = np.zeros(width)
    moved = np.zeros(width)
    for i in range(len(cliques)):
        count = width
        while cliques[i, count - 1] < 0:
            count -= 1
        for a in range(1, count):
            packed = a * (a + 1) // 2
            for b in range(a + 1):
                factor[uint64(a), uint64(b)] = covariances[0, uint32(places[i, uint64(packed + b)])]
            weights[a] = -factor[a, 0]
        _factor_neighbors(factor, count, jitter)
        _solve(factor, weights, count)
        weights[0] = 1.0
        variance = covariances[0, places[i, 0]] + jitter
        for a in range(1, count):
            variance += weights[a] * factor[a, 0]
        scale = 1 / np.sqrt(variance)
        for a in range(count):
            out[0, first + i, a] = weights[a] * scale
        for k in range(1, len(covariances)):
            change = _multiply_slopes(covariances, k, places, i, weights, count, moved)
            _solve(factor, moved, count)
            moved[0] = 0
            for a in range(count):
                out[k, first + i, a] = -(moved[a] + weights[a] * change / (2 * variance)) * scale


@compiled
def symmetric_product(places: Index, first: Array, second: Array, out: Array) -> None:
    """Add the lower triangle of firstᵀ·second + secondᵀ·first to `out`."""
    for i in range(len(places)):
        for a in range(first.shape[1]):
            packed = a * (a + 1) // 2
            left = first[i, a]
            right = second[i, a]
            for b in range(a + 1):
                out[uint32(places[i, uint64(packed + b)])] += left * second[i, uint64(b)] + right * first[i, uint64(b)]


@compiled
def next_pivots(cross: Array, left: Array, open_: Array, tie: float, best: Index) -> None:
    """Set `best` to each point's open candidate with the largest cross² / left, or to 0 if none is open; close it."""
    for i in range(len(cross)):
        best[i] = 0
        most = -1.0
        for j in range(cross.shape[1]):
            gain = (cross[i, j] * cross[i, j] / left[i, j] + 1e-30) * (1 - tie * j)
            if open_[i, j] and gain > most:
                best[i] = j
                most = gain
        open_[i, best[i]] = False


@compiled
def eliminate(factor: Array, step: int, best: Index, cross: Array, left: Array, least: float) -> None:
    """Take one step of each point's pivoted Cholesky factorization.

    factor[:, step] holds the covariances with the pivot, and becomes that column of the factor. The covariances with
    the point, `cross`, and the variances, `left`, become those given the pivot.
    """
    for i in range(len(factor)):
        column = factor[i, step]
        scale = 1 / np.sqrt(left[i, best[i]])
        for earlier in range(step):
            other = factor[i, earlier]
            weight = factor[i, earlier, best[i]]
            for j in range(len(column)):
                column[j] -= weight * other[j]
        own = column[0] * scale
        for j in range(len(column)):
            column[j] *= scale
            cross[i, j] -= own * column[j]
            left[i, j] = max(left[i, j] - column[j] * column[j], least)
