"""The error of an approximate solver at an estimate, and a better solver where that error matters.

The solver knows how it can be refined (`Solver.refinement`). This module decides when.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.objective import Objective
from hglmm.runtime.memory import TooLargeError
from hglmm.runtime.threads import blas_threads
from hglmm.search.trust_region import newton_step
from hglmm.solvers.base import Solver, retry_with_exact_factors


@dataclass(frozen=True)
class _Loss:
    """The `size` of a solver's expected loss in llf at `count` points, and what it implies where nothing is
    measured."""

    size: float
    count: int

    @classmethod
    def of(cls, peak: Peak, solver: Solver, *, anew: bool = False) -> "_Loss":
        # Further rows at one location say nothing more of the field's covariance.
        points = max((len(order) for order, _ in solver.graphs.values()), default=solver.count)
        size = solver.expected_loss(peak.values, peak.evaluation.mode.factor.weights, anew)
        return cls(size, min(points, solver.count))

    @property
    def error(self) -> float:
        return self.size + math.sqrt(self.size)

    @property
    def shift(self) -> float:
        """Of an estimate, in standard errors: from the bias of the score or from its noise, whichever is more."""
        root_count = math.sqrt(self.count)
        return max(POLICY.bias_per_loss * self.size, POLICY.noise_per_loss * math.sqrt(self.size)) / root_count

    @property
    def is_harmless(self) -> bool:
        return self.shift <= POLICY.harmless_shift


def adapt_before_search(run: Run, space: Space, values: Values) -> Solver:
    """Return the solver to search with: the run's, unless adapting it to these first values halves a large loss."""
    solver = run.solver
    if not (solver.is_approximate and solver.refinement.can_adapt):
        return solver
    curvature = run.start.problem.likelihood.derivatives(run.start.guess.eta, values)[1]
    loss = solver.expected_loss(values, curvature)
    if loss >= POLICY.adapt_first_from * math.sqrt(solver.count):
        with suppress(TooLargeError, InfeasibleError):
            if solver.expected_loss(values, curvature, anew=True) < loss / 2:
                run.history.explain("The solver is adapted to these values first.")
                return solver.refinement.adapted(_rounded(space, space.pack(values)))
    return solver


def refine_solver(run: Run, peak: Peak) -> Peak:
    """Return `peak` with its solver's error; or the peak of a better solver, if that error would move the estimates."""
    error = 0.0
    if peak.solver.is_approximate:
        peak, error, shift = _refine(run, peak)
        if error > POLICY.noteworthy_error or shift >= POLICY.most_solver_shift:
            peak = peak.with_notes([_describe_error(peak.solver, error, shift)])
    return replace(peak, error=error + peak.evaluation.mode.factor.error / 2)


def _refine(run: Run, peak: Peak) -> tuple[Peak, float, float]:
    """Return the last peak, the error of its llf, and the largest shift of an estimate in standard errors."""
    explain, may_grow = run.history.explain, run.accuracy.solver_may_grow
    loss = _Loss.of(peak, peak.solver)
    if loss.is_harmless:
        explain(f"The solver's expected loss in llf, {loss.size:.2g}, is harmless.")
        return peak, loss.error, loss.shift
    with suppress(TooLargeError, InfeasibleError):
        adapted = _Loss.of(peak, peak.solver, anew=True) if peak.solver.refinement.can_adapt else loss
        adapts = adapted.size < POLICY.worthwhile_share * loss.size
        if adapts and (adapted.is_harmless or not may_grow or peak.solver.cost > POLICY.most_refined_work):
            explain(f"The solver's expected loss in llf is {loss.size:.2g}, so it is adapted to these estimates.")
            peak = _search_on(run, peak, _objective_on(peak, peak.solver.refinement.adapted(_adapting_values(peak))))
            loss = _Loss.of(peak, peak.solver)
        most_work = POLICY.most_refined_work
        while not loss.is_harmless and peak.solver.cost <= most_work:
            refinement = peak.solver.refinement
            excess = min(loss.shift, adapted.shift) / POLICY.most_solver_shift if may_grow else 1.0
            larger = refinement.larger(_adapting_values(peak) if adapts else None, excess, POLICY.most_larger_work)
            with blas_threads(larger.parallel):
                finer, change, step = retry_with_exact_factors(partial(_compare, peak), larger)
                left = _Loss.of(peak, larger)
                # The larger solver removes only a share of either error, which the two expected losses tell.
                error = _to_whole(left.size / loss.size) * change + math.sqrt(left.size)
                shift = max(_to_whole(left.shift / loss.shift) * step, left.shift)
                explain(f"A more exact solver would move an estimate by about {shift:.2g} standard errors.")
                most_error = POLICY.quick_error if finer.approximation.is_quick else POLICY.noteworthy_error
                is_worth_less_error = error > most_error and larger.cost < POLICY.most_work_for_llf
                is_enough = shift < POLICY.most_solver_shift and larger.is_approximate and not is_worth_less_error
                if is_enough or not (may_grow and refinement.can_grow):
                    return peak, error, shift
                peak, loss = _search_on(run, peak, finer, left.shift), left
            most_work = POLICY.most_work_refined_again
        if not loss.is_harmless:
            explain("A larger solver would take too much work.")
    return peak, loss.error, loss.shift


