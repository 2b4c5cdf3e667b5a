"""Links, and the chain rule that carries derivatives from one scale to another."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from hglmm.base.arrays import Array

Slopes = tuple[Array, Array, Array]
"""The first three derivatives of a function."""
MAX_EXPONENT = 300.0
"""The square of exp of this still fits a float."""
_PROBIT_MOST_ETA = 37
"""The η up to which erfcx(−η/√2) fits a float."""
_CLOGLOG_MOST_ETA = 200
"""The η up to which the cube of the hazard exp η fits a float."""


def chain(outer: Slopes, inner: tuple[Array | float, Array | float, Array | float]) -> Slopes:
    """Return the first three derivatives of f(g(x)), from those of f and g."""
    f1, f2, f3 = outer
    g1, g2, g3 = inner
    return f1 * g1, f2 * g1 * g1 + f1 * g2, f3 * g1 * g1 * g1 + 3 * f2 * g1 * g2 + f1 * g3


def bounded_exp(x: Array) -> Array:
    """Return exp x, with x clipped so that the square of the result still fits a float."""
    bounded = np.maximum(x, -MAX_EXPONENT)
    if not np.ndim(bounded):
        return np.exp(np.minimum(bounded, MAX_EXPONENT))
    return np.exp(np.minimum(bounded, MAX_EXPONENT, out=bounded), out=bounded)


class Link(ABC):
    """A link function: η = link(μ)."""

    name: ClassVar[str]
    whole_line: ClassVar[bool] = True
    """Whether every η gives a mean inside the range of a family that is not Gaussian."""

    @abstractmethod
    def __call__(self, mean: Array) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def slopes(self, eta: Array) -> Slopes:
        """Return the first three derivatives of the mean in η."""

    def to_scale(self, scale: "Link", eta: Array) -> tuple[Array, Slopes | None]:
        """Return t = scale(μ) and its derivatives in η.

        The derivatives are None if t is η itself. t is NaN for a mean out of range.
        """
        if type(scale) is type(self):
            return eta, None
        mean = self.mean(eta)
        if isinstance(scale, Identity):
            return mean, self.slopes(eta)
        with np.errstate(all="ignore"):
            m1, m2, m3 = (slope / mean for slope in self.slopes(eta))
            return np.log(np.where(mean > 0, mean, np.nan)), (m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3)


class Identity(Link):
    name = "identity"
    whole_line = False

    def __call__(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slopes(self, eta: Array) -> Slopes:
        return np.ones_like(eta), np.zeros_like(eta), np.zeros_like(eta)


class Log(Link):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)

    def slopes(self, eta: Array) -> Slopes:
        mean = self.mean(eta)
        return mean, mean, mean


class Power(Link):
    """η = μ**exponent, for μ > 0."""

    whole_line = False
    exponent: ClassVar[float]

    def __call__(self, mean: Array) -> Array:
        return mean**self.exponent

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(eta <= 0, np.nan, eta) ** (1 / self.exponent)

    def slopes(self, eta: Array) -> Slopes:
        k = 1 / self.exponent
        with np.errstate(all="ignore"):
            first = k * self.mean(eta) / eta
            return first, first * (k - 1) / eta, first * (k - 1) * (k - 2) / eta**2


class Inverse(Power):
    name = "inverse"
    exponent = -1.0


class InverseSquared(Power):
    name = "inverse_squared"
    exponent = -2.0


class Sqrt(Power):
    name = "sqrt"
    exponent = 0.5


class Logit(Link):
    name = "logit"

    def __call__(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def slopes(self, eta: Array) -> Slopes:
        mean, complement = special.expit(eta), special.expit(-eta)
        first = mean * complement
        return first, first * (complement - mean), first * (1 - 6 * first)


class _Probability(Link):
    """A link for a probability, reached through its log odds so that neither tail is rounded away."""

    @abstractmethod
    def log_odds(self, eta: Array) -> tuple[Array, Slopes]:
        """Return t = log(μ / (1 − μ)), and its derivatives in η."""

    def slopes(self, eta: Array) -> Slopes:
        log_odds, inner = self.log_odds(eta)
        return chain(Logit().slopes(log_odds), inner)

    def to_scale(self, scale: Link, eta: Array) -> tuple[Array, Slopes | None]:
        return self.log_odds(eta) if isinstance(scale, Logit) else super().to_scale(scale, eta)


class Probit(_Probability):
    name = "probit"

    def __call__(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    @staticmethod
    def _log_cdf_slopes(x: Array) -> Slopes:
        """Return the derivatives of log Φ(x). The first is r = φ/Φ, and r′ = −r(x + r)."""
        first = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(x, _PROBIT_MOST_ETA) / np.sqrt(2))
        second = -first * (x + first)
        return first, second, -second * (x + 2 * first) - first

    def log_odds(self, eta: Array) -> tuple[Array, Slopes]:
        up, down = self._log_cdf_slopes(eta), self._log_cdf_slopes(-eta)
        return special.log_ndtr(eta) - special.log_ndtr(-eta), (up[0] + down[0], up[1] - down[1], up[2] + down[2])


class Cloglog(_Probability):
    name = "cloglog"

    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-bounded_exp(eta))

    def log_odds(self, eta: Array) -> tuple[Array, Slopes]:
        """Return the log odds t, and its derivatives in η.

        t = exp η + log μ, with t′ = exp η / μ. Below the bound on the exponent, t goes on with a slope of 1.
        """
        hazard = bounded_exp(np.minimum(eta, _CLOGLOG_MOST_ETA))
        mean = -np.expm1(-hazard)
        first = hazard / mean
        tail = first * np.exp(-hazard)
        second = first * (1 - tail)
        third = second * (1 - tail) - first * tail * (1 - first)
        return hazard + np.log(mean) + np.minimum(eta + MAX_EXPONENT, 0), (first, second, third)


LINKS: dict[str, Link] = {
    link.name: link for link in (Identity(), Log(), Inverse(), InverseSquared(), Sqrt(), Logit(), Probit(), Cloglog())
}
