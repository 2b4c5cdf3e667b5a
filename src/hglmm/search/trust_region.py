"""A trust-region search inside a box, whose Hessian is an information matrix corrected by secants.

Convergence is judged on the gain that the quadratic model still predicts, which has the units of the objective.

With k coordinates, x, a step s and the gradient g are (k,), and the Hessian B and the information J are (k, k).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError
from hglmm.runtime.threads import in_threads

_MAX_STEPS = 300
"""Far more than a search that converges takes."""
_MAX_RADIUS = 2.5
"""The longest step in a limited coordinate: a factor of 12 on a log scale."""
_STEPS_BEFORE_DIFFERENCING = 12
"""A search this long is being misled by its Hessian, so one from differences is worth its k evaluations."""
_DIFFERENCE_EVERY = 4
"""The steps between such Hessians from then on."""
_FAILURES_BEFORE_DIFFERENCING = 3
"""The refused steps in a row that call for such a Hessian at any time."""
_FRESH_RADIUS = 0.05
"""The least radius for a differenced Hessian, which is not to blame for the failures before it."""
_COLLAPSED_RADIUS = 1e-7
"""A radius that ends a search."""
_NEAR_ENOUGH = 2e-3
"""The promised gain under which a search whose radius collapsed still counts as converged."""
_LAST_GAIN = 30
"""A step may be the last, with no gradient to confirm it, if it promised fewer than so many tolerances."""
_LAST_AGREEMENT = 0.25
"""Such a step must gain what was predicted, to within this share."""
_LAST_SHARE = 0.9
"""The radius must have allowed such a step this share of the promised gain."""
_ACCEPTED = 0.01
"""A step is taken if it gains this share of what was predicted."""
_POOR = 0.25
"""Under this share the quadratic model is poor, and the radius becomes half the step."""
_LEAST_SHRUNK_RADIUS = 1e-3
"""A step that is taken never shrinks the radius below this."""
_NOISE = 1e-5
"""A promised gain that the value's own error can hide."""
_RELATIVE_NOISE = 1e-11
"""What that error adds for each unit of the value."""
_SURELY_NOISE = 1e-6
"""A promised gain so small that a single refused step shows it to be noise."""
_MOST_STIFFENING = 20
"""The most curvature that a refused step adds along itself, in multiples of what was there: it may have met a cliff."""
_LONGEST_DIFFERENCE = 0.04
"""However rough the function, a longer step would measure a chord and not the curvature."""
_DIFFERENCE = 1e-3
"""A differencing step, in units of 1/√Bᵢᵢ."""
_LEAST_DIFFERENCE = 1e-5
"""The shortest such step in a limited coordinate, which stays above the noise."""
_MOST_DIFFERENCE = 1e-3
"""The longest, before the function's `stride`, over which the curvature hardly changes."""
_CENTRAL_STRIDE = 3
"""Central differences err less, so they can take longer steps."""
_LEAST_EIGENVALUE = 1e-9
"""Of a Hessian with a unit diagonal, so that it can be solved with."""
_SECANT_REACH = 0.7
"""An older secant from farther away than this describes another curvature."""
_POWELL_KEPT = 0.2
"""The least share of the curvature along its step that a BFGS update keeps."""
_POWELL_LOST = 1 - _POWELL_KEPT
_FIRST_DAMPING = 1e-9
"""Damping starts as all but none."""
_DAMPING_GROWTH = 1.3
"""The least factor by which damping grows, so that its loop ends."""
_MOST_OVERSHOOT = 3
"""The most radii of excess length that damping answers to at once."""
_RADIUS_AIM = 0.95
"""The length, in radii, that damping aims at, so as to cross the edge and not creep up to it."""
_RADIUS_SLACK = 1.001
"""The longest step allowed, in radii."""
_RANK_CUTOFF = 1e-14
"""Eigenvalues under this share of the largest are rounding."""


class Function(Protocol):
    """A function to minimize in the box from `lower` to `upper`.

    `gradient` and `information` are those at the point of the last `value`, which may raise InfeasibleError.
    """

    lower: Array
    upper: Array
    limited: int
    """Steps are limited in this many leading coordinates; the rest are nearly quadratic."""
    differenced: int | None
    """If the information is good enough for all but so many leading coordinates, differences take only those."""
    stride: float
    """How many times the usual step a difference must take, to stand clear of the function's own error."""

    def value(self, x: Array) -> float: ...
    def gradient(self) -> Array: ...
    def information(self) -> Array: ...


@dataclass(frozen=True)
class Minimum:
    """Where a search ended. It is `abandoned` if `give_up` stopped it."""

    x: Array
    value: float
    converged: bool
    hessian: Array
    information: Array
    abandoned: bool = False
    exhausted: bool = False
    """Whether it ended for lack of work to spend."""

    @property
    def errors(self) -> Array:
        """The distance in each coordinate at which the value is higher by 1, with the others free to follow."""
        return np.sqrt(2 * np.abs(np.diag(np.linalg.pinv(self.hessian, _RANK_CUTOFF, hermitian=True))))


@dataclass(frozen=True)
class _Secant:
    """A step, where it was taken, and the change in the gradient that the information did not explain."""

    step: Array
    middle: Array
    surprise: Array


