"""Graphs made from positions or from polygons."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import DataWarning, InputError, check_count, quoted, warn
from hglmm.base.kinds import Table
from hglmm.runtime import memory
from hglmm.tables import shapes, table
from hglmm.tables.columns import refuse
from hglmm.terms.spatial import coordinates, looks_geographic

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

_BORDER = 100
"""A border is longer than this many rounding errors: corners that overlap by one share a few."""
_TIE = 1e-9
"""Distances that differ by this share are tied for the last of the k nearest."""
_LAST_DIGITS = 16 * np.finfo(float).eps
"""The share of the largest coordinate by which a distance between two points may be off."""
_BYTES_PER_PAIR = 100
"""A pair's indices, their sorted copies and its labels."""
_SAMPLE = 500
"""Points whose neighbours are counted to foresee the number of pairs."""
_BATCH = 200_000
"""Pairs of segments that are compared at a time."""


def neighbors(
    data: Table,
    id: str,
    coords: Sequence[str] | None = None,
    *,
    within: float | None = None,
    k: int | None = None,
    sphere: bool | None = None,
    rook: bool = False,
) -> pd.DataFrame:
    """Return an edge table with the columns `from` and `to`, each pair once, for `graph=`.

    Args:
        data: A table with one or more rows for each area.
        id: The column of ids.
        coords: The columns of coordinates. Leave them out for a GeoDataFrame: polygons that touch, up to
            rounding, are neighbours, and `within` and `k` measure between centroids.
        within: Join areas at most this far apart.
        k: Join each area to its k nearest, and to any that tie with the last; an edge counts in both directions.
        sphere: Measure on the Earth, with `within` a chord in km; `coords` are then longitude and latitude. It is the
            default for shapes in a geographic CRS. Projected shapes are otherwise measured in their own units.
        rook: Polygons must share a stretch of border, and not only a corner.
    """
    frame = table.as_frame(data)
    if coords is None:
        names = []
    elif isinstance(coords, str):
        names = [coords]
    else:
        names = list(coords)
    chosen = table.select(frame, [id, *names])
    for name, absent in table.missing(chosen).items():
        refuse(chosen[name], absent, "is missing. Every area needs an id and a position")
    codes, labels = pd.factorize(chosen[id])
    if not names and not shapes.has_shapes(data):
        raise InputError("Give coords, such as ['x', 'y'], or a GeoDataFrame.")
    ids = chosen[id]
    by_distance = within is not None or k is not None
    shaped = cast("GeoDataFrame", data)  # Read only where it has shapes.
    if names:
        named_as_degrees = sphere is None and looks_geographic(names)
        if named_as_degrees and shapes.has_shapes(data) and _degrees_per_unit(shaped.geometry, sphere=None):
            warn(f"{quoted(names)} are measured in degrees, as if on a plane. For km, give sphere=True.", DataWarning)
        points = coordinates([chosen[name] for name in names], sphere=bool(sphere))
        pairs = _close_pairs(_one_point_per_id(points, ids, codes), within, k)
    else:
        located = shapes.located(shaped.geometry)
        geometry = shaped.geometry[located]
        lacking = ~np.isin(codes, codes[located])
        if by_distance:
            refuse(ids, lacking, "has a missing, empty or infinite geometry. Give each area a shape, or drop its rows")
            points = _centroids(geometry, sphere)
            pairs = _close_pairs(_one_point_per_id(points, ids[located], codes[located]), within, k)
        else:
            if lacking.any():
                named = quoted(ids[lacking].unique())
                warn(f"The geometry of {named} in '{id}' is missing, empty or infinite, so has no edges.", DataWarning)
            # A table with a row for each area and year would compare every year's copy with every other's.
            distinct = ~pd.DataFrame({"id": codes[located], "shape": geometry.to_wkb().array}).duplicated().to_numpy()
            pairs = codes[located][distinct][_touching_pairs(geometry[distinct], sphere, rook)]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    first, second = np.divmod(np.unique(_pair_keys(pairs[:, 0], pairs[:, 1], len(labels))), len(labels))
    return pd.DataFrame({"from": labels.take(first), "to": labels.take(second)})


