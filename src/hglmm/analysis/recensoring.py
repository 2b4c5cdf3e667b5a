"""Simulated responses, censored as the data were."""

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.families.base import Response
from hglmm.observations.censoring import between
from hglmm.observations.likelihood import Likelihood


def censor_like_data(likelihood: Likelihood, drawn: Array, values: Values, rng: np.random.Generator) -> Response:
    """Return the simulated responses `drawn`, censored as the data were.

    A row keeps a limit that it is known to have had. Other limits are drawn, as in Davison and Hinkley's conditional
    bootstrap. A closed interval stands for a grid of bins of its own width; or if it is the only one, and no exact
    response lies in it, for a rule that suppresses those values in every row.
    """
    rows, family = likelihood.rows, likelihood.family
    if rows.ends is None:
        return likelihood.with_responses(drawn, values, rng)
    low, high = rows.ends
    censored = rows.is_censored
    right = censored & (high >= family.support[1])
    left = censored & (low <= family.support[0])
    binned = censored & ~left & ~right
    upper = _draw_upper_limits(np.where(right, low, rows.y), right, rng)
    lower = -_draw_upper_limits(-np.where(left, high, rows.y), left, rng)
    # An interval of counts includes both of its ends, so it is one wider than their difference.
    step = 1.0 if family.discrete else 0.0
    with np.errstate(all="ignore"):
        width = high - low + step
        start = np.where(binned, low + width * np.floor((drawn - low) / width), drawn)
    ranges = np.unique(np.column_stack([low, high])[binned], axis=0)
    if len(ranges) == 1 and not ((rows.y >= ranges[0, 0]) & (rows.y <= ranges[0, 1]))[~censored].any():
        binned = (drawn >= ranges[0, 0]) & (drawn <= ranges[0, 1])
        start, width = np.where(binned, ranges[0, 0], drawn), np.ptp(ranges) + step
    new_low, new_high = np.select(
        [drawn >= upper, drawn <= lower],
        [[upper, np.inf + 0 * drawn], [0 * drawn - np.inf, lower]],
        [start, np.where(binned, start + width - step, drawn)],
    )
    return between(family, new_low, new_high, rows)


def _draw_upper_limits(seen: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Return each row's upper censoring limit.

    A censored row keeps its own. Any other draws one from the Kaplan–Meier estimate of the limits' distribution, given
    that it exceeds the value `seen`.
    """
    limits, counts = np.unique(seen[censored], return_counts=True)
    at_risk = counts + len(seen) - np.searchsorted(np.sort(seen), limits, "right")
    survival = np.append(1, np.cumprod(1 - counts / at_risk))
    wanted = rng.random(len(seen)) * survival[np.searchsorted(limits, seen, "right")]
    drawn = np.append(limits, np.inf)[np.searchsorted(-survival[1:], -wanted, "right")]
    return np.where(censored, seen, drawn)
