"""How a model is to be fitted: once from the front door, and again on other rows or responses, here or on a worker."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hglmm.base import work
from hglmm.base.errors import InfeasibleError, InputError, UnfittableError, choose
from hglmm.base.parameters import Constraints
from hglmm.estimators.block_estimate import BlockEstimate, Estimator
from hglmm.estimators.estimate import Estimate, FittedBlock
from hglmm.estimators.glm import fit_glm
from hglmm.estimators.maximum.driver import maximize
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.run import Accuracy, Run
from hglmm.estimators.quasi_likelihood import PqlEstimate, QuasiEstimate, fit_pql, fit_quasi
from hglmm.estimators.soundness import find_undetermined
from hglmm.estimators.starts import Start, find_start
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.blocks import Block, split_into_blocks
from hglmm.likelihood.choice import AUTO, check
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.penalty import needs_penalty
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver, retry_with_exact_factors
from hglmm.solvers.choice import QUICKEST, Choice, Knots, Vecchia, dense_only, make_solver

_QUASI_FITTERS = {PqlEstimate.estimator: fit_pql, QuasiEstimate.estimator: fit_quasi}


def _likely_cause(start: Start, constraints: Constraints) -> str:
    if constraints.fix or constraints.start:
        return "Check fix and start."
    return "Look for responses or offsets of wildly different sizes, or simplify the model."


@dataclass(frozen=True)
class BlockRecipe:
    """How to fit one block of observations."""

    estimator: Estimator
    method: str
    solver: Choice
    constraints: Constraints
    accuracy: Accuracy = field(default_factory=Accuracy)
    classical: bool = False
    """Whether a model that turns out to be a GLM gets the conventions of R's glm."""
    corrects_limits: bool = False
    adjusts_df: bool = False
    """See `Record` for these two."""

    @classmethod
    def for_likelihood(
        cls,
        block: Block,
        method: str | None,
        approximation: str | None,
        solver: Choice,
        constraints: Constraints,
        usual_method: str,
    ) -> "BlockRecipe":
        """Return the recipe for the arguments of `Model.fit`, with its defaults filled in."""
        problem = block.problem
        if approximation is None:
            # A named method is for comparing with other programs, which use Laplace's approximation.
            approximation = AUTO if method is None else Laplace.name
        may_correct = approximation != Laplace.name
        # Where rows say little, the restricted likelihood grows without bound in the variance. Only Laplace hides that.
        is_unbounded = may_correct and needs_penalty(problem)
        # Loadings are many and act as coefficients do. Under REML they also follow a range out along its ridge.
        has_loadings = any(item.is_loading for item in problem.parameters)
        default_method = usual_method if problem.terms and not (is_unbounded or has_loadings) else "ml"
        chosen = METHODS[choose("method", default_method if method is None else method, METHODS)]
        allowed = check(approximation, problem, chosen)
        accuracy = Accuracy(
            # Without latent terms the default stays the plain fit, as R's and statsmodels' are.
            Laplace.name if allowed == AUTO and not problem.terms else allowed,
            penalized=is_unbounded and allowed == AUTO,
            checked=True,
            solver_may_grow=not isinstance(solver, Vecchia | Knots),
        )
        if method is None and solver == "auto":
            solver = QUICKEST
        return cls(
            MaximumEstimate.estimator,
            chosen.name,
            dense_only(solver, "method='ml-gls'") if chosen.substitutes else solver,
            constraints,
            accuracy,
            classical=block.is_plain,
            corrects_limits=may_correct,
            adjusts_df=may_correct and method is None,
        )

    @classmethod
    def of(cls, fitted: FittedBlock, purpose: str) -> "BlockRecipe":
        """Return the recipe that repeats an estimate. `purpose` names the analysis, in case it cannot be repeated."""
        estimate, record = fitted.estimate, fitted.estimate.record
        if not estimate.estimator.can_refit:
            raise estimate.lacks(purpose)
        fix = {name: record.values[name] for name in record.shown if name not in record.free}
        return cls(
            estimate.estimator,
            record.method,
            estimate.solver.choice,
            replace(estimate.constraints, fix=fix),
            Accuracy(record.approximation, record.penalized),
            fitted.block.is_plain,
        )

    def started_at(self, estimate: BlockEstimate, names: list[str]) -> "BlockRecipe":
        """Return the recipe with one search only, which starts from the estimates of these hyperparameters."""
        record = estimate.record
        at_limits = estimate.space.at_edge(record.values)
        start = {name: record.values[name] for name in record.free if name in names and name not in at_limits}
        return replace(self, constraints=replace(self.constraints, start=start, restarts=False))

    def fit(self, start: Start, progress: Progress | None = None, *, diagnosed: bool = True) -> BlockEstimate:
        """Return the estimate. If `diagnosed`, it is searched for hyperparameters that the data cannot determine."""
        with work.metered():
            estimate = self._fit(start, progress, diagnosed)
        estimate.record = replace(estimate.record, corrects_limits=self.corrects_limits, adjusts_df=self.adjusts_df)
        return estimate

    def _fit(self, start: Start, progress: Progress | None, diagnosed: bool) -> BlockEstimate:
        problem = start.problem
        with blas_threads(parallel=False):
            solver = make_solver(self.solver, problem.terms, problem.rows.sites, len(problem.rows))
        if self._is_glm(problem):
            return fit_glm(start, self.constraints)
        try:
            if self.estimator.maximizes_likelihood:
                method = METHODS[self.method]
                return maximize(Run(start, solver, method, self.constraints, self.accuracy, diagnosed, progress))
            return self._fit_quasi(start, solver, progress, diagnosed)
        except (InfeasibleError, np.linalg.LinAlgError) as error:
            raise UnfittableError(
                f"The model cannot be evaluated where its search began: {error}. "
                f"{_likely_cause(start, self.constraints)}"
            ) from None

    def refit(self, problem: Problem) -> BlockEstimate:
        """Return a converged estimate for a block's `problem`, or raise InputError."""
        start = find_start(Problem.orthonormal(problem.likelihood, problem.terms, problem.rows))
        estimate = self.fit(start, diagnosed=False)
        if not estimate.record.converged:
            raise InputError(estimate.record.alarms[0])
        return estimate

    def _is_glm(self, problem: Problem) -> bool:
        likelihood = problem.likelihood
        is_classical_family = likelihood.family.exponential and not likelihood.mean_has_parameters
        is_plain_ml = self.estimator.maximizes_likelihood and self.method == "ml" and not problem.terms
        return self.classical and is_classical_family and is_plain_ml

    def _fit_quasi(self, start: Start, solver: Solver, progress: Progress | None, diagnosed: bool) -> BlockEstimate:
        def fit_under(constraints: Constraints) -> BlockEstimate:
            fitter = partial(_QUASI_FITTERS[self.estimator], start, method=METHODS[self.method], progress=progress)
            return retry_with_exact_factors(lambda one: fitter(one, constraints=constraints), solver)

        estimate = fit_under(self.constraints)
        if diagnosed:
            verdict = find_undetermined(start, estimate)
            if verdict.absorbed:
                estimate = fit_under(self.constraints.with_fixed(verdict.absorbed))
            estimate.record = estimate.record.with_alarms(verdict.alarms(), verdict.confounded)
        return estimate


