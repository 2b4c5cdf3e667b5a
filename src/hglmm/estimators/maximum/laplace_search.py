"""The maximum of Laplace's likelihood, plain or restricted, from which any correction starts."""

from contextlib import suppress
from dataclasses import replace

from hglmm.base.errors import InfeasibleError, InputError
from hglmm.estimators.block_estimate import with_noise
from hglmm.estimators.history import Attempt
from hglmm.estimators.maximum.optimizer import StopRule, find_minimum
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.pilot import starting_values
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.refinement import adapt_before_search
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.laplace import Laplace, is_singular, noiseless
from hglmm.likelihood.objective import Objective

_NO_GLS_MAXIMUM = (
    "The ml-gls likelihood ran away towards a singular covariance, where it has no maximum. Use 'reml' or 'ml'."
)


def search_laplace(run: Run, stop: StopRule | None = None) -> Peak:
    """Return the maximum of Laplace's likelihood, or the point at which `stop` ended the search.

    Where a family's log density is not concave, negative curvatures can make the approximation unbounded. If the search
    fails there, it is made again with those curvatures counted as zero.
    """
    attempts = len(run.history.attempts)
    with suppress(InfeasibleError):
        peak = _search(run, stop)
        if _is_usable(peak):
            return peak
    if len(run.history.attempts) == attempts:
        run.history.add(Attempt("search", Laplace.name, run.solver.name, 0, None, converged=False))
    run.history.explain("That search failed, so negative curvatures are counted as zero.")
    floored = replace(run.start, problem=replace(run.start.problem, floored=True))
    return _search(replace(run, start=floored), stop)


def try_remaining_starts(run: Run, peak: Peak) -> Peak:
    """Give the further starts the work that was held back for a correction. Return `peak` unless one ends higher."""
    if not (run.history.has_untried_starts and peak.converged):
        return peak
    anchor, limits = peak.objective.anchor(peak.minimum.x), run.limits(restarts=POLICY.last_restart_share)
    minimum = find_minimum(peak.objective, peak.minimum.x, limits=limits, history=run.history)
    if minimum.converged and minimum.value < peak.minimum.value - POLICY.harmless_gain:
        return Peak(peak.objective, minimum)
    peak.objective.return_to(peak.minimum.x, anchor)
    return peak


def _search(run: Run, stop: StopRule | None) -> Peak:
    start, space = run.start, run.make_space()
    method = METHODS["reml"] if run.method.substitutes else run.method
    values = starting_values(run, space, method)
    solver = adapt_before_search(run, space, values) if run.accuracy.checked else run.solver
    objective = Objective(Laplace(start.problem, solver, method, start.guess), space, run.progress, run.make_penalty())
    limits = run.limits(POLICY.search_share, POLICY.restart_share) if run.may_correct else run.limits()
    minimum = find_minimum(
        objective, values, restarts=run.constraints.restarts, stop=stop, limits=limits, history=run.history
    )
    peak = Peak(objective, minimum)
    return _substitute_gls(run, peak) if run.method.substitutes else peak


def _is_usable(peak: Peak) -> bool:
    curvature = peak.evaluation.mode.slopes[1]
    is_concave = peak.problem.likelihood.floored(curvature) is curvature
    has_ended_early = peak.minimum.abandoned or peak.minimum.exhausted
    return (
        is_concave or peak.has_collapsed or ((peak.converged or has_ended_early) and not peak.evaluation.is_degenerate)
    )


def _substitute_gls(run: Run, reml: Peak) -> Peak:
    """Go on from the REML estimate to the nearest maximum of the ml-gls likelihood, which is unbounded as Σ → 0."""
    problem, space, values = reml.problem, reml.objective.space, reml.values
    prior, method = reml.evaluation.mode.prior, with_noise(METHODS["ml-gls"], problem, values)
    all_zero = not any(space.reported(values)[item.name] for item in space.parameters if item.is_variance)
    if all_zero or is_singular(problem, prior, method.noise):
        raise InputError(
            "method='ml-gls' needs a latent covariance of full rank, and at the REML estimate this one is singular. "
            "Add nugget(), or use method='ml'."
        )
    before = noiseless(problem, prior, method.noise)[1].logdet
    run.history.explain("The ml-gls search starts from this REML estimate.")
    objective = Objective(
        Laplace(problem, reml.solver, method, reml.objective.approximation.guess), space, run.progress
    )
    peak = Peak(objective, find_minimum(objective, values, restarts=False, history=run.history))
    rise = noiseless(problem, peak.evaluation.mode.prior, method.noise)[1].logdet - before
    if rise >= POLICY.gls_runaway + len(problem.basis) / 2:
        return replace(peak, faults=(_NO_GLS_MAXIMUM,))
    return peak