def minimize(
    function: Function,
    x: Array,
    tolerance: float,
    radius: float = 1.0,
    give_up: Callable[[Array, float, float], bool] | None = None,
) -> Minimum:
    """Minimize `function` from x, by trust-region steps on the quadratic model gᵀs + ½ sᵀBs.

    The search converges when the model promises a gain of less than `tolerance` within a radius of 1.
    `give_up(x, value, gain)` may end a search that is not worth finishing.
    """
    value = function.value(x)
    gradient = function.gradient()
    information = function.information()
    secants: list[_Secant] = []
    hessian = positive(information)
    differenced = False
    failures = 0
    # Differences take an evaluation for each coordinate, so with many of those they are worth waiting longer for.
    patience, every = max(_STEPS_BEFORE_DIFFERENCING, function.limited), max(_DIFFERENCE_EVERY, function.limited // 3)
    for count in range(_MAX_STEPS):
        step, promised = _step(function, x, gradient, hessian, 1.0)
        if give_up and give_up(x, value, promised):
            return Minimum(x, value, converged=False, hessian=hessian, information=information, abandoned=True)
        slow = count >= patience and (promised < tolerance or count % every == 0)
        if (slow or failures >= _FAILURES_BEFORE_DIFFERENCING) and not differenced:
            hessian = positive(differences(function, x, gradient, hessian, count=function.differenced))
            differenced = True
            failures = 0
            secants = [_Secant(e, x, (hessian - information) @ e) for e in np.eye(len(x))]
            radius = max(radius, _FRESH_RADIUS)
            continue
        if promised < tolerance or radius < _COLLAPSED_RADIUS:
            converged = promised < max(tolerance, _NEAR_ENOUGH)
            return Minimum(x, value, converged=converged, hessian=hessian, information=information)
        step, gain = (step, promised) if radius == 1 else _step(function, x, gradient, hessian, radius)
        length = _length(function, step)
        moved = np.clip(x + step, function.lower, function.upper)
        try:
            new_value = function.value(moved)
            ratio = (value - new_value) / max(gain, 1e-300)
            as_promised = abs(ratio - 1) < _LAST_AGREEMENT and gain > _LAST_SHARE * promised
            if as_promised and promised < _LAST_GAIN * tolerance and count < patience:
                return Minimum(moved, new_value, converged=True, hessian=hessian, information=information)
            if ratio > _ACCEPTED:
                new_gradient, new_information = function.gradient(), function.information()
        except InfeasibleError:
            ratio = -1.0
        if ratio <= _ACCEPTED:
            noise = _NOISE + _RELATIVE_NOISE * abs(value)
            if promised < noise and (differenced or failures or promised < _SURELY_NOISE):
                return Minimum(x, value, converged=True, hessian=hessian, information=information)
            failures += 1
            radius = min(radius, length or radius) / 4
            hessian = _stiffen_hessian(hessian, step, ratio)
            continue
        surprise = new_gradient - gradient - (information + new_information) @ step / 2
        secants = [*secants[-len(x) - 1 :], _Secant(step, x + step / 2, surprise)]
        x = moved
        value = new_value
        gradient = new_gradient
        information = new_information
        hessian = _update_hessian(function, information, secants, x)
        differenced = False
        failures = 0
        radius = _next_radius(radius, length, ratio)
    return Minimum(x, value, converged=False, hessian=hessian, information=information)


def _stiffen_hessian(hessian: Array, step: Array, ratio: float) -> Array:
    """Add curvature along a refused step, which gained `ratio` times what was predicted."""
    pushed = hessian @ step
    return hessian + np.outer(pushed, pushed) * min(2 - 2 * ratio, _MOST_STIFFENING) / (step @ pushed)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """Return the radius after a step of this `length` is taken, which gained `ratio` times what was predicted."""
    if ratio < _POOR:
        return max(length / 2, _LEAST_SHRUNK_RADIUS)
    return min(max(radius, 2 * length), _MAX_RADIUS)


def differences(
    function: Function,
    x: Array,
    gradient: Array,
    guide: Array,
    central: bool = False,
    count: int | None = None,
    longest: float = np.inf,
    helpers: Sequence[Function] = (),
) -> Array:
    """Return the Hessian from finite differences of the gradient, along the first `count` coordinates or all.

    `guide` is an approximate Hessian. It sets the steps, and fills in where none is taken. In the coordinates that are
    not limited, no step is over `longest`. Any `helpers` are copies of the function, which share the work in threads.
    """
    hessian = guide.copy()
    sizes = _DIFFERENCE / np.sqrt(np.diag(guide))
    sizes[: function.limited] = np.clip(sizes[: function.limited], _LEAST_DIFFERENCE, _MOST_DIFFERENCE)
    sizes *= function.stride * (_CENTRAL_STRIDE if central else 1)
    sizes[: function.limited] = np.minimum(sizes[: function.limited], _LONGEST_DIFFERENCE)
    sizes[function.limited :] = np.minimum(sizes[function.limited :], longest)
    functions = [function, *helpers]

    def take_share(first: int) -> None:
        for place in range(first, len(sizes[:count]), len(functions)):
            slope = _slope_along(functions[first], x, gradient, place, sizes[place], central=central)
            if slope is not None:
                hessian[place] = slope

    in_threads(take_share, range(len(functions)))
    if count is not None:
        hessian[count:, :count] = hessian[:count, count:].T
    return (hessian + hessian.T) / 2


def _slope_along(
    function: Function, x: Array, gradient: Array, place: int, size: float, *, central: bool
) -> Array | None:
    """Return the derivative of the gradient in one coordinate, or None if no step can be taken in it."""
    ends = [(0.0, gradient)]
    for step in (size, -size):
        moved = x.astype(float)
        moved[place] += step
        if function.lower[place] <= moved[place] <= function.upper[place] and (central or len(ends) == 1):
            with suppress(InfeasibleError):
                function.value(moved)
                ends.append((step, function.gradient()))
    return (ends[-1][1] - ends[-2][1]) / (ends[-1][0] - ends[-2][0]) if len(ends) > 1 else None


def newton_step(function: Function, x: Array, gradient: Array, hessian: Array) -> Array:
    """Return the step from x to the minimum of the quadratic model inside the box."""
    return _bounded_newton(gradient, hessian, function.lower - x, function.upper - x) if len(x) else x


def _length(function: Function, step: Array) -> float:
    """Return the largest move in a limited coordinate."""
    return float(np.abs(step[: function.limited]).max(initial=0))


def positive(matrix: Array) -> Array:
    """Make a symmetric matrix positive definite, by taking |λ| for each eigenvalue λ.

    It is first scaled to a unit diagonal, so that units do not matter.
    """
    if not np.isfinite(matrix).all():
        raise InfeasibleError("the likelihood's curvature is not finite")
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-30))
    roots, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(roots), _LEAST_EIGENVALUE)) @ vectors.T * np.outer(scale, scale)


