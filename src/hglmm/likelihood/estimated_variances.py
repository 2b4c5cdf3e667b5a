"""What estimating the variances adds to the mean squared error of a prediction, after Prasad and Rao (1990).

Let g be the variance of a row's kriging error at known variances θ, and V the inverse of their information. To second
order, g at the estimates is too small by −½ tr(V g″), and the error of the estimates adds as much again. For the
Fay–Herriot model that is Prasad and Rao's 2g₃. Σ is linear in θ, so the information is −½ times the second derivative
of log|I + WΣ|. Both second derivatives come from one set of factors.
"""

from collections.abc import Collection
from itertools import combinations_with_replacement

import numpy as np

from hglmm.likelihood.conditional import Conditional, Stencil
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Solver
from hglmm.terms.term import random_terms

_STEP = 3e-3
"""As a share of a typical row's whole variance."""
_MOST_VARIANCES = 4


def prasad_rao(problem: Problem, solver: Solver, at: Conditional, free: Collection[str]) -> Stencil:
    """Return the factors, and the weights for their kriging variances, that add up to −tr(V g″)."""
    terms = [term for term in random_terms(problem.terms) if term.amplitude.size == 1 and term.variance_name in free]
    by_name, weights = {term.variance_name: term for term in terms}, at.factor.weights
    if not 0 < len(by_name) <= _MOST_VARIANCES:
        return ()
    whole, steps = problem.typical_variance(at.values) + float(np.median(1 / weights)), []
    for name, term in by_name.items():
        at_one = term.variances(at.values | {name: 1.0}, problem.rows.sites[term.label]).mean()
        steps.append(_STEP * whole / at_one)

    # Steps are upwards only, since a variance may be zero. A point is the variances that are raised, each by a step.
    count = len(by_name)
    points = [(), *((j,) for j in range(count)), *combinations_with_replacement(range(count), 2)]
    second = np.zeros((len(points), count, count))
    for j, k in np.ndindex(count, count):
        for point, sign in (((), 1), ((j,), -1), ((k,), -1), (tuple(sorted((j, k))), 1)):
            second[points.index(point), j, k] += sign
    moved = ({name: at.values[name] + point.count(j) * steps[j] for j, name in enumerate(by_name)} for point in points)
    priors = [solver.at(at.values | change) for change in moved]
    factors = [prior.factor(weights) for prior in priors]
    information = -np.tensordot([factor.logdet for factor in factors], second, 1) / 2
    shares = -np.tensordot(second, np.linalg.pinv(information, 1e-4, hermitian=True), 2)
    return tuple(zip(shares.tolist(), priors, factors, strict=True))
