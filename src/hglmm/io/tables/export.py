"""Results as files in which the users' labels stay text, and their columns stay as they were."""

import re
from datetime import datetime

import pandas as pd

from hglmm.base.errors import InputError, needing
from hglmm.io.files import FilePath, as_path, replacing, writable
from hglmm.io.maps import layers
from hglmm.io.tables import excel
from hglmm.io.tables.parquet import as_parquet
from hglmm.io.tables.values import as_text, natural, texts, unused
from hglmm.tables.shapes import has_shapes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".geojson", ".gpkg", "")
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")


def _inert(cell: object) -> str:
    """A spreadsheet would run text that starts like a formula; a leading apostrophe stops it."""
    if not isinstance(cell, str):
        return str(cell) if isinstance(cell, datetime) else as_text(cell)
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(frame.drop(columns=frame.geometry.name)) if has_shapes(frame) else frame


def beside(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """A column of the user's that has one of the results' names is kept, under another."""
    taken = {*rows.columns, *results.columns}
    names = {name: unused(name, taken.__contains__) for name in results if name in rows}
    if has_shapes(rows) and rows.geometry.name in names:
        rows = rows.rename_geometry(names[rows.geometry.name])
    return rows.rename(columns=names).assign(**results)


def as_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    frame = _plain(frame)
    columns = [natural(column) for _, column in frame.items()]
    inert = pd.concat([one if one.dtype.kind in "fiubM" else texts(one, _inert) for one in columns], axis=1)
    # A cell is quoted for the characters that end a row, so both must; outside the quotes, one then suffices.
    content = inert.to_csv(sep=delimiter, index=False, header=list(map(_inert, frame.columns)), lineterminator="\r\n")
    parts = content.split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts)


def check_target(path: FilePath) -> None:
    """That this kind of file can be written, with no loss to one that is there."""
    suffix = (path := as_path(path)).suffix.casefold()
    if suffix == ".xlsx":
        excel.check_target(path)
    elif suffix == ".parquet":
        needing("pyarrow", "parquet")
    elif suffix == ".gpkg":
        layers.check_package(path)


def check_rows(frame: pd.DataFrame, path: FilePath) -> None:
    """That this kind of file can hold them."""
    if (suffix := as_path(path).suffix.casefold()) == ".xlsx":
        excel.check_rows(frame)
    elif suffix in (".geojson", ".gpkg") and not has_shapes(frame):
        raise InputError(f"The rows have no shapes to write to a '{suffix}' file. Write a .csv file.")


def write_table(frame: pd.DataFrame, path: FilePath) -> str | None:
    """As the kind of file that its suffix, one of `SUFFIXES`, names. For a GeoPackage, the layer is returned."""
    suffix = (path := writable(path)).suffix.casefold()
    check_target(path)
    check_rows(frame, path)
    if suffix == ".gpkg":
        return layers.write_package(frame, path)
    if suffix == ".geojson":
        layers.write_geojson(frame, path)
        return None
    if suffix == ".xlsx":
        content = excel.as_workbook(_plain(frame))
    elif suffix == ".parquet":
        content = as_parquet(frame)
    else:
        text = as_csv(frame, "\t" if suffix == ".tsv" else ",")
        # Without the mark, Excel reads accents in the local code page.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")
    with replacing(path) as draft:
        draft.write_bytes(content)
    return None