def _update_hessian(function: Function, information: Array, secants: list[_Secant], x: Array) -> Array:
    """Return the information J after a BFGS update for each nearby secant.

    An update is B + yyᵀ/(sᵀy) − BssᵀB/(sᵀBs), with y = Js + surprise.
    """
    hessian = positive(information)
    for secant in secants:
        if secant is not secants[-1] and _length(function, secant.middle - x) > _SECANT_REACH:
            continue
        step = secant.step
        pushed = hessian @ secant.step
        change = information @ step + secant.surprise
        expected, found = step @ pushed, step @ change
        if found < _POWELL_KEPT * expected:
            # Powell's damping keeps the matrix positive definite.
            share = _POWELL_LOST * expected / (expected - found)
            change = share * change + (1 - share) * pushed
            found = _POWELL_KEPT * expected
        if expected > 1e-200:
            hessian = hessian + np.outer(change, change / found) - np.outer(pushed, pushed / expected)
    return positive(hessian)


def _step(function: Function, x: Array, gradient: Array, hessian: Array, radius: float) -> tuple[Array, float]:
    """The step s in the box and the radius, and its predicted gain −gᵀs − ½ sᵀBs.

    B's diagonal is raised in the limited coordinates until the step is short enough.
    """
    low, high = function.lower - x, function.upper - x
    limited = np.arange(len(x)) < function.limited
    damping = _FIRST_DAMPING
    while True:
        step = _bounded_newton(gradient, hessian + np.diag(np.where(limited, damping, 0.0)), low, high)
        length = _length(function, step)
        if length <= radius * _RADIUS_SLACK or not np.isfinite(length):
            return step, float(-gradient @ step - step @ hessian @ step / 2)
        part = np.where(limited, step, 0)
        bend = step @ hessian @ step / (part @ part) + damping
        overshoot = min(length / radius - _RADIUS_AIM, _MOST_OVERSHOOT)
        damping = max(_DAMPING_GROWTH * damping, damping + bend * overshoot / 2)


def _solve(hessian: Array, gradient: Array) -> Array:
    """Return B⁻¹g; by least squares if updates have made B singular to rounding."""
    try:
        return np.linalg.solve(hessian, gradient)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(positive(hessian), gradient)[0]


def _bounded_newton(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Minimize gᵀs + ½ sᵀBs over low ≤ s ≤ high, by an active set."""
    step = -_solve(hessian, gradient)
    if ((low < step) & (step < high) & (low < 0) & (high > 0)).all():
        return step
    step = np.zeros(len(gradient))
    held = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))
    for _ in range(3 * len(step) + 1):
        free = ~held
        move = np.zeros(len(step))
        move[free] = -_solve(hessian[free][:, free], (gradient + hessian @ step)[free])
        room = np.where(move > 0, high - step, low - step)
        shares = np.divide(room, move, out=np.full(len(step), np.inf), where=move != 0)
        if shares.min(initial=np.inf) < 1:
            step = step + max(shares.min(), 0) * move
            held[shares.argmin()] = True
            continue
        step = step + move
        slope = gradient + hessian @ step
        leaving = held & np.where(step - low < high - step, slope < 0, slope > 0)
        if not leaving.any():
            break
        held[leaving.argmax()] = False
    return step
