"""Columns of cells as numbers, dates or labels."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from hglmm.tables import dates

_ALWAYS_MISSING = {
    "", "na", "n/a", "n.a.", "nan", "null", "<na>", "nat", "\\n",
    "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!",
}  # fmt: skip
_MARKS_FOR_NOTHING = {"-", "--", "---", "–", "—", ".", "..", "?"}
_WORDS_FOR_NOTHING = {"none", "missing", "nil", "n.a", "k.a."}
"""These are missing among numbers and dates, but may be levels of a factor."""

_WHOLE = r"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{2,3}})*{group}\d{{3}}|(?:[ '’]\d{{3}})+))"
_BODY = _WHOLE + r"(?:{mark}\d*)?|{mark}\d+"
_NUMBERS = {
    mark: re.compile(rf"[+-]?(?:{_BODY.format(mark=f'[{mark}]', group=f'[{group}]')})(?:[eE][+-]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}
_PLAIN = re.compile(r"[+-]?\d{1,15}|[+-]?inf(inity)?", re.ASCII | re.IGNORECASE)
_LIMIT = re.compile(r"([<>≤≥]=?) ?(.+)")
_IDENTIFIER = re.compile(r"0\d+|\d{16,}", re.ASCII)
_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|UTC|[+-]\d\d:?\d\d)?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_DATE = rf"\d\d?[- /]?{_MONTH}[- /]?(?:\d\d){{1,2}}|(?:\w+, )?{_MONTH} \d\d?,? \d{{4}}"
_CLEAR_DATE = re.compile(rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_NAMED_DATE}){_CLOCK}")
_LOCAL_DATE = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?((?:\d\d){{1,2}})({_CLOCK})")
_LATEST_SHORT_YEAR = 49
"""A year of two digits is in this century up to here, and in the last one beyond."""
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def tidy(cell: Any) -> Any:
    """Normalize a text cell's Unicode, and remove its invisible characters and outer spaces."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = re.sub("[\u200b\u200e\u200f\u2060]", "", unicodedata.normalize("NFC", cell))
        cell = re.sub("[\u00a0\u2009\u202f]", " ", cell)
    return cell.strip()


