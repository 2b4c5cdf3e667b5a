"""A field that is kept on a few knots in space, at each of its times.

It is Vecchia's approximation on a graph of its own. A knot is conditioned on nearby knots, and on those and itself at
the time before; so a field that is Markov in time stays exactly so. Any other point is conditioned on the nearest
knots at its own time, and what those leave is independent noise. The factor then eliminates such points with no fill.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array, Index, RowFinder, unique_rows
from hglmm.base.errors import InputError
from hglmm.linalg.compiled.neighbors import maximin_order, ordered_neighbors
from hglmm.precisions.form import Covariance
from hglmm.precisions.vecchia import VecchiaForm

_KNOT_NEIGHBORS = 10
_POINT_NEIGHBORS = 6
_MOST_KNOTS_PER_POINT, _FEW_KNOTS = 10, 20_000
"""More knots than the first for each point are refused, unless they are fewer than the second in all."""


class KnotsForm(VecchiaForm):
    """The first `width` columns of the `points` are a place, and any others a time and a copy."""

    def __init__(
        self, pattern: Covariance, points: Array, width: int, copy_of: Callable[[Array], Array], count: int
    ) -> None:
        places = unique_rows(points[:, :width])[0]
        places = places[maximin_order(places)[:count]]
        order, among = ordered_neighbors(places, min(_KNOT_NEIGHBORS, count - 1))
        places = places[order]
        # Latest first within each copy, since a point is conditioned on those after it.
        slices = unique_rows(points[:, width:][:, ::-1])[0][::-1, ::-1] if points.shape[1] > width else np.zeros((1, 0))
        if count * len(slices) > max(_MOST_KNOTS_PER_POINT * len(points), _FEW_KNOTS):
            raise InputError(
                f"{count:,} knots at each of {len(slices):,} times or copies are far more than the rows. Use fewer "
                "knots, round the times, or leave solver at 'auto'."
            )
        knots = np.hstack([np.tile(places, (len(slices), 1)), np.repeat(slices, count, axis=0)])
        others = unique_rows(points[RowFinder(knots)(points) < 0])[0]
        others = others[maximin_order(others[:, :width])[::-1]]

        near = cKDTree(places).query(others[:, :width], range(1, min(_POINT_NEIGHBORS, count) + 1))[1]
        own_slice = RowFinder(slices)(others[:, width:]) if len(slices) > 1 else np.zeros(len(others), np.intp)
        of_knots = _parents_of_knots(among, has_earlier=np.append(np.diff(copy_of(knots[::count])) == 0, values=False))
        size = len(others) + len(knots)
        parents = np.full((size, min(of_knots.shape[1], size - 1)), size)
        parents[: len(others), : near.shape[1]] = len(others) + count * own_slice[:, None] + near
        parents[len(others) :] = np.where(of_knots < 0, size, len(others) + of_knots)[:, : parents.shape[1]]
        cliques = np.column_stack([np.arange(size), np.sort(parents, axis=1)]).astype(np.int32)
        cliques[cliques == size] = -1
        geometry = pattern.position()
        assert geometry
        nodes = np.vstack([others, knots])
        super().__init__(pattern, nodes, *geometry, cliques.shape[1] - 1, graph=(np.arange(size), cliques))
        self.graph = None  # It follows from the points, so a saved fit need not hold it.


def _parents_of_knots(among: Index, has_earlier: Array) -> Index:
    """Return the parents of the knots in every slice, padded with −1, from the cliques `among` those of one slice."""
    count = len(among)
    starts = count * np.arange(len(has_earlier))[:, None, None]
    now = np.where(among[:, 1:] < 0, -1, starts + among[:, 1:])
    before = np.where((among < 0) | ~has_earlier[:, None, None], -1, starts + count + among)
    spare = np.full((*now.shape[:2], 1), -1)
    return np.concatenate([now, before if has_earlier.any() else spare], axis=2).reshape(count * len(has_earlier), -1)
