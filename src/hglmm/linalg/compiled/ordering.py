"""An order of elimination that keeps the fill small, and the shape of the factor in that order."""

import numpy as np
import pymetis
from scipy import sparse

from hglmm.base.arrays import Index
from hglmm.linalg.compiled import compiled
from hglmm.linalg.lower import Lower

_LEAST_PEELED = 0.1
"""A round that takes off a smaller share of the unknowns does not repay rebuilding the graph."""
_CROWDED_ROOTS, _CROWDED_ONE_IN, _NEVER_CROWDED = 20, 3, 8
"""Of q unknowns, one with over 20√q or q/3 neighbours, and over 8, would spoil every separator."""
_NARROW, _MIDDLING = 8, 32
"""Widths of a supernode. The narrower it is, the more its overhead outweighs its arithmetic."""
_NARROW_ZEROS, _MIDDLING_ZEROS, _WIDE_ZEROS = 0.5, 0.3, 0.06
"""The share of stored zeros that a merged supernode may have, up to each of those widths and beyond."""


def fill_reducing_order(lower: Lower) -> Index:
    """First the unknowns with fewer neighbours than any neighbour has, as the levels of the largest grouping
    are; then nested dissection; last those that touch much of the matrix."""
    below = lower.triangle(np.ones(len(lower), bool))
    graph, left, order = (below + below.T).tocsr(), np.arange(lower.size), []
    while len(left):
        degrees = np.diff(graph.indptr)
        rivals = np.add.reduceat(degrees[graph.indices] <= np.repeat(degrees, degrees), graph.indptr[:-1], dtype=int)
        first = rivals == 1
        if first.mean() < _LEAST_PEELED:
            break
        rest = graph[~first]
        links = rest[:, first]
        order.append(left[first])
        graph, left = (rest[:, ~first] + links @ links.T).tocsr(), left[~first]
    most = max(min(_CROWDED_ROOTS * np.sqrt(len(left)), len(left) / _CROWDED_ONE_IN), _NEVER_CROWDED)
    crowded = np.diff(graph.indptr) > most
    rest = graph[~crowded][:, ~crowded] if crowded.any() else graph
    return np.concatenate([*order, left[~crowded][_dissection(rest)], left[crowded]])


def _dissection(graph: sparse.csr_array) -> Index:
    if graph.nnz == graph.shape[0]:
        return np.arange(graph.shape[0])
    graph = (sparse.tril(graph, -1) + sparse.triu(graph, 1)).tocsr()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency=adjacency)[0])


def permuted_rows(lower: Lower, order: Index) -> tuple[Index, Index]:
    """The lower triangle after reordering, in compressed rows."""
    rank = np.argsort(order).astype(np.int32)
    ends = rank[lower.rows], rank[lower.columns]
    matrix = sparse.csr_array((np.ones(len(lower), bool), (np.maximum(*ends), np.minimum(*ends))))
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)


@compiled
def column_shapes(starts: Index, columns: Index, most: float) -> tuple[Index, Index]:
    """Each column's parent in the elimination tree and its number of entries. Past `most`, counts are estimates."""
    size = len(starts) - 1
    parent, counts, mark = np.full(size, -1), np.full(size, 1), np.full(size, -1)
    total = 0
    for i in range(size):
        mark[i] = i
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            while mark[j] != i:
                mark[j] = i
                counts[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > most:
            counts[i] += (size - i) ** 2 // 2
            break
    return parent, counts


@compiled
def postorder(parent: Index, counts: Index) -> Index:
    """Each column's new place: subtrees are contiguous, and the child with most entries is next to its parent."""
    size = len(parent)
    sizes, heavy, place, free = np.full(size, 1), np.full(size, -1), np.full(size, 0), np.full(size, 0)
    for j in range(size):
        up = parent[j]
        if up >= 0:
            sizes[up] += sizes[j]
            if heavy[up] < 0 or counts[j] >= counts[heavy[up]]:
                heavy[up] = j
    last = size - 1
    for j in range(size - 1, -1, -1):
        up = parent[j]
        if up < 0:
            place[j] = last
            last -= sizes[j]
        elif heavy[up] == j:
            place[j] = place[up] - 1
        else:
            place[j] = free[up]
            free[up] -= sizes[j]
        free[j] = place[j] - 1 - sizes[heavy[j]]
    return place


@compiled
def supernode_starts(parent: Index, counts: Index) -> Index:
    """Runs of columns with one structure, merged along chains while few zeros are stored."""
    size = len(parent)
    starts, found, j, held = np.full(size + 1, size), 0, 0, 0
    while j < size:
        stop, own = j + 1, counts[j]
        while stop < size and parent[stop - 1] == stop and counts[stop] == counts[stop - 1] - 1:
            own, stop = own + counts[stop], stop + 1
        merge = False
        if j and parent[j - 1] == j:
            width = stop - starts[found - 1]
            stored = width * (counts[stop - 1] - 1) + width * (width + 1) // 2
            allowed = _NARROW_ZEROS if width <= _NARROW else _MIDDLING_ZEROS if width <= _MIDDLING else _WIDE_ZEROS
            merge = 1 - (held + own) / stored < allowed
        if not merge:
            starts[found], found, held = j, found + 1, 0
        held, j = held + own, stop
    return starts[: found + 1]


@compiled
def supernode_rows(starts: Index, columns: Index, owner: Index, above: Index, row_at: Index) -> Index:
    """The sorted rows of each supernode, given each column's `owner` and the supernode `above` each."""
    rows, free, mark = np.empty(row_at[-1], np.int32), row_at.copy(), np.full(len(above), -1)
    for i in range(len(owner)):
        node = owner[i]
        rows[free[node]], free[node], mark[node] = i, free[node] + 1, i
        for p in range(starts[i], starts[i + 1]):
            node = owner[columns[p]]
            while mark[node] != i:
                rows[free[node]], free[node], mark[node] = i, free[node] + 1, i
                node = above[node]
    return rows
