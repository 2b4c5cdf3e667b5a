"""GeoTIFFs, as xarray grids."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hglmm.base.errors import InputError, import_optional, quoted
from hglmm.io.files import FilePath, as_path, replacing, require_file
from hglmm.runtime import memory
from hglmm.tables.layers import as_dataset, bands, cell_values, without_bounds

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

SUFFIXES = (".tif", ".tiff")
_SIDE_FILES = (".ovr", ".aux.xml", ".msk", ".ovr.aux.xml", ".msk.ovr")


def _read_array(source: Any, file: Path) -> "DataArray":
    """Read an open raster as an array of shape (bands, y, x), with each band's own scale applied."""
    import_optional("rioxarray", "raster")
    shape = (source.count, source.height, source.width)
    transform = source.transform
    if transform.b or transform.d or source.gcps[0] or "complex" in source.dtypes[0]:
        raise InputError(f"'{file}' is no grid of real numbers with north up. Warp it to one.")
    memory.require(24.0 * math.prod(shape), f"The {shape[1]:,} by {shape[2]:,} cells of '{file}'", "Cut it into tiles.")
    values = source.read(masked=True, out_dtype=float).filled(np.nan)
    values = values * np.reshape(source.scales, (-1, 1, 1)) + np.reshape(source.offsets, (-1, 1, 1))
    centres = {
        "y": transform.f + transform.e * (np.arange(shape[1]) + 0.5),
        "x": transform.c + transform.a * (np.arange(shape[2]) + 0.5),
    }
    array = import_optional("xarray", "raster").DataArray(values, centres, ("band", "y", "x"))
    if source.crs:
        array = array.rio.write_crs(source.crs, inplace=True)
    return array.rio.write_transform(transform, inplace=True)


def read_layers(path: FilePath, name: str | None = None) -> dict[str, "DataArray"]:
    """Read a GeoTIFF's bands, by name. A single one goes by `name`, or else by the file's name and its description."""
    rasterio = import_optional("rasterio", "raster")
    file = require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            # Only as a GeoTIFF: other formats under that name could point to further files, or to the network.
            source = rasterio.open(file.resolve(), driver="GTiff")
        with source:
            array = _read_array(source, file)
            described = source.descriptions
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(f"'{file}' is a plain image: it does not say where its cells lie.") from None
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        raise InputError(f"Cannot read '{file}' as a GeoTIFF: {error}") from None
    if name and len(array) > 1:
        raise InputError(f"'{file}' has {len(array)} bands, so it cannot be the one layer '{name}'.")
    return bands(array.assign_attrs(long_name=() if name else described), name or file.stem)


def together(each: Sequence[Mapping[str, Any]]) -> "Dataset":
    """Merge the layers of several files into one Dataset. A name that several files share is dropped."""
    names = [name for layers in each for name in layers]
    found = {name: one for layers in each for name, one in layers.items() if names.count(name) == 1}
    kept = set(map(id, found.values()))
    if lost := {name for layers in each for name, one in layers.items() if id(one) not in kept}:
        raise InputError(f"The layer {quoted(sorted(lost))} is given twice. Name each file's layer.")
    return as_dataset(found)


def read_grid(*paths: FilePath, **named: FilePath) -> "Dataset":
    """Read GeoTIFFs on one grid as a Dataset for `Fit.predict`: `read_grid("climate.tif", depth="bathymetry.tif")`.

    A band is named by its description, or else `band_1`, `band_2` and so on; a file's only band by the file's name too.
    Empty cells are NaN.
    """
    if not (paths or named):
        raise InputError("read_grid takes the path of a GeoTIFF, or several.")
    return together([*map(read_layers, paths), *(read_layers(path, name) for name, path in named.items())])


def _affine_transform(grid: "Dataset") -> Any:
    """Return the grid's affine transform: exactly the one that was read, unless the grid was since cut or flipped."""
    kept = grid.rio.transform()
    found = grid.rio.transform(recalc=True)
    return kept if kept.almost_equals(found, 1e-6 * abs(found.a)) else found


def _as_layers(grid: Any) -> "Dataset":
    """Return an array as a Dataset with a variable for each band, and a Dataset without the edges of its cells."""
    if hasattr(grid, "data_vars"):
        return without_bounds(grid).set_coords([name for name, one in grid.data_vars.items() if not one.ndim])
    layers = bands(grid)
    return as_dataset(layers if grid.sizes.get("band", 1) > 1 else dict([next(iter(layers.items()))]))


def write_grid(grid: "Dataset | DataArray", path: FilePath) -> None:
    """Write a GeoTIFF with a named band for each variable, such as those of `Fit.predict`. Empty cells are NaN."""
    rasterio = import_optional("rasterio", "raster")
    errors = import_optional("rioxarray.exceptions", "raster")
    xarray = import_optional("xarray", "raster")
    if not isinstance(grid, xarray.Dataset | xarray.DataArray):
        raise InputError(f"A GeoTIFF takes an xarray Dataset or DataArray, not a {type(grid).__name__}.")
    grid = _as_layers(grid)
    try:
        axes = (grid.rio.y_dim, grid.rio.x_dim)
        transform = _affine_transform(grid)
        crs = grid.rio.crs
    except (AttributeError, errors.RioXarrayError):
        raise InputError("A GeoTIFF takes a Dataset whose axes are named x and y, or marked as such.") from None
    if not grid.data_vars or any(set(one.dims) != set(axes) for one in grid.data_vars.values()):
        raise InputError(f"A GeoTIFF has two axes, and this grid has {quoted(grid.dims)}. Select one slice of it.")
    for axis in axes:
        steps = np.diff(grid[axis])
        if len(steps) and np.ptp(steps) > 1e-2 * np.abs(steps).min():
            raise InputError(f"A GeoTIFF's cells are of one size, and this grid's vary along {axis}.")
    shape = {"count": len(grid.data_vars), "height": grid.sizes[axes[0]], "width": grid.sizes[axes[1]]}
    # In memory first, since GDAL does not always report a full disk.
    with rasterio.MemoryFile() as buffer:
        with buffer.open(
            driver="GTiff",
            dtype="float64",
            nodata=np.nan,
            crs=crs,
            transform=transform,
            compress="deflate",
            BIGTIFF="IF_SAFER",
            **shape,
        ) as target:
            for band, (name, layer) in enumerate(grid.data_vars.items(), 1):
                values = cell_values(layer.transpose(*axes), {axis: grid.sizes[axis] for axis in axes})
                target.write(values.reshape(shape["height"], -1).astype(float), band)
                target.set_band_description(band, str(name))
        with replacing(path) as draft:
            draft.write_bytes(buffer.getbuffer())
    # They describe the map that was there before, and a GIS would show its overviews in place of this one.
    for file in {as_path(path), as_path(path).resolve()}:
        for ending in _SIDE_FILES:
            Path(f"{file}{ending}").unlink(missing_ok=True)
