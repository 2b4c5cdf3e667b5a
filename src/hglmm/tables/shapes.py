"""Points and polygons in a GeoDataFrame. geopandas and shapely are imported only by whoever made one."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index

if TYPE_CHECKING:
    from geopandas import GeoSeries

ROUNDING = 1e-12
"""The share of a coordinate that sums, reprojection and 15 digits of text may lose: 5 µm in UTM."""
_LEAP = 270.0
"""An edge that spans more degrees of longitude goes the other way round. A shorter one may be a wide box's side."""
_MAX_LONGITUDE = 540.0
_MAX_LATITUDE = 100.0
"""Beyond these, a map is only labelled as being in degrees. They leave room for cells that overhang a seam or pole."""
_NODES = 12
"""With this many nodes, Gauss–Legendre quadrature integrates a sine over a whole turn to rounding error."""
_POINT = 0
_POLYGON = 3
"""shapely's type ids. Lines lie between them, and collections above."""


def has_shapes(frame: Any) -> bool:
    """Whether this is a GeoDataFrame with a geometry. The type decides, since any column is also an attribute."""
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name in frame


def located(geometry: "GeoSeries") -> Array:
    """Return a mask of the shapes that are present, are not empty, and have finite coordinates."""
    import shapely

    points, owners = shapely.get_coordinates(geometry.to_numpy(), return_index=True)
    found = np.bincount(owners, minlength=len(geometry)) > 0
    found[owners[~np.isfinite(points).all(axis=1)]] = False
    return found


def degrees_per_unit(geometry: "GeoSeries") -> float | None:
    """Return the degrees in one unit of longitude or latitude, or None for a projected map.

    It is not always 1, since a few coordinate systems count in grads.
    """
    if geometry.crs is None or not geometry.crs.is_geographic:
        return None
    unit = round(float(np.degrees(geometry.crs.axis_info[0].unit_conversion_factor)), 12)
    bounds = geometry[located(geometry)].bounds.to_numpy().reshape(-1, 2)
    return unit if (np.abs(bounds) * unit <= [_MAX_LONGITUDE, _MAX_LATITUDE]).all() else None


def pieces(geometry: "GeoSeries", unit: float | None) -> tuple[Array, Index]:
    """Split shapes into valid single points, lines and polygons, and return these with the row of each.

    With `unit`, from `degrees_per_unit`, they are in degrees.
    """
    import shapely

    rows = np.flatnonzero(located(geometry))
    shapes = shapely.force_2d(geometry.to_numpy()[rows])
    if unit is not None:
        shapes = shapely.transform(shapes, lambda points: points * unit)
    parts, owners = _flatten(shapes)
    suspect = ~shapely.is_valid(shapes)
    if unit is not None:
        west, _, east, _ = shapely.bounds(parts).T
        for place in np.flatnonzero(east - west > _LEAP):
            parts[place] = _unwrap_shape(parts[place : place + 1])[0]
            suspect[owners[place]] = True
    # Part by part, since a repair of the whole would cut out the places where parts overlap.
    for place in np.flatnonzero(suspect):
        own = slice(*np.searchsorted(owners, [place, place + 1]))
        shapes[place] = shapely.union_all(_flatten(shapely.make_valid(parts[own]))[0])
    if suspect.any():
        parts, owners = _flatten(shapes)
    return parts, rows[owners]


def _flatten(shapes: Array) -> tuple[Array, Index]:
    """Return the non-empty single parts of shapes, and the index of the shape that owns each."""
    import shapely

    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes, inner = shapely.get_parts(shapes, return_index=True)
        owners = owners[inner]
    kept = ~shapely.is_empty(shapes)
    return shapes[kept], owners[kept]


def _unwrap_path(points: Array) -> Array:
    """Remove a path's leaps in longitude. One with an edge from −180 to 180 is already cut to fit, and is kept."""
    steps = np.diff(points[:, 0])
    if np.isclose(np.abs(steps), 360, rtol=ROUNDING, atol=0).any():
        return points
    turns = np.append(0, np.cumsum(np.sign(steps) * (np.abs(steps) > _LEAP)))
    return points - np.outer(turns, [360, 0])


