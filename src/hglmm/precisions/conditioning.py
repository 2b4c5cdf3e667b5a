"""Which points a point is conditioned on, and what leaving out the others costs.

Points are in order from fine to coarse. A clique is a point and then its neighbours among the later ones, ascending
and padded with −1.
"""

from collections.abc import Sequence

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
"""Each farther candidate's gain is cut by this share, so that rounding does not decide between equals on a grid."""
_SAMPLED = 60
"""The points whose loss stands for that of all. It is good to about a fifth."""


def select_neighbors(pattern: Covariance, values: Values, nodes: Array, near: Index, count: int) -> Index:
    """Cut each of the cliques `near` (points, 1 + candidates) to its `count` most informative neighbours.

    Each next neighbour j is the one that most lowers the point's conditional variance, by cov(i, j)² / var(j) given
    those before it. That is a pivoted Cholesky factorization of the clique's covariance.
    """
    correlate = pattern.at(values)
    width = near.shape[1]
    variances = pattern.variances(values, nodes)
    jitter = _JITTER * float(variances.max())

    def choose(part: slice) -> Index:
        members = near[part]
        rows = np.arange(part.stop - part.start)
        points = nodes.take(members, 0)
        open_ = members >= 0
        cross = np.array(correlate(pattern.separate(points[:, :1], points))[0], float)
        left = variances[members] + jitter
        factor = np.empty((len(rows), count, width))
        chosen = np.full((len(rows), count), len(nodes))
        best = np.zeros(len(rows), np.intp)
        open_[:, 0] = False
        for step in range(count):
            next_pivots(cross, left, open_, _TIE, best)
            chosen[:, step] = np.where(best > 0, members[rows, best], len(nodes))
            factor[:, step] = correlate(pattern.separate(points[rows, best, None], points))[0]
            eliminate(factor, step, best, cross, left, jitter)
        return np.sort(chosen, axis=1)

    chosen = np.vstack(in_threads(choose, list(spans(len(near), _CELLS // (width * count) + 1))))
    return np.column_stack([near[:, 0], np.where(chosen < len(nodes), chosen, -1)]).astype(np.int32)


def expected_loss(
    pattern: Covariance,
    values: Values,
    nodes: Array,
    metrics: Sequence[Array],
    cliques: Index,
    information: float,
    anew: bool,
) -> float:
    """Estimate the log-likelihood that the approximation loses, Σ ½ log((d + s) / (d′ + s)), from a sample of points.

    d is a point's variance given its neighbours, and d′ given many more; with s = 0 the sum is the divergence of the
    approximate field from the true one. But the data see the field through noise. The point of rank r, from the
    coarsest, speaks for a share 1/r of their total `information`, so s = r / information.

    The many more are the nearest in each of the `metrics`, which are coordinates for the nodes. With `anew`, it is the
    loss that the neighbours from `select_neighbors` would have.
    """
    size = len(nodes)
    count = cliques.shape[1] - 1
    if size <= count + 1 or not information > 0:
        return 0.0
    # Coarse points are few but weigh more, so ranks are spaced by their roots.
    edges = np.unique(np.linspace(np.sqrt(count + 1), np.sqrt(size), _SAMPLED + 1) ** 2 // 1).astype(np.intp)
    ranks = (edges[1:] + edges[:-1]) // 2
    correlate = pattern.at(values)
    total = 0.0
    points = size - 1 - ranks
    near = _nearest_coarser(metrics, points, CANDIDATES * count)
    chosen = select_neighbors(pattern, values, nodes, near, count) if anew else cliques[points]
    for rank, weight, row, own in zip(ranks, np.diff(edges), near, chosen[:, 1:], strict=True):
        own = own[own >= 0]
        others = row[1:][row[1:] >= 0]
        members = nodes[[*own, *others[~np.isin(others, own)][: (CANDIDATES - 1) * count], row[0]]]
        matrix = correlate(pattern.separate(members[:, None], members[None]))[0]
        squares = np.linalg.cholesky(matrix + _JITTER * matrix.max() * np.eye(len(members)))[-1] ** 2
        noise = rank / information
        total += weight * np.log1p(squares[len(own) : -1].sum() / (squares[-1] + noise)) / 2
    return float(total)


def _nearest_coarser(metrics: Sequence[Array], points: Index, count: int) -> Index:
    """Return each of the `points` and then `count` later ones: the nearest first, from each of the `metrics` in
    turn."""
    axes = [np.ascontiguousarray(positions.T) for positions in metrics]
    near = np.full((len(points), 1 + count), -1, np.int32)
    for row, point in zip(near, points, strict=True):
        each = []
        for own in axes:
            distances = ((own[:, point + 1 :] - own[:, point, None]) ** 2).sum(axis=0)
            nearest = np.argpartition(distances, min(count, len(distances)) - 1)[:count]
            each.append(point + 1 + nearest[np.lexsort([nearest, distances[nearest]])])
        found = [point, *dict.fromkeys(np.transpose(each).ravel().tolist())][: 1 + count]
        row[: len(found)] = found
    return near


def check_graph(order: Index, cliques: Index, size: int, count: int) -> None:
    """Raise ValueError unless a saved order and its cliques are valid. Compiled loops trust these indices."""
    nodes = np.arange(size)
    well_formed = order.dtype.kind == "i" and cliques.dtype == np.int32 and cliques.shape == (size, count + 1)
    if not (well_formed and np.array_equal(np.sort(order), nodes) and np.array_equal(cliques[:, 0], nodes)):
        raise ValueError("its neighbours do not match its locations")
    padded = np.where(cliques == -1, size + np.arange(count + 1), cliques)
    if (cliques >= size).any() or (np.diff(padded, axis=1) <= 0).any():
        raise ValueError("its neighbours are not in order")
