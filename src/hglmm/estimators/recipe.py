"""How a model is to be fitted: once from the front door, and again on other rows or responses, here or on a worker."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError, InputError, choose
from hglmm.base.parameters import Constraints
from hglmm.design.fixed import independent_columns
from hglmm.estimators import soundness
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.glm import fit_glm
from hglmm.estimators.maximum.correction import Accuracy, fit_maximum
from hglmm.estimators.quasi_likelihood import fit_pql, fit_quasi
from hglmm.estimators.starts import Start, first_look
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.choice import AUTO, check
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver, with_fit_solver
from hglmm.solvers.choice import Choice, Vecchia, dense_only, make_solver
from hglmm.terms.term import random_terms

_FITTERS: dict[str, Callable[..., Estimate]] = {
    "glm": fit_maximum,
    "laplace": fit_maximum,
    "pql": fit_pql,
    "quasi": fit_quasi,
}


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    estimator: str
    method: str
    solver: Choice
    constraints: Constraints
    accuracy: Accuracy = field(default_factory=Accuracy)
    classical: bool = True
    """Whether a GLM gets the conventions of R's glm."""

    @classmethod
    def for_likelihood(
        cls,
        problem: Problem,
        method: str | None,
        approximation: str | None,
        solver: Choice,
        constraints: Constraints,
        usual: str = "reml",
    ) -> "Recipe":
        """With the defaults of `Model.fit`. `usual` is the default method where there are latent terms."""
        approximation = (AUTO if method is None else Laplace.name) if approximation is None else approximation
        # The restricted likelihood of binary rows grows without bound in the variance. Only Laplace hides that.
        binary = problem.likelihood.is_categorical and approximation != Laplace.name
        binary &= bool(random_terms(problem.terms))
        chosen = METHODS[
            choose("method", (usual if problem.terms and not binary else "ml") if method is None else method, METHODS)
        ]
        name = check(approximation, problem, chosen)
        # Without latent terms the default stays the plain fit, which R's and statsmodels' are.
        name = Laplace.name if name == AUTO and not problem.terms else name
        accuracy = Accuracy(name, binary and name == AUTO, True, not isinstance(solver, Vecchia))
        solver = dense_only(solver, "method='ml-gls'") if chosen.substitutes else solver
        return cls(problem, "laplace", chosen.name, solver, constraints, accuracy)

    @classmethod
    def of(cls, estimate: Estimate, purpose: str) -> "Recipe":
        if estimate.estimator not in _FITTERS:
            raise estimate.lacks(purpose)
        record, constraints = estimate.record, estimate.constraints
        fix = {name: value for name, value in (constraints.fix or {}).items() if name in record.shown}
        return cls(
            estimate.problem,
            estimate.estimator,
            record.method,
            estimate.solver.choice,
            replace(constraints, fix=fix),
            Accuracy(record.approximation, record.penalized),
        )

    def make_solver(self) -> Solver:
        with blas_threads(parallel=False):
            return make_solver(self.solver, self.problem.terms, self.problem.rows.sites, len(self.problem.rows))

    def fit(self, start: Start, progress: Progress | None) -> Estimate:
        """The first fit, which is also searched for parameters that the data cannot determine."""
        return soundness.determined(
            start, self.constraints, partial(self._estimate, start, self.make_solver(), progress)
        )

    def run(self, problem: Problem) -> Estimate:
        """A converged fit of `problem`, without any columns that its rows leave aliased."""
        rows = replace(problem.rows, matrix=problem.rows.matrix[:, independent_columns(problem.rows.matrix)[0]])
        start = first_look(Problem.orthonormal(problem.likelihood, problem.terms, rows))
        estimate = self._estimate(start, replace(self, problem=problem).make_solver(), None, self.constraints)
        if not estimate.record.converged:
            raise InputError(estimate.record.alarms[0])
        return estimate

    def _estimate(self, start: Start, solver: Solver, progress: Progress | None, constraints: Constraints) -> Estimate:
        fitter, problem = _FITTERS[self.estimator], start.problem
        plain = self.classical and problem.likelihood.family.exponential and not problem.likelihood.mean_has_parameters
        if fitter is fit_maximum and plain and not problem.terms and self.method == "ml":
            return fit_glm(start, constraints)
        fitter = partial(fit_maximum, asked=self.accuracy) if fitter is fit_maximum else fitter
        try:
            return with_fit_solver(lambda one: fitter(start, one, METHODS[self.method], constraints, progress), solver)
        except InfeasibleError as error:
            raise InputError(
                f"The model cannot be evaluated where its search began: {error}. Check fix and start."
            ) from None


def full_basis(problem: Problem, estimate: Estimate) -> Array:
    """From the coefficients of a recipe's run to those of the problem that it was given, some of which it may lack."""
    matrix = problem.rows.matrix
    return np.eye(matrix.shape[1])[:, independent_columns(matrix)[0]] @ estimate.problem.basis
