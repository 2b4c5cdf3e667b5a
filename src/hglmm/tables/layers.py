"""The layers of an xarray grid: their names, their true values, and whether they line up."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, InputError, quoted, warn

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_SLACK = 1e-3
"""The share of a cell by which two layers' coordinates may differ."""
_BAND = "band"
_BY_BAND = {"long_name": "long_name", "scale_factor": "scales", "add_offset": "offsets"}
"""Each attribute of one band, and the name under which rioxarray lists those of several."""
CRS_ATTRIBUTES = {"crs_wkt", "grid_mapping_name"}
REMEDY = "Resample one onto the other, as rioxarray's reproject_match does."


def bands(array: "DataArray", name: object = None) -> dict[str, "DataArray"]:
    """Split an array into its bands, by name. A single band goes by `name`, its own name, and its description."""
    if _BAND not in array.dims:
        array = array.expand_dims(_BAND)
    labels = array[_BAND].to_numpy().tolist() if _BAND in array.coords else [None] * array.sizes[_BAND]
    layers = [_band(array, place, label, len(labels)) for place, label in enumerate(labels)]
    if len(layers) == 1:
        names = (name, array.name, layers[0].attrs.get("long_name"))
        return {str(one): layers[0] for one in names if one is not None} or {"band_1": layers[0]}
    if not all(isinstance(one, str) for one in labels):
        numbers = labels if all(isinstance(one, int) and one > 0 for one in labels) else range(1, len(labels) + 1)
        labels = [
            layer.attrs.get("long_name") or f"band_{number}" for layer, number in zip(layers, numbers, strict=True)
        ]
    if len(set(labels)) < len(labels):
        raise InputError(f"Two bands have the same name, among {quoted(labels, 20)}.")
    return {str(label): layer.assign_attrs(long_name=label) for label, layer in zip(labels, layers, strict=True)}


def _band(array: "DataArray", place: int, label: object, count: int) -> "DataArray":
    """Return one of `count` bands, with its own description and scale.

    rioxarray lists those for all the bands of the file, and the lists outlive a selection. So they are looked up by the
    band's number, which counts from 1.
    """
    layer = array.isel({_BAND: place}, drop=True)
    layer.attrs = dict(array.attrs)
    numbers = array[_BAND].to_numpy() if isinstance(label, int) else np.zeros(1)
    for key, listed_as in _BY_BAND.items():
        listed = layer.attrs.pop(listed_as, ())
        listed = [listed] if isinstance(listed, str) else list(listed)
        if isinstance(label, int) and 1 <= numbers.min() <= numbers.max() <= len(listed):
            own = listed[label - 1]
        elif len(listed) == count:
            own = listed[place]
        elif len(listed) > 1 and key != "long_name" and len(set(listed)) > 1:
            raise InputError(
                f"The grid lists {len(listed)} {listed_as}, and has lost its band numbers. Keep its band coordinate."
            )
        else:
            own = listed[0] if listed and key != "long_name" else None
        if own is not None and own != "":
            layer.attrs[key] = own
    return layer


def crs_of(layer: "DataArray | Dataset") -> str | None:
    return next((one.attrs["crs_wkt"] for one in layer.coords.values() if "crs_wkt" in one.attrs), None)


def is_in_degrees(system: Any) -> bool:
    from pyproj import CRS

    return bool(CRS(system).is_geographic)


def name_of_crs(system: Any) -> str:
    from pyproj import CRS

    return ":".join(CRS(system).to_authority() or [CRS(system).name])


def is_same_crs(first: Any, second: Any) -> bool:
    """Whether two coordinate systems agree. An unknown one agrees with any."""
    if first is None or second is None or first == second:
        return True
    from pyproj import CRS

    return CRS(first).equals(second, ignore_axis_order=True)


def _require_same_crs(layer: "DataArray", name: str, model: "DataArray", other: str) -> None:
    if not is_same_crs(crs_of(layer), crs_of(model)):
        raise InputError(f"The layers '{name}' and '{other}' have different coordinate systems. {REMEDY}")


def align_layer(layer: "DataArray", name: str, model: "DataArray", other: str) -> "DataArray":
    """Give `layer` the exact coordinates of `model`. Raise if they differ by more than rounding and direction."""
    _require_same_crs(layer, name, model, other)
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
            raise InputError(f"The layers '{name}' and '{other}' do not line up: {where}. {REMEDY}")
    return layer


def without_bounds(grid: "Dataset") -> "Dataset":
    """Return the grid without the edges of its cells, which CF files keep in variables such as y_bnds."""
    named = {about.get("bounds") for one in grid.variables.values() for about in (one.attrs, one.encoding)}
    edges = [name for name in grid.variables if name in named or str(name).endswith(("_bnds", "_bounds"))]
    axes = {axis for name in edges for axis in grid[name].dims[-1:] if grid[name].ndim > 1}
    return grid.drop_vars([*edges, *(axis for axis in axes if axis in grid.variables)])


def as_dataset(grid: Any) -> "Dataset":
    """Convert a Dataset, an array of bands, or a dict of layers and constants to a Dataset of aligned layers."""
    import xarray

    layers: dict[str, Any] = {}
    grid = without_bounds(grid) if isinstance(grid, xarray.Dataset) else grid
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
        systems = [name for name, one in layers.items() if not one.ndim and CRS_ATTRIBUTES & set(one.attrs)]
        return xarray.Dataset(layers, grid.drop_dims(_BAND, errors="ignore").coords).set_coords(systems)
    widest = max(layers, key=lambda name: layers[name].ndim)
    placed = [name for name, one in layers.items() if crs_of(one)]
    for name in placed[1:]:
        _require_same_crs(layers[name], name, layers[placed[0]], placed[0])
    lined = {name: align_layer(one, name, layers[widest], widest) for name, one in layers.items()}
    return xarray.merge([{name: one} for name, one in lined.items()], "override", "exact")


def cell_values(layer: "DataArray", sizes: Mapping[Any, int]) -> Array:
    """Return a layer's value at every cell, flattened, with any stored no-data mark and scale applied."""
    values = layer.variable.set_dims(dict(sizes)).to_numpy().ravel()
    about = layer.attrs
    if values.dtype.kind not in "fiu" or layer.name in layer.coords:
        return values
    marks = [about[key] for key in ("_FillValue", "missing_value", "nodata") if about.get(key) is not None]
    empty = np.isin(values, np.ravel(marks).astype(values.dtype) if values.dtype.kind == "f" else marks)
    scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
    if (scale != 1 or offset != 0) and _is_packed(layer, values[~empty]):
        values = values * float(scale) + offset
    return np.where(empty, np.nan, values) if empty.any() else values


def _is_packed(layer: "DataArray", values: Array) -> bool:
    """Whether a layer that names a scale still holds the stored numbers. xarray keeps that name through arithmetic."""
    stored = layer.encoding.get("rasterio_dtype", layer.encoding.get("dtype"))
    if values.dtype.kind != "f" or stored is not None:
        return True
    is_whole = not (values[np.isfinite(values)] % 1).any()
    verdict = (
        "are whole numbers, so it is applied" if is_whole else "are no whole numbers, so it is taken as applied already"
    )
    warn(
        f"The layer '{layer.name}' names a scale_factor or an add_offset, but has been worked on since it was read. "
        "Its "
        f"values {verdict}. To be sure, read it with mask_and_scale=True, or drop those attributes.",
        DataWarning,
    )
    return is_whole
