"""Minus twice the Laplace log-likelihood, with its analytic gradient and an approximation to its Hessian.

docs/mathematics.md derives the formulas, in the same symbols.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.likelihood.mode import Guess, Mode, Projection, find_mode
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Dual, Factor, Latent, Prior, Solver


@dataclass(frozen=True)
class Method:
    name: str
    integrates: bool
    """Whether the coefficients join the latent effects at the mode, and are not searched for."""
    substitutes: bool = False
    """Whether generalized least squares estimates are then put back in for them."""


METHODS = {method.name: method for method in (Method("reml", True), Method("ml", False), Method("ml-gls", True, True))}


def noiseless(problem: Problem, prior: Prior, noise: float) -> tuple[Factor, Projection]:
    """The factor and the projection for latent effects that are observed all but exactly: M ≈ Σ⁻¹."""
    factor = prior.factor(np.full(len(problem.rows), 1 / noise))
    return factor, Projection.of(replace(problem, ridge=0 * problem.ridge), prior, factor)


class Evaluation:
    def __init__(self, problem: Problem, method: Method, mode: Mode, noise: float) -> None:
        self.problem, self.method, self.mode = problem, method, mode
        self.value = -2 * mode.joint + mode.factor.logdet
        self.gls = noiseless(problem, mode.prior, noise)[1] if method.substitutes else None
        if self.gls:
            self.value += self.projection.logdet - self.gls.logdet
        elif method.integrates:
            self.value += self.projection.logdet - 2 * problem.log_basis - len(problem.basis) * np.log(2 * np.pi)
        if not np.isfinite(self.value):
            raise InfeasibleError("the likelihood is not finite")

    @cached_property
    def projection(self) -> Projection:
        return self.mode.projection or Projection.of(self.problem, self.mode.prior, self.mode.factor)

    def _response(self, push: Array) -> tuple[Latent, Array]:
        """How the latent effects and η at the mode would answer a push on the scores."""
        mode = self.mode.exact or self.mode
        answer = mode.prior.latent(mode.factor.solve(mode.prior.lift(push)))
        if not (self.method.integrates and mode.projection):
            return answer, answer.effect
        left_over = self.problem.rows.matrix - mode.projection.shift.effect
        change = mode.projection.covariance @ (push @ left_over)
        return answer.plus(-1, mode.projection.shift.combine(change)), answer.effect + left_over @ change

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether negative curvatures cancel nine tenths of the precision in some direction. The determinant is
        then on its way to zero, and the approximation to infinity, for no gain in the true likelihood."""
        roots = np.sqrt(np.maximum(-self.mode.factor.weights, 0))
        vector, size = roots, 0.0
        for _ in range(6 * bool(roots.any())):
            vector = roots * self._response(roots * vector / (np.linalg.norm(vector) or 1))[1]
            size = float(np.linalg.norm(vector))
        return size > 9

    @cached_property
    def vagueness(self) -> float:
        """The median posterior variance of the latent effects on counts or binary rows. Far above 1, their
        posteriors are nothing like normal, and the approximation has maxima that the likelihood lacks."""
        if not self.problem.likelihood.family.discrete or self.problem.typical_variance(self.mode.values) < 4:
            return 0.0
        return float(np.median(self.mode.factor.variances(self.mode.prior)))

    def gradient(self, names: Sequence[str]) -> Array:
        """In the named hyperparameters, then in the coefficients if they are searched for."""
        mode, matrix = self.mode, self.problem.rows.matrix
        prior, factor, latent = mode.prior, mode.factor, mode.point.latent
        score, curvature, rise = mode.slopes
        variances = factor.variances(prior)
        if self.method.integrates:
            shift, covariance = self.projection.shift, self.projection.covariance
            left_over = matrix - shift.effect
            variances = variances + np.einsum("ij,ij->i", left_over @ covariance, left_over)
        if mode.exact:
            variances = variances * (curvature > 0)
        t = variances * rise
        answer, moved = self._response(t)
        r = t - curvature * moved
        left = Dual((r - score)[:, None], answer.plus(-1, latent).as_column())
        right = Dual(score[:, None], latent.as_column())
        if self.method.integrates:
            weighted = Dual(factor.weights[:, None] * left_over, shift)
            left, right = left.beside(weighted.combine(-covariance)), right.beside(weighted)
        if self.gls:
            whitened = Dual(self.gls.shift.state, self.gls.shift)
            left, right = left.beside(whitened.combine(self.gls.covariance)), right.beside(whitened)
        slopes = factor.gradient(prior, left, right)
        for name, (own, in_score, in_curvature) in self._family_slopes.items():
            slopes = {**slopes, name: -2 * own.sum() + variances @ in_curvature + moved @ in_score}
        gradient = np.array([slopes[name] for name in names])
        if self.method.integrates:
            return gradient
        return np.append(gradient, (r - 2 * score) @ matrix + 2 * self.problem.ridge * mode.point.beta)

    @cached_property
    def _family_slopes(self) -> dict[str, tuple[Array, Array, Array]]:
        return self.problem.likelihood.parameter_derivatives(self.mode.point.eta, self.mode.values)

    def information(self, names: Sequence[str], jacobian: Array) -> Array:
        """The average information of the working linear model, in the coordinates that `jacobian` leads to."""
        mode, matrix = self.mode, self.problem.rows.matrix
        moves = mode.prior.variations(Dual(mode.slopes[0], mode.point.latent))
        if self._family_slopes:
            expected = self.problem.likelihood.information(mode.point.eta, mode.values)
            weights = np.maximum(np.maximum(expected, np.abs(mode.slopes[1])), 1e-300)
            moves = moves | {name: -slopes[1] / weights for name, slopes in self._family_slopes.items()}
        count = len(names)
        vectors = np.array([moves[name] for name in names]).reshape(count, len(matrix)).T @ jacobian
        own = mode.factor.gram(mode.prior, vectors)
        cross = (matrix - self.projection.shift.effect).T @ (mode.factor.weights[:, None] * vectors)
        shared = cross.T @ self.projection.covariance @ cross
        if self.method.integrates:
            return own - shared
        return np.block([[own + shared, 2 * cross.T], [2 * cross, 2 * np.linalg.inv(self.projection.covariance)]])


class Objective:
    """Evaluates at one set of hyperparameters after another, each time starting from the last mode."""

    def __init__(self, problem: Problem, solver: Solver, method: Method, guess: Guess, noise: float = 0.0) -> None:
        """`noise` stands in for zero beside Σ, for a method that needs Σ⁻¹."""
        self.problem, self.solver, self.method, self.guess, self.noise = problem, solver, method, guess, noise
        self.evaluations = 0

    def __call__(self, values: Values, beta: Array | None = None, wanted: Sequence[str] = ()) -> Evaluation:
        self.evaluations += 1
        with np.errstate(all="ignore"):
            prior = self.solver.at(values, wanted)
            mode = find_mode(self.problem, prior, values, self.guess, beta, self.solver.reuse)
            self.guess = mode.guess() if self.solver.reuse else Guess(mode.point.beta, mode.point.eta)
            return Evaluation(self.problem, self.method, mode, self.noise)
