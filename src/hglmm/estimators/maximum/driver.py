"""The maximum of Laplace's likelihood, plain or restricted, from which any correction starts."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.estimate import with_noise
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.pilot import pilot
from hglmm.estimators.maximum.refinement import suited
from hglmm.estimators.maximum.restarts import Leave, optimum
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import METHODS, Method
from hglmm.likelihood.laplace import Laplace, noiseless
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.search.trust_region import Minimum
from hglmm.solvers.base import Prior, Solver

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
        values = pilot(start, space, first, solver)
        if self.tunes and solver.neighbors:
            solver = suited(solver, space, values, start.problem.likelihood.derivatives(start.guess.eta, values)[1])
        objective = Objective(Laplace(start.problem, solver, first, start.guess), space, self.progress, self.penalty)
        outcome = optimum(objective, values, self.constraints.restarts, leave=leave)
        return _substitute(objective, outcome) if self.method.substitutes else Peak(objective, outcome)


def is_singular(problem: Problem, prior: Prior, noise: float) -> bool:
    """Tenfold noise adds log 10 to the log determinant of Σ + noise·I for each dimension that Σ lacks."""
    count = len(problem.rows)
    try:
        near, far = (prior.factor(np.full(count, 1 / s)).logdet + count * np.log(s) for s in (noise, 10 * noise))
    except (InfeasibleError, ZeroDivisionError):
        return True
    return bool(far - near > 1)


def _substitute(objective: Objective, reml: Minimum) -> Peak:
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
