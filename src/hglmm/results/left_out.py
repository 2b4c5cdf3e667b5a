"""Each row's prediction from all the others, at the fitted hyperparameters."""

from collections.abc import Iterator

import numpy as np

from hglmm.base.arrays import Array, Index
from hglmm.estimators.estimate import Estimate
from hglmm.posterior import scales
from hglmm.posterior.predictive import Predictive


def predictives(estimate: Estimate, *, exact: bool = True) -> Iterator[tuple[Index, Predictive]]:
    """Yield chunks of the rows that can be predicted from the others, with their predictive distribution."""
    for rows, moments in estimate.posterior.left_out(exact=exact):
        if len(known := moments.known_rows):
            likelihood = estimate.problem.likelihood.take(rows[known])
            yield rows[known], Predictive(likelihood, estimate.record.values, moments.take(known))


def tails_at_ends(predictive: Predictive, *, rough: bool = False) -> tuple[Array, Array]:
    """Return the probabilities below and above the two ends of each response, each (2, rows).

    A count spans from the one before it, and a censored response between its limits. Another has both ends the same.
    """
    likelihood, rows = predictive.likelihood.each_once(), predictive.likelihood.rows
    low, high = (rows.y, rows.y) if rows.ends is None else rows.ends
    ends = np.array([likelihood.before(low), high])
    return scales.observation_tails(likelihood, predictive.values, predictive.mixture, ends, rough=rough)
