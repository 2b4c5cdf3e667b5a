"""The exact posterior of K clones, in coordinates that make it nearly a standard normal.

A quadratic q stands in for each row's log density, and makes a linear mixed model. At hyperparameters x, let the
coefficients be that model's estimates plus C^½·b/√K, and each clone's latent effects their mean, given those, plus
L⁻ᵀz. The density is then that model's likelihood to the power K, times N(b) N(z), times a weight for each row of
each clone: its density over exp(q). Any q gives the exact posterior, and a close one gives weights near 1. Since
q does not follow x, a move costs one factorization and no search for a mode.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.bayes.hyperposterior import HyperPosterior
from hglmm.estimators.bayes.priors import Priors
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess, Projection
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import make_solver
from hglmm.solvers.sparse import SparseFactor

_LEAST_CURVATURE = 1e-12
"""q must be concave for the linear model to have a posterior. Any q is exact, so the floor costs no accuracy."""


@dataclass(frozen=True)
class Quadratic:
    """A quadratic approximation to each row's log density: q(η) = score·(η − about) − curvature·(η − about)²/2.

    All three fields are columns, (n, 1).
    """

    about: Array
    score: Array
    curvature: Array

    def __call__(self, eta: Array) -> Array:
        gap = eta - self.about
        return gap * (self.score - gap * (self.curvature / 2))


@dataclass(frozen=True)
class Expansion:
    """The linear mixed model at `x` (h,), with its mode `beta` (p,) and `eta` (n, 1). `reach` (n, p) takes b to the
    change in η, and `root` (p, p) to that in the coefficients.

    `factor` is read only to move z and e, which the sparse solver alone has.
    """

    x: Array
    values: Values
    quadratic: Quadratic
    factor: SparseFactor
    beta: Array
    eta: Array
    log_density: float
    root: Array
    reach: Array


class Target:
    """The posterior distribution that the chains sample, for `clones` copies of the data."""

    def __init__(self, problem: Problem, solver: dict[str, Any], priors: Priors, guess: Guess, clones: int) -> None:
        self.priors = priors
        self.clones = clones
        self.choice = solver
        self.space = priors.space
        # Coefficients are measured from the prior's mean along its axes, where its normal factor is a ridge.
        eigenvalues, self.axes = np.linalg.eigh(priors.precision)
        rows = problem.rows
        rows = replace(rows, matrix=rows.matrix @ self.axes, offset=rows.offset + rows.matrix @ priors.mean)
        self.problem = replace(problem, rows=rows, ridge=np.maximum(eigenvalues, 0) / clones)
        self.guess = Guess((guess.beta - priors.mean) @ self.axes, guess.eta)
        self.likelihood = problem.likelihood.as_column()
        self.columns = clones if problem.terms else 1
        """Without latent effects the clones are all alike, so one stands for them."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @cached_property
    def solver(self) -> Solver:
        rows = self.problem.rows
        return make_solver(self.choice | {"joint": True}, self.problem.terms, rows.sites, len(rows))

    def normal(self, start: Values) -> tuple[Array, Array]:
        """Return the mean and covariance of Laplace's approximation to x, and move `guess` to the mode of η there."""
        approximation = Laplace(self.problem, self.solver, METHODS["reml"], self.guess)
        found = HyperPosterior(approximation, self.priors, self.clones).normal(start)
        self.guess = Guess(approximation.guess.beta, approximation.guess.eta)
        return found

    def quadratic(self, anchors: Array, values: Values) -> Quadratic:
        """Return q, with the log density's derivatives averaged over each row's `anchors`: typical values of its η."""
        score, curvature = (
            slopes.mean(axis=1, keepdims=True) for slopes in self.likelihood.derivatives(anchors, values)[:2]
        )
        return Quadratic(anchors.mean(axis=1, keepdims=True), score, np.maximum(curvature, _LEAST_CURVATURE))

    def expand(self, x: Array, anchors: Array, last: Quadratic | None = None) -> Expansion | None:
        """Return the linear mixed model at x, or None where there is none. `last` was made from the same anchors.

        With v = score + W(about − offset), the mode is β = CEᵀv and η = offset + Eβ + Sv. The log density of x is
        K(joint − ½ log|I + WΣ|) + ½ log|C| + log prior, where joint is Σq less the penalties at the mode.
        """
        if (x < self.space.lower).any() or (x > self.space.upper).any():
            return None
        rows = self.problem.rows
        try:
            values = self.space.unpack(x)
            prior = self.solver.at(values)
            # Without parameters of the family, q depends on the anchors alone.
            quadratic = last if last and not self.likelihood.parameters else self.quadratic(anchors, values)
            weights = quadratic.curvature[:, 0]
            factor = prior.factor(weights)
            projection = Projection.of(self.problem, prior, factor)
            root = np.linalg.cholesky(projection.covariance / self.clones)
        except (InfeasibleError, np.linalg.LinAlgError):
            return None
        pull = quadratic.score[:, 0] + weights * (quadratic.about[:, 0] - rows.offset)
        adjusted_matrix = rows.matrix - projection.shift.effect
        beta = projection.covariance @ (pull @ adjusted_matrix)
        fitted = adjusted_matrix @ beta + prior.latent(factor.solve(prior.lift(pull))).effect
        eta = (rows.offset + fitted)[:, None]
        joint = quadratic(eta).sum() - (pull - weights * fitted) @ fitted / 2
        log_density = self.clones * (joint - factor.logdet / 2) - projection.logdet / 2 + self.priors.hyper(x).sum()
        return Expansion(
            x=x,
            values=values,
            quadratic=quadratic,
            factor=cast(SparseFactor, factor),
            beta=beta,
            eta=eta,
            log_density=log_density,
            root=root,
            reach=adjusted_matrix @ root,
        )

    def log_weights(self, at: Expansion, eta: Array) -> Array:
        """Return the log weights ℓ(η) − q(η) by row and clone, (n, K)."""
        return self.likelihood.log_density(eta, at.values) - at.quadratic(eta)

    def pull(self, at: Expansion, eta: Array) -> Array:
        """Return the gradient in b of the log weights, (p,): reachᵀ(d − q′), summed over the clones."""
        q = at.quadratic
        score = self.likelihood.derivatives(eta, at.values)[0].mean(axis=1, keepdims=True)
        excess = score - q.score + q.curvature * (eta.mean(axis=1, keepdims=True) - q.about)
        return self.clones * excess[:, 0] @ at.reach

    def coefficients(self, at: Expansion, b: Array) -> Array:
        """Return the coefficients that b stands for, in the basis of the original problem."""
        return self.priors.mean + self.axes @ (at.beta + at.root @ b)

    @cached_property
    def blocks(self) -> tuple[Index, Index, sparse.csr_array]:
        """The independent blocks of latent effects: the block of each effect, that of each row, and a matrix that
        sums rows by block."""
        layout = getattr(self.solver, "layout", None)
        if layout is None:
            return np.zeros(0, np.intp), np.zeros(0, np.intp), sparse.csr_array((0, len(self.problem.rows)))
        links = layout.lower.triangle(np.ones(len(layout.lower), bool))
        count, of_effect = csgraph.connected_components(links, directed=False)
        of_row = of_effect[layout.outline.columns[layout.outline.starts[:-1]]]
        sums = sparse.csr_array((np.ones(len(of_row)), (of_row, np.arange(len(of_row)))), (count, len(of_row)))
        return of_effect, of_row, sums
