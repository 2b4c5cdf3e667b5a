"""A spreadsheet as rows of cells."""

import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any
from xml.parsers import expat

from hglmm.base.errors import InputError, choose, quoted
from hglmm.io.files import check_unpacked
from hglmm.io.tables.text import Grid
from hglmm.runtime.memory import budget, require

MAX_UNPACKED = 1_000_000_000
MAX_CELLS = 100_000_000
_CELL_BYTES = 80
"""The memory that even an empty cell takes: two copies in the reader, and a place in a list."""
_CHUNK = 1 << 22


def _column_number(letters: str) -> int:
    """Return the number of a spreadsheet's column: 1 for A, and 27 for AA."""
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters.upper()[::-1]))


def _is_plainly_small(archive: zipfile.ZipFile, name: str) -> bool:
    """Whether a quick scan shows that a sheet is small. It counts empty cells, and gives up on unusual markup."""
    rows = columns = 1
    most = min(MAX_CELLS, budget() / _CELL_BYTES)
    with archive.open(name) as part:
        rest = b""
        while chunk := part.read(_CHUNK):
            content, mark, rest = (rest + chunk).rpartition(b"<")
            rest = mark + rest
            places = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"', content)
            if len(rest) > _CHUNK or len(places) != len(re.findall(rb"[<:]c[\s>]", content)):
                return False
            rows = max([rows, *map(int, {row for _, row in places})])
            columns = max(
                [columns, *(_column_number(letters.decode()) for letters in {letters for letters, _ in places})]
            )
            if rows * columns > most:
                return False
    return True


class _Extent:
    """The rectangle from A1 to the furthest cells with values, which is refused as soon as it is too large."""

    def __init__(self) -> None:
        self.row = self.column = self.rows = self.columns = 0
        self.cell_row = 0
        self.most = min(MAX_CELLS, budget() / _CELL_BYTES)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """Take in one opening XML tag of the sheet."""
        tag = tag.rpartition(":")[2]
        # A row or a cell that does not give its place follows the one before.
        if tag == "row":
            self.row = int(attributes.get("r", self.row + 1))
            self.column = 0
        elif tag == "c":
            if place := re.fullmatch(r"([A-Za-z]+)(\d+)", attributes.get("r", "")):
                self.cell_row = int(place[2])
                self.column = _column_number(place[1])
            else:
                self.cell_row = self.row
                self.column += 1
        elif tag in ("v", "is"):  # A value, or an inline string.
            self.rows = max(self.rows, self.cell_row)
            self.columns = max(self.columns, self.column)
            cells = self.rows * self.columns
            if cells > MAX_CELLS:
                raise InputError(f"A sheet spans {cells:,} cells; the limit is {MAX_CELLS:,}. Delete its far cells.")
            if cells > self.most:
                require(cells * _CELL_BYTES, f"A sheet that spans {cells:,} cells", "Delete its far cells.")


def _check_size(path: Path) -> None:
    """Raise if a sheet spans too many cells. It is read as a full rectangle, so one far cell could fill memory."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(archive, path, MAX_UNPACKED)
        for name in (name for name in archive.namelist() if name.endswith(".xml") and "sheet" in name.casefold()):
            if not _is_plainly_small(archive, name):
                parser = expat.ParserCreate()
                parser.StartElementHandler = _Extent().start
                with archive.open(name) as part:
                    parser.ParseFile(part)


def read_sheet(path: Path, sheet: str | None, wanted: Collection[str]) -> Grid:
    """Read `sheet`; or else the only sheet that holds a table, or the only one with all the `wanted` headers."""
    from python_calamine import CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names if sheet is None else [choose("sheet", sheet, book.sheet_names)]
        sheets: dict[str, Any] = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt, MemoryError, OSError):
        raise
    except BaseException as error:  # The reader's panics are not Exceptions.
        raise InputError(f"It is not a workbook that can be read: {error}. Save it again, or as CSV.") from None
    tables = [name for name, rows in sheets.items() if len(rows) > 2 and len(rows[0]) > 1] or names[:1]
    if len(tables) > 1 and wanted:
        heads = {name: {str(cell).strip().casefold() for row in sheets[name][:30] for cell in row} for name in tables}
        tables = [name for name in tables if {one.casefold() for one in wanted} <= heads[name]] or tables
    if len(tables) != 1:
        raise InputError(f"It has tables on the sheets {quoted(tables, 10)}. Choose one with --sheet.")
    return list(enumerate(sheets[tables[0]], 1))