def _pair_keys(first: Index, second: Index, count: int) -> Index:
    """Return one number for each pair, the same whichever way round it is."""
    return np.minimum(first, second) * count + np.maximum(first, second)


def _degrees_per_unit(geometry: "GeoSeries", sphere: bool | None) -> float | None:
    """Return the degrees in one unit of the coordinates, or None if they are to be taken as on a plane."""
    if sphere is None or (sphere and geometry.crs is not None):
        return shapes.degrees_per_unit(geometry)
    return shapes.degrees_per_unit(geometry.set_crs("EPSG:4326")) if sphere else None


def _centroids(geometry: "GeoSeries", sphere: bool | None) -> Array:
    """Return the shapes' centroids, in the coordinates in which distances are measured."""
    unit = _degrees_per_unit(geometry, sphere)
    x, y = shapes.centres_in(geometry, unit)
    if sphere and geometry.crs is not None and geometry.crs.is_projected:
        points = geometry.from_xy(x, y, crs=geometry.crs).to_crs(geometry.crs.geodetic_crs)
        x, y = points.x.rename("x"), points.y.rename("y")
        unit = shapes.degrees_per_unit(points)
    if unit is None:
        return coordinates([x, y], sphere=bool(sphere))
    return coordinates([x * unit, y * unit], sphere=True)


def _one_point_per_id(points: Array, ids: pd.Series, codes: Index) -> Array:
    """Return the position of each id, and raise an error if an id has two."""
    first = np.unique(codes, return_index=True)[1]
    refuse(ids, (points != points[first][codes]).any(axis=1), "has a second position. Give each id one")
    return points[first]


def _close_pairs(points: Array, within: float | None, k: int | None) -> Index:
    """Return the pairs of points, (pairs, 2), that are `within` a distance, or of which one is among the other's `k`
    nearest.
    """
    if (within is None) == (k is None):
        raise InputError("Give one of within=, a distance, and k=, a number of neighbours.")
    tree = cKDTree(points)
    slack = _LAST_DIGITS * np.abs(points).max(initial=0)
    some = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]

    def require_memory(reach: float | Array, share: float, remedy: str) -> None:
        count = share * len(points) * tree.query_ball_point(some, reach, return_length=True).sum() / max(len(some), 1)
        memory.require(_BYTES_PER_PAIR * count, f"About {count:,.0f} pairs of neighbours", remedy)

    if k is None:
        if not (isinstance(within, int | float | np.number) and within > 0):
            raise InputError(f"within must be a distance above zero, not {within!r}.")
        reach = float(within) * (1 + shapes.ROUNDING) + slack
        require_memory(reach, share=0.5, remedy="Check the units of within=, and lower it, or use k=.")
        return tree.query_pairs(reach, output_type="ndarray")
    if check_count("k", k) >= len(points):
        raise InputError(f"k is {k}, but there are only {len(points)} areas.")

    def kth_distance(among: Array) -> Array:
        return tree.query(among, [k + 1])[0][:, 0] * (1 + _TIE) + slack

    require_memory(kth_distance(some), share=1, remedy="Lower k, and merge areas that have the same position.")
    found = tree.query_ball_point(points, kth_distance(points))
    return np.column_stack([np.repeat(np.arange(len(points)), list(map(len, found))), np.concatenate(found)])


def _circumference(geometry: "GeoSeries") -> float | None:
    """Return the width of the world if the projection's two edges are the antimeridian, as in the web's Mercator."""
    if geometry.crs is None or not geometry.crs.is_projected:
        return None
    corners = geometry.from_xy([-180, -180, 180, 180], [0, 60, 0, 60], crs=geometry.crs.geodetic_crs)
    x = corners.to_crs(geometry.crs).x.to_numpy()
    return float(x[2] - x[0]) if np.isfinite(x).all() and x[0] == x[1] < x[2] == x[3] else None


