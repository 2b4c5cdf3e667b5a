"""The interface of an approximate likelihood: its value, its gradient, the latent posterior, and what is saved.

An `Approximation` is bound to a problem and a solver, and gives an `Evaluation` at each set of hyperparameters. A new
one is a subclass of each, and an entry in `hglmm.likelihood.choice.APPROXIMATIONS`. The symbols are those of
docs/mathematics.md: n rows, p coefficients, h hyperparameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.base.work import CALL
from hglmm.families.links import Slopes
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.mode import Guess, Mode, Point, Projection
from hglmm.likelihood.problem import Problem
from hglmm.linalg.dense import singular_as_infeasible
from hglmm.solvers.base import Dual, Solver

QUICK = 6000 * CALL
"""A solver's work for an evaluation, below which further digits are worth more evaluations."""
_LOCATION_STEP = 1e-4
"""The step of the finite differences in a family's parameter that acts as a coefficient."""


@dataclass(frozen=True)
class Method:
    """How the likelihood treats the fixed coefficients: REML, ML or ML with generalized least squares."""

    name: str
    integrates: bool
    """Whether they join the latent effects in the integral, and are not searched for."""
    substitutes: bool = False
    """Whether generalized least squares estimates are then put back in for them."""
    noise: float = 0.0
    """What stands in for zero beside Σ in those estimates, which need Σ⁻¹."""


METHODS = {
    "reml": Method("reml", integrates=True),
    "ml": Method("ml", integrates=False),
    "ml-gls": Method("ml-gls", integrates=True, substitutes=True),
}


