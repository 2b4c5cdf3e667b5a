"""What each column was in the fit, so that new rows are read in the same way wherever they come from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.tables import dates
from hglmm.tables.columns import Kind, holds_dates, is_dated, kind_of, moments, numbers, refuse
from hglmm.tables.timeline import Timeline

_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Schema:
    """The kind of each column of the fit, and the timeline of each column of dates.

    `periods` holds the frequency of each column of periods. A column with no timeline counts elapsed days.
    """

    kinds: dict[str, Kind] = field(default_factory=dict)
    timelines: dict[str, Timeline] = field(default_factory=dict)
    periods: dict[str, pd.PeriodDtype] = field(default_factory=dict)
    in_utc: bool = False
    """Whether times count, and are compared, as elapsed days of UTC. Otherwise they count in their own zone."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Schema":
        columns = {str(name): column for name, column in frame.items()}
        timed = {name: column for name, column in columns.items() if is_dated(column)}
        return cls(
            {name: kind_of(column) for name, column in columns.items()},
            {name: Timeline.of(column) for name, column in timed.items()},
            {name: column.dtype for name, column in timed.items() if isinstance(column.dtype, pd.PeriodDtype)},
        )

    def numbers(self, column: pd.Series) -> Array:
        """Return a column as floats, with dates in days."""
        timeline = self.timelines.get(str(column.name))
        return timeline.days(column) if timeline and is_dated(column) else numbers(column)

    def conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows, which must be complete, with each column of the kind that it was in the fit."""
        changed = {}
        for name, old in frame.items():
            new = self.column(old)
            if new is not old:
                changed[name] = new.array
        return frame.assign(**changed) if changed else frame

    def column(self, column: pd.Series) -> pd.Series:
        """Return a column converted to the kind that it was in the fit, or refuse it."""
        name = str(column.name)
        if name in self.timelines and holds_dates(column):
            if name in self.periods:
                return dates.wall_clock(moments(column)).dt.to_period(self.periods[name].freq)
            return self.timelines[name].read(column)
        fitted, found = self.kinds.get(name), kind_of(column)
        if fitted is Kind.BOOLEAN and found is Kind.FACTOR:
            words = column.astype(str).str.strip().str.casefold()
            truths = words.map(_TRUTHS | {"1": True, "0": False})
            refuse(column, truths.isna().to_numpy(), "is neither true nor false. It was in the fit")
            return truths.astype(np.bool_)
        if fitted and Kind.FACTOR not in (fitted, found) and (fitted is Kind.TIME) != (found is Kind.TIME):
            raise InputError(f"'{name}' held {fitted.value} in the fit, but holds {found.value} here.")
        return column
