"""The maximum of Laplace's likelihood, plain or restricted, from which any correction starts."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Values
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Constraints, Space
from hglmm.base.work import CALL
from hglmm.estimators.estimate import with_noise
from hglmm.estimators.peak import Peak
from hglmm.estimators.refinement import suited
from hglmm.estimators.restarts import Leave, optimum
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import METHODS, Method
from hglmm.likelihood.laplace import Laplace, noiseless
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.search.trust_region import Outcome
from hglmm.solvers.base import Prior, Solver
from hglmm.solvers.dense import DenseSolver, dense_work

_PILOT_ROWS = (400, 900)
"""The fewest and the most rows of a pilot fit; it takes more the dearer the whole is."""
_WORK_PER_PILOT_ROW = 1000 * CALL
_PILOT_RIDGE = 1e-6
"""Keeps a pilot finite in the coefficients of levels that its rows lack."""
_PILOT_TOLERANCE = 0.02
_RUNAWAY = 8.0
"""The rise in log|XᵀΣ⁻¹X|, beyond a half for each coefficient, that shows Σ to be on its way to singular."""


@dataclass(frozen=True)
class Search:
    """A search for the maximum of Laplace's likelihood, before it has a solver."""

    start: Start
    method: Method
    constraints: Constraints
    penalty: VariancePenalty | None
    progress: Progress | None
    tunes: bool = False
    """Whether it may choose better neighbours first."""

    def peak(self, solver: Solver, leave: Leave | None = None) -> Peak:
        """Where a family's log density is not concave, its negative curvatures are floored if they must be.
        `leave` may end the search early."""
        with suppress(InfeasibleError):
            peak = self._peak(self.start, solver, leave)
            curvature = peak.evaluation.mode.slopes[1]
            concave = self.start.problem.likelihood.floored(curvature) is curvature
            if concave or ((peak.converged or peak.outcome.abandoned) and not peak.evaluation.is_degenerate):
                return peak
        return self._peak(replace(self.start, problem=replace(self.start.problem, floored=True)), solver, leave)

    def _peak(self, start: Start, solver: Solver, leave: Leave | None) -> Peak:
        space = Space(start.parameters, self.constraints)
        first = METHODS["reml"] if self.method.substitutes else self.method
        values = _pilot(start, space, first, solver)
        if self.tunes and solver.neighbors:
            solver = suited(solver, space, values, start.problem.likelihood.derivatives(start.guess.eta, values)[1])
        objective = Objective(Laplace(start.problem, solver, first, start.guess), space, self.progress, self.penalty)
        outcome = optimum(objective, values, self.constraints.restarts, leave=leave)
        return _substitute(objective, outcome) if self.method.substitutes else Peak(objective, outcome)


def _pilot(start: Start, space: Space, method: Method, solver: Solver) -> Values:
    """Starting values for a large model with a field, from a fit to a few hundred of its rows."""
    problem, count, (fewest, most) = start.problem, len(start.problem.rows), _PILOT_ROWS
    if count < 2 * fewest or space.started or not any(item.is_range for item in space.free):
        return space.start
    if problem.likelihood.is_stacked or solver.cost < 2 * dense_work(fewest, problem.terms):
        return space.start
    field = next(term for term in problem.terms if any(item.is_range for item in term.parameters))
    points = problem.rows.sites[field.label].points
    # Rows are picked by position, so that the pilot does not depend on their order in the table.
    order = np.lexsort([problem.likelihood.rows.y, ((points - points.mean(axis=0)) ** 2).sum(axis=1)])
    rows = order[
        np.linspace(0, count - 1, min(count // 3, fewest + int(solver.cost / _WORK_PER_PILOT_ROW), most)).astype(
            np.intp
        )
    ]
    few = replace(problem.take(rows), ridge=problem.ridge + _PILOT_RIDGE / problem.likelihood.unit**2)
    small = DenseSolver(few.terms, few.rows.sites, len(rows))
    objective = Objective(Laplace(few, small, method, Guess(start.guess.beta, start.guess.eta[rows])), space)
    try:
        with blas_threads(small.parallel):
            outcome = optimum(objective, space.start, False, _PILOT_TOLERANCE)
    except InfeasibleError:
        return space.start
    # A few rows say little of how smooth a curve is, which is no reason to distrust what they say of the field.
    curves = {item.name: space.start[item.name] for term in few.terms if term.is_smooth for item in term.parameters}
    found = objective.values(outcome.x)
    vague = {
        *space.at_edge(found),
        *(name for name, error in zip(space.names, outcome.errors, strict=False) if error > 1),
    }
    return space.start if vague - set(curves) else found | {name: curves[name] for name in vague}


def is_singular(problem: Problem, prior: Prior, noise: float) -> bool:
    """Tenfold noise adds log 10 to the log determinant of Σ + noise·I for each dimension that Σ lacks."""
    count = len(problem.rows)
    try:
        near, far = (prior.factor(np.full(count, 1 / s)).logdet + count * np.log(s) for s in (noise, 10 * noise))
    except (InfeasibleError, ZeroDivisionError):
        return True
    return bool(far - near > 1)


def _substitute(objective: Objective, reml: Outcome) -> Peak:
    """Go on from the REML estimate to the nearest maximum of the ml-gls likelihood, which is unbounded as Σ → 0."""
    first, space, values = objective.approximation, objective.space, objective.values(reml.x)
    problem, prior = first.problem, objective.at(reml.x).mode.prior
    method = with_noise(METHODS["ml-gls"], problem, values)
    all_zero = not any(space.reported(values)[item.name] for item in space.parameters if item.is_variance)
    if all_zero or is_singular(problem, prior, method.noise):
        raise InputError(
            "method='ml-gls' needs a latent covariance of full rank, and at the REML estimate this one is singular. "
            "Add nugget(), or use method='ml'."
        )
    before = noiseless(problem, prior, method.noise)[1].logdet
    objective = Objective(Laplace(problem, first.solver, method, first.guess), space, objective.progress)
    outcome = optimum(objective, values, explore=False)
    rise = noiseless(problem, objective.at(outcome.x).mode.prior, method.noise)[1].logdet - before
    ran_away = (
        "The ml-gls likelihood ran away towards a singular covariance, where it has no maximum. Use 'reml' or 'ml'."
    )
    return Peak(objective, outcome, (ran_away,) * bool(rise >= _RUNAWAY + len(problem.basis) / 2))