def _to_whole(share_left: float) -> float:
    """Return the ratio of a whole error to the part of it that is removed."""
    return min(1 / max(1 - share_left, 1e-300), POLICY.most_unseen)


def _describe_error(solver: Solver, error: float, shift: float) -> str:
    note = f"{solver.refinement.title} may put the log-likelihood off by about {error:.2g}"
    if shift >= POLICY.most_solver_shift:
        note += f", and an estimate by {shift:.2g} standard errors"
    return f"{note}. {solver.refinement.remedy} would lessen that; anova() allows for it."


def _adapting_values(peak: Peak) -> Values:
    return _rounded(peak.objective.space, peak.minimum.x)


def _rounded(space: Space, x: Array) -> Values:
    first, grid = space.pack(space.start), POLICY.adapting_grid
    return space.unpack((first + grid * np.round((x[: len(first)] - first) / grid)).clip(space.lower, space.upper))


def _objective_on(peak: Peak, solver: Solver) -> Objective:
    """Return the peak's own objective on another solver, starting from the peak's η and its Hessian."""
    old, normal = peak.objective.approximation, peak.evaluation.normal
    guess = old.guess_from(normal.mode.point.beta, normal.mode.point.eta, normal.arrays)
    return peak.continued(type(old)(old.problem, solver, old.method, guess))


def _search_on(run: Run, peak: Peak, objective: Objective, shift: float = 0.0) -> Peak:
    """Return the nearest maximum of `objective`, which is that of the `peak` on a better solver.

    That solver may itself leave the estimates off by `shift` standard errors, so the search need only get well within
    that, unless its evaluations are quick.
    """
    enough = max(POLICY.refined_tolerance, (POLICY.share_of_shift * shift) ** 2)
    tolerance = None if objective.approximation.is_quick else enough

    def search(solver: Solver) -> Peak:
        own = objective if solver is objective.approximation.solver else _objective_on(peak, solver)
        minimum = find_minimum(
            own, peak.minimum.x, restarts=False, tolerance=tolerance, history=run.history, step="refine"
        )
        return replace(peak, objective=own, minimum=minimum, first_solver=peak.first_solver or peak.solver)

    return retry_with_exact_factors(search, objective.approximation.solver)


def _compare(peak: Peak, larger: Solver) -> tuple[Objective, float, float]:
    """Evaluate once on a `larger` solver. Return its objective, the change in llf, and the largest shift of an estimate
    in standard errors."""
    minimum, before, x = peak.minimum, peak.evaluation, peak.minimum.x
    other = _objective_on(peak, larger)
    change = abs(other.value(x) - peak.objective.value(x)) / 2
    shifts = np.zeros(0)
    if len(x):
        shifts = newton_step(other, x, other.gradient(), minimum.hessian) / np.maximum(minimum.errors, 1e-300)
    moved = other.at(x).mode.point.beta - before.mode.point.beta
    shifts = np.append(shifts, moved / np.sqrt(np.diag(before.projection.covariance)))
    return other, change, float(np.abs(shifts).max(initial=0))
