"""From rows of cells to a table: where its header is, which rows are data, and what its columns hold."""

import math
import re
from collections.abc import Sequence

from hglmm.base.errors import DataWarning, InputError, check_count, listing, warn
from hglmm.io.tables.cells import number, tidy
from hglmm.io.tables.text import Grid

_TOTAL = re.compile(r"(?:(?:grand )?total[se]?|sum|summe|gesamt|totaal|somme|suma|mean|average|mittelwert):?", re.I)
_STATISTIC = re.compile(r"(?:sd|se|st\.? ?dev|median|min|max|n):?", re.I)
"""These may be levels of a factor, so they count only under a total."""
_MAX_ROWS_TO_SUM = 100_000
"""A table with this many rows is not summed in search of an unlabelled total."""


def _filled_cells(row: Sequence[object]) -> list[int]:
    """Return the indices of the cells that are not blank."""
    return [place for place, cell in enumerate(row) if tidy(cell) != ""]


def _find_header(grid: Grid, given: int | None) -> int:
    """Return the header's index in `grid`: the first row as wide as the table, or one above it, under any title."""
    if given is not None:
        lines = [line for line, _ in grid]
        if check_count("header", given) not in lines:
            raise InputError(f"Row {given} is empty, so it cannot be the header.")
        return lines.index(given)
    filled = [_filled_cells(row) for _, row in grid[:100]]
    usual = sorted(map(len, filled))[len(filled) * 3 // 4]
    first_full = next(place for place, cells in enumerate(filled) if len(cells) >= usual)
    wide = [place for place in range(first_full + 1) if len(filled[place]) > usual / 2]
    words = {place: [_is_word(grid[place][1][cell]) for cell in filled[place]] for place in wide}
    if worded := [place for place in wide if all(words[place])]:
        return max(worded, key=lambda place: len(filled[place]))
    # Names may be numbers, as in a matrix, whose corner is then empty or a word.
    for place in wide:
        if filled[place] == list(range(1, usual)) or (place == first_full and any(words[place])):
            return place
    raise InputError("It has no row of column names above its data. Add one, or say where it is with --header.")


def _is_word(cell: object) -> bool:
    return all(number(tidy(cell), mark) is None for mark in ".,")


def _is_sum(rows: Grid) -> bool:
    """Whether every cell of the last row is the sum of those above it, as a spreadsheet's unlabelled total is."""
    return 5 < len(rows) < _MAX_ROWS_TO_SUM and any(_adds_up(rows, mark) for mark in ".,")


def _adds_up(rows: Grid, mark: str) -> bool:
    """Whether, under this decimal mark, each cell of the last row is the sum of five or more nonzero ones above."""
    last = rows[-1][1]
    totals = {place: number(tidy(last[place]), mark) or 0.0 for place in _filled_cells(last)}
    if not all(totals.values()):
        return False
    for place, total in totals.items():
        above = (number(tidy(row[place]), mark) for _, row in rows[:-1] if place < len(row))
        parts = [value for value in above if value]
        if len(parts) < 5 or not math.isclose(sum(parts), total, rel_tol=1e-4):
            return False
    return True


def _is_footer(rows: Grid, width: int) -> bool:
    """Whether the last row is a note, a total or a statistic."""
    filled = _filled_cells(rows[-1][1])
    # The last row's first word, and the cells of the six rows above it.
    *above, word = (str(tidy(row[filled[0]])) if filled[0] < len(row) else "" for _, row in rows[-7:])
    note = len(filled) == 1 and width > 2 and number(word, ".") is None and " " in word
    labelled = _TOTAL.fullmatch(word) or (_STATISTIC.fullmatch(word) and any(map(_TOTAL.fullmatch, above)))
    return note or bool(labelled and word != above[-1]) or _is_sum(rows)


def _drop_footers(rows: Grid, head: list[object]) -> Grid:
    """Drop the notes and totals under the table, with a warning, and any repeats of its header."""
    rows = [(line, row) for line, row in rows if row != head]
    dropped = []
    while len(rows) > 1 and _is_footer(rows, len(_filled_cells(head))):
        line, last = rows.pop()
        dropped.append(f"row {line} ('{str(tidy(last[_filled_cells(last)[0]]))[:30]}')")
    if dropped:
        warn(f"Left out {listing(dropped[::-1])}, as a note or a total under the table.", DataWarning)
    return rows


def _check_widths(rows: Grid, head: list[object], head_line: int) -> None:
    """Raise if a row has too many cells or too few.

    Some programs leave off every empty cell at the end of a row, so short rows count as damage only if they are rare.
    """
    named = _filled_cells(head)[-1] + 1
    is_trimmed = sum(len(row) < len(head) for _, row in rows) >= len(rows) / 10
    for line, row in rows:
        too_short = len(row) < named and not is_trimmed
        too_long = len(row) > len(head) and _filled_cells(row)[-1] >= len(head)
        if too_short or too_long:
            raise InputError(
                f"Row {line} has {len(row)} cells, but the header in row {head_line} has {len(head)}. Correct the "
                "row, and quote any cell with a delimiter in it; or give --delimiter or --header."
            )


def split_table(
    grid: Grid, header: int | None, delimiter: str | None
) -> tuple[list[object], list[int], list[Sequence[object]]]:
    """Return a table's column names, the line number of each row, and the cells of each column."""
    grid = [(line, row) for line, row in grid if any(tidy(cell) != "" for cell in row)]
    if not grid:
        raise InputError("It is empty.")
    place = _find_header(grid, header)
    head_line, head = grid[place]
    rows = _drop_footers(grid[place + 1 :], head)
    if not rows:
        raise InputError("It has column names, but no rows.")
    # R gives its row names no header. Between commas, one cell too many is more likely a decimal comma.
    one_more = delimiter != "," and all(len(row) == len(head) + 1 and tidy(row[-1]) != "" for _, row in rows)
    if one_more and len({row[0] for _, row in rows}) == len(rows):
        head = ["", *head]
    _check_widths(rows, head, head_line)
    columns = list(zip(*(row + [""] * (len(head) - len(row)) for _, row in rows), strict=False))
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in head]
    return names, [line for line, _ in rows], [*columns[: len(head)]]
