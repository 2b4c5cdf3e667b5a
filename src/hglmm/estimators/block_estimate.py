"""What an estimator returns for one block of observations. Each estimator has a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.estimators.history import Attempt
from hglmm.estimators.record import Record
from hglmm.likelihood.approximation import METHODS, Approximation, Method
from hglmm.likelihood.choice import approximation_named
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.likelihood.problem import Problem
from hglmm.posterior.components import Components
from hglmm.posterior.exact import ExactPosterior
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver

_LEAST_NOISE = 1e-13
"""As a share of the latent variance: the least that a Cholesky factor can bear beside it."""


def with_noise(method: Method, problem: Problem, values: Values) -> Method:
    """Return `method` with the tiny noise that stands in for none."""
    return replace(method, noise=_LEAST_NOISE * problem.typical_variance(values))


def wald_limits(parameter: Parameter, value: float, error: float, alpha: float) -> tuple[float, float]:
    """Return confidence limits that are symmetric on the unconstrained scale; NaN if there is no standard error."""
    if not error > 0:
        return np.nan, np.nan
    scale = parameter.scale
    reach = special.ndtri(1 - alpha / 2) * error / scale.slope(value)
    return float(scale.inverse(scale.forward(value) - reach)), float(scale.inverse(scale.forward(value) + reach))


def unavailable(title: str, what: str) -> UnavailableError:
    return UnavailableError(f"A fit by {title} has no {what}. Model.fit() gives one that has.")


@dataclass(frozen=True)
class Estimator:
    """What kind of estimates an estimator makes. Analyses ask these questions, and never which estimator it is."""

    name: str
    """What `Fit.estimator` gives."""
    code: str
    """The Python that runs it on `model`, with braces for the options."""
    maximizes_likelihood: bool = False
    """Whether its estimate is the maximum of a likelihood, or of a GLM's quasi-likelihood."""
    can_refit: bool = False
    """Whether it is cheap and deterministic enough to be run again by an analysis."""
    uses_approximation: bool = False
    """Whether it approximates the integral over the latent effects by one of `APPROXIMATIONS`."""
    is_classical: bool = False
    """Whether it follows R's glm, with Pearson's dispersion and F tests."""
    has_tests: bool = True
    """Whether it has a sampling distribution, and so p-values. A posterior has none."""
    has_distribution: bool = True
    """Whether the response has the family's distribution given η."""


@dataclass(frozen=True)
class Working:
    """The linear mixed model that stands for an estimate: each row's log density is a quadratic about `eta`."""

    estimate: "BlockEstimate"
    score: Array
    weights: Array
    eta: Array


