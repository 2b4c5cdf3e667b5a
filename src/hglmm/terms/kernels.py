"""Correlation as a function of u = distance / range."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.terms import bessel

INSIDE = 1e-9
"""How far a search stays from an end of a parameter's domain, at which its own scale may be infinite."""
_LOG_STEP = 1e-5
"""In log u. Near the cube root of the rounding error, where a central difference errs least."""
_SHAPE_STEP = 1e-4
"""On a shape's search scale. It is longer, as special functions are noisier in their order."""
_MOST_DECAY = 60.0
"""exp(−60) is as good as zero, and products of several such numbers are still normal."""


class Kernel(ABC):
    """A correlation function. Subclass it, write `correlation`, and pass the class in `context`.

    Methods get the values of `parameters` after their other arguments, in order. The variance, the range and the
    options `by`, `time`, `slope`, `sphere` and `anisotropy` come with every kernel.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    max_dimension: ClassVar[int] = 3
    """The most coordinates in which it is positive definite. The sphere needs three."""
    reach: ClassVar[float] = 1.0
    """The range at which it falls about as fast as the exponential kernel does at a range of 1."""
    rugged: ClassVar[bool] = False
    """Whether the likelihood tends to have several maxima in the range."""

    @abstractmethod
    def correlation(self, u: Array, *values: float) -> Array:
        """Return the correlation at u = distance / range: 1 at u = 0. It has the shape of `u`, which may be any."""

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        """Return the derivative in log u, u · ∂correlation/∂u. The default is a finite difference."""
        above, below = (self.correlation(u * np.exp(step), *values) for step in (_LOG_STEP, -_LOG_STEP))
        return (above - below) / (2 * _LOG_STEP)

    def shape_slope(self, place: int, u: Array, correlation: Array, *values: float) -> Array:
        """Return the derivative in `parameters[place]`. The default is a finite difference."""
        step = _SHAPE_STEP * self.parameters[place].search_scale.slope(values[place]) * np.eye(len(values))[place]
        return (self.correlation(u, *(values + step)) - self.correlation(u, *(values - step))) / (2 * step[place])


def _decay(x: Array) -> Array:
    """Return exp(−x), kept clear of the subnormal numbers that would slow a factorization a hundredfold."""
    exponent = np.asarray(np.minimum(x, _MOST_DECAY))
    return np.exp(np.negative(exponent, out=exponent), out=exponent)


class Exponential(Kernel):
    """exp(−u)"""

    def correlation(self, u: Array, *values: float) -> Array:
        return _decay(u)

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return -u * correlation


class Gaussian(Kernel):
    """exp(−u²)"""

    rugged = True

    def correlation(self, u: Array, *values: float) -> Array:
        return _decay(u * u)

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return -2 * u * u * correlation


class Matern(Kernel):
    """2^(1−ν) / Γ(ν) · x^ν K_ν(x), where x = √(2ν)·u"""

    parameters = (Parameter("smoothness", upper=50.0, limits=(0.1, 10.0), others=(0.4, 4.0)),)

    def correlation(self, u: Array, *values: float) -> Array:
        smoothness = values[0]
        x = np.sqrt(2 * smoothness) * u
        if smoothness == 0.5:
            return _decay(x)
        if smoothness == 1.5:
            return _decay(x) * (1 + x)
        if smoothness == 2.5:
            return _decay(x) * (1 + x + x * x / 3)
        return bessel.correlation(x, smoothness)

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        smoothness = values[0]
        x = np.sqrt(2 * smoothness) * u
        if smoothness == 0.5:
            return -x * correlation
        if smoothness == 1.5:
            return -x * (x / (1 + x)) * correlation
        if smoothness == 2.5:
            return -x * (x * (1 + x) / (3 + x * (3 + x))) * correlation
        return bessel.log_slope(x, smoothness)

    def shape_slope(self, place: int, u: Array, correlation: Array, *values: float) -> Array:
        return bessel.smoothness_slope(np.sqrt(2 * values[0]) * u, values[0])


class _Polynomial(Kernel):
    """A polynomial for u < 1, and 0 beyond."""

    coefficients: ClassVar[tuple[float, ...]]
    reach = 3.0
    rugged = True

    def correlation(self, u: Array, *values: float) -> Array:
        return np.where(u >= 1, 0.0, np.polynomial.polynomial.polyval(np.minimum(u, 1), self.coefficients))

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        raised = [power * coefficient for power, coefficient in enumerate(self.coefficients)]
        return np.where(u >= 1, 0.0, np.polynomial.polynomial.polyval(np.minimum(u, 1), raised))


class Spherical(_Polynomial):
    """1 − 1.5u + 0.5u³"""

    coefficients = (1, -1.5, 0, 0.5)


class Wendland(_Polynomial):
    """(1 − u)⁴(1 + 4u)"""

    coefficients = (1, 0, -10, 20, -15, 4)


class Cubic(_Polynomial):
    """1 − 7u² + 8.75u³ − 3.5u⁵ + 0.75u⁷"""

    coefficients = (1, 0, -7, 8.75, 0, -3.5, 0, 0.75)


class Pentaspherical(_Polynomial):
    """1 − 1.875u + 1.25u³ − 0.375u⁵"""

    coefficients = (1, -1.875, 0, 1.25, 0, -0.375)


class Circular(Kernel):
    """1 − (2/π)(u√(1 − u²) + arcsin u) for u < 1"""

    max_dimension = 2
    reach = 2.5
    rugged = True

    def correlation(self, u: Array, *values: float) -> Array:
        u = np.minimum(u, 1)
        return 2 / np.pi * (np.arccos(u) - u * np.sqrt(1 - u * u))

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return -4 / np.pi * u * np.sqrt(np.maximum(1 - u * u, 0))


class PoweredExponential(Kernel):
    """exp(−u^power)"""

    parameters = (
        Parameter(
            "power",
            lower=0,
            upper=2,
            start=1.0,
            limits=(0.05, 2 - INSIDE),
            knee=0.02,
            closed=(False, True),
            others=(0.4, 1.8),
        ),
    )

    def correlation(self, u: Array, *values: float) -> Array:
        return _decay(u ** values[0])

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return -values[0] * u ** values[0] * correlation

    def shape_slope(self, place: int, u: Array, correlation: Array, *values: float) -> Array:
        return -special.xlogy(u ** values[0], u) * correlation


class Cauchy(Kernel):
    """(1 + u²)^(−shape)"""

    rugged = True
    parameters = (Parameter("shape", limits=(0.01, 100.0), edges=("", "is at its limit: the gaussian kernel is this")),)

    def correlation(self, u: Array, *values: float) -> Array:
        return _decay(values[0] * np.log1p(u * u))

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return -2 * values[0] * u * u / (1 + u * u) * correlation

    def shape_slope(self, place: int, u: Array, correlation: Array, *values: float) -> Array:
        return -np.log1p(u * u) * correlation


class Wave(Kernel):
    """sin(u) / u"""

    reach = 0.45
    rugged = True

    def correlation(self, u: Array, *values: float) -> Array:
        return np.sinc(u / np.pi)

    def log_slope(self, u: Array, correlation: Array, *values: float) -> Array:
        return np.cos(u) - correlation


KERNELS: dict[str, Kernel] = {
    "exponential": Exponential(),
    "gaussian": Gaussian(),
    "spherical": Spherical(),
    "matern": Matern(),
    "powered_exponential": PoweredExponential(),
    "cauchy": Cauchy(),
    "wave": Wave(),
    "wendland": Wendland(),
    "circular": Circular(),
    "cubic": Cubic(),
    "pentaspherical": Pentaspherical(),
}
