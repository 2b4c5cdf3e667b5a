"""The maximin order of points, and each point's nearest earlier neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array, Index, spans
from hglmm.linalg.compiled import compiled
from hglmm.runtime.threads import cores

_LEAF = 16
"""The least number of points in a leaf of a tree."""
_GROWTH = 1.3
"""The factor by which each generation of points enlarges the tree that is searched."""
_ROWS_PER_QUERY = 50_000
"""Bounds the memory that one query of a tree takes."""


@compiled
def _maximin(points: Array, low: Array, high: Array, chosen: int) -> Index:
    """Return the maximin order from the point `chosen`: each next point is the farthest from those before it.

    The points are the leaves of a binary tree of boxes, in which each box knows its farthest point, so that a choice
    visits only the boxes that it can change. A negative box on the stack is one whose children have been visited.
    """
    size = len(points)
    leaves = len(low) // 2
    gaps = np.full(size, np.inf)
    order = np.full(size, 0)
    widest = np.full(2 * leaves, np.inf)
    farthest = np.full(2 * leaves, 0)
    stack = np.full(200, 0)
    for place in range(size):
        order[place] = chosen
        gaps[chosen] = -1.0
        stack[0] = 1
        depth = 1
        while depth:
            depth -= 1
            box = stack[depth]
            if box < 0:
                left = -2 * box
                better = left + 1 if widest[left + 1] > widest[left] else left
                widest[-box], farthest[-box] = widest[better], farthest[better]
                continue
            reach = 0.0
            for axis in range(points.shape[1]):
                reach += max(low[box, axis] - points[chosen, axis], points[chosen, axis] - high[box, axis], 0.0) ** 2
            if reach > widest[box]:
                continue
            if box < leaves:
                stack[depth] = -box
                stack[depth + 1] = 2 * box
                stack[depth + 2] = 2 * box + 1
                depth += 3
                continue
            widest[box] = -1.0
            for i in range((box - leaves) * size // leaves, (box - leaves + 1) * size // leaves):
                gap = 0.0
                for axis in range(points.shape[1]):
                    gap += (points[i, axis] - points[chosen, axis]) ** 2
                gaps[i] = min(gaps[i], gap)
                if gaps[i] > widest[box]:
                    widest[box] = gaps[i]
                    farthest[box] = i
        chosen = farthest[1]
    return order


def _boxes(points: Array) -> tuple[Array, Array]:
    """Return the low and high corners of a binary tree of boxes, in which box b has the children 2b and 2b + 1."""
    depth = max(len(points) // _LEAF, 1).bit_length() - 1
    leaves = 2**depth
    starts = np.arange(leaves) * len(points) // leaves
    corners = []
    for extreme in (np.minimum, np.maximum):
        levels = [extreme.reduceat(points, starts)]
        while len(levels[0]) > 1:
            levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
        corners.append(np.vstack([levels[0], *levels]))
    return corners[0], corners[1]


@compiled
def _after_parents(keys: Index, parents: Index) -> None:
    """Raise each sorting key to at least those of the point's parents."""
    for i in range(len(keys)):
        for parent in parents[i]:
            if parent >= 0:
                keys[i] = max(keys[i], keys[parent])


def _earlier(tree: cKDTree, rows: Index, count: int, asked: int, reach: float) -> Index:
    """The `count` nearest points before each of `rows`, padded with −1."""
    found = tree.query(tree.data[rows], max(asked, count + 1), distance_upper_bound=reach, workers=cores())[1]
    valid = found < rows[:, None]
    chosen = np.take_along_axis(np.where(valid, found, -1), np.argsort(~valid, axis=1, kind="stable")[:, :count], 1)
    short = (chosen[:, -1] < 0) & (found[:, -1] < tree.n)
    if short.any():
        chosen[short] = _earlier(tree, rows[short], count, 2 * asked, reach)
    return chosen


def ordered_neighbors(
    points: Array, count: int, reach: float = np.inf, further: Sequence[tuple[Array, float]] = ()
) -> tuple[Index, Index]:
    """Order the points from fine to coarse, and find each one's conditioning set.

    Returns the order, and in that order each point followed by its set, ascending and padded with −1. Points farther
    apart than `reach` are never neighbours. Each of `further` gives the points other coordinates and another reach,
    and adds the `count` nearest in those.

    The sets are those of the maximin order. Within each generation the points are then sorted by position as far
    as the sets allow, so that work on them stays in the cache.
    """
    local = cKDTree(points, _LEAF).indices
    size = len(points)
    spot = _maximin_from_centre(points[local])
    metrics = [(placed[local[spot]], limit) for placed, limit in ((points, reach), *further)]
    by_metric = np.empty((size, len(metrics), count), np.int64)
    keys = spot.copy()
    start = 0
    while start < size:
        stop = min(max(int(start * _GROWTH), start + 2 * count), size)
        rows = start + np.argsort(spot[start:stop])
        for place, (placed, limit) in enumerate(metrics):
            tree = cKDTree(placed[:stop], balanced_tree=False)
            for part in spans(len(rows), _ROWS_PER_QUERY):
                by_metric[rows[part], place] = _earlier(tree, rows[part], count, int(count * _GROWTH) + 2, limit)
        keys[start:stop] += start * size
        start = stop
    parents = by_metric.reshape(size, -1)
    _after_parents(keys, parents)
    order = np.argsort(keys, kind="stable")[::-1]
    rank = np.append(np.argsort(order), size).astype(np.int32)
    sets = np.sort(rank[parents[order]], axis=1)
    if further:
        sets[:, 1:][sets[:, 1:] == sets[:, :-1]] = size
        sets.sort(axis=1)
    cliques = np.column_stack([np.arange(size, dtype=np.int32), sets])
    cliques[cliques == size] = -1
    return local[spot[order]], cliques


def _maximin_from_centre(points: Array) -> Index:
    central = int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())
    return _maximin(points, *_boxes(points), central)


def maximin_order(points: Array) -> Index:
    """Return the order from coarse to fine: each next point is the farthest from those before it."""
    local = cKDTree(points, _LEAF).indices
    return local[_maximin_from_centre(points[local])]
