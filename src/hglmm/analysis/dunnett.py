"""The largest of several correlated |t| statistics, as for comparisons with a control.

Their correlations are taken as λᵢλⱼ (Hsu, 1992). That is exact for up to three comparisons, and for independent
means. Given one normal z and the error's scale s, the statistics are then independent.
"""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.families.tabulated import root

_Z, _Z_STEP = np.linspace(-12, 12, 481, retstep=True)
_S, _S_STEP = np.linspace(-4.5, 3.2, 120, retstep=True)
_MOST_DEGREES = 1e7
_MOST_LOADING = 0.995
_ROUNDS = 300


def common_factor(correlations: Array) -> Array:
    """Return the λ whose products come nearest to the correlations, by iterated principal factors."""
    matrix = correlations.copy()
    for _ in range(_ROUNDS):
        roots, vectors = np.linalg.eigh(matrix)
        loadings = np.clip(vectors[:, -1] * np.sqrt(max(roots[-1], 0)), -_MOST_LOADING, _MOST_LOADING)
        np.fill_diagonal(matrix, loadings**2)
    return loadings


def _tail(limit: float, loadings: Array, degrees: float) -> float:
    """Return P(max |tᵢ| > limit). The nodes in log s crowd about the integrand's peak."""
    nu = min(degrees, _MOST_DEGREES)
    width = max((2 * nu) ** -0.5, 0.5 / nu)
    log_s = np.minimum(width * np.sinh(_S) - np.log1p(limit**2 / nu) / 2, 30)
    log_density = nu * (log_s - np.exp(2 * log_s) / 2 + np.log(nu / 2) / 2) - special.gammaln(nu / 2)
    ends, centres = limit * np.exp(log_s)[:, None, None], _Z[:, None] * loadings
    spread = np.sqrt(1 - loadings**2)
    outside = special.ndtr((centres - ends) / spread) + special.ndtr((-ends - centres) / spread)
    with np.errstate(divide="ignore"):
        any_outside = -np.expm1(np.log1p(-np.minimum(outside, 1)).sum(axis=2))
    given_s = any_outside @ np.exp(-(_Z**2) / 2) * _Z_STEP / np.sqrt(2 * np.pi)
    return float(min(2 * _S_STEP * width * (np.exp(log_density) * np.cosh(_S)) @ given_s, 1))


def tail(limits: Array, loadings: Array, degrees: Array) -> Array:
    return np.array([_tail(limit, loadings, nu) for limit, nu in zip(limits, degrees, strict=True)])


def critical(alpha: float, loadings: Array, degrees: Array) -> Array:
    """Return the critical values. They lie between that of one comparison and Bonferroni's."""
    nu = np.minimum(degrees, _MOST_DEGREES)
    low, high = (np.log(-special.stdtrit(nu, level / 2)) for level in (alpha, alpha / len(loadings)))
    return np.exp(root(lambda t: np.log(alpha / tail(np.exp(t), loadings, nu)), low - 0.01, high + 0.01))
