"""Priors over the unconstrained hyperparameters x and the coefficients. The defaults do not depend on any units.

docs/estimators.md states them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.likelihood.problem import Problem
from hglmm.observations.parts import FURTHER_PARTS

_COEFFICIENT_SPREAD = 10.0
"""The default prior's standard deviation for coefficients in the problem's basis, in units of η: vague, but proper."""
_RANGE_POWER = 0.5
"""One over a range to this power is exponential."""
_OTHER_SPREAD = 1.5
"""The standard deviation about its start of an unconstrained hyperparameter of no special kind: a factor of 4.5."""
_SUPPORT = (1e-12, 1 - 1e-12)
"""The quantiles of a user's prior that bound a hyperparameter."""
_BULK = (0.01, 0.99)
"""The quantiles of a user's prior between which a coefficient starts."""


class PriorDistribution(Protocol):
    """The methods of a frozen scipy.stats distribution that a prior needs."""

    def logpdf(self, value: float) -> float: ...
    def ppf(self, probabilities: ArrayLike) -> Array: ...


def unconstrained_space(parameters: Sequence[Parameter], constraints: Constraints) -> Space:
    """Return a space in which each hyperparameter moves on its own scale: a log, or a logit between its ends."""

    def unconstrain(item: Parameter) -> Parameter:
        if item.period:
            ends = item.start - item.period / 2, item.start + item.period / 2
            item = replace(item, lower=ends[0], upper=ends[1], period=None)
        return replace(item, knee=0.0, power=1.0 if item.relative else item.power)

    return Space([unconstrain(item) for item in parameters], constraints, jointly=False)


def _default_log_prior(problem: Problem, item: Parameter) -> Callable[[float], float]:
    """Return the default prior's log density, up to a constant, as a function of the unconstrained value."""
    likelihood = problem.likelihood
    original = next(other for other in problem.parameters if other.name == item.name)
    if item.relative:
        unit = original.start
        if not item.name.startswith(tuple(f"{part}." for part in FURTHER_PARTS)):
            unit = unit * likelihood.unit**2
        for own in (source.likelihood for source in likelihood.sources if original.name in source.likelihood.names):
            unit = own.starts(float(own.rows.y.var()) if own.family.scale == "identity" else 1.0)[original.name]
        return lambda x: _log_exponential(original.power * (x - math.log(unit)) / 2)
    if item.is_loading:
        # Its size is exponential, as a standard deviation is.
        size = likelihood.unit
        return (lambda x: -abs(x) / size) if item.lower < 0 else (lambda x: _log_exponential(x - math.log(size)))
    if item.is_range:
        return lambda x: _log_exponential(_RANGE_POWER * (math.log(item.start) - x))
    if item.joint or item.upper - item.lower <= math.pi + 1e-9:
        # The logistic density, which is uniform between the parameter's ends.
        return lambda x: -abs(x) - 2 * math.log1p(math.exp(-abs(x)))
    centre = float(item.scale.forward(item.start))
    spread = _COEFFICIENT_SPREAD if item.lower == -math.inf and original in likelihood.parameters else _OTHER_SPREAD
    return lambda x: -(((x - centre) / spread) ** 2) / 2


def _log_exponential(s: float) -> float:
    """Return the log density of the log of a standard exponential variable."""
    return s - math.exp(min(s, 300))


def _user_log_prior(item: Parameter, distribution: PriorDistribution) -> Callable[[float], float]:
    """Return a user's prior as a log density of the unconstrained value x: log p(value) + log ∂value/∂x."""
    scale = item.search_scale

    def log_density(x: float) -> float:
        value = float(scale.inverse(x))
        return float(distribution.logpdf(value) + np.log(scale.slope(value)))

    return log_density


