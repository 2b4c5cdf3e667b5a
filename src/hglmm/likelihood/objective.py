"""An approximate likelihood as a function of a search's coordinates."""

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.likelihood.approximation import Approximation, Evaluation
from hglmm.likelihood.mode import Guess
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import OutgrownError

SPURIOUS = 8.0
"""The `vagueness` beyond which a further maximum is more likely the approximation's than the likelihood's."""


class Objective:
    """−2 llf. The coordinates are the space's, followed by the coefficients where the method searches for them.

    It must be smooth, so it raises OutgrownError where the solver cannot keep to its own way of factoring.
    """

    def __init__(self, approximation: Approximation, space: Space, progress: Progress | None = None) -> None:
        self.approximation, self.space, self.progress = approximation, space, progress
        self.limited = len(space.names)
        unbounded = np.full(0 if approximation.method.integrates else len(approximation.problem.basis), np.inf)
        self.lower, self.upper = np.append(space.lower, -unbounded), np.append(space.upper, unbounded)
        self._last: tuple[Array, Evaluation] | None = None

    def values(self, x: Array) -> dict[str, float]:
        return self.space.unpack(x[: self.limited])

    def _evaluate(self, x: Array, beta: Array | None) -> Evaluation:
        self._last = None  # Frees its matrices before new ones are made.
        evaluation = self.approximation(self.values(x), beta, self.space.names)
        if evaluation.mode.factor.is_substitute:
            raise OutgrownError
        return evaluation

    def place(self, values: Values) -> Array:
        """The coordinates of `values`, with any coefficients found beside the latent effects."""
        evaluation = self._evaluate(x := self.space.pack(values), None)
        if not self.approximation.method.integrates:
            x = np.append(x, evaluation.mode.point.beta)
        self._last = x, evaluation
        return x

    def _is_at(self, x: Array) -> bool:
        return self._last is not None and np.array_equal(self._last[0], x)

    def at(self, x: Array) -> Evaluation:
        if self._last is None or not self._is_at(x):
            self._last = x, self._evaluate(x, None if self.approximation.method.integrates else x[self.limited :])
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
        if not self._is_at(x):
            self.approximation.guess = anchor

    def is_degenerate(self, x: Array | None = None) -> bool:
        """At `x`, or at the last point evaluated."""
        return self.at(x).is_degenerate if x is not None else bool(self._last and self._last[1].is_degenerate)

    def is_spurious(self, x: Array) -> bool:
        return self.is_degenerate(x) or self.at(x).vagueness > SPURIOUS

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
