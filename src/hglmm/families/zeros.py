"""Families whose zeros are removed, added to or modelled apart. Each is a combination, which takes a base family."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response
from hglmm.families.links import MAX_EXPONENT, Slopes, chain

ZERO_PROBABILITY = "zero_probability"
_LOG_SERIES = (
    "has run to zero, the log-series limit. The intercept falls with it, so only the slopes and the means hold"
)
_LEAST_TAIL = 1e-16
"""The smallest tail probability whose quantile is finite."""
_ZERO_ROUNDING = 1e-12
"""A probability of zero under this is only rounding."""
_ONE_TRIAL = Response(np.zeros(1), np.ones(1), np.ones(1))
_LEAST_POSITIVE = 1e-100
_LOWEST_T = -200
"""The odds of a zero are about exp(−t), and their cube must fit a float."""
_SURELY_ONE = -40.0
"""The density of a truncated count of 1 rises as t falls, and here it is 1 to rounding."""
_FIRST_ZERO_PROBABILITY = (0.02, 0.5)
"""The range of a starting value, clear of the ends of the search's scale."""


@dataclass(frozen=True)
class _Thinned:
    """A mixture of zero, with the probability `share`, and the distribution `rest`."""

    rest: Any
    share: Array | float

    def cdf(self, y: Array) -> Array:
        return self.share * (y >= 0) + (1 - self.share) * self.rest.cdf(y)

    def sf(self, y: Array) -> Array:
        return self.share * (y < 0) + (1 - self.share) * self.rest.sf(y)

    def ppf(self, probability: Array | float) -> Array:
        within = (probability - self.share) / np.maximum(1 - self.share, 1e-300)
        return np.where(within > 0, self.rest.ppf(np.clip(within, _ZERO_ROUNDING, 1)), 0)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        positive = np.maximum(self.rest.rvs(size=size, random_state=random_state), 1e-300)
        is_kept = random_state.random(size) >= self.share
        return positive * is_kept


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


def _zero(rows: Response) -> Response:
    """Return a response of zero, with the trials of `rows`."""
    return Response(np.zeros(1), rows.trials, np.ones(1))


class Modified(Family):
    """A base family, changed by a function h of q, its log probability of zero."""

    prefix: str

    def __init__(self, base: Family) -> None:
        self.base = base
        self.name = f"{self.prefix}_{base.name}"
        for name in ("scale", "links", "parameters", "discrete", "has_trials", "weights_divide_dispersion", "support"):
            setattr(self, name, getattr(base, name))
        self.special_cases = tuple(f"{self.prefix}_{name}" for name in base.special_cases)
        self.special_cases_inside = base.special_cases_inside
        self.effort = 1 + 2 * base.effort

    def faults(self, rows: Response) -> Iterator[Fault]:
        return self.base.faults(rows)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return self.base.starts(rows, noise)

    def _through_zero(self, rows: Response, t: Array, outer: Slopes, values: tuple[float, ...]) -> list[Slopes]:
        """Return the derivatives in the base's parameters of h(q) and of its first two derivatives in t."""
        h1, h2, h3 = outer
        q1, q2, _ = self.base.derivatives(_zero(rows), t, *values)
        return [
            (h1 * p0, h2 * p0 * q1 + h1 * p1, h3 * p0 * q1 * q1 + h2 * (p0 * q2 + 2 * q1 * p1) + h1 * p2)
            for p0, p1, p2 in self.base.parameter_derivatives(_zero(rows), t, *values)
        ]


def _add(first: Slopes, second: Slopes, share: Array | float = 1.0) -> Slopes:
    """Return share·first + second, for each derivative."""
    return share * first[0] + second[0], share * first[1] + second[1], share * first[2] + second[2]


