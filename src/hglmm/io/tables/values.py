"""Columns and their names, for formats that have fewer types than a frame has."""

import json
from collections.abc import Callable, Iterable
from datetime import date, time
from decimal import Decimal

import numpy as np
import pandas as pd


def is_nested(value: object) -> bool:
    """Whether the value is a list or a record."""
    return isinstance(value, list | tuple | dict | np.ndarray)


def cells(column: pd.Series) -> list[object]:
    """Return a column as Python's own values, with None for a gap. No integer passes through a float."""
    if isinstance(column.dtype, pd.ArrowDtype):
        found = column.array.__arrow_array__().to_pylist()
    elif isinstance(column.dtype, pd.CategoricalDtype):
        levels = [*column.cat.categories.tolist(), None]
        found = [levels[code] for code in column.cat.codes]
    else:
        found = column.tolist()
    found = [one.item() if isinstance(one, np.number | np.bool_) else one for one in found]
    return [None if not is_nested(one) and pd.isna(one) else one for one in found]


def natural(column: pd.Series) -> pd.Series:
    """Convert numbers, booleans and timestamps to pandas' own types, and all else to objects."""
    if column.dtype.kind in "fiubM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    values = pd.Series(cells(column), column.index, object, column.name)
    if isinstance(column.dtype, pd.ArrowDtype):
        if column.dtype.kind == "f":
            return values.astype(column.dtype.numpy_dtype)
        if column.dtype.kind in "iub":
            return values.astype(nullable(column.dtype.numpy_dtype))
        if str(column.dtype).startswith("timestamp"):
            return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    kind = pd.api.types.infer_dtype(values)
    if kind == "integer" and all(abs(one) < 2**63 for one in values.dropna()):
        return values.astype("Int64")
    return values.astype({"boolean": "boolean", "floating": float}.get(kind, object))


def nullable(dtype: np.dtype) -> str:
    """Return the name of pandas' nullable type for these integers or booleans."""
    return "boolean" if dtype.kind == "b" else dtype.name.replace("uint", "UInt").replace("int", "Int")


def _for_json(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.number | np.bool_) else as_text(value)


def as_text(value: object) -> str:
    """Return a value as text: dates and times in ISO 8601, bytes in hexadecimal, lists and records in JSON."""
    if is_nested(value):
        return json.dumps(value, ensure_ascii=False, default=_for_json)
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value.isoformat() if isinstance(value, date | time) else str(value)


def texts(column: pd.Series, convert: Callable[[object], str] = as_text) -> pd.Series:
    """Convert each cell to text, with None for a gap."""
    return pd.Series([None if one is None else convert(one) for one in cells(column)], column.index, object)


def fits_a_float(value: int | Decimal) -> bool:
    """Whether 15 significant digits, all that a spreadsheet keeps, hold the value exactly."""
    return abs(float(value)) < 1e15 and Decimal(f"{float(value):.15g}") == value


def unused(name: str, is_taken: Callable[[str], bool], pattern: str = "{name} (input{count})") -> str:
    """Return `name`, or if that is taken the first free name that `pattern` makes of it."""
    found = name
    count = 0
    while is_taken(found):
        count += 1
        found = pattern.format(name=name, count=f" {count}" if count > 1 else "")
    return found


def distinct(names: Iterable[object], fold: Callable[[str], str] = str) -> list[str]:
    """Rename all but the last of the names that `fold` makes alike, since results stand right of their input."""
    found = [str(name) for name in names]
    taken = set(map(fold, found))
    kept: set[str] = set()
    for place in reversed(range(len(found))):
        if fold(found[place]) in kept:
            found[place] = unused(found[place], lambda name: fold(name) in taken)
        kept.add(fold(found[place]))
        taken.add(fold(found[place]))
    return found
