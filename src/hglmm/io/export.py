"""Results as files in which the users' labels stay text."""

import re
from typing import Any

import pandas as pd

from hglmm.errors import InputError
from hglmm.io.files import as_path, replacing
from hglmm.io.frames import needing
from hglmm.shapes import has_shapes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".geojson", ".gpkg", "")
_EXCEL_ROWS = 1_048_575


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; a leading apostrophe stops it."""
    risky = isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) and not re.fullmatch(r"[-+]?[\d.,]+", cell)
    return f"'{cell}" if risky else cell


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(frame.drop(columns=frame.geometry.name)) if has_shapes(frame) else frame


def as_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    columns = [one if one.dtype.kind in "fiubM" else one.astype(object).map(_inert) for _, one in _plain(frame).items()]
    inert = pd.concat(columns, axis=1).rename(columns=_inert)
    return inert.to_csv(sep=delimiter, index=False, lineterminator="\n")


def write_table(frame: pd.DataFrame, path: Any) -> None:
    """As the kind of file that its suffix, one of `SUFFIXES`, names."""
    suffix = as_path(path).suffix.casefold()
    with replacing(path) as draft:
        if suffix == ".xlsx":
            if len(frame) > _EXCEL_ROWS:
                raise InputError(
                    f"A sheet holds {_EXCEL_ROWS:,} rows, not {len(frame):,}. Write a .csv or .parquet file."
                )
            _to_excel(_plain(frame), draft)
        elif suffix == ".parquet":
            needing("pyarrow", "parquet")
            mixed = [name for name, one in frame.items() if one.dtype == object]
            frame.astype(dict.fromkeys(mixed, "string")).to_parquet(draft, index=False)
        elif suffix in (".geojson", ".gpkg"):
            if not has_shapes(frame):
                raise InputError(f"The rows have no shapes to write to a '{suffix}' file. Write a .csv file.")
            frame.to_file(draft, layer=as_path(path).stem, index=False)
        else:
            content = as_csv(frame, "\t" if suffix == ".tsv" else ",")
            # Without the mark, Excel reads accents in the local code page.
            draft.write_text(content, "utf-8" if content.isascii() else "utf-8-sig", newline="")


def _to_excel(frame: pd.DataFrame, path: Any) -> None:
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        sheet = writer.book.add_worksheet("hglmm")
        sheet.add_write_handler(
            str, lambda own, row, column, cell, *style: own.write_string(row, column, cell, *style) if cell else None
        )
        naive = [one.dt.tz_localize(None) if getattr(one.dtype, "tz", None) else one for _, one in frame.items()]
        pd.concat(naive, axis=1).to_excel(writer, sheet_name="hglmm", index=False)
