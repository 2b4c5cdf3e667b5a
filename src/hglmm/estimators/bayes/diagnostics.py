"""Whether chains have converged. Draws are arrays by chain, draw and parameter."""

import math

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array

_MOST_LAGS = 30
"""The highest order of autoregression that is tried; thinned chains need far less."""
_HOPELESS, _LEAST_STATISTIC, _SERIES_TERMS = 3, 1e-3, 12
"""Beyond these ends the Cramér–von Mises p-value is all but 0 or 1. Between them, so many terms of its series do."""
_LEVEL = 0.05
"""The level of the test of stationarity."""
_SIMULATIONS, _NORMAL_SHARE, _LEAST_LIMIT = 100, 0.95, 0.01
"""The sets of normal draws that a limit comes from, the share of them under it, and a departure too small to matter."""


def _by_parameter(name: str, draws: Array, **options: object) -> Array:
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        return np.array([float(getattr(array_stats, name)(one, **options)) for one in np.moveaxis(draws, 2, 0)])


def effective_sizes(draws: Array) -> Array:
    """The bulk effective sample size of each parameter; 1 for one that never moved."""
    stuck = np.ptp(draws, axis=(0, 1)) == 0
    return np.where(stuck, 1, _by_parameter("ess", draws, method="bulk"))


def r_hats(draws: Array) -> Array:
    """Each parameter's R-hat, infinite where it is undefined. A single chain is compared by its halves."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    return np.nan_to_num(_by_parameter("rhat", draws), nan=np.inf, posinf=np.inf)


def long_run_variance(series: Array) -> float:
    """The spectral density at zero, from the autoregression that AIC picks.

    That is σ² / (1 − Σφ)², with the weights φ and the innovations' variance σ² from Levinson's recursion.
    """
    count, centred = len(series), series - series.mean()
    covariances = (
        np.array([centred[lag:] @ centred[: count - lag] for lag in range(min(count // 3, _MOST_LAGS) + 1)]) / count
    )
    weights, variance = np.zeros(0), covariances[0]
    if not variance > 0:
        return 1e-300
    best = count * math.log(variance), variance
    for order in range(1, len(covariances)):
        last = (covariances[order] - weights @ covariances[order - 1 : 0 : -1]) / variance
        weights, variance = np.append(weights - last * weights[::-1], last), variance * (1 - last**2)
        best = min(best, (count * math.log(variance) + 2 * order, variance / (1 - weights.sum()) ** 2))
    return float(best[1])


def geweke(series: Array) -> float:
    """The z statistic for equal means in the first tenth and the last half."""
    early, late = series[: max(len(series) // 10, 2)], series[len(series) // 2 :]
    spread = long_run_variance(early) / len(early) + long_run_variance(late) / len(late)
    return float((early.mean() - late.mean()) / math.sqrt(spread))


def _cramer_von_mises(statistic: float) -> float:
    """The chance that the integral of a squared Brownian bridge exceeds `statistic`."""
    if statistic > _HOPELESS:
        return 0.0
    k, statistic = np.arange(_SERIES_TERMS), max(statistic, _LEAST_STATISTIC)
    u = (4 * k + 1) ** 2 / (16 * statistic)
    terms = special.gamma(k + 0.5) / special.gamma(k + 1) * np.sqrt(4 * k + 1) * np.exp(-u) * special.kv(0.25, u)
    return float(np.clip(1 - terms.sum() / (np.pi**1.5 * math.sqrt(statistic)), 0, 1))


def heidelberger_welch(series: Array) -> tuple[float, int]:
    """The p-value of stationarity, and the draws discarded, a tenth at a time up to half, until it passes 0.05."""
    variance = long_run_variance(series[len(series) // 2 :])
    for start in (len(series) * tenth // 10 for tenth in range(6)):
        bridge = np.cumsum(series[start:] - series[start:].mean())
        if (p := _cramer_von_mises(min(bridge @ bridge / len(bridge) ** 2, 9 * variance) / variance)) > _LEVEL:
            break
    return p, start


def table(draws: Array, names: list[str]) -> pd.DataFrame:
    """By parameter. The tests of single chains are given for the chain that does worst."""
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
    """How far the squared Mahalanobis distances of some draws are from χ²: the mean squared gap between their
    quantiles, and one minus the squared correlation."""
    count, size = draws.shape
    distances = np.sort((np.linalg.qr(draws - draws.mean(axis=0))[0] ** 2).sum(axis=1)) * (count - 1)
    expected = special.chdtri(size, 1 - (np.arange(count) + 0.5) / count)
    return np.array([np.mean((distances - expected) ** 2), 1 - np.corrcoef(distances, expected)[0, 1] ** 2])


def normality_limits(count: int, size: int) -> Array:
    """0.01, or what 19 in 20 sets of so many exactly normal draws stay under."""
    rng = np.random.default_rng(0)
    found = [normality(rng.standard_normal((max(count, size + 3), size))) for _ in range(_SIMULATIONS)]
    return np.maximum(np.quantile(found, _NORMAL_SHARE, axis=0), _LEAST_LIMIT)
