"""Families for measurements and proportions."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response, ScipyDistribution
from hglmm.families.links import MAX_EXPONENT, Logit, Slopes, bounded_exp, chain
from hglmm.families.special import HALF_LOG_TWO_PI, stirling_rest, stirling_rest_slope

NO_NOISE = "is at its limit: the latent terms explain all of the variation"
_BETA_MOST_LOGIT = 200
"""The |t| up to which the beta's derivatives, which hold the inverse cube of a shape, fit a float."""
_NEAREST_END = 0.02
"""The beta's starting mean keeps this share of the median's distance from 0 and from 1."""
_LEAST_PRECISION = 0.5
"""The least starting value of the beta's precision."""


def concentration(name: str) -> Parameter:
    """Return a family's parameter that grows as the noise shrinks, such as a shape or a precision."""
    return Parameter(name, limits=(1e-6, 1e6), knee=0.05, power=-1, relative=True, edges=("", NO_NOISE))


class Gaussian(Family):
    """The normal distribution.

    ℓ = ½ log(k / 2π) − ½ k(y − t)², with k = weight / variance.
    """

    name = "gaussian"
    scale = "identity"
    label = "residual"
    is_normal = True
    links: tuple[str, ...] = ("identity", "log", "inverse", "sqrt")
    parameters: tuple[Parameter, ...] = (
        Parameter("variance", limits=(1e-10, 1e6), knee=0.05, relative=True, edges=(NO_NOISE, "")),
    )
    exponential = weights_divide_dispersion = True
    unit_value = 1.0

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        precision = rows.weights / values[0]
        return 0.5 * (np.log(precision) - precision * (rows.y - t) ** 2) - HALF_LOG_TWO_PI

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        precision = rows.weights / values[0]
        zero = np.zeros_like(t)
        return precision * (rows.y - t), zero - precision, zero

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        first, second, _ = self.derivatives(rows, t, *values)
        return [((first * (rows.y - t) - 1) / (2 * values[0]), -first / values[0], -second / values[0])]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] / rows.weights + np.zeros_like(t)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("norm", t, np.sqrt(self.variance(rows, t, *values)))

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        return special.log_ndtr((t - y if upper else y - t) * np.sqrt(rows.weights / values[0]))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (noise * rows.weights.mean(),)


class Positive(Family):
    """A positive measurement whose variance is μ**variance_power / shape."""

    parameters: tuple[Parameter, ...] = (concentration("shape"),)
    support = (0.0, np.inf)
    weights_divide_dispersion = True
    dispersion_power = -1.0
    unit_value: float | None = 1.0
    variance_power = 2

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(self.variance_power * t) / (values[0] * rows.weights)

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield (
            rows.y <= 0,
            f"is zero or negative. For true zeros use hurdle_{self.name} or tweedie; or else the gaussian family",
        )

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (np.exp((self.variance_power - 2) * rows.log_y.mean()) / (noise * rows.weights.mean()),)


class Gamma(Positive):
    """The gamma distribution.

    ℓ = ½ log(k / 2π) − stirling_rest(k) − log y + k(log r − r + 1), with k = shape·weight and r = y/μ.
    """

    name = "gamma"
    exponential = True
    links = ("log", "inverse", "identity", "sqrt", "inverse_squared")

    @staticmethod
    def _log_kernel(rows: Response, t: Array) -> Array:
        """Return log r − r + 1 with r = y/μ: the piece of the log density that depends on the mean, at a shape of 1."""
        gap = rows.log_y - t
        return gap - np.expm1(np.minimum(gap, MAX_EXPONENT))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        shape = values[0] * rows.weights
        constant = 0.5 * np.log(shape) - HALF_LOG_TWO_PI - stirling_rest(shape) - rows.log_y
        return constant + shape * self._log_kernel(rows, t)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        shape = values[0] * rows.weights
        scaled = shape * bounded_exp(rows.log_y - t)
        return scaled - shape, -scaled, scaled

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        first, second, _ = self.derivatives(rows, t, 1.0)
        in_shape = self._log_kernel(rows, t) - stirling_rest_slope(values[0] * rows.weights)
        return [(0.5 / values[0] + rows.weights * in_shape, first, second)]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        shape = values[0] * rows.weights
        return ScipyDistribution("gamma", shape, scale=bounded_exp(t) / shape)


class InverseGaussian(Positive):
    """The inverse Gaussian distribution.

    ℓ = ½ log(λ / 2πy³) − λ(y/μ − 1)² / 2y, with λ = shape·weight.
    """

    name = "inverse_gaussian"
    exponential = True
    variance_power = 3
    links = ("log", "inverse_squared", "inverse", "identity", "sqrt")
    smoothness = 0.5

    @staticmethod
    def _half_deviance(rows: Response, t: Array) -> tuple[Array, Slopes]:
        """Return half the deviance at a shape of 1, weight·(y/μ − 1)² / 2y, and its derivatives in t."""
        r = bounded_exp(rows.log_y - t)
        k = rows.weights / rows.y
        return k * (r - 1) ** 2 / 2, (-k * r * (r - 1), k * r * (2 * r - 1), -k * r * (4 * r - 1))

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        constant = 0.5 * np.log(values[0] * rows.weights) - HALF_LOG_TWO_PI - 1.5 * rows.log_y
        return constant - values[0] * self._half_deviance(rows, t)[0]

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = self._half_deviance(rows, t)[1]
        return -values[0] * first, -values[0] * second, -values[0] * third

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        half_deviance, (first, second, _) = self._half_deviance(rows, t)
        return [(0.5 / values[0] - half_deviance, -first, -second)]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        mean = bounded_exp(t)
        shape = mean**3 / self.variance(rows, t, *values)
        return ScipyDistribution("invgauss", mean / shape, scale=shape)


