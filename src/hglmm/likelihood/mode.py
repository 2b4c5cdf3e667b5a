"""The mode of the joint density of the data and the latent effects, by Newton's method.

A factorization costs far more than a step, so steps reuse a stale factor, as the preconditioner of conjugate
gradients, for as long as they converge fast enough. The factor that is returned is always the one at the mode.

The symbols are those of docs/mathematics.md, with n rows and p coefficients; R is the diagonal matrix of the
problem's ridge. The size of a step is its largest change in η, in the likelihood's `unit`.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hglmm.base import work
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
_STEP_WORK, _FACTOR_SHARE = 15 * work.CALL, 0.15
"""The overhead of a step; and the work of a factor, as a share of that of the solver's whole evaluation."""
_UNIT_SHARE = 1e-6
"""The share of the largest |η| that is added to the unit, so that the tolerance stays above η's rounding."""
_FRESH_WITHIN = 3
"""The tolerances that η may move before its factor is stale."""
_REUSE_FOR_STEPS = 2
"""The cost of a factorization, in steps, from which it pays to keep a stale factor within a search."""
_REUSE_FOR_START = 6
"""The cost from which it pays to start with the factor of the last hyperparameters."""
_WARM_WITHIN = 0.7
"""The units that the old state may move η under the new prior, with the old factor still a fair preconditioner."""
_SLOWEST_RATE = 0.8
"""A stale factor is dropped if a step leaves more than this share of the error."""
_SPARE_STEPS = 3
"""It is also dropped if it needs this many steps beyond the cost of a new factor, which would need some too."""
_ROUGH_FACTORS = 6
"""A search that needs more is held up by rough solves, as under a very smooth kernel, and goes on with full ones."""
_STALLED_SIZE = 1e-4
_STALLED_DECREMENT = 1e-7
"""A step under both of these limits that has not halved since the last is put down to rounding."""
_MANY_STEPS, _NOTHING_TO_GAIN = 30, 1e-9
"""After so many steps, a decrement under the second ends the search. Rounding can keep a diverging η moving for
ever."""
_NEGLIGIBLE_DECREMENT = 1e-6
"""Under this, a line search that finds no rise is at the mode."""
_MOST_HALVINGS = 40
"""A line search gives up at 10⁻¹² of its step."""
_ROUNDING = 1e-11
"""A line search takes a fall by this share of the log density as rounding."""
_SAFE_SIZE = 0.2
"""A step under this size needs no line search."""
_LARGEST_SIZE = 4
"""The largest size that a line search tries is this plus half of the largest |η|."""
_LONGEST = 8.0
"""The largest multiple of a step that is taken."""


@dataclass(frozen=True)
class Point:
    """Coefficients and latent effects, with their η; or a change in all three."""

    beta: Array
    latent: Latent
    eta: Array

    def plus(self, scale: float, step: "Point") -> "Point":
        return Point(self.beta + scale * step.beta, self.latent.plus(scale, step.latent), self.eta + scale * step.eta)


class _Previous(NamedTuple):
    """The last direction of conjugate gradients, with the residual, gradient and decrement where it was taken."""

    direction: Point
    residual: Array
    gradient: Array
    decrement: float


@dataclass(frozen=True)
class Projection:
    """How the mode of the latent effects shifts with the coefficients, and the coefficients' covariance matrix.

    `shift` has effects SWX, (n, p); `covariance` is C = (XᵀMX + R)⁻¹, (p, p); and `logdet` is log|C⁻¹|.
    """

    shift: Latent
    covariance: Array
    logdet: float

    @property
    def information(self) -> Array:
        """C⁻¹. Rows of very unlike weight can make C singular to rounding, and then its pseudo-inverse stands in."""
        try:
            return np.linalg.inv(self.covariance)
        except np.linalg.LinAlgError:
            return np.linalg.pinv(self.covariance, hermitian=True)

    @classmethod
    def of(
        cls, problem: Problem, prior: Prior, factor: Factor, rough: bool = False, near: "Projection | None" = None
    ) -> "Projection":
        matrix = problem.rows.matrix
        if near:
            shift, information = factor.project_from(prior, matrix, near.shift, rough)
        else:
            shift, information = factor.project(prior, matrix, rough)
        return cls(shift, *inverse(information + np.diag(problem.ridge)))


@dataclass(frozen=True)
class Guess:
    """The starting point of a search. The last three fields come from a mode at nearby hyperparameters."""

    beta: Array
    eta: Array
    state: Array | None = None
    factor: Factor | None = None
    projection: Projection | None = None


