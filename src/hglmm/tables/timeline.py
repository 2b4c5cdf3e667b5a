"""How a column of times is counted: in which zone, by the calendar or by the clock, and in what steps."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import plural
from hglmm.tables import dates
from hglmm.tables.columns import moments

MONTH = 365.2425 / 12
"""The days in a month, where times are whole months apart."""
_UNITS = {"year": 12 * MONTH, "month": MONTH, "week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_OFF_STEP = 1e-5
"""How far, in steps, rounding may move a time."""
_FINEST = 20
"""A step is sought down to this part of the shortest lag."""


def is_whole(steps: Array) -> Array:
    return np.abs(steps - np.round(steps)) <= _OFF_STEP


def common_step(lags: Array) -> float:
    """The longest step that all the positive `lags` are multiples of; 0 if they have none."""
    lags = np.unique(lags[lags > 0])
    if not len(lags):
        return 0.0
    if lags[-1] < 2**53 and (lags == np.round(lags)).all():
        return float(np.gcd.reduce(lags.astype(np.int64)))
    for parts in range(1, _FINEST + 1):
        steps = np.round(lags * parts / lags[0])
        if steps[-1] < 1 / _OFF_STEP**2 and is_whole(lags / (step := float(lags.sum() / steps.sum()))).all():
            return round(step) if step > 0.5 and abs(step - round(step)) < 1e-9 else step
    return 0.0


def step_name(days: float) -> str:
    for name, length in _UNITS.items():
        if days > length / 2 and is_whole(np.array(days / length)):
            return plural(round(days / length), name)
    seconds = f"{days * dates.SECONDS_A_DAY:.6g}"
    return f"{seconds} second{'s' * (seconds != '1')}"


def _step_of(times: Array) -> float:
    distinct = np.unique(times)
    return common_step(dates.days(distinct[1:], distinct[:-1]))


@dataclass(frozen=True)
class Timeline:
    """Times in `zone`. By the `calendar` a day is a day even when the clocks change; otherwise time is as it elapsed.

    Where times are whole months apart, `anchor` is their distance from the start of a month, and every month is
    equally long.
    """

    zone: tzinfo | None
    calendar: bool
    anchor: np.timedelta64 | None

    @classmethod
    def of(cls, column: pd.Series) -> "Timeline":
        """The way of counting under which these times are the most regular."""
        found = moments(column).dropna()
        zone, wall, calendar = dates.zone_of(found), np.unique(dates.wall_clock(found).to_numpy()), True
        if zone:
            by_wall, elapsed = _step_of(wall), _step_of(dates.instants(found))
            daily = not np.ptp(wall - wall.astype("M8[D]")) if len(wall) else True
            calendar = daily or by_wall > elapsed * (1 + _OFF_STEP) > 0
        months = wall.astype("M8[M]")
        anchors = (wall - month for month in (months, months + 1) if calendar and len(wall) > 1)
        return cls(zone, calendar, next((gaps[0] for gaps in anchors if not np.ptp(gaps)), None))

    def ticks(self, column: pd.Series) -> Array:
        """As datetime64 on the axis along which time is counted."""
        found = dates.in_zone(moments(column), self.zone) if self.zone else moments(column)
        return dates.wall_clock(found).to_numpy() if self.calendar else dates.instants(found)

    def days(self, column: pd.Series) -> Array:
        """From 1970, for a covariate."""
        return dates.days(self.ticks(column))

    def since(self, ticks: Array, origin: Array) -> Array:
        """The lags from `origin`, in days."""
        if self.anchor is None:
            return dates.days(ticks, origin)
        return (self._months(ticks) - self._months(origin)) * MONTH

    def _months(self, ticks: Array) -> Array:
        shifted = ticks - self.anchor
        month = shifted.astype("M8[M]")
        return month.astype(np.int64) + dates.days(shifted, month) / dates.days(month + 1, month)
