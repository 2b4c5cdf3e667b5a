"""Functions derived from log Γ that keep densities accurate at huge shapes."""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
_DIRECT_TERMS = 16
"""After so many terms of a sum, four of Euler and Maclaurin's corrections leave 10⁻¹⁰."""
_SERIES_FROM = 20.0
"""From here five terms of the series are exact to rounding, while the direct form cancels ever more."""


def stirling_rest(x: Array | float) -> Array:
    """Return the remainder of Stirling's formula: log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    small, r = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - HALF_LOG_TWO_PI
    s = r * r
    return np.where(x < _SERIES_FROM, direct, r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))))


def stirling_rest_slope(x: Array | float) -> Array:
    """Return the derivative of `stirling_rest`: ψ(x) − log x + 1/(2x)."""
    small, s = np.minimum(x, _SERIES_FROM), np.maximum(x, _SERIES_FROM) ** -2.0
    direct = special.digamma(small) - np.log(small) + 0.5 / small
    return np.where(x < _SERIES_FROM, direct, -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))))


def log_rising(k: Array, y: Array) -> Array:
    """Return the log of the rising factorial: R = log(Γ(k + y) / Γ(k))."""
    return y * np.log(k) + (k + y - 0.5) * np.log1p(y / k) - y + stirling_rest(k + y) - stirling_rest(k)


def _euler_maclaurin_sums(x: Array, count: Array) -> tuple[Array, Array, Array]:
    """Return the sums of (x / (x + i))ᵐ over i < `count`, for m = 1, 2 and 3, by Euler and Maclaurin's formula."""
    q = x / (x + count)
    q2, q4 = q * q, q**4
    r = 1 / x
    r2 = r * r
    corrections = (
        r * ((1 - q2) / 12 - r2 * ((1 - q4) / 120 - r2 * (1 - q4 * q2) / 252)),
        r * ((1 - q2 * q) / 6 - r2 * ((1 - q4 * q) / 30 - r2 * (1 - q4 * q2 * q) / 42)),
        r * ((1 - q4) / 4 - r2 * (1 - q4 * q2 - r2 * (1 - q4 * q4)) / 12),
    )
    return (
        x * np.log1p(count * r) + (1 - q) / 2 + corrections[0],
        count * q + (1 - q2) / 2 + corrections[1],
        (count * q * (1 + q) + 1 - q2 * q) / 2 + corrections[2],
    )


def rising_slopes(k: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return three derivatives of `log_rising` in log k, for whole y, from the sums Aₘ of (k / (k + i))ᵐ over i < y.

    The first terms are added one by one, and the rest by Euler and Maclaurin's formula. Differences of polygamma
    functions would lose all their digits at a large k.
    """
    first, second, third = np.zeros((3, *np.broadcast_shapes(np.shape(k), y.shape)))
    for step in range(int(min(y.max(initial=0), _DIRECT_TERMS))):
        share = (y > step) * (k / (k + step))
        first = first + share
        second = second + share * share
        third = third + share * share * share
    remaining = np.maximum(y - _DIRECT_TERMS, 0)
    if remaining.any():
        start = k + _DIRECT_TERMS
        one, two, three = _euler_maclaurin_sums(start, remaining)
        share = k / start
        first = first + share * one
        second = second + share**2 * two
        third = third + share**3 * three
    return first, first - second, first - 3 * second + 2 * third
