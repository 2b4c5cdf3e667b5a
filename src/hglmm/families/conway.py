"""The Conway–Maxwell–Poisson distribution, by its mean: counts that vary more or less than a Poisson's."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Response
from hglmm.families.counts import Poisson
from hglmm.families.links import Slopes
from hglmm.families.tabulated import Tabulated

_LOWEST_T, _HIGHEST_T = -200.0, 18.0
"""Above the second, log y! is too large for its differences to keep six digits."""
_SHAPES = (1e-3, 50.0)
_DEPTH = 32.0
"""A sum leaves out the counts whose log mass is so far below the peak."""
_HEAD, _SPREAD_NODES, _HANDOVER, _TAPER = 32, 200, 20.0, 1.4
"""A wide sum is its first counts, and an integral over evenly spaced logs. The one fades into the other by a normal
cdf with this centre and deviation, which is smooth enough for the integral to equal the sum."""
_MOST_STEPS, _SETTLED, _LONGEST_STEP = 60, 1e-13, 3.0
_CELLS = 200_000


def _window(mean: Array, shape: Array) -> tuple[Array, Array]:
    """By Bernstein's bound; and no tail is longer than the geometric one."""
    reach = np.sqrt(2 * _DEPTH * (mean + 1) / shape)
    high = np.minimum(mean + reach + 2 * _DEPTH / 3 / shape, _DEPTH / np.log1p(1 / mean)) + 5
    return np.floor(np.maximum(mean - reach - 2, 0)), high


def _nodes(mean: Array, shape: Array) -> Iterator[tuple[Index, Array, Array | float]]:
    """Some rows, the counts (rows, k) at which a function is summed, and the logs of their weights."""
    low, high = _window(mean, shape)
    levels = np.minimum(np.ceil(2 ** (np.ceil(3 * np.log2(high - low + 1)) / 3)), _HEAD + _SPREAD_NODES)
    for count in np.unique(levels).astype(int):
        chosen = np.flatnonzero(levels == count)
        for rows in (chosen[part] for part in spans(len(chosen), _CELLS // count)):
            if count < _HEAD + _SPREAD_NODES:
                yield rows, low[rows, None] + np.arange(count), 0.0
                continue
            logs = np.linspace(np.log(np.maximum(low[rows], _HANDOVER / 2)), np.log(high[rows]), _SPREAD_NODES, axis=1)
            head, spread = np.tile(np.arange(_HEAD), (len(rows), 1)), np.exp(logs)
            fading = special.log_ndtr(np.hstack([_HANDOVER - head, spread - _HANDOVER]) / _TAPER)
            fading[:, _HEAD:] += logs + np.log(logs[:, [1]] - logs[:, [0]])
            yield rows, np.hstack([head, spread]), fading


def _solved(t: Array, shape: Array | float) -> Array:
    """For masses exp(θc − νL − N), where c = y − μ and L = log y!, with θ found by Newton's method from the mean:

    μ, ν, θ, N, the cumulants κ₂ to κ₄, E L, the slope b of L on c, and E c²R and E c³R for its residual R.
    """
    mean, shape = np.broadcast_arrays(np.exp(np.clip(t, _LOWEST_T, _HIGHEST_T)), np.clip(shape, *_SHAPES))
    found = np.empty((11, mean.size))
    found[:2] = mean.ravel(), shape.ravel()
    for rows, counts, log_weights in _nodes(found[0], found[1]):
        (mu, nu), factorials = found[:2, rows], special.gammaln(counts + 1)
        gaps, base = counts - mu[:, None], log_weights - nu[:, None] * factorials
        theta, low, high = np.log(mu) + (nu - 1) * np.log1p(mu), *np.full((2, len(rows)), [[-np.inf], [np.inf]])
        for _ in range(_MOST_STEPS):
            logs = base + theta[:, None] * gaps
            top = logs.max(axis=1)
            masses = np.exp(logs - top[:, None])
            masses /= (total := masses.sum(axis=1))[:, None]
            excess, second = np.einsum("ij,ij->i", masses, gaps), np.einsum("ij,ij,ij->i", masses, gaps, gaps)
            step = -np.log1p(excess / mu) * (mu + excess) / np.maximum(second - excess**2, 1e-300)
            if not (np.abs(step) > _SETTLED * (1 + np.abs(theta)) * (1 + nu * np.sqrt(mu))).any():
                break
            low, high = np.where(excess < 0, theta, low), np.where(excess > 0, theta, high)
            theta = theta + np.clip(step, -_LONGEST_STEP * (1 + nu), _LONGEST_STEP * (1 + nu))
            astray = (theta < low) | (theta > high)
            theta[astray] = (low[astray] + high[astray]) / 2
        level = np.einsum("ij,ij->i", masses, factorials)
        residuals, squares = factorials - level[:, None], masses * gaps * gaps
        slope = np.einsum("ij,ij,ij->i", masses, gaps, residuals) / second
        residuals -= slope[:, None] * gaps
        pairs = ((squares, gaps), (squares * gaps, gaps), (squares, residuals), (squares * gaps, residuals))
        third, fourth, *mixed = (np.einsum("ij,ij->i", *pair) for pair in pairs)
        found[2:, rows] = theta, top + np.log(total), second, third, fourth - 3 * second**2, level, slope, *mixed
    return found.reshape(len(found), *mean.shape)


def _log_mass(y: Array, mean: Array, shape: Array, theta: Array, log_total: Array) -> Array:
    return theta * (y - mean) - shape * special.gammaln(y + 1) - log_total


class ComPoisson(Poisson):
    """P(y) ∝ λʸ / y!^ν. With s = ∂ log λ/∂t = μ/κ₂, the score is (y − μ)s, and ∂ℓ/∂ν = −R(y); see `_solved`."""

    name, exponential = "com_poisson", False
    special_cases, special_cases_inside = ("poisson",), True
    parameters = (
        Parameter(
            "shape",
            limits=(2 * _SHAPES[0], _SHAPES[1] / 2),
            knee=0.05,
            edges=("is at the geometric limit: the counts vary more than it can give. Use negative_binomial", ""),
        ),
    )

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return _log_mass(rows.y, *_solved(t, values[0])[:4])

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        mean, _, _, _, k2, k3, k4 = _solved(t, values[0])[:7]
        s, gap = mean / k2, rows.y - mean
        g = s * k3 / k2
        s1 = s * (1 - g)
        s2 = s1 * (1 - g) - s * (g * (1 - 2 * g) + s * s * k4 / k2)
        return gap * s, gap * s1 - mean * s, gap * s2 - mean * (s + 2 * s1)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        mean, _, _, _, k2, k3, _, level, slope, fall2, fall3 = _solved(t, values[0])
        s, gap = mean / k2, rows.y - mean
        g, moved = s * k3 / k2, s * fall2 / k2
        bent = moved * (1 - g) - s * (moved * k3 - s * fall3 + g * fall2) / k2
        return [(level + slope * gap - special.gammaln(rows.y + 1), gap * moved, gap * bent - mean * moved)]

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return _solved(t, values[0])[4]

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        found = _solved(t, values[0])
        return Tabulated(_log_mass, *_window(found[0], found[1]), list(found[:4]))

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return (max(1 / (1 + noise * rows.y.mean()), 10 * _SHAPES[0]),)

    def saturated(self, rows: Response, *values: float) -> Array:
        return np.where(rows.y > 0, rows.log_y, _LOWEST_T)
