"""Whether Laplace's approximation is sound at an estimate: how far expectation propagation would move it."""

from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.maximum.policy import POLICY
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.propagation import Propagation, SiteGuess, Sweep
from hglmm.search.trust_region import Minimum, newton_step

_LEVERAGE = 2.0
"""A bound on the relative slope of the correction's terms in any coordinate: they are at most squares of variances."""


@dataclass(frozen=True)
class Audit:
    """The change in the log-likelihood, and the largest shift of an estimate in standard errors, as far as they were
    measured. `guess` is where a correction can start from."""

    gain: float
    shift: float
    guess: SiteGuess

    @property
    def is_sound(self) -> bool:
        return abs(self.gain) < POLICY.most_gain and self.shift < POLICY.most_shift

    def exceeds(self, factor: float) -> bool:
        return abs(self.gain) > factor * POLICY.most_gain or self.shift > factor * POLICY.most_shift


def quick_audit(objective: Objective, x: Array) -> tuple[Audit, float]:
    """Return an audit from one sweep, with no new factor; and the summed size of the correction's two terms, which
    may cancel in its gain.

    It sees the shift of REML's coefficients, but not that of the search's coordinates.
    """
    evaluation = objective.at(x)
    problem, mode = evaluation.problem, evaluation.mode
    with np.errstate(all="ignore"):
        sweep = Sweep.of(evaluation, objective.variances(x))
        alone = float((sweep.log_mass - problem.likelihood.log_density(mode.point.eta, mode.values)).sum())
    shift = (
        _largest_shift(problem.basis, sweep.step.beta, evaluation.projection.covariance)
        if evaluation.method.integrates
        else 0.0
    )
    guess = SiteGuess(mode.point.beta, mode.point.eta, sites=sweep.sites)
    return Audit(alone + sweep.joint_gain, shift, guess), abs(alone) + abs(sweep.joint_gain)


def audit(objective: Objective, minimum: Minimum) -> Audit:
    """Return the quick audit if it leaves no doubt; or else one from a Newton step on the corrected likelihood."""
    found, size = quick_audit(objective, minimum.x)
    laplace, count, errors = objective.approximation, objective.limited, minimum.errors
    widest = min(float(errors.max(initial=0)), 1.0)
    most_shift = POLICY.clear_excess * found.shift + _LEVERAGE * size * widest
    is_clearly_sound = most_shift < POLICY.most_shift and size < POLICY.most_gain
    if is_clearly_sound or found.exceeds(POLICY.clear_excess):
        return found
    before = objective.at(minimum.x)
    corrected = Propagation(laplace.problem, laplace.solver, laplace.method, found.guess)
    corrected.tolerance = POLICY.check_tolerance
    other = Objective(corrected, objective.space)
    try:
        gain = (objective.value(minimum.x) - other.value(minimum.x)) / 2
        step = newton_step(other, minimum.x, other.gradient(), minimum.hessian)
    except InfeasibleError:
        return found
    shift = float(np.abs(step[:count] / np.maximum(errors[:count], 1e-300)).max(initial=0))
    if laplace.method.integrates:
        moved, covariance = other.at(minimum.x).mode.point.beta - before.mode.point.beta, before.projection.covariance
    else:
        moved, covariance = step[count:], 2 * np.linalg.pinv(minimum.hessian, 1e-14, hermitian=True)[count:, count:]
    return Audit(gain, max(shift, _largest_shift(laplace.problem.basis, moved, covariance)), found.guess)


def _largest_shift(basis: Array, moved: Array, covariance: Array) -> float:
    """Return the largest move of a user's coefficient, in its standard errors."""
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", basis @ covariance, basis)))
    return float((np.abs(basis @ moved) / np.maximum(errors, 1e-300)).max(initial=0))
