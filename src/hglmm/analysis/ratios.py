"""Likelihood-ratio tests between nested estimates."""

import math

import numpy as np
from scipy import special

from hglmm.estimators.estimate import Estimate


def require_likelihood(estimate: Estimate) -> None:
    if not estimate.estimator.maximizes_likelihood:
        raise estimate.lacks("likelihood to compare")


def deviance(estimate: Estimate) -> float:
    return float(estimate.likelihood.unit_deviances(estimate.record.eta, estimate.record.values).sum())


def ratio_test(
    small: Estimate, large: Estimate, extra: int, on_boundary: int, scale_of: Estimate
) -> tuple[float, float]:
    """The statistic and its p-value: F for GLMs whose dispersion is estimated, else a likelihood ratio."""
    classical = all(one.estimator.is_classical and one.problem.likelihood.parameters for one in (small, large))
    if classical and small.record.free == large.record.free and (large.record.free or large.record.llf is None):
        likelihood = scale_of.problem.likelihood
        dispersion = scale_of.record.values[likelihood.parameters[0].name] ** likelihood.family.dispersion_power
        ratio = max(deviance(small) - deviance(large), 0) / (extra * dispersion)
        return ratio, float(special.fdtrc(extra, min(scale_of.degrees_of_freedom, 1e12), ratio))
    if small.record.llf is None or large.record.llf is None:
        return np.nan, np.nan
    statistic = max(2 * (large.record.llf - small.record.llf), 0)
    return statistic, ratio_tail(statistic, extra, on_boundary)


def ratio_tail(statistic: float, extra: int, on_boundary: int) -> float:
    """Of a likelihood ratio: a binomial mixture of χ² distributions, with a degree less for each boundary."""
    statistic = max(statistic, 0)
    tails = [special.chdtrc(extra - k, statistic) if k < extra else statistic < 1e-6 for k in range(on_boundary + 1)]
    return float(sum(math.comb(on_boundary, k) * tail for k, tail in enumerate(tails)) / 2**on_boundary)
