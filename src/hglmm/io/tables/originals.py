"""Rows as their file holds them. A model reads them in simpler types, which are no good for writing them again."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hglmm.base.errors import import_optional
from hglmm.io.files import path_for_gdal, require_file
from hglmm.io.tables.cells import tidy
from hglmm.io.tables.frames import STATISTICAL
from hglmm.io.tables.reading import GEO_SUFFIXES, Reading, read
from hglmm.io.tables.values import nullable

_ZONED_OR_LONG = r":\d\d(?:\.\d+)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)$|^-?\d{16,19}$"


def restore_types(rows: pd.DataFrame, path: Path, reading: Reading, wanted: Collection[str]) -> pd.DataFrame:
    """Restore the file's own types and time zones to `rows`, which were read from `path` for the `wanted` columns."""
    path = require_file(path)
    rows = rows.copy(deep=False)
    if not path.is_file() or path.suffix.casefold() in STATISTICAL:
        return rows  # A pipe can be read only once.
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    is_geographic = path.suffix.casefold() in GEO_SUFFIXES
    if is_geographic:
        with path_for_gdal(path) as plain:
            stored = _from_geographic(rows, plain, reading.sheet)
    elif is_parquet:
        stored = _from_parquet(rows, path)
    else:
        stored = _from_cells(rows, path, reading, wanted)
    for place, column in stored.items():
        name = rows.columns[place]
        is_recoded = name in wanted and rows.iloc[:, place].isna().sum() > column.isna().sum()
        if name not in reading.text and not is_recoded:
            rows.isetitem(place, column.set_axis(rows.index))
    if not is_geographic:
        return rows
    with path_for_gdal(path) as plain:
        return _add_key_column(rows, plain, reading.sheet)


def _find_column(rows: pd.DataFrame, name: str) -> int | None:
    """Return the index of the column that the file calls `name`, or None.

    The reader tidies names, and may change their case and underscores to suit the formula.
    """
    for fold in (tidy, lambda one: tidy(one).casefold().replace("_", " ")):
        places = [place for place, one in enumerate(rows.columns) if fold(one) == fold(name)]
        if len(places) == 1:
            return places[0]
    return None


def _from_parquet(rows: pd.DataFrame, path: Path) -> dict[int, pd.Series]:
    """Return, by column index, the file's Arrow columns where pandas' types may have lost something."""
    with import_optional("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        table = file.read()
    stored = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if (place := _find_column(rows, name)) is None:
            continue
        dtype = rows.dtypes.iloc[place]
        is_nullable = dtype.kind in "fiub" and not isinstance(dtype, np.dtype)
        if not (is_nullable or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype) or dtype.name == "geometry"):
            stored[place] = pd.Series(pd.arrays.ArrowExtensionArray(column))
    return stored


def _from_geographic(rows: pd.DataFrame, path: Path, layer: str | None) -> dict[int, pd.Series]:
    """Return, by column index, the integers, booleans, dates and times that reading simplified."""
    pyogrio = import_optional("pyogrio", "geo")
    stored = {}
    about = pyogrio.read_info(path.resolve(), layer=layer)
    dated = {}
    for name, dtype in zip(about["fields"], map(str, about["dtypes"]), strict=True):
        if (place := _find_column(rows, name)) is None:
            continue
        column = rows.iloc[:, place]
        if column.dtype.kind == "f" and dtype.startswith(("int", "bool")):
            stored[place] = column.astype(nullable(np.dtype(dtype)))
        elif column.dtype.kind == "M" and dtype == "datetime64[D]":
            stored[place] = column.dt.date
        elif column.dtype.kind == "M":
            dated[name] = place, dtype
    if dated:
        about, _, _, fields = pyogrio.raw.read(
            path.resolve(), layer=layer, columns=list(dated), read_geometry=False, datetime_as_string=True
        )
        for name, field in zip(about["fields"], fields, strict=True):
            place, dtype = dated[name]
            if dtype == "object":
                stored[place] = pd.Series(field, dtype=object)
                continue
            stamps = [pd.Timestamp(one) if one else None for one in field]
            # Summer and winter have their own offsets, and a column of timestamps has only one.
            if len({one.utcoffset() for one in stamps if one}) > 1:
                stored[place] = pd.Series(stamps, dtype=object)
    return stored


def _add_key_column(rows: pd.DataFrame, path: Path, layer: str | None) -> pd.DataFrame:
    """Add the table's key or the features' ids as a first column, unless they are GDAL's own numbering."""
    pyogrio = import_optional("pyogrio", "geo")
    about = pyogrio.read_info(path.resolve(), layer=layer)
    key = {"GPKG": about.get("fid_column"), "GeoJSON": "id"}.get(about["driver"])
    if key and key.casefold() not in ("fid", "fid (own)") and key not in about["fields"] and key not in rows:
        ids = pyogrio.raw.read(path.resolve(), layer=layer, columns=[], return_fids=True)[1]
        if about["driver"] == "GPKG" or (ids != np.arange(len(ids))).any():
            rows.insert(0, key, ids)
    return rows


def _from_cells(rows: pd.DataFrame, path: Path, reading: Reading, wanted: Collection[str]) -> dict[int, pd.Series]:
    """Return, by column index, the text of times with offsets and of long ids, which were read as UTC and floats."""
    suspects = {
        place: name
        for place, (name, one) in enumerate(rows.items())
        if (one.dtype.kind == "M" and name in wanted) or (one.dtype.kind == "f" and one.abs().max() >= 2**53)
    }
    if not suspects:
        return {}
    as_text = replace(reading, text=[*reading.text, *suspects.values()], keep_others=True)
    written, _ = read(path, as_text, wanted)
    found = {place: written.iloc[:, place] for place in suspects}
    return {place: column for place, column in found.items() if column.astype(str).str.contains(_ZONED_OR_LONG).any()}