def number(cell: Any, mark: str) -> float | None:
    """Return the cell's value if `mark` is the decimal mark, or None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    if _PLAIN.fullmatch(cell):
        return float(cell)
    scale = 1
    if not _NUMBERS[mark].fullmatch(cell):
        # Spreadsheets' formats: a trailing minus, a percentage, brackets or a dash for a minus, and a currency.
        cell = re.sub(r"^([\d.,]+)-$", r"-\1", cell.translate(_FULL_WIDTH))
        if cell.endswith("%"):
            cell = cell[:-1]
            scale = 100
        cell = re.sub(r"^\((.*)\)$|^[−–](.*)", r"-\1\2", cell)
        cell = re.sub(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$", r"\1", cell).strip()
        if not _NUMBERS[mark].fullmatch(cell):
            return None
    return float(cell.translate(_TO_PLAIN[mark])) / scale


@dataclass(frozen=True)
class Doubt:
    """Why a column cannot be trusted as it was read. A `stray` word is harmless in a column of labels."""

    message: str
    stray: bool = False


class Column:
    """The distinct cells of a column, and the numbers that each decimal mark makes of them.

    Attributes:
        codes: For each row, the index of its distinct cell. The arrays below have one entry for each distinct cell.
        cells: The cells, tidied.
        readings: For each decimal mark, the cells as numbers, with NaN for those that are none.
        signs: The sign of a censored value, such as "<", or else "".
        absent: Whether the cell is missing in a column of any kind.
        void: Whether the cell is missing in a column of numbers or dates, as "none" is.
        counts: The number of rows with the cell, or 0 if it is void.
        shares: For each decimal mark, the share of the rows with a value that it reads as numbers.
    """

    def __init__(self, name: str, cells: Any, lines: Any, missing: Collection[str]) -> None:
        self.name = name
        self.lines = lines
        self.codes, raw = pd.factorize(np.array(cells, object), use_na_sentinel=False)
        self.cells = np.array([tidy(cell) for cell in raw], object)
        words = [cell.casefold() if isinstance(cell, str) else None for cell in self.cells]
        nothing = _ALWAYS_MISSING | {word.casefold() for word in missing}
        if "+" not in words:  # Beside a plus, a dash is a level.
            nothing |= _MARKS_FOR_NOTHING
        given = [value for word in missing if (value := number(word, ".")) is not None]
        limits = [_LIMIT.fullmatch(cell) if isinstance(cell, str) else None for cell in self.cells]
        self.readings = {mark: np.array([number(cell, mark) for cell in self.cells], float) for mark in ".,"}
        self.signs = np.full(len(limits), "", object)
        self.absent = np.array([word in nothing for word in words], bool) | pd.isna(self.cells)
        self.absent |= np.isin(self.readings["."], given)
        self.void = self.absent | np.array([word in _WORDS_FOR_NOTHING for word in words], bool)
        self.counts = np.where(self.void, 0, np.bincount(self.codes, minlength=len(raw)))
        if any(limits):
            self._read_limits(limits)
        self.shares = {mark: self._share(~np.isnan(found)) for mark, found in self.readings.items()}

    def _read_limits(self, limits: list[re.Match[str] | None]) -> None:
        """Read cells such as <0,5 as censored numbers, if all the others are numbers. In a factor they stay labels."""
        cells = [match[2] if match else cell for match, cell in zip(limits, self.cells, strict=True)]
        readings = {mark: np.array([number(cell, mark) for cell in cells], float) for mark in ".,"}
        signs = np.array([match[1] if match else "" for match in limits], object)
        all_numbers = any((~np.isnan(one) | self.void).all() for one in readings.values())
        some_exact = self.counts[signs == ""].any()
        if all_numbers and some_exact:
            self.readings = readings
            self.signs = signs

    def _share(self, chosen: Any) -> float:
        """Return the share of the rows with a value whose cell is `chosen`."""
        return float(self.counts @ chosen) / max(self.counts.sum(), 1)

    def _describe_cell(self, chosen: Any) -> str:
        """Name the first `chosen` cell and its row, as the start of a message."""
        row = int(np.argmax((chosen & ~self.void)[self.codes]))
        return f"Column '{self.name}' has '{str(self.cells[self.codes[row]])[:60]}' in row {self.lines[row]}"

    @property
    def mark(self) -> str | None:
        """The decimal mark that this column shows, if it does."""
        best = max(".,", key=lambda mark: self.shares[mark])
        return best if self.shares["."] != self.shares[","] and self.shares[best] > 0.5 else None

    def _expand_to_rows(self, values: Any, absent: Any) -> Any:
        """Expand values for the distinct cells to one for each row, with NaN for those `absent`."""
        return np.where(absent, np.nan, values)[self.codes]

    def labels(self) -> pd.Series:
        """Return the column as text."""
        whole = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in self.cells]
        return pd.Series(self._expand_to_rows(np.array([str(cell) for cell in whole], object), self.absent).tolist())

    @property
    def merges_spellings(self) -> bool:
        """Whether two cells, such as 1.1 and 1.10, would be one fraction."""
        values = self.readings[self.mark or "."]
        fractions = np.isfinite(values) & (np.trunc(values) != values)
        return len(set(values[fractions])) < len(set(map(str, self.cells[fractions])))

    def as_written(self) -> pd.Series:
        """Return the column as numbers if they would be written the same again, and else as its cells."""
        blank = self.cells == ""
        values = self.readings["."]
        pairs = zip(self.cells[~blank], values[~blank].tolist(), strict=True)
        if not all(isinstance(cell, float) or cell in (str(value), f"{value:.0f}") for cell, value in pairs):
            return pd.Series(self._expand_to_rows(self.cells, blank)).infer_objects()
        numbers = pd.Series(values[self.codes])
        is_whole = (np.trunc(values) == values) & (abs(values) < 2**53)
        return numbers.astype("Int64") if (is_whole | blank).all() else numbers

    def typed(self, mark: str | None, usual: str | None, day_first: bool | None) -> tuple[pd.Series, Doubt | None]:
        """Return the column as booleans, numbers, dates or labels, with any doubt about that reading.

        `mark` is a decimal mark that the user gave, and `usual` one that the rest of the file shows.
        """
        present = self.cells[~self.void]
        if not self.counts.any():
            if (self.void != self.absent).any():
                return self.labels(), None
            return pd.Series(np.full(len(self.codes), np.nan)), None
        if all(
            isinstance(cell, bool) or (isinstance(cell, str) and cell.casefold() in ("true", "false"))
            for cell in present
        ):
            truths = np.array([str(cell).casefold() == "true" for cell in self.cells], object)
            return pd.Series(self._expand_to_rows(truths, self.void)).infer_objects(), None
        if max(self.shares.values()) > 0.5:
            if any(isinstance(cell, str) and _IDENTIFIER.fullmatch(cell) for cell in present) and not self.mark:
                return self.labels(), None
            return self._as_numbers(mark or self.mark or usual)
        return self.dates(day_first) or (self.labels(), None)

    def _as_numbers(self, mark: str | None) -> tuple[pd.Series, Doubt | None]:
        """Return the column as numbers, with any stray words left among them."""
        values = self.readings[mark or "."]
        stray = np.isnan(values) & ~self.void
        is_number = ~stray & ~self.void
        ambiguous = is_number & (values != self.readings[","])
        doubt = None
        if mark is None and ambiguous.any():
            doubt = Doubt(
                f"{self._describe_cell(ambiguous)}, where the mark may be a decimal one or set off thousands. "
                "Give --decimal . or --decimal ,"
            )
        whole = np.isfinite(values[is_number]).all() and (values[is_number] % 1 == 0).all()
        if self.signs.any() and not stray.any():
            written = [
                _format_limit(cell, sign, value, mark) if sign else value
                for cell, sign, value in zip(self.cells, self.signs, values, strict=True)
            ]
            return pd.Series(self._expand_to_rows(np.array(written, object), self.void), dtype=object), doubt
        if not stray.any():
            found = self._expand_to_rows(values, self.void)
            return pd.Series(found.astype(np.int64) if whole and np.abs(found).max() < 2**53 else found), doubt
        remedy = "Correct the cell; or give --missing if it means no value, or --text if the column holds labels"
        # Among whole numbers, a cell such as 12a is one more id.
        if not (whole and all(re.fullmatch(r"\d+[A-Za-z]\d*|[A-Za-z]\d+", str(cell)) for cell in self.cells[stray])):
            doubt = doubt or Doubt(f"{self._describe_cell(stray)}, among numbers. {remedy}.", stray=True)
        return pd.Series(self._expand_to_rows(np.where(stray, self.cells, values), self.void), dtype=object), doubt

    def dates(self, day_first: bool | None) -> tuple[pd.Series, Doubt | None] | None:
        """Return the column as dates, with any doubt about them; or None unless most cells are dates."""
        dated = np.array([isinstance(cell, date) or (isinstance(cell, str) and _is_date(cell)) for cell in self.cells])
        if self._share(dated) <= 0.5:
            return None
        local = [_LOCAL_DATE.fullmatch(cell) if isinstance(cell, str) else None for cell in self.cells]
        found = [match for match in local if match]
        if day_first is None and found:
            if any(int(match[1]) > 12 or match[2] == "." for match in found) or all(m[1] == m[3] for m in found):
                day_first = True
            elif not any(int(match[3]) > 12 for match in found):
                unclear = self._describe_cell(np.array([bool(match and match[1] != match[3]) for match in local]))
                return self.labels(), Doubt(
                    f"{unclear}, which may be day or month first. Give --day-first or --month-first."
                )
        texts = [
            _to_iso(match, bool(day_first)) if match else str(cell)
            for match, cell in zip(local, self.cells, strict=True)
        ]
        stamps = dates.parse(pd.Series(texts).where(dated), "mixed")
        if (stray := stamps.isna().to_numpy() & ~self.void).any():
            return self.labels(), Doubt(
                f"{self._describe_cell(stray)}, which is not a date like the others. Correct the cell."
            )
        return stamps.take(self.codes).reset_index(drop=True), None


def _format_limit(cell: str, sign: str, value: float, mark: str | None) -> str:
    """Write a censored value with a decimal point. One that has it already stays as it is."""
    if mark != "," and re.fullmatch(r"\D+[\d.]+", cell):
        return cell
    return f"{sign}{value:.15g}"


def _is_date(cell: str) -> bool:
    return len(cell) < 50 and bool(_CLEAR_DATE.fullmatch(cell) or _LOCAL_DATE.fullmatch(cell))


def _to_iso(match: re.Match[str], day_first: bool) -> str:
    """Rewrite a match of `_LOCAL_DATE` with the year first, or return "" if its month is impossible."""
    day, month = (match[1], match[3]) if day_first else (match[3], match[1])
    year = int(match[4])
    if len(match[4]) == 2:
        year += 2000 if year <= _LATEST_SHORT_YEAR else 1900
    # Checked here, since the parser would swap a month above 12 with the day.
    return f"{year}-{month:0>2}-{day:0>2} {match[5].lstrip('T ,')}" if int(month) <= 12 else ""
