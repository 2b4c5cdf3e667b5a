"""What every estimator hands to the fit, in the problem's own basis."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.design.predictors import Rows
from hglmm.likelihood.approximation import METHODS, Approximation, Method
from hglmm.likelihood.choice import serving
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import MAIN
from hglmm.solvers.base import Solver


@dataclass(frozen=True)
class Record:
    """The plain facts of an estimate. `values` are the search's own, and `shown` what the user sees."""

    method: str
    values: dict[str, float]
    shown: dict[str, float]
    free: list[str]
    beta: Array
    eta: Array
    llf: float | None
    converged: bool
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    """The notes that deserve a warning too."""
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    evaluations: int = 0
    approximation: str = "laplace"
    penalized: bool = False
    """Whether large variances were penalized. `llf` leaves the penalty out."""
    llf_error: float | None = None
    """What an approximate solver may have cost `llf`; None where that was not measured."""
    undetermined: list[str] = field(default_factory=list)
    """The free hyperparameters that the data cannot determine."""

    def alarmed(self, alarms: Sequence[str], undetermined: Sequence[str] = ()) -> "Record":
        return replace(
            self,
            notes=[*self.notes, *alarms],
            alarms=[*self.alarms, *alarms],
            undetermined=[*self.undetermined, *undetermined],
        )


def with_noise(method: Method, problem: Problem, values: Values) -> Method:
    """The noise is as small beside Σ as a Cholesky factor can bear."""
    return replace(method, noise=1e-13 * problem.typical_variance(values))


def wald_limits(parameter: Parameter, value: float, error: float, alpha: float) -> tuple[float, float]:
    """Symmetric on the unconstrained scale. NaN without a standard error, as on a boundary."""
    if not error > 0:
        return np.nan, np.nan
    scale = parameter.scale
    reach = special.ndtri(1 - alpha / 2) * error / scale.slope(value)
    return float(scale.inverse(scale.forward(value) - reach)), float(scale.inverse(scale.forward(value) + reach))


@dataclass(frozen=True)
class Working:
    """The linear mixed model that stands for an estimate: each row's log density is a quadratic about `eta`."""

    estimate: "Estimate"
    score: Array
    weights: Array
    eta: Array


class Estimate(ABC):
    """Its coefficients are in the basis of `problem`: the user's are `basis` times them."""

    estimator: str
    title: str
    has_tests: bool = True
    has_distribution: bool = True
    """Whether the response has the family's distribution given η."""
    shapes: ClassVar[dict[str, str]] = {}
    """Of its `arrays`, with a letter for each axis: n rows, p coefficients, h free hyperparameters, and others."""
    is_suspect: bool = True
    """Whether some hyperparameter may be undetermined, for all that the estimator saw."""
    covers_family: bool = False
    """Whether `covariance` allows for the error of the family's own parameters."""
    parts: int = 1
    """The number of conditionals."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        record: Record,
        parameters: tuple[Parameter, ...],
        arrays: dict[str, Array] | None = None,
    ) -> None:
        """These are all that an estimate is made of, and all that is saved. `arrays` are the estimator's own."""
        self.problem, self.solver, self.record, self.parameters = problem, solver, record, parameters
        self.arrays = arrays or {}

    @property
    def components(self) -> list["Estimate"]:
        """The estimates of the model's independent pieces, each with a single problem and solver."""
        return [self]

    def of_components(self, estimates: Sequence["Estimate"]) -> "Estimate":
        return estimates[0]

    @property
    def basis(self) -> Array:
        return self.problem.basis

    @property
    def likelihood(self) -> Likelihood:
        """At the fitted values of any parameter that follows a formula."""
        return self.problem.likelihood

    @property
    def fixed_predictors(self) -> dict[str, Array]:
        """Each part's predictor at the data, with its smooths and without other latent effects."""
        rows = self.problem.rows
        return {MAIN: rows.offset + rows.matrix @ self.record.beta + self.curves(rows)}

    def curves(self, rows: Rows) -> Array:
        """What the smooths among the sites of `rows` add to their trends."""
        own = [term.label for term in self.problem.terms if term.is_smooth and term.label in rows.sites]
        sites, total = {label: rows.sites[label] for label in own}, np.zeros(len(rows))
        for part in self.conditionals() if own else ():
            total += part.weight * part.effect(sites, len(rows), self.solver.chunk)
        return total

    @property
    def working(self) -> "Working":
        score, curvature, _ = self.problem.likelihood.derivatives(self.record.eta, self.record.values)
        return Working(self, score, self.problem.likelihood.floored(curvature), self.record.eta)

    @property
    def central(self) -> Conditional:
        """The distribution of η at the estimate's own hyperparameters."""
        return next(self.conditionals())

    @property
    def llf_error(self) -> float:
        def own(one: Estimate) -> float:
            if one.record.llf_error is not None:
                return one.record.llf_error
            loss = one.solver.expected_loss(one.record.values, one.central.factor.weights)
            return loss + loss**0.5 + one.central.factor.error / 2

        return sum(map(own, self.components))

    def covariance_with(self, names: Sequence[str]) -> Array:
        """Of the coefficients and then of these free hyperparameters."""
        return self.covariance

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
        return serving(self.record.approximation, self.problem, METHODS.get(self.record.method, METHODS["reml"]))

    @property
    def penalty(self) -> VariancePenalty | None:
        return VariancePenalty(self.problem) if self.record.penalized else None

    @property
    def weights(self) -> Array:
        """Of the `conditionals`."""
        return self.arrays.get("weights", np.ones(1))

    @property
    def draws(self) -> tuple[Array, Array] | None:
        """A sampler's coefficients (chain, draw, p) and free hyperparameters (chain, draw, h)."""
        return (self.arrays["beta_draws"], self.arrays["value_draws"]) if "beta_draws" in self.arrays else None

    @property
    def degrees_of_freedom(self) -> float:
        """For the coefficients' t statistics; infinite for z."""
        return float(len(self.problem.rows) - len(self.basis))

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @abstractmethod
    def conditionals(self, corrected: bool = True) -> Iterator[Conditional]:
        """The parts of the mixture that describes η, with weights that add to 1."""

    @abstractmethod
    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        """For the free hyperparameters."""

    def fixed_part(self) -> "Estimate":
        """The estimate to predict from when no latent term takes part."""
        return self

    def with_full_errors(self) -> "Estimate":
        """One whose predictions without latent terms have the errors that `covariance` gives them."""
        return self

    def combination_limits(self, rows: Array, alpha: float) -> Array | None:
        """For linear combinations of the coefficients, where they are not Wald limits."""
        return None

    def covariance_slopes(self) -> tuple[Array, Array] | None:
        """The derivatives of `covariance` along k coordinates, (k, p, p), and those ones' covariance, (k, k)."""
        return None

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the variance of each row's η given the other rows, at the same hyperparameters."""
        raise self.lacks("leave-one-out predictions")

    @property
    def naive_covariance(self) -> Array:
        raise self.lacks("naive standard errors")

    def check_arrays(self) -> None:
        sizes = {"n": len(self.problem.rows), "p": len(self.problem.basis), "h": len(self.record.free)}
        for name, axes in self.shapes.items():
            array = self.arrays[name]
            wanted = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=True))
            if array.shape != wanted or array.dtype != float or np.isnan(array).any():
                raise ValueError(f"the array '{name}' does not match the model")

    def require_distribution(self, what: str) -> None:
        if not self.has_distribution:
            raise self.lacks(what)

    def lacks(self, what: str) -> UnavailableError:
        return UnavailableError(f"A fit by {self.title} has no {what}. Model.fit() gives one that has.")
