"""The optimizer's entry: a local search, and then more of them if the likelihood may have another maximum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.estimators.history import Attempt, History
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.restarts import Restarts
from hglmm.likelihood.approximation import Approximation
from hglmm.likelihood.objective import Objective
from hglmm.search.multistart import Try, search_from_starts
from hglmm.search.trust_region import Minimum, minimize

StopRule = Callable[[Objective, Array, float], bool]
"""Whether to end a search, given the point that it has reached and the gain that it still expects."""


@dataclass(frozen=True)
class Limits:
    """The work, since the fit began, at which a `search` must end, and at which its `restarts` must."""

    search: float = math.inf
    restarts: float = math.inf


def find_minimum(
    objective: Objective,
    start: Values | Array,
    *,
    restarts: bool = True,
    tolerance: float | None = None,
    stop: StopRule | None = None,
    limits: Limits | None = None,
    history: History | None = None,
    step: str = "search",
) -> Minimum:
    """Minimize −2 llf from `start`, and with `restarts` from further starts too. `history` logs it as `step`.

    `start` holds the values of the hyperparameters, or else all the search's coordinates.
    """
    approximation, history, limits = objective.approximation, history or History(), limits or Limits()
    logged = approximation.evaluations

    def log(name: str, minimum: Minimum) -> None:
        nonlocal logged
        count, logged = approximation.evaluations - logged, approximation.evaluations
        llf = float(-minimum.value / 2)
        history.add(Attempt(name, approximation.name, approximation.solver.name, count, llf, bool(minimum.converged)))

    tolerance = tolerance or _tolerance(approximation)
    best = _search(objective, start, tolerance, stop, limits.search)
    log(step, best)
    if best.exhausted:
        history.explain("The budget of work ran out.")
    if not (restarts and len(best.x)) or best.abandoned or best.exhausted:
        return best
    if not best.converged and objective.is_degenerate(best.x):
        return best

    each = _work(approximation)
    is_rugged = any(item.rugged for item in objective.space.free)
    for _ in range(POLICY.rugged_rounds if is_rugged else 1):
        proposals = Restarts(approximation.problem, objective.space, best, cheap=each < POLICY.cheap_work)
        tries = _tries(proposals, objective, each)
        if not tries:
            break
        if history.has_untried_starts:
            tries.reverse()  # An earlier round did not reach the last of them.
        history.explain(f"There may be another maximum, since {proposals.reason}. Further starts: {len(tries)}.")
        objective.at(best.x)  # The searches return to this mode, so it is found before the work can run out.
        with work.limited_to(limits.restarts):
            found = search_from_starts(objective, best, takewhile(lambda _: not work.has_run_out(), tries), tolerance)
            history.has_untried_starts = ran_out = work.has_run_out()
        log("restarts", found)
        if ran_out:
            history.explain("The work for further starts ran out.")
        if found is best or ran_out:
            return found
        best = found
    return best


def _search(
    objective: Objective, start: Values | Array, tolerance: float, stop: StopRule | None, limit: float
) -> Minimum:
    """Return where one local search ends."""
    x, last_gain = start if isinstance(start, np.ndarray) else objective.place(start), math.inf
    if not len(x):
        return Minimum(x, objective.value(x), converged=True, hessian=np.zeros((0, 0)), information=np.zeros((0, 0)))

    def give_up(x: Array, value: float, gain: float) -> bool:
        nonlocal last_gain
        if work.has_run_out():
            last_gain = gain
            return True
        return objective.is_degenerate() or objective.is_collapsing() or bool(stop and stop(objective, x, gain))

    with work.limited_to(limit):
        found = minimize(objective, x, tolerance, give_up=give_up)
    if last_gain == math.inf:
        return found
    is_near_enough = last_gain < POLICY.harmless_gain
    return replace(found, converged=is_near_enough, abandoned=False, exhausted=not is_near_enough)


def _work(approximation: Approximation) -> float:
    """Return the work of one evaluation."""
    widening = 1 + len(approximation.problem.basis) / POLICY.coefficients_per_work
    return approximation.effort * approximation.solver.cost * widening


def _tolerance(approximation: Approximation) -> float:
    is_quick = approximation.is_quick and _work(approximation) < POLICY.quick_work
    wanted = POLICY.quick_tolerance if is_quick else POLICY.slow_tolerance
    return max(wanted, POLICY.above_noise * approximation.precision)


def _tries(proposals: Restarts, objective: Objective, each: float) -> list[Try]:
    """Return each further start, with how far behind the best it may be and still be searched from. `each` is the work
    of an evaluation."""
    if each < POLICY.cheap_work:
        margin = POLICY.cheap_margin
    elif each < POLICY.quick_work:
        margin = POLICY.quick_margin
    else:
        margin = POLICY.slow_margin
    tries: list[Try] = []
    if each < POLICY.most_work_for_whole_searches:
        if any(term.has_loadings for term in proposals.problem.terms):
            tries += [([start], np.inf) for start in proposals.from_residuals(objective.at(proposals.best.x).mode)]
        tries += [([start], np.inf) for start in proposals.with_other_roles()]
    tries += [([start], np.inf if proposals.cheap else margin) for start in proposals.without_noise()]
    tries += [(proposals.variants(start), margin) for start in proposals.others(only_vague=margin < 0)]
    return [(map(proposals.levels.to_coefficients, starts), margin) for starts, margin in tries]
