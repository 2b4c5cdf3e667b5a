"""Prediction onto an xarray grid. xarray is imported only by whoever made one."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, listing, quoted
from hglmm.design.design import Design
from hglmm.runtime import memory
from hglmm.tables.layers import (
    CRS_ATTRIBUTES,
    REMEDY,
    align_layer,
    as_dataset,
    bands,
    cell_values,
    crs_of,
    is_in_degrees,
    is_same_crs,
    name_of_crs,
)
from hglmm.tables.shapes import has_shapes
from hglmm.tables.table import POSITIONS, as_frame, position_columns

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_DEGREES = ("lon", "long", "lng", "longitude", "lat", "latitude")


def is_grid(new: Any) -> bool:
    """Whether `new` is an xarray grid. A Dataset of one-dimensional columns is a table, not a grid."""
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(new, xarray.DataArray | Mapping):
        return False
    if isinstance(new, xarray.DataArray) or (isinstance(new, xarray.Dataset) and len(new.dims) > 1):
        return True
    return any(isinstance(one, xarray.DataArray) and one.ndim > 1 for one in new.values())


def _find_sources(design: Design, grid: "Dataset", needed: Sequence[str]) -> dict[str, str]:
    """Map each column to its layer or coordinate. One pair of names for east and north may stand for another."""
    found = {name: name for name in (*needed, *design.new_columns) if name in grid.variables}
    wanted = {str(name).casefold(): str(name) for name in needed}
    offered = {str(name).casefold(): str(name) for name in grid.coords}
    axes = next((pair for pair in POSITIONS if set(pair) <= set(offered)), ())
    for pair in POSITIONS:
        if axes and set(pair) <= set(wanted) and not {wanted[one] for one in pair} & set(found):
            found |= {wanted[own]: offered[axis] for own, axis in zip(pair, axes, strict=True)}
    if lacking := [name for name in needed if name not in found]:
        raise InputError(
            f"The grid has no layer {quoted(lacking, 10)}. It has {quoted(grid.variables, 20)}. Add or rename a layer, "
            "or give one value for all cells."
        )
    if on_axes := [
        name for name in needed if found[name] in grid.dims and (not axes or found[name].casefold() in axes)
    ]:
        _require_same_units(design, grid, on_axes, found)
    return found


def _require_same_units(design: Design, grid: "Dataset", names: Sequence[str], sources: dict[str, str]) -> None:
    """Raise unless the grid's axes are in the coordinate system of the model's columns with these `names`."""
    system = next(filter(None, map(crs_of, grid.data_vars.values())), None) or crs_of(grid)
    known = [name for name in names if design.frame[name].dtype.kind in "fiu"]
    data_reach = max((design.frame[name].abs().max() for name in known), default=0)
    grid_reach = max((np.abs(grid[sources[name]].to_numpy()).max() for name in known), default=0)
    is_named_in_degrees = any(name.casefold() in _DEGREES for name in names) and data_reach <= 360
    if is_named_in_degrees and (not is_in_degrees(system) if system else grid_reach > 360):
        raise InputError(
            f"The model's {quoted(names)} are degrees, and the grid is projected. Reproject it to EPSG:4326."
        )
    if system and is_in_degrees(system) and data_reach > 360:
        raise InputError(
            f"The grid is in degrees, and the model's {quoted(names)} are not. Reproject it to the data's system."
        )
    if not is_named_in_degrees and not is_same_crs(system, design.crs):
        raise InputError(
            f"The grid's coordinate system is not that of the fit's data, {name_of_crs(design.crs)}. Reproject it."
        )


@dataclass(frozen=True)
class Cells:
    """The cells of a `grid` that are not empty, as a `table` whose index is their places among all. `sizes` are those
    of the grid's axes."""

    grid: "Dataset"
    sizes: dict[Any, int]
    table: pd.DataFrame

    @classmethod
    def of(cls, design: Design, new: Any, needed: Sequence[str]) -> "Cells":
        """A cell is empty if a `needed` layer is; or, where only coordinates are needed, if all the layers are."""
        grid = as_dataset(new)
        sources = _find_sources(design, grid, needed)
        layers = [name for name, one in grid.data_vars.items() if one.ndim > 1]
        read = [name for name in layers if name in sources.values()]
        shown = sorted((grid[name] for name in (*(read or layers[:1]), *sources.values())), key=lambda one: -one.ndim)
        sizes = {axis: size for one in shown for axis, size in one.sizes.items()}
        if len(sizes) <= 1:
            sizes |= dict(grid.sizes)
        count = math.prod(sizes.values())
        memory.require(8.0 * count * (3 * len(sources) + 12), f"A grid of {count:,} cells", "Predict it tile by tile.")
        columns = {name: cell_values(grid[source], sizes) for name, source in sources.items()}
        known = {name: pd.notna(columns[name]) for name in needed}
        masks = [
            pd.notna(cell_values(grid[name], sizes))
            for name in layers
            if not read and set(grid[name].dims) <= set(sizes)
        ]
        is_covered = np.any(masks, axis=0) if masks else np.ones(count, bool)
        cells = np.flatnonzero(np.all([is_covered, *known.values()], axis=0))
        if not len(cells) and len(read) > 1 and all(one.any() for one in known.values()):
            raise InputError(f"The layers {listing(map(repr, read))} do not line up: no cell has them all. {REMEDY}")
        return cls(grid, sizes, pd.DataFrame({name: one[cells] for name, one in columns.items()}, cells))

    @property
    def count(self) -> int:
        """Of all the cells, the empty ones too."""
        return math.prod(self.sizes.values())

    def with_all_layers(self) -> pd.DataFrame:
        """Return the `table` with every other layer and coordinate that has a value for each cell."""
        layers = {str(name): self.grid[name] for name in self.grid.variables if name not in self.table}
        fitting = {name: one for name, one in layers.items() if set(one.dims) <= set(self.sizes)}
        return self.table.assign(
            **{name: cell_values(one, self.sizes)[self.table.index] for name, one in fitting.items()}
        )

    def column(self, given: Any, option: str) -> Array:
        """Return the values of a DataArray at the cells."""
        if not isinstance(given, sys.modules["xarray"].DataArray):
            raise InputError(f"On a grid, {option}= must be the name of a layer, a DataArray, or one number.")
        model = self._as_array(np.zeros(len(self.table)))
        layer = align_layer(next(iter(bands(given).values())), option, model, "new")
        if extra := set(layer.dims) - set(self.sizes):
            raise InputError(f"{option}= varies along {quoted(extra)}, and the model's own layers do not.")
        return cell_values(layer, self.sizes)[self.table.index]

    def _as_array(self, values: Array, *leading: str) -> "DataArray":
        """Return `values`, whose last axis is over the `table` and whose others are named `leading`, on the grid."""
        import xarray

        whole = np.full((*values.shape[:-1], self.count), np.nan)
        whole[..., self.table.index] = values
        coordinates = {name: one.variable for name, one in self.grid.coords.items() if set(one.dims) <= set(self.sizes)}
        found = xarray.DataArray(
            whole.reshape(*values.shape[:-1], *self.sizes.values()), coordinates, (*leading, *self.sizes)
        )
        for name, coordinate in coordinates.items():
            if CRS_ATTRIBUTES & set(coordinate.attrs):
                found.encoding["grid_mapping"] = name
        return found

    def as_layers(self, found: pd.DataFrame) -> "Dataset":
        """Return each column of a table for the cells as a layer. A further level of its index becomes a dimension."""
        import xarray

        if found.index.nlevels == 1:
            return xarray.Dataset({str(name): self._as_array(column.to_numpy()) for name, column in found.items()})
        axis, labels = str(found.index.names[-1]), found.index.unique(-1)
        layers = {
            str(name): self._as_array(column.to_numpy().reshape(-1, len(labels)).T, axis)
            for name, column in found.items()
        }
        return xarray.Dataset(layers).assign_coords({axis: list(labels)})

    def as_stack(self, draws: pd.DataFrame, name: str) -> "DataArray":
        """Return a table of draws for the cells as one array with a `draw` dimension. Levels count from 1."""
        if isinstance(draws.dtypes.iloc[0], pd.CategoricalDtype):
            draws = draws.apply(lambda column: (column.cat.codes + 1).where(column.notna()))
        if "draw" in self.sizes:
            raise InputError("The grid already has a dimension named 'draw'. Rename it.")
        return self._as_array(draws.to_numpy(float).T, "draw").assign_coords(draw=range(draws.shape[1])).rename(name)


