"""Families for counts and for successes out of trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response, stats
from hglmm.families.links import MAX_EXPONENT, Logit, Slopes, bounded_exp, chain
from hglmm.families.special import log_rising, rising_slopes, stirling_rest, stirling_rest_slope
from hglmm.families.tabulated import Tabulated

_POISSON_LIMIT = "is at the Poisson limit: the counts show no further overdispersion"
_BINOMIAL_LIMIT = "is at the binomial limit: the counts show no further overdispersion"


class Poisson(Family):
    """ℓ = yt − μ − log y!, with μ = exp t."""

    name = "poisson"
    links = ("log", "identity", "sqrt")
    discrete = exponential = True
    support = (0.0, np.inf)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        # Centred on t = log y, so that counts in the millions lose no digits.
        return rows.y * (t - rows.log_y) - (bounded_exp(t) - rows.y) + rows.poisson_constant

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        fall = -bounded_exp(t)
        return rows.y + fall, fall, fall

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(t)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().poisson(bounded_exp(t))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield rows.y < 0, "is negative, which a count cannot be. Use the gaussian family for such data"
        if self.has_likelihood:
            yield (
                rows.y != np.round(rows.y),
                "is not a whole number. Model the count with offset(log(exposure)), or use the gamma or "
                "quasipoisson family",
            )


class NegativeBinomial(Poisson):
    """ℓ = log(Γ(y + k) / (Γ(k) y!)) + y log s + k log(1 − s), with k the shape and s = μ / (k + μ) the `share`.

    It is computed through Stirling's formula, so that the Poisson limit of a huge k loses no digits.
    """

    name, exponential = "negative_binomial", False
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
        (shape,), y, mean = values, rows.y, bounded_exp(t)
        rests = stirling_rest(y + shape) - stirling_rest(shape) - 0.5 * np.log1p(y / shape)
        return y * (t - rows.log_y) + (y + shape) * _log_ratio(y, mean, shape) + rests + rows.poisson_constant

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        (shape,), mean = values, bounded_exp(t)
        share, rest = mean / (shape + mean), shape / (shape + mean)
        second = -(rows.y + shape) * share * rest
        return (rows.y - mean) * rest, second, second * (rest - share)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        (shape,), y, mean = values, rows.y, bounded_exp(t)
        share, rest, excess = mean / (shape + mean), shape / (shape + mean), (y - mean) / (shape + mean)
        rests = stirling_rest_slope(y + shape) - stirling_rest_slope(shape) + y / (2 * shape * (y + shape))
        own = _log_ratio(y, mean, shape) - excess + rests
        return [(own, excess * share, share * (excess * (rest - share) - share))]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        mean = bounded_exp(t)
        return mean + mean**2 / values[0]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().nbinom(values[0], np.minimum(values[0] / (values[0] + bounded_exp(t)), 1 - 1e-16))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (1 / noise,)

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y > 0, rows.log_y, -MAX_EXPONENT)


def _log_ratio(y: Array, mean: Array, shape: float) -> Array:
    """log((y + shape) / (mean + shape)), accurate whether the ratio is near 1 or near 0."""
    return np.sign(y - mean) * np.log1p(np.abs(y - mean) / (shape + np.minimum(y, mean)))


class LinearNegativeBinomial(Poisson):
    """The negative binomial with the shape k = μ/φ, whose variance is μ(1 + φ)."""

    name, exponential = "linear_negative_binomial", False
    special_cases = ("poisson",)
    parameters = (Parameter("scale", limits=(1e-7, 1e6), knee=0.05, relative=True, edges=(_POISSON_LIMIT, "")),)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        shape: Any = bounded_exp(t) / values[0]
        return NegativeBinomial().log_density(rows, np.clip(t, -MAX_EXPONENT, MAX_EXPONENT), shape)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        shape = bounded_exp(t) / values[0]
        (first, second, third), fall = rising_slopes(shape, rows.y), shape * np.log1p(values[0])
        return first - fall, second - fall, third - fall

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """A rise in log φ lowers log k as a fall in t does, and adds (y − μ)/(1 + φ)."""
        (scale,), mean, (first, second, third) = values, bounded_exp(t), self.derivatives(rows, t, *values)
        fall = mean / (1 + scale)
        return [((rows.y / (1 + scale) - fall - first) / scale, -(fall + second) / scale, -(fall + third) / scale)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return bounded_exp(t) * (1 + values[0])

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().nbinom(bounded_exp(t) / values[0], 1 / (1 + values[0]))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (noise * max(rows.y.mean(), 1),)


class Binomial(Family):
    """ℓ = log C(m, y) + yt − m log(1 + exp t) for m trials, computed in |t| so that neither tail overflows."""

    name, scale = "binomial", "logit"
    links = ("logit", "probit", "cloglog")
    discrete = exponential = has_trials = True
    support = (0.0, np.inf)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        against = np.where(t > 0, rows.trials - rows.y, rows.y)
        size = np.abs(t)
        return rows.log_choose - against * size - rows.trials * np.log1p(np.exp(-size))

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        odds = bounded_exp(t)
        rest = 1 / (1 + odds)
        mean = odds * rest
        second = -rows.trials * mean * rest
        return rows.y * rest - (rows.trials - rows.y) * mean, second, second * (rest - mean)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return Logit().slopes(np.clip(t, -MAX_EXPONENT, MAX_EXPONENT))[0] / rows.trials

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return stats().binom(rows.trials.astype(np.int64), special.expit(t))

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
    """ℓ = log C(m, y) + R(a, y) + R(b, m − y) − R(φ, m), with a = μφ, b = (1 − μ)φ and R(k, y) = log(Γ(k + y)/Γ(k))."""

    name, exponential = "beta_binomial", False
    special_cases = ("binomial",)
    parameters = (
        Parameter("precision", limits=(1e-6, 1e7), knee=0.05, power=-1, relative=True, edges=("", _BINOMIAL_LIMIT)),
    )

    @staticmethod
    def _shapes(t: Array, precision: float) -> tuple[Array, Array]:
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

    def _sides(self, rows: Response, t: Array, precision: float) -> list[tuple[Slopes, Slopes]]:
        """For a and for b: the derivatives of R in its log, and those of its log in t."""
        a, b = self._shapes(t, precision)
        second = -a * b / precision**2
        third = second * (b - a) / precision
        return [
            (rising_slopes(a, rows.y), (b / precision, second, third)),
            (rising_slopes(b, rows.trials - rows.y), (-a / precision, second, third)),
        ]

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = np.sum([chain(*side) for side in self._sides(rows, t, values[0])], axis=0)
        return first, second, third

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        sides = [(r1, r2 * g1, r3 * g1 * g1 + r2 * g2) for (r1, r2, r3), (g1, g2, _) in self._sides(rows, t, values[0])]
        own, first, second = np.sum(sides, axis=0) / values[0]
        return [(own - rising_slopes(values[0] + 0 * rows.trials, rows.trials)[0] / values[0], first, second)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return super().variance(rows, t) * (values[0] + rows.trials) / (values[0] + 1)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        def log_mass(y: Array, trials: Array, t: Array, precision: Any) -> Array:
            own = Response(np.minimum(y, trials), trials, trials)
            return np.where(y > trials, -np.inf, self.log_density(own, t, precision))

        return Tabulated(log_mass, 0 * t, rows.trials, (rows.trials, t, values[0]))

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield from super().faults(rows)
        single = np.full(rows.y.shape, (rows.trials == 1).all())
        yield single, "has one trial, which can show no overdispersion. Give trials=, or use the binomial family"

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (4 / noise,)


class _Quasi(Family):
    """A mean and a variance alone. The parent's density stands in as the quasi-likelihood at a scale of 1."""

    parameters = (Parameter("scale"),)
    has_likelihood, unit_value = False, 1.0
    distribution = Family.distribution


class QuasiPoisson(_Quasi, Poisson):
    name = "quasipoisson"

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * Poisson.variance(self, rows, t)


class QuasiBinomial(_Quasi, Binomial):
    name = "quasibinomial"

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * Binomial.variance(self, rows, t)
