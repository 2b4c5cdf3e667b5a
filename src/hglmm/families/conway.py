"""The Conway–Maxwell–Poisson distribution, by its mean: counts that vary more or less than a Poisson's."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hglmm.base import work
from hglmm.base.arrays import Array, Index, spans
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Response
from hglmm.families.counts import Poisson
from hglmm.families.links import Slopes
from hglmm.families.tabulated import Tabulated

_LOWEST_T, _HIGHEST_T = -200.0, 18.0
"""Above the second, log y! is too large for its differences to keep six digits."""
_LEAST_SHAPE, _MOST_SHAPE = 1e-3, 50.0
_DEPTH = 32.0
"""A sum leaves out the counts whose log mass is so far below the peak."""
_HEAD = 32
_SPREAD_NODES = 200
"""A wide sum is replaced by its first `_HEAD` counts, and an integral over so many nodes with evenly spaced logs."""
_HANDOVER = 20.0
_TAPER = 1.4
"""The counts fade into the integral by a normal cdf with this centre and standard deviation, which is smooth enough
for the result to equal the sum."""
_MOST_STEPS = 60
_SETTLED = 1e-13
_LONGEST_STEP = 3.0
"""Newton's method for θ: its most steps, the relative step at which it stops, and its longest step over 1 + ν."""
_TABLE, _MOST_TABLED_SHAPE = np.linspace(-15, _HIGHEST_T, 331), 3.0
"""The t at which a table is made, and the shape up to which its spline keeps seven digits."""
_CELLS = 200_000
"""Rows times nodes in one pass."""


class _Solution(NamedTuple):
    """The masses exp(θc − νL − N) and their moments, where c = y − μ and L = log y!.

    R is the residual of the regression of L on c.
    """

    mean: Array
    shape: Array
    theta: Array
    log_total: Array
    """N"""
    k2: Array
    k3: Array
    k4: Array
    """The cumulants κ₂ to κ₄."""
    level: Array
    """E L"""
    slope: Array
    """The slope of L on c."""
    mixed2: Array
    mixed3: Array
    """E c²R and E c³R"""


def _window(mean: Array, shape: Array) -> tuple[Array, Array]:
    """Return the lowest and highest counts that matter, by Bernstein's bound and the geometric tail."""
    reach = np.sqrt(2 * _DEPTH * (mean + 1) / shape)
    high = np.minimum(mean + reach + 2 * _DEPTH / 3 / shape, _DEPTH / np.log1p(1 / mean)) + 5
    return np.floor(np.maximum(mean - reach - 2, 0)), high


def _nodes(mean: Array, shape: Array) -> Iterator[tuple[Index, Array, Array | float]]:
    """Yield batches of rows, the counts (rows, k) at which a function is summed, and the logs of their weights."""
    low, high = _window(mean, shape)
    levels = np.minimum(np.ceil(2 ** (np.ceil(3 * np.log2(high - low + 1)) / 3)), _HEAD + _SPREAD_NODES)
    for count in np.unique(levels).astype(int):
        chosen = np.flatnonzero(levels == count)
        for rows in (chosen[span] for span in spans(len(chosen), _CELLS // count)):
            if count < _HEAD + _SPREAD_NODES:
                yield rows, low[rows, None] + np.arange(count), 0.0
                continue
            logs = np.linspace(np.log(np.maximum(low[rows], _HANDOVER / 2)), np.log(high[rows]), _SPREAD_NODES, axis=1)
            head = np.tile(np.arange(_HEAD), (len(rows), 1))
            spread = np.exp(logs)
            fading = special.log_ndtr(np.hstack([_HANDOVER - head, spread - _HANDOVER]) / _TAPER)
            fading[:, _HEAD:] += logs + np.log(logs[:, [1]] - logs[:, [0]])
            yield rows, np.hstack([head, spread]), fading


def _solve(t: Array, shape: Array | float) -> _Solution:
    """Find the distribution with the mean exp(t), by Newton's method for θ, and return it with its moments."""
    mean, shape = np.broadcast_arrays(
        np.exp(np.clip(t, _LOWEST_T, _HIGHEST_T)), np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE)
    )
    found = np.empty((len(_Solution._fields), mean.size))
    found[:2] = mean.ravel(), shape.ravel()
    for rows, counts, log_weights in _nodes(found[0], found[1]):
        work.spend(20 * work.CALL + 100 * work.ENTRY * counts.size)
        mu, nu = found[:2, rows]
        factorials = special.gammaln(counts + 1)
        gaps = counts - mu[:, None]
        base = log_weights - nu[:, None] * factorials
        theta = np.log(mu) + (nu - 1) * np.log1p(mu)
        # A bracket on θ, which is bisected if a step leaves it.
        low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        for _ in range(_MOST_STEPS):
            work.spend(12 * work.CALL + 35 * work.ENTRY * gaps.size)
            logs = base + theta[:, None] * gaps
            top = logs.max(axis=1)
            masses = np.exp(logs - top[:, None])
            total = masses.sum(axis=1)
            masses /= total[:, None]
            excess = np.einsum("ij,ij->i", masses, gaps)
            second = np.einsum("ij,ij,ij->i", masses, gaps, gaps)
            share = np.maximum(excess / mu, 2**-53 - 1)  # All the mass may be on zero.
            step = -np.log1p(share) * mu * (1 + share) / np.maximum(second - excess**2, 1e-300)
            if not (np.abs(step) > _SETTLED * (1 + np.abs(theta)) * (1 + nu * np.sqrt(mu))).any():
                break
            low, high = np.where(excess < 0, theta, low), np.where(excess > 0, theta, high)
            theta = theta + np.clip(step, -_LONGEST_STEP * (1 + nu), _LONGEST_STEP * (1 + nu))
            astray = (theta < low) | (theta > high)
            theta[astray] = (low[astray] + high[astray]) / 2
        level = np.einsum("ij,ij->i", masses, factorials)
        residuals = factorials - level[:, None]
        squares = masses * gaps * gaps
        slope = np.einsum("ij,ij,ij->i", masses, gaps, residuals) / second
        residuals -= slope[:, None] * gaps
        pairs = ((squares, gaps), (squares * gaps, gaps), (squares, residuals), (squares * gaps, residuals))
        third, fourth, *mixed = (np.einsum("ij,ij->i", *pair) for pair in pairs)
        found[2:, rows] = theta, top + np.log(total), second, third, fourth - 3 * second**2, level, slope, *mixed
    return _Solution(*found.reshape(len(found), *mean.shape))


@lru_cache(16)
def _table(shape: float, top: float) -> Callable[[Array], Array]:
    """Return θ and N as a spline in t, at one shape, up to the t `top`."""
    from scipy.interpolate import make_interp_spline

    nodes = _TABLE[top + 0.01 > _TABLE]
    found = _solve(nodes, shape)
    return make_interp_spline(nodes, np.column_stack([found.theta, found.log_total]), k=5)


def _normalized(t: Array, shape: Array | float) -> list[Array]:
    """Return the mean, the shape, θ and N. Where many t share a shape, as in a quadrature, they come from a table."""
    t, shapes = np.broadcast_arrays(np.clip(t, _LOWEST_T, _HIGHEST_T), np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE))
    found, is_left = np.empty((*t.shape, 2)), np.ones(t.shape, bool)
    distinct = np.unique(np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE))
    if t.size > len(_TABLE) * len(distinct) and np.isfinite(t).all():
        top = max(3 * math.ceil(t.max() / 3), 0)
        for one in distinct[distinct <= _MOST_TABLED_SHAPE]:
            chosen = (shapes == one) & (t >= _TABLE[0])
            found[chosen], is_left[chosen] = _table(float(one), top)(t[chosen]), False
        work.spend(200 * work.ENTRY * t.size)
    if is_left.any():
        rest = _solve(t[is_left], shapes[is_left])
        found[is_left] = np.column_stack([rest.theta, rest.log_total])
    return [np.exp(t), shapes, found[..., 0], found[..., 1]]


