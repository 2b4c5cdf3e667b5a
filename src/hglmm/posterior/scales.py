"""The one way from the distribution of η to each kind of prediction: estimate, standard error and limits.

A mean μ(η, φ) may depend on the family's own parameters φ, whose error then counts too. It is carried as an error of
the equivalent η′, for which μ(η′, φ̂) = μ(η, φ).
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values, spans
from hglmm.families.base import Family
from hglmm.families.tabulated import root
from hglmm.likelihood.conditional import Predictive
from hglmm.observations.likelihood import Likelihood

Summary = tuple[Array, Array, Array, Array]
"""The estimate, the standard error, and the lower and upper limits; each is (rows,)."""


class Distribution(Protocol):
    def cdf(self, y: Array, /) -> Array: ...


_REACH = 5.5
"""Standard deviations that the grid over η covers on each side. Beyond them lies 4e-8 of the probability."""
_NEWTON_STEPS = 6
"""For the equivalent η of a draw. The log of the mean is all but linear in η, so few are needed."""
_SCATTERED_NODES, _LATTICE_STRIDE = 610, 377
"""Consecutive Fibonacci numbers, so that the nodes of a mixture form an even lattice."""
_HERMITE_NODES, _HERMITE_NODES_PER_PART = 60, 12
"""For one normal, and for each part of a mixture, where the cost is multiplied by the parts."""
_COARSEST, _FINEST = 4, 8
"""The grid over η has 2^level + 1 nodes. The levels are few, as the rows of each are worked out together."""
_ROWS_AT_ONCE = 2000
"""Each has hundreds of nodes, so this bounds memory."""
_MOST_STEPS = 60
"""Of widening a bracket, or of halving one over counts: enough for any count that a float holds exactly."""
_COUNT_PRECISION = 1e-6
"""The share of a large count to which its limit is found; the quadrature is no more exact."""
_LARGEST_COUNT = 1e15
"""Not far above it, floats skip whole numbers."""


def inside(likelihood: Likelihood, eta: Array) -> Array:
    """Some links reach the end of the mean's range at η = 0."""
    return eta if likelihood.is_unbounded else np.maximum(eta, 1e-100)


def link(likelihood: Likelihood, values: Values, eta: Predictive, alpha: float | Array) -> Summary:
    return eta.mean, eta.deviation, eta.quantile(alpha / 2), eta.quantile(1 - alpha / 2)


def family_errors(likelihood: Likelihood, eta: Predictive) -> Array:
    """How far each row's equivalent η moves with each independent error of the family's parameters: (rows, errors)."""
    centre, values = inside(likelihood, eta.mean), eta.values[0]
    moves = [(likelihood.mean(centre, one.values) - likelihood.mean(centre, values)) / one.step for one in eta.nudges]
    if not moves:
        return np.zeros((len(centre), 0))
    slope = likelihood.mean_slope(centre, values)
    return eta.shifts + np.column_stack(moves) / np.where(slope == 0, np.inf, slope)[:, None]


def equivalent(likelihood: Likelihood, values: Values, eta: Predictive) -> Predictive:
    """The distribution of the equivalent η, for the estimates `values`."""
    if not likelihood.mean_has_parameters:
        return eta
    if len(eta.weights) == 1:
        return eta.widened(family_errors(likelihood, eta))
    means, own, likelihood = inside(likelihood, eta.means), eta.values_by_name, likelihood.as_column()
    wanted, slopes = likelihood.mean(means, own), likelihood.mean_slope(means, own)
    for _ in range(_NEWTON_STEPS):
        found, rise = likelihood.mean(means, values), likelihood.mean_slope(means, values)
        rise = np.where(rise == 0, np.inf, rise)
        step = np.log(wanted / found) * found / rise
        means = inside(likelihood, means + np.clip(np.nan_to_num(step), -2 * likelihood.unit, 2 * likelihood.unit))
    return Predictive(eta.weights, means, eta.deviations * np.abs(slopes / rise), [dict(values)] * len(eta.weights))


