"""Many draws of a predictor, summarized row by row as a small mixture of normal distributions."""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.observations.likelihood import Likelihood

_SCORES = np.array([0.5, 1.0, 1.4, 1.8, 2.15, 2.5, 2.85])
_EDGES = special.ndtr(np.concatenate([[-np.inf], -_SCORES[::-1], [0], _SCORES, [np.inf]]))
"""The probabilities between which draws share a component. They are closest in the tails, where means come from."""
BINS = len(_EDGES) - 1


def into_bins(draws: Array, variances: Array, likelihood: Likelihood) -> tuple[Array, Array, Array]:
    """Return the weights (K,), means (n, K) and variances (n, K) of a mixture for each row.

    Each of the equally likely `draws` (n, count) is the mean of a normal distribution with one of the `variances`,
    which are (n, count) or (n, 1). A component has its draws' mean of η, and their mean of exp η; or of exp −η, where a
    probability is near 1.
    """
    count, unit = draws.shape[1], likelihood.unit
    if variances.shape[1] == 1:
        draws = np.sort(draws, axis=1)
    else:
        order = np.argsort(draws, axis=1)
        draws, variances = np.take_along_axis(draws, order, 1), np.take_along_axis(variances, order, 1)
    edges = np.unique(np.round(_EDGES * count).astype(np.intp))
    starts, sizes = edges[:-1], np.diff(edges)
    means = np.add.reduceat(draws, starts, axis=1) / sizes
    signs = np.where(means > 0, -1, 1) if likelihood.family.scale != "log" else np.ones(means.shape)
    exponents = (draws - np.repeat(means, sizes, axis=1)) * np.repeat(signs / unit, sizes, axis=1) + variances / (
        2 * unit**2
    )
    tops = np.maximum.reduceat(exponents, starts, axis=1)
    exponents -= np.repeat(tops, sizes, axis=1)
    log_means = tops + np.log(np.add.reduceat(np.exp(exponents, out=exponents), starts, axis=1) / sizes)
    return sizes / count, means, 2 * unit**2 * np.maximum(log_means, 0)
