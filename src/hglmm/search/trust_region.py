"""A trust-region search inside a box, whose Hessian is an information matrix corrected by secants.

Convergence is judged on the gain that the quadratic model still predicts, which has the units of the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError

_MAX_STEPS = 300
_MAX_RADIUS = 2.5
_STEPS_BEFORE_DIFFERENCING = 12


class Function(Protocol):
    """`gradient` and `information` are those at the point of the last `value`, which may raise InfeasibleError."""

    lower: Array
    upper: Array
    limited: int
    """Steps are limited in this many leading coordinates; the rest are nearly quadratic."""

    def value(self, x: Array) -> float: ...
    def gradient(self) -> Array: ...
    def information(self) -> Array: ...


@dataclass(frozen=True)
class Outcome:
    x: Array
    value: float
    converged: bool
    hessian: Array
    information: Array

    @property
    def errors(self) -> Array:
        """The distance in each coordinate at which the value is higher by 1, with the others free to follow."""
        return np.sqrt(2 * np.abs(np.diag(np.linalg.pinv(self.hessian, 1e-14, hermitian=True))))


@dataclass(frozen=True)
class _Secant:
    """A step, where it was taken, and the change in the gradient that the information did not explain."""

    step: Array
    middle: Array
    surprise: Array


def minimize(
    function: Function, x: Array, tolerance: float, radius: float = 1.0, give_up: Callable[..., bool] | None = None
) -> Outcome:
    """`give_up(x, value, gain)` may end a search that is not worth finishing."""
    value, gradient, information = function.value(x), function.gradient(), function.information()
    secants: list[_Secant] = []
    hessian = positive(information)
    differenced, failures = False, 0
    for count in range(_MAX_STEPS):
        _, promised = _step(function, x, gradient, hessian, 1.0)
        if give_up and give_up(x, value, promised):
            return Outcome(x, value, False, hessian, information)
        slow = count >= _STEPS_BEFORE_DIFFERENCING and (promised < tolerance or count % 4 == 0)
        if (slow or failures >= 3) and not differenced:
            hessian, differenced, failures = positive(differences(function, x, gradient, hessian)), True, 0
            secants, radius = [_Secant(e, x, (hessian - information) @ e) for e in np.eye(len(x))], max(radius, 0.05)
            continue
        if promised < tolerance or radius < 1e-7:
            return Outcome(x, value, promised < max(tolerance, 2e-3), hessian, information)
        step, gain = _step(function, x, gradient, hessian, radius)
        length = _length(function, step)
        moved = np.clip(x + step, function.lower, function.upper)
        try:
            ratio = (value - (new_value := function.value(moved))) / max(gain, 1e-300)
            settled = promised < 30 * tolerance and abs(ratio - 1) < 0.25 and gain > 0.9 * promised
            if settled and count < _STEPS_BEFORE_DIFFERENCING:
                return Outcome(moved, new_value, True, hessian, information)
            if ratio > 0.01:
                new_gradient, new_information = function.gradient(), function.information()
        except InfeasibleError:
            ratio = -1.0
        if ratio <= 0.01:
            if promised < 1e-5 + 1e-11 * abs(value) and (differenced or failures or promised < 1e-6):
                return Outcome(x, value, True, hessian, information)
            failures += 1
            radius = min(radius, length or radius) / 4
            hessian = hessian + np.outer(pushed := hessian @ step, pushed) * min(2 - 2 * ratio, 20) / (step @ pushed)
            continue
        surprise = new_gradient - gradient - (information + new_information) @ step / 2
        secants = [*secants[-len(x) - 1 :], _Secant(step, x + step / 2, surprise)]
        x, value, gradient, information = moved, new_value, new_gradient, new_information
        hessian, differenced, failures = _corrected(function, information, secants, x), False, 0
        radius = max(length / 2, 1e-3) if ratio < 0.25 else min(max(radius, 2 * length), _MAX_RADIUS)
    return Outcome(x, value, False, hessian, information)


def differences(function: Function, x: Array, gradient: Array, guide: Array, central: bool = False) -> Array:
    """The Hessian from differences of the gradient. `guide` sets the steps, and fills in where none can be taken."""
    hessian = guide.copy()
    sizes = 1e-3 / np.sqrt(np.diag(guide))
    sizes[: function.limited] = np.clip(sizes[: function.limited], 1e-5, 1e-3)
    for place, size in enumerate(sizes * (3 if central else 1)):
        ends = [(0.0, gradient)]
        for step in (size, -size):
            moved = x + step * (np.arange(len(x)) == place)
            if function.lower[place] <= moved[place] <= function.upper[place] and (central or len(ends) == 1):
                try:
                    function.value(moved)
                    ends.append((step, function.gradient()))
                except InfeasibleError:
                    continue
        if len(ends) > 1:
            hessian[place] = (ends[-1][1] - ends[-2][1]) / (ends[-1][0] - ends[-2][0])
    return (hessian + hessian.T) / 2


def _length(function: Function, step: Array) -> float:
    return float(np.abs(step[: function.limited]).max(initial=0))


def positive(matrix: Array) -> Array:
    """The nearby positive definite matrix, whatever the units of the coordinates."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-30))
    roots, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(roots), 1e-9)) @ vectors.T * np.outer(scale, scale)


def _corrected(function: Function, information: Array, secants: list[_Secant], x: Array) -> Array:
    hessian = positive(information)
    for secant in secants:
        if secant is not secants[-1] and _length(function, secant.middle - x) > 0.7:
            continue
        step, pushed = secant.step, hessian @ secant.step
        change = information @ step + secant.surprise
        expected, found = step @ pushed, step @ change
        if found < 0.2 * expected:
            # Powell's damping keeps the matrix positive definite.
            share = 0.8 * expected / (expected - found)
            change, found = share * change + (1 - share) * pushed, 0.2 * expected
        if expected > 1e-200:
            hessian = hessian + np.outer(change, change / found) - np.outer(pushed, pushed / expected)
    return positive(hessian)


def _step(function: Function, x: Array, gradient: Array, hessian: Array, radius: float) -> tuple[Array, float]:
    """The least damped step that stays in the box and the radius, and the gain that it predicts."""
    low, high = function.lower - x, function.upper - x
    limited = np.arange(len(x)) < function.limited
    damping = 1e-9
    while True:
        step = _bounded_newton(gradient, hessian + np.diag(damping * limited), low, high)
        if (length := _length(function, step)) <= radius * 1.001 or not np.isfinite(length):
            return step, float(-gradient @ step - step @ hessian @ step / 2)
        part = np.where(limited, step, 0)
        bend = step @ hessian @ step / (part @ part) + damping
        damping = max(1.3 * damping, damping + bend * min(length / radius - 0.95, 3) / 2)


def _bounded_newton(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Minimize the quadratic inside the box, by an active set."""
    step = np.zeros(len(gradient))
    held = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))
    for _ in range(3 * len(step) + 1):
        free = ~held
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(hessian[free][:, free], (gradient + hessian @ step)[free])
        room = np.where(move > 0, high - step, low - step)
        shares = np.divide(room, move, out=np.full(len(step), np.inf), where=move != 0)
        if shares.min(initial=np.inf) < 1:
            step, held[shares.argmin()] = step + max(shares.min(), 0) * move, True
            continue
        step = step + move
        slope = gradient + hessian @ step
        leaving = held & np.where(step - low < high - step, slope < 0, slope > 0)
        if not leaving.any():
            break
        held[leaving.argmax()] = False
    return step
