"""What a response distribution must supply, with general defaults for most of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Parameter
from hglmm.families.links import LINKS, MAX_EXPONENT, Link, Slopes

Fault = tuple[Array, str]
"""Rows that a family cannot take, and the end of a sentence that says why and what to do."""
_STEP_IN_T, _STEP_IN_PARAMETER = 0.02, 3e-3
"""Steps for differences, the second on a parameter's own scale. High-order formulas let them stay clear of rounding."""
_SATURATED_REACH, _BISECTIONS = 40, 45
"""How far in t a density's peak is sought either way, and the halvings that find it to about 10⁻¹²."""
POSITIVE_SHARE = 0.1
"""The share of the mean size of the responses that stands in at first for one that must be positive and is not."""
STENCIL = range(-3, 4)
"""The multiples of a step at which differences are taken."""


class Distribution(Protocol):
    """The part of a frozen scipy.stats distribution that a response needs."""

    def cdf(self, y: Array, /) -> Array: ...
    def sf(self, y: Array, /) -> Array: ...
    def ppf(self, probability: Array | float, /) -> Array: ...
    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class Response:
    """The response `y` of each row, with its `trials` and `weights` (ones where there are none).

    If some rows are censored, `ends` (2, n) has the least and the greatest value that each response may have. `y` is
    then only a typical value between them.
    """

    y: Array
    trials: Array
    weights: Array
    ends: Array | None = None
    details: Array | None = None
    """Whatever else the likelihood reads of each row, along the first axis: its source, or its history of visits."""

    def take(self, rows: Index | slice) -> "Response":
        ends = None if self.ends is None else self.ends[:, rows]
        details = None if self.details is None else self.details[rows]
        return Response(self.y[rows], self.trials[rows], self.weights[rows], ends, details)

    def drawable(self) -> "Response":
        """With unit weight for the rows that have none, since they are still predicted."""
        return Response(self.y, self.trials, np.where(self.weights > 0, self.weights, 1), details=self.details)

    def as_column(self) -> "Response":
        """Shaped to meet a matrix of linear predictors, one column for each draw."""
        ends = None if self.ends is None else self.ends[..., None]
        return Response(self.y[:, None], self.trials[:, None], self.weights[:, None], ends, self.details)

    @property
    def is_censored(self) -> Array:
        return np.zeros(self.y.shape, bool) if self.ends is None else self.ends[0] < self.ends[1]

    @cached_property
    def proportion(self) -> Array:
        """The response on the scale of the mean."""
        return self.y / self.trials

    @cached_property
    def log_y(self) -> Array:
        """log y, with 0 for a count of zero."""
        return np.log(np.where(self.y > 0, self.y, 1))

    @cached_property
    def poisson_constant(self) -> Array:
        """y log y − y − log y!, the Poisson log density at μ = y."""
        return self.y * self.log_y - self.y - special.gammaln(self.y + 1)

    @cached_property
    def log_choose(self) -> Array:
        """The log of the binomial coefficient of `trials` and `y`."""
        return -np.log1p(self.trials) - special.betaln(self.y + 1, self.trials - self.y + 1)


