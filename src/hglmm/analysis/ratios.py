"""Likelihood-ratio tests between nested estimates."""

import math

import numpy as np
from scipy import special

from hglmm.estimators.estimate import Estimate

_ZERO_STATISTIC = 1e-6
"""A smaller likelihood-ratio statistic is zero but for the optimizer's error."""


def require_likelihood(estimate: Estimate) -> None:
    if not estimate.estimator.maximizes_likelihood:
        raise estimate.lacks("likelihood to compare")


def deviance(estimate: Estimate) -> float:
    return float(estimate.likelihood.unit_deviances(estimate.record.eta, estimate.record.values).sum())


def ratio_test(
    small: Estimate, large: Estimate, extra: int, on_boundary: int, scale_of: Estimate
) -> tuple[float, float]:
    """Return the statistic and p-value of a likelihood-ratio test; or of an F test, for GLMs with a free dispersion.

    The larger model has `extra` more parameters, of which `on_boundary` are at an end of their range under the
    smaller. The F test takes its dispersion from `scale_of`.
    """
    classical = all(one.estimator.is_classical and one.problem.likelihood.parameters for one in (small, large))
    if classical and small.record.free == large.record.free and (large.record.free or large.record.llf is None):
        likelihood = scale_of.problem.likelihood
        dispersion = scale_of.record.values[likelihood.parameters[0].name] ** likelihood.family.dispersion_power
        ratio = max(deviance(small) - deviance(large), 0) / (extra * dispersion)
        return ratio, float(special.fdtrc(extra, min(scale_of.degrees_of_freedom, 1e12), ratio))
    if small.record.llf is None or large.record.llf is None:
        return np.nan, np.nan
    statistic = max(2 * (large.record.llf - small.record.llf), 0)
    return statistic, ratio_pvalue(statistic, extra, on_boundary)


def ratio_pvalue(statistic: float, extra: int, on_boundary: int) -> float:
    """Return the p-value of a likelihood-ratio statistic, from a binomial mixture of χ² distributions.

    Each parameter on a boundary takes away a degree of freedom with probability ½.
    """
    statistic = max(statistic, 0)
    # With no degrees of freedom, χ² is a point mass at zero.
    point_mass_tail = 1.0 if statistic < _ZERO_STATISTIC else 0.0
    tails = [special.chdtrc(extra - k, statistic) if k < extra else point_mass_tail for k in range(on_boundary + 1)]
    return float(sum(math.comb(on_boundary, k) * tail for k, tail in enumerate(tails)) / 2**on_boundary)