def _log_mass(y: Array, mean: Array, shape: Array, theta: Array, log_total: Array) -> Array:
    return theta * (y - mean) - shape * special.gammaln(y + 1) - log_total


class ComPoisson(Poisson):
    """The Conway–Maxwell–Poisson family, P(y) ∝ λʸ / y!^ν.

    With s = ∂ log λ/∂t = μ/κ₂, the score is (y − μ)s, and ∂ℓ/∂ν = −R(y); see `_Solution`.
    """

    name = "com_poisson"
    exponential = is_never_underdispersed = False
    special_cases = ("poisson",)
    special_cases_inside = True
    parameters = (
        Parameter(
            "shape",
            limits=(2 * _LEAST_SHAPE, _MOST_SHAPE / 2),
            knee=0.05,
            edges=("is at the geometric limit: the counts vary more than it can give. Use negative_binomial", ""),
        ),
    )

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return _log_mass(rows.y, *_normalized(t, values[0]))

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        found = _solve(t, values[0])
        mean, k2, k3, k4 = found.mean, found.k2, found.k3, found.k4
        s = mean / k2
        gap = rows.y - mean
        g = s * k3 / k2
        s1 = s * (1 - g)
        s2 = s1 * (1 - g) - s * (g * (1 - 2 * g) + s * s * k4 / k2)
        return gap * s, gap * s1 - mean * s, gap * s2 - mean * (s + 2 * s1)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        found = _solve(t, values[0])
        mean, k2, k3 = found.mean, found.k2, found.k3
        s = mean / k2
        gap = rows.y - mean
        g = s * k3 / k2
        moved = s * found.mixed2 / k2
        bent = moved * (1 - g) - s * (moved * k3 - s * found.mixed3 + g * found.mixed2) / k2
        score = found.level + found.slope * gap - special.gammaln(rows.y + 1)
        return [(score, gap * moved, gap * bent - mean * moved)]

    def parameter_scores(self, rows: Response, t: Array, *values: float) -> list[Array]:
        """For many rows, a difference of tabled densities is far the quicker."""
        shape = values[0]
        if t.size < 2 * len(_TABLE) or np.ndim(shape) or shape > _MOST_TABLED_SHAPE / 2:
            return super().parameter_scores(rows, t, *values)
        up, down = (self.log_density(rows, t, shape * (1 + step)) for step in (1e-4, -1e-4))
        return [(up - down) / (2e-4 * shape)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return _solve(t, values[0]).k2

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        found = _normalized(t, values[0])
        return Tabulated(_log_mass, *_window(*found[:2]), found)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (max(1 / (1 + noise * rows.y.mean()), 10 * _LEAST_SHAPE),)

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y > 0, rows.log_y, _LOWEST_T)
