"""Where a search ended, and the estimate that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hglmm.base.arrays import Index, Values
from hglmm.estimators.history import History
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.optimizer import Limits, find_minimum
from hglmm.estimators.maximum.run import Run
from hglmm.estimators.record import Record
from hglmm.likelihood.approximation import Approximation, Evaluation
from hglmm.likelihood.choice import AUTO, is_exact
from hglmm.likelihood.collapse import COLLAPSED, TIGHT, TIGHT_IF_STUCK, collapsing_rows
from hglmm.likelihood.determinacy import is_suspect
from hglmm.likelihood.objective import SPURIOUS, Objective
from hglmm.likelihood.penalty import FREE_VARIANCE
from hglmm.likelihood.problem import Problem
from hglmm.search.trust_region import Minimum
from hglmm.solvers.base import Solver

_SAME_VALUE, _SAME_SHARE = 0.02, 1e-6
"""How far, outright and as a share, −2 llf may differ on a second visit before the mode must be another."""
_STUCK = "The search for the hyperparameters did not converge. Try start=, or a simpler covariance."
_EXHAUSTED = (
    "The search did not converge within its budget of work, so this is only the best fit that it found. fit.history "
    "shows where the work went. Give budget=10 for more, or simplify the model."
)
_VAGUE = (
    "The latent variance is so large, for so little information in each row, that the Laplace approximation fails. "
    "Distrust it and the size of the coefficients. Limit it with bounds=, or leave approximation at 'auto'."
)
_FLOORED = (
    "Some rows' negative curvatures made the Laplace approximation unbounded, so they were counted as zero. The "
    "likelihood is the rougher for it; approximation='ep' needs no such floor."
)
_PENALIZED = (
    f"The latent variance is over {FREE_VARIANCE:g} on the {{}} scale, where these rows say little of it, so a weak "
    "penalty held it back. llf leaves the penalty out; approximation='{}' fits without it."
)


@dataclass(frozen=True)
class Peak:
    """The `minimum` of an `objective`, with what the user must be told of it."""

    objective: Objective
    minimum: Minimum
    faults: tuple[str, ...] = ()
    """Why it is no maximum."""
    alarms: tuple[str, ...] = ()
    """What else is in doubt."""
    notes: tuple[str, ...] = ()
    """What is only worth knowing."""
    error: float | None = None
    """What the solver may have cost llf, once that is measured."""
    first_solver: Solver | None = None
    """The cheaper solver that the search began on, if that was refined."""

    @property
    def problem(self) -> Problem:
        return self.objective.approximation.problem

    @property
    def solver(self) -> Solver:
        return self.objective.approximation.solver

    @property
    def evaluation(self) -> Evaluation:
        return self.objective.at(self.minimum.x)

    @property
    def values(self) -> Values:
        return self.objective.values(self.minimum.x)

    @property
    def converged(self) -> bool:
        gap = abs(self.objective.value(self.minimum.x) - self.minimum.value)
        is_repeatable = gap < _SAME_VALUE + _SAME_SHARE * abs(self.minimum.value)
        return bool(self.minimum.converged and is_repeatable and not self.faults and not self.has_collapsed)

    @property
    def collapsed(self) -> Index:
        """The rows, if any, with whose shrinking scale the likelihood rises without bound."""
        return collapsing_rows(self.evaluation, TIGHT if self.minimum.converged else TIGHT_IF_STUCK)

    @property
    def has_collapsed(self) -> bool:
        return bool(len(self.collapsed))

    def with_notes(self, notes: Sequence[str]) -> "Peak":
        return replace(self, notes=(*self.notes, *notes))

    def continued(self, approximation: Approximation) -> Objective:
        """Return the objective under another approximation, with what this search has learned of the Hessian."""
        objective = self.objective.of(approximation)
        objective.learned = self.objective.learned + self.minimum.hessian - self.minimum.information
        return objective

    def nearest_of(
        self, approximation: Approximation, history: History, step: str, limits: Limits | None = None
    ) -> "Peak":
        """Return the nearest maximum of another approximation to the likelihood."""
        objective = self.objective.of(approximation)
        minimum = find_minimum(objective, self.values, restarts=False, limits=limits, history=history, step=step)
        return replace(self, objective=objective, minimum=minimum)

    def estimate(self, run: Run) -> MaximumEstimate:
        approximation, space, penalty = self.objective.approximation, self.objective.space, self.objective.penalty
        converged, evaluation = self.converged, self.evaluation
        normal, values = evaluation.normal, dict(evaluation.mode.values)
        # Where every approximation is exact, Laplace's stood in for the one that was named.
        asked = run.accuracy.approximation
        name = asked if asked != AUTO and is_exact(self.problem, run.method) else approximation.name

        alarms = list(self.faults)
        if self.has_collapsed:
            alarms.append(COLLAPSED)
        elif not (converged or self.faults):
            alarms.append(_EXHAUSTED if self.minimum.exhausted else _STUCK)
        else:
            alarms += space.edge_alarms(values)
        if evaluation.vagueness > 3 * SPURIOUS:
            alarms.append(_VAGUE)
        notes = [*self.solver.notes, *([] if self.has_collapsed else space.edge_notes(values))]
        if self.problem.floored:
            notes.append(_FLOORED)
        notes += self.notes
        if penalty and penalty(values) and any(item.is_variance or item.is_loading for item in space.free):
            notes.append(_PENALIZED.format(penalty.scale, name))

        record = Record(
            method=approximation.method.name,
            values=values,
            shown=space.reported(values),
            free=space.names,
            beta=normal.mode.point.beta,
            eta=normal.mode.point.eta,
            llf=-evaluation.value / 2,
            converged=converged,
            notes=notes,
            bounds=space.bounds,
            evaluations=approximation.evaluations,
            approximation=name,
            penalized=bool(penalty),
            llf_error=self.error,
            curvature_solver=self.first_solver.choice if self.first_solver else None,
        ).with_alarms([*alarms, *self.alarms])
        estimate = MaximumEstimate(
            self.problem, self.solver, record, space.parameters, normal.arrays, run.history.attempts
        )
        normal.mode.prior.forget_derivatives()
        estimate.evaluation = normal
        estimate.curvature_solver = self.first_solver or self.solver
        estimate.collapsed = self.collapsed
        estimate.is_suspect = is_suspect(self.minimum.information, len(space.names))
        return estimate