@dataclass(frozen=True)
class Recipe:
    """How to fit a whole model again. `problem` is the model as it was fitted, for an analysis to change."""

    problem: Problem
    blocks: list[BlockRecipe]

    @classmethod
    def of(cls, estimate: Estimate, purpose: str, method: str | None = None) -> "Recipe":
        """Return the recipe that repeats an estimate, by its own method or by this one."""
        blocks = [BlockRecipe.of(one, purpose) for one in estimate.blocks]
        return cls(estimate.problem, [replace(one, method=method or one.method) for one in blocks])

    def started_at(self, estimate: Estimate) -> "Recipe":
        """Return the recipe with one search only, which starts from the hyperparameters of `estimate`."""
        pairs = zip(self.blocks, estimate.block_estimates, strict=True)
        return replace(self, blocks=[recipe.started_at(one, estimate.record.free) for recipe, one in pairs])

    def refit(self, **changes: Any) -> Estimate:
        """Return a converged estimate of the `problem` with these of its fields changed, or raise InputError.

        Columns that the change leaves aliased are dropped, and their coefficients are zero.
        """
        problem = replace(self.problem, **changes)
        blocks = split_into_blocks(problem)
        estimates = [recipe.refit(block.problem) for recipe, block in zip(self.blocks, blocks, strict=True)]
        return Estimate(problem, blocks, estimates)
