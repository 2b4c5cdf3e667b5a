"""Delimited text as rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import TYPE_CHECKING

from hglmm.base.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from _csv import Reader

Grid = list[tuple[int, list[object]]]
"""Rows of cells, each with its line or its row in the spreadsheet."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
]


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a text file in `encoding`, or else in the one that its bytes suggest."""
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 5:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Common ones are utf-8, utf-16 and cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"It is not valid {encoding} text ({error}). Name its encoding with --encoding.") from None
        text = _decode_code_page(data)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            "It is not a text file. Tables can be CSV, TSV, Excel, Parquet, GeoJSON, GeoPackage or shapefiles."
        )
    return text


def _decode_code_page(data: bytes) -> str:
    """Decode text that is not UTF-8 in its likeliest code page, with a warning.

    That is Western European if the accented letters stand alone among plain ones, as they do in those languages.
    """
    from charset_normalizer import from_bytes

    lenient = data.decode("utf-8", "replace")
    if 4 * lenient.count("\ufffd") < len(re.findall("[^\x00-\x7f]", lenient)):
        line = lenient[: lenient.index("\ufffd")].count("\n") + 1
        raise InputError(f"It is UTF-8, but line {line} has a byte that is not. Retype it, or give --encoding.")
    foreign = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", data[:2_000_000]))
    page = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-z][\xb3\xb9\xbf][a-z]", foreign):
        # Half-width katakana is what other scripts look like under the Japanese page.
        matches = (one for one in from_bytes(foreign, cp_isolation=_CODE_PAGES) if not re.search("[ｦ-ﾟ]", str(one)))
        page = next((one.encoding for one in matches), page)
    try:
        text = data.decode(page)
    except UnicodeError:
        raise InputError("It is not UTF-8, and its code page is unclear. Name it, as in --encoding cp1250.") from None
    sample = foreign.split()[0].decode(page, "replace")[:40] if foreign else ""
    warn(f"The file is not UTF-8, and was read as {page}. If '{sample}' is misspelt, give --encoding.", DataWarning)
    return text


def _reader(text: str, delimiter: str) -> "Reader":
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(text: str) -> str:
    """Return the delimiter that splits the most rows alike. A comma loses a tie, since it may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        rows = islice(_reader(text[:100_000], delimiter), 300)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|, "}
    lines = sum(bool(line.strip()) for line in text[:100_000].splitlines()[:300])
    best = max("\t;|,", key=lambda delimiter: scores[delimiter])
    if (
        best == ","
        and scores[","] < lines
        and re.fullmatch(r"[^,\r\n]+([\r\n]+\s*-?\d+(,\d+)?)+\s*", text[:1000].rpartition("\n")[0])
    ):
        return ";"  # One column of numbers with decimal commas.
    return " " if scores[best] < lines / 3 and scores[" "] > 0.9 * lines else best


def split(text: str, delimiter: str | None) -> tuple[Grid, str]:
    """Split text into rows of cells. Return them with the delimiter, which is detected if it is not given."""
    first = 0
    # Excel's way to declare the delimiter.
    if declared := re.match(r'"?sep=(.)"?[;,\t]*(\r\n?|\n)', text):
        text = text[declared.end() :]
        delimiter = delimiter or declared[1]
        first = 1
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _detect_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"The delimiter must be one character, or the word tab, not {delimiter!r}.")
    reader = _reader(text, delimiter)
    grid: Grid = []
    line = 1
    try:
        for row in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line and len(grid) and _has_swallowed_rows(row, delimiter, len(grid[-1][1])):
                raise csv.Error("a quotation mark is not closed")
            is_code_fence = len(row) == 1 and row[0].startswith("```")
            grid.append((first + line, [] if is_code_fence else list(row)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {first + line} cannot be read: {error}. Check its quotation marks.") from None
    return grid, delimiter


def _has_swallowed_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a quoted cell holds lines that look like whole rows of data."""
    inner = [line for cell in row for line in cell.splitlines()[1:]]
    return width > 1 and any(line.count(delimiter) >= width - 1 and re.search(r"\d", line) for line in inner)