def _mean_or_nan(likelihood: Likelihood, values: Values, eta: Array) -> Array:
    return np.where(inside(likelihood, eta) == eta, likelihood.mean(eta, values), np.nan)


def from_link(likelihood: Likelihood, values: Values, summary: Summary) -> Summary:
    """The mean at the equivalent η: its error by the delta method, and its limits transformed."""
    centre, deviation, *ends = summary
    mean = _mean_or_nan(likelihood, values, centre)
    first, second = (likelihood.mean(inside(likelihood, end), values) for end in ends)
    error = deviation * np.abs(likelihood.mean_slope(centre, values))
    return mean, error, np.minimum(first, second), np.maximum(first, second)


def response(likelihood: Likelihood, values: Values, eta: Predictive, alpha: float | Array) -> Summary:
    """μ(E η), with the error and the limits of the equivalent η."""
    _, *spread = from_link(likelihood, values, link(likelihood, values, equivalent(likelihood, values, eta), alpha))
    return _mean_or_nan(likelihood, values, eta.mean), spread[0], spread[1], spread[2]


def average(likelihood: Likelihood, eta: Predictive, function: Callable[[Array, Values], Array]) -> Array:
    """E function(η, values) = Σₖ wₖ E function(mₖ + sₖZ, valuesₖ), (rows,), by Gauss–Hermite quadrature in Z.

    `function` gets η as (rows, parts), and each value as an array over the parts if there are several.
    """
    nodes, weights = special.roots_hermitenorm(_HERMITE_NODES if len(eta.weights) == 1 else _HERMITE_NODES_PER_PART)
    values, total = eta.values_by_name, np.zeros(len(eta.means))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * (function(inside(likelihood, eta.means + node * eta.deviations), values) @ eta.weights)
    return total


def moments(likelihood: Likelihood, eta: Predictive) -> tuple[Array, Array]:
    """E μ(η) and var μ(η), each (rows,). The variance counts the error of the family's parameters too."""
    function = likelihood.as_column().mean
    middle = mean = average(likelihood, eta, function)
    if eta.nudges:
        eta = equivalent(likelihood, eta.values[0], eta)
        middle = average(likelihood, eta, function)
    return mean, average(likelihood, eta, lambda at, values: (function(at, values) - middle[:, None]) ** 2)


def expected(likelihood: Likelihood, values: Values, eta: Predictive, alpha: float) -> Summary:
    """E μ(η) and its standard deviation, with the limits of `response`."""
    mean, variance = moments(likelihood, eta)
    return mean, np.sqrt(variance), *response(likelihood, values, eta, alpha)[2:]


def observed_moments(likelihood: Likelihood, eta: Predictive) -> tuple[Array, Array]:
    """A new response's mean t·E μ and deviation t·√(var μ + E var(y/t | η)), for t trials; each is (rows,)."""
    mean, variance = moments(likelihood, eta)
    variance = variance + average(likelihood, eta, likelihood.each_once().as_column().variance)
    return likelihood.rows.trials * mean, likelihood.rows.trials * np.sqrt(variance)


