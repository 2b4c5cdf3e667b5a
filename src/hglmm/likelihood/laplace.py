"""The Laplace approximation: −2 llf = −2ℓ + aᵀf + log|I + WΣ| at the mode, with its analytic gradient."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.likelihood.approximation import Approximation, Evaluation, Method
from hglmm.likelihood.compressed import Compressed, CompressedNormal
from hglmm.likelihood.mode import Guess, Mode, Projection, find_mode, rebuild_mode
from hglmm.likelihood.problem import Problem
from hglmm.linalg.dense import weighted_squares
from hglmm.solvers.base import Dual, Factor, Prior

_STEP = 1e-4
"""The step in η of the central difference for W″."""
_POWER_STEPS = 6
"""The steps of the power method, for an eigenvalue that need only be roughly right."""
_CANCELLED = 9.0
"""The largest eigenvalue of |W|^½ V |W|^½ over the negative rows when they cancel nine tenths of the precision."""
_MODEST_VARIANCE = 4.0
"""Under this prior variance no posterior one is large enough to mislead, and none need be computed."""


def noiseless(problem: Problem, prior: Prior, noise: float) -> tuple[Factor, Projection]:
    """Return the factor and the projection for latent effects that are observed almost exactly: M ≈ Σ⁻¹."""
    factor = prior.factor(np.full(len(problem.rows), 1 / noise))
    return factor, Projection.of(replace(problem, ridge=0 * problem.ridge), prior, factor)


def is_singular(problem: Problem, prior: Prior, noise: float) -> bool:
    """Whether Σ lacks full rank. Tenfold noise adds log 10 to log|Σ + noise·I| for each dimension that it lacks."""
    count = len(problem.rows)
    try:
        near, far = (prior.factor(np.full(count, 1 / s)).logdet + count * np.log(s) for s in (noise, 10 * noise))
    except (InfeasibleError, ZeroDivisionError):
        return True
    return bool(far - near > 1)


class LaplaceEvaluation(Evaluation):
    """Laplace's approximation at a mode. `gls` is the projection of generalized least squares, for method ml-gls."""

    def __init__(self, problem: Problem, method: Method, mode: Mode) -> None:
        super().__init__(problem, method)
        self.mode = mode
        self.value = -2 * mode.joint + mode.factor.logdet
        self.gls = noiseless(problem, mode.prior, method.noise)[1] if method.substitutes else None
        if self.gls:
            self.value += self.projection.logdet - self.gls.logdet
        elif method.integrates:
            self.value += self._restriction()
        if not np.isfinite(self.value):
            raise InfeasibleError("the likelihood is not finite")

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether negative curvatures all but cancel the precision in some direction. The determinant is then on its
        way to zero, and the approximation to infinity, for no gain in the true likelihood."""
        weights = self.mode.factor.weights
        negative = self.problem.likelihood.floored(weights) - weights
        if not negative.any():
            return False
        move = np.ones(len(weights))
        size = 0.0
        for _ in range(_POWER_STEPS):
            move = self.answer(negative * move / (np.sqrt(abs(negative @ move**2)) or 1), self.mode.exact).eta
            size = float(np.sqrt(abs(negative @ move**2)))
        return size > _CANCELLED

    @cached_property
    def vagueness(self) -> float:
        """The median posterior variance of the latent effects on counts or binary rows. Far above 1, their
        posteriors are nothing like normal, and the approximation has maxima that the likelihood lacks."""
        problem, mode = self.problem, self.mode
        if not problem.likelihood.family.discrete or problem.typical_variance(mode.values) < _MODEST_VARIANCE:
            return 0.0
        return float(np.median(mode.factor.variances(mode.prior)))

    def gradient(self, names: Sequence[str]) -> Array:
        """Return the analytic gradient of `value`. With t = diag(V)∘W′ and r = t − WVt, all (n,):

        in θ: tr(P ∂Σ) + (r − a)ᵀ ∂Σ a      in φ: −2 Σ ∂ℓ + diag(V)ᵀ ∂W + (Vt)ᵀ ∂d      in β: Xᵀ(r − 2a)
        """
        mode, latent = self.mode, self.mode.point.latent
        score, curvature, rise = mode.slopes
        likelihood = self.problem.likelihood
        variances = likelihood.through_floor(self.variances, curvature) if mode.exact else self.variances
        t = likelihood.through_curvature(variances, rise)
        answer = self.answer(t, mode.exact)
        moved = answer.eta
        r = t - curvature * moved
        left = Dual((r - score)[:, None], answer.latent.plus(-1, latent).as_column())
        right = Dual(score[:, None], latent.as_column())
        if self.gls:
            whitened = Dual(self.gls.shift.state, self.gls.shift)
            left, right = left.beside(whitened.combine(self.gls.covariance)), right.beside(whitened)
        slopes = self._covariance_slopes(left, right)
        for name, (own, in_score, in_curvature) in self._family_slopes.items():
            slopes[name] = -2 * own.sum() + variances @ in_curvature + moved @ in_score
        gradient = np.array([slopes[name] for name in names])
        if self.method.integrates:
            return gradient
        return np.append(
            gradient, (r - 2 * score) @ self.problem.rows.matrix + 2 * self.problem.ridge * mode.point.beta
        )

    def coefficient_curvature(self) -> Array | None:
        """Return the Hessian of `value` in the coefficients, or None where this form does not hold.

        It is 2XᵀMX plus the determinant's term Eᵀ(diag(vW″ − W′∘St) − W′(S∘S)W′)E, with t = v∘W′.

        S∘S is taken as v^½ S v^½. That is exact on the diagonal and for one grouping; and where else it errs, the
        columns are smooth and E is small.
        """
        mode, likelihood = self.mode, self.problem.likelihood
        if mode.exact or likelihood.is_stacked:
            return None
        plain = 2 * self.projection.information
        if likelihood.is_quadratic:
            return plain
        step = _STEP * likelihood.unit
        rise = mode.slopes[2]
        variances = self.variances
        up, down = (likelihood.derivatives(mode.point.eta + move, mode.values)[2] for move in (step, -step))
        direct = variances * (up - down) / (2 * step) - rise * self.answer(variances * rise).eta
        pushes = (rise * np.sqrt(np.maximum(variances, 0)))[:, None] * self._left_over
        lifted = mode.prior.lift(pushes)
        shared = lifted.T @ mode.prior.latent(mode.factor.solve(lifted, rough=True)).coords
        return plain + weighted_squares(self._left_over, direct) - (shared + shared.T) / 2


class CompressedEvaluation(Evaluation):
    """The exact likelihood of a compressed Gaussian model. A search needs no `mode`, so it is found on first use."""

    def __init__(
        self, problem: Problem, method: Method, values: Values, normal: CompressedNormal, mode: Callable[[], Mode]
    ) -> None:
        super().__init__(problem, method)
        self._values, self._normal, self._mode = values, normal, mode
        self.value = normal.value + (self._restriction(normal.logdet) if method.integrates else 0.0)

    @cached_property
    def mode(self) -> Mode:  # type: ignore[override]
        return self._mode()

    @property
    def values(self) -> Values:
        return self._values

    @property
    def beta(self) -> Array:
        return self._normal.beta

    @property
    def beta_covariance(self) -> Array:
        return self._normal.covariance

    @property
    def greatest_curvature(self) -> float:
        likelihood = self.problem.likelihood
        return float(likelihood.rows.weights.max() / self._values[likelihood.names[0]])

    @property
    def is_substitute(self) -> bool:
        return False

    def gradient(self, names: Sequence[str]) -> Array:
        return self._normal.gradient(names)

    def information(self, names: Sequence[str], jacobian: Array) -> Array:
        return self._normal.information(names, jacobian)

    def coefficient_curvature(self) -> Array:
        return 2 * self._normal.gram


class Laplace(Approximation):
    name = "laplace"
    title = "Laplace approximation"

    @cached_property
    def _compressed(self) -> Compressed | None:
        return None if self.method.substitutes else Compressed.of(self.problem)

    def _evaluate(self, values: Values, beta: Array | None, wanted: Sequence[str]) -> Evaluation:
        problem, solver, guess = self.problem, self.solver, self.guess

        def search_mode() -> Mode:
            return find_mode(problem, solver.at(values, wanted), values, guess, beta, solver.reuse)

        if self._compressed:
            normal = self._compressed.at(values, beta, self.method.integrates)
            if normal:
                return CompressedEvaluation(problem, self.method, values, normal, search_mode)
        mode = search_mode()
        self.guess = mode.guess() if self.solver.reuse else Guess(mode.point.beta, mode.point.eta)
        return LaplaceEvaluation(self.problem, self.method, mode)

    def restore(self, values: Values, arrays: Mapping[str, Array]) -> Evaluation:
        mode = rebuild_mode(self.problem, self.solver.at(values), values, self.guess, arrays["curvature"])
        return LaplaceEvaluation(self.problem, self.method, mode)