class Evaluation(ABC):
    """An approximate likelihood at one set of hyperparameters.

    `value` is −2 llf. `mode` is the normal posterior of the latent effects: its centre, and its factor at the weights
    W.
    """

    value: float
    mode: Mode

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method

    @abstractmethod
    def gradient(self, names: Sequence[str]) -> Array:
        """Return the gradient of `value`, (h [+ p],): in the named hyperparameters, then any searched coefficients."""

    @property
    def values(self) -> Values:
        return self.mode.values

    @property
    def beta(self) -> Array:
        return self.mode.point.beta

    @property
    def beta_covariance(self) -> Array:
        """C, which takes the hyperparameters as known."""
        return self.projection.covariance

    @property
    def greatest_curvature(self) -> float:
        """Of any row's log density in η."""
        return float(self.mode.factor.weights.max())

    @property
    def is_substitute(self) -> bool:
        """Whether the solver's own way of factoring failed here."""
        return self.mode.factor.is_substitute

    @property
    def normal(self) -> "Evaluation":
        """The evaluation to predict from and to save. It is another one where `mode` only serves the search."""
        return self

    @property
    def arrays(self) -> dict[str, Array]:
        """What `Approximation.restore` needs beside the hyperparameters, the coefficients and η."""
        return {"curvature": self.mode.factor.weights}

    @property
    def is_degenerate(self) -> bool:
        """Whether this is near a pole that the approximation has and the likelihood has not."""
        return False

    @property
    def vagueness(self) -> float:
        """How far the rows' posteriors are beyond what the approximation can describe."""
        return 0.0

    @cached_property
    def projection(self) -> Projection:
        return self.mode.projection or Projection.of(self.problem, self.mode.prior, self.mode.factor)

    @property
    def posterior(self) -> Conditional:
        """The distribution of η at any rows."""
        mode, point = self.mode, self.mode.point
        return Conditional(dict(mode.values), mode.prior, point.beta, point.latent.state, mode.factor, self.projection)

    def _restriction(self, logdet: float | None = None) -> float:
        """Return REML's term of `value`, log|XᵀMX| − p log 2π. Any `logdet` replaces log|XᵀMX|."""
        logdet = self.projection.logdet if logdet is None else logdet
        return logdet - 2 * self.problem.log_basis - len(self.problem.basis) * np.log(2 * np.pi)

    def answer(self, push: Array, mode: Mode | None = None) -> Point:
        """Return the change in the posterior mode when `push` (n,) is added to the scores: η moves by V·push."""
        mode = mode or self.mode
        latent = mode.prior.latent(mode.factor.solve(mode.prior.lift(push)))
        if not (self.method.integrates and mode.projection):
            return Point(0 * mode.point.beta, latent, latent.effect)
        left_over = self.problem.rows.matrix - mode.projection.shift.effect
        change = mode.projection.covariance @ (push @ left_over)
        return Point(change, latent.plus(-1, mode.projection.shift.combine(change)), latent.effect + left_over @ change)

    @cached_property
    def _left_over(self) -> Array:
        """E = X − SWX, (n, p): what the latent effects leave of each column."""
        return self.problem.rows.matrix - self.projection.shift.effect

    @cached_property
    def variances(self) -> Array:
        """The diagonal of V, (n,): of S, plus that of ECEᵀ where the coefficients are integrated out."""
        variances = self.mode.factor.variances(self.mode.prior)
        if not self.method.integrates:
            return variances
        return variances + np.einsum("ij,ij->i", self._left_over @ self.projection.covariance, self._left_over)

    def _covariance_slopes(self, left: Dual, right: Dual) -> dict[str, float]:
        """Return tr(P ∂Σ) + Σₖ leftₖᵀ ∂Σ rightₖ for each parameter of Σ, where P is M, or M − MXCXᵀM under REML."""
        if self.method.integrates:
            weighted = Dual(self.mode.factor.weights[:, None] * self._left_over, self.projection.shift)
            left = left.beside(weighted.combine(-self.projection.covariance))
            right = right.beside(weighted)
        return self.mode.factor.gradient(self.mode.prior, left, right)

    @cached_property
    def _family_slopes(self) -> dict[str, Slopes]:
        return self.problem.likelihood.parameter_derivatives(self.mode.point.eta, self.mode.values)

    def information(self, names: Sequence[str], jacobian: Array) -> Array:
        """Return an approximation to the Hessian of `value`, in the coordinates that `jacobian` (h, h) leads to.

        It is the average information of the working linear model, UᵀPU, where U (n, h) holds ∂Σ·a for each parameter
        of Σ and −∂d/W for each of the family's. Under ML the coefficients follow, with the block 2·XᵀMX.
        """
        mode, likelihood = self.mode, self.problem.likelihood
        count = len(self.problem.rows)
        moves = mode.prior.variations(Dual(mode.slopes[0], mode.point.latent))
        for name, slopes in self._family_slopes.items():
            moves[name] = likelihood.equivalent_move(mode.point.eta, mode.values, mode.slopes[1], slopes[1])
        vectors = np.array([moves[name] for name in names]).reshape(len(names), count).T @ jacobian
        own = mode.factor.gram(mode.prior, vectors)
        cross = self._left_over.T @ (mode.factor.weights[:, None] * vectors)
        shared = cross.T @ self.projection.covariance @ cross
        if self.method.integrates:
            whole = own - shared
        else:
            whole = np.block([[own + shared, 2 * cross.T], [2 * cross, 2 * self.projection.information]])
        places = [place for place, name in enumerate(names) if name in likelihood.locations]
        if places:
            units = np.append(np.diag(jacobian), np.ones(len(whole) - len(names)))
            lines = np.zeros((len(places), len(whole)))
            lines[:, places], lines[:, len(names) :] = self._location_curvature([names[place] for place in places])
            whole[places] = lines * np.outer(units[places], units)
            whole[:, places] = whole[places].T
        return whole

    def with_family_scores(self, information: Array, names: Sequence[str], jacobian: Array) -> Array:
        """Return the `information` with more for the family's parameters, where their rows' scores show more.

        The working linear model sees only how they act through η. It misses most of what the rows say of Tweedie's
        scale and power, for one. The outer product of the rows' scores, 2·Σ ssᵀ, has all but how rows act together.
        """
        likelihood = self.problem.likelihood
        own = [name for name in names if name in likelihood.names and name not in likelihood.locations]
        if not own or likelihood.is_quadratic or likelihood.is_stacked:
            return information
        places = [names.index(name) for name in own]
        slopes = (self._family_slopes[name] for name in own)
        scores = np.column_stack([density - self.variances * curvature / 2 for density, _, curvature in slopes])
        block = np.ix_(places, places)
        scores = scores @ jacobian[block]
        roots, vectors = np.linalg.eigh(2 * scores.T @ scores - information[block])
        information[block] += (vectors * np.maximum(roots, 0)) @ vectors.T
        return information

    def coefficient_curvature(self) -> Array | None:
        """Return the Hessian of `value` in the searched coefficients, or None if it has no cheap, accurate form."""
        return None

    def _location_curvature(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the Hessian's rows for family parameters that act as coefficients, such as cut points.

        They are the joint density's: 2(−∂²ℓ − BᵀVB) among themselves, with B = ∂d, and −2BᵀE against any coefficients
        that are searched for.
        """
        mode, likelihood = self.mode, self.problem.likelihood
        pushes = np.column_stack([self._family_slopes[name][1] for name in names])
        direct = []
        totals = np.array([self._family_slopes[name][0].sum() for name in names])
        for name in names:
            moved = likelihood.parameter_scores(
                mode.point.eta, {**mode.values, name: mode.values[name] + _LOCATION_STEP}
            )
            direct.append((totals - [moved[other].sum() for other in names]) / _LOCATION_STEP)
        answers = mode.prior.latent(mode.factor.solve(mode.prior.lift(pushes), rough=True)).effect
        own = direct - pushes.T @ answers
        cross = pushes.T @ self._left_over
        if self.method.integrates:
            own = own - cross @ self.projection.covariance @ cross.T
            cross = cross[:, :0]
        return own + own.T, -2 * cross


class Approximation(ABC):
    """Evaluates at one set of hyperparameters after another. Each time it starts from `guess`, which the last left."""

    name: ClassVar[str]
    title: ClassVar[str]
    shapes: ClassVar[dict[str, str]] = {"curvature": "n"}
    """The shapes of an evaluation's `arrays`."""
    effort: float = 1.0
    """The work of an evaluation, in multiples of the solver's own cost."""
    precision: float = 0.0
    """The error that its own iteration may leave in a value."""
    stride: float = 1.0
    """How many times the usual step a difference of gradients must take to stand clear of that error."""
    spreads_coefficients: ClassVar[bool] = False
    """Whether, under REML, the coefficients' covariance takes in how they move with the hyperparameters."""

    def __init__(self, problem: Problem, solver: Solver, method: Method, guess: Guess) -> None:
        self.problem, self.solver, self.method, self.guess = problem, solver, method, guess
        self.evaluations = 0

    @cached_property
    def is_quick(self) -> bool:
        """Whether further digits are worth more evaluations. They are not if the solver is approximate for speed."""
        return self.solver.cost < QUICK and not self.solver.choice.get("automatic")

    @classmethod
    def guess_from(cls, beta: Array, eta: Array, arrays: Mapping[str, Array]) -> Guess:
        """Return a starting point near an estimate with these saved `arrays`."""
        return Guess(beta, eta)

    def finer(self, evaluation: Evaluation) -> "Approximation | None":
        """Return a more accurate approximation of the same kind if `evaluation` needs one, or else None."""
        return None

    def __call__(self, values: Values, beta: Array | None = None, wanted: Sequence[str] = ()) -> Evaluation:
        """Evaluate the likelihood at `values`, ready for its gradient in the `wanted` parameters.

        Without `beta`, the coefficients are found together with the latent effects.
        Raises InfeasibleError where the model cannot be evaluated.
        """
        self.evaluations += 1
        work.spend(self.solver.cost)
        with np.errstate(all="ignore"), singular_as_infeasible():
            return self._evaluate(values, beta, wanted)

    @abstractmethod
    def _evaluate(self, values: Values, beta: Array | None, wanted: Sequence[str]) -> Evaluation: ...

    @abstractmethod
    def restore(self, values: Values, arrays: Mapping[str, Array]) -> Evaluation:
        """Rebuild the evaluation that gave these `arrays`, and the coefficients and η in `guess`, with no search."""
