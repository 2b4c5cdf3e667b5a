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
    """An edge table with the columns `from` and `to`, each pair once, for `graph=`.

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
    names = [] if coords is None else [coords] if isinstance(coords, str) else list(coords)
    chosen = table.select(frame, [id, *names])
    for name, absent in table.missing(chosen).items():
        refuse(chosen[name], absent, "is missing. Every area needs an id and a position")
    codes, labels = pd.factorize(chosen[id])
    if not names and not shapes.has_shapes(data):
        raise InputError("Give coords, such as ['x', 'y'], or a GeoDataFrame.")
    ids, by_distance = chosen[id], within is not None or k is not None
    shaped = cast("GeoDataFrame", data)  # Read only where it has shapes.
    if names:
        if sphere is None and looks_geographic(names) and shapes.has_shapes(data) and _unit(shaped.geometry, None):
            warn(f"{quoted(names)} are measured in degrees, as if on a plane. For km, give sphere=True.", DataWarning)
        pairs = _close(_one_each(coordinates([chosen[n] for n in names], bool(sphere)), ids, codes), within, k)
    else:
        there = shapes.located(shaped.geometry)
        geometry, lacking = shaped.geometry[there], ~np.isin(codes, codes[there])
        if by_distance:
            refuse(ids, lacking, "has a missing, empty or infinite geometry. Give each area a shape, or drop its rows")
            pairs = _close(_one_each(_positions(geometry, sphere), ids[there], codes[there]), within, k)
        else:
            if lacking.any():
                named = quoted(ids[lacking].unique())
                warn(f"The geometry of {named} in '{id}' is missing, empty or infinite, so has no edges.", DataWarning)
            # A table with a row for each area and year would compare every year's copy with every other's.
            distinct = ~pd.DataFrame({"id": codes[there], "shape": geometry.to_wkb().array}).duplicated().to_numpy()
            pairs = codes[there][distinct][_touching(geometry[distinct], sphere, rook)]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    first, second = np.divmod(np.unique(_keys(pairs[:, 0], pairs[:, 1], len(labels))), len(labels))
    return pd.DataFrame({"from": labels.take(first), "to": labels.take(second)})


def _keys(first: Index, second: Index, count: int) -> Index:
    """One number for each pair, whichever way round it is."""
    return np.minimum(first, second) * count + np.maximum(first, second)


def _unit(geometry: "GeoSeries", sphere: bool | None) -> float | None:
    """Degrees for each unit of the coordinates, or None if they are to be taken as on a plane."""
    if sphere is None or (sphere and geometry.crs is not None):
        return shapes.degrees_per_unit(geometry)
    return shapes.degrees_per_unit(geometry.set_crs("EPSG:4326")) if sphere else None


def _positions(geometry: "GeoSeries", sphere: bool | None) -> Array:
    unit = _unit(geometry, sphere)
    x, y = shapes.centres_in(geometry, unit)
    if sphere and geometry.crs is not None and geometry.crs.is_projected:
        points = geometry.from_xy(x, y, crs=geometry.crs).to_crs(geometry.crs.geodetic_crs)
        x, y, unit = points.x.rename("x"), points.y.rename("y"), shapes.degrees_per_unit(points)
    return coordinates([x, y], bool(sphere)) if unit is None else coordinates([x * unit, y * unit], True)


def _one_each(points: Array, ids: pd.Series, codes: Index) -> Array:
    first = np.unique(codes, return_index=True)[1]
    refuse(ids, (points != points[first][codes]).any(axis=1), "has a second position. Give each id one")
    return points[first]


def _close(points: Array, within: float | None, k: int | None) -> Index:
    if (within is None) == (k is None):
        raise InputError("Give one of within=, a distance, and k=, a number of neighbours.")
    tree, slack = cKDTree(points), _LAST_DIGITS * np.abs(points).max(initial=0)
    some = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]

    def require(reach: float | Array, share: float, remedy: str) -> None:
        count = share * len(points) * tree.query_ball_point(some, reach, return_length=True).sum() / max(len(some), 1)
        memory.require(_BYTES_PER_PAIR * count, f"About {count:,.0f} pairs of neighbours", remedy)

    if k is None:
        if not (isinstance(within, int | float | np.number) and within > 0):
            raise InputError(f"within must be a distance above zero, not {within!r}.")
        reach = float(within) * (1 + shapes.ROUNDING) + slack
        require(reach, 0.5, "Check the units of within=, and lower it, or use k=.")
        return tree.query_pairs(reach, output_type="ndarray")
    if check_count("k", k) >= len(points):
        raise InputError(f"k is {k}, but there are only {len(points)} areas.")

    def last(among: Array) -> Array:
        return tree.query(among, [k + 1])[0][:, 0] * (1 + _TIE) + slack

    require(last(some), 1, "Lower k, and merge areas that have the same position.")
    found = tree.query_ball_point(points, last(points))
    return np.column_stack([np.repeat(np.arange(len(points)), list(map(len, found))), np.concatenate(found)])


def _circumference(geometry: "GeoSeries") -> float | None:
    """The width of the world in a projection whose two edges are the antimeridian, such as the web's Mercator."""
    if geometry.crs is None or not geometry.crs.is_projected:
        return None
    corners = geometry.from_xy([-180, -180, 180, 180], [0, 60, 0, 60], crs=geometry.crs.geodetic_crs)
    x = corners.to_crs(geometry.crs).x.to_numpy()
    return float(x[2] - x[0]) if np.isfinite(x).all() and x[0] == x[1] < x[2] == x[3] else None


