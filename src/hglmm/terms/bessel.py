"""The Matérn correlation of x = √(2ν)·u at any smoothness ν, and its derivatives.

All come from fₖ(x) = 2^(1−ν) / Γ(ν) · x^(ν+k) K_(ν−k)(x). The correlation is f₀, and ∂fₖ/∂log x = 2k·fₖ − fₖ₊₁.
Bessel's function K is slow, so many points are read from a cubic spline, which errs by about 1e-11.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from hglmm.base import work
from hglmm.base.arrays import Array

_Curve = Callable[[Array, float, int], Array]
"""A function of x, ν and k whose derivative in log x follows the rule for fₖ."""

_NEAREST, _FARTHEST = 2.0**-13, 150.0
"""The ends of the spline. Nearer points are few, and are worked out exactly. Farther ones are all but independent."""
_STEP_BITS = 44
"""A float's bits rise with its value. So its high bits number a step of the spline, and these low ones are its share of
that step. That makes 256 even steps in each doubling of x, and finds them with no logarithm."""
_FIRST, _LAST = np.array([_NEAREST, _FARTHEST]).view(np.int64) >> _STEP_BITS
_KNOTS = (np.arange(_FIRST, _LAST + 2) << _STEP_BITS).view(float)
_SMOOTHNESS_STEP = 1e-4
"""As a share of ν. It is long for a central difference, as K is noisy in its order."""


def _term(x: Array, smoothness: float, k: int) -> Array:
    """Return fₖ. x is kept above where K would overflow."""
    work.spend(3 * work.CALL + 350 * work.ENTRY * x.size)
    x = np.clip(x, max(10 ** (-250 / max(smoothness, 1)), 1e-150), _KNOTS[-1])
    scale = (1 - smoothness) * np.log(2) - special.gammaln(smoothness)
    return np.exp(scale + (smoothness + k) * np.log(x) - x) * special.kve(smoothness - k, x)


def _term_by_smoothness(x: Array, smoothness: float, k: int) -> Array:
    """Return ∂fₖ/∂ν, with u held and so with x moving."""
    above, below = (
        _term(x * np.sqrt(1 + step), smoothness * (1 + step), k) for step in (_SMOOTHNESS_STEP, -_SMOOTHNESS_STEP)
    )
    return (above - below) / (2 * _SMOOTHNESS_STEP * smoothness)


@lru_cache(8)
def _spline(curve: _Curve, smoothness: float, k: int) -> Array:
    """Return the coefficients (4, steps) of a cubic Hermite spline in the share of a step, the highest power first."""
    value = curve(_KNOTS, smoothness, k)
    slope = (2 * k * value - curve(_KNOTS, smoothness, k + 1)) / _KNOTS
    rise, first, last = np.diff(value), slope[:-1] * np.diff(_KNOTS), slope[1:] * np.diff(_KNOTS)
    return np.array([first + last - 2 * rise, 3 * rise - 2 * first - last, first, value[:-1]])


def _evaluate(curve: _Curve, x: Array, smoothness: float, k: int, at_zero: float) -> Array:
    if x.size < len(_KNOTS) // 4:
        return np.where(x > 0, curve(x, smoothness, k), at_zero)
    work.spend(30 * work.ENTRY * x.size)
    bits = np.clip(x.ravel(), _NEAREST, _FARTHEST).view(np.int64)
    share = (bits & (2**_STEP_BITS - 1)) * 2.0**-_STEP_BITS
    step = np.subtract(np.right_shift(bits, _STEP_BITS, out=bits), _FIRST, out=bits)
    highest, *lower = _spline(curve, smoothness, k)
    found = highest.take(step, mode="clip")
    for coefficients in lower:
        found *= share
        found += coefficients.take(step, mode="clip")
    near = np.flatnonzero(x < _NEAREST)
    found[near] = at_zero
    if len(near := near[x.flat[near] > 0]):
        found[near] = curve(x.flat[near], smoothness, k)
    return found.reshape(x.shape)


def correlation(x: Array, smoothness: float) -> Array:
    return _evaluate(_term, x, smoothness, 0, at_zero=1.0)


def log_slope(x: Array, smoothness: float) -> Array:
    """Return the derivative of the correlation in log x."""
    return -_evaluate(_term, x, smoothness, 1, at_zero=0.0)


def smoothness_slope(x: Array, smoothness: float) -> Array:
    """Return the derivative of the correlation in ν, with u held."""
    return _evaluate(_term_by_smoothness, x, smoothness, 0, at_zero=0.0)
