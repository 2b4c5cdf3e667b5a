"""What kind of column this is, and its entries as numbers, with errors that name the cell at fault."""

from enum import Enum

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, quoted, rows_at
from hglmm.tables import dates

_ROUNDING = 2e-7
"""The relative error of a product of numbers in single precision."""


def refuse(column: pd.Series, bad: Array, reason: str) -> None:
    """Raise an InputError if any entry is `bad`.

    `reason` completes "'name' ...": what is wrong, a full stop, and then a remedy.
    """
    if bad.any():
        problem, _, remedy = reason.partition(". ")
        held = quoted(dict.fromkeys(column[bad].head(1000)), 3)
        raise InputError(f"'{column.name}' {problem} in {rows_at(column.index[bad])} ({held}). {remedy}.")


class Kind(Enum):
    """The kinds of column. Each value is the word for that kind in a message."""

    NUMBER = "numbers"
    FACTOR = "labels"
    BOOLEAN = "true or false"
    TIME = "dates"
    DURATION = "durations"


_BY_CONTENT = {
    **dict.fromkeys(("string", "mixed", "mixed-integer", "bytes", "categorical", "interval"), Kind.FACTOR),
    **dict.fromkeys(("date", "datetime", "datetime64", "period"), Kind.TIME),
    **dict.fromkeys(("timedelta", "timedelta64"), Kind.DURATION),
    "boolean": Kind.BOOLEAN,
}
_BY_DTYPE = {"b": Kind.BOOLEAN, "M": Kind.TIME, "m": Kind.DURATION, **dict.fromkeys("fiuc", Kind.NUMBER)}


def kind_of(column: pd.Series) -> Kind:
    """Return the kind of a column, ignoring its missing values. No other function decides this."""
    column = standard(column)
    return _BY_DTYPE.get(column.dtype.kind) or _BY_CONTENT.get(pd.api.types.infer_dtype(column), Kind.NUMBER)


def standard(column: pd.Series) -> pd.Series:
    """Convert a sparse column, or an Arrow column of anything but numbers and booleans, to pandas' own types."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "fiub":
        import pyarrow

        return (
            pyarrow.chunked_array(column.array.__arrow_array__()).to_pandas().set_axis(column.index).rename(column.name)
        )
    return column


def is_text(column: pd.Series) -> bool:
    """Whether the column holds labels."""
    return kind_of(column) is Kind.FACTOR


def is_dated(column: pd.Series) -> bool:
    """Whether the column holds dates, even as the levels of a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    return kind_of(column) is Kind.TIME


def holds_dates(column: pd.Series) -> bool:
    """Whether the column holds dates, or text in the form 2024-03-31."""
    return is_dated(column) or (is_text(column) and bool(column.astype(str).str.match(r"\s*\d{4}-\d\d").any()))


def moments(column: pd.Series) -> pd.Series:
    """Convert a column that `holds_dates` to datetime64. Raise if an entry is neither a date nor blank."""
    if is_dated(column):
        found = dates.as_moments(standard(column))
        blank = column.isna()
    else:
        found = dates.parse(column)
        blank = column.astype(str).str.strip().eq("") | column.isna()
    refuse(column, found.isna().to_numpy() & ~np.asarray(blank), "is not a date. Write dates as 2024-03-31")
    return found


def numbers(column: pd.Series) -> Array:
    """Convert a column to finite floats, or raise. Dates count in days from 1970, and durations in days."""
    column = standard(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = kind_of(column)
    if kind is Kind.TIME:
        column = pd.Series(dates.days(dates.instants(moments(column))), column.index, name=column.name)
    elif kind is Kind.DURATION:
        column = pd.to_timedelta(column) / pd.Timedelta(days=1)
    if column.dtype.kind not in "fiub":
        parsed = pd.to_numeric(column.astype(object).map(_scalar_or_none), errors="coerce")
        refuse(column, parsed.isna().to_numpy(), "is not a number. Correct the value, or leave the cell empty")
        column = parsed
    if column.dtype.kind == "c":
        raise InputError(f"'{column.name}' holds complex numbers. Use their real part or their size.")
    values = column.to_numpy(float)
    refuse(
        column,
        ~np.isfinite(values),
        "is infinite or undefined. Correct or remove such rows; a logarithm needs values above zero",
    )
    return values


def _scalar_or_none(entry: object) -> object:
    return entry if pd.api.types.is_scalar(entry) else None


def counts(column: pd.Series) -> Array:
    """Convert a column as `numbers` does, and round values that are whole but for rounding, such as 0.3 · 100."""
    values = numbers(column)
    whole = np.round(values) + 0.0  # Adding zero turns -0.0 into 0.0.
    tolerance = np.clip(_ROUNDING * np.abs(whole), 1e-12, 1e-3)
    return np.where(np.abs(values - whole) <= tolerance, whole, values)


def stray_words(column: pd.Series) -> Array:
    """Return a mask of the words in a column that holds mostly numbers. In any other column it is all false."""
    entries, labels = pd.factorize(column)
    words = pd.to_numeric(pd.Series(labels.astype(object)).map(_scalar_or_none), errors="coerce").isna().to_numpy()
    is_word = np.append(words, [False])[entries]  # A missing entry has the code -1.
    if is_word.sum() < (entries >= 0).sum() / 2:
        return is_word
    return np.zeros_like(is_word)


def refuse_stray_words(column: pd.Series) -> None:
    """Raise if a column of numbers has words among them, unless it was declared a factor."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        remedy = f"Correct the value or leave the cell empty; if the column is a factor, write C({column.name})"
        refuse(column, stray_words(column), f"holds numbers, but has text. {remedy}")