@dataclass(frozen=True)
class Mode:
    """The mode at the hyperparameters `values`, with the factored Hessian there."""

    values: Values
    prior: Prior
    point: Point
    slopes: Slopes
    joint: float
    """The joint log density: ℓ − ½ aᵀf − ½ βᵀRβ."""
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
    """Maximize the joint density over the latent effects, and over the coefficients too unless `beta` fixes them.

    `reuse` is the cost of a factorization, in steps. It decides whether stale factors are worth keeping.
    """
    with np.errstate(all="ignore"):
        newton = _Newton(problem, prior, values, free_beta=beta is None, reuse=reuse)
        return newton.run(guess, guess.beta if beta is None else beta)


def rebuild_mode(problem: Problem, prior: Prior, values: Values, found: Guess, weights: Array) -> Mode:
    """Rebuild a mode that was found before, from its coefficients, its η and the curvatures that it was factored at.

    At a mode d = Σ⁻¹f, so the state is the one with the effect S(d + Wf).
    """
    factor = prior.factor(weights)
    slopes = problem.likelihood.derivatives(found.eta, values)
    effect = found.eta - problem.rows.offset - problem.rows.matrix @ found.beta
    point = Point(found.beta, prior.latent(factor.solve(prior.lift(slopes[0] + weights * effect))), found.eta)
    joint = _Newton(problem, prior, values, free_beta=False, reuse=0).log_joint(point)
    return Mode(values, prior, point, slopes, joint, factor, projection=None)


def _conjugate_direction(step: Point, decrement: float, previous: _Previous | None) -> Point:
    """Return `step`, made conjugate to the previous direction by Polak and Ribière's rule."""
    if previous is None:
        return step
    overlap = previous.residual @ step.latent.coords + previous.gradient @ step.beta
    return step.plus(max((decrement - overlap) / previous.decrement, 0), previous.direction)


