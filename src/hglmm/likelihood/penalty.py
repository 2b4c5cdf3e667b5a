"""A weak penalty on large variances, for binary or sparse rows, whose likelihood is often flat out to infinity."""

from collections.abc import Callable

import numpy as np

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.likelihood.problem import Problem
from hglmm.terms.term import random_terms

FREE_VARIANCE = 4.0
"""Up to this total variance, on the logit or the log scale, there is no penalty."""
_SAMPLED_POINTS = 200
_STEP = 1e-5


class VariancePenalty:
    """√(1 + (σ − 2)₊²) − 1, taken from the log-likelihood. σ² is the latent terms' variance at a typical row."""

    def __init__(self, problem: Problem) -> None:
        self._terms, link = [], problem.likelihood.link
        for term in random_terms(problem.terms):
            sites = problem.rows.sites[term.label]
            points = unique_rows(sites.points)[0]
            moments = sites.loadings.T @ sites.loadings / len(sites)
            self._terms.append((term, moments, points[:: len(points) // _SAMPLED_POINTS + 1]))
        self.scale, self._link_unit = "log", 1.0
        if problem.likelihood.family.scale != "log":
            # A link's own unit, in logits, is the ratio of their slopes at a probability of a half.
            self.scale, self._link_unit = "logit", 4 * float(link.slopes(link(np.array([0.5])))[0][0])

    def deviation(self, values: Values) -> float:
        total = 0.0
        for term, moments, points in self._terms:
            own = term.own(values)
            root = term.amplitude.root(own)[0]
            total += np.vdot(root, moments @ root) * term.pattern.variances(own, points).mean()
        return self._link_unit * float(np.sqrt(total))

    def __call__(self, values: Values) -> float:
        return float(np.hypot(1, max(self.deviation(values) - FREE_VARIANCE**0.5, 0))) - 1

    def slopes(self, values_at: Callable[[Array], Values], x: Array, upper: Array) -> tuple[Array, Array]:
        """Return the gradient (h,) in the coordinates `x`, and a Hessian (h, h) that takes log σ to be linear in
        them."""
        deviation = self.deviation(values_at(x))
        if (excess := deviation - FREE_VARIANCE**0.5) <= 0:
            return np.zeros(len(x)), np.zeros((len(x), len(x)))
        steps = np.where(x + _STEP > upper, -_STEP, _STEP)
        rise = np.array([self.deviation(values_at(x + move)) - deviation for move in np.diag(steps)]) / steps
        root = np.hypot(1, excess)
        return excess / root * rise, (root**-3 + excess / root / deviation) * np.outer(rise, rise)