class ScaledInverseGaussian(InverseGaussian):
    """The inverse Gaussian with λ = shape·μ, whose coefficient of variation is constant."""

    name = "scaled_inverse_gaussian"
    exponential = False
    variance_power = 2
    links = Gamma.links
    smoothness = 1.0

    @staticmethod
    def _half_deviance(rows: Response, t: Array) -> tuple[Array, Slopes]:
        """Return weight·(cosh(t − log y) − 1), which takes the place of half the deviance, and its derivatives in t."""
        gap = np.clip(t - rows.log_y, -MAX_EXPONENT, MAX_EXPONENT)
        odd = rows.weights * np.sinh(gap)
        return 2 * rows.weights * np.sinh(gap / 2) ** 2, (odd, rows.weights * np.cosh(gap), odd)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return super().log_density(rows, t, *values) + t / 2

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = super().derivatives(rows, t, *values)
        return first + 0.5, second, third


class _BetaDistribution(ScipyDistribution):
    def sf(self, y: Array, /) -> Array:
        """SciPy's own takes ten times as long as this, which mirrors the distribution where 1 − y keeps its digits."""
        first, second = self._shapes
        mirrored = special.betainc(second, first, np.clip(1 - y, 0, 1))
        return mirrored if np.all(y > 1e-3) else np.where(y > 1e-3, mirrored, 1 - self.cdf(y))


class Beta(Family):
    """The beta distribution, for proportions.

    ℓ = (a − 1) log y + (b − 1) log(1 − y) − log B(a, b), with a = μφ, b = (1 − μ)φ and φ the precision.

    It is computed through Stirling's formula, so that a huge φ loses no digits.
    """

    name = "beta"
    effort = 6.0
    scale = "logit"
    links = ("logit", "probit", "cloglog")
    parameters = (concentration("precision"),)
    support = (0.0, 1.0)
    unit_value = 1e-12

    @staticmethod
    def _shapes(t: Array, precision: float) -> tuple[Array, Array, Array]:
        """Return t, clipped to avoid overflow, and the shapes a and b there."""
        t = np.clip(t, -_BETA_MOST_LOGIT, _BETA_MOST_LOGIT)
        return t, precision * special.expit(t), precision * special.expit(-t)

    @staticmethod
    def _log_kernel(rows: Response, a: Array, b: Array) -> Array:
        """Return minus the Kullback–Leibler divergence of y from the mean a / (a + b), times a + b."""
        total = a + b
        return a * np.log(rows.y * total / a) + b * np.log((1 - rows.y) * total / b)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        clipped, a, b = self._shapes(t, values[0])
        remainders = stirling_rest(values[0]) - stirling_rest(a) - stirling_rest(b)
        log_normalizer = 0.5 * np.log(a * b / values[0]) - HALF_LOG_TWO_PI - rows.log_y - np.log1p(-rows.y)
        return self._log_kernel(rows, a, b) + remainders + log_normalizer - np.abs(t - clipped)

    @staticmethod
    def _derivatives_in_a(rows: Response, a: Array, b: Array) -> Slopes:
        """Return the derivatives of the log density in a, with a + b held fixed."""
        first = rows.log_y - np.log1p(-rows.y) - special.digamma(a) + special.digamma(b)
        return first, -special.zeta(2, a) - special.zeta(2, b), 2 * (special.zeta(3, a) - special.zeta(3, b))

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        t, a, b = self._shapes(t, values[0])
        m1, m2, m3 = Logit().slopes(t)
        return chain(self._derivatives_in_a(rows, a, b), (values[0] * m1, values[0] * m2, values[0] * m3))

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (phi,) = values
        t, a, b = self._shapes(t, phi)
        m1, m2, _ = Logit().slopes(t)
        remainders = phi * stirling_rest_slope(phi) - a * stirling_rest_slope(a) - b * stirling_rest_slope(b)
        g1, g2, _ = self._derivatives_in_a(rows, a, b)
        first = g1 - a * special.zeta(2, a) + b * special.zeta(2, b)
        second = 2 * phi * (g2 + a * special.zeta(3, a) + b * special.zeta(3, b))
        return [((self._log_kernel(rows, a, b) + remainders + 0.5) / phi, first * m1, second * m1 * m1 + first * m2)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return Logit().slopes(t)[0] / (1 + values[0])

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return _BetaDistribution("beta", *self._shapes(t, values[0])[1:])

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield (
            (rows.y <= 0) | (rows.y >= 1),
            "is not strictly between 0 and 1. Divide percentages by 100; use ordered_beta for true zeros and ones, "
            "and the binomial family with trials= for proportions of a count",
        )

    def first_mean(self, rows: Response) -> Array:
        # A response very near an end says little about how near the mean is.
        middle = np.median(rows.y)
        return np.clip(rows.y, _NEAREST_END * middle, 1 - _NEAREST_END * (1 - middle))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        mean = self.first_mean(rows)
        return (max(1 / (noise * np.mean(mean * (1 - mean))), _LEAST_PRECISION),)


class KnownNoise(Gaussian):
    """The normal distribution with a variance that is not estimated: `noise` / weight."""

    label = "family"
    is_normal = False
    links = ("identity",)
    parameters = ()
    unit_value = None  # type: ignore[assignment]

    def __init__(self, noise: float = 1.0) -> None:
        self.noise = noise

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return super().log_density(rows, t, self.noise)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        return super().derivatives(rows, t, self.noise)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        return []

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return super().variance(rows, t, self.noise)

    def log_tail(self, rows: Response, t: Array, y: Array, upper: bool, *values: float) -> Array:
        return super().log_tail(rows, t, y, upper, self.noise)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return ()