class Priors:
    """The priors of the hyperparameters and of the coefficients.

    The coefficients' prior, in the problem's basis, is N(`mean`, `precision`⁻¹) times exp(`excess`).
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Sequence[Parameter],
        constraints: Constraints,
        names: Sequence[str],
        given: Mapping[str, PriorDistribution] | None = None,
    ) -> None:
        """Combine the `given` priors with the defaults. `names` are those of the coefficients that may have priors."""
        space = unconstrained_space(parameters, constraints)
        given = check_priors(given, parameters, names)
        bounds = dict(space.bounds)
        for item in space.parameters:
            if item.name in given and item.name in space.fixed:
                raise InputError(f"'{item.name}' is fixed, so it cannot have a prior too.")
            if item.name in given:
                ends = bounds.get(item.name, (item.lower, item.upper))
                low, high = np.clip(given[item.name].ppf(_SUPPORT), *ends)
                if not low < high:
                    raise InputError(f"The prior for '{item.name}' has no mass from {ends[0]:g} to {ends[1]:g}.")
                bounds[item.name] = low, high
        self.space = unconstrained_space(parameters, replace(constraints, bounds=bounds))
        self._densities = [
            _user_log_prior(item, given[item.name]) if item.name in given else _default_log_prior(problem, item)
            for item in self.space.free
        ]
        chosen = np.isin(np.arange(len(problem.basis)), [place for place, name in enumerate(names) if name in given])
        self._set_coefficient_prior(problem, chosen, [given[name] for name in names if name in given])

    def _set_coefficient_prior(self, problem: Problem, chosen: Array, given: list[PriorDistribution]) -> None:
        """Set `mean` (p,) and `precision` (p, p). A `chosen` coefficient gets the normal with its prior's median and
        interquartile range; the rest are vague, about a fit at the response's mean."""
        likelihood, rows = problem.likelihood, problem.rows
        centre = (likelihood.level - rows.offset.mean()) * rows.matrix.mean(axis=0)
        spanned = np.linalg.qr(problem.basis[~chosen].T)[0]
        vague = spanned @ spanned.T / (_COEFFICIENT_SPREAD * likelihood.unit) ** 2
        quartiles = np.array([one.ppf([0.25, 0.5, 0.75]) for one in given]).reshape(-1, 3)
        self._given = given
        self._rows = problem.basis[chosen]
        self._medians = quartiles[:, 1]
        self._weights = (2 * special.ndtri(0.75) / (quartiles[:, 2] - quartiles[:, 0])) ** 2
        self.precision = vague + self._rows.T @ (self._weights[:, None] * self._rows)
        self.mean = np.linalg.solve(self.precision, vague @ centre + (self._weights * self._medians) @ self._rows)

    def hyper(self, x: Array) -> Array:
        """Return the hyperparameters' log prior density, as one term for each coordinate."""
        return np.array([density(entry) for density, entry in zip(self._densities, x.tolist(), strict=True)])

    def excess(self, x: Array, beta: Array) -> float:
        """Return the log ratio of the user's priors on β to their normal approximations, up to a constant."""
        values = self._rows @ beta
        exact = sum(one.logpdf(value) for one, value in zip(self._given, values, strict=True))
        return float(exact + self._weights @ (values - self._medians) ** 2 / 2)

    def supported(self, beta: Array, covariance: Array) -> Array:
        """Return coefficients near `beta` that their priors allow."""
        values = self._rows @ beta
        gaps = np.array([np.clip(v, *one.ppf(_BULK)) - v for one, v in zip(self._given, values, strict=True)])
        return beta + covariance @ self._rows.T @ np.linalg.solve(self._rows @ covariance @ self._rows.T, gaps)


class NormalPriors(Priors):
    """One normal distribution over x and the coefficients together."""

    def __init__(self, space: Space, mean: Array, covariance: Array) -> None:
        count = len(space.names)
        self.space = space
        self._centre = mean
        self._joint_precision = np.linalg.inv(covariance)
        self.mean = mean[count:]
        self.precision = np.linalg.inv(covariance[count:, count:])
        self._variances = np.diag(covariance)[:count]

    def hyper(self, x: Array) -> Array:
        return -((x - self._centre[: len(x)]) ** 2) / (2 * self._variances)

    def excess(self, x: Array, beta: Array) -> float:
        """Return the log ratio of the joint normal density to its margins for x and for β, up to a constant."""
        gap = np.append(x, beta) - self._centre
        beta_gap = beta - self.mean
        quadratics = beta_gap @ self.precision @ beta_gap - gap @ self._joint_precision @ gap
        return float(quadratics / 2 - self.hyper(x).sum())

    def supported(self, beta: Array, covariance: Array) -> Array:
        return beta


def check_priors(given: object, parameters: Sequence[Parameter], names: Sequence[str]) -> dict[str, PriorDistribution]:
    """Return the user's priors as a dict, and raise an error if a name or a distribution is not valid."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError("priors must be a dict keyed by the name of a hyperparameter or a coefficient.")
    for name, distribution in (given or {}).items():
        choose("name in priors", name, [*(item.name for item in parameters), *names])
        if not (
            hasattr(distribution, "dist") and hasattr(distribution, "logpdf") and np.ndim(distribution.ppf(0.5)) == 0
        ):
            raise InputError(f"The prior for '{name}' must be a frozen scipy.stats distribution, such as norm(0, 1).")
        if np.isnan(distribution.ppf(0.5)):
            raise InputError(f"The prior for '{name}' has invalid parameters.")
    return dict(given or {})
