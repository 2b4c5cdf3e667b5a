"""Presence-only points, counted into the cells of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, plural, quoted, warn
from hglmm.results.grids import is_grid
from hglmm.tables import layers, table
from hglmm.tables.columns import numbers
from hglmm.tables.shapes import has_shapes
from hglmm.terms.spatial import EARTH_RADIUS

_OFF_LATTICE = 0.02
"""The share of a step by which rounding may have moved a centre."""


def count_points(
    points: Any, grid: Any, *, coords: Sequence[str] | None = None, cell: float | Sequence[float] | None = None
) -> pd.DataFrame:
    """Return a row for each cell of the grid: its coordinates and covariates, its `area`, and its `count` of points.

    A Poisson model of the counts, with `offset(log(area))` and a field, is a log-Gaussian Cox process. Cells with a
    missing covariate are left out. Points in those, or in no cell, get a warning.

    Args:
        points: A table with the coordinates of each point, or a GeoDataFrame of points.
        grid: An xarray grid of covariates, or a table of the centres of equal cells.
        coords: The two columns of coordinates; by default a pair such as x and y, or lon and lat.
        cell: The width, or the width and the height, of a cell; by default the spacing of the centres.

    Areas are in the square of the coordinates' unit; or for longitudes and latitudes, in km².
    """
    cells, system = _table_of_cells(grid)
    names = _coordinates(cells, coords, "grid")
    if taken := {"count", "area"} & set(cells):
        raise InputError(f"The grid already has {quoted(sorted(taken))}, which would be replaced. Rename that column.")
    cells = cells[table.complete(cells[list(names)])]
    sizes = np.broadcast_to(np.nan if cell is None else np.asarray(cell, float), 2)
    axes = [_Axis(numbers(cells[name]), name, size) for name, size in zip(names, sizes, strict=True)]
    keys = pd.MultiIndex.from_arrays([axis.places(axis.centres) for axis in axes])
    if not keys.is_unique:
        raise InputError(
            "The grid has several rows for one cell, as for several years. Count each year's points apart."
        )
    in_degrees = layers.is_in_degrees(system) if system else names[0].casefold().startswith(("lon", "lng"))
    x, y = _positions(points, coords, names, system)
    if in_degrees:
        x = (x - axes[0].edge) % 360 + axes[0].edge
    is_whole = table.complete(cells)
    places = keys.get_indexer(pd.MultiIndex.from_arrays([axes[0].places(x), axes[1].places(y)]))
    counts = np.bincount(places[places >= 0], minlength=len(cells))
    _warn_of_lost(len(x), int((places < 0).sum()), int(counts[~is_whole].sum()))
    return cells.assign(area=_areas(*axes, in_degrees=in_degrees), count=counts)[is_whole]


class _Axis:
    """Evenly spaced `centres`, of which any may be missing. The `step` is their spacing, unless it is given."""

    def __init__(self, centres: Array, name: str, step: float) -> None:
        distinct = np.unique(centres)
        gaps = np.diff(distinct)
        gaps = gaps[gaps > 1e-6 * np.ptp(distinct)]
        if np.isnan(step) and len(gaps):
            step = np.ptp(distinct) / np.round(gaps / gaps.min()).sum()
        if not step > 0:
            raise InputError(f"The grid's cells have no width in '{name}'. Give a positive one with cell=.")
        steps = (distinct - distinct[0]) / step
        if np.abs(steps - np.round(steps)).max() > _OFF_LATTICE or (len(gaps) and np.median(gaps) > 2.5 * step):
            raise InputError(f"The grid's '{name}' are not the centres of equal cells, side by side.")
        self.centres, self.step, self.edge = centres, step, distinct[0] - step / 2
        self._count = round(steps[-1]) + 1

    def places(self, values: Array) -> Index:
        """Return each value's cell, or −1. A cell has its lower edge, and the last one its upper edge too."""
        steps = (values - self.edge) / self.step
        is_inside = (steps >= -1e-9) & (steps <= self._count + 1e-9)
        return np.where(is_inside, np.floor(steps + 1e-9).clip(0, self._count - 1), -1).astype(np.intp)


def _table_of_cells(grid: Any) -> tuple[pd.DataFrame, Any]:
    """Return the cells, and their coordinate system if it is known."""
    if not is_grid(grid):
        return table.as_frame(grid, "grid"), grid.crs if has_shapes(grid) else None
    dataset = layers.as_dataset(grid)
    sizes = dict(dataset.sizes)
    names = [*(name for name in sizes if name in dataset.coords), *dataset.data_vars]
    system = next(filter(None, map(layers.crs_of, dataset.data_vars.values())), None) or layers.crs_of(dataset)
    return pd.DataFrame({str(name): layers.cell_values(dataset[name], sizes) for name in names}), system


def _coordinates(frame: pd.DataFrame, coords: Sequence[str] | None, role: str) -> Sequence[str]:
    if coords is not None and (isinstance(coords, str) or len(coords) != 2):
        raise InputError("coords must name two columns, as in ['x', 'y'].")
    names = coords if coords is not None and set(coords) <= set(frame) else table.position_columns(frame)
    if not names:
        raise InputError(f"The {role} need two columns of coordinates. Name them with coords=.")
    return names


def _positions(points: Any, coords: Sequence[str] | None, names: Sequence[str], system: Any) -> tuple[Array, Array]:
    """Return the points' coordinates, which are NaN where they are missing."""
    if has_shapes(points):
        if not layers.is_same_crs(points.crs, system):
            points = points.to_crs(system)
        if not points.geom_type.dropna().eq("Point").all():
            raise InputError("The shapes must all be points. For others, take their centroids.")
        return points.geometry.x.to_numpy(), points.geometry.y.to_numpy()
    frame = table.as_frame(points, "points")
    frame = table.select(frame, names if set(names) <= set(frame) else _coordinates(frame, coords, "points"))
    found = np.full((2, len(frame)), np.nan)
    is_whole = table.complete(frame)
    found[:, is_whole] = [numbers(frame[name][is_whole]) for name in frame]
    return found[0], found[1]


def _areas(east: _Axis, north: _Axis, *, in_degrees: bool) -> Array | float:
    if not in_degrees:
        return east.step * north.step
    edges = np.radians(np.clip(north.centres + north.step * np.array([[-0.5], [0.5]]), -90, 90))
    return EARTH_RADIUS**2 * np.radians(east.step) * (np.sin(edges[1]) - np.sin(edges[0]))


def _warn_of_lost(count: int, outside: int, in_empty: int) -> None:
    if count and outside == count:
        raise InputError("No point falls in the grid. Check the order, units and projection of their coordinates.")
    if outside or in_empty:
        warn(
            f"Of {plural(count, 'point')}, {outside:,} fell in no cell and {in_empty:,} in a cell with a missing "
            "covariate. Those are not counted.",
            DataWarning,
        )
