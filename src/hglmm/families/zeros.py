"""Count families whose zeros are removed or added to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response
from hglmm.families.counts import NegativeBinomial, Poisson
from hglmm.families.links import Slopes, chain

_ZERO = Response(np.zeros(1), np.ones(1), np.ones(1))
_LOG_SERIES = (
    "has run to zero, the log-series limit. The intercept falls with it, so only the slopes and the means hold"
)
_LEAST_TAIL, _ZERO_ROUNDING = 1e-16, 1e-12
"""The smallest tail whose quantile is finite, and a probability of zero that is only rounding."""
_LOWEST_T = -200
"""The odds of a zero are about exp(−t), and their cube must fit a float."""
_SURELY_ONE = -40.0
"""The density of a truncated count of 1 rises as t falls, and here it is 1 to rounding."""
_FIRST_ZERO_PROBABILITY = (0.02, 0.5)
"""The range of a start, clear of the ends of the search's scale."""


@dataclass(frozen=True)
class _Reweighted:
    """A count distribution whose positive counts are `kept` times as likely; zero takes what is left."""

    base: Any
    kept: Array | float

    def sf(self, count: Array) -> Array:
        return np.where(count < 0, 1.0, np.minimum(self.kept * self.base.sf(count), 1))

    def cdf(self, count: Array) -> Array:
        return 1 - self.sf(count)

    def ppf(self, probability: Array | float) -> Array:
        tail = np.clip((1 - probability) / self.kept, _LEAST_TAIL, 1)
        is_zero = self.cdf(np.zeros(1)) >= np.maximum(probability, _ZERO_ROUNDING)
        return np.where(is_zero, 0, np.maximum(self.base.isf(tail), 1))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))


class _Modified(Family):
    """A base family, changed by a function h of q, its log probability of zero."""

    base: ClassVar[Family]
    discrete = True
    links = Poisson.links

    def faults(self, rows: Response) -> Iterator[Fault]:
        return self.base.faults(rows)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return self.base.starts(rows, noise)

    def _through_zero(self, t: Array, outer: Slopes, values: tuple[float, ...]) -> list[Slopes]:
        """The derivatives in the base's parameters of h(q) and of its first two derivatives in t."""
        h1, h2, h3 = outer
        q1, q2, _ = self.base.derivatives(_ZERO, t, *values)
        return [
            (h1 * p0, h2 * p0 * q1 + h1 * p1, h3 * p0 * q1 * q1 + h2 * (p0 * q2 + 2 * q1 * p1) + h1 * p2)
            for p0, p1, p2 in self.base.parameter_derivatives(_ZERO, t, *values)
        ]


def _add(first: Slopes, second: Slopes, share: Array | float = 1.0) -> Slopes:
    """share·first + second, for each derivative."""
    return share * first[0] + second[0], share * first[1] + second[1], share * first[2] + second[2]


class _Truncated(_Modified):
    """h = −log(1 − exp q)."""

    def _positive(self, t: Array, values: tuple[float, ...]) -> tuple[Array, Array]:
        """t, held where the odds of a zero can be cubed, and the base's probability of a positive count."""
        t = np.maximum(t, _LOWEST_T)
        return t, -np.expm1(self.base.log_density(_ZERO, t, *values))

    @staticmethod
    def _outer(positive: Array) -> Slopes:
        """The derivatives of h in q, from 1 − exp q. The first is the odds of a zero."""
        odds = 1 / positive - 1
        return odds, odds / positive, odds / positive * (1 + 2 * odds)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        t, positive = self._positive(t, values)
        return self.base.log_density(rows, t, *values) - np.log(positive)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        t, positive = self._positive(t, values)
        zero = chain(self._outer(positive), self.base.derivatives(_ZERO, t, *values))
        return _add(self.base.derivatives(rows, t, *values), zero)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        t, positive = self._positive(t, values)
        zero = self._through_zero(t, self._outer(positive), values)
        return list(map(_add, self.base.parameter_derivatives(rows, t, *values), zero))

    def mean(self, t: Array, *values: float) -> Array:
        t, positive = self._positive(t, values)
        return self.base.mean(t) / positive

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        t, positive = self._positive(t, values)
        mean = self.base.mean(t)
        second_moment = (self.base.variance(rows, t, *values) + mean**2) / positive
        return np.maximum(second_moment - (mean / positive) ** 2, mean / 4)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        t, positive = self._positive(t, values)
        return _Reweighted(self.base.distribution(rows, t, *values), 1 / positive)

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield from self.base.faults(rows)
        yield rows.y == 0, f"is zero. Leave those rows out, or use the {self.base.name} family"

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y == 1, _SURELY_ONE, super().saturated(rows, *values))


