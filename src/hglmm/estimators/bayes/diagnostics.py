"""Whether chains have converged. Draws are arrays by chain, draw and parameter."""

import math

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array

_MOST_LAGS = 30
"""The highest order of autoregression that is tried; thinned chains need far less."""
_MOST_STATISTIC = 3
"""Above this Cramér–von Mises statistic, the p-value is all but 0."""
_LEAST_STATISTIC = 1e-3
"""Below this one, it is all but 1."""
_SERIES_TERMS = 12
"""Between the two, this many terms of the p-value's series are enough."""
_LEVEL = 0.05
"""The level of the test of stationarity."""
_SIMULATIONS = 100
"""The number of sets of normal draws from which the limits of the normality statistics come."""
_NORMAL_SHARE = 0.95
"""The share of those sets that stay under a limit."""
_LEAST_LIMIT = 0.01
"""A departure from normality that is too small to matter."""


def _by_parameter(name: str, draws: Array, **options: object) -> Array:
    """Return ArviZ's statistic `name` for each parameter."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        return np.array([float(getattr(array_stats, name)(one, **options)) for one in np.moveaxis(draws, 2, 0)])


def effective_sizes(draws: Array) -> Array:
    """Return the bulk effective sample size of each parameter, or 1 for one that never moved."""
    stuck = np.ptp(draws, axis=(0, 1)) == 0
    return np.where(stuck, 1, _by_parameter("ess", draws, method="bulk"))


def r_hats(draws: Array) -> Array:
    """Return each parameter's R-hat, infinite where it is undefined. A single chain is compared by its halves."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    return np.nan_to_num(_by_parameter("rhat", draws), nan=np.inf, posinf=np.inf)


def long_run_variance(series: Array) -> float:
    """Return the spectral density at zero, from the autoregression that AIC picks.

    That is σ² / (1 − Σφ)², with the weights φ and the innovations' variance σ² from Levinson's recursion.
    """
    count = len(series)
    centred = series - series.mean()
    covariances = (
        np.array([centred[lag:] @ centred[: count - lag] for lag in range(min(count // 3, _MOST_LAGS) + 1)]) / count
    )
    weights = np.zeros(0)
    variance = covariances[0]
    if not variance > 0:
        return 1e-300
    candidates = [(count * math.log(variance), variance)]
    for order in range(1, len(covariances)):
        partial = (covariances[order] - weights @ covariances[order - 1 : 0 : -1]) / variance
        weights = np.append(weights - partial * weights[::-1], partial)
        variance = variance * (1 - partial**2)
        aic = count * math.log(variance) + 2 * order
        candidates.append((aic, variance / (1 - weights.sum()) ** 2))
    _, spectral_density = min(candidates)
    return float(spectral_density)


def geweke(series: Array) -> float:
    """Return Geweke's z statistic for equal means in the first tenth and the last half of a chain."""
    early, late = series[: max(len(series) // 10, 2)], series[len(series) // 2 :]
    spread = long_run_variance(early) / len(early) + long_run_variance(late) / len(late)
    return float((early.mean() - late.mean()) / math.sqrt(spread))


def _cramer_von_mises(statistic: float) -> float:
    """Return the probability that the integral of a squared Brownian bridge exceeds `statistic`."""
    if statistic > _MOST_STATISTIC:
        return 0.0
    k = np.arange(_SERIES_TERMS)
    statistic = max(statistic, _LEAST_STATISTIC)
    u = (4 * k + 1) ** 2 / (16 * statistic)
    terms = special.gamma(k + 0.5) / special.gamma(k + 1) * np.sqrt(4 * k + 1) * np.exp(-u) * special.kv(0.25, u)
    return float(np.clip(1 - terms.sum() / (np.pi**1.5 * math.sqrt(statistic)), 0, 1))


def heidelberger_welch(series: Array) -> tuple[float, int]:
    """Return the p-value of Heidelberger and Welch's test of stationarity, and the number of draws discarded.

    Draws are discarded a tenth at a time, up to half, until the p-value exceeds 0.05.
    """
    variance = long_run_variance(series[len(series) // 2 :])
    for start in (len(series) * tenth // 10 for tenth in range(6)):
        bridge = np.cumsum(series[start:] - series[start:].mean())
        statistic = min(bridge @ bridge / len(bridge) ** 2, 9 * variance) / variance
        p = _cramer_von_mises(statistic)
        if p > _LEVEL:
            break
    return p, start


def table(draws: Array, names: list[str]) -> pd.DataFrame:
    """Return the convergence diagnostics by parameter. Tests of single chains are given for the worst chain."""
    series = np.moveaxis(draws, 2, 0)
    welch = np.array([min(map(heidelberger_welch, chains)) for chains in series])
    errors = _by_parameter("mcse", draws, method="mean")
    columns = {
        "r_hat": r_hats(draws),
        "ess": effective_sizes(draws),
        "ess_tail": _by_parameter("ess", draws, method="tail", prob=(0.05, 0.95)),
        "mcse": errors,
        "geweke_z": [max(map(geweke, chains), key=abs) for chains in series],
        "heidelberger_welch_p": welch[:, 0],
        "heidelberger_welch_start": welch[:, 1].astype(int),
        "heidelberger_welch_halfwidth": 1.96 * errors,
    }
    return pd.DataFrame(columns, names)


def normality(draws: Array) -> Array:
    """Return two measures of how far the draws are from multivariate normal.

    Both compare the squared Mahalanobis distances with χ² quantiles: the mean squared difference, and one minus the
    squared correlation.
    """
    count, size = draws.shape
    distances = np.sort((np.linalg.qr(draws - draws.mean(axis=0))[0] ** 2).sum(axis=1)) * (count - 1)
    expected = special.chdtri(size, 1 - (np.arange(count) + 0.5) / count)
    return np.array([np.mean((distances - expected) ** 2), 1 - np.corrcoef(distances, expected)[0, 1] ** 2])


def normality_limits(count: int, size: int) -> Array:
    """Return limits for `normality`: what 95% of sets of `count` normal draws stay under, but at least 0.01."""
    rng = np.random.default_rng(0)
    found = [normality(rng.standard_normal((max(count, size + 3), size))) for _ in range(_SIMULATIONS)]
    return np.maximum(np.quantile(found, _NORMAL_SHARE, axis=0), _LEAST_LIMIT)
