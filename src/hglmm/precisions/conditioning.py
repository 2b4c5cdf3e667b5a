"""Which points a point is conditioned on, and what leaving out the others costs.

Points are in order from fine to coarse. A clique is a point and then its neighbours among the later ones, ascending
and padded with −1.
"""

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.precisions.form import Covariance
from hglmm.runtime.threads import in_threads

CANDIDATES = 4
"""The nearest points that are considered, for each neighbour that is chosen."""
_CELLS = 200_000
"""Points times candidates times neighbours in one pass, so that its arrays stay in the cache."""
_JITTER = 1e-8
_TIE = 1e-6
"""Each next candidate is so much less welcome, so that rounding does not decide between equals on a grid."""
_SAMPLED = 60
"""The points whose loss stands for that of all. It is good to about a fifth."""


def most_telling(pattern: Covariance, values: Values, nodes: Array, near: Index, count: int) -> Index:
    """From the cliques `near` (points, 1 + candidates), those of `count` neighbours.

    Each next neighbour j is the one that most lowers the point's conditional variance, by cov(i, j)² / var(j) given
    those before it. That is a pivoted Cholesky factorization of the clique's covariance.
    """
    correlate, width = pattern.at(values), near.shape[1]
    preference = 1 - _TIE * np.arange(width)

    def choose(part: slice) -> Index:
        members, rows = near[part], np.arange(part.stop - part.start)
        points, open_ = nodes[members], members >= 0
        cross = correlate(pattern.separate(points[:, :1], points))[0]
        left, factor = np.full(members.shape, 1 + _JITTER), np.zeros((len(rows), count, width))
        chosen, open_[:, 0] = np.full((len(rows), count), len(nodes)), False
        for step in range(count):
            best = np.where(open_, (cross * cross / left + 1e-30) * preference, -1).argmax(axis=1)
            chosen[:, step] = np.where(open_[rows, best], members[rows, best], len(nodes))
            column = correlate(pattern.separate(points[rows, best, None], points))[0]
            column = column - (factor[rows, :step, best][:, None] @ factor[:, :step])[:, 0]
            factor[:, step] = column = column / np.sqrt(left[rows, best, None])
            cross, left = cross - column[:, :1] * column, np.maximum(left - column * column, _JITTER)
            open_[rows, best] = False
        return np.sort(chosen, axis=1)

    chosen = np.vstack(in_threads(choose, list(spans(len(nodes), _CELLS // (width * count) + 1))))
    return np.column_stack([near[:, 0], np.where(chosen < len(nodes), chosen, -1)]).astype(np.int32)


def expected_loss(
    pattern: Covariance, values: Values, nodes: Array, positions: Array, cliques: Index, information: float
) -> float:
    """Σ ½ log((d + s) / (d′ + s)) over the points, from a sample of them.

    d is a point's variance given its neighbours, and d′ given many more; with s = 0 the sum is the divergence of the
    approximate field from the true one. But the data see the field through noise. The point of rank r, from the
    coarsest, speaks for a share 1/r of their total `information`, so s = r / information.
    """
    size, count = len(nodes), cliques.shape[1] - 1
    if size <= count + 1 or not information > 0:
        return 0.0
    # Coarse points are few but weigh more, so ranks are spaced by their roots.
    edges = np.unique(np.linspace(np.sqrt(count + 1), np.sqrt(size), _SAMPLED + 1) ** 2 // 1).astype(np.intp)
    ranks, correlate, total = (edges[1:] + edges[:-1]) // 2, pattern.at(values), 0.0
    axes = np.ascontiguousarray(positions.T)
    for rank, weight in zip(ranks, np.diff(edges), strict=True):
        point = size - 1 - rank
        own, distances = cliques[point, 1:], ((axes[:, point + 1 :] - axes[:, point, None]) ** 2).sum(axis=0)
        own = own[own >= 0]
        distances[own - point - 1], more = np.inf, min((CANDIDATES - 1) * count, rank - len(own))
        members = nodes[[*own, *(point + 1 + np.argpartition(distances, min(more, rank - 1))[:more]), point]]
        matrix = correlate(pattern.separate(members[:, None], members[None]))[0] + _JITTER * np.eye(len(members))
        squares, noise = np.linalg.cholesky(matrix)[-1] ** 2, rank / information
        total += weight * np.log1p(squares[len(own) : -1].sum() / (squares[-1] + noise)) / 2
    return float(total)


def check_graph(order: Index, cliques: Index, size: int, count: int) -> None:
    """Compiled loops trust these indices, so those from a file are checked first."""
    whole = order.dtype.kind == "i" and cliques.dtype == np.int32 and cliques.shape == (size, count + 1)
    if not (
        whole and np.array_equal(np.sort(order), np.arange(size)) and np.array_equal(cliques[:, 0], np.arange(size))
    ):
        raise ValueError("its neighbours do not match its locations")
    padded = np.where(cliques == -1, size + np.arange(count + 1), cliques)
    if (cliques >= size).any() or (np.diff(padded, axis=1) <= 0).any():
        raise ValueError("its neighbours are not in order")
