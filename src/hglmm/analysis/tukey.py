"""The studentized range Q = R/s: the range R of k standard normals, over an independent s with νs² ~ χ²(ν)."""

from functools import lru_cache

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, spans
from hglmm.families.tabulated import root

_STEP = 0.04
"""The spacing of the table of ranges."""
_LONGEST = 52.0
"""The last range in the table. A longer one is less likely than the least float."""
_Z_STEP = 0.125
"""The spacing of the nodes in the integral over the largest of the normals."""
_MOST_DEGREES = 1e7
"""More degrees of freedom, infinity included, are taken as this many."""
_ROWS_AT_ONCE = 2000


@lru_cache(16)
def _log_tail_table(count: int) -> Array:
    """Return log P(R > w) on a grid of ranges w, for k = `count` normals.

    P = k ∫ φ(z) [Φ(z)ᵏ⁻¹ − (Φ(z) − Φ(z − w))ᵏ⁻¹] dz. The integrand lies about z = w/2.
    """
    ranges = np.arange(_STEP, _LONGEST + 3 * _STEP, _STEP)[:, None]
    z = ranges / 2 + np.arange(-7, 8, _Z_STEP)
    below = special.ndtr(z)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((count - 1) * np.log1p(-np.minimum(special.ndtr(z - ranges) / below, 1)))
    total = (np.exp(-(z**2) / 2) * below ** (count - 1) * beyond).sum(axis=1) * count * _Z_STEP / np.sqrt(2 * np.pi)
    return np.append(0, np.log(np.maximum(total, 1e-300)))


def _log_range_tail(ranges: Array, count: int) -> Array:
    """Return log P(R > w) at the `ranges`, by the cubic through the table's four nearest entries."""
    table = _log_tail_table(count)
    place = np.minimum(ranges, _LONGEST) / _STEP
    first = np.clip(place.astype(np.intp) - 1, 0, len(table) - 4)
    t = place - first
    d1, d2, d3 = (np.diff(table, order)[first] for order in (1, 2, 3))
    return table[first] + t * (d1 + (t - 1) / 2 * (d2 + (t - 2) / 3 * d3))


def tail(q: Array, count: int, degrees: Array) -> Array:
    """Return the upper tail probability P(Q > q) = E P(R > qs), for q and ν of one shape (m,).

    The quadrature's nodes in log s crowd about the integrand's peak.
    """
    nodes, step = np.linspace(-4.5, 3.2, 200, retstep=True)
    found = np.empty(len(q))
    for rows in spans(len(q), _ROWS_AT_ONCE):
        quantile = q[rows, None]
        nu = np.minimum(degrees[rows, None], _MOST_DEGREES)
        width = np.maximum((2 * nu) ** -0.5, 0.5 / nu)
        log_s = np.minimum(width * np.sinh(nodes) - np.log1p(quantile**2 / (2 * nu)) / 2, 30)
        log_density = nu * (log_s - np.exp(2 * log_s) / 2 + np.log(nu / 2) / 2) - special.gammaln(nu / 2)
        integrand = width * np.exp(log_density + _log_range_tail(quantile * np.exp(log_s), count))
        found[rows] = 2 * step * integrand @ np.cosh(nodes)
    return np.minimum(found, 1)


def critical(alpha: float, count: int, degrees: Array) -> Array:
    """Return the critical value: the q with P(Q > q) = alpha. It lies between that of one pair and Bonferroni's."""
    nu = np.minimum(degrees, _MOST_DEGREES)
    low, high = (np.log(-np.sqrt(2) * special.stdtrit(nu, level / 2)) for level in (alpha, alpha / count**2))
    return np.exp(root(lambda t: np.log(alpha / tail(np.exp(t), count, nu)), low - 0.01, high))
