"""An approximate likelihood as a function of a search's coordinates."""

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.likelihood.approximation import Approximation, Evaluation
from hglmm.likelihood.collapse import TOO_TIGHT, VERY_TIGHT, collapsing_rows
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.linalg.dense import singular_as_infeasible
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import OutgrownError

SPURIOUS = 8.0
"""The `vagueness` beyond which a further maximum is more likely the approximation's than the likelihood's."""
_LARGEST = 1e100
"""A larger derivative would overflow in the search's products."""
_CLOSE = 0.03
"""A move in the coordinates that changes no posterior variance by more than a few percent."""


class Objective:
    """−2 llf, with any `penalty`. The coordinates are the space's, then any coefficients that are searched for.

    It must be smooth, so it raises OutgrownError where the solver cannot keep to its own way of factoring.
    """

    def __init__(
        self,
        approximation: Approximation,
        space: Space,
        progress: Progress | None = None,
        penalty: VariancePenalty | None = None,
    ) -> None:
        self.approximation, self.space, self.progress = approximation, space, progress
        self.penalty = penalty
        self.stride = approximation.stride
        self._known: tuple[Array, Array] | None = None
        self.limited = len(space.names)
        self.differenced = None if approximation.is_quick else self.limited
        unbounded = np.full(0 if approximation.method.integrates else len(approximation.problem.basis), np.inf)
        self.lower, self.upper = np.append(space.lower, -unbounded), np.append(space.upper, unbounded)
        self._last: tuple[Array, Evaluation] | None = None
        self._jacobian: Array | None = None
        self._gradient: Array | None = None
        self.learned: Array | float = 0.0
        """What an earlier search found that the Hessian has beyond the `information`."""

    def of(self, approximation: Approximation) -> "Objective":
        """Return the same objective under another approximation."""
        return Objective(approximation, self.space, self.progress, self.penalty)

    def values(self, x: Array) -> dict[str, float]:
        return self.space.unpack(x[: self.limited])

    def _evaluate(self, x: Array, beta: Array | None) -> Evaluation:
        self._last = self._jacobian = self._gradient = None  # Frees its matrices before new ones are made.
        evaluation = self.approximation(self.values(x), beta, self.space.names)
        if evaluation.is_substitute:
            raise OutgrownError
        if len(collapsing_rows(evaluation, TOO_TIGHT)):
            raise InfeasibleError("the scale of some rows has collapsed")
        return evaluation

    def place(self, values: Values) -> Array:
        """Return the coordinates of `values`, with any coefficients found together with the latent effects."""
        x = self.space.pack(values)
        evaluation = self._evaluate(x, None)
        if not self.approximation.method.integrates:
            x = np.append(x, evaluation.beta)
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
        evaluation = self.at(x)
        return evaluation.value + (2 * self.penalty(evaluation.values) if self.penalty else 0.0)

    def variances(self, x: Array) -> Array:
        """Return the posterior variance of each row's η. Those from the last gradient are reused if it was near `x`."""
        if self._known and np.abs(self._known[0] - x)[: self.limited].max(initial=0) < _CLOSE:
            return self._known[1]
        return self.at(x).variances

    def anchor(self, x: Array) -> Guess:
        """Return the mode at `x`, as a start that `return_to` can restore."""
        point = self.at(x).mode.point
        return Guess(point.beta, point.eta)

    def return_to(self, x: Array, anchor: Guess) -> None:
        """Start the next mode from that at `x`. Where the log density is not concave there may be several, and the
        last start's would lead to another."""
        if not self._is_at(x):
            self.approximation.guess = anchor

    def is_degenerate(self, x: Array | None = None) -> bool:
        """Whether the approximation is near a false pole at `x`, or by default at the last point evaluated."""
        return self.at(x).is_degenerate if x is not None else bool(self._last and self._last[1].is_degenerate)

    def is_collapsing(self) -> bool:
        """Whether, at the last point evaluated, some rows' scale is on its way to zero with no end."""
        return bool(self._last and len(collapsing_rows(self._last[1], VERY_TIGHT)))

    def is_spurious(self, x: Array) -> bool:
        """Whether a maximum at `x` is probably an artefact of the approximation."""
        return self.is_degenerate(x) or self.at(x).vagueness > SPURIOUS or bool(len(collapsing_rows(self.at(x))))

    def _current(self) -> tuple[Array, Evaluation, Array]:
        assert self._last is not None
        x, evaluation = self._last
        if self._jacobian is None:
            self._jacobian = self.space.jacobian(x[: self.limited], evaluation.values)
        return x, evaluation, self._jacobian

    def _penalty_slopes(self, x: Array) -> tuple[Array, Array]:
        assert self.penalty
        return self.penalty.slopes(self.space, x[: self.limited])

    def gradient(self) -> Array:
        if self._gradient is None:
            self._gradient = self._new_gradient()
        return self._gradient.copy()

    def _new_gradient(self) -> Array:
        x, evaluation, jacobian = self._current()
        with np.errstate(all="ignore"), singular_as_infeasible():
            gradient = evaluation.gradient(self.space.names)
            gradient[: self.limited] = gradient[: self.limited] @ jacobian
        self._known = (x, evaluation.variances) if "variances" in vars(evaluation) else None
        if self.penalty:
            gradient[: self.limited] += 2 * self._penalty_slopes(x)[0]
        return _finite(gradient)

    def information(self) -> Array:
        x, evaluation, jacobian = self._current()
        with np.errstate(all="ignore"), singular_as_infeasible():
            information = evaluation.information(self.space.names, jacobian)
            if not self.approximation.is_quick:  # A quick search learns the same from differences, and more surely.
                information = evaluation.with_family_scores(information, self.space.names, jacobian)
        if self.penalty:
            information[: self.limited, : self.limited] += 2 * self._penalty_slopes(x)[1]
        return _finite(information + self.learned)


def _finite(array: Array) -> Array:
    if not (np.abs(array) < _LARGEST).all():
        raise InfeasibleError("the likelihood's derivatives are not finite")
    return array
