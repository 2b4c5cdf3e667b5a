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
    """Raise if any entry is `bad`. `reason` completes "'name' ...": what is wrong, then a remedy."""
    if bad.any():
        problem, _, remedy = reason.partition(". ")
        held = quoted(dict.fromkeys(column[bad].head(1000)), 3)
        raise InputError(f"'{column.name}' {problem} in {rows_at(column.index[bad])} ({held}). {remedy}.")


class Kind(Enum):
    """Each value is the word for a column of that kind in a message."""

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
    """The one place where that is decided. Gaps have no say."""
    column = standard(column)
    return _BY_DTYPE.get(column.dtype.kind) or _BY_CONTENT.get(pd.api.types.infer_dtype(column), Kind.NUMBER)


def standard(column: pd.Series) -> pd.Series:
    """With pandas' own types in place of Arrow's and of sparse ones, wherever they would be taken otherwise."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "fiub":
        import pyarrow

        return (
            pyarrow.chunked_array(column.array.__arrow_array__()).to_pandas().set_axis(column.index).rename(column.name)
        )
    return column


def is_text(column: pd.Series) -> bool:
    return kind_of(column) is Kind.FACTOR


def is_dated(column: pd.Series) -> bool:
    """Also for dates that are kept as the levels of a factor."""
    levels = isinstance(column.dtype, pd.CategoricalDtype)
    return kind_of(pd.Series(column.cat.categories) if levels else column) is Kind.TIME


def holds_dates(column: pd.Series) -> bool:
    """Also for text in the form 2024-03-31."""
    return is_dated(column) or (is_text(column) and bool(column.astype(str).str.match(r"\s*\d{4}-\d\d").any()))


def moments(column: pd.Series) -> pd.Series:
    """A column that `holds_dates`, as datetime64."""
    found = dates.as_moments(standard(column)) if is_dated(column) else dates.parse(column)
    blank = column.isna().to_numpy() if is_dated(column) else column.astype(str).str.strip().eq("") | column.isna()
    refuse(column, found.isna().to_numpy() & ~np.asarray(blank), "is not a date. Write dates as 2024-03-31")
    return found


def numbers(column: pd.Series) -> Array:
    """Finite floats. Dates count in days from 1970, and durations in days."""
    column = standard(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if (kind := kind_of(column)) is Kind.TIME:
        column = pd.Series(dates.days(dates.instants(moments(column))), column.index, name=column.name)
    elif kind is Kind.DURATION:
        column = pd.to_timedelta(column) / pd.Timedelta(days=1)
    if column.dtype.kind not in "fiub":
        parsed = pd.to_numeric(column.astype(object).map(_scalar), errors="coerce")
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


def _scalar(entry: object) -> object:
    return entry if pd.api.types.is_scalar(entry) else None


def counts(column: pd.Series) -> Array:
    """As `numbers`, with those that only rounding keeps from being whole, such as 0.3 · 100, made whole."""
    values = numbers(column)
    whole = np.round(values) + 0.0
    return np.where(np.abs(values - whole) <= np.clip(_ROUNDING * np.abs(whole), 1e-12, 1e-3), whole, values)


def stray_words(column: pd.Series) -> Array:
    """Which entries are words in a column that holds mostly numbers."""
    entries, labels = pd.factorize(column)
    words = pd.to_numeric(pd.Series(labels.astype(object)).map(_scalar), errors="coerce").isna().to_numpy()
    found = np.append(words, False)[entries]
    return found & (found.sum() < (entries >= 0).sum() / 2)


def refuse_stray_words(column: pd.Series) -> None:
    """A column of numbers with a word among them must not pass for a factor, unless it was declared one."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        remedy = f"Correct the value or leave the cell empty; if the column is a factor, write C({column.name})"
        refuse(column, stray_words(column), f"holds numbers, but has text. {remedy}")
