"""Where a search ended, and the estimate that it makes."""

from dataclasses import dataclass, replace

from hglmm.base.arrays import Values
from hglmm.estimators.estimate import Record
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.restarts import optimum
from hglmm.likelihood.approximation import Approximation, Evaluation
from hglmm.likelihood.determinacy import is_suspect
from hglmm.likelihood.objective import SPURIOUS, Objective
from hglmm.likelihood.penalty import FREE_VARIANCE
from hglmm.search.trust_region import Minimum

_SAME_MODE = (0.02, 1e-6)
"""How far, outright and as a share, −2 llf may differ on a second visit before the mode must be another."""
_VAGUE = (
    "The latent variance is so large, for so little information in each row, that the Laplace approximation fails. "
    "Distrust it and the size of the coefficients. Limit it with bounds=, or leave approximation at 'auto'."
)
_FLOORED = (
    "Some rows' negative curvatures made the Laplace approximation unbounded, so they were counted as zero. The "
    "likelihood is the rougher for it; approximation='ep' needs no such floor."
)
_PENALIZED = (
    f"The latent variance is over {FREE_VARIANCE:g} on the logit scale, where binary rows say little of it, so a weak "
    "penalty held it back. llf leaves the penalty out; approximation='{}' fits without it."
)


@dataclass(frozen=True)
class Peak:
    """`faults` say why it is no maximum, `alarms` what else is in doubt, and `notes` what is only worth knowing."""

    objective: Objective
    outcome: Minimum
    faults: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    error: float | None = None

    @property
    def evaluation(self) -> Evaluation:
        return self.objective.at(self.outcome.x)

    @property
    def values(self) -> Values:
        return self.objective.values(self.outcome.x)

    @property
    def converged(self) -> bool:
        gap = abs(self.objective.value(self.outcome.x) - self.outcome.value)
        return (
            self.outcome.converged and gap < _SAME_MODE[0] + _SAME_MODE[1] * abs(self.outcome.value) and not self.faults
        )

    def again(self, approximation: Approximation) -> "Peak":
        """The nearest maximum of another likelihood."""
        objective = self.objective.of(approximation)
        return replace(self, objective=objective, outcome=optimum(objective, self.values, explore=False))

    def estimate(self, name: str) -> MaximumEstimate:
        """`name` is that of the approximation, which may have had a cheaper one as its equal."""
        approximation, space, penalty = self.objective.approximation, self.objective.space, self.objective.penalty
        converged, evaluation, problem = self.converged, self.evaluation, approximation.problem
        normal, values = evaluation.normal, dict(evaluation.mode.values)
        stuck = "The search for the hyperparameters did not converge. Try start=, or a simpler covariance."
        alarms = [*(self.faults or [stuck] * (not converged)), *[_VAGUE] * (evaluation.vagueness > 3 * SPURIOUS)]
        notes = [*approximation.solver.notes, *space.edge_notes(values), *[_FLOORED] * problem.floored, *self.notes]
        if penalty and penalty(values) and any(item.is_variance for item in space.free):
            notes.append(_PENALIZED.format(name))
        record = Record(
            approximation.method.name,
            values,
            space.reported(values),
            space.names,
            normal.mode.point.beta,
            normal.mode.point.eta,
            llf=-evaluation.value / 2,
            converged=converged,
            notes=notes,
            bounds=space.bounds,
            evaluations=approximation.evaluations,
            approximation=name,
            penalized=bool(penalty),
            llf_error=self.error,
        ).alarmed([*alarms, *self.alarms])
        estimate = MaximumEstimate(problem, approximation.solver, record, space.parameters, normal.arrays)
        normal.mode.prior.forget_derivatives()
        estimate.evaluation, estimate.is_suspect = normal, is_suspect(self.outcome.information, len(space.names))
        return estimate
