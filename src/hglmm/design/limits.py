"""The two ends of each censored response: from interval(), from Surv(), or from cells such as <0.5."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose, quoted
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.families.base import Family
from hglmm.tables import table
from hglmm.tables.columns import is_text, numbers, refuse

Ends = tuple[Array, Array]
_LIMIT = re.compile(r"\s*([<>≤≥]=?)\s*(\S+)\s*")
_RANGE = re.compile(r"\s*(\d{1,15})\s*(?:-|–|to)\s*(\d{1,15})\s*")


class Limits:
    """A response that is written as a call. `kind` is "interval", or the side on which Surv censors."""

    def __init__(self, kind: str, first: Expression, second: Expression | None) -> None:
        self.kind, self.first, self.second = kind, first, second

    @classmethod
    def of(cls, response: Expression, context: Collection[str]) -> "Limits | None":
        """Return the limits of a response written as interval() or Surv(), or None for any other."""
        if not response.call or response.call[0] not in ("interval", "Surv") or response.call[0] in context:
            return None
        name, arguments, options = response.call
        options = dict(options)
        kind = "interval" if name == "interval" else "right"
        if name == "Surv" and "type" in options:
            kind = choose(
                "type of Surv", options.pop("type").value(Scope(pd.DataFrame(), {})), ("right", "left", "interval2")
            )
        arguments = [
            *arguments,
            *(options.pop(key) for key in ("time", "low", "time2", "event", "high") if key in options),
        ]
        if options or len(arguments) not in ((1, 2) if kind == "right" else (2,)):
            raise InputError(
                "Write a censored response as interval(low, high) or Surv(time, status). Late entry, as in "
                "Surv(start, stop, event), is not supported."
            )
        return cls(kind.removesuffix("2"), arguments[0], arguments[1] if len(arguments) > 1 else None)

    @property
    def open_columns(self) -> list[list[str]]:
        """For each end, the columns in which a gap leaves it open."""
        return [list(end.names()) for end in (self.first, self.second) if end and self.kind == "interval"]

    def ends(self, scope: Scope, family: Family) -> Ends:
        """Return each row's lower and upper limit. They are equal where the response is not censored."""
        if self.kind == "interval":
            assert self.second
            return _end(self.first, scope, -np.inf), _end(self.second, scope, np.inf)
        time = self.first.numbers(scope)
        exact = _events(self.second.series(scope)) if self.second else np.ones(len(time), bool)
        if self.kind == "left":
            return np.where(exact, time, -np.inf), time
        # A count that is censored at k is at least k + 1.
        low = np.where(exact, time, time + 1) if family.discrete else time
        return low, np.where(exact, time, np.inf)


def _end(end: Expression, scope: Scope, missing: float) -> Array:
    known = table.complete(scope.frame[[name for name in dict.fromkeys(end.names()) if name in scope.frame]])
    found = np.full(len(known), missing)
    if known.any():
        column = end.series(Scope(scope.frame[known], scope.context))
        if is_text(column):
            values = np.zeros(len(column))
        else:
            values = pd.to_numeric(column, errors="coerce").to_numpy(float, copy=True)
        if column.dtype.kind == "f" and "NA" in end.names():
            values[np.isnan(values)] = missing
        finite = ~np.isinf(values)
        values[finite] = numbers(column[finite])
        found[known] = values
    return found


def _events(status: pd.Series) -> Array:
    """Return which rows are events. As in R, that is 1 or true; or 2, where the codes are 1 and 2."""
    codes = numbers(status)
    if codes.max() == 2 and codes.min() >= 1:
        codes = codes - 1
    refuse(
        status,
        (codes != 0) & (codes != 1),
        "is no status. Give 1 or true for an event, and 0 or false for a censored time",
    )
    return codes == 1


def in_cells(column: pd.Series, family: Family) -> Ends | None:
    """Return the limits that cells such as <0.5 give, or None if no cell is one. A count under 5 is at most 4."""
    if not is_text(column):
        return None
    found = column.astype(object).map(lambda cell: _LIMIT.fullmatch(cell) if isinstance(cell, str) else None)
    if not found.notna().any():
        return None
    signs = np.array([match[1] if match else "" for match in found])
    values = numbers(column.astype(object).mask(signs != "", found.map(lambda match: match and match[2])))
    below = np.isin(signs, ["<", "<=", "≤"])
    above = np.isin(signs, [">", ">=", "≥"])
    if family.discrete:
        values = np.select([signs == "<", signs == ">"], [np.ceil(values) - 1, np.floor(values) + 1], values)
    return np.where(below, -np.inf, values), np.where(above, np.inf, values)


def with_ranges(column: pd.Series, family: Family) -> Ends | None:
    """Return `in_cells`; for counts, with cells such as 1-4 or 1 to 4 too."""
    if not (family.discrete and is_text(column)):
        return in_cells(column, family)
    ranges = column.astype(object).map(lambda cell: _RANGE.fullmatch(cell) if isinstance(cell, str) else None)
    is_range = ranges.notna().to_numpy()
    if not is_range.any():
        return in_cells(column, family)
    others = column.astype(object).mask(is_range, "0")
    low, high = np.array(in_cells(others, family) or [numbers(others)] * 2)
    low[is_range], high[is_range] = np.array([match.groups() for match in ranges[is_range]], float).T
    return low, high


def has_unsuppressed_zeros(low: Array, high: Array) -> bool:
    """Whether zeros are written out beside cells such as <5, while no other count under that limit is."""
    is_under = np.isinf(low) & (high >= 1)
    exact = low[low == high]
    return bool(is_under.any() and (exact == 0).any() and not ((exact > 0) & (exact <= high[is_under].min())).any())


def through_transform(response: Expression, scope: Scope, family: Family) -> Ends | None:
    """Return the limits of a response such as log(y), if its column has cells such as <0.5."""
    if response.text in scope.frame:
        return None
    limited = {
        name: ends
        for name in dict.fromkeys(response.names())
        if name in scope.frame and (ends := in_cells(scope.frame[name], family))
    }
    if not limited:
        return None
    if len(limited) > 1:
        raise InputError(
            f"{quoted(limited)} all have cells such as <0.5. Work out the limits, and write interval(low, high)."
        )
    ((name, (low, high)),) = limited.items()
    known = np.where(np.isinf(low), high, low)

    def transformed(values: Array) -> Array:
        return response.numbers(replace(scope, frame=scope.frame.assign(**{name: values})))

    # A step towards the open end shows which side of the limit the response lies on.
    outwards = np.select([np.isinf(low), np.isinf(high)], [-1.0, 1.0])
    at_limit = transformed(known)
    side = np.sign(transformed(known + 1e-6 * outwards * np.where(known == 0, 1, np.abs(known))) - at_limit)
    refuse(
        scope.frame[name],
        (outwards != 0) & (side == 0),
        f"is a limit that {response.text} does not keep. Write interval(low, high)",
    )
    return np.where(side < 0, -np.inf, at_limit), np.where(side > 0, np.inf, at_limit)
