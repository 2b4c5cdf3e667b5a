"""The times of a term, as lags. Dates count in days, unless a term asks for another unit."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.errors import InputError
from hglmm.tables.columns import holds_dates, moments, numbers
from hglmm.tables.timeline import Timeline, common_step, is_whole, on_steps, step_name
from hglmm.terms.pattern import Covariances, Pattern

_SPARSEST = 20
"""Times whose typical lag is more than so many of their common steps are irregular, and only rounded to that step."""


@dataclass(frozen=True)
class Counting:
    """How a column of times becomes lags.

    Dates follow their `timeline`, or count in days of UTC without one. `step` is the longest that all lags are
    multiples of, or 0 if they have none. Unless `may_change_unit`, a correlation is always that at a lag of 1.
    """

    timeline: Timeline | None
    step: float
    may_change_unit: bool = True


class Times:
    """A column of times. `lags` are those between neighbours within a copy. Without a `counting`, it is learned."""

    def __init__(self, column: pd.Series, copies: pd.Series | None, counting: Counting | None = None) -> None:
        self.column = column
        self.name = str(column.name)
        self.dated = holds_dates(column)
        if counting:
            self._timeline = counting.timeline
        else:
            self._timeline = Timeline.of(column) if self.dated else None
        self._origin = (self._timeline.ticks(column) if self._timeline else self._numbers(column)).min()
        self.step = 0.0
        self.elapsed = self.since(column)
        codes = np.zeros(len(column)) if copies is None else pd.factorize(copies)[0]
        steps = np.diff(unique_rows(np.column_stack([codes, self.elapsed]))[0], axis=0)
        self.lags = steps[steps[:, 0] == 0, 1]
        if not len(self.lags):
            within = "" if copies is None else f" within each level of '{copies.name}'"
            raise InputError(f"'{column.name}' has only one value{within}. A correlation in time needs at least two.")
        if not counting:
            step = common_step(self.lags)
            counting = Counting(self._timeline, step if np.median(self.lags) <= _SPARSEST * step else 0.0)
        self.counting = counting
        self.step = counting.step
        self.elapsed = self._rounded(self.elapsed)
        self.lags = self._rounded(self.lags)

    def _rounded(self, lags: Array) -> Array:
        return on_steps(lags, self.step) if self.step and self.step != round(self.step) else lags

    def _numbers(self, column: pd.Series) -> Array:
        return numbers(moments(column) if self.dated else column)

    def since(self, column: pd.Series) -> Array:
        """Return the time that has elapsed since the first time of the fit."""
        if holds_dates(column) != self.dated:
            fitted, found = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise InputError(f"'{column.name}' held {fitted} in the fit, but holds {found} here.")
        if self._timeline:
            return self._rounded(self._timeline.since(self._timeline.ticks(column), self._origin))
        since = self._numbers(column) - self._origin
        # A shift of the origin must not turn whole lags into fractions by rounding.
        close = np.abs(since - np.round(since)) <= 1e-15 * (np.abs(since) + abs(self._origin))
        return self._rounded(np.where(close, np.round(since), since))

    def written(self, rows: Array) -> pd.Index:
        """Return the times at these rows as the data give them: dates, integers or floats."""
        if self.dated:
            return pd.Index(moments(self.column).iloc[rows].array)
        found = numbers(self.column)[rows]
        return pd.Index(found.astype(np.int64) if (found == np.round(found)).all() else found)

    def length(self, lag: float) -> str:
        """Return a lag in words, such as "2 weeks"."""
        return step_name(lag) if self.dated else f"{lag:g}"


class Clock(Pattern):
    """A pattern over time.

    Points are times since the first one in multiples of `unit`, and separations are lags. `step` is the typical lag
    within a copy.
    """

    def __init__(self, times: Times, unit: float = 1.0) -> None:
        self.inputs = (times.name,)
        self.times = times
        self.unit = unit
        self._fitted_times = self._in_units(times.elapsed)
        self.lags = self._in_units(times.lags)
        self.step = float(np.median(self.lags))
        self.extent = float(self._fitted_times.max())
        self.whole = bool((self._fitted_times == np.round(self._fitted_times)).all())

    def _in_units(self, lags: Array) -> Array:
        if self.unit == 1:
            return lags
        steps = lags / self.unit
        return np.where(is_whole(steps), np.round(steps), steps)

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        return self._in_units(self.times.since(columns[0]))[:, None]

    def describe(self, points: Array) -> list[pd.Index]:
        distinct, rows = np.unique(self._fitted_times, return_index=True)
        return [self.times.written(rows[np.searchsorted(distinct, points[:, 0])])]

    def separate(self, left: Array, right: Array) -> Array:
        return np.abs(left[..., 0] - right[..., 0])

    def at(self, values: Values, wanted: Collection[str] = ()) -> Callable[[Any], Covariances]:
        return lambda lags: (np.ones(lags.shape), {})

    def fading_lag(self, values: Values) -> float:
        """Return the lag at which the correlation has fallen to 1/e."""
        return np.inf

    def scale_words(self, label: str, values: Values) -> str | None:
        """Return a note on the unit of time of the parameters, if a reader needs one."""
        return f"{label}.time_range is in days" if self.times.dated else None
