"""The compound Poisson–gamma distribution: a Poisson number of gamma amounts, which is zero where there are none."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from hglmm.base import work
from hglmm.base.arrays import Array, Index, spans
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response
from hglmm.families.continuous import NO_NOISE
from hglmm.families.links import MAX_EXPONENT, Slopes
from hglmm.families.special import HALF_LOG_TWO_PI, stirling_rest, stirling_rest_slope
from hglmm.families.tabulated import root

_SERIES_DEVIATIONS = 7.5
"""A series is summed over this many standard deviations on each side of its largest term."""
_SPARE_TERMS = 4
"""Further terms on each side. With them, the terms left out come to 10⁻¹³ of the sum."""
_STRIDE = 0.7
"""In standard deviations. Every k-th term of a smooth bell, times k, gives its sum to rounding."""
_CELLS = 200_000
"""Rows times terms in one pass, to bound memory."""
_LONGEST_TABLE = 20_000
"""The number of events below which special functions are looked up in a table."""
_MOST_EVENTS = 1e15
"""Floats still tell whole numbers apart up to here."""
_NEGLIGIBLE = 1e-13
"""The share of a sum under which a term is left out."""
_FIRST_POWER = 1.5


def _series_terms(peaks: Array, deviations: Array, finest: Array) -> Iterator[tuple[Index, Array, Array]]:
    """Yield batches of rows, the numbers of events j (rows, k) at which to evaluate their series, and the stride in j.

    The terms lie about `peaks`, with the standard deviations `deviations`, and change over no less than `finest`. All
    three are (n,).
    """
    reach = _SERIES_DEVIATIONS * deviations + _SPARE_TERMS
    first = np.maximum(np.floor(peaks - reach), 1)
    strides = np.where(first > 1, np.maximum(np.floor(_STRIDE * finest), 1), 1)
    levels = np.ceil(3 * np.log2((peaks + reach - first) / strides + 1))
    for level in np.unique(levels):
        chosen = np.flatnonzero(levels == level)
        count = int(np.ceil(2 ** (level / 3)))
        for batch in spans(len(chosen), _CELLS // count):
            rows = chosen[batch]
            work.spend(15 * work.CALL + 80 * work.ENTRY * len(rows) * count)
            yield rows, first[rows, None] + strides[rows, None] * np.arange(count), strides[rows]


def _log_series(peaks: Array, shape: float, *, slopes: bool) -> Array:
    """Return the log of Dunn and Smyth's series for the density.

    G = log Σⱼ exp(−(1 + α)·D(j) − rest(j) − rest(jα)), where D = j log(j/m) − j + m for the `peaks` m, α is the
    `shape`, and rest is Stirling's. With `slopes`, its derivatives in log m and in α follow: (1 or 3, n).
    """
    found = np.empty((3 if slopes else 1, len(peaks)))
    deviations = np.sqrt(peaks / (1 + shape))
    for rows, events, strides in _series_terms(peaks, deviations, deviations):
        peak = peaks[rows, None]
        most_events = events.max()
        # Few distinct j serve many rows, so their special functions are looked up.
        tabulate = most_events < _LONGEST_TABLE
        known = np.arange(1, most_events + 1) if tabulate else events
        places = events.astype(np.intp) - 1 if tabulate else ...
        distance = events * np.log1p((events - peak) / peak) - (events - peak)
        logs = -(1 + shape) * distance - (stirling_rest(known) + stirling_rest(known * shape))[places]
        largest = logs.max(axis=1)
        weights = np.exp(logs - largest[:, None])
        total = weights.sum(axis=1)
        found[0, rows] = largest + np.log(total * strides)
        if slopes:
            found[1, rows] = (1 + shape) * np.einsum("ij,ij->i", weights, events - peak) / total
            distance += (known * stirling_rest_slope(known * shape))[places]
            found[2, rows] = -np.einsum("ij,ij->i", weights, distance) / total
    return found


def _sum_of_tails(chances: Array, tail: Callable[[Array, Array], Array], shapes: Array, x: Array) -> Array:
    """Return Σⱼ chancesᵢⱼ · tail(shapesᵢⱼ, xᵢ). The tails are costly, so those that cannot count are skipped."""
    rows, likeliest = np.arange(len(x)), chances.argmax(axis=1)
    least = _NEGLIGIBLE * chances[rows, likeliest] * tail(shapes[rows, likeliest], x)
    rows, columns = np.nonzero(chances > least[:, None])
    return np.bincount(rows, chances[rows, columns] * tail(shapes[rows, columns], x[rows]), len(x))


@dataclass(frozen=True)
class _CompoundPoisson:
    """A Poisson number with the mean `rate`, of gamma amounts with this `shape` and `scale`."""

    rate: Array
    shape: Array | float
    scale: Array

    def _smaller_tail(self, y: Array) -> tuple[Array, Array]:
        """Return the smaller tail probability at y, and whether that is the upper one.

        It is Σⱼ Poisson(j) times the tail probability of a sum of j gamma amounts.
        """
        # The value just below zero would round to zero when it is scaled.
        arrays = np.broadcast_arrays(self.rate, self.shape, np.where(y < 0, -1, y / self.scale))
        rate, shape, x = (array.ravel() for array in arrays)
        upper = x > rate * shape
        tails = np.where(upper | (x < 0), 0.0, np.exp(-rate))
        inside = np.flatnonzero((x > 0) & (x < np.inf))
        peaks = np.exp((np.log(rate[inside]) + shape[inside] * np.log(x[inside] / shape[inside])) / (1 + shape[inside]))
        peaks = np.minimum(peaks, _MOST_EVENTS)
        for rows, events, strides in _series_terms(peaks, np.sqrt(peaks), np.sqrt(peaks / (1 + shape[inside]))):
            at = inside[rows]
            chances = np.exp(events * np.log(rate[at, None]) - rate[at, None] - special.gammaln(events + 1))
            for side, tail in ((upper[at], special.gammaincc), (~upper[at], special.gammainc)):
                own = at[side]
                tails[own] += strides[side] * _sum_of_tails(
                    chances[side], tail, events[side] * shape[own, None], x[own]
                )
        return np.minimum(tails, 1).reshape(arrays[0].shape), upper.reshape(arrays[0].shape)

    def cdf(self, y: Array) -> Array:
        tails, upper = self._smaller_tail(y)
        return np.where(upper, 1 - tails, tails)

    def sf(self, y: Array) -> Array:
        tails, upper = self._smaller_tail(y)
        return np.where(upper, tails, 1 - tails)

    def ppf(self, probability: Array | float) -> Array:
        zero_mass = np.exp(-self.rate)
        # Where the quantile is zero, the search gets a harmless target and its result is dropped.
        wanted = np.where(probability <= zero_mass, (1 + zero_mass) / 2, probability)
        centre = np.log((self.rate + 1) * self.shape * self.scale) + 0 * wanted
        found = root(lambda log_y: self.cdf(np.exp(log_y)) - wanted, centre - 1, centre + 1)
        return np.where(probability <= zero_mass, 0, np.exp(found))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return random_state.gamma(random_state.poisson(self.rate, size) * self.shape, self.scale)


class Tweedie(Family):
    """The Tweedie distribution with a power p between 1 and 2, for positive amounts with exact zeros.

    The variance is φμᵖ. With a = p − 1 and b = 2 − p, ℓ = −μᵇ/(φb) at zero. Elsewhere it is the log density at μ = y, ½
    log α − log 2πy + G, less the deviance over 2φ: m·b·(expm1(bδ)/b + expm1(−aδ)/a). Here δ = t − log y, α = b/a, m =
    yᵇ/(φb), and G is Dunn and Smyth's series.
    """

    name = "tweedie"
    effort = 3.0
    support = (0.0, np.inf)
    atoms = (0.0,)
    parameters = (
        Parameter("scale", limits=(1e-6, 1e6), knee=0.05, relative=True, edges=(NO_NOISE, "")),
        Parameter(
            "power",
            lower=1,
            upper=2,
            start=_FIRST_POWER,
            limits=(1.005, 1.995),
            knee=0.05,
            edges=(
                "is at its limit of 1: the responses look like multiples of a count. Try a count family",
                "is at its limit of 2, where the family is the gamma",
            ),
        ),
    )

    @staticmethod
    def _score_terms(rows: Response, t: Array, scale: float, power: float) -> tuple[Array, Array, Array]:
        """Return t, clipped to avoid overflow, and the two terms whose difference is the score: yμ⁻ᵃ/φ and μᵇ/φ."""
        t = np.clip(t, -MAX_EXPONENT, MAX_EXPONENT)
        return t, rows.y * np.exp((1 - power) * t) / scale, np.exp((2 - power) * t) / scale

    @staticmethod
    def _peaks_and_series(rows: Response, scale: float, power: float, *, slopes: bool) -> tuple[Array, Array]:
        """Return m, the number of events at the series' peak, and `_log_series` there (zero where y is zero)."""
        peaks = np.clip(np.exp((2 - power) * rows.log_y) / (scale * (2 - power)), 1e-280, _MOST_EVENTS)
        positive = np.broadcast_to(rows.y > 0, peaks.shape)
        found = np.zeros((3 if slopes else 1, *peaks.shape))
        found[:, positive] = _log_series(peaks[positive], (2 - power) / (power - 1), slopes=slopes)
        return peaks, found

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        scale, power = values
        a, b = power - 1, 2 - power
        t, _, expected = self._score_terms(rows, t, scale, power)
        peaks, (series,) = self._peaks_and_series(rows, scale, power, slopes=False)
        gap = t - rows.log_y
        constant = 0.5 * np.log(b / a) - 2 * HALF_LOG_TWO_PI - rows.log_y + series
        half_deviance = peaks * (np.expm1(b * gap) + b / a * np.expm1(-a * gap))
        return np.where(rows.y > 0, constant - half_deviance, -expected / b)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        scale, power = values
        a, b = power - 1, 2 - power
        _, observed, expected = self._score_terms(rows, t, scale, power)
        return observed - expected, -a * observed - b * expected, a * a * observed - b * b * expected

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        scale, power = values
        a, b = power - 1, 2 - power
        t, observed, expected = self._score_terms(rows, t, scale, power)
        peaks, (_, in_peak, in_shape) = self._peaks_and_series(rows, scale, power, slopes=True)
        gap = t - rows.log_y
        positive = rows.y > 0
        up, down = np.expm1(b * gap), np.expm1(-a * gap)
        in_peak = np.where(positive, in_peak - peaks * (up + b / a * down), -expected / b)
        direct = peaks * (gap * (up + 1) + down / a**2 + b / a * gap * (down + 1)) - (in_shape + 0.5 * a / b) / a**2
        in_power = in_peak * (1 / b - np.where(positive, rows.log_y, t)) + positive * direct
        first, second = observed - expected, -a * observed - b * expected
        return [(-in_peak / scale, -first / scale, -second / scale), (in_power, -t * first, -first - t * second)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * np.exp(values[1] * np.clip(t, -MAX_EXPONENT, MAX_EXPONENT))

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        scale, power = values
        a, b = power - 1, 2 - power
        t, _, expected = self._score_terms(rows, t, scale, power)
        return _CompoundPoisson(rate=expected / b, shape=b / a, scale=scale * a * np.exp(a * t))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield rows.y < 0, "is negative. Use the gaussian or the student family for such data"

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return noise * rows.y.mean() ** (2 - _FIRST_POWER), _FIRST_POWER

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y > 0, rows.log_y, -MAX_EXPONENT)
