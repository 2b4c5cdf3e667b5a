"""Correlation in time. Lags come from the values."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, Values, complex_step, unique_rows
from hglmm.base.errors import InputError, check_count
from hglmm.base.parameters import JointScale, Parameter
from hglmm.precisions.autoregressive import Autoregressive
from hglmm.precisions.form import Form
from hglmm.precisions.markov import Markov
from hglmm.tables.columns import refuse
from hglmm.tables.timeline import common_step
from hglmm.terms.clock import Clock, Times
from hglmm.terms.pattern import Covariances, Pattern

MAX_ORDER = 30
MAX_STEPS = 5_000_000
_PERSISTENT = (
    "stopped at its bound, where the effects drift like a random walk or not at all: only the product of 1 − rho "
    "and the variance is determined"
)
_STRONG_CORRELATIONS = (-0.995, -0.9, 0.9, 0.995)
_CANCELLING = -0.9
_SHORTEST_LAG = 0.0069
_LONGEST_LAG = 1e6
"""Between these typical lags a float can hold the correlation at a lag of 1. The shortest is ten minutes in days."""
_LEAST_LOG_CORRELATION = -60.0
_LEAST_CORRELATION = 1e-26
"""Correlations below this are taken as zero."""


def chain_form(points: Array, whole: Pattern) -> Form:
    """Return the form of a process that is Markov in time, in each copy of `whole`."""
    nodes = unique_rows(points[:, ::-1])[0][:, ::-1]
    copies = whole.copy_of(nodes)
    children = 1 + np.flatnonzero(np.diff(copies) == 0)

    def blanket(others: Array) -> Index:
        """The nodes just before and just after, in the same copy."""
        own = whole.copy_of(others)
        near = np.searchsorted(copies + 1j * nodes[:, 0], own + 1j * others[:, 0])[:, None] + np.array([-1, 0])
        return np.where((near < len(nodes)) & (copies[near % len(nodes)] == own[:, None]), near, -1)

    return Markov(whole, nodes, children, children - 1, blanket)


class Ar1(Clock):
    """A first-order autoregression, whose correlation is ρ^lag.

    A lag of 1 is a day, or one of the column's units; or the data's own step, if a float could not hold that ρ. A
    negative ρ changes sign at each `beat`, and is the correlation at that lag.
    """

    def __init__(self, times: Times, name: str = "rho") -> None:
        typical = float(np.median(times.lags))
        keeps_unit = not times.counting.may_change_unit or _SHORTEST_LAG < typical < _LONGEST_LAG
        super().__init__(times, 1.0 if keeps_unit else times.step or typical)
        self._name = name
        step = self.step
        self._has_odd_lags = self.whole and bool((self.lags % 2).any())
        self.beat = 1.0 if self._has_odd_lags else times.step / self.unit
        top = min(math.exp(-0.01 / self.extent), 1 - 1e-15)
        start, *others = (max(rho ** (1 / step), 1e-200) for rho in (0.5, 0.1, 0.9, 0.3 ** (step / self.extent)))
        if self.beat:
            others += [-(start**self.beat), -(others[-1] ** self.beat)]
            rho = Parameter(
                name, -1, 1, start, (-1 + 1e-6, top), power=self.beat, others=tuple(others), edges=("", _PERSISTENT)
            )
        else:
            # Irregular lags have no negative powers.
            floor = max(1e-9 ** (1 / step), 1e-280)
            low = "is estimated at zero" if floor > 1e-280 else "is too small to hold"
            rho = Parameter(
                name,
                0,
                1,
                start,
                (floor, top),
                knee=1e-9,
                power=step,
                closed=(True, False),
                others=tuple(others),
                edges=(low, _PERSISTENT),
            )
        self.parameters = (rho,)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Callable[[Any], Covariances]:
        rho = values[self._name]
        unit = self.beat if rho < 0 else 1.0
        rate = math.log(abs(rho)) if rho else -1e300

        def covariances(lags: Array) -> Covariances:
            lags = lags if unit == 1 else lags / unit
            with np.errstate(over="ignore"):
                logs = lags * rate
                powers = np.exp(np.maximum(logs, _LEAST_LOG_CORRELATION))
                # A mask is the fastest way to zero entries of a large array.
                powers *= logs > _LEAST_LOG_CORRELATION
            if rho < 0:
                powers *= self._signs(lags)
            if self._name not in wanted:
                return powers, {}
            if self._has_odd_lags and rate < _LEAST_LOG_CORRELATION:
                # At ρ = 0 the derivative of ρ^lag is 1 at a lag of 1, and 0 at any other.
                return powers, {self._name: np.where(lags == 1, 1.0, 0.0)}
            return powers, {self._name: lags * powers / (rho or 1)}

        return covariances

    def fading_lag(self, values: Values) -> float:
        rho = values[self._name]
        return (self.beat if rho < 0 else 1.0) / -math.log(max(abs(rho), 1e-300))

    def _signs(self, beats: Array) -> Array:
        if not self._has_odd_lags:
            return np.cos(np.pi * beats)
        if (beats != np.round(beats)).any():
            raise InputError(
                f"{self._name} is negative, so '{self.inputs[0]}' must be whole steps from the fit's times."
            )
        return 1 - 2 * (beats % 2)

    def scale_words(self, label: str, values: Values) -> str | None:
        times = self.times
        rho = values[self._name]
        lag = self.unit * (self.beat if rho < 0 else 1)
        if not times.dated and lag == 1 and times.step in (0, 1):
            return None
        words = f"{label}.{self._name} is the correlation at a lag of {times.length(lag)}"
        if times.step and not math.isclose(times.step, lag):
            over_step = math.copysign(abs(rho) ** (times.step / lag), rho)
            words += f"; at the data's step, {times.length(times.step)}, it is {over_step:.3g}"
        return words

    def form(self, points: Array, whole: Pattern) -> Form:
        return chain_form(points, whole)


def _from_partial(partial: Array) -> list[Array]:
    """Return the coefficients of each order from the partial autocorrelations, by the Durbin–Levinson recursion."""
    orders = [partial[:0]]
    for last in partial:
        orders.append(np.append(orders[-1] - last * orders[-1][::-1], last))
    return orders


def _to_partial(coefficients: Array) -> Array:
    """Return the partial autocorrelations of an autoregression with these coefficients."""
    partial = coefficients.copy()
    for order in range(len(partial) - 1, 0, -1):
        partial[:order] = (partial[:order] + partial[order] * partial[:order][::-1]) / (1 - partial[order] ** 2)
    return partial


class _Stationary(JointScale):
    """Coordinates in which every point has its roots outside the unit circle: atanh of partial autocorrelations."""

    def __init__(self, order: int, sign: float) -> None:
        self._order, self._sign = order, sign

    def expand(self, x: Array, unit: float) -> Array:
        return self._sign * _from_partial(np.tanh(x))[-1]

    def reduce(self, values: Array, unit: float) -> Array:
        with np.errstate(all="ignore"):
            return np.arctanh(_to_partial(self._sign * values))

    def box(self) -> tuple[Array, Array]:
        upper = np.full(self._order, 7.0 if self._order == 1 else 4.5)
        return -upper, upper

    def remark(self, values: Array) -> None:
        return None


class Arma(Clock):
    """The autocorrelation of f(t) = Σ ar[k]·f(t−k) + e(t) + Σ ma[k]·e(t−k)."""

    def __init__(self, times: Times, p: Any, q: Any) -> None:
        # Copies may start at different times, which must all lie on the steps.
        step = times.step and common_step(np.diff(np.unique(times.elapsed)))
        super().__init__(times, step if step and times.step <= MAX_ORDER * step else 1.0)
        self.p, self.q = check_count("p", p, 0), check_count("q", q, 0)
        if not 1 <= max(self.p, self.q) <= MAX_ORDER:
            raise InputError(f"The larger of p and q must lie from 1 to {MAX_ORDER}.")
        self.encode([times.column])
        if (stride := int(self.lags.min())) > 1:
            self.notes = (
                f"The times in '{times.name}' are at least {stride} apart, in steps of {times.length(self.unit)}, so "
                "arma's coefficients are not determined. Count time in steps of the series, or use ar1.",
            )
        ar = self._coefficients("ar", self.p, sign=1, start=0.4, stride=stride)
        ma = self._coefficients("ma", self.q, sign=-1, start=0.15, stride=1)
        self.parameters = (*ar, *ma)

    @staticmethod
    def _coefficients(name: str, order: int, sign: float, start: float, stride: int) -> list[Parameter]:
        """Return the parameters name[1] to name[order]. `start` is the first one's effect over a `stride`."""
        start, *others = (math.copysign(abs(value) ** (1 / stride), value) for value in (start, -0.6, 0.8))
        joint = _Stationary(order, sign)
        parameters = []
        for k in range(1, order + 1):
            name_k = f"{name}[{k}]"
            bound = math.comb(order, k)
            if k == 1:
                parameters.append(Parameter(name_k, -bound, bound, start, joint=joint, others=tuple(others)))
            else:
                parameters.append(Parameter(name_k, -bound, bound, 0.0, joint=joint, others=()))
        return parameters

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        points = super().encode(columns)
        odd = points[:, 0] != np.round(points[:, 0])
        far = np.abs(points[:, 0]) > MAX_STEPS
        refuse(columns[0], odd, "is not a whole number of steps from the first time. Use ar1, which takes any lags")
        refuse(columns[0], far, f"is over {MAX_STEPS:,} steps from the first time. Count time in steps of the series")
        return points

    def scale_words(self, label: str, values: Values) -> str | None:
        named = self.times.dated or self.unit != 1
        return f"{label} counts in steps of {self.times.length(self.unit)}" if named else None

    def further_starts(self) -> Iterator[dict[str, float]]:
        """Yield strong autoregressions that the moving average all but cancels."""
        if self.p and self.q:
            for value in _STRONG_CORRELATIONS:
                yield {"ar[1]": value, "ma[1]": _CANCELLING * value}

    def _partial(self, values: Values) -> Array:
        return _to_partial(np.array([values[f"ar[{k + 1}]"] for k in range(self.p)]))

    def regressions(self, values: Values) -> Array:
        """Return the filters of orders 0 to p that turn the autoregression into innovations of variance 1."""
        partial = self._partial(values)
        rows = [np.pad(np.append(1, -order), (0, self.p - len(order))) for order in _from_partial(partial)]
        return np.array(rows) / np.sqrt(np.append(1, np.cumprod(1 - partial**2)))[:, None]

    def inner_correlations(self, values: Values, lags: int) -> Array:
        """Return the autocorrelations of the autoregression alone, at lags 0 to `lags`."""
        orders = _from_partial(self._partial(values))
        known = np.ones(1)
        for order in orders[1:]:
            known = np.append(known, order @ known[::-1])
        if not self.p:
            return np.pad(known, (0, lags))
        # Windows of p lags advance by powers of the companion matrix, doubling in number each time.
        windows = known[None, :-1]
        power = np.vstack([np.eye(self.p)[1:], orders[-1][::-1]]).T
        while len(windows) <= lags:
            windows, power = np.vstack([windows, windows @ power]), power @ power
        return windows[: lags + 1, 0]

    def average(self, values: Values) -> Array:
        """Return the weights of the moving average, scaled so that the series has variance 1."""
        weights = np.array([1.0, *(values[f"ma[{k + 1}]"] for k in range(self.q))])
        steps = np.arange(self.q + 1)
        among = self.inner_correlations(values, self.q)[np.abs(steps[:, None] - steps)]
        return weights / np.sqrt(weights @ among @ weights)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Callable[[Any], Covariances]:
        def tables(longest: int) -> Covariances:
            def correlations(at: Values) -> Array:
                inner = self.inner_correlations(at, longest + self.q)
                weights = self.average(at)
                both_ways = np.append(inner[self.q : 0 : -1], inner)
                return np.convolve(both_ways, np.convolve(weights, weights[::-1]), "valid")

            table = correlations(values)
            table = np.where(np.abs(table) <= _LEAST_CORRELATION, 0.0, table)
            names = [item.name for item in self.parameters if item.name in wanted]
            return table, complex_step(correlations, values, names)

        usual = tables(int(self.extent))

        def covariances(lags: Array) -> Covariances:
            steps = lags.astype(np.intp)
            table, slopes = usual if steps.max(initial=0) <= self.extent else tables(steps.max())
            return table[steps], {name: slope[steps] for name, slope in slopes.items()}

        return covariances

    def form(self, points: Array, whole: Pattern) -> Form:
        return Autoregressive(whole, self, points, whole.copy_of(points))
