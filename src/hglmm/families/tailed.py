"""Measurements with long tails: families in which the response, or its log, is t plus a scaled error."""

from dataclasses import replace

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Response, ScipyDistribution
from hglmm.families.continuous import NO_NOISE, Gamma, Gaussian, Positive, concentration
from hglmm.families.links import Slopes, bounded_exp
from hglmm.families.special import HALF_LOG_TWO_PI, stirling_rest, stirling_rest_slope

_FIRST_DEGREES = 6.0
_WILD = 20.0
"""The distance from the median, in median distances, beyond which a response is no guide to a start."""
_EXTREME_VARIANCE = np.pi**2 / 6
"""The variance of the log of a Weibull response with a shape of 1."""


class Lognormal(Positive):
    """The lognormal distribution.

    log y ~ N(t − σ²/2, σ²), so that the mean is exp t.
    """

    name = "lognormal"
    links = Gamma.links
    parameters = Gaussian.parameters
    weights_divide_dispersion = False
    unit_value = None
    smoothness = 1e3

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        gap = rows.log_y - t + values[0] / 2
        return -0.5 * (gap * gap / values[0] + np.log(values[0])) - HALF_LOG_TWO_PI - rows.log_y

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        return (rows.log_y - t) / values[0] + 0.5, 0 * t - 1 / values[0], 0 * t

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        scaled = (rows.log_y - t) / values[0]
        return [((scaled * scaled - 1 / values[0] - 0.25) / 2, -scaled / values[0], 0 * t + values[0] ** -2.0)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(2 * t) * np.expm1(np.minimum(values[0], 100))

    def information(self, rows: Response, t: Array, *values: float) -> Array:
        return 0 * t + 1 / values[0]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("lognorm", np.sqrt(values[0]), scale=bounded_exp(t - values[0] / 2))

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        score = (np.log(np.maximum(y, 0)) - t + values[0] / 2) / np.sqrt(values[0])
        return special.log_ndtr(-score if upper else score)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (noise,)

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.log_y + values[0] / 2


class Weibull(Positive):
    """The Weibull distribution.

    ℓ = log(k/y) + z − exp z, with z = k(log y − t + log Γ(1 + 1/k)) for the shape k, so that the mean is exp t.
    """

    name = "weibull"
    has_hazard_ratios = True
    links = Gamma.links
    parameters = (replace(concentration("shape"), limits=(1e-2, 1e3)),)
    weights_divide_dispersion = False
    unit_value = None
    smoothness = 0.5

    @staticmethod
    def _standardize(log_y: Array, t: Array, shape: float) -> Array:
        """Return z, the log of the cumulative hazard at y."""
        return shape * (log_y - t + special.gammaln(1 + 1 / shape))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        z = self._standardize(rows.log_y, t, values[0])
        return np.log(values[0]) - rows.log_y + z - bounded_exp(z)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        (k,) = values
        hazard = bounded_exp(self._standardize(rows.log_y, t, values[0]))
        return k * (hazard - 1), -k * k * hazard, k**3 * hazard

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (k,) = values
        z = self._standardize(rows.log_y, t, k)
        hazard = bounded_exp(z)
        in_log_k = z - special.digamma(1 + 1 / k)
        return [((1 + in_log_k * (1 - hazard)) / k, hazard * (1 + in_log_k) - 1, -k * hazard * (2 + in_log_k))]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(2 * t) * np.expm1(
            special.gammaln(1 + 2 / values[0]) - 2 * special.gammaln(1 + 1 / values[0])
        )

    def information(self, rows: Response, t: Array, *values: float) -> Array:
        return 0 * t + values[0] ** 2

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("weibull_min", values[0], scale=bounded_exp(t - special.gammaln(1 + 1 / values[0])))

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        z = self._standardize(np.log(np.maximum(y, 0)), t, values[0])
        if upper:
            return -np.exp(z)
        # Far in the lower tail, log(1 − exp(−exp z)) equals z to rounding.
        return np.where(z < -40, z, np.log(-np.expm1(-bounded_exp(z))))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (np.sqrt(_EXTREME_VARIANCE / noise),)

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.log_y + special.gammaln(1 + 1 / values[0])


class Student(Family):
    """Student's t distribution, with the scale σ and ν degrees of freedom.

    ℓ = c(ν) − log σ − ½(ν + 1) log(1 + r²/(νσ²)), with r = y − t. The constant is through Stirling's formula, so that
    the normal limit loses no digits.
    """

    name = "student"
    scale = "identity"
    links = Gaussian.links
    special_cases = ("gaussian",)
    smoothness = 0.3
    effort = 2.0
    parameters = (
        Parameter("scale", limits=(1e-8, 1e3), knee=0.05, relative=True, edges=(NO_NOISE, "")),
        Parameter(
            "df",
            start=_FIRST_DEGREES,
            limits=(1.0, 1e6),
            knee=0.05,
            power=-1,
            edges=(
                "is at its limit of 1: the response's tails are too long for a mean, and the fit is of its median",
                "is at the normal limit: the tails are no longer than the gaussian family's",
            ),
        ),
    )

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        scale, df = values
        half = df / 2
        constant = half * np.log1p(1 / df) - 0.5 + stirling_rest(half + 0.5) - stirling_rest(half) - HALF_LOG_TWO_PI
        return constant - np.log(scale) - (half + 0.5) * np.log1p(((rows.y - t) / scale) ** 2 / df)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        scale, df = values
        gap = rows.y - t
        inverse = 1 / (df * scale**2 + gap * gap)
        share, weight = gap * gap * inverse, (df + 1) * inverse
        return weight * gap, weight * (2 * share - 1), 2 * weight * gap * inverse * (4 * share - 3)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """Return the derivatives in σ and in ν of the log density and of its first two derivatives in t.

        Both act through w = νσ². ν also acts directly, through the factor ν + 1 and the constant.
        """
        scale, df = values
        gap = rows.y - t
        first, second, _ = self.derivatives(rows, t, *values)
        share = gap * gap / (df * scale**2 + gap * gap)
        complement = 1 - share
        in_log_w = (
            (df + 1) / 2 * share,
            -first * complement,
            (df + 1) * complement * complement * (1 - 4 * share) / (df * scale**2),
        )
        remainders = stirling_rest_slope(df / 2 + 0.5) - stirling_rest_slope(df / 2)
        direct = (np.log1p(1 / df) - 1 / (df + 1) + remainders - np.log1p((gap / scale) ** 2 / df)) / 2
        return [
            ((2 * in_log_w[0] - 1) / scale, 2 * in_log_w[1] / scale, 2 * in_log_w[2] / scale),
            (direct + in_log_w[0] / df, first / (df + 1) + in_log_w[1] / df, second / (df + 1) + in_log_w[2] / df),
        ]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        """Return the variance, which is infinite up to two degrees of freedom."""
        with np.errstate(divide="ignore"):
            return 0 * t + values[0] ** 2 * values[1] / np.maximum(values[1] - 2, 0)

    def information(self, rows: Response, t: Array, *values: float) -> Array:
        return 0 * t + (values[1] + 1) / (values[1] + 3) / values[0] ** 2

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("t", values[1], loc=t, scale=values[0])

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return np.sqrt(noise * (_FIRST_DEGREES - 2) / _FIRST_DEGREES), _FIRST_DEGREES

    def first_mean(self, rows: Response) -> Array:
        """Return the responses with any wild ones drawn in, since starts and scales are taken from these."""
        middle = np.median(rows.y)
        gaps = np.quantile(np.abs(rows.y - middle), [0.5, 0.75, 0.9, 1])
        reach = _WILD * gaps[np.argmax(gaps > 0)]
        return np.clip(rows.y, middle - reach, middle + reach)

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.y
