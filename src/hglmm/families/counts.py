"""Families for counts and for successes out of trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response, ScipyDistribution
from hglmm.families.links import MAX_EXPONENT, Logit, Slopes, bounded_exp, chain
from hglmm.families.quantiles import NegativeBinomialDistribution
from hglmm.families.special import log_rising, rising_slopes, stirling_rest, stirling_rest_slope
from hglmm.families.tabulated import Tabulated

_POISSON_LIMIT = "is at the Poisson limit: the counts show no further overdispersion"
_BINOMIAL_LIMIT = "is at the binomial limit: the counts show no further overdispersion"


class Poisson(Family):
    """The Poisson distribution.

    ℓ = yt − μ − log y!, with μ = exp t.
    """

    name = "poisson"
    is_never_underdispersed = True
    links = ("log", "identity", "sqrt")
    discrete = exponential = True
    support = (0.0, np.inf)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        # Centred on t = log y, so that counts in the millions lose no digits.
        return rows.y * (t - rows.log_y) - (bounded_exp(t) - rows.y) + rows.poisson_constant

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        minus_mean = -bounded_exp(t)
        return rows.y + minus_mean, minus_mean, minus_mean

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(t)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("poisson", bounded_exp(t))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield rows.y < 0, "is negative, which a count cannot be. Use the gaussian family for such data"
        if self.has_likelihood:
            yield (
                rows.y != np.round(rows.y),
                "is not a whole number. Model the count with offset(log(exposure)), or use the gamma or "
                "quasipoisson family",
            )


class NegativeBinomial(Poisson):
    """The negative binomial distribution, whose variance is μ + μ²/k.

    ℓ = log(Γ(y + k) / (Γ(k) y!)) + y log s + k log(1 − s), with k the shape and s = μ / (k + μ) the `share`.

    It is computed through Stirling's formula, so that the Poisson limit of a huge k loses no digits.
    """

    name = "negative_binomial"
    is_never_underdispersed = has_log_series_limit = True
    effort = 2.0
    exponential = False
    special_cases = ("poisson",)
    parameters = (
        Parameter(
            "shape",
            limits=(1e-6, 1e8),
            knee=0.05,
            power=-1,
            relative=True,
            edges=("", _POISSON_LIMIT),
        ),
    )

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        (shape,) = values
        y = rows.y
        mean = bounded_exp(t)
        remainders = stirling_rest(y + shape) - stirling_rest(shape) - 0.5 * np.log1p(y / shape)
        return y * (t - rows.log_y) + (y + shape) * _log_ratio(y, mean, shape) + remainders + rows.poisson_constant

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        (shape,) = values
        mean = bounded_exp(t)
        share, complement = mean / (shape + mean), shape / (shape + mean)
        second = -(rows.y + shape) * share * complement
        return (rows.y - mean) * complement, second, second * (complement - share)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (shape,) = values
        y = rows.y
        mean = bounded_exp(t)
        share, complement = mean / (shape + mean), shape / (shape + mean)
        excess = (y - mean) / (shape + mean)
        remainders = stirling_rest_slope(y + shape) - stirling_rest_slope(shape) + y / (2 * shape * (y + shape))
        score = _log_ratio(y, mean, shape) - excess + remainders
        return [(score, excess * share, share * (excess * (complement - share) - share))]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        mean = bounded_exp(t)
        return mean + mean**2 / values[0]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return NegativeBinomialDistribution(values[0], np.minimum(values[0] / (values[0] + bounded_exp(t)), 1 - 1e-16))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (1 / noise,)

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y > 0, rows.log_y, -MAX_EXPONENT)


def _log_ratio(y: Array, mean: Array, shape: float) -> Array:
    """Return log((y + shape) / (mean + shape)), accurately whether the ratio is near 1 or near 0."""
    return np.sign(y - mean) * np.log1p(np.abs(y - mean) / (shape + np.minimum(y, mean)))


class LinearNegativeBinomial(Poisson):
    """The negative binomial with the shape k = μ/φ, whose variance is μ(1 + φ)."""

    name = "linear_negative_binomial"
    is_never_underdispersed = has_log_series_limit = False
    effort = 6.0
    exponential = False
    special_cases = ("poisson",)
    parameters = (Parameter("scale", limits=(1e-7, 1e6), knee=0.05, relative=True, edges=(_POISSON_LIMIT, "")),)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        shape: Any = bounded_exp(t) / values[0]
        return NegativeBinomial().log_density(rows, np.clip(t, -MAX_EXPONENT, MAX_EXPONENT), shape)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        shape = bounded_exp(t) / values[0]
        first, second, third = rising_slopes(shape, rows.y)
        # The term k·log(1 + φ) of the log density is its own derivative in t.
        linear = shape * np.log1p(values[0])
        return first - linear, second - linear, third - linear

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """Return the derivatives in φ of the log density and of its first two derivatives in t.

        A rise in log φ lowers log k as a fall in t does, and adds (y − μ)/(1 + φ).
        """
        (scale,) = values
        first, second, third = self.derivatives(rows, t, *values)
        shrunk = bounded_exp(t) / (1 + scale)
        score = (rows.y / (1 + scale) - shrunk - first) / scale
        return [(score, -(shrunk + second) / scale, -(shrunk + third) / scale)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(t) * (1 + values[0])

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return NegativeBinomialDistribution(bounded_exp(t) / values[0], 1 / (1 + values[0]))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (noise * max(rows.y.mean(), 1),)


class Binomial(Family):
    """The binomial distribution.

    ℓ = log C(m, y) + yt − m log(1 + exp t) for m trials, computed in |t| so that neither tail overflows.
    """

    name = "binomial"
    scale = "logit"
    links: tuple[str, ...] = ("logit", "probit", "cloglog")
    discrete = exponential = has_trials = True
    support = (0.0, np.inf)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        unlikely_count = np.where(t > 0, rows.trials - rows.y, rows.y)
        size = np.abs(t)
        return rows.log_choose - unlikely_count * size - rows.trials * np.log1p(np.exp(-size))

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        odds = bounded_exp(t)
        complement = 1 / (1 + odds)
        mean = odds * complement
        second = -rows.trials * mean * complement
        return rows.y * complement - (rows.trials - rows.y) * mean, second, second * (complement - mean)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return Logit().slopes(np.clip(t, -MAX_EXPONENT, MAX_EXPONENT))[0] / rows.trials

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return ScipyDistribution("binom", rows.trials.astype(np.int64), special.expit(t))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield rows.y < 0, "is negative. Successes are counted from 0"
        yield (
            rows.y > rows.trials,
            "is above the number of trials. Give the trials with trials=, or write cbind(successes, failures)",
        )
        if self.has_likelihood:
            yield (
                rows.y != np.round(rows.y),
                "is not a whole number. Give the successes as counts with trials=, or use the beta or "
                "quasibinomial family for proportions",
            )


class BetaBinomial(Binomial):
    """The beta-binomial distribution, for overdispersed successes out of trials.

    ℓ = log C(m, y) + R(a, y) + R(b, m − y) − R(φ, m), with a = μφ, b = (1 − μ)φ and R(k, y) = log(Γ(k + y)/Γ(k)).
    """

    name = "beta_binomial"
    effort = 10.0
    exponential = False
    special_cases = ("binomial",)
    parameters = (
        Parameter("precision", limits=(1e-6, 1e7), knee=0.05, power=-1, relative=True, edges=("", _BINOMIAL_LIMIT)),
    )

    @staticmethod
    def _shapes(t: Array, precision: float) -> tuple[Array, Array]:
        """Return the shapes a = μφ and b = (1 − μ)φ."""
        t = np.clip(t, -MAX_EXPONENT, MAX_EXPONENT)
        return precision * special.expit(t), precision * special.expit(-t)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        a, b = self._shapes(t, values[0])
        return (
            rows.log_choose
            + log_rising(a, rows.y)
            + log_rising(b, rows.trials - rows.y)
            - log_rising(a + b, rows.trials)
        )

    def _chain_factors(self, rows: Response, t: Array, precision: float) -> list[tuple[Slopes, Slopes]]:
        """Return the chain rule's factors for each of the shapes a and b.

        They are the derivatives of R in the log shape, and those of the log shape in t.
        """
        a, b = self._shapes(t, precision)
        second = -a * b / precision**2
        third = second * (b - a) / precision
        return [
            (rising_slopes(a, rows.y), (b / precision, second, third)),
            (rising_slopes(b, rows.trials - rows.y), (-a / precision, second, third)),
        ]

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = np.sum([chain(*factors) for factors in self._chain_factors(rows, t, values[0])], axis=0)
        return first, second, third

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (precision,) = values
        by_shape = [
            (r1, r2 * g1, r3 * g1 * g1 + r2 * g2)
            for (r1, r2, r3), (g1, g2, _) in self._chain_factors(rows, t, precision)
        ]
        score, first, second = np.sum(by_shape, axis=0) / precision
        of_total = rising_slopes(precision + np.zeros_like(rows.trials), rows.trials)[0]
        return [(score - of_total / precision, first, second)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return super().variance(rows, t) * (values[0] + rows.trials) / (values[0] + 1)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        def log_mass(y: Array, trials: Array, t: Array, precision: Any) -> Array:
            counts = Response(np.minimum(y, trials), trials, trials)
            return np.where(y > trials, -np.inf, self.log_density(counts, t, precision))

        return Tabulated(log_mass, 0 * t, rows.trials, (rows.trials, t, values[0]))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield from super().faults(rows)
        single = np.full(rows.y.shape, (rows.trials == 1).all())
        yield single, "has one trial, which can show no overdispersion. Give trials=, or use the binomial family"

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (4 / noise,)


class _Quasi(Family):
    """A family that specifies only a mean and a variance.

    The parent's log density serves as the quasi-likelihood at a scale of 1.
    """

    parameters = (Parameter("scale"),)
    has_likelihood = False
    unit_value = 1.0
    distribution = Family.distribution


class QuasiPoisson(_Quasi, Poisson):
    name = "quasipoisson"

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * Poisson.variance(self, rows, t)


class QuasiBinomial(_Quasi, Binomial):
    name = "quasibinomial"

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * Binomial.variance(self, rows, t)