def table_and_cells(design: Design, new: Any, needed: Sequence[str]) -> tuple[pd.DataFrame | None, Cells | None]:
    """Return the user's new rows as a frame, or None for the rows of the fit; and their `Cells`, if they are a grid."""
    if is_grid(new):
        cells = Cells.of(design, new, needed)
        return cells.table, cells
    if has_shapes(new) and not is_same_crs(new.crs, design.crs) and (moved := _follow_shapes(new, needed)):
        raise InputError(
            f"The new rows' {quoted(moved)} are in {name_of_crs(new.crs)}, and the fit's data were in "
            f"{name_of_crs(design.crs)}. Reproject the rows, and take their coordinates again."
        )
    return (None if new is None else as_frame(new, "new rows")), None


def _follow_shapes(rows: Any, needed: Sequence[str]) -> list[str]:
    """Return the needed columns that hold the coordinates of the rows' own shapes, unless their names say degrees."""
    pair = position_columns(rows) or ()
    if not (pair and set(pair) & set(needed)) or pair[0].casefold() in _DEGREES:
        return []
    west, south, east, north = rows.geometry.bounds.to_numpy().T
    x, y = (pd.to_numeric(rows[name], errors="coerce").to_numpy(float, na_value=np.nan) for name in pair)
    return list(pair) if np.mean((west <= x) & (x <= east) & (south <= y) & (y <= north)) > 0.5 else []
