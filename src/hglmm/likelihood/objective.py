"""The objective over the coordinates of a search, and the search for its lowest point from several starts."""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.estimators.restarts import Restarts
from hglmm.likelihood.laplace import Evaluation, Objective
from hglmm.likelihood.mode import Guess
from hglmm.runtime.progress import Progress
from hglmm.search.trust_region import Outcome, minimize

_CHEAP = 0.025
"""Seconds for an evaluation, below which further starts get whole searches and not just a look."""
_FAR_BEHIND = 20.0
"""A start whose objective is this much worse than the best is not searched from."""
SPURIOUS = 8.0
"""The `vagueness` beyond which a further maximum is more likely the approximation's than the likelihood's."""
QUICK = 0.06
"""Seconds for an evaluation, below which further digits are worth more evaluations."""


class Landscape:
    """The coordinates are the space's, followed by the coefficients where the method searches for them."""

    def __init__(self, objective: Objective, space: Space, progress: Progress | None = None) -> None:
        self.objective, self.space, self.progress = objective, space, progress
        self.limited = len(space.names)
        unbounded = np.full(0 if objective.method.integrates else len(objective.problem.basis), np.inf)
        self.lower, self.upper = np.append(space.lower, -unbounded), np.append(space.upper, unbounded)
        self._last: tuple[Array, Evaluation] | None = None

    def place(self, values: Values) -> Array:
        """The coordinates of `values`, with any coefficients at their joint mode."""
        x, self._last = self.space.pack(values), None
        evaluation = self.objective(self.space.unpack(x), None, self.space.names)
        if not self.objective.method.integrates:
            x = np.append(x, evaluation.mode.point.beta)
        self._last = x, evaluation
        return x

    def at(self, x: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = None  # Frees its matrices before new ones are made.
            beta = None if self.objective.method.integrates else x[self.limited :]
            self._last = x, self.objective(self.space.unpack(x[: self.limited]), beta, self.space.names)
            if self.progress:
                self.progress.advance(f"log-likelihood {-self._last[1].value / 2:,.3f}")
        return self._last[1]

    def value(self, x: Array) -> float:
        return self.at(x).value

    def anchor(self, x: Array) -> Guess:
        point = self.at(x).mode.point
        return Guess(point.beta, point.eta)

    def return_to(self, x: Array, anchor: Guess) -> None:
        """Start the next mode from that at `x`. Where the log density is not concave there may be several, and the
        last start's would lead to another."""
        if self._last is None or not np.array_equal(self._last[0], x):
            self.objective.guess = anchor

    def is_degenerate(self, x: Array | None = None) -> bool:
        """At `x`, or at the last point evaluated."""
        return self.at(x).is_degenerate if x is not None else bool(self._last and self._last[1].is_degenerate)

    def _current(self) -> tuple[Evaluation, Array]:
        assert self._last is not None
        x, evaluation = self._last
        return evaluation, self.space.jacobian(x[: self.limited], evaluation.mode.values)

    def gradient(self) -> Array:
        evaluation, jacobian = self._current()
        with np.errstate(all="ignore"):
            gradient = evaluation.gradient(self.space.names)
            gradient[: self.limited] = gradient[: self.limited] @ jacobian
        return _finite(gradient)

    def information(self) -> Array:
        evaluation, jacobian = self._current()
        with np.errstate(all="ignore"):
            return _finite(evaluation.information(self.space.names, jacobian))


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise InfeasibleError("the likelihood's derivatives are not finite")
    return array


def optimum(landscape: Landscape, start: Values, explore: bool = True, tolerance: float | None = None) -> Outcome:
    """Search from `start`, then from further starts if the likelihood may have another maximum."""
    cost = landscape.objective.solver.cost * (1 + len(landscape.objective.problem.basis) / 40)
    cheap, tolerance = cost < _CHEAP, tolerance or (1e-7 if cost < QUICK else 1e-4)
    x = landscape.place(start)
    if not len(x):
        return Outcome(x, landscape.value(x), True, np.zeros((0, 0)), np.zeros((0, 0)))
    best = minimize(landscape, x, tolerance, give_up=lambda *where: landscape.is_degenerate())
    if not explore or (not best.converged and landscape.is_degenerate(best.x)):
        return best
    anchor = landscape.anchor(best.x)
    for _ in range(3):
        found = best
        further = Restarts(landscape.objective.problem, landscape.space, best, cheap)
        behind = _FAR_BEHIND if cheap else 2 if cost < QUICK else -0.01
        tries = [([other], np.inf if cheap else behind) for other in further.without_noise()]
        for forms, allowed in (*tries, *((further.forms(other), behind) for other in further.others())):
            with suppress(InfeasibleError):
                near = (x for x in map(landscape.place, forms) if landscape.value(x) < best.value + allowed)
                for x in islice(near, 1):
                    rival = minimize(landscape, x, tolerance, 0.5, _hopeless(landscape, best))
                    better = rival.value < best.value - (2e-3 if best.converged else -1e-4 * rival.converged)
                    if better and not (landscape.is_degenerate(rival.x) or landscape.at(rival.x).vagueness > SPURIOUS):
                        best, anchor = rival, landscape.anchor(rival.x)
            landscape.return_to(best.x, anchor)
        if best is found or not any(parameter.rugged for parameter in landscape.space.free):
            break
    return best


def _hopeless(landscape: Landscape, best: Outcome) -> Any:
    """A test for a search that is closing in on the best point, or on a worse one."""

    def give_up(x: Array, value: float, gain: float) -> bool:
        if landscape.is_degenerate():
            return True
        gap, behind = x - best.x, value - best.value
        near = np.abs(gap)[: landscape.limited].max(initial=0) < 0.08
        # In the best point's own bowl, its curvature and this point's both predict the distance between them.
        inside = 0 < behind < 2 and all(0.7 < guess / behind < 1.3 for guess in (gain, gap @ best.hessian @ gap / 2))
        return best.converged and behind > -1e-3 and (near or inside or gain < min(0.003 * behind, 0.02))

    return give_up
