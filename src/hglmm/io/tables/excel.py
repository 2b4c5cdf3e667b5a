"""A table as a workbook. What a cell cannot hold exactly is written as text."""

import io
import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from hglmm.base.errors import InputError, quoted
from hglmm.io.tables.values import as_text, cells, fits_a_float

_SHEET = "hglmm"
_MAX_ROWS = 1_048_575
_MAX_COLUMNS = 16_384
_MAX_CHARACTERS = 32_767
_FIRST_DAY = date(1900, 3, 1)
"""Excel has no dates before 1900, and takes that year for a leap year."""
_FORMATS = {datetime: "yyyy-mm-dd hh:mm:ss", date: "yyyy-mm-dd", time: "hh:mm:ss", timedelta: "[h]:mm:ss"}
_REMEDY = "Write a .csv or .parquet file."


def check_target(path: Path) -> None:
    """Raise if the file is a workbook with any sheet but earlier results, since writing would replace it whole."""
    from python_calamine import CalamineError, CalamineWorkbook

    if not path.is_file():
        return
    with path.open("rb") as file:
        try:
            others = [name for name in CalamineWorkbook.from_filelike(file).sheet_names if name != _SHEET]
        except CalamineError:
            file.seek(0)
            if file.read(4) not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                return
            raise InputError(f"'{path}' is a workbook whose sheets cannot be read. Choose another name.") from None
    if others:
        noun = "sheets" if len(others) > 1 else "sheet"
        raise InputError(
            f"Writing '{path}' would destroy its {noun} {quoted(others)}. Choose another name, or delete the file."
        )


def check_rows(frame: pd.DataFrame) -> None:
    """Raise if the frame has more rows or columns than a sheet holds."""
    for count, most, what in zip(frame.shape, (_MAX_ROWS, _MAX_COLUMNS), ("rows", "columns"), strict=True):
        if count > most:
            raise InputError(f"A sheet holds {most:,} {what}, not {count:,}. {_REMEDY}")


def _is_stored_exactly(value: object) -> bool:
    """Whether a cell stores this value exactly in its own type."""
    if isinstance(value, int | Decimal):
        return fits_a_float(value)
    if isinstance(value, datetime | time) and (
        value.tzinfo or value.microsecond % 1000 or getattr(value, "nanosecond", 0)
    ):
        return False
    if isinstance(value, date):
        return (value.date() if isinstance(value, datetime) else value) >= _FIRST_DAY
    if isinstance(value, timedelta):
        return value >= timedelta(0) and not value % timedelta(milliseconds=1)
    return value is None or isinstance(value, float | str | time)


def as_workbook(frame: pd.DataFrame) -> bytes:
    """Return the bytes of an .xlsx file with the frame on its one sheet."""
    import xlsxwriter

    # In memory, or it would write temporary files, on a disk that nobody checked.
    buffer = io.BytesIO()
    book = xlsxwriter.Workbook(buffer, {"in_memory": True, "use_zip64": True})
    sheet = book.add_worksheet(_SHEET)
    formats = {kind: book.add_format({"num_format": code}) for kind, code in _FORMATS.items()}
    for place, (name, column) in enumerate(frame.items()):
        values = cells(column)
        if not all(map(_is_stored_exactly, values)):  # The whole column, so that it sorts and matches as one.
            values = [None if one is None else as_text(one) for one in values]
        for row, value in enumerate([str(name), *values]):
            if isinstance(value, bool):
                sheet.write_boolean(row, place, value)
            elif isinstance(value, int | float | Decimal) and math.isfinite(value):
                sheet.write_number(row, place, float(value))
            elif isinstance(value, date | time | timedelta):
                style = next(style for kind, style in formats.items() if isinstance(value, kind))
                sheet.write_datetime(row, place, value, style)
            elif value is not None:
                _write_text(sheet, row, place, str(value), name)
    book.close()
    return buffer.getvalue()


def _write_text(sheet: Any, row: int, place: int, text: str, name: object) -> None:
    if len(text) > _MAX_CHARACTERS:
        raise InputError(
            f"Column {quoted([name])} has {len(text):,} characters in a cell, which holds "
            f"{_MAX_CHARACTERS:,}. {_REMEDY}"
        )
    if text.startswith("<r>") and text.endswith("</r>"):  # In one piece it would be taken for markup.
        sheet.write_rich_string(row, place, text[0], text[1], text[2:])
    elif text:
        sheet.write_string(row, place, text)