class BlockEstimate(ABC):
    """Its coefficients are in the basis of `problem`, and its side coefficients are among its hyperparameters."""

    estimator: ClassVar[Estimator]
    title: str
    shapes: ClassVar[dict[str, str]] = {}
    """Of its `arrays`, with a letter for each axis: n rows, p coefficients, h free hyperparameters, and others."""
    is_suspect: bool = True
    """Whether some hyperparameter may be undetermined, for all that the estimator saw."""
    collapsed: Index = np.zeros(0, np.intp)
    """The rows whose scale the search was shrinking to nothing."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        record: Record,
        parameters: tuple[Parameter, ...],
        arrays: dict[str, Array] | None = None,
        history: Sequence[Attempt] | None = None,
    ) -> None:
        """These are all that an estimate is made of, and all that is saved. `arrays` are the estimator's own.

        Without a `history`, the whole fit is logged as one attempt.
        """
        self.problem, self.solver, self.record, self.parameters = problem, solver, record, parameters
        self.arrays = arrays or {}
        if history is None:
            approximation = record.approximation if self.estimator.uses_approximation else ""
            history = [
                Attempt(
                    self.estimator.name, approximation, solver.name, record.evaluations, record.llf, record.converged
                )
            ]
        self.history = list(history)
        self._exact: list[ExactPosterior] = []
        """Made on first use, and shared with copies of this estimate."""

    # The hyperparameters, and how they were estimated.

    @property
    def values(self) -> Values:
        return self.record.values

    @property
    def constraints(self) -> Constraints:
        fix = {name: value for name, value in self.record.values.items() if name not in self.record.free}
        return Constraints(fix, None, self.record.bounds)

    @cached_property
    def space(self) -> Space:
        return Space(self.parameters, self.constraints)

    @property
    def method(self) -> Method:
        method = METHODS[self.record.method]
        return with_noise(method, self.problem, self.record.values) if method.substitutes else method

    @property
    def approximation(self) -> type[Approximation]:
        return approximation_named(
            self.record.approximation, self.problem, METHODS.get(self.record.method, METHODS["reml"])
        )

    @property
    def penalty(self) -> VariancePenalty | None:
        return VariancePenalty(self.problem) if self.record.penalized else None

    @property
    def llf_error(self) -> float:
        """About how far an approximate solver may have put the log-likelihood off."""
        if self.record.llf_error is not None:
            return self.record.llf_error
        loss = self.solver.expected_loss(self.record.values, self.central.factor.weights)
        return loss + loss**0.5 + self.central.factor.error / 2

    @abstractmethod
    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return confidence limits for the free hyperparameters."""

    # The coefficients.

    @property
    def basis(self) -> Array:
        return self.problem.basis

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    def covariance_with(self, names: Sequence[str]) -> Array:
        """Return the covariance of the coefficients and then of these free hyperparameters. By default those are
        known."""
        return linalg.block_diag(self.covariance, np.zeros((len(names), len(names))))

    @property
    def naive_covariance(self) -> Array:
        raise self.lacks("naive standard errors")

    @property
    def covers_family(self) -> bool:
        """Whether `covariance` allows for the error of the family's own parameters."""
        return False

    @property
    def degrees_of_freedom(self) -> float:
        """For the coefficients' t statistics; infinite for z."""
        return float(len(self.problem.rows) - len(self.basis))

    @property
    def draws(self) -> tuple[Array, Array] | None:
        """A sampler's coefficients (chain, draw, p) and free hyperparameters (chain, draw, h)."""
        return (self.arrays["beta_draws"], self.arrays["value_draws"]) if "beta_draws" in self.arrays else None

    def combination_limits(self, rows: Array, alpha: float) -> Array | None:
        """Return limits (2, k) for k linear combinations of the coefficients; or None where they are Wald limits."""
        return None

    def covariance_slopes(self, known: Collection[str] = ()) -> tuple[Array, Array] | None:
        """Return the derivatives of `covariance` along k coordinates, (k, p, p), and those coordinates' covariance."""
        return None

    # The distribution of η, which `hglmm.posterior` reads.

    @property
    def eta(self) -> Array:
        return self.record.eta

    @abstractmethod
    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        """Yield the normal components of the distribution of η."""

    @property
    def weights(self) -> Array:
        """Of the `conditionals`. They add up to 1."""
        return self.arrays.get("weights", np.ones(1))

    @property
    def central(self) -> Conditional:
        """The distribution of η at the estimate's own hyperparameters."""
        return next(self.conditionals())

    def normal_with_score(self) -> tuple[Conditional, Array]:
        """Return a normal distribution of η at the estimate's own hyperparameters, and the score of its rows' sites."""
        return self.central, self.working.score

    @property
    def exact(self) -> ExactPosterior | None:
        """What mends the normal distribution of η; None where that is exact, or there is no likelihood to respect."""
        likelihood = self.problem.likelihood
        if likelihood.is_quadratic or not (likelihood.is_unbounded and self.estimator.has_distribution):
            return None
        if not self._exact:
            with blas_threads(self.solver.parallel):
                self._exact.append(ExactPosterior(self.problem, self.solver, *self.normal_with_score()))
        return self._exact[0]

    def components(self, *, exact: bool) -> Components:
        """Return the `conditionals`; if `exact`, mended so that they respect every row's likelihood."""
        return Components.of([self.exact.conditional if exact and self.exact else self.central])

    @property
    def working(self) -> Working:
        score, curvature, _ = self.problem.likelihood.derivatives(self.record.eta, self.record.values)
        return Working(self, score, self.problem.likelihood.floored(curvature), self.record.eta)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's η given the other rows, at the same hyperparameters."""
        raise self.lacks("leave-one-out predictions")

    def for_fixed_part(self) -> "BlockEstimate":
        """Return the estimate to predict from when no latent term is included."""
        return self

    def with_full_errors(self) -> "BlockEstimate":
        """Return an estimate whose predictions without latent terms have the errors that `covariance` gives them."""
        return self

    def check_arrays(self) -> None:
        """Raise ValueError unless the `arrays` have the `shapes` that the model calls for."""
        sizes = {"n": len(self.problem.rows), "p": len(self.problem.basis), "h": len(self.record.free)}
        for name, axes in self.shapes.items():
            array = self.arrays[name]
            wanted = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=True))
            if array.shape != wanted or array.dtype != float or np.isnan(array).any():
                raise ValueError(f"the array '{name}' does not match the model")

    def lacks(self, what: str) -> UnavailableError:
        return unavailable(self.title, what)