class _Newton:
    """One search for the mode, with the factor that it currently holds."""

    factor: Factor
    projection: Projection | None = None
    projected_roughly = False

    def __init__(self, problem: Problem, prior: Prior, values: Values, *, free_beta: bool, reuse: int) -> None:
        self.problem = problem
        self.prior = prior
        self.values = values
        self.free_beta = free_beta
        self.reuse = reuse
        self.likelihood = problem.likelihood
        self.matrix = problem.rows.matrix
        self.factored_at: Array | None = None
        self.exact = False
        """Whether the factor is of the true curvatures, and not of a positive substitute."""
        self.factorizations = 0
        self.rough = not problem.likelihood.is_quadratic
        """Whether a new factor is unlikely to be the last, so that its projection need only precondition."""

    def log_joint(self, point: Point) -> float:
        """Return the joint log density ℓ − ½ aᵀf − ½ βᵀRβ, or −∞ where that is not finite."""
        penalty = point.latent.penalty + self.problem.ridge @ point.beta**2
        joint = float(self.likelihood.log_density(point.eta, self.values).sum() - penalty / 2)
        return joint if math.isfinite(joint) else -math.inf

    def point(self, beta: Array, state: Array) -> Point:
        latent = self.prior.latent(state)
        return Point(beta, latent, self.problem.rows.offset + self.matrix @ beta + latent.effect)

    def refactor(self, eta: Array, curvature: Array, exact: bool = True) -> None:
        """Factor the Hessian at the exact curvature, or at a positive substitute where that is not concave."""
        if not np.isfinite(curvature).all():
            raise InfeasibleError("the curvature is not finite")
        self.factored_at = eta
        self.exact = True
        self.factorizations += 1
        if self.factorizations >= _ROUGH_FACTORS:
            self.rough = False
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
        work.spend(_FACTOR_SHARE * self.prior.cost)
        self.factor = self.prior.factor(weights)
        self.projected_roughly = self.free_beta and self.rough and self.factor.has_rough_solves
        if self.free_beta:
            self.projection = Projection.of(
                self.problem, self.prior, self.factor, rough=self.projected_roughly, near=self.projection
            )
        else:
            self.projection = None

    def step(self, point: Point, score: Array, rough: bool = True) -> tuple[Point, Array, Array]:
        """Return the Newton step, with the gradients in the latent coordinates and in the coefficients.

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
        """Return the first point of the search, and set the first factor.

        That is the old state with its stale factor, if η stays close. Otherwise it is a Newton step on the quadratic
        approximation about the old η.
        """
        warm = guess.state is not None and guess.factor is not None and (guess.projection or not self.free_beta)
        if warm and self.reuse >= _REUSE_FOR_START and not self.likelihood.is_quadratic:
            assert guess.state is not None and guess.factor is not None
            point = self.point(beta, guess.state)
            if np.abs(point.eta - guess.eta).max() < _WARM_WITHIN * self.likelihood.unit:
                self.factor = guess.factor
                self.projection = None
                if self.free_beta and guess.projection:
                    shift = self.prior.latent(guess.projection.shift.state)
                    self.projection = replace(guess.projection, shift=shift)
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
        """Move by `length` times `step`, halved until the joint density does not fall. Return None on failure."""
        before = self.log_joint(point)
        for _ in range(_MOST_HALVINGS):
            moved = point.plus(length, step)
            after = self.log_joint(moved)
            if after > -math.inf and after >= before - _ROUNDING * abs(before):
                return moved
            length /= 2
        return None

    def run(self, guess: Guess, beta: Array) -> Mode:
        """Take steps until one on a fresh factor is negligible, and return the mode.

        While the factor stays the same, the steps are conjugate gradients. The Newton decrement is the gradient times
        the step: twice the rise that it predicts.
        """
        point = self.start(guess, beta)
        previous: _Previous | None = None
        last_fresh = math.inf
        slopes = self.likelihood.derivatives(point.eta, self.values)
        for count in range(_MAX_STEPS):
            work.require_more()
            work.spend(_STEP_WORK + 20 * work.ENTRY * len(point.eta))
            score, curvature, _ = slopes
            largest_eta = float(np.abs(point.eta).max())
            unit = self.likelihood.unit + _UNIT_SHARE * largest_eta
            fresh = self.is_fresh(point, unit)
            if not fresh and self.reuse < _REUSE_FOR_STEPS:
                self.refactor(point.eta, curvature)
                fresh = True
                previous = None
            step, residual, gradient = self.step(point, score, rough=self.factorizations < _ROUGH_FACTORS)
            size = float(np.abs(step.eta).max()) / unit
            decrement = float(residual @ step.latent.coords + gradient @ step.beta)
            # Rounding sets a floor under the step when the curvatures span many orders of magnitude.
            stalled = fresh and last_fresh / 2 < size < _STALLED_SIZE and decrement < _STALLED_DECREMENT
            if fresh and count > _MANY_STEPS and abs(decrement) < _NOTHING_TO_GAIN:
                return self.finish(point)
            if fresh and (size < TOLERANCE or stalled):
                return self.finish(point.plus(1, step))
            if fresh:
                last_fresh = size
            elif not size >= TOLERANCE or not decrement > 0 or self.is_slow(previous, decrement, size):
                # Only a fresh factor can confirm the mode. The negated tests also catch NaN.
                self.rough &= size >= TOLERANCE
                self.refactor(point.eta, curvature)
                previous = None
                continue
            direction = _conjugate_direction(step, decrement, previous)
            cap = _LARGEST_SIZE + largest_eta / unit / 2
            moved = self.advance(point, direction, residual, gradient, curvature, unit, cap)
            if moved is None and fresh and previous is None:
                if decrement < _NEGLIGIBLE_DECREMENT:
                    return self.finish(point)
                break
            if moved is None:
                self.refactor(point.eta, curvature)
                previous = None
                continue
            point = moved
            previous = _Previous(direction, residual, gradient, decrement) if decrement > 0 else None
            slopes = self.likelihood.derivatives(point.eta, self.values)
        raise InfeasibleError("the search for the mode of the latent effects did not converge")

    def is_fresh(self, point: Point, unit: float) -> bool:
        """Return whether the factor was made at the curvatures of `point`, to within the tolerance."""
        if self.factored_at is None:
            return False
        if self.likelihood.is_quadratic:
            return True
        return np.abs(point.eta - self.factored_at).max() <= _FRESH_WITHIN * TOLERANCE * unit

    def is_slow(self, previous: _Previous | None, decrement: float, size: float) -> bool:
        """Return whether the steps still to come, at the present rate, cost more than a new factor would."""
        if previous is None:
            return False
        rate = math.sqrt(decrement / previous.decrement)
        return rate > _SLOWEST_RATE or math.log(TOLERANCE / size) / math.log(rate) > self.reuse + _SPARE_STEPS

    def advance(
        self, point: Point, step: Point, residual: Array, gradient: Array, curvature: Array, unit: float, cap: float
    ) -> Point | None:
        """Move along `step` to the maximum of the quadratic approximation. Return None if no move helps.

        Minus the second derivative along it is ΔηᵀWΔη + ΔaᵀΔf + ΔβᵀRΔβ. A move that is not safe is cut to a size of
        `cap`, and followed by a line search.
        """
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
        """Return the mode at `point`, factored at the true curvatures, or at floored ones if the problem asks."""
        slopes = self.likelihood.derivatives(point.eta, self.values)
        self.rough = False
        if not self.exact:
            self._factor(slopes[1])
        elif self.projected_roughly:
            self.projection = Projection.of(self.problem, self.prior, self.factor, near=self.projection)
        joint = self.log_joint(point)
        if joint == -math.inf:
            raise InfeasibleError("the likelihood is zero")
        mode = Mode(self.values, self.prior, point, slopes, joint, self.factor, self.projection)
        if not self.problem.floored:
            return mode
        floored = self.likelihood.floored(slopes[1])
        if floored is slopes[1]:
            return mode
        self._factor(floored)
        return replace(mode, factor=self.factor, projection=self.projection, exact=mode)