def _touching_pairs(geometry: "GeoSeries", sphere: bool | None, rook: bool) -> Index:
    """Return the pairs of rows whose shapes are no further apart than rounding can put them."""
    import shapely

    unit = _degrees_per_unit(geometry, sphere)
    pieces, rows = shapes.pieces(geometry, unit)
    if not len(pieces):
        return np.zeros((0, 2), np.intp)
    bounds = shapely.bounds(pieces)
    sizes = np.abs(bounds).max(axis=1)
    # Coordinates near zero carry the errors of the larger ones that they were worked out from.
    slack = shapes.ROUNDING * np.maximum(sizes, np.median(sizes) if unit is None else 180)
    turn = _circumference(geometry) if unit is None else 360
    if turn:
        # Shapes meet across the antimeridian, so those near it are copied whole turns to the east.
        originals = np.arange(len(pieces))
        for shift in (turn, 2 * turn):
            again = originals[bounds[:, 0] + shift <= bounds[:, 2].max() + shapes.ROUNDING * turn]
            pieces = np.append(pieces, shapely.transform(pieces[again], lambda points, by=(shift, 0): points + by))
            rows, slack = np.append(rows, rows[again]), np.append(slack, slack[again])
    first, second = shapely.STRtree(pieces).query(pieces, predicate="dwithin", distance=slack)
    apart = rows[first] != rows[second]
    first, second = np.divmod(np.unique(_pair_keys(first[apart], second[apart], len(pieces))), len(pieces))
    pairs = np.column_stack([rows[first], rows[second]])
    return pairs[_share_border(pieces, first, second, slack)] if rook else pairs


def _share_border(pieces: Array, first: Index, second: Index, slack: Array) -> Array:
    """Return whether each pair of touching pieces overlaps or shares a stretch of border."""
    import shapely

    bounds = shapely.bounds(pieces)
    least = _BORDER * np.maximum(slack[first], slack[second])
    common = np.minimum(bounds[first, 2:], bounds[second, 2:]) - np.maximum(bounds[first, :2], bounds[second, :2])
    possible = common.max(axis=1) > least
    found = np.zeros(len(first), bool)
    found[possible] = (
        shapely.length(shapely.intersection(pieces[first[possible]], pieces[second[possible]])) > least[possible]
    )
    # Rounding can leave a gap between two borders, so the remaining pairs are compared segment by segment.
    unsure = possible & ~found
    if unsure.any():
        involved = np.union1d(first[unsure], second[unsure])
        starts, ends, owners = shapes.segments(pieces[involved])
        lines = shapely.linestrings(np.stack([starts, ends], axis=1))
        owners = involved[owners]
        near = shapely.STRtree(lines).query(
            shapely.box(*(shapely.bounds(lines) + np.outer(slack[owners], [-1, -1, 1, 1])).T)
        )
        keys = _pair_keys(owners[near[0]], owners[near[1]], len(pieces))
        asked = _pair_keys(first, second, len(pieces))
        wanted = np.isin(keys, asked[unsure])
        near, keys = near[:, wanted], keys[wanted]
        for batch in spans(len(keys), _BATCH):
            one, other = near[:, batch]
            shared = _run_together(starts[one], ends[one], starts[other], ends[other], slack[owners[one]])
            found[np.searchsorted(asked, keys[batch][shared])] = True
    return found


def _run_together(a: Array, b: Array, c: Array, d: Array, slack: Array) -> Array:
    """Return whether the segments ab and cd run together: two of their ends, well apart, lie on both.

    Ends decide it, since the sides of a sharp corner stay within rounding of one another for some way.
    """
    ends = np.stack([a, b, c, d])
    on_both = []
    for point, start, end in ((a, c, d), (b, c, d), (c, a, b), (d, a, b)):
        offset, step = point - start, end - start
        squared = (step**2).sum(axis=1)
        share = np.clip((offset * step).sum(axis=1) / np.where(squared > 0, squared, 1), 0, 1)
        on_both.append(np.hypot(*(offset - share[:, None] * step).T) <= slack)
    on = np.array(on_both)[..., None]
    extent = ends.max(axis=0, where=on, initial=-np.inf) - ends.min(axis=0, where=on, initial=np.inf)
    return extent.max(axis=1) > _BORDER * slack
