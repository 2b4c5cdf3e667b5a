"""The mode of the joint density of the data and the latent effects, by Newton's method.

A factorization costs far more than a step, so steps reuse a stale factor, as the preconditioner of conjugate
gradients, for as long as they converge fast enough. The factor that is returned is always the one at the mode.

The symbols are those of docs/mathematics.md, with n rows and p coefficients; R is the diagonal matrix of the
problem's ridge. The size of a step is its largest change in η, in the likelihood's `unit`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.families.links import Slopes
from hglmm.likelihood.problem import Problem
from hglmm.linalg.dense import inverse
from hglmm.solvers.base import Factor, Latent, Prior

TOLERANCE = 2e-8
"""The size of a step at which the mode is found. The determinant errs in proportion to it, not to its square."""
_MAX_STEPS = 400
"""Generous, since steps on a stale factor count too, and a diverging η moves about a unit in each."""
_UNIT_SHARE = 1e-6
"""The share of the largest |η| that is added to the unit, so that the tolerance stays above η's rounding."""
_FRESH_WITHIN = 3
"""The tolerances that η may move before its factor is stale."""
_REUSE_FOR_STEPS, _REUSE_FOR_START = 2, 6
"""The cost of a factor, in steps, from which a stale one pays: within a search, and from the last hyperparameters."""
_WARM_WITHIN = 0.7
"""The units that the old state may move η under the new prior, with the old factor still a fair preconditioner."""
_SLOWEST_RATE, _SPARE_STEPS = 0.8, 3
"""A stale factor is dropped if the error shrinks more slowly than this, or if it needs so many steps beyond the cost
of a new one, which would need some too."""
_ROUGH_FACTORS = 6
"""A search that needs more is held up by rough solves, as under a very smooth kernel, and goes on with full ones."""
_STALLED_SIZE, _STALLED_DECREMENT = 1e-4, 1e-7
"""A step this small in both respects that has not halved is rounding."""
_NEGLIGIBLE_DECREMENT = 1e-6
"""Under this, a line search that finds no rise is at the mode."""
_MOST_HALVINGS, _ROUNDING = 40, 1e-11
"""A line search gives up at 10⁻¹² of its step, and takes a fall by this share of the density as rounding."""
_SAFE_SIZE, _LARGEST_SIZE, _LONGEST = 0.2, 4, 8.0
"""A size that needs no line search; the largest tried, beyond half of η's own; and the largest multiple of a step."""
_Previous = tuple["Point", Array, Array, float]
"""The last direction of conjugate gradients, with the residual, gradient and decrement where it was taken."""


@dataclass(frozen=True)
class Point:
    """Coefficients and latent effects, with their η; or a change in all three."""

    beta: Array
    latent: Latent
    eta: Array

    def plus(self, scale: float, step: "Point") -> "Point":
        return Point(self.beta + scale * step.beta, self.latent.plus(scale, step.latent), self.eta + scale * step.eta)


@dataclass(frozen=True)
class Projection:
    """How the latent effects give way to the coefficients.

    `shift` has effects SWX, (n, p); `covariance` is C = (XᵀMX + R)⁻¹, (p, p); and `logdet` is log|C⁻¹|.
    """

    shift: Latent
    covariance: Array
    logdet: float

    @classmethod
    def of(
        cls, problem: Problem, prior: Prior, factor: Factor, rough: bool = False, near: "Projection | None" = None
    ) -> "Projection":
        matrix = problem.rows.matrix
        shift, information = (
            factor.project_from(prior, matrix, near.shift, rough) if near else factor.project(prior, matrix, rough)
        )
        return cls(shift, *inverse(information + np.diag(problem.ridge)))


@dataclass(frozen=True)
class Guess:
    """Where to start. The last three come from a mode at nearby hyperparameters."""

    beta: Array
    eta: Array
    state: Array | None = None
    factor: Factor | None = None
    projection: Projection | None = None


@dataclass(frozen=True)
class Mode:
    values: Values
    prior: Prior
    point: Point
    slopes: Slopes
    joint: float
    """ℓ − ½ aᵀf − ½ βᵀRβ"""
    factor: Factor
    projection: Projection | None
    """None where the coefficients were held."""
    exact: "Mode | None" = None
    """Where `factor` is of floored curvatures, the same mode with the true ones, which say how it moves."""

    def guess(self) -> Guess:
        return Guess(self.point.beta, self.point.eta, self.point.latent.state, self.factor, self.projection)


def find_mode(
    problem: Problem, prior: Prior, values: Values, guess: Guess, beta: Array | None = None, reuse: int = 0
) -> Mode:
    """Over the latent effects, and over the coefficients too unless `beta` holds them."""
    with np.errstate(all="ignore"):
        return _Newton(problem, prior, values, beta is None, reuse).run(guess, guess.beta if beta is None else beta)