class TruncatedPoisson(_Truncated):
    name, base = "truncated_poisson", Poisson()


class TruncatedNegativeBinomial(_Truncated):
    name, base = "truncated_negative_binomial", NegativeBinomial()
    special_cases = ("truncated_poisson",)
    parameters = tuple(replace(item, edges=(_LOG_SERIES, item.edges[1])) for item in NegativeBinomial.parameters)


_ZERO_PROBABILITY = Parameter(
    "zero_probability",
    0,
    1,
    0.2,
    limits=(1e-10, 1 - 1e-6),
    knee=0.01,
    closed=(True, False),
    others=(0.02, 0.5),
    edges=("is estimated at zero: the counts show no extra zeros", ""),
)


class _Inflated(_Modified):
    """h = log(π + (1 − π) exp q) for the zeros, with π the first parameter."""

    def _zeros(self, rows: Response, t: Array, values: tuple[float, ...]) -> tuple[Array, Array, Slopes]:
        """q, h, and the derivatives of h in q, which are zero for a positive count."""
        q = self.base.log_density(_ZERO, t, *values[1:])
        counted = np.log1p(-values[0]) + q
        h = np.logaddexp(np.log(max(values[0], 1e-300)), counted)
        share = np.exp(counted - h) * (rows.y == 0)
        spread = share * (1 - share)
        return q, h, (share, spread, spread * (1 - 2 * share))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        counted = np.log1p(-values[0]) + self.base.log_density(rows, t, *values[1:])
        return np.where(rows.y == 0, np.logaddexp(np.log(max(values[0], 1e-300)), counted), counted)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        zero = chain(self._zeros(rows, t, values)[2], self.base.derivatives(_ZERO, t, *values[1:]))
        return _add(self.base.derivatives(rows, t, *values[1:]), zero, rows.y > 0)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        q, h, outer = self._zeros(rows, t, values)
        q1, q2, _ = self.base.derivatives(_ZERO, t, *values[1:])
        moved = -outer[0] * np.exp(-h) / (1 - values[0])
        own = np.where(rows.y == 0, -np.expm1(q) * np.exp(-h), -1 / (1 - values[0]))
        counted = self.base.parameter_derivatives(rows, t, *values[1:])
        zero = self._through_zero(t, outer, values[1:])
        return [
            (own, moved * q1, moved * (1 - 2 * outer[0]) * q1 * q1 + moved * q2),
            *(_add(first, second, rows.y > 0) for first, second in zip(counted, zero, strict=True)),
        ]

    def mean(self, t: Array, *values: float) -> Array:
        return (1 - values[0]) * self.base.mean(t)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return (1 - values[0]) * (self.base.variance(rows, t, *values[1:]) + values[0] * self.base.mean(t) ** 2)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return _Reweighted(self.base.distribution(rows, t, *values[1:]), 1 - values[0])

    def first_mean(self, rows: Response) -> Array:
        # Among large counts a zero is an added one, and says nothing of the mean.
        typical = np.median(rows.y[rows.y > 0]) if rows.y.any() else 0.0
        return np.where(rows.y > 0, rows.y + 0.5, max(0.5, typical - 2))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (float(np.clip(np.mean(rows.y == 0) / 2, *_FIRST_ZERO_PROBABILITY)), *self.base.starts(rows, noise))

    def saturated(self, rows: Response, *values: float) -> Array:
        return self.base.saturated(rows, *values[1:])


class ZeroInflatedPoisson(_Inflated):
    name, base = "zero_inflated_poisson", Poisson()
    special_cases = ("poisson",)
    parameters = (_ZERO_PROBABILITY,)


class ZeroInflatedNegativeBinomial(_Inflated):
    name, base = "zero_inflated_negative_binomial", NegativeBinomial()
    special_cases = ("poisson", "negative_binomial", "zero_inflated_poisson")
    parameters = (_ZERO_PROBABILITY, *NegativeBinomial.parameters)