class Family(ABC):
    """A response distribution, written in t = scale(μ), where `scale` is "log", "logit" or "identity".

    A subclass needs `name`, `log_density` and `variance`. Derivatives default to finite differences, and are worth
    writing for speed. `distribution` is needed for simulation, quantile residuals and new observations. Every method
    gets the values of `parameters` after its other arguments, in order.

    Arrays have an entry for each row, (n,); or t is (n, k), against `rows.as_column()`. Under a formula for the
    dispersion, the first value is such an array too.
    """

    name: str
    scale: str = "log"
    links: tuple[str, ...] = ("log",)
    """The links that it takes, the default first."""
    parameters: tuple[Parameter, ...] = ()
    label: str = "family"
    discrete: bool = False
    has_trials: bool = False
    weights_divide_dispersion: bool = False
    """If so the methods apply `rows.weights` themselves; otherwise weights multiply the log density."""
    exponential: bool = False
    """Whether it is a classical GLM family: any parameter is then a dispersion raised to `dispersion_power`."""
    dispersion_power: float = 1.0
    has_likelihood: bool = True
    unit_value: float | None = None
    """If its one parameter only scales the variance: the value at which the scale is 1."""
    special_cases: tuple[str, ...] = ()
    """The families that it becomes at a limit of its parameters."""
    smoothness: float = 1.0
    """A change in t over which the density has no sharp turn: 1 for one that holds exp t, and a half for exp 2t."""
    effort: float = 1.0
    """The work of its density, as a multiple of Poisson's."""
    support: tuple[float, float] = (-np.inf, np.inf)
    atoms: tuple[float, ...] = ()
    """The values that have a probability of their own, in a family that is not discrete."""
    locations: tuple[str, ...] = ()
    """The parameters that act as coefficients do, and not as a spread."""
    mean_needs_trials: bool = False
    special_cases_inside: bool = False
    """Whether the `special_cases` lie inside the range of its parameters, and not at an end."""
    default_method: str = "reml"
    """For a model with latent terms."""
    without_zeros: "Family | None" = None
    """If its first parameter is a probability of zero: the family that the response follows otherwise."""
    zero_link: str = "logit"
    """The link from that parameter to the predictor of `zero=`."""
    has_visits: bool = False
    """Whether its rows are visits to units, whose occupancy is detected imperfectly."""
    has_hurdle: bool = False
    """Whether that is the probability of any zero, so that the zeros say nothing of the other parameters."""
    is_normal: bool = False
    """Whether it is the normal distribution, with its variance as the one parameter."""
    is_truncated: bool = False
    """Whether the link gives the mean of counts before their zeros were removed."""
    is_never_underdispersed: bool = False
    """Whether it is Poisson's or a mixture of those. Truncated, its variance is then at least a quarter of its mean."""
    has_hazard_ratios: bool = False
    """Whether a ratio of its means is also one of hazards, to the power of minus its shape."""
    has_log_series_limit: bool = False
    """Whether, truncated, it becomes the log-series distribution as its first parameter goes to zero."""
    labels: Sequence[Any] = ()
    """The levels of an ordered response."""
    notes: tuple[str, ...] = ()

    @abstractmethod
    def log_density(self, rows: Response, t: Array, *values: float) -> Array: ...

    @abstractmethod
    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        """The variance of `rows.proportion`."""

    @property
    def scale_link(self) -> Link:
        return LINKS[self.scale]

    def mean(self, t: Array, *values: float) -> Array:
        return self.scale_link.mean(t)

    def mean_of(self, rows: Response, t: Array, *values: float) -> Array:
        """`mean`, for a family in which it may depend on the trials."""
        return self.mean(t, *values)

    @property
    def has_two_stages(self) -> bool:
        """Whether the zeros follow a predictor of their own, and say nothing of the main one."""
        return self.has_hurdle

    @property
    def has_own_mean(self) -> bool:
        """Whether the mean is more than the inverse of the link."""
        return type(self).mean is not Family.mean or type(self).mean_of is not Family.mean_of

    @property
    def dispersion_moves_mean(self) -> bool:
        """Whether the mean may depend on the parameter that `dispersion=` models."""
        return self.has_own_mean

    @property
    def has_threshold(self) -> bool:
        """Whether a response says only between which cuts η plus some noise fell, as a binomial trial does."""
        return bool(self.labels) or (self.has_trials and self.exponential and self.has_likelihood)

    @property
    def cut_names(self) -> list[str]:
        """The names of the cuts between ordered levels, which the user sees in place of an intercept."""
        return [f"cut[{below}|{above}]" for below, above in pairwise(self.labels)]

    def probabilities(self, t: Array, *values: float) -> Array:
        """Return the probability of each of the `labels`, along a first axis."""
        raise UnavailableError(f"The {self.name} family has no ordered levels.")

    def level_codes(self, y: Array) -> Index | None:
        """Return each response's place among the `labels`; or None if responses are shown as they are."""
        return None

    def information(self, rows: Response, t: Array, *values: float) -> Array | None:
        """The expected curvature in t, where the mean's slope and the variance are no guide to it."""
        return None

    def adapted(self, rows: Response) -> "Family":
        """This family as it suits these responses."""
        return self

    def before(self, y: Array) -> Array:
        """The value whose cdf is the probability of less than y."""
        return y - 1 if self.discrete else np.where(np.isin(y, self.atoms), np.nextafter(y, -np.inf), y)

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        """The log probability of more than y, if `upper`; or else of y at most."""
        distribution = self.distribution(rows, t, *values)
        return np.log(distribution.sf(y) if upper else distribution.cdf(y))

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        """Of each row's response."""
        raise UnavailableError(f"The {self.name} family has no distribution to draw from or to take quantiles of.")

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        """The first three derivatives of the log density in t."""
        return differences(lambda at: self.log_density(rows, at, *values), t)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """For each parameter, the derivative in it of the log density and of that one's first two in t."""

        def stack(*at: float) -> Array:
            return np.array([self.log_density(rows, t, *at), *self.derivatives(rows, t, *at)[:2]])

        return [(first, second, third) for first, second, third in self.in_parameters(stack, values)]

    def parameter_scores(self, rows: Response, t: Array, *values: float) -> list[Array]:
        """The first of each of `parameter_derivatives`."""
        if type(self).parameter_derivatives is Family.parameter_derivatives:
            return self.in_parameters(lambda *at: self.log_density(rows, t, *at), values)
        return [slopes[0] for slopes in self.parameter_derivatives(rows, t, *values)]

    def in_parameters(self, function: Callable[..., Array], values: tuple[float, ...]) -> list[Array]:
        """The derivative of a function of the values in each of them, from four points."""

        def moved(place: int, step: float) -> Array:
            return function(*(value + step if other == place else value for other, value in enumerate(values)))

        slopes = []
        for place, (parameter, value) in enumerate(zip(self.parameters, values, strict=True)):
            h = _STEP_IN_PARAMETER * parameter.scale.slope(value)
            slopes.append(
                (8 * (moved(place, h) - moved(place, -h)) - moved(place, 2 * h) + moved(place, -2 * h)) / (12 * h)
            )
        return slopes

    def faults(self, rows: Response) -> Iterator[Fault]:
        """Responses outside the support."""
        return iter(())

    def first_mean(self, rows: Response) -> Array:
        """A mean close to each response, inside the range of the scale."""
        if self.scale == "logit":
            return (rows.y + 0.5) / (rows.trials + 1)
        if self.scale == "log":
            lift = 0.5 if self.discrete else POSITIVE_SHARE * np.abs(rows.y).mean() * (rows.y <= 0)
            return np.maximum(rows.y, 0) + lift
        return rows.y

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        """Starting values for `parameters`, when the family should explain a variance of `noise` in t."""
        return tuple(parameter.start for parameter in self.parameters)

    def saturated(self, rows: Response, *values: float) -> Array:
        """The t at which each row's density is greatest."""
        if self.exponential and self.scale == "identity":
            return rows.y
        if self.exponential:
            with np.errstate(divide="ignore"):
                return np.clip(self.scale_link(rows.proportion), -MAX_EXPONENT, MAX_EXPONENT)
        centre = self.scale_link(self.first_mean(rows))
        reach = _SATURATED_REACH * (np.ptp(rows.y) if self.scale == "identity" else 1.0)
        low, high = centre - reach, centre + reach
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rising = self.derivatives(rows, middle, *values)[0] > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return (low + high) / 2


