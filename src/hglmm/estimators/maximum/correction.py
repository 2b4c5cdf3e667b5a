"""Whether Laplace's approximation must be corrected, and the search of the corrected likelihood."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.history import Attempt
from hglmm.estimators.maximum.audit import Audit, audit, quick_audit
from hglmm.estimators.maximum.laplace_search import search_laplace
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.approximation import Approximation
from hglmm.likelihood.choice import AUTO, approximation_named, correction_for, is_exact
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import SPURIOUS, Objective
from hglmm.likelihood.propagation import Propagation
from hglmm.terms.term import random_terms

_UNCHECKED = (
    "With latent terms in this zero= or dispersion=, Laplace's approximation is not checked. It underestimates "
    "variances where each effect has few rows; bootstrap() shows by how much."
)
_FAILED = (
    "The correction by {} failed, so this is Laplace's fit, and may be biased. fit.history says why. fit_cloning() and "
    "sample() are exact."
)
_RUNAWAY = (
    "The latent variance is running away: the likelihood goes on rising with it. Distrust it and the size of the "
    "coefficients. Limit it with bounds=, or leave out any method and approximation that you gave."
)
_HIGHER_ELSEWHERE = (
    "This may not be the highest maximum: a search from other values rose {:.2g} higher in log-likelihood, but did not "
    "converge. fit.history has both. Simplify the model, or use sample()."
)
_NOTEWORTHY_SHIFT = 0.05


class EarlyStop:
    """Stops Laplace's search early if a correction is certain to be needed. The check runs once, near the optimum."""

    def __init__(self, *, always: bool) -> None:
        self._always, self._has_checked = always, False

    @classmethod
    def for_run(cls, run: Run) -> "EarlyStop | None":
        return cls(always=run.accuracy.approximation != AUTO) if run.may_correct else None

    def __call__(self, objective: Objective, x: Array, gain: float) -> bool:
        if objective.approximation.is_quick:
            near, excess = POLICY.quick_early_gain, POLICY.quick_early_excess
        else:
            near, excess = POLICY.slow_early_gain, POLICY.slow_early_excess
        if self._has_checked or gain > near:
            return False
        self._has_checked = True
        with suppress(InfeasibleError):
            return self._always or quick_audit(objective, x)[0].exceeds(excess)
        return False


@dataclass(frozen=True)
class Check:
    """The outcome of `check_laplace`: where a correction can start, if one is needed; or else any notes."""

    guess: Guess | None = None
    notes: tuple[str, ...] = ()

    @property
    def needs_correction(self) -> bool:
        return self.guess is not None


def check_laplace(run: Run, laplace: Peak) -> Check:
    """Decide whether Laplace's maximum is to be corrected.

    A named correction is always made. "auto" makes one unless the audit finds Laplace's approximation sound. A fit that
    asked for Laplace's is never corrected, but gets a note if it is unsound.
    """
    asked, explain = run.accuracy.approximation, run.history.explain
    if is_exact(run.start.problem, run.method):
        explain("Laplace's approximation is exact for this model.")
        return Check()
    if laplace.has_collapsed:
        explain("The likelihood has no maximum, so there is nothing to correct.")
        return Check()
    if asked == Laplace.name:
        return Check(notes=_notes_on_laplace(run, laplace) if run.accuracy.checked else ())
    guess = laplace.objective.anchor(laplace.minimum.x)
    if reason := _reason_to_skip_audit(run, laplace):
        explain(reason)
        return Check(guess)
    found = _audit(run, laplace)
    if found and found.is_sound:
        return Check()
    return Check(found.guess if found else guess)


def _reason_to_skip_audit(run: Run, laplace: Peak) -> str | None:
    """Return why a correction is made without an audit, if it is."""
    if run.accuracy.approximation != AUTO:
        return f"approximation='{run.accuracy.approximation}' was asked for, and starts from here."
    if laplace.minimum.abandoned:
        return "Laplace's approximation is clearly unsound, so its search was stopped early."
    if not laplace.converged:
        return "Laplace's search did not converge, so a correction is tried."
    if laplace.problem.floored:
        return "Negative curvatures were counted as zero, which a correction does not need."
    if _is_flat(laplace):
        return "The likelihood is too flat for Laplace's approximation to be checked, so it is corrected."
    return None


def _is_flat(peak: Peak) -> bool:
    """Whether the rows say so little of a latent term that a slight correction could multiply its variance.

    A check at the estimate cannot see that, and every prediction's error would change.
    """
    if not peak.problem.likelihood.says_little:
        return False
    latent = {item.name for term in random_terms(peak.problem.terms) for item in term.parameters}
    errors = zip(peak.objective.space.names, peak.minimum.errors, strict=False)
    return any(name in latent and error > POLICY.flat_error for name, error in errors)


