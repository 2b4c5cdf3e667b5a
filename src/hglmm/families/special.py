"""What Stirling's formula leaves of log Γ, which keeps densities accurate at huge shapes."""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
_SERIES_FROM = 20.0
"""From here five terms of the series are exact to rounding, while the direct form cancels ever more."""


def stirling_rest(x: Array | float) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    small, r = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - HALF_LOG_TWO_PI
    s = r * r
    return np.where(x < _SERIES_FROM, direct, r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))))


def stirling_rest_slope(x: Array | float) -> Array:
    """The derivative of `stirling_rest`: ψ(x) − log x + 1/(2x)."""
    small, s = np.minimum(x, _SERIES_FROM), np.maximum(x, _SERIES_FROM) ** -2.0
    direct = special.digamma(small) - np.log(small) + 0.5 / small
    return np.where(x < _SERIES_FROM, direct, -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))))