class Truncated(Modified):
    """A count family conditioned on being positive. Its log density is the base's plus h = −log(1 − exp q)."""

    prefix = "truncated"
    is_truncated = True

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.mean_needs_trials = base.has_trials
        if base.has_log_series_limit:
            self.parameters = tuple(replace(item, edges=(_LOG_SERIES, item.edges[1])) for item in base.parameters)

    def _positive(self, rows: Response, t: Array, values: tuple[float, ...]) -> tuple[Array, Array]:
        """Return t, clipped so that the odds of a zero can be cubed, and the base's probability of a positive count."""
        t = np.clip(t, _LOWEST_T, MAX_EXPONENT)
        return t, np.maximum(-np.expm1(self.base.log_density(_zero(rows), t, *values)), _LEAST_POSITIVE)

    @staticmethod
    def _outer(positive: Array) -> Slopes:
        """Return the derivatives of h in q, from 1 − exp q. The first is the odds of a zero."""
        odds = 1 / positive - 1
        return odds, odds / positive, odds / positive * (1 + 2 * odds)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        t, positive = self._positive(rows, t, values)
        return self.base.log_density(rows, t, *values) - np.log(positive)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        t, positive = self._positive(rows, t, values)
        zero = chain(self._outer(positive), self.base.derivatives(_zero(rows), t, *values))
        return _add(self.base.derivatives(rows, t, *values), zero)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        t, positive = self._positive(rows, t, values)
        zero = self._through_zero(rows, t, self._outer(positive), values)
        return list(map(_add, self.base.parameter_derivatives(rows, t, *values), zero))

    def mean_of(self, rows: Response, t: Array, *values: float) -> Array:
        t, positive = self._positive(rows if self.has_trials else _ONE_TRIAL, t, values)
        return self.base.mean(t) / positive

    def mean(self, t: Array, *values: float) -> Array:
        return self.mean_of(_ONE_TRIAL, t, *values)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        t, positive = self._positive(rows, t, values)
        mean = self.base.mean(t)
        second_moment = (self.base.variance(rows, t, *values) + mean**2) / positive
        # This replaces the variance where that is lost to rounding.
        least = mean / 4 if self.base.is_never_underdispersed else self.base.variance(rows, t, *values) * 1e-9
        return np.maximum(second_moment - (mean / positive) ** 2, least)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        t, positive = self._positive(rows, t, values)
        return _Reweighted(self.base.distribution(rows, t, *values), 1 / positive)

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield from self.base.faults(rows)
        yield (
            rows.y == 0,
            f"is zero. Leave those rows out, or use the {self.base.name} or hurdle_{self.base.name} family",
        )

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y == 1, _SURELY_ONE, super().saturated(rows, *values))


_ZERO_PROBABILITY = Parameter(
    ZERO_PROBABILITY,
    0,
    1,
    start=0.2,
    limits=(1e-10, 1 - 1e-6),
    knee=0.01,
    closed=(True, False),
    others=(0.02, 0.5),
    edges=("is estimated at zero: the counts show no extra zeros", ""),
)


class WithZeros(Modified):
    """With the probability π, its first parameter, the response is zero; otherwise it follows the family `rest`."""

    rest: Family

    def _set_rest(self, rest: Family) -> None:
        self.rest = self.without_zeros = rest
        self.parameters = (_ZERO_PROBABILITY, *rest.parameters)
        self.is_truncated = rest.is_truncated

    def mean_of(self, rows: Response, t: Array, *values: float) -> Array:
        return (1 - values[0]) * self.rest.mean_of(rows, t, *values[1:])

    def mean(self, t: Array, *values: float) -> Array:
        return self.mean_of(_ONE_TRIAL, t, *values)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        mean = self.rest.mean_of(rows, t, *values[1:])
        return (1 - values[0]) * (self.rest.variance(rows, t, *values[1:]) + values[0] * mean**2)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return _Thinned(self.rest.distribution(rows, t, *values[1:]), values[0])

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (float(np.clip(np.mean(rows.y == 0) / 2, *_FIRST_ZERO_PROBABILITY)), *self.base.starts(rows, noise))