def _touching(geometry: "GeoSeries", sphere: bool | None, rook: bool) -> Index:
    """Pairs of rows whose shapes are no further apart than rounding can put them."""
    import shapely

    unit = _unit(geometry, sphere)
    parts, rows = shapes.pieces(geometry, unit)
    if not len(parts):
        return np.zeros((0, 2), np.intp)
    bounds = shapely.bounds(parts)
    sizes = np.abs(bounds).max(axis=1)
    # Coordinates near zero carry the errors of the larger ones that they were worked out from.
    slack = shapes.ROUNDING * np.maximum(sizes, np.median(sizes) if unit is None else 180)
    if turn := _circumference(geometry) if unit is None else 360:
        originals = np.arange(len(parts))
        for shift in (turn, 2 * turn):
            again = originals[bounds[:, 0] + shift <= bounds[:, 2].max() + shapes.ROUNDING * turn]
            parts = np.append(parts, shapely.transform(parts[again], lambda points, by=(shift, 0): points + by))
            rows, slack = np.append(rows, rows[again]), np.append(slack, slack[again])
    first, second = shapely.STRtree(parts).query(parts, predicate="dwithin", distance=slack)
    apart = rows[first] != rows[second]
    first, second = np.divmod(np.unique(_keys(first[apart], second[apart], len(parts))), len(parts))
    pairs = np.column_stack([rows[first], rows[second]])
    return pairs[_bordering(parts, first, second, slack)] if rook else pairs


def _bordering(parts: Array, first: Index, second: Index, slack: Array) -> Array:
    """Which pairs of touching parts overlap or share a stretch of border."""
    import shapely

    bounds, least = shapely.bounds(parts), _BORDER * np.maximum(slack[first], slack[second])
    common = np.minimum(bounds[first, 2:], bounds[second, 2:]) - np.maximum(bounds[first, :2], bounds[second, :2])
    found, possible = np.zeros(len(first), bool), common.max(axis=1) > least
    found[possible] = (
        shapely.length(shapely.intersection(parts[first[possible]], parts[second[possible]])) > least[possible]
    )
    if (unsure := possible & ~found).any():
        involved = np.union1d(first[unsure], second[unsure])
        starts, ends, owners = shapes.segments(parts[involved])
        lines, owners = shapely.linestrings(np.stack([starts, ends], axis=1)), involved[owners]
        near = shapely.STRtree(lines).query(
            shapely.box(*(shapely.bounds(lines) + np.outer(slack[owners], [-1, -1, 1, 1])).T)
        )
        keys, asked = _keys(owners[near[0]], owners[near[1]], len(parts)), _keys(first, second, len(parts))
        wanted = np.isin(keys, asked[unsure])
        near, keys = near[:, wanted], keys[wanted]
        for batch in spans(len(keys), _BATCH):
            one, other = near[:, batch]
            shared = _alongside(starts[one], ends[one], starts[other], ends[other], slack[owners[one]])
            found[np.searchsorted(asked, keys[batch][shared])] = True
    return found


def _alongside(a: Array, b: Array, c: Array, d: Array, slack: Array) -> Array:
    """Whether the segments ab and cd run together: two of their ends, well apart, lie on both.

    Ends decide it, since the sides of a sharp corner stay within rounding of one another for some way.
    """
    ends, on_both = np.stack([a, b, c, d]), []
    for point, start, end in ((a, c, d), (b, c, d), (c, a, b), (d, a, b)):
        offset, step = point - start, end - start
        squared = (step**2).sum(axis=1)
        share = np.clip((offset * step).sum(axis=1) / np.where(squared > 0, squared, 1), 0, 1)
        on_both.append(np.hypot(*(offset - share[:, None] * step).T) <= slack)
    on = np.array(on_both)[..., None]
    extent = ends.max(axis=0, where=on, initial=-np.inf) - ends.min(axis=0, where=on, initial=np.inf)
    return extent.max(axis=1) > _BORDER * slack