def _audit(run: Run, laplace: Peak) -> Audit | None:
    """Return the audit of Laplace's maximum, or None where the rows' posteriors cannot even be integrated."""
    try:
        found = audit(laplace.objective, laplace.minimum)
    except InfeasibleError:
        run.history.explain("Laplace's approximation could not be checked.")
        return None
    run.history.explain(
        f"Laplace's approximation is {'sound' if found.is_sound else 'unsound'}: a correction would move llf by "
        f"{abs(found.gain):.2g}, and an estimate by {found.shift:.2g} standard errors."
    )
    return found


def _notes_on_laplace(run: Run, laplace: Peak) -> tuple[str, ...]:
    problem = laplace.problem
    if run.method.substitutes or not problem.terms:
        return ()
    if problem.likelihood.is_stacked:
        return (_UNCHECKED,)
    found = _audit(run, laplace)
    if found is None or found.is_sound:
        return ()
    moves = f"the log-likelihood by about {abs(found.gain):.2g}"
    if found.shift > _NOTEWORTHY_SHIFT:
        moves += f" and an estimate by about {found.shift:.2g} standard errors"
    advice = f"Give approximation='{correction_for(problem).name}', or 'auto'."
    return (f"Laplace's approximation is not sound here: a correction would move {moves}. {advice}",)


def correct(run: Run, laplace: Peak, guess: Guess | None) -> Peak:
    """Return the maximum of the corrected likelihood; or Laplace's, with a warning, if every correction fails.

    "auto" takes quadrature where the model allows it, and otherwise, or if that fails, expectation propagation.
    """
    problem, asked = run.start.problem, run.accuracy.approximation
    kinds = [correction_for(problem) if asked == AUTO else approximation_named(asked, problem, run.method)]
    if asked == AUTO and Propagation not in kinds:
        kinds.append(Propagation)
    for kind in kinds:
        peak = _search_corrected(run, kind, laplace, guess or run.start.guess)
        if peak and (peak.converged or peak.minimum.exhausted or asked != AUTO):
            return _with_runaway_alarm(peak)
        run.history.explain(f"The correction by {kind.title} failed.")
    if laplace.minimum.abandoned:
        run.history.explain("Laplace's search is made again, to its end.")
        laplace = search_laplace(run)
    return replace(laplace, alarms=(_FAILED.format(kinds[0].title),))


def _search_corrected(run: Run, kind: type[Approximation], laplace: Peak, guess: Guess) -> Peak | None:
    """Search from Laplace's estimates; and from the first values, if those estimates are spurious or lead nowhere."""
    starts: list[tuple[Values, Guess]] = [(laplace.objective.space.start, run.start.guess)]
    if laplace.evaluation.vagueness < SPURIOUS:
        starts.insert(0, (laplace.values, guess))
    found, unfinished = None, np.inf
    for place, (values, first_guess) in enumerate(starts):
        if place:
            run.history.explain("That led nowhere, so the search is made again from the first values.")
        approximation = kind(run.start.problem, laplace.solver, run.method, first_guess)
        try:
            # Laplace's search has looked for other maxima if it ran to its end. Only a quick fit looks again.
            restarts = run.constraints.restarts and (approximation.is_quick or not laplace.converged)
            found = _search_with_enough_nodes(run, laplace.objective.of(approximation), values, restarts=restarts)
        except InfeasibleError as error:
            reason = f"It could not be evaluated: {error}."
            run.history.add(Attempt("correct", kind.name, laplace.solver.name, 0, None, converged=False, next=reason))
        if (found and (found.converged or found.minimum.exhausted)) or work.spent() > run.budget:
            break
        with suppress(InfeasibleError):
            if found and not found.objective.is_spurious(found.minimum.x):
                unfinished = found.minimum.value
    if found and found.converged and found.minimum.value > unfinished + POLICY.noteworthy_gain:
        return replace(found, alarms=(_HIGHER_ELSEWHERE.format((found.minimum.value - unfinished) / 2),))
    return found


def _search_with_enough_nodes(run: Run, objective: Objective, values: Values, *, restarts: bool) -> Peak:
    """Search from `values`, and again for as long as a finer approximation of the same kind is needed and can be
    had."""
    # Laplace's fit can stand in, so not even the first evaluation may go on for ever.
    with work.limited_to(work.spent() + POLICY.first_evaluation_share * run.budget):
        start = objective.place(values)
    minimum = find_minimum(
        objective,
        start,
        restarts=restarts,
        limits=run.limits(restarts=POLICY.late_restart_share),
        history=run.history,
        step="correct",
    )
    peak = Peak(objective, minimum)
    # A search may end where it cannot be evaluated again, and then this raises.
    finer = objective.approximation.finer(peak.evaluation)
    with suppress(InfeasibleError):
        while finer and not peak.minimum.exhausted:
            run.history.explain("At these estimates the approximation needs more nodes.")
            following = peak.nearest_of(finer, run.history, "correct", run.limits())
            finer = following.objective.approximation.finer(following.evaluation)
            peak = following
    return peak


def _with_runaway_alarm(peak: Peak) -> Peak:
    if peak.problem.likelihood.family.discrete and np.median(peak.evaluation.variances) > POLICY.runaway_variance:
        return replace(peak, alarms=(_RUNAWAY,))
    return peak
