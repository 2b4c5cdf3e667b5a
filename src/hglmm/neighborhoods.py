"""Graphs made from positions or from polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from hglmm.arrays import Array, Index
from hglmm.columns import refuse
from hglmm.design import table
from hglmm.errors import InputError, check_count
from hglmm.shapes import has_shapes
from hglmm.terms.spatial import coordinates


def neighbors(
    data: Any,
    id: str,
    coords: Sequence[str] | None = None,
    *,
    within: float | None = None,
    k: int | None = None,
    sphere: bool = False,
    rook: bool = False,
) -> pd.DataFrame:
    """An edge table with the columns `from` and `to`, each pair once, for `graph=`.

    Args:
        data: A table with one or more rows for each area.
        id: The column of ids.
        coords: The columns of coordinates. Leave them out for a GeoDataFrame: polygons that touch are neighbours.
        within: Join areas at most this far apart.
        k: Join each area to its k nearest, and to any that tie with the last; an edge counts in both directions.
        sphere: The coordinates are longitude and latitude, and `within` is in km.
        rook: Polygons must share a stretch of border, and not only a corner.
    """
    frame = table.as_frame(data)
    names = [] if coords is None else [coords] if isinstance(coords, str) else list(coords)
    chosen = table.select(frame, [id, *names])
    for name, absent in table.missing(chosen).items():
        refuse(chosen[name], absent, "is missing. Every area needs an id and a position")
    codes, labels = pd.factorize(chosen[id])
    if not names and not has_shapes(data):
        raise InputError("Give coords, such as ['x', 'y'], or a GeoDataFrame.")
    if not names and within is None and k is None:
        pairs = codes[_touching(data.geometry, rook)]
    else:
        columns = [chosen[name] for name in names] or _centres(data.geometry)
        points, first = coordinates(columns, sphere), np.unique(codes, return_index=True)[1]
        refuse(chosen[id], (points != points[first][codes]).any(axis=1), "has a second position. Give each id one")
        pairs = _close(points[first], within, k)
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    return pd.DataFrame({"from": labels.take(pairs[:, 0]), "to": labels.take(pairs[:, 1])})


def _centres(shapes: Any) -> list[pd.Series]:
    centres = shapes.set_crs(None, allow_override=True).centroid
    return [centres.x.rename("x"), centres.y.rename("y")]


def _touching(shapes: Any, rook: bool) -> Index:
    pairs = shapes.sindex.query(shapes, predicate="intersects").T
    if not rook:
        return pairs
    plain = shapes.set_crs(None, allow_override=True).array
    return pairs[plain[pairs[:, 0]].intersection(plain[pairs[:, 1]]).length > 0]


def _close(points: Array, within: float | None, k: int | None) -> Index:
    if (within is None) == (k is None):
        raise InputError("Give one of within=, a distance, and k=, a number of neighbours.")
    tree = cKDTree(points)
    if k is None:
        if not (isinstance(within, int | float | np.number) and within > 0):
            raise InputError(f"within must be a distance above zero, not {within!r}.")
        return tree.query_pairs(within * (1 + 1e-12), output_type="ndarray")
    if check_count("k", k) >= len(points):
        raise InputError(f"k is {k}, but there are only {len(points)} areas.")
    found = tree.query_ball_point(points, tree.query(points, k + 1)[0][:, -1] * (1 + 1e-9))
    return np.column_stack([np.repeat(np.arange(len(points)), list(map(len, found))), np.concatenate(found)])
