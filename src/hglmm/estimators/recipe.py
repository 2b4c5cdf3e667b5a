"""A fit's recipe, to be run again on other rows or another response, here or on a worker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Constraints
from hglmm.design.fixed import independent_columns
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.glm import fit_glm
from hglmm.estimators.maximum_likelihood import fit_laplace
from hglmm.estimators.quasi_likelihood import fit_pql, fit_quasi
from hglmm.estimators.starts import Start, first_look
from hglmm.likelihood.laplace import METHODS
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import make_solver

_FITTERS: dict[str, Any] = {"glm": fit_laplace, "laplace": fit_laplace, "pql": fit_pql, "quasi": fit_quasi}


def run_estimator(
    estimator: str,
    start: Start,
    solver: Solver,
    method: str,
    constraints: Constraints,
    progress: Progress | None = None,
) -> Estimate:
    fitter, problem = _FITTERS[estimator], start.problem
    if fitter is fit_laplace and not problem.terms and problem.likelihood.family.exponential and method == "ml":
        return fit_glm(start, constraints)
    try:
        return fitter(start, solver, METHODS[method], constraints, progress)
    except InfeasibleError as error:
        raise InputError(
            f"The model cannot be evaluated where its search began: {error}. Check fix and start."
        ) from None


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    estimator: str
    method: str
    solver: dict[str, Any]
    constraints: Constraints

    @classmethod
    def of(cls, estimate: Estimate, purpose: str) -> "Recipe":
        if estimate.estimator not in _FITTERS:
            raise estimate.lacks(purpose)
        record, constraints = estimate.record, estimate.constraints
        fix = {name: value for name, value in (constraints.fix or {}).items() if name in record.shown}
        return cls(
            estimate.problem, estimate.estimator, record.method, estimate.solver.choice, replace(constraints, fix=fix)
        )

    def run(self, problem: Problem) -> Estimate:
        """A converged fit of `problem`, without any columns that its rows leave aliased."""
        rows = problem.rows
        kept = independent_columns(rows.matrix)[0]
        start = first_look(
            Problem.orthonormal(problem.likelihood, problem.terms, replace(rows, matrix=rows.matrix[:, kept]))
        )
        solver = make_solver(self.solver, problem.terms, rows.sites, len(rows))
        estimate = run_estimator(self.estimator, start, solver, self.method, self.constraints)
        if not estimate.record.converged:
            raise InputError(estimate.record.alarms[0])
        return estimate


def full_basis(problem: Problem, estimate: Estimate) -> Array:
    """From the coefficients of a recipe's run to those of the problem that it was given, some of which it may lack."""
    matrix = problem.rows.matrix
    return np.eye(matrix.shape[1])[:, independent_columns(matrix)[0]] @ estimate.problem.basis
