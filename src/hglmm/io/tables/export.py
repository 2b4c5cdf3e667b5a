"""Results as files in which the users' labels stay text, and their columns stay as they were."""

import re
from datetime import datetime

import pandas as pd

from hglmm.base.errors import InputError, import_optional
from hglmm.io.files import FilePath, as_path, replacing, require_writable
from hglmm.io.maps import layers
from hglmm.io.tables import excel
from hglmm.io.tables.parquet import as_parquet
from hglmm.io.tables.values import as_text, natural, texts, unused
from hglmm.tables.shapes import has_shapes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".geojson", ".gpkg", "")
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")


def _escape_formula(cell: object) -> str:
    """Return a cell as text, with a leading apostrophe if a spreadsheet would run it as a formula."""
    if not isinstance(cell, str):
        return str(cell) if isinstance(cell, datetime) else as_text(cell)
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _drop_shapes(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(frame.drop(columns=frame.geometry.name)) if has_shapes(frame) else frame


def beside(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Append `results` to `rows`. A column of the user's that has one of their names is kept, under another."""
    taken = {*rows.columns, *results.columns}
    names = {name: unused(name, taken.__contains__) for name in results if name in rows}
    if has_shapes(rows) and rows.geometry.name in names:
        rows = rows.rename_geometry(names[rows.geometry.name])
    return rows.rename(columns=names).assign(**results)


def as_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """Return the frame as delimited text, in which no cell can run as a formula."""
    frame = _drop_shapes(frame)
    columns = [natural(column) for _, column in frame.items()]
    inert = pd.concat([one if one.dtype.kind in "fiubM" else texts(one, _escape_formula) for one in columns], axis=1)
    # Only the line terminator's characters get a cell quoted, so write with both, then drop \r outside the quotes.
    content = inert.to_csv(
        sep=delimiter, index=False, header=list(map(_escape_formula, frame.columns)), lineterminator="\r\n"
    )
    parts = content.split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts)


def check_target(path: FilePath) -> None:
    """Raise unless this kind of file can be written, with no loss to one that is there."""
    path = as_path(path)
    suffix = path.suffix.casefold()
    if suffix == ".xlsx":
        excel.check_target(path)
    elif suffix == ".parquet":
        import_optional("pyarrow", "parquet")
    elif suffix == ".gpkg":
        layers.check_package(path)


def check_rows(frame: pd.DataFrame, path: FilePath) -> None:
    """Raise unless this kind of file can hold the frame."""
    suffix = as_path(path).suffix.casefold()
    if suffix == ".xlsx":
        excel.check_rows(frame)
    elif suffix in (".geojson", ".gpkg") and not has_shapes(frame):
        raise InputError(f"The rows have no shapes to write to a '{suffix}' file. Write a .csv file.")


def write_table(frame: pd.DataFrame, path: FilePath) -> str | None:
    """Write the kind of file that the suffix, one of `SUFFIXES`, names. For a GeoPackage, return the layer's name."""
    path = require_writable(path)
    suffix = path.suffix.casefold()
    check_target(path)
    check_rows(frame, path)
    if suffix == ".gpkg":
        return layers.write_package(frame, path)
    if suffix == ".geojson":
        layers.write_geojson(frame, path)
        return None
    if suffix == ".xlsx":
        content = excel.as_workbook(_drop_shapes(frame))
    elif suffix == ".parquet":
        content = as_parquet(frame)
    else:
        text = as_csv(frame, "\t" if suffix == ".tsv" else ",")
        # Without the mark, Excel reads accents in the local code page.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")
    with replacing(path) as draft:
        draft.write_bytes(content)
    return None
