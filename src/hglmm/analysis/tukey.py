"""The studentized range Q = R/s: the range R of k standard normals, over an independent s with νs² ~ χ²(ν)."""

from functools import lru_cache

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, spans
from hglmm.families.tabulated import root

_STEP, _LONGEST = 0.04, 52.0
"""Of the table of ranges. A longer one is less likely than the least float."""
_MOST_DEGREES = 1e7
_ROWS_AT_ONCE = 2000


@lru_cache(16)
def _table(count: int) -> Array:
    """log P(R > w), where P = k ∫ φ(z) [Φ(z)ᵏ⁻¹ − (Φ(z) − Φ(z − w))ᵏ⁻¹] dz. The integrand lies about z = w/2."""
    ranges = np.arange(_STEP, _LONGEST + 3 * _STEP, _STEP)[:, None]
    z = ranges / 2 + np.arange(-7, 8, step := 0.125)
    below = special.ndtr(z)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((count - 1) * np.log1p(-np.minimum(special.ndtr(z - ranges) / below, 1)))
    total = (np.exp(-(z**2) / 2) * below ** (count - 1) * beyond).sum(axis=1) * count * step / np.sqrt(2 * np.pi)
    return np.append(0, np.log(np.maximum(total, 1e-300)))


def _log_range_tail(ranges: Array, count: int) -> Array:
    """By the cubic through the four nearest entries."""
    table, place = _table(count), np.minimum(ranges, _LONGEST) / _STEP
    first = np.clip(place.astype(np.intp) - 1, 0, len(table) - 4)
    t, (d1, d2, d3) = place - first, (np.diff(table, order)[first] for order in (1, 2, 3))
    return table[first] + t * (d1 + (t - 1) / 2 * (d2 + (t - 2) / 3 * d3))


def tail(q: Array, count: int, degrees: Array) -> Array:
    """P(Q > q) = E P(R > qs), for q and ν of one shape (m,). The nodes in log s crowd about the integrand's peak."""
    nodes, step = np.linspace(-4.5, 3.2, 200, retstep=True)
    found = np.empty(len(q))
    for some in spans(len(q), _ROWS_AT_ONCE):
        at, nu = q[some, None], np.minimum(degrees[some, None], _MOST_DEGREES)
        width = np.maximum((2 * nu) ** -0.5, 0.5 / nu)
        u = np.minimum(width * np.sinh(nodes) - np.log1p(at**2 / (2 * nu)) / 2, 30)
        density = nu * (u - np.exp(2 * u) / 2 + np.log(nu / 2) / 2) - special.gammaln(nu / 2)
        found[some] = 2 * step * (width * np.exp(density + _log_range_tail(at * np.exp(u), count))) @ np.cosh(nodes)
    return np.minimum(found, 1)


def critical(alpha: float, count: int, degrees: Array) -> Array:
    """The q with P(Q > q) = alpha. It lies between that of one pair and Bonferroni's."""
    nu = np.minimum(degrees, _MOST_DEGREES)
    low, high = (np.log(-np.sqrt(2) * special.stdtrit(nu, level / 2)) for level in (alpha, alpha / count**2))
    return np.exp(root(lambda t: np.log(alpha / tail(np.exp(t), count, nu)), low - 0.01, high))