class Inflated(WithZeros):
    """A count family with extra zeros. The log density of a zero is h = log(π + (1 − π) exp q)."""

    prefix = "zero_inflated"

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self._set_rest(base)
        self.special_cases += (base.name, *base.special_cases)

    @property
    def dispersion_moves_mean(self) -> bool:
        return False

    def _zeros(self, rows: Response, t: Array, values: tuple[float, ...]) -> tuple[Array, Array, Slopes]:
        """Return q, h, and the derivatives of h in q, which are zero for a positive count."""
        q = self.base.log_density(_zero(rows), t, *values[1:])
        counted = np.log1p(-values[0]) + q
        h = np.logaddexp(np.log(np.maximum(values[0], 1e-300)), counted)
        share = np.where(rows.y == 0, np.exp(counted - h), 0.0)
        spread = share * (1 - share)
        return q, h, (share, spread, spread * (1 - 2 * share))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        counted = np.log1p(-values[0]) + self.base.log_density(rows, t, *values[1:])
        return np.where(rows.y == 0, np.logaddexp(np.log(np.maximum(values[0], 1e-300)), counted), counted)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        zero = chain(self._zeros(rows, t, values)[2], self.base.derivatives(_zero(rows), t, *values[1:]))
        return _add(self.base.derivatives(rows, t, *values[1:]), zero, rows.y > 0)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        q, h, outer = self._zeros(rows, t, values)
        q1, q2, _ = self.base.derivatives(_zero(rows), t, *values[1:])
        moved = -outer[0] * np.exp(-h) / (1 - values[0])
        own = np.where(rows.y == 0, -np.expm1(q) * np.exp(-h), -1 / (1 - values[0]))
        counted = self.base.parameter_derivatives(rows, t, *values[1:])
        zero = self._through_zero(rows, t, outer, values[1:])
        return [
            (own, moved * q1, moved * (1 - 2 * outer[0]) * q1 * q1 + moved * q2),
            *(_add(first, second, rows.y > 0) for first, second in zip(counted, zero, strict=True)),
        ]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return _Reweighted(self.base.distribution(rows, t, *values[1:]), 1 - values[0])

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield from self.base.faults(rows)
        single = np.full(rows.y.shape, self.has_trials and (rows.trials == 1).all())
        yield single, "has one trial, in which extra zeros cannot be told from others. Give trials=, or use binomial"

    def first_mean(self, rows: Response) -> Array:
        # Among large counts a zero is an added one, and says nothing of the mean.
        typical = np.median(rows.y[rows.y > 0]) if rows.y.any() else 0.0
        stand_in = np.minimum(
            np.where(rows.y > 0, rows.y, max(0.0, typical - 2.5)), rows.trials if self.has_trials else np.inf
        )
        return self.base.first_mean(replace(rows, y=stand_in))

    def saturated(self, rows: Response, *values: float) -> Array:
        return self.base.saturated(rows, *values[1:])


class Hurdle(WithZeros):
    """A hurdle family, in which π is the probability of any zero.

    The likelihood is a product of that of the zeros and that of `rest`, and the two are fitted apart. This class
    describes the whole response.
    """

    prefix = "hurdle"
    has_hurdle = True
    default_method = "ml"

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self._set_rest(Truncated(base) if base.discrete else base)
        self.atoms = () if base.discrete else (0.0,)
        self.mean_needs_trials = base.has_trials

    def _positive(self, rows: Response) -> Response:
        """Return the responses with each zero replaced by a value that any base family accepts."""
        return replace(rows, y=np.where(rows.y == 0, 1.0 if self.discrete else 0.5, rows.y))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        with np.errstate(all="ignore"):
            rest = np.log1p(-values[0]) + self.rest.log_density(self._positive(rows), t, *values[1:])
            return np.where(rows.y == 0, np.log(values[0]), rest)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = np.where(rows.y == 0, 0, self.rest.derivatives(self._positive(rows), t, *values[1:]))
        return first, second, third

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield rows.y < 0, "is negative. A hurdle's responses are zero or positive"
        for bad, reason in self.base.faults(rows):
            yield bad & (rows.y != 0), reason

    def first_mean(self, rows: Response) -> Array:
        return self.base.first_mean(rows)
