"""Any table as a pandas frame of the columns that a model uses."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, listing, unknown
from hglmm.tables.columns import is_text, standard, stray_words

_NO_NAME = re.compile(r"\s*|Unnamed: \d+(\.\d+)?|column 1|\.\.\.1|__index_level_\d+__")
DECLARED_TEXT = "hglmm.text"
"""The key, in a frame's `attrs`, of the columns that the user declared to be labels."""


def as_frame(data: Any, role: str = "data") -> pd.DataFrame:
    """Convert `data` to a pandas frame with text for column names. It may share memory, so do not write to it."""
    if isinstance(data, Mapping):
        data = _from_mapping(data, role)
    elif not isinstance(data, pd.DataFrame):
        import narwhals

        other = narwhals.from_native(data, pass_through=True)
        other = other.collect() if isinstance(other, narwhals.LazyFrame) else other
        if not isinstance(other, narwhals.DataFrame):
            raise InputError(
                f"The {role} must be a pandas or polars frame or a dict of columns, not a {type(data).__name__}."
            )
        data = pd.DataFrame({name: _from_narwhals(other[name], narwhals) for name in other.columns})
    if all(isinstance(name, str) for name in data.columns):
        return data
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _from_mapping(data: Mapping[Any, Any], role: str) -> pd.DataFrame:
    try:
        if data and all(map(np.isscalar, data.values())):
            return pd.DataFrame([data])
        return pd.DataFrame(
            {name: _keep_long_ids(one) if isinstance(one, list | tuple) else one for name, one in data.items()}
        )
    except (ValueError, TypeError):
        sizes = listing((f"'{name}' {np.shape(column)}" for name, column in data.items()), 10)
        raise InputError(f"The {role}'s columns must be flat and of one length. Their shapes are {sizes}.") from None


def _from_narwhals(column: Any, narwhals: Any) -> Any:
    if column.dtype == narwhals.Enum:
        return pd.Categorical(column.to_list(), column.dtype.categories)
    if column.dtype == narwhals.Categorical:
        ordered = narwhals.is_ordered_categorical(column)
        return pd.Categorical(column.to_list(), column.cat.get_categories().to_list() if ordered else None)
    plain = column.dtype.is_numeric() and not column.null_count()
    return column.to_numpy() if plain else pd.Series(_keep_long_ids(column.to_list()))


def _keep_long_ids(cells: Sequence[Any]) -> Any:
    """Keep cells as objects if any is a long integer. Beside a gap pandas would make floats, and merge long ids."""
    long = any(isinstance(cell, int | np.integer) and abs(int(cell)) > 2**53 for cell in cells)
    return np.array(cells, object) if long else cells


def select(frame: pd.DataFrame, names: Collection[str], role: str = "column") -> pd.DataFrame:
    """Return a copy of the named columns. Raise if one is absent, repeated or holds lists."""
    headers = list(frame.columns)
    for name in names:
        if name not in headers:
            raise unknown(role, name, headers)
        if headers.count(name) > 1:
            raise InputError(f"The data have {headers.count(name)} columns named '{name}'. Rename all but one.")
    declared = frame.attrs.get(DECLARED_TEXT, ())
    columns = {name: _prepare_column(standard(frame[name]), declared_text=name in declared).array for name in names}
    return pd.DataFrame(columns, frame.index, copy=True)


def _prepare_column(column: pd.Series, *, declared_text: bool) -> pd.Series:
    """Refuse cells that are not scalars. Make declared labels categorical if they could pass for faulty numbers."""
    if column.dtype == object and not all(map(pd.api.types.is_scalar, column)):
        raise InputError(f"'{column.name}' holds lists or other objects. A cell must be a number, a date or a label.")
    if declared_text and is_text(column) and stray_words(column).any():
        return column.astype("category")
    return column


def is_row_numbers(column: pd.Series) -> bool:
    """Whether this is the index that R or pandas wrote to a file with no header, under a name that a reader gave it."""
    if _NO_NAME.fullmatch(str(column.name)):
        return bool(column.is_unique)
    return column.name == "X" and column.dtype.kind in "iu" and np.array_equal(column, np.arange(len(column)) + 1)


def missing(frame: pd.DataFrame) -> dict[str, Array]:
    """Return a mask of the missing rows for each column that has any. Blank text counts as missing."""
    gaps = {}
    for name, column in frame.items():
        absent = column.isna().to_numpy()
        if column.dtype.kind not in "fiubmM":
            blanks = [label for label in column.dropna().unique() if isinstance(label, str) and not label.strip()]
            if blanks:
                absent = absent | column.isin(blanks).to_numpy()
        if absent.any():
            gaps[str(name)] = absent
    return gaps


def complete(frame: pd.DataFrame) -> Array:
    """Return a mask of the rows with no missing value."""
    return ~np.any([np.zeros(len(frame), bool), *missing(frame).values()], axis=0)


def rows_of(frame: pd.DataFrame, keep: Array) -> pd.DataFrame:
    """Return the rows that the mask `keep` selects, without a copy if that is all of them."""
    return frame if keep.all() else frame[keep]


POSITIONS = (
    ("x", "y"),
    ("easting", "northing"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("longitude", "latitude"),
)


def position_columns(frame: pd.DataFrame) -> tuple[str, str] | None:
    """Return the names of two numeric columns that are named like coordinates, or None."""
    names = {str(name).casefold(): str(name) for name, kind in frame.dtypes.items() if kind.kind in "fiu"}
    for x, y in POSITIONS:
        if x in names and y in names and frame.columns.is_unique:
            return names[x], names[y]
    return None
