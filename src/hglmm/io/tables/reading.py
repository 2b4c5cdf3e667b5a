"""Tables from files as people save them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hglmm.base.errors import InputError, choose
from hglmm.io.files import path_for_gdal, require_file
from hglmm.io.tables import frames, text
from hglmm.io.tables.cells import Column, Doubt, tidy
from hglmm.io.tables.layout import split_table
from hglmm.io.tables.workbooks import read_sheet
from hglmm.tables.table import DECLARED_TEXT

GEO_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip")
_UNREAD = {".sav": "SPSS", ".rds": "R", ".rda": "R", ".rdata": "R", ".mat": "MATLAB"}


@dataclass(frozen=True)
class Reading:
    """The answers to what a file leaves unclear. `read_table` describes them."""

    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    day_first: bool | None = None
    missing: Sequence[str] = ()
    text: Sequence[str] = ()
    ids: Sequence[str] = ()
    """Columns that serve only as labels, so that 1.1 and 1.10 are two."""
    keep_others: bool = False
    """Whether the columns that are not wanted stay as they were written."""


def read_table(
    path: Any,
    *,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[str] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS, GeoJSON, GeoPackage or shapefile as a frame.

    What the file shows is detected. What it leaves ambiguous raises an `InputError` that names the cell, and the
    flag of the command line that settles it; each flag is an option here.

    Args:
        path: The file.
        sheet: A workbook's sheet, or a GeoPackage's layer.
        header: The row of the column names, counted from 1.
        delimiter: The character between cells.
        decimal: "." or ",".
        encoding: Of a text file, such as "cp1250".
        day_first: Whether 03/04/2024 is in April.
        missing: Further spellings of a missing value, such as "-999".
        text: Columns to keep as labels.
    """
    reading = Reading(
        sheet=sheet,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        day_first=day_first,
        missing=_as_strings(missing),
        text=_as_strings(text),
    )
    frame, doubts = read(path, reading)
    for name in reading.text:
        choose("column", name, frame.columns)
    if doubts:
        first = next(iter(doubts.values()))
        raise InputError(f"In '{path}': {first.message}")
    return frame.reset_index(drop=True)


def _as_strings(given: Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else [str(one) for one in given]


def read(path: Any, reading: Reading, wanted: Collection[str] = ()) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """Return the table, indexed by the rows of the file, and the doubts about its columns.

    A header that matches one of `wanted` but for letter case, or spaces for underscores, is given that spelling.
    """
    frame, doubts = _read(require_file(path), reading, wanted)
    if reading.text:
        frame.attrs[DECLARED_TEXT] = list(reading.text)
    return frame, doubts


def _read(path: Path, reading: Reading, wanted: Collection[str]) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    try:
        if reading.decimal is not None:
            choose("decimal mark", reading.decimal, ".,")
        if path.suffix.casefold() in GEO_SUFFIXES:
            with path_for_gdal(path) as plain:
                return _from_frame(frames.read_geographic(plain, reading.sheet), reading, wanted)
        if path.suffix.casefold() in frames.STATISTICAL:
            return _from_frame(frames.read_statistical(path), reading, wanted)
        if path.suffix.casefold() in _UNREAD:
            raise InputError(
                f"It is a file of {_UNREAD[path.suffix.casefold()]}. Save it from there as CSV or Parquet."
            )
        data = path.read_bytes()
        if data.startswith(b"PAR1"):
            return _from_frame(frames.read_parquet(path), reading, wanted)
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # The signatures of .xlsx and .xls.
            grid = read_sheet(path, reading.sheet, wanted)
            delimiter = None
        else:
            grid, delimiter = text.split(text.decode(data, reading.encoding), reading.delimiter)
        return _from_grid(grid, reading, delimiter, wanted)
    except InputError as error:
        raise InputError(f"In '{path}': {error}") from None


def _from_frame(
    frame: pd.DataFrame, reading: Reading, wanted: Collection[str]
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """Apply the reading options to a file whose columns have types of their own."""
    frame = frame.set_axis(_respell_names(frame.columns, [*wanted, *reading.text]), axis=1)
    return frames.settled(frame, reading.missing, reading.text, reading.day_first)


def _fold_name(name: str) -> str:
    return re.sub(r"[ _]+", " ", name.casefold())


def _respell_names(names: Sequence[Any], wanted: Collection[str]) -> list[str]:
    """Tidy the column names, and respell each one that alone matches a `wanted` name loosely."""
    names = [tidy(str(name)) for name in names]
    for name in wanted:
        alike = [place for place, one in enumerate(names) if _fold_name(one) == _fold_name(tidy(name))]
        if name not in names and len(alike) == 1 and names[alike[0]] not in wanted:
            names[alike[0]] = name
    return names


def _from_grid(
    grid: text.Grid, reading: Reading, delimiter: str | None, wanted: Collection[str]
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """Find the table in rows of cells, and give each of its columns a type."""
    head, lines, cells = split_table(grid, reading.header, delimiter)
    columns = []
    for place, name in enumerate(_respell_names(head, [*wanted, *reading.text])):
        column = Column(name or f"column {place + 1}", cells[place], lines, reading.missing)
        if name or column.counts.any():
            columns.append(column)
    shown = {column.mark for column in columns if column.mark}
    values = []
    doubts: dict[str, Doubt] = {}
    for column in columns:
        if column.name in reading.text or (column.name in reading.ids and column.merges_spellings):
            typed = column.labels()
        elif reading.keep_others and column.name not in wanted:
            typed = column.as_written()
        else:
            typed, doubt = column.typed(reading.decimal, _usual_mark(column, shown, delimiter), reading.day_first)
            if doubt:
                doubts[column.name] = doubt
        values.append(typed.rename(column.name))
    return pd.concat(values, axis=1).set_axis(lines), doubts


def _usual_mark(column: Column, shown: set[str], delimiter: str | None) -> str | None:
    """Return the decimal mark for a column that does not show its own: the one that the others have `shown`."""
    if shown:
        return next(iter(shown)) if len(shown) == 1 else None
    # Between commas, a mark is a decimal point, unless every number in the column has a quoted comma.
    commas = all("," in str(cell) for cell in column.cells[~column.void])
    return "." if delimiter == "," and not commas else None
