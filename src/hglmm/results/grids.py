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
from hglmm.tables.shapes import has_shapes
from hglmm.tables.table import POSITIONS, as_frame

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_SLACK = 1e-3
"""The share of a cell by which two layers' coordinates may differ."""
_BAND = "band"
_BY_BAND = {"scale_factor": "scales", "add_offset": "offsets"}
_CRS_ATTRIBUTES = {"crs_wkt", "grid_mapping_name"}
_REMEDY = "Resample one onto the other, as rioxarray's reproject_match does."


def is_grid(new: Any) -> bool:
    """Whether `new` is an xarray grid. A Dataset of one-dimensional columns is a table, not a grid."""
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(new, xarray.DataArray | Mapping):
        return False
    if isinstance(new, xarray.DataArray) or (isinstance(new, xarray.Dataset) and len(new.dims) > 1):
        return True
    return any(isinstance(one, xarray.DataArray) and one.ndim > 1 for one in new.values())


def bands(array: "DataArray", name: object = None) -> dict[str, "DataArray"]:
    """Split an array into its bands, by name. A single band goes by `name`, its own name, and its description."""
    described = array.attrs.get("long_name", ())
    described = [described] if isinstance(described, str) else list(described)
    if array.sizes.get(_BAND, 1) == 1:
        layer = array.squeeze(_BAND, drop=True) if _BAND in array.dims else array
        return {str(one): layer for one in (name, array.name, *described[:1]) if one is not None} or {"band_1": layer}
    labels = array[_BAND].to_numpy().tolist()
    if not all(isinstance(one, str) for one in labels):
        given = described if len(described) == len(labels) else [None] * len(labels)
        labels = [one or f"band_{place + 1}" for place, one in enumerate(given)]
    if len(set(labels)) < len(labels):
        raise InputError(f"Two bands have the same name, among {quoted(labels, 20)}.")
    # rioxarray lists scales under other names where they differ between bands, and does not apply them.
    listed = {key: array.attrs[name] for key, name in _BY_BAND.items() if name in array.attrs}
    return {
        label: array.isel({_BAND: place}, drop=True).assign_attrs(
            {key: each[place] for key, each in listed.items()}, long_name=label
        )
        for place, label in enumerate(labels)
    }


def _crs_of(layer: "DataArray") -> str | None:
    return next((one.attrs["crs_wkt"] for one in layer.coords.values() if "crs_wkt" in one.attrs), None)


def _is_same_crs(first: Any, second: Any) -> bool:
    """Whether two coordinate systems agree. An unknown one agrees with any."""
    if first is None or second is None or first == second:
        return True
    from pyproj import CRS

    return CRS(first).equals(second, ignore_axis_order=True)


def _align_layer(layer: "DataArray", name: str, model: "DataArray", other: str) -> "DataArray":
    """Give `layer` the exact coordinates of `model`. Raise if they differ by more than rounding and direction."""
    if not _is_same_crs(_crs_of(layer), _crs_of(model)):
        raise InputError(f"The layers '{name}' and '{other}' have different coordinate systems. {_REMEDY}")
    if not (set(layer.dims) <= set(model.dims) or set(model.dims) <= set(layer.dims)):
        raise InputError(
            f"The layers '{name}' and '{other}' do not line up: their axes are {layer.dims} and {model.dims}."
        )
    for axis in (one for one in layer.dims if one in model.dims):
        ours, theirs = layer[axis].to_numpy(), model[axis].to_numpy()
        same = np.array_equal(ours, theirs)
        if not same and ours.shape == theirs.shape and {ours.dtype.kind, theirs.dtype.kind} <= set("fiu"):
            is_reversed = (ours[-1] < ours[0]) != (theirs[-1] < theirs[0])
            order = slice(None, None, -1 if is_reversed else 1)
            cell = np.ptp(theirs) / max(len(theirs) - 1, 1)
            same = np.allclose(ours[order], theirs, rtol=0, atol=_SLACK * cell)
            layer = layer.isel({axis: order}).assign_coords({axis: model[axis].variable})
        if not same:
            spans = (f"{len(one):,} cells from {one[0]} to {one[-1]}" for one in (ours, theirs))
            where = f"along {axis} they have {' and '.join(spans)}"
            raise InputError(f"The layers '{name}' and '{other}' do not line up: {where}. {_REMEDY}")
    return layer


