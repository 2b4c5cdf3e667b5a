"""How a column of times is counted: in which zone, by the calendar or by the clock, and in what steps."""

from dataclasses import dataclass
from datetime import timezone, tzinfo

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, plural, warn
from hglmm.tables import dates
from hglmm.tables.columns import moments

MONTH = 365.2425 / 12
"""The days in a month, where times are whole months apart."""
_UNITS = {"year": 12 * MONTH, "month": MONTH, "week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_OFF_STEP = 1e-5
"""How far, in steps, rounding may move a time."""
_WRITTEN = 3e-3
"""The same for numbers that were written with few digits, as months are in decimal years."""
_HOUR = 1 / 24
_MONTH_SLIP = 3.0
"""The days by which monthly times may miss their usual day of the month."""
_EPOCH = np.datetime64(0, "D")
_FEWEST_SLIPPING = 6
"""Fewer times could be nearly regular by chance."""
_FINEST = 20
"""A step is sought down to this fraction of the shortest lag."""


def is_whole(steps: Array) -> Array:
    return np.abs(steps - np.round(steps)) <= _OFF_STEP


def common_step(lags: Array) -> float:
    """Return the longest step that all the positive `lags` are multiples of, or 0 if they have none."""
    lags = np.sort(lags[lags > 0])
    if not len(lags):
        return 0.0
    if lags[-1] < 2**53 and (lags == np.round(lags)).all():
        return float(np.gcd.reduce(lags.astype(np.int64)))
    for divisions in range(1, _FINEST + 1):
        step = float(lags.sum() / np.round(lags * divisions / lags[0]).sum())
        off = _WRITTEN if divisions == 1 and len(lags) >= _FEWEST_SLIPPING else _OFF_STEP
        if lags[-1] < step / _OFF_STEP**2 and (np.abs(lags / step - np.round(lags / step)) <= off).all():
            return round(step) if step > 0.5 and abs(step - round(step)) < 1e-9 else step
    return 0.0


def on_steps(lags: Array, step: float) -> Array:
    """Return the lags, with those that only rounding keeps off a multiple of `step` moved onto it."""
    steps = np.round(lags / step)
    return np.where(np.abs(lags / step - steps) <= _WRITTEN, steps * step, lags)


def step_name(days: float) -> str:
    """Return a number of days in words, in the longest unit that divides it."""
    for name, length in _UNITS.items():
        if days > length / 2 and is_whole(np.array(days / length)):
            return plural(round(days / length), name)
    seconds = f"{days * dates.SECONDS_A_DAY:.6g}"
    return "1 second" if seconds == "1" else f"{seconds} seconds"


def _step_of(times: Array) -> float:
    distinct = np.unique(times)
    return common_step(dates.days(distinct[1:], distinct[:-1]))


@dataclass(frozen=True)
class Timeline:
    """Times in `zone`. By the `calendar` a day is a day even when the clocks change; otherwise time is as it elapsed.

    Where times are whole months apart, `anchor` is their distance from the start of a month, and every month is
    equally long. Times within `slack` days of a whole month, or else of a whole day, count as on it: such a
    slip is a short month, a weekend, or a change of the clocks in a zone that the column does not name.
    """

    zone: tzinfo | None
    calendar: bool
    anchor: np.timedelta64 | None
    slack: float

    @classmethod
    def of(cls, column: pd.Series) -> "Timeline":
        """Return the timeline under which these times are the most regular."""
        found = moments(column).dropna()
        zone = dates.zone_of(found)
        wall = np.unique(dates.wall_clock(found).to_numpy())
        calendar = True
        if zone:
            by_wall, elapsed = _step_of(wall), _step_of(dates.instants(found))
            daily = not np.ptp(wall - wall.astype("M8[D]")) if len(wall) else True
            calendar = daily or by_wall > elapsed * (1 + _OFF_STEP) > 0
        ticks = wall if calendar else np.unique(dates.instants(found))
        months = ticks.astype("M8[M]")
        clock = np.unique(dates.days(ticks - ticks.astype("M8[D]") + _EPOCH))
        hour_apart = len(clock) == 2 and np.isclose(np.ptp(clock), [_HOUR, 1 - _HOUR]).any()
        daily = len(ticks) > 1 and bool(
            len(clock) == 1 or (hour_apart and dates.days(ticks[1:], ticks[:-1]).min() > 0.9)
        )
        if daily and len(np.unique(months)) == len(ticks):
            allowed = _MONTH_SLIP if len(ticks) >= _FEWEST_SLIPPING else 0.0
            # Monthly times keep their distance from either the start or the end of the month.
            for gaps in (ticks - months, ticks - (months + 1)):
                spread = np.ptp(gaps) / np.timedelta64(1, "D")
                if spread <= allowed:
                    return cls(zone, calendar, np.sort(gaps)[len(gaps) // 2], spread and _MONTH_SLIP)
        clocks_may_change = daily and (hour_apart or isinstance(zone, timezone))
        return cls(zone, calendar, anchor=None, slack=_HOUR if clocks_may_change else 0.0)

    def read(self, column: pd.Series) -> pd.Series:
        """Return times in this timeline's zone. If it has none, times that have a zone are taken in UTC."""
        found = moments(column)
        if self.zone or not dates.zone_of(found):
            return dates.in_zone(found, self.zone)
        in_utc = dates.instants(found)
        if not np.array_equal(in_utc, dates.wall_clock(found)):
            warn(
                f"'{column.name}' had no time zone in the fit, so these times are taken in UTC. If the fit's were "
                "local times, drop the zone here too, with .dt.tz_localize(None).",
                DataWarning,
            )
        return pd.Series(in_utc, column.index, name=column.name)

    def ticks(self, column: pd.Series) -> Array:
        """Return the times as datetime64, on the axis along which time is counted."""
        found = self.read(column)
        return dates.wall_clock(found).to_numpy() if self.calendar else dates.instants(found)

    def days(self, column: pd.Series) -> Array:
        """Return the days since 1970, for use as a covariate."""
        return dates.days(self.ticks(column))

    def since(self, ticks: Array, origin: Array) -> Array:
        """Return the lags from `origin`, in days."""
        if self.anchor is None:
            lags = dates.days(ticks, origin)
            return np.where(np.abs(lags - np.round(lags)) <= self.slack * (1 + _OFF_STEP), np.round(lags), lags)
        return (self._months(ticks) - self._months(origin)) * MONTH

    def _months(self, ticks: Array) -> Array:
        shifted = ticks - self.anchor
        month = shifted.astype("M8[M]")
        share = dates.days(shifted, month) / dates.days(month + 1, month)
        return month.astype(np.int64) + np.where(np.minimum(share, 1 - share) <= self.slack / 28, share.round(), share)
