"""Maximum likelihood by the approximation that was asked for, or by the cheapest that is sound."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Constraints
from hglmm.estimators.maximum.audit import Audit, audit, glance
from hglmm.estimators.maximum.driver import Search
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.refinement import refined
from hglmm.estimators.maximum.restarts import optimum
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import Approximation, Method
from hglmm.likelihood.choice import AUTO, correction_for, is_exact, serving
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import SPURIOUS, Objective
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.likelihood.propagation import Propagation
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver
from hglmm.terms.term import random_terms

_NEARLY_THERE = (0.05, 30.0)
"""The gain left at which Laplace's search has done enough as a start: where evaluations are quick, and where not."""
_BEYOND_DOUBT = (2.0, 10.0)
"""By what factor Laplace must then miss its limits, for the rest of its search not to matter."""
_FLAT = 1.0
"""A standard error in the search's coordinates, which are about logarithms."""
_RUNAWAY = 100.0
"""A total variance on a log or logit scale that no data support: its likelihood only rises towards infinity."""
_UNCHECKED = (
    "With latent terms in this zero= or dispersion=, Laplace's approximation is not checked. It underestimates "
    "variances where each effect has few rows; bootstrap() shows by how much."
)


@dataclass(frozen=True)
class Accuracy:
    """What a fit may do about its approximations. A refit keeps to those of the fit, and is not `checked`."""

    approximation: str = Laplace.name
    penalized: bool = False
    checked: bool = False
    adds_neighbors: bool = False


def fit_maximum(
    start: Start, solver: Solver, method: Method, constraints: Constraints, progress: Progress | None, asked: Accuracy
) -> MaximumEstimate:
    problem, name = start.problem, asked.approximation
    search = Search(
        start, method, constraints, VariancePenalty(problem) if asked.penalized else None, progress, asked.checked
    )
    with blas_threads(solver.parallel):
        if is_exact(problem, method) or (name == Laplace.name and not asked.checked):
            peak = search.peak(solver)
        elif name == Laplace.name:
            peak = _with_verdict(search.peak(solver))
        else:
            peak = _corrected(search, solver, name)
        name = peak.objective.approximation.name if name == AUTO or not is_exact(problem, method) else name
        return (refined(peak, asked.adds_neighbors) if asked.checked else peak).estimate(name)


def _audited(peak: Peak) -> Audit | None:
    """None where the rows' posteriors cannot even be integrated."""
    with suppress(InfeasibleError):
        return audit(peak.objective, peak.outcome)
    return None


def _with_verdict(peak: Peak) -> Peak:
    approximation = peak.objective.approximation
    if approximation.method.substitutes or not approximation.problem.terms:
        return peak
    if approximation.problem.likelihood.is_stacked:
        return replace(peak, notes=(*peak.notes, _UNCHECKED))
    if (found := _audited(peak)) is None or found.is_sound:
        return peak
    moves = [f"the log-likelihood by about {abs(found.gain):.2g}"]
    moves += [f"an estimate by about {found.shift:.2g} standard errors"] * (found.shift > 0.05)
    note = (
        f"Laplace's approximation is not sound here: a correction would move {' and '.join(moves)}. Give "
        f"approximation='{correction_for(approximation.problem).name}', or 'auto'."
    )
    return replace(peak, notes=(*peak.notes, note))


def _is_flat(peak: Peak) -> bool:
    """Binary rows may say so little of a variance that a slight correction multiplies it, which a check at the estimate
    cannot see. Every prediction's error would then change."""
    problem, errors = peak.objective.approximation.problem, peak.outcome.errors[: peak.objective.limited]
    own = {item.name for term in random_terms(problem.terms) for item in term.parameters}
    vague = (name in own and error > _FLAT for name, error in zip(peak.objective.space.names, errors, strict=True))
    return problem.likelihood.is_categorical and any(vague)


def _corrected(search: Search, solver: Solver, name: str) -> Peak:
    problem, looked = search.start.problem, False

    def leave(objective: Objective, x: Array, gain: float) -> bool:
        """Asked at each step, it takes one look."""
        nonlocal looked
        slow = not objective.approximation.is_quick
        if looked or gain > _NEARLY_THERE[slow]:
            return False
        looked = True
        with suppress(InfeasibleError):
            return name != AUTO or glance(objective, x)[0].exceeds(_BEYOND_DOUBT[slow])
        return False

    laplace = search.peak(solver, leave)
    guess = laplace.objective.anchor(laplace.outcome.x)
    if (
        name == AUTO
        and laplace.converged
        and not (laplace.objective.approximation.problem.floored or _is_flat(laplace))
    ):
        if (found := _audited(laplace)) and found.is_sound:
            return laplace
        guess = found.guess if found else guess
    kind = correction_for(problem) if name == AUTO else serving(name, problem, search.method)
    for attempt in dict.fromkeys([kind, Propagation if name == AUTO else kind]):
        peak = _peak_of(attempt, search, laplace, guess)
        if peak and (peak.converged or name != AUTO):
            return peak
    laplace = search.peak(solver) if laplace.outcome.abandoned else laplace
    failed = (
        f"The correction by {kind.title} failed, as it may where the log density is not concave, so this is Laplace's "
        "fit, and may be biased. fit_cloning() and sample() are exact."
    )
    return replace(laplace, alarms=(failed,))


def _peak_of(kind: type[Approximation], search: Search, laplace: Peak, guess: Guess) -> Peak | None:
    """From Laplace's estimates, unless those are spurious or lead nowhere; then from the first values."""
    problem, solver, space = search.start.problem, laplace.objective.approximation.solver, laplace.objective.space
    starts = [(laplace.values, guess)] * (laplace.evaluation.vagueness < SPURIOUS) + [(space.start, search.start.guess)]
    found = None
    for values, first in starts:
        with suppress(InfeasibleError):
            objective = laplace.objective.of(kind(problem, solver, search.method, first))
            peak = Peak(objective, optimum(objective, values, search.constraints.restarts))
            while True:
                # A search may end where it cannot be evaluated again. That raises here, before the peak is kept.
                evaluation = peak.evaluation
                found = peak
                if not (finer := peak.objective.approximation.finer(evaluation)):
                    break
                peak = peak.again(finer)
            if found.converged:
                break
    if found and problem.likelihood.family.discrete and np.median(found.evaluation.variances) > _RUNAWAY:
        ran_away = (
            "The latent variance is running away: the likelihood goes on rising with it. Distrust it and the size of "
            "the coefficients. Limit it with bounds=, or leave method and approximation at their defaults."
        )
        return replace(found, alarms=(ran_away,))
    return found
