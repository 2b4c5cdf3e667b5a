"""A generalized linear model, with R's conventions: expected information, and Pearson's dispersion."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, UnfittableError
from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.block_estimate import BlockEstimate, Estimator, wald_limits
from hglmm.estimators.record import Record
from hglmm.estimators.starts import Start, fixed_mode
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.mode import Projection
from hglmm.observations.likelihood import Likelihood
from hglmm.solvers.base import Empty

_EXACT_FIT = 1e-12
"""Means within this share of the responses differ from them by rounding alone."""
_BRACKET = (0.25, 4.0)
"""The likeliest dispersion lies within these multiples of the mean deviance."""
_ROOT_TOLERANCE = 1e-12
"""As a share of the bracket's lower end, so that units do not matter."""


def fit_glm(start: Start, constraints: Constraints) -> "GlmEstimate":
    """Fit by iteratively reweighted least squares.

    The dispersion is Σ r² / (n − p) over Pearson's residuals r, but `llf` is taken at the likeliest one.
    """
    problem, space = start.problem, Space(start.parameters, constraints)
    likelihood = problem.likelihood
    try:
        point = fixed_mode(problem, space.start, start.guess).point
    except InfeasibleError as error:
        raise UnfittableError(
            f"The model cannot be fitted: {error}. Try the {likelihood.family.links[0]} link."
        ) from None
    values, best, notes = dict(space.start), dict(space.start), []
    if space.names:
        (name,) = space.names
        pearson = (likelihood.pearson_residuals(point.eta, values) ** 2).sum()
        dispersion = max(pearson / (len(problem.rows) - len(problem.basis)), 1e-200)
        limits = space.bounds.get(name, (0, np.inf))
        values[name] = float(np.clip(dispersion**likelihood.family.dispersion_power, *limits))
        if np.allclose(likelihood.mean(point.eta, values), likelihood.rows.proportion, rtol=_EXACT_FIT, atol=0):
            notes.append("The model fits the data exactly, so its standard errors and likelihood mean nothing.")
            best = values
        elif likelihood.family.has_likelihood:
            best[name] = float(np.clip(_likeliest(likelihood, point.eta, name, values), *limits))
    llf = float(likelihood.log_density(point.eta, best).sum()) if likelihood.family.has_likelihood else None
    record = Record("ml", values, values, space.names, point.beta, point.eta, llf, converged=True, bounds=space.bounds)
    record = record.with_alarms(notes)
    return GlmEstimate(problem, Empty((), {}, len(problem.rows)), record, start.parameters)


def _likeliest(likelihood: Likelihood, eta: Array, name: str, values: Values) -> float:
    """Return the maximum likelihood value of the dispersion parameter, as a root of its score near the mean
    deviance."""
    deviance = max(likelihood.unit_deviances(eta, values).mean(), 1e-200)
    low, high = deviance**likelihood.family.dispersion_power * np.array(_BRACKET)
    from scipy.optimize import brentq

    def slope(value: float) -> float:
        return float(likelihood.parameter_derivatives(eta, {name: value})[name][0].sum())

    return brentq(slope, low, high, xtol=_ROOT_TOLERANCE * low) if slope(low) > 0 > slope(high) else low / _BRACKET[0]


class GlmEstimate(BlockEstimate):
    estimator = Estimator(
        "glm", "model.fit({})", maximizes_likelihood=True, can_refit=True, uses_approximation=True, is_classical=True
    )
    title = "iteratively reweighted least squares"
    is_suspect = False

    @property
    def degrees_of_freedom(self) -> float:
        return super().degrees_of_freedom if self.record.free else np.inf

    @cached_property
    def conditional(self) -> Conditional:
        record, prior = self.record, self.solver.at({})
        factor = prior.factor(self.problem.likelihood.information(record.eta, record.values))
        projection = Projection.of(self.problem, prior, factor)
        return Conditional(record.values, prior, record.beta, np.zeros(0), factor, projection)

    @property
    def covariance(self) -> Array:
        """(XᵀWX + ridge)⁻¹ at the expected information W, (p, p)."""
        assert self.conditional.projection
        return self.conditional.projection.covariance

    @property
    def naive_covariance(self) -> Array:
        return self.covariance

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        yield self.conditional

    def leave_one_out(self) -> tuple[Array, Array]:
        eta = self.record.eta
        return self.conditional.cavities(
            self.problem, eta, self.problem.likelihood.derivatives(eta, self.record.values)[0]
        )

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return Wald limits, with the relative error √(2/ν) of a χ² on ν degrees of freedom."""
        values, relative = self.record.values, np.sqrt(2 / self.degrees_of_freedom)
        return {
            item.name: wald_limits(item, values[item.name], values[item.name] * relative, alpha)
            for item in self.problem.parameters
            if item.name in self.record.free
        }
