"""Which points a point is conditioned on, and what leaving out the others costs.

Points are in order from fine to coarse. A clique is a point and then its neighbours among the later ones, ascending
and padded with −1.
"""

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.linalg.compiled.conditionals import eliminate, next_pivots
from hglmm.precisions.form import Covariance
from hglmm.runtime.threads import in_threads

CANDIDATES = 4
"""The nearest points that are considered, for each neighbour that is chosen."""
_CELLS = 600_000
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

    def choose(part: slice) -> Index:
        members, rows = near[part], np.arange(part.stop - part.start)
        points, open_ = nodes[members], members >= 0
        cross = np.array(correlate(pattern.separate(points[:, :1], points))[0], float)
        left, factor = np.full(members.shape, 1 + _JITTER), np.empty((len(rows), count, width))
        chosen, best, open_[:, 0] = np.full((len(rows), count), len(nodes)), np.zeros(len(rows), np.intp), False
        for step in range(count):
            next_pivots(cross, left, open_, _TIE, best)
            chosen[:, step] = np.where(best > 0, members[rows, best], len(nodes))
            factor[:, step] = correlate(pattern.separate(points[rows, best, None], points))[0]
            eliminate(factor, step, best, cross, left, _JITTER)
        return np.sort(chosen, axis=1)

    chosen = np.vstack(in_threads(choose, list(spans(len(near), _CELLS // (width * count) + 1))))
    return np.column_stack([near[:, 0], np.where(chosen < len(nodes), chosen, -1)]).astype(np.int32)


def expected_loss(
    pattern: Covariance, values: Values, nodes: Array, positions: Array, cliques: Index, information: float, anew: bool
) -> float:
    """Σ ½ log((d + s) / (d′ + s)) over the points, from a sample of them.

    d is a point's variance given its neighbours, and d′ given many more; with s = 0 the sum is the divergence of the
    approximate field from the true one. But the data see the field through noise. The point of rank r, from the
    coarsest, speaks for a share 1/r of their total `information`, so s = r / information.

    With `anew`, it is the loss that the `most_telling` neighbours would have.
    """
    size, count = len(nodes), cliques.shape[1] - 1
    if size <= count + 1 or not information > 0:
        return 0.0
    # Coarse points are few but weigh more, so ranks are spaced by their roots.
    edges = np.unique(np.linspace(np.sqrt(count + 1), np.sqrt(size), _SAMPLED + 1) ** 2 // 1).astype(np.intp)
    ranks, correlate, total = (edges[1:] + edges[:-1]) // 2, pattern.at(values), 0.0
    axes, points = np.ascontiguousarray(positions.T), size - 1 - ranks
    near = np.full((len(ranks), 1 + CANDIDATES * count), -1, np.int32)
    for row, point in zip(near, points, strict=True):
        distances = ((axes[:, point:] - axes[:, point, None]) ** 2).sum(axis=0)
        nearest = np.argpartition(distances, min(len(row), len(distances)) - 1)[: len(row)]
        row[: len(nearest)] = point + nearest[np.lexsort([nearest, distances[nearest]])]
    chosen = most_telling(pattern, values, nodes, near, count) if anew else cliques[points]
    for rank, weight, row, own in zip(ranks, np.diff(edges), near, chosen[:, 1:], strict=True):
        own, others = own[own >= 0], row[1:][row[1:] >= 0]
        members = nodes[[*own, *others[~np.isin(others, own)][: (CANDIDATES - 1) * count], row[0]]]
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
