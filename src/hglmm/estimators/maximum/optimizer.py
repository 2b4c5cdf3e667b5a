"""The optimizer's entry: a local search, and then more of them if the likelihood may have another maximum."""

from collections.abc import Callable

import numpy as np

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


def find_minimum(
    objective: Objective,
    start: Values,
    *,
    restarts: bool = True,
    tolerance: float | None = None,
    stop: StopRule | None = None,
    history: History | None = None,
    step: str = "search",
) -> Minimum:
    """Minimize −2 llf from `start`, and with `restarts` from further starts too. `history` logs it as `step`."""
    approximation, history = objective.approximation, history or History()
    logged = approximation.evaluations

    def log(name: str, minimum: Minimum) -> None:
        nonlocal logged
        count, logged = approximation.evaluations - logged, approximation.evaluations
        llf = float(-minimum.value / 2)
        history.add(Attempt(name, approximation.name, approximation.solver.name, count, llf, bool(minimum.converged)))

    def give_up(x: Array, value: float, gain: float) -> bool:
        return objective.is_degenerate() or bool(stop and stop(objective, x, gain))

    tolerance = tolerance or _tolerance(approximation)
    x = objective.place(start)
    if len(x):
        best = minimize(objective, x, tolerance, give_up=give_up)
    else:
        best = Minimum(x, objective.value(x), converged=True, hessian=np.zeros((0, 0)), information=np.zeros((0, 0)))
    log(step, best)
    if not (restarts and len(x)) or best.abandoned or (not best.converged and objective.is_degenerate(best.x)):
        return best

    work = _work(approximation)
    is_rugged = any(item.rugged for item in objective.space.free)
    for _ in range(POLICY.rugged_rounds if is_rugged else 1):
        proposals = Restarts(approximation.problem, objective.space, best, cheap=work < POLICY.cheap_work)
        tries = _tries(proposals, work)
        found = search_from_starts(objective, best, tries, tolerance)
        if tries:
            history.explain(f"There may be another maximum, since {proposals.reason}. Further starts: {len(tries)}.")
            log("restarts", found)
        if found is best:
            break
        best = found
    return best


def _work(approximation: Approximation) -> float:
    """Return the work of one evaluation."""
    widening = 1 + len(approximation.problem.basis) / POLICY.coefficients_per_work
    return approximation.effort * approximation.solver.cost * widening


def _tolerance(approximation: Approximation) -> float:
    wanted = POLICY.quick_tolerance if _work(approximation) < POLICY.quick_work else POLICY.slow_tolerance
    return max(wanted, POLICY.above_noise * approximation.precision)


def _tries(proposals: Restarts, work: float) -> list[Try]:
    """Return each further start, with how far behind the best it may be and still be searched from."""
    if work < POLICY.cheap_work:
        margin = POLICY.cheap_margin
    elif work < POLICY.quick_work:
        margin = POLICY.quick_margin
    else:
        margin = POLICY.slow_margin
    tries: list[Try] = [([start], np.inf if proposals.cheap else margin) for start in proposals.without_noise()]
    return tries + [(proposals.variants(start), margin) for start in proposals.others()]