def known_mode(problem: Problem, prior: Prior, values: Values, found: Guess, weights: Array) -> Mode:
    """A mode that was found before, from its coefficients, its η and the curvatures that it was factored at.

    At a mode d = Σ⁻¹f, so the state is the one with the effect S(d + Wf).
    """
    factor, slopes = prior.factor(weights), problem.likelihood.derivatives(found.eta, values)
    effect = found.eta - problem.rows.offset - problem.rows.matrix @ found.beta
    point = Point(found.beta, prior.latent(factor.solve(prior.lift(slopes[0] + weights * effect))), found.eta)
    return Mode(values, prior, point, slopes, _Newton(problem, prior, values, False, 0).joint(point), factor, None)


class _Newton:
    factor: Factor
    projection: Projection | None = None
    projected_roughly = False

    def __init__(self, problem: Problem, prior: Prior, values: Values, free: bool, reuse: int) -> None:
        self.problem, self.prior, self.values, self.free, self.reuse = problem, prior, values, free, reuse
        self.likelihood, self.matrix = problem.likelihood, problem.rows.matrix
        self.factored_at: Array | None = None
        self.exact, self.factors = False, 0
        self.rough = not problem.likelihood.is_quadratic
        """Whether a new factor is unlikely to be the last, so that its projection need only precondition."""

    def joint(self, point: Point) -> float:
        """ℓ − ½ aᵀf − ½ βᵀRβ, or −∞ where that is not finite."""
        penalty = point.latent.penalty + self.problem.ridge @ point.beta**2
        joint = float(self.likelihood.log_density(point.eta, self.values).sum() - penalty / 2)
        return joint if math.isfinite(joint) else -math.inf

    def point(self, beta: Array, state: Array) -> Point:
        latent = self.prior.latent(state)
        return Point(beta, latent, self.problem.rows.offset + self.matrix @ beta + latent.effect)

    def refactor(self, eta: Array, curvature: Array, exact: bool = True) -> None:
        """Factor at the exact curvature, or at a positive substitute where that is not concave."""
        if not np.isfinite(curvature).all():
            raise InfeasibleError("the curvature is not finite")
        self.factored_at, self.exact, self.factors = eta, True, self.factors + 1
        self.rough &= self.factors < _ROUGH_FACTORS
        if self.likelihood.floored(curvature) is not curvature:
            try:
                if exact:
                    return self._factor(curvature)
            except InfeasibleError:
                pass
            self.exact = False
            curvature = self.likelihood.substitute(eta, self.values, curvature)
        return self._factor(curvature)

    def _factor(self, weights: Array) -> None:
        self.factor = self.prior.factor(weights)
        self.projected_roughly = self.free and self.rough and self.factor.has_rough_solves
        self.projection = (
            Projection.of(self.problem, self.prior, self.factor, self.projected_roughly, self.projection)
            if self.free
            else None
        )

    def step(self, point: Point, score: Array, rough: bool = True) -> tuple[Point, Array, Array]:
        """The Newton step, with the gradients in the latent coordinates and in the coefficients.

        With r = d − a: Δβ = C(Xᵀd − Rβ − (SWX)ᵀr), or 0 if β is held; and Δf = Sr − SWX·Δβ.
        """
        residual = self.prior.lift(score) - point.latent.pull
        latent = self.prior.latent(self.factor.solve(residual, rough))
        if self.projection is None:
            return Point(0 * point.beta, latent, latent.effect), residual, 0 * point.beta
        gradient = score @ self.matrix - self.problem.ridge * point.beta
        change = self.projection.covariance @ (gradient - residual @ self.projection.shift.coords)
        latent = latent.plus(-1, self.projection.shift.combine(change))
        return Point(change, latent, self.matrix @ change + latent.effect), residual, gradient

    def start(self, guess: Guess, beta: Array) -> Point:
        """The old state with its stale factor, if η stays close; otherwise a Newton step on the quadratic about the
        old η."""
        warm = guess.state is not None and guess.factor is not None and (guess.projection or not self.free)
        if warm and self.reuse >= _REUSE_FOR_START and not self.likelihood.is_quadratic:
            assert guess.state is not None and guess.factor is not None
            point = self.point(beta, guess.state)
            if np.abs(point.eta - guess.eta).max() < _WARM_WITHIN * self.likelihood.unit:
                self.factor, self.projection = guess.factor, None
                if self.free and (old := guess.projection):
                    self.projection = replace(old, shift=self.prior.latent(old.shift.state))
                return point
        # Aim at the old η, which moves far less with the hyperparameters than the state does.
        score, curvature, _ = self.likelihood.derivatives(guess.eta, self.values)
        self.refactor(guess.eta, curvature, exact=False)
        origin = self.point(beta, np.zeros(self.prior.size))
        step = self.step(origin, score + self.factor.weights * (guess.eta - origin.eta), rough=False)[0]
        if np.abs(origin.eta + step.eta - guess.eta).max() < self.likelihood.unit and self.likelihood.is_unbounded:
            return origin.plus(1, step)
        return self.backtrack(origin, step, 1.0) or origin

    def backtrack(self, point: Point, step: Point, length: float) -> Point | None:
        """The first of `length`, its half, its quarter and so on, at which the joint density does not fall."""
        before = self.joint(point)
        for _ in range(_MOST_HALVINGS):
            moved = point.plus(length, step)
            if (after := self.joint(moved)) > -math.inf and after >= before - _ROUNDING * abs(before):
                return moved
            length /= 2
        return None

    def run(self, guess: Guess, beta: Array) -> Mode:
        """Steps, made conjugate by Polak and Ribière's rule while the factor stays, until one on a fresh factor is
        negligible. The decrement is the gradient times the step: twice the rise that it predicts."""
        point = self.start(guess, beta)
        previous: _Previous | None = None
        last_fresh = math.inf
        slopes = self.likelihood.derivatives(point.eta, self.values)
        for _ in range(_MAX_STEPS):
            score, curvature, _ = slopes
            reach = float(np.abs(point.eta).max())
            unit = self.likelihood.unit + _UNIT_SHARE * reach
            fresh = self.factored_at is not None and (
                self.likelihood.is_quadratic
                or np.abs(point.eta - self.factored_at).max() <= _FRESH_WITHIN * TOLERANCE * unit
            )
            if not fresh and self.reuse < _REUSE_FOR_STEPS:
                self.refactor(point.eta, curvature)
                fresh, previous = True, None
            step, residual, gradient = self.step(point, score, self.factors < _ROUGH_FACTORS)
            size = float(np.abs(step.eta).max()) / unit
            decrement = float(residual @ step.latent.coords + gradient @ step.beta)
            # Rounding sets a floor under the step when the curvatures span many orders of magnitude.
            stalled = fresh and last_fresh / 2 < size < _STALLED_SIZE and decrement < _STALLED_DECREMENT
            if fresh and (size < TOLERANCE or stalled):
                return self.finish(point.plus(1, step))
            if fresh:
                last_fresh = size
            if not fresh and (not size >= TOLERANCE or not decrement > 0 or self.slow(previous, decrement, size)):
                self.rough &= size >= TOLERANCE
                self.refactor(point.eta, curvature)
                previous = None
                continue
            direction = step
            if previous is not None:
                last, old_residual, old_gradient, old_decrement = previous
                overlap = old_residual @ step.latent.coords + old_gradient @ step.beta
                direction = step.plus(max((decrement - overlap) / old_decrement, 0), last)
            cap = _LARGEST_SIZE + reach / unit / 2
            moved = self.advance(point, direction, residual, gradient, curvature, unit, cap)
            if moved is None and fresh and previous is None:
                if decrement < _NEGLIGIBLE_DECREMENT:
                    return self.finish(point)
                break
            if moved is None:
                self.refactor(point.eta, curvature)
                previous = None
                continue
            point, previous = moved, (direction, residual, gradient, decrement) if decrement > 0 else None
            slopes = self.likelihood.derivatives(point.eta, self.values)
        raise InfeasibleError("the search for the mode of the latent effects did not converge")

    def slow(self, previous: _Previous | None, decrement: float, size: float) -> bool:
        """Whether the steps still to come, at the present rate, cost more than a new factor would."""
        if previous is None:
            return False
        rate = math.sqrt(decrement / previous[3])
        return rate > _SLOWEST_RATE or math.log(TOLERANCE / size) / math.log(rate) > self.reuse + _SPARE_STEPS

    def advance(
        self, point: Point, step: Point, residual: Array, gradient: Array, curvature: Array, unit: float, cap: float
    ) -> Point | None:
        """Move by slope / bend of `step`, the top of the quadratic along it, where bend = ΔηᵀWΔη + ΔaᵀΔf + ΔβᵀRΔβ. A
        move that is not safe is cut to a size of `cap`, and searched along."""
        slope = residual @ step.latent.coords + gradient @ step.beta
        bend = curvature @ step.eta**2 + step.latent.penalty + self.problem.ridge @ step.beta**2
        size = np.abs(step.eta).max() / unit
        if not (np.isfinite(size) and np.isfinite(slope)):
            return None
        length = min(slope / bend if bend > 0 and slope > 0 else 1.0, _LONGEST)
        safe = length * size < _SAFE_SIZE and bend > 0 and self.likelihood.is_unbounded
        if self.likelihood.is_quadratic or safe:
            return point.plus(length, step)
        return self.backtrack(point, step, min(length, cap / size))

    def finish(self, point: Point) -> Mode:
        """The mode at `point`, with the factor of the true curvatures, or of the floored ones if the problem asks."""
        slopes = self.likelihood.derivatives(point.eta, self.values)
        self.rough = False
        if not self.exact:
            self._factor(slopes[1])
        elif self.projected_roughly:
            self.projection = Projection.of(self.problem, self.prior, self.factor, near=self.projection)
        joint = self.joint(point)
        if joint == -math.inf:
            raise InfeasibleError("the likelihood is zero")
        mode = Mode(self.values, self.prior, point, slopes, joint, self.factor, self.projection)
        if not self.problem.floored or (floored := self.likelihood.floored(slopes[1])) is slopes[1]:
            return mode
        self._factor(floored)
        return replace(mode, factor=self.factor, projection=self.projection, exact=mode)