def as_dataset(grid: Any) -> "Dataset":
    """Convert a Dataset, an array of bands, or a dict of layers and constants to a Dataset of aligned layers."""
    import xarray

    layers: dict[str, Any] = {}
    given = [(None, grid)] if isinstance(grid, xarray.DataArray) else grid.items()
    for name, one in given:
        if not isinstance(one, xarray.DataArray) and np.ndim(one):
            raise InputError(f"'{name}' must be a DataArray, as the other layers are, or a single value.")
        own = bands(one, name) if isinstance(one, xarray.DataArray) else {str(name): xarray.DataArray(one)}
        # A single band has several names, of which the user's is enough.
        if name in own and len(set(map(id, own.values()))) == 1:
            own = {str(name): own[str(name)]}
        layers |= {key: layer for key, layer in own.items() if key == name or key not in layers}
    if isinstance(grid, xarray.Dataset):
        # A CRS may be stored as a scalar variable.
        systems = [name for name, one in layers.items() if not one.ndim and _CRS_ATTRIBUTES & set(one.attrs)]
        return xarray.Dataset(layers, grid.drop_dims(_BAND, errors="ignore").coords).set_coords(systems)
    widest = max(layers, key=lambda name: layers[name].ndim)
    lined = {name: _align_layer(one, name, layers[widest], widest) for name, one in layers.items()}
    return xarray.merge([{name: one} for name, one in lined.items()], "override", "exact")


def _cell_values(layer: "DataArray", sizes: Mapping[Any, int]) -> Array:
    """Return a layer's value at every cell, flattened, with any stored no-data mark and scale applied."""
    values = layer.variable.set_dims(dict(sizes)).to_numpy().ravel()
    about = layer.attrs
    if values.dtype.kind not in "fiu" or layer.name in layer.coords:
        return values
    marks = [about[key] for key in ("_FillValue", "missing_value", "nodata") if about.get(key) is not None]
    empty = np.isin(values, np.ravel(marks).astype(values.dtype) if values.dtype.kind == "f" else marks)
    scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
    if scale != 1 or offset != 0:
        values = values * float(scale) + offset
    return np.where(empty, np.nan, values) if empty.any() else values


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
    system = next(filter(None, map(_crs_of, grid.data_vars.values())), None)
    if (
        has_shapes(design.source)
        and set(found.values()) & set(grid.dims)
        and not _is_same_crs(system, design.source.crs)
    ):
        raise InputError(
            f"The grid's coordinate system is not that of the fit's data, {design.source.crs}. Reproject it."
        )
    return found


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
        columns = {name: _cell_values(grid[source], sizes) for name, source in sources.items()}
        known = {name: pd.notna(columns[name]) for name in needed}
        masks = [
            pd.notna(_cell_values(grid[name], sizes))
            for name in layers
            if not read and set(grid[name].dims) <= set(sizes)
        ]
        is_covered = np.any(masks, axis=0) if masks else np.ones(count, bool)
        cells = np.flatnonzero(np.all([is_covered, *known.values()], axis=0))
        if not len(cells) and len(read) > 1 and all(one.any() for one in known.values()):
            raise InputError(f"The layers {listing(map(repr, read))} do not line up: no cell has them all. {_REMEDY}")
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
            **{name: _cell_values(one, self.sizes)[self.table.index] for name, one in fitting.items()}
        )

    def column(self, given: Any, option: str) -> Array:
        """Return the values of a DataArray at the cells."""
        if not isinstance(given, sys.modules["xarray"].DataArray):
            raise InputError(f"On a grid, {option}= must be the name of a layer, a DataArray, or one number.")
        model = self._as_array(np.zeros(len(self.table)))
        layer = _align_layer(next(iter(bands(given).values())), option, model, "new")
        if extra := set(layer.dims) - set(self.sizes):
            raise InputError(f"{option}= varies along {quoted(extra)}, and the model's own layers do not.")
        return _cell_values(layer, self.sizes)[self.table.index]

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
            if _CRS_ATTRIBUTES & set(coordinate.attrs):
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
    return (None if new is None else as_frame(new, "new rows")), None
