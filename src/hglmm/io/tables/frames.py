"""Files whose columns have types of their own: Parquet, and the geographic ones."""

import warnings
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from hglmm.base.errors import InputError, choose, import_optional, quoted
from hglmm.io.tables.cells import Column, Doubt, number
from hglmm.tables.columns import is_text
from hglmm.tables.shapes import centres

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

STATISTICAL = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS"}
_FLOAT_INTEGER_LIMIT = 2**53
"""From here on, floats skip whole numbers."""


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet or GeoParquet file, with its rows numbered from 1."""
    parquet = import_optional("pyarrow.parquet", "parquet")
    try:
        schema = parquet.read_schema(path)
        if b"geo" in (schema.metadata or {}):
            frame = _add_centroids(import_optional("geopandas", "geo").read_parquet(path))
        else:
            frame = pd.read_parquet(path)
        # Beside a gap, whole numbers arrive as floats, which would merge long ids.
        for name in (field.name for field in schema if field.type in ("int64", "uint64") and field.name in frame):
            if frame[name].dtype.kind == "f" and frame[name].abs().max() >= _FLOAT_INTEGER_LIMIT:
                frame[name] = pd.read_parquet(path, columns=[name], dtype_backend="numpy_nullable")[name].array
    except Exception as error:
        raise InputError(f"It is not a Parquet file that can be read: {error}") from None
    index_is_data = any(name and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not index_is_data)
    return frame.set_axis(range(1, len(frame) + 1))


def read_statistical(path: Path) -> pd.DataFrame:
    """Read a file of Stata or SAS, with its rows numbered from 1. Labelled values become factors, in their codes'
    order."""
    program = STATISTICAL[path.suffix.casefold()]
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = (
                pd.read_stata(path, order_categoricals=False)
                if program == "Stata"
                else pd.read_sas(path, encoding="latin-1")
            )
    except Exception as error:
        raise InputError(f"It is not a {program} file that can be read: {error}") from None
    return frame.set_axis(range(1, len(frame) + 1))


def read_geographic(path: Path, layer: str | None) -> pd.DataFrame:
    """Read a layer of a GeoJSON file, GeoPackage or shapefile, with its rows numbered from 1."""
    geopandas = import_optional("geopandas", "geo")
    try:
        layers = geopandas.list_layers(path.resolve())["name"].tolist()
        if layer is None and len(layers) > 1:
            raise InputError(f"It has the layers {quoted(layers, 10)}. Choose one with --sheet.")
        frame = geopandas.read_file(path.resolve(), layer=layer and choose("layer", layer, layers))
        _restore_long_ids(frame, path, layer)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"It is not a GeoJSON file, GeoPackage or shapefile that can be read: {error}") from None
    if hasattr(frame, "crs"):
        frame = _add_centroids(frame)
    return frame.set_axis(range(1, len(frame) + 1))


def _restore_long_ids(frame: pd.DataFrame, path: Path, layer: str | None) -> None:
    """Read long integer columns again, in place. Beside a gap they arrive as floats, which would merge ids."""
    large = [name for name, one in frame.items() if one.dtype.kind == "f" and one.abs().max() >= _FLOAT_INTEGER_LIMIT]
    if not large:
        return
    pyogrio = import_optional("pyogrio", "geo")
    about = pyogrio.read_info(path.resolve(), layer=layer)
    read = partial(pyogrio.read_dataframe, path.resolve(), layer=layer, read_geometry=False, fid_as_index=True)
    for name, dtype in zip(about["fields"], about["dtypes"], strict=True):
        if name in large and dtype == "int64":
            escaped = name.replace('"', '""' if about["driver"] == "GPKG" else r"\"")
            present = read(columns=[name], where=f'"{escaped}" IS NOT NULL')[name]
            frame[name] = present.astype("Int64").reindex(read(columns=[name]).index).array


def _add_centroids(frame: "GeoDataFrame") -> pd.DataFrame:
    """Add the centroids as columns, unless their names are taken."""
    names = ("lon", "lat") if frame.crs and frame.crs.is_geographic else ("x", "y")
    if {str(name).casefold() for name in frame.columns} & set(names):
        return frame
    return frame.assign(**dict(zip(names, centres(frame.geometry), strict=True)))


def settled(
    frame: pd.DataFrame, missing: Collection[str], text: Collection[str], day_first: bool | None
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """Apply the user's missing values and label columns, and parse dates stored as text. Other text stays text."""
    doubts: dict[str, Doubt] = {}
    readings = (number(word, ".") for word in missing)
    codes = [value for value in readings if value is not None]
    for place, (name, values) in enumerate(list(frame.items())):
        if values.dtype.kind in "fiu":
            if codes:
                values = values.mask(values.isin(codes))
        elif missing and is_text(values):
            values = values.mask(values.astype(str).str.strip().str.casefold().isin([w.casefold() for w in missing]))
        if name in text or pd.api.types.infer_dtype(values) == "string":
            column = Column(name, values.astype(object).where(values.notna(), ""), frame.index, ())
            if name in text:
                values = column.labels()
            elif dated := column.dates(day_first):
                values, doubt = dated
                if doubt:
                    doubts[name] = doubt
            values = values.set_axis(frame.index)
        frame.isetitem(place, values)
    return frame, doubts
