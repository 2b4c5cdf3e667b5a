"""Integrals of a family's mean and distribution over a mixture for η. `predictive.py` puts them together."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.families.base import Distribution, Family
from hglmm.families.quantiles import LARGEST_COUNT, least_count
from hglmm.families.tabulated import root
from hglmm.observations.likelihood import Likelihood
from hglmm.posterior.mixture import Mixture

Summary = tuple[Array, Array, Array, Array]
"""The estimate, the standard error, and the lower and upper limits; each is (rows,)."""


_REACH = 5.5
"""Standard deviations that the grid over η covers on each side. Beyond them lies 4e-8 of the probability."""
_NEWTON_STEPS = 6
"""For the equivalent η of a draw. The log of the mean is all but linear in η, so few are needed."""
_LATTICE, _ROUGH_LATTICE = (610, 377), (34, 21)
"""The nodes of a mixture, and their stride. These are consecutive Fibonacci numbers, so that the lattice is even."""
_HERMITE_NODES, _HERMITE_NODES_PER_COMPONENT = 60, 12
"""For one normal, and for each component of a mixture, where the cost is multiplied by their number."""
_COARSEST, _FINEST = 4, 8
"""The grid over η has 2^level + 1 nodes. The levels are few, as the rows of each are worked out together."""
_ROWS_AT_ONCE = 2000
"""Each has hundreds of nodes, so this bounds memory."""
_MOST_STEPS = 60
"""Of bisection, which then has all the digits of a float."""
_MIXTURE_PRECISION = 1e-4
"""The share of a tail to which a limit is found under a mixture; its nodes are no more exact."""
_FEW_DIGITS = 1e-7
"""An upper tail under this is not taken as 1 less the lower one."""


def inside(likelihood: Likelihood, eta: Array) -> Array:
    """Return η, moved to where the mean is defined: some links reach the end of its range at η = 0."""
    return eta if likelihood.is_unbounded else np.maximum(eta, 1e-100)


def equivalent_mixture(likelihood: Likelihood, values: Values, eta: Mixture) -> Mixture:
    """Return the mixture that gives the same means under the estimates `values` as `eta` does under its own."""
    means, own, likelihood = inside(likelihood, eta.means), eta.values_by_name, likelihood.as_column()
    wanted, slopes = likelihood.mean(means, own), likelihood.mean_slope(means, own)
    for _ in range(_NEWTON_STEPS):
        found, rise = likelihood.mean(means, values), likelihood.mean_slope(means, values)
        rise = np.where(rise == 0, np.inf, rise)
        step = np.log(wanted / found) * found / rise
        means = inside(likelihood, means + np.clip(np.nan_to_num(step), -2 * likelihood.unit, 2 * likelihood.unit))
    return Mixture(eta.weights, means, eta.deviations * np.abs(slopes / rise), [values] * len(eta.weights))


def summarize(eta: Mixture, alpha: float | Array) -> Summary:
    """Return the mean, the standard deviation and the central limits of η itself."""
    return eta.mean, eta.deviation, eta.quantile(alpha / 2), eta.quantile(1 - alpha / 2)


def mean_or_nan(likelihood: Likelihood, values: Values, eta: Array) -> Array:
    return np.where(inside(likelihood, eta) == eta, likelihood.mean(eta, values), np.nan)


def from_link(likelihood: Likelihood, values: Values, summary: Summary) -> Summary:
    """Return a summary of η as one of the mean: its error by the delta method, and its limits transformed."""
    centre, deviation, *ends = summary
    mean = mean_or_nan(likelihood, values, centre)
    first, second = (likelihood.mean(inside(likelihood, end), values) for end in ends)
    error = deviation * np.abs(likelihood.mean_slope(centre, values))
    return mean, error, np.minimum(first, second), np.maximum(first, second)


def average(
    likelihood: Likelihood, eta: Mixture, function: Callable[[Array, Values], Array], order: int | None = None
) -> Array:
    """Return E function(η, values) = Σₖ wₖ E function(mₖ + sₖZ, valuesₖ), (rows,), by Gauss–Hermite quadrature in Z.

    `function` gets η as (rows, components), and each value as an array over the components if there are several.
    """
    nodes, weights = special.roots_hermitenorm(
        order or (_HERMITE_NODES if eta.is_normal else _HERMITE_NODES_PER_COMPONENT)
    )
    values, total = eta.values_by_name, np.zeros(len(eta.means))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * (function(inside(likelihood, eta.means + node * eta.deviations), values) @ eta.weights)
    return total


def mean_above(likelihood: Likelihood, values: Values, eta: Mixture, threshold: Array) -> Array:
    """Return the probability that μ(η) is above `threshold`, from the η at which it crosses that."""
    low, high = (eta.means - 9 * eta.deviations).min(axis=1) - 1e-9, (eta.means + 9 * eta.deviations).max(axis=1) + 1e-9

    def mean_at(at: Array) -> Array:
        return likelihood.mean(inside(likelihood, at), values)

    rises = mean_at(high) >= mean_at(low)
    for _ in range(_MOST_STEPS):
        middle = (low + high) / 2
        is_past = (mean_at(middle) > threshold) == rises
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return np.where(rises, eta.above(high), 1 - eta.above(low))


def is_exponential(likelihood: Likelihood, eta: Mixture) -> bool:
    """Whether the mean is proportional to exp η, so that its moments are those of a lognormal distribution."""
    if likelihood.link.name != "log" or not likelihood.family.has_own_mean:
        return likelihood.link.name == "log"
    first = np.arange(min(len(eta.means), 1))
    at = np.zeros(eta.means[first].shape)
    low, high = (likelihood.take(first).as_column().mean(at + x, eta.take(first).values_by_name) for x in (-2, 2))
    return bool(np.allclose(low * np.exp(4), high, rtol=1e-9, atol=0))


def mean_and_variance(likelihood: Likelihood, eta: Mixture) -> tuple[Array, Array]:
    """Return E μ(η) and var μ(η), each (rows,)."""
    mean_of = likelihood.as_column().mean
    if is_exponential(likelihood, eta):
        means = mean_of(eta.means + eta.deviations**2 / 2, eta.values_by_name)
        mean = means @ eta.weights
        return mean, (
            means**2 * np.expm1(np.minimum(eta.deviations**2, 700)) + (means - mean[:, None]) ** 2
        ) @ eta.weights
    mean = average(likelihood, eta, mean_of)
    return mean, average(likelihood, eta, lambda at, values: (mean_of(at, values) - mean[:, None]) ** 2)


def response_distributions(
    likelihood: Likelihood, values: Values, eta: Mixture, *, rough: bool = False
) -> Iterator[tuple[Index, Distribution, Array]]:
    """Yield some rows at a time, the distribution of their responses at quadrature nodes for η, and the nodes'
    weights."""
    # The sharper the response given η, beside the spread of η, the more nodes the integral needs.
    information = likelihood.information(inside(likelihood, eta.mean + eta.deviation), values)
    sharpness = eta.deviation * np.sqrt(np.maximum(information, 1 / likelihood.unit**2))
    levels = np.clip(np.ceil(np.log2(np.nan_to_num(sharpness) + 1e-9)) + _COARSEST, _COARSEST, _FINEST).astype(int)
    # A mixture's nodes end at three standard deviations. A normal row's reach further, as an outlier's tail needs.
    is_normal = eta.normal_rows
    for level in np.unique(levels):
        for own, is_own in ((eta, ~is_normal), (eta.first_component(), is_normal)):
            chosen = np.flatnonzero((levels == level) & is_own)
            for rows in (chosen[span] for span in spans(len(chosen), _ROWS_AT_ONCE)):
                nodes, weights, at = _nodes(own, rows, 2**level + 1, _ROUGH_LATTICE if rough else _LATTICE)
                some = likelihood.take(rows).as_column()
                yield rows, some.distribution(inside(likelihood, nodes), at or values), weights


def observation_tails(
    likelihood: Likelihood, values: Values, eta: Mixture, y: Array, *, rough: bool = False
) -> tuple[Array, Array]:
    """Return the probabilities that a new response is at most `y`, and that it is more; each keeps its own digits.

    `y` is (rows,), or (k, rows) for several values at each row. If `rough`, a mixture gets few nodes.
    """
    if likelihood.is_quadratic and eta.is_normal:
        z = (y - eta.mean) / np.sqrt(eta.deviation**2 + likelihood.variance(eta.mean, values))
        return special.ndtr(z), special.ndtr(-z)
    each = np.atleast_2d(y)
    below, above = np.empty((2, *each.shape))
    for rows, distribution, weights in response_distributions(likelihood, values, eta, rough=rough):
        for place, own in enumerate(each[:, rows, None]):
            below[place, rows] = distribution.cdf(own) @ weights
            is_near_one = (below[place, rows] > 1 - _FEW_DIGITS).any()
            above[place, rows] = distribution.sf(own) @ weights if is_near_one else 1 - below[place, rows]
    return below.reshape(y.shape), above.reshape(y.shape)


def probability_of_zero(likelihood: Likelihood, eta: Mixture) -> Array:
    """Return the probability that a new response is 0, where it cannot be less."""
    zeros = (
        replace(likelihood, rows=replace(likelihood.rows, y=np.zeros(len(eta.means)), ends=None))
        .each_once()
        .as_column()
    )
    return average(likelihood, eta, lambda at, own: np.exp(zeros.log_density(at, own)), _HERMITE_NODES_PER_COMPONENT)


def observation_limits(
    likelihood: Likelihood, values: Values, eta: Mixture, mean: Array, deviation: Array, alpha: float
) -> tuple[Array, Array]:
    """Return quantiles of a new response, whose distribution is F(y) = E F(y | η), given its `mean` and `deviation`."""
    limits = np.empty((2, len(mean)))
    for _, rows, own in likelihood.sources:
        places = np.arange(len(mean))[rows]
        limits[:, rows] = _limits_of_one_family(own, values, eta.take(places), mean[rows], deviation[rows], alpha)
    return limits[0], limits[1]


def _limits_of_one_family(
    likelihood: Likelihood, values: Values, eta: Mixture, mean: Array, deviation: Array, alpha: float
) -> tuple[Array, Array]:
    if likelihood.is_quadratic and eta.is_normal:
        reach = special.ndtri(1 - alpha / 2) * deviation
        return mean - reach, mean + reach
    information = likelihood.information(inside(likelihood, eta.mean + eta.deviation), values)
    spread = np.where(np.isfinite(deviation), deviation, eta.deviation + information**-0.5)
    limits, family = np.array([mean, mean]), likelihood.family
    # A mixture has many nodes, so the limits are first found on a few. Those leave a narrow bracket.
    stages = [(False, 1.0, 1e-10)] if eta.is_normal else [(True, 1.0, 1e-3), (False, 0.2, _MIXTURE_PRECISION * alpha)]
    for rough, width, precision in stages:
        for rows, distribution, weights in response_distributions(likelihood, values, eta, rough=rough):
            reach = width * (spread[rows] if family.scale == "identity" else np.ones(len(rows)))
            for side, probability in zip(limits, (alpha / 2, 1 - alpha / 2), strict=True):
                guess = np.where(np.isin(side[rows], family.atoms), mean[rows], side[rows])
                side[rows] = _quantile(distribution, weights, probability, family, (guess, reach), precision)
    return limits[0], limits[1]


def _nodes(
    eta: Mixture, rows: Array, count: int, lattice: tuple[int, int]
) -> tuple[Array, Array, dict[str, Any] | None]:
    """Return values of η (rows, nodes), their weights (nodes,), and for a mixture each node's hyperparameters
    (nodes,)."""
    if eta.is_normal:
        grid = np.linspace(-_REACH, _REACH, count)
        return eta.means[rows] + eta.deviations[rows] * grid, special.softmax(-(grid**2) / 2), None
    steps = np.arange(lattice[0])
    components = np.searchsorted(eta.weights.cumsum(), (steps + 0.5) / len(steps))
    grid = special.ndtri((steps * lattice[1] % len(steps) + 0.5) / len(steps))
    nodes = eta.means[rows][:, components] + eta.deviations[rows][:, components] * grid
    values = eta.values_by_name | {name: each[rows] for name, each in eta.varying.items()}
    return (
        nodes,
        np.full(len(steps), 1 / len(steps)),
        {k: one[..., components] if np.ndim(one) else one for k, one in values.items()},
    )


def _quantile(
    distribution: Distribution,
    weights: Array,
    probability: float,
    family: Family,
    near: tuple[Array, Array],
    precision: float,
) -> Array:
    """Return the least y, (rows,), with Σⱼ weightsⱼ · F(y | ηⱼ) ≥ `probability`.

    `near` is a guess, and about how far off it is on the family's scale. The `precision` is in probability.
    """
    guess, reach = near

    def below(y: Array) -> Array:
        return distribution.cdf(y[:, None]) @ weights

    if family.discrete:
        return least_count(lambda y: below(y) >= probability, np.round(np.minimum(guess, LARGEST_COUNT)))
    scale, ends = family.scale_link, np.full(len(guess), np.nan)
    for atom in family.atoms:
        at = np.full(len(guess), atom)
        ends[(below(family.before(at)) < probability) & (probability <= below(at))] = atom
    centre = np.clip(scale(guess), -1e300, 1e300)

    def excess(t: Array) -> Array:
        is_wanted = np.isnan(ends) & ~np.isnan(t)
        # Below the support, a distribution has nothing to work out.
        return np.where(is_wanted, below(np.where(is_wanted, scale.mean(t), -1.0)) - probability, t - centre)

    found = root(excess, centre - reach, centre + reach, precision)
    return np.where(np.isnan(ends), scale.mean(found), ends)
