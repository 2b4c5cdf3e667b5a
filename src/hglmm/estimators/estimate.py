"""What every estimator hands to the fit, in the problem's own basis."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.design.predictors import Rows
from hglmm.likelihood.mode import Projection
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Factor, Prior, Solver


@dataclass(frozen=True)
class Conditional:
    """A normal distribution for η at any rows, given one set of hyperparameters.

    Without a projection, the coefficients are taken as known.
    """

    values: dict[str, float]
    prior: Prior
    beta: Array
    state: Array
    factor: Factor
    projection: Projection | None = None
    weight: float = 1.0
    nudged: tuple["Conditional", ...] = ()
    """Where the mean depends on the family's own parameters: this one again, with them moved along each independent
    direction of their error. The `weight` of each is its move, in standard errors."""

    def scales(self, rows: Rows) -> Array:
        """What the latent effects are multiplied by at these rows."""
        return np.ones(len(rows))

    def unscaled(self) -> "Conditional":
        return Conditional(self.values, self.prior, self.beta, self.state, self.factor, self.projection, self.weight)

    def mean(self, rows: Rows) -> Array:
        effect = self.prior.kriging(rows.sites, len(rows)).effect(self.state)
        return rows.offset + rows.matrix @ self.beta + self.scales(rows) * effect

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        kriging, scales = self.prior.kriging(rows.sites, len(rows)), self.scales(rows)
        mean = rows.offset + rows.matrix @ self.beta + scales * kriging.effect(self.state)
        variance = scales**2 * kriging.variances(self.factor)
        if self.projection:
            left_over = rows.matrix - scales[:, None] * kriging.effect(self.projection.shift.state)
            variance = variance + np.einsum("ij,ij->i", left_over @ self.projection.covariance, left_over)
        return mean, np.maximum(variance, 0)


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
    undetermined: list[str] = field(default_factory=list)
    """The free hyperparameters that the data cannot determine."""

    def alarmed(self, alarms: Sequence[str], undetermined: Sequence[str] = ()) -> "Record":
        return replace(
            self,
            notes=[*self.notes, *alarms],
            alarms=[*self.alarms, *alarms],
            undetermined=[*self.undetermined, *undetermined],
        )


class Estimate(ABC):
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
        self, problem: Problem, solver: Solver, record: Record, parameters: tuple[Parameter, ...],
        arrays: dict[str, Array] | None = None,
    ) -> None:  # fmt: skip
        """These are all that an estimate is made of, and all that is saved. `arrays` are the estimator's own."""
        self.problem, self.solver, self.record, self.parameters = problem, solver, record, parameters
        self.arrays = arrays or {}

    @property
    def constraints(self) -> Constraints:
        fix = {name: value for name, value in self.record.values.items() if name not in self.record.free}
        return Constraints(fix, None, self.record.bounds)

    @cached_property
    def space(self) -> Space:
        return Space(self.parameters, self.constraints)

    @property
    def degrees_of_freedom(self) -> float:
        """For the coefficients' t statistics; infinite for z."""
        return float(len(self.problem.rows) - len(self.problem.basis))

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

    def combination_limits(self, rows: Array, alpha: float) -> Array | None:
        """For linear combinations of the coefficients, where they are not Wald limits."""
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
        return UnavailableError(f"A fit by {self.title} has no {what}. Model.fit() gives a Laplace fit, which has.")


def posterior_variances(problem: Problem, conditional: Conditional) -> Array:
    """Of η at the rows of the fit."""
    assert conditional.projection
    left_over = problem.rows.matrix - conditional.projection.shift.effect
    own = np.einsum("ij,ij->i", left_over @ conditional.projection.covariance, left_over)
    return conditional.factor.variances(conditional.prior) + own


def cavities(problem: Problem, record: Record, conditional: Conditional) -> tuple[Array, Array]:
    """Each row's posterior for η with its own likelihood divided out; NaN where that row alone decides its η."""
    variances = posterior_variances(problem, conditional)
    matrix, left = problem.rows.matrix, 1 - conditional.factor.weights * variances
    alone = ((np.linalg.qr(matrix)[0] ** 2).sum(axis=1) > 1 - 1e-9) | ~(left > 0)
    variances = variances / np.where(alone, np.nan, left)
    return record.eta - variances * problem.likelihood.derivatives(record.eta, record.values)[0], variances
