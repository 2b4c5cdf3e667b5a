"""Measurements with long tails: families in which the response, or its log, is t plus a scaled error."""

from dataclasses import replace

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Response, stats
from hglmm.families.continuous import NO_NOISE, Gamma, Gaussian, Positive, concentration
from hglmm.families.links import Slopes, bounded_exp
from hglmm.families.special import HALF_LOG_TWO_PI, stirling_rest, stirling_rest_slope

_FIRST_DEGREES = 6.0
_EXTREME_VARIANCE = np.pi**2 / 6
"""Of the log of a Weibull response with a shape of 1."""


class Lognormal(Positive):
    """log y ~ N(t − σ²/2, σ²), so that the mean is exp t."""

    name, links, parameters = "lognormal", Gamma.links, Gaussian.parameters
    weights_divide_dispersion, unit_value, smoothness = False, None, 1e3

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
        return stats().lognorm(np.sqrt(values[0]), scale=bounded_exp(t - values[0] / 2))

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        score = (np.log(np.maximum(y, 0)) - t + values[0] / 2) / np.sqrt(values[0])
        return special.log_ndtr(-score if upper else score)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (noise,)

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.log_y + values[0] / 2


class Weibull(Positive):
    """ℓ = log(k/y) + z − exp z, with z = k(log y − t + log Γ(1 + 1/k)) for the shape k, so that the mean is exp t."""

    name, links = "weibull", Gamma.links
    parameters = (replace(concentration("shape"), limits=(1e-2, 1e3)),)
    weights_divide_dispersion, unit_value, smoothness = False, None, 0.5

    @staticmethod
    def _score(log_y: Array, t: Array, shape: float) -> Array:
        return shape * (log_y - t + special.gammaln(1 + 1 / shape))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        z = self._score(rows.log_y, t, values[0])
        return np.log(values[0]) - rows.log_y + z - bounded_exp(z)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        (k,), hazard = values, bounded_exp(self._score(rows.log_y, t, values[0]))
        return k * (hazard - 1), -k * k * hazard, k**3 * hazard

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (k,), z = values, self._score(rows.log_y, t, values[0])
        hazard, moved = bounded_exp(z), z - special.digamma(1 + 1 / k)
        return [((1 + moved * (1 - hazard)) / k, hazard * (1 + moved) - 1, -k * hazard * (2 + moved))]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(2 * t) * np.expm1(
            special.gammaln(1 + 2 / values[0]) - 2 * special.gammaln(1 + 1 / values[0])
        )

    def information(self, rows: Response, t: Array, *values: float) -> Array:
        return 0 * t + values[0] ** 2

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().weibull_min(values[0], scale=bounded_exp(t - special.gammaln(1 + 1 / values[0])))

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        z = self._score(np.log(np.maximum(y, 0)), t, values[0])
        return -np.exp(z) if upper else np.where(z < -40, z, np.log(-np.expm1(-bounded_exp(z))))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (np.sqrt(_EXTREME_VARIANCE / noise),)

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.log_y + special.gammaln(1 + 1 / values[0])


class Student(Family):
    """ℓ = c(ν) − log σ − ½(ν + 1) log(1 + r²/(νσ²)), with r = y − t. The constant is through Stirling's formula, so
    that the normal limit loses no digits."""

    name, scale, links = "student", "identity", Gaussian.links
    special_cases = ("gaussian",)
    smoothness = 0.3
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
        (scale, df), half = values, values[1] / 2
        constant = half * np.log1p(1 / df) - 0.5 + stirling_rest(half + 0.5) - stirling_rest(half) - HALF_LOG_TWO_PI
        return constant - np.log(scale) - (half + 0.5) * np.log1p(((rows.y - t) / scale) ** 2 / df)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        (scale, df), gap = values, rows.y - t
        inverse = 1 / (df * scale**2 + gap * gap)
        share, weight = gap * gap * inverse, (df + 1) * inverse
        return weight * gap, weight * (2 * share - 1), 2 * weight * gap * inverse * (4 * share - 3)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """Both act through w = νσ², and ν through the factor ν + 1 and the constant too."""
        (scale, df), gap, (first, second, _) = values, rows.y - t, self.derivatives(rows, t, *values)
        share = gap * gap / (df * scale**2 + gap * gap)
        rest = 1 - share
        in_log_w = (df + 1) / 2 * share, -first * rest, (df + 1) * rest * rest * (1 - 4 * share) / (df * scale**2)
        rests = stirling_rest_slope(df / 2 + 0.5) - stirling_rest_slope(df / 2)
        own = (np.log1p(1 / df) - 1 / (df + 1) + rests - np.log1p((gap / scale) ** 2 / df)) / 2
        return [
            ((2 * in_log_w[0] - 1) / scale, 2 * in_log_w[1] / scale, 2 * in_log_w[2] / scale),
            (own + in_log_w[0] / df, first / (df + 1) + in_log_w[1] / df, second / (df + 1) + in_log_w[2] / df),
        ]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        """Infinite up to two degrees of freedom."""
        with np.errstate(divide="ignore"):
            return 0 * t + values[0] ** 2 * values[1] / np.maximum(values[1] - 2, 0)

    def information(self, rows: Response, t: Array, *values: float) -> Array:
        return 0 * t + (values[1] + 1) / (values[1] + 3) / values[0] ** 2

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().t(values[1], t, values[0])

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return np.sqrt(noise * (_FIRST_DEGREES - 2) / _FIRST_DEGREES), _FIRST_DEGREES

    def saturated(self, rows: Response, *values: float) -> Array:
        return rows.y
