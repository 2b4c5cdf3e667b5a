"""Whether Laplace's approximation is sound at an estimate: how far expectation propagation would move it."""

from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.propagation import Propagation, SiteGuess, Sweep
from hglmm.search.trust_region import Minimum, newton_step

MOST_SHIFT, MOST_GAIN = 0.2, 0.5
"""Laplace is sound while no estimate would move by so many standard errors, nor the log-likelihood by so much."""
_CLEAR = 1.5
"""A first look that is beyond a limit by this factor needs no second."""
_LEVERAGE = 2.0
"""A bound on the relative slope of the correction's parts in any coordinate: they are at most squares of variances."""
_ROUGH = 2e-3
"""The misfit of the sites that is small enough to tell a shift of `MOST_SHIFT`."""


@dataclass(frozen=True)
class Audit:
    """The change in the log-likelihood, and the largest shift of an estimate in standard errors, as far as they were
    measured. `guess` is where a correction can start from."""

    gain: float
    shift: float
    guess: SiteGuess

    @property
    def is_sound(self) -> bool:
        return abs(self.gain) < MOST_GAIN and self.shift < MOST_SHIFT

    def exceeds(self, factor: float) -> bool:
        return abs(self.gain) > factor * MOST_GAIN or self.shift > factor * MOST_SHIFT


def glance(objective: Objective, x: Array) -> tuple[Audit, float]:
    """From one sweep, with no new factor. It sees the shift of REML's coefficients, but not that of a search's
    coordinates. With it comes the summed size of the correction's parts, which may cancel in the gain."""
    evaluation = objective.at(x)
    problem, mode = evaluation.problem, evaluation.mode
    with np.errstate(all="ignore"):
        sweep = Sweep.of(evaluation, objective.variances(x))
        alone = float((sweep.log_mass - problem.likelihood.log_density(mode.point.eta, mode.values)).sum())
    shift = (
        _largest(problem.basis, sweep.step.beta, evaluation.projection.covariance)
        if evaluation.method.integrates
        else 0.0
    )
    guess = SiteGuess(mode.point.beta, mode.point.eta, sites=sweep.sites)
    return Audit(alone + sweep.joint_gain, shift, guess), abs(alone) + abs(sweep.joint_gain)


def audit(objective: Objective, outcome: Minimum) -> Audit:
    """A glance; and if that leaves a doubt, the Newton step that the corrected likelihood's gradient calls for."""
    found, size = glance(objective, outcome.x)
    laplace, count, errors = objective.approximation, objective.limited, outcome.errors
    widest = min(float(errors.max(initial=0)), 1.0)
    if found.exceeds(_CLEAR) or (_CLEAR * found.shift + _LEVERAGE * size * widest < MOST_SHIFT and size < MOST_GAIN):
        return found
    before = objective.at(outcome.x)
    corrected = Propagation(laplace.problem, laplace.solver, laplace.method, found.guess)
    corrected.tolerance = _ROUGH
    other = Objective(corrected, objective.space)
    try:
        gain = (objective.value(outcome.x) - other.value(outcome.x)) / 2
        step = newton_step(other, outcome.x, other.gradient(), outcome.hessian)
    except InfeasibleError:
        return found
    shift = float(np.abs(step[:count] / np.maximum(errors[:count], 1e-300)).max(initial=0))
    if laplace.method.integrates:
        moved, covariance = other.at(outcome.x).mode.point.beta - before.mode.point.beta, before.projection.covariance
    else:
        moved, covariance = step[count:], 2 * np.linalg.pinv(outcome.hessian, 1e-14, hermitian=True)[count:, count:]
    return Audit(gain, max(shift, _largest(laplace.problem.basis, moved, covariance)), found.guess)


def _largest(basis: Array, moved: Array, covariance: Array) -> float:
    """The largest move of a user's coefficient, in its standard errors."""
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", basis @ covariance, basis)))
    return float((np.abs(basis @ moved) / np.maximum(errors, 1e-300)).max(initial=0))