def _unwrap_shape(single: Array) -> Array:
    """Make continuous a line or polygon that crosses the antimeridian or circles a pole, in an array of one."""
    import shapely

    if shapely.get_type_id(single[0]) != _POLYGON:
        return shapely.transform(single, _unwrap_path)
    areas = []
    for ring in shapely.get_rings(single):
        points = _unwrap_path(shapely.get_coordinates(ring))
        if points[0, 0] != points[-1, 0]:
            pole = np.copysign(90, points[:, 1].mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        areas.append(shapely.make_valid(shapely.polygons(points)))
    shell = np.array(areas[:1])
    for turn in range(-720, 721, 360):
        for hole in shapely.transform(np.array(areas[1:], object), lambda points, by=(turn, 0): points + by):
            shell = shapely.difference(shell, hole)
    return shell


def segments(parts: Array) -> tuple[Array, Array, Index]:
    """Return the start, the end and the part of each straight edge of `parts`. A polygon lies left of its edges."""
    import shapely

    kinds = shapely.get_type_id(parts)
    rings, ringed = shapely.get_rings(parts, return_index=True)
    outer = np.diff(ringed, prepend=-1) > 0
    rings = np.where(shapely.is_ccw(rings) == outer, rings, shapely.reverse(rings))
    lines = np.flatnonzero((kinds > _POINT) & (kinds < _POLYGON))
    points, path = shapely.get_coordinates(np.concatenate([rings, parts[lines]]), return_index=True)
    starts = np.flatnonzero(path[1:] == path[:-1])
    return points[starts], points[starts + 1], np.concatenate([ringed, lines])[path[starts]]


def centres(geometry: "GeoSeries") -> tuple[pd.Series, pd.Series]:
    """Return each shape's centroid as x and y in its own CRS: on the sphere if that is geographic. NaN for no shape."""
    return centres_in(geometry, degrees_per_unit(geometry))


def centres_in(geometry: "GeoSeries", unit: float | None) -> tuple[pd.Series, pd.Series]:
    """Return the centroids as `centres` does, given the `unit` from `degrees_per_unit`."""
    import shapely

    found = np.full((len(geometry), 2), np.nan)
    there = located(geometry)
    single = there & (shapely.get_type_id(geometry.to_numpy()) == _POINT)
    found[single] = shapely.get_coordinates(geometry.to_numpy()[single])
    rest = there & ~single
    if rest.any():
        parts, owners = pieces(geometry[rest], unit)
        if unit is None:
            found[rest] = shapely.get_coordinates(shapely.centroid(shapely.geometrycollections(parts, indices=owners)))
        else:
            east, north = _spherical_centroids(parts, owners)
            # A map that runs from 0 to 360 keeps to that.
            beyond = shapely.bounds(geometry.to_numpy()[rest])[:, 2] * unit > 180 * (1 + ROUNDING)
            found[rest] = np.column_stack([np.where(beyond, east % 360, east), north]) / unit
    return pd.Series(found[:, 0], geometry.index, name="x"), pd.Series(found[:, 1], geometry.index, name="y")


def _spherical_centroids(parts: Array, owners: Index) -> tuple[Array, Array]:
    """Return the longitude and latitude of each owner's centroid on the sphere.

    That is the direction of ∫v, for the unit vector v, over the owner's areas, or else lines, or else points.
    """
    import shapely

    dimensions = shapely.get_dimensions(parts)
    highest = np.zeros(owners[-1] + 1, int)
    np.maximum.at(highest, owners, dimensions)
    kept = dimensions == highest[owners]
    parts, owners, dimensions = parts[kept], owners[kept], dimensions[kept]
    sums = np.zeros((len(highest), 3))
    dots = dimensions == 0
    east, north = np.radians(shapely.get_coordinates(parts[dots])).T
    np.add.at(sums, owners[dots], _to_cartesian(east, np.cos(north), np.sin(north)))
    starts, ends, part = segments(parts)
    base = shapely.bounds(parts)[part, 1]
    is_area = dimensions[part] == 2
    west, above = np.radians(starts - np.outer(base, [0, 1])).T
    across, up = np.radians(ends - starts).T
    base = np.radians(base)
    along = np.zeros((len(part), 3))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for share, weight in zip((nodes + 1) / 2, weights, strict=True):
        rise = above + share * up
        north = base + rise
        both = 2 * base + rise
        # Green's theorem, with the integrals from the part's lowest latitude in forms that do not cancel.
        length = np.hypot(across * np.cos(north), up)
        ring = np.where(is_area, -across * (rise + np.cos(both) * np.sin(rise)), length * np.cos(north))
        height = np.where(is_area, -across * np.sin(both) * np.sin(rise), length * np.sin(north))
        along += weight * _to_cartesian(west + share * across, ring, height)
    np.add.at(sums, owners[part], along)
    x, y, z = sums.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _to_cartesian(east: Array, ring: Array, height: Array) -> Array:
    """Convert cylindrical coordinates (longitude, distance from the axis, height) to Cartesian ones."""
    return np.column_stack([ring * np.cos(east), ring * np.sin(east), height])
