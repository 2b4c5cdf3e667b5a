"""Simulated responses, censored as the data were."""

from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array
from hglmm.families.base import Response
from hglmm.observations.censoring import between
from hglmm.observations.likelihood import Likelihood


def recensored(likelihood: Likelihood, drawn: Array, rng: np.random.Generator) -> Response:
    """A row keeps a limit that it is known to have had. Other limits are drawn, as in Davison and Hinkley's
    conditional bootstrap. A closed interval stands for a grid of bins of its own width."""
    rows, family = likelihood.rows, likelihood.family
    if rows.ends is None:
        return replace(rows, y=drawn.astype(float))
    (low, high), censored, step = rows.ends, rows.is_censored, float(family.discrete)
    right, left = censored & (high >= family.support[1]), censored & (low <= family.support[0])
    upper, lower = _limits(np.where(right, low, rows.y), right, rng), -_limits(-np.where(left, high, rows.y), left, rng)
    with np.errstate(all="ignore"):
        width, binned = high - low + step, censored & ~left & ~right
        start = np.where(binned, low + width * np.floor((drawn - low) / width), drawn)
    ends = np.select(
        [drawn >= upper, drawn <= lower],
        [[upper, np.inf + 0 * drawn], [0 * drawn - np.inf, lower]],
        [start, np.where(binned, start + width - step, drawn)],
    )
    return between(family, ends[0], ends[1], rows)


def _limits(seen: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Each row's upper limit: its own, or one from Kaplan and Meier's estimate of those beyond what it showed."""
    limits, counts = np.unique(seen[censored], return_counts=True)
    at_risk = counts + len(seen) - np.searchsorted(np.sort(seen), limits, "right")
    beyond = np.append(1, np.cumprod(1 - counts / at_risk))
    wanted = rng.random(len(seen)) * beyond[np.searchsorted(limits, seen, "right")]
    drawn = np.append(limits, np.inf)[np.searchsorted(-beyond[1:], -wanted, "right")]
    return np.where(censored, seen, drawn)