def observation(likelihood: Likelihood, values: Values, eta: Predictive, alpha: float) -> Summary:
    """`observed_moments`, with the quantiles of the response's distribution mixed over η: F(y) = E F(y | η)."""
    mean, deviation = observed_moments(likelihood, eta)
    if likelihood.is_quadratic and len(eta.weights) == 1:
        reach = special.ndtri(1 - alpha / 2) * deviation
        return mean, deviation, mean - reach, mean + reach
    # The sharper the response given η, beside the spread of η, the more nodes the integral needs.
    upper = inside(likelihood, eta.mean + eta.deviation)
    information = likelihood.information(upper, values)
    sharpness = eta.deviation * np.sqrt(np.maximum(information, 1 / likelihood.unit**2))
    spread = np.where(np.isfinite(deviation), deviation, eta.deviation + information**-0.5)
    levels = np.clip(np.ceil(np.log2(np.nan_to_num(sharpness) + 1e-9)) + _COARSEST, _COARSEST, _FINEST).astype(int)
    limits = np.empty((2, len(mean)))
    for level in np.unique(levels):
        chosen = np.flatnonzero(levels == level)
        for rows in (chosen[part] for part in spans(len(chosen), _ROWS_AT_ONCE)):
            nodes, weights, at = _nodes(eta, rows, 2**level + 1)
            distribution = likelihood.take(rows).as_column().distribution(inside(likelihood, nodes), at or values)
            for side, probability in zip(limits, (alpha / 2, 1 - alpha / 2), strict=True):
                side[rows] = _quantile(distribution, weights, probability, likelihood.family, mean[rows], spread[rows])
    return mean, deviation, limits[0], limits[1]


def _nodes(eta: Predictive, rows: Array, count: int) -> tuple[Array, Array, dict[str, Any] | None]:
    """Values of η (rows, nodes), their weights (nodes,), and for a mixture each node's hyperparameters (nodes,)."""
    if len(eta.weights) == 1:
        grid = np.linspace(-_REACH, _REACH, count)
        return eta.means[rows] + eta.deviations[rows] * grid, special.softmax(-(grid**2) / 2), None
    steps = np.arange(_SCATTERED_NODES)
    parts = np.searchsorted(eta.weights.cumsum(), (steps + 0.5) / len(steps))
    grid = special.ndtri((steps * _LATTICE_STRIDE % len(steps) + 0.5) / len(steps))
    nodes = eta.means[rows][:, parts] + eta.deviations[rows][:, parts] * grid
    values = eta.values_by_name | {name: each[rows] for name, each in eta.varying.items()}
    return (
        nodes,
        np.full(len(steps), 1 / len(steps)),
        {k: one[..., parts] if np.ndim(one) else one for k, one in values.items()},
    )


def _quantile(
    distribution: Distribution, weights: Array, probability: float, family: Family, guess: Array, deviation: Array
) -> Array:
    """The least y, (rows,), with Σⱼ weightsⱼ · F(y | ηⱼ) ≥ `probability`."""

    def below(y: Array) -> Array:
        return distribution.cdf(y[:, None]) @ weights

    if family.discrete:
        return _count(lambda y: below(y) >= probability, np.round(np.minimum(guess, _LARGEST_COUNT)))
    scale, ends = family.scale_link, np.full(len(guess), np.nan)
    for atom in family.atoms:
        at = np.full(len(guess), atom)
        ends[(below(family.before(at)) < probability) & (probability <= below(at))] = atom
    centre, unit = np.clip(scale(guess), -1e300, 1e300), deviation if family.scale == "identity" else 1.0
    found = root(
        lambda t: np.where(np.isnan(ends), below(scale.mean(t)) - probability, t - centre), centre - unit, centre + unit
    )
    return np.where(np.isnan(ends), scale.mean(found), ends)


def _count(reached: Callable[[Array], Array], centre: Array) -> Array:
    """A bracket, then bisection."""
    low, high = centre - np.ceil(np.sqrt(np.abs(centre) + 1)), centre + np.ceil(np.sqrt(np.abs(centre) + 1))
    for _ in range(_MOST_STEPS):
        under, over = reached(low), ~reached(high)
        if not (under | over).any():
            break
        width = 2 * (high - low)
        low, high = np.where(over, high, low - under * width), np.where(under, low, high + over * width)
    for _ in range(_MOST_STEPS):
        if (high - low <= np.maximum(1, _COUNT_PRECISION * high)).all():
            break
        enough = reached(middle := np.floor((low + high) / 2))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


KINDS: dict[str, Callable[[Likelihood, Values, Predictive, float], Summary]] = {
    "link": link,
    "response": response,
    "expected": expected,
    "observation": observation,
}