def differences(function: Callable[[Array], Array], t: Array, h: Array | float = _STEP_IN_T) -> Slopes:
    """Return three derivatives of the function, from seven points."""
    return slopes_from_stencil([function(t + shift * h) for shift in STENCIL], h)


def slopes_from_stencil(found: Sequence[Array] | Array, h: Array | float) -> Slopes:
    """Return three derivatives of a function, from its values at the `STENCIL` of steps h."""
    odd = [found[3 + k] - found[3 - k] for k in (1, 2, 3)]
    even = [found[3 + k] + found[3 - k] - 2 * found[3] for k in (1, 2, 3)]
    return (
        (45 * odd[0] - 9 * odd[1] + odd[2]) / (60 * h),
        (270 * even[0] - 27 * even[1] + 2 * even[2]) / (180 * h**2),
        (-13 * odd[0] + 8 * odd[1] - odd[2]) / (8 * h**3),
    )


class ScipyDistribution:
    """The `Distribution` of this name in scipy.stats, with its `shapes` and `options`.

    SciPy's own frozen distributions take a millisecond each to make.
    """

    def __init__(self, name: str, *shapes: Array | float, **options: Array | float) -> None:
        import scipy.stats  # It takes longer to import than a small fit does to run.

        self._kind, self._shapes, self._options = getattr(scipy.stats, name), shapes, options

    def cdf(self, y: Array, /) -> Array:
        return self._kind.cdf(y, *self._shapes, **self._options)

    def sf(self, y: Array, /) -> Array:
        return self._kind.sf(y, *self._shapes, **self._options)

    def ppf(self, probability: Array | float, /) -> Array:
        return self._kind.ppf(probability, *self._shapes, **self._options)

    def isf(self, tail: Array | float, /) -> Array:
        return self._kind.isf(tail, *self._shapes, **self._options)

    def __getattr__(self, name: str) -> Any:
        """Any other method is that of SciPy's frozen distribution."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._kind(*self._shapes, **self._options), name)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self._kind.rvs(*self._shapes, **self._options, size=size, random_state=random_state)
