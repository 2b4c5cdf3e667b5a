"""The error of an approximate solver at an estimate, and a better solver where that error matters.

The solver knows how it can be refined (`Solver.refinement`). This module decides when.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.approximation import Approximation
from hglmm.runtime.memory import TooLargeError
from hglmm.search.trust_region import newton_step
from hglmm.solvers.base import Solver, retry_with_exact_factors


def adapt_before_search(run: Run, space: Space, values: Values) -> Solver:
    """Return the solver to search with: the run's, unless adapting it to these first values halves a large loss."""
    solver = run.solver
    if not solver.is_approximate:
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
    explain, root_count = run.history.explain, math.sqrt(peak.solver.count)
    loss = _expected_loss(peak, peak.solver)
    error, shift = loss + math.sqrt(loss), 0.0
    if loss <= POLICY.harmless_loss * root_count:
        explain(f"The solver's expected loss in llf, {loss:.2g}, is harmless.")
        return peak, error, shift
    with suppress(TooLargeError, InfeasibleError):
        adapts = _is_worth_adapting(run, peak, loss)
        if adapts:
            explain(f"The solver's expected loss in llf is {loss:.2g}, so it is adapted to these estimates.")
            peak = _search_on(run, peak, peak.solver.refinement.adapted(_adapting_values(peak)))
        while peak.solver.cost <= POLICY.most_refined_work:
            refinement = peak.solver.refinement
            larger = refinement.larger(_adapting_values(peak) if adapts else None)
            error, shift = _measure_error(peak, larger)
            explain(f"A larger solver would move an estimate by {shift:.2g} standard errors.")
            if shift < POLICY.most_solver_shift or not (run.accuracy.solver_may_grow and refinement.can_grow):
                return peak, error, shift
            peak = _search_on(run, peak, larger)
            if not larger.is_approximate:
                return peak, 0.0, 0.0
        explain("A larger solver would take too much work.")
        loss = _expected_loss(peak, peak.solver)
        error, shift = loss + math.sqrt(loss), POLICY.shift_per_loss * loss / root_count
    return peak, error, shift


def _describe_error(solver: Solver, error: float, shift: float) -> str:
    note = f"{solver.refinement.title} may put the log-likelihood off by about {error:.2g}"
    if shift >= POLICY.most_solver_shift:
        note += f", and an estimate by {shift:.2g} standard errors"
    return f"{note}. {solver.refinement.remedy} would lessen that; anova() allows for it."


def _is_worth_adapting(run: Run, peak: Peak, loss: float) -> bool:
    """Whether to adapt the solver to the estimates. That is costly, so not if a larger solver is as accurate."""
    solver = peak.solver
    adapted_loss = _expected_loss(peak, solver, anew=True)
    if adapted_loss >= POLICY.worthwhile_share * loss:
        return False
    if not run.accuracy.solver_may_grow or solver.refinement.is_adapted or solver.cost > POLICY.most_refined_work:
        return True
    return adapted_loss < _expected_loss(peak, solver.refinement.larger())


def _expected_loss(peak: Peak, solver: Solver, *, anew: bool = False) -> float:
    return solver.expected_loss(peak.values, peak.evaluation.mode.factor.weights, anew)


def _adapting_values(peak: Peak) -> Values:
    return _rounded(peak.objective.space, peak.minimum.x)


def _rounded(space: Space, x: Array) -> Values:
    first, grid = space.pack(space.start), POLICY.adapting_grid
    return space.unpack((first + grid * np.round((x[: len(first)] - first) / grid)).clip(space.lower, space.upper))


def _approximation_on(peak: Peak, solver: Solver) -> Approximation:
    """Return the peak's own approximation on another solver, starting from the peak's η."""
    old, normal = peak.objective.approximation, peak.evaluation.normal
    guess = old.guess_from(normal.mode.point.beta, normal.mode.point.eta, normal.arrays)
    return type(old)(old.problem, solver, old.method, guess)


def _search_on(run: Run, peak: Peak, solver: Solver) -> Peak:
    return retry_with_exact_factors(
        lambda one: peak.nearest_of(_approximation_on(peak, one), run.history, "refine"), solver
    )


def _measure_error(peak: Peak, larger: Solver) -> tuple[float, float]:
    """Return the error of llf, and the largest shift of an estimate in standard errors, from one evaluation by a
    `larger` solver.

    That solver removes only a share of either, which the two expected losses tell.
    """
    minimum, before = peak.minimum, peak.evaluation

    def compare(solver: Solver) -> tuple[float, float]:
        other, x = peak.objective.of(_approximation_on(peak, solver)), minimum.x
        change = abs(other.value(x) - peak.objective.value(x)) / 2
        shifts = np.zeros(0)
        if len(x):
            shifts = newton_step(other, x, other.gradient(), minimum.hessian) / np.maximum(minimum.errors, 1e-300)
        moved = other.at(x).mode.point.beta - before.mode.point.beta
        shifts = np.append(shifts, moved / np.sqrt(np.diag(before.projection.covariance)))
        return change, float(np.abs(shifts).max(initial=0))

    change, shift = retry_with_exact_factors(compare, larger)
    loss, loss_left = _expected_loss(peak, peak.solver), _expected_loss(peak, larger)
    to_whole = min(loss / max(loss - loss_left, 1e-300), POLICY.most_unseen) if loss_left else 1.0
    return float(to_whole * change + math.sqrt(loss_left)), to_whole * shift
