"""An order of elimination that keeps the fill small, and the shape of the factor in that order."""

import numpy as np
import pymetis
from scipy import sparse

from hglmm.base.arrays import Index
from hglmm.linalg.compiled import compiled
from hglmm.linalg.lower import Lower

_LEAST_PEELED = 0.1
"""A round that takes off a smaller share of the unknowns does not repay rebuilding the graph."""

# Of q unknowns, one with over 20√q or q/3 neighbours, and over 8, would spoil every separator.
_CROWDED_ROOTS = 20
_CROWDED_ONE_IN = 3
_NEVER_CROWDED = 8

# Widths of a supernode. The narrower it is, the more its overhead outweighs its arithmetic.
_NARROW = 8
_MIDDLING = 32

# The share of stored zeros that a merged supernode may have, up to each of those widths and beyond.
_NARROW_ZEROS = 0.5
_MIDDLING_ZEROS = 0.3
_WIDE_ZEROS = 0.06


def fill_reducing_order(lower: Lower) -> Index:
    """Return an order of elimination that keeps the Cholesky factor sparse.

    First come the unknowns with fewer neighbours than any neighbour has, as the levels of the largest grouping are;
    then nested dissection; last those that touch much of the matrix.
    """
    below = lower.triangle(np.ones(len(lower), bool))
    graph = (below + below.T).tocsr()
    left = np.arange(lower.size)
    order = []
    while len(left):
        degrees = np.diff(graph.indptr)
        rivals = np.add.reduceat(degrees[graph.indices] <= np.repeat(degrees, degrees), graph.indptr[:-1], dtype=int)
        first = rivals == 1
        if first.mean() < _LEAST_PEELED:
            break
        rest = graph[~first]
        links = rest[:, first]
        order.append(left[first])
        graph = (rest[:, ~first] + links @ links.T).tocsr()
        left = left[~first]
    most = max(min(_CROWDED_ROOTS * np.sqrt(len(left)), len(left) / _CROWDED_ONE_IN), _NEVER_CROWDED)
    crowded = np.diff(graph.indptr) > most
    rest = graph[~crowded][:, ~crowded] if crowded.any() else graph
    return np.concatenate([*order, left[~crowded][_dissection(rest)], left[crowded]])


def _dissection(graph: sparse.csr_array) -> Index:
    """Return METIS's nested dissection order."""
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
    parent = np.full(size, -1)
    counts = np.full(size, 1)
    mark = np.full(size, -1)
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
    sizes = np.full(size, 1)
    heavy = np.full(size, -1)
    place = np.full(size, 0)
    free = np.full(size, 0)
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
    """Return each supernode's first column. Runs with one structure merge along chains while few zeros are stored."""
    size = len(parent)
    starts = np.full(size + 1, size)
    found = 0
    j = 0
    held = 0
    while j < size:
        stop = j + 1
        own = counts[j]
        while stop < size and parent[stop - 1] == stop and counts[stop] == counts[stop - 1] - 1:
            own = own + counts[stop]
            stop = stop + 1
        merge = False
        if j and parent[j - 1] == j:
            width = stop - starts[found - 1]
            stored = width * (counts[stop - 1] - 1) + width * (width + 1) // 2
            if width <= _NARROW:
                allowed = _NARROW_ZEROS
            elif width <= _MIDDLING:
                allowed = _MIDDLING_ZEROS
            else:
                allowed = _WIDE_ZEROS
            merge = 1 - (held + own) / stored < allowed
        if not merge:
            starts[found] = j
            found = found + 1
            held = 0
        held = held + own
        j = stop
    return starts[: found + 1]


@compiled
def supernode_rows(starts: Index, columns: Index, owner: Index, above: Index, row_at: Index) -> Index:
    """The sorted rows of each supernode, given each column's `owner` and the supernode `above` each."""
    rows = np.empty(row_at[-1], np.int32)
    free = row_at.copy()
    mark = np.full(len(above), -1)
    for i in range(len(owner)):
        node = owner[i]
        rows[free[node]] = i
        free[node] = free[node] + 1
        mark[node] = i
        for p in range(starts[i], starts[i + 1]):
            node = owner[columns[p]]
            while mark[node] != i:
                rows[free[node]] = i
                free[node] = free[node] + 1
                mark[node] = i
                node = above[node]
    return rows
