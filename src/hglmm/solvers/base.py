"""The interface between the Laplace algorithm and the linear algebra.

With f ~ N(0, Σ) and curvatures W: S = (Σ⁻¹ + W)⁻¹ and M = (Σ + W⁻¹)⁻¹. A `Solver` holds what depends on the rows
alone, a `Prior` what depends on the hyperparameters too, and a `Factor` what depends on W as well. A solver
does not change once it is built.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.linalg.dense import weighted_squares
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

Result = TypeVar("Result")
Shared = dict[Any, Any] | None
"""A cache that the priors of one solver share, for results that depend only on the new rows being predicted."""


@dataclass(frozen=True)
class Latent:
    """One value of the latent effects, or one in each column, in four linear views.

    `state` is the solver's own, and `effect` is f on the rows. `pull` is the prior's precision times `coords`,
    so the prior's penalty is their inner product.
    """

    state: Array
    effect: Array
    coords: Array
    pull: Array

    def _views(self) -> tuple[Array, ...]:
        return self.state, self.effect, self.coords, self.pull

    def plus(self, scale: float, other: "Latent") -> "Latent":
        return Latent(
            self.state + scale * other.state,
            self.effect + scale * other.effect,
            self.coords + scale * other.coords,
            self.pull + scale * other.pull,
        )

    def combine(self, weights: Array) -> "Latent":
        """Return the linear combinations of the columns with these `weights`."""
        return Latent(*(view @ weights for view in self._views()))

    def as_column(self) -> "Latent":
        return Latent(*(view[:, None] for view in self._views()))

    def beside(self, other: "Latent") -> "Latent":
        return Latent(*(np.column_stack(pair) for pair in zip(self._views(), other._views(), strict=True)))

    @property
    def penalty(self) -> float:
        return float(self.coords @ self.pull)


@dataclass(frozen=True)
class Dual:
    """Vectors v over the rows, with the latent values whose effects are Σv."""

    rows: Array
    latent: Latent

    def combine(self, weights: Array) -> "Dual":
        return Dual(self.rows @ weights, self.latent.combine(weights))

    def beside(self, other: "Dual") -> "Dual":
        return Dual(np.column_stack([self.rows, other.rows]), self.latent.beside(other.latent))


class Factor(ABC):
    """A factorization of the posterior precision Σ⁻¹ + W, at the curvatures `weights`."""

    weights: Array
    logdet: float
    """log|I + WΣ|"""
    error: float = 0.0
    """About how far `logdet` may be off."""
    has_rough_solves: bool = False
    """Whether solves are iterative, so that a `rough` one is cheaper than an accurate one."""
    is_substitute: bool = False
    """Whether the solver's own way of factoring failed on this matrix, so that the full factor stands in."""

    @abstractmethod
    def solve(self, residual: Array, rough: bool = False) -> Array:
        """Return the state that solves the posterior precision's equations for a `residual` over `coords`.

        For lift(v), its effect is Sv. A `rough` solve is accurate enough for a Newton step.
        """

    @abstractmethod
    def project(self, prior: "Prior", columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        """Return, for columns X, the latent values with effects SWX, and XᵀMX."""

    def project_from(self, prior: "Prior", columns: Array, near: Latent, rough: bool = False) -> tuple[Latent, Array]:
        """Return `project`, starting from its result `near` at similar curvatures."""
        return self.project(prior, columns, rough)

    def gram(self, prior: "Prior", columns: Array) -> Array:
        """Return XᵀMX alone, which need only be roughly right."""
        return self.project(prior, columns, rough=True)[1]

    @abstractmethod
    def variances(self, prior: "Prior") -> Array:
        """Return the posterior variance on each row: the diagonal of S."""

    @abstractmethod
    def gradient(self, prior: "Prior", left: Dual, right: Dual) -> dict[str, float]:
        """Return tr(M ∂Σ) + Σₖ leftₖᵀ ∂Σ rightₖ, for each parameter that the prior was asked for."""


class Kriging(ABC):
    """The latent effects at other sites."""

    bytes: int = 0
    """The memory that it holds, beyond a few numbers for each site."""

    @abstractmethod
    def effect(self, state: Array) -> Array:
        """Return the effects at the sites, in a new array that the caller may change."""

    @abstractmethod
    def variances(self, factor: Factor) -> Array:
        """Return the variance of the error in `effect` at the mode, treating the coefficients as known."""


class Prior(ABC):
    """The distribution N(0, Σ) of the latent effects, at one set of hyperparameters."""

    cost: float
    """The `Solver.cost` of its solver."""
    size: int
    """The length of a state."""

    @abstractmethod
    def latent(self, state: Array) -> Latent: ...

    @abstractmethod
    def lift(self, rows: Array) -> Array:
        """Convert a gradient in f to a gradient in `coords`."""

    @abstractmethod
    def factor(self, weights: Array) -> Factor:
        """Factor Σ⁻¹ + W. Raises InfeasibleError unless it is positive definite."""

    @abstractmethod
    def variations(self, dual: Dual) -> dict[str, Array]:
        """Return ∂Σ·v for each wanted parameter."""

    @abstractmethod
    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> Kriging:
        """Return the predictor of the effects on `count` rows at `sites`, which need not have every term."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw effects from N(0, Σ), one in each column."""

    def forget_derivatives(self) -> None:  # noqa: B027
        """Free what only the search needed."""


class Solver(ABC):
    """The linear algebra for one model's latent terms on its `count` rows."""

    name: str
    reuse: int = 0
    """How many steps on a stale factor cost as much as a new factor."""
    parallel: bool = False
    """Whether its matrices are large enough for a threaded BLAS."""
    cost: float = 0.0
    """The work of one evaluation of the likelihood, in the units of `hglmm.base.work`."""
    noise: float = 1e-10
    """The smallest variance, as a share of Σ's diagonal, that can be added to a singular Σ."""
    footprint: float = 0.0
    """Roughly the bytes that a prior and its factor hold."""
    chunk: int = 100_000
    """How many new rows to predict at once."""
    holds_covariance: bool = False
    """Whether it works on Σ itself, and not on a precision matrix."""
    notes: tuple[str, ...] = ()
    neighbors: int = 0
    """Of a field that is approximated by Vecchia's method; 0 for an exact solver."""
    refiner: "type[Refinement] | None" = None
    """How a solver that approximates the prior makes itself more exact."""

    def __init__(self, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> None:
        self.terms, self.sites, self.count = tuple(terms), sites, count

    @property
    def is_approximate(self) -> bool:
        """Whether it approximates the prior of some term."""
        return self.refiner is not None

    @property
    def refinement(self) -> "Refinement":
        """The ways to make an approximate solver more exact."""
        assert self.refiner
        return self.refiner(self)

    @property
    def code(self) -> str:
        """The Python for the `solver` argument that asks for it."""
        return self.refinement.code if self.is_approximate else repr(self.name)

    @property
    def choice(self) -> dict[str, Any]:
        """What `make_solver` needs to make this solver again."""
        return {"name": self.name if self.terms else "auto"}

    @abstractmethod
    def at(self, values: Values, wanted: Collection[str] = ()) -> Prior:
        """Return the prior at `values`, ready to give derivatives in the `wanted` parameters."""

    @property
    def graphs(self) -> dict[str, tuple[Index, Index]]:
        """For each approximated field, the order of its points and their neighbours: what a saved fit must hold."""
        return {}

    def expected_loss(self, values: Values, weights: Array, anew: bool = False) -> float:
        """Return the expected loss in log-likelihood from its approximations, at the curvatures `weights` (n,).

        With `anew`, it is the loss that would remain if the neighbours were chosen again at these values.
        """
        return 0.0

    def without_low_rank(self) -> "Solver":
        """Return the solver for the terms that are not carried as dense columns, as splines are."""
        return self

    def filled(self) -> "Solver":
        """Return a solver for the same prior, whose factors are all exact."""
        return self


class Refinement(ABC):
    """How an approximate `solver` can be made more exact. The estimator decides whether that is worth doing."""

    title: str
    """The approximation in words, to start a sentence."""
    remedy: str
    """What a user can ask for to lessen its error, in the same form."""
    can_adapt: bool = True
    """Whether `adapted` can be any better."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    @property
    @abstractmethod
    def code(self) -> str:
        """See `Solver.code`."""

    @property
    @abstractmethod
    def is_adapted(self) -> bool:
        """Whether the solver was adapted to some values of the hyperparameters."""

    @property
    @abstractmethod
    def can_grow(self) -> bool:
        """Whether `larger` is small enough to search with, unless the user asks for it."""

    @abstractmethod
    def adapted(self, values: Values) -> Solver:
        """Return a solver of the same size that suits these values of the hyperparameters."""

    @abstractmethod
    def larger(self, values: Values | None = None, excess: float = 1.0, most_work: float = 0.0) -> Solver:
        """Return a larger solver, adapted to any `values`.

        It is the next one, unless the estimates' expected shift is so many times too large, `excess`, that the one
        after will be needed, and that takes at most `most_work`.
        """

    @abstractmethod
    def much_finer(self) -> dict[str, Any] | None:
        """Return the `choice` of an exact solver if one is within reach, or else of a far larger one, or else None."""


class OutgrownError(Exception):
    """A search met a matrix that its solver could not factor in its own way."""


def retry_with_exact_factors(search: Callable[[Solver], Result], solver: Solver) -> Result:
    """Run `search` on `solver`; and again with exact factors if it outgrows the solver's own.

    It cannot simply go on, since the likelihood has a step where the way of factoring changes.
    """
    try:
        return search(solver)
    except OutgrownError:
        return search(solver.filled())


class Empty(Solver, Prior, Factor, Kriging):
    """Σ = 0: a model with no latent terms."""

    name = "none"
    size = 0
    logdet = 0.0

    def at(self, values: Values, wanted: Collection[str] = ()) -> Prior:
        return self

    def latent(self, state: Array) -> Latent:
        return Latent(state, np.broadcast_to(0.0, (self.count, *state.shape[1:])), state, state)

    def effect(self, state: Array) -> Array:
        return np.zeros((self.count, *state.shape[1:]))

    def lift(self, rows: Array) -> Array:
        return rows[:0]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((self.count, count))

    def factor(self, weights: Array) -> Factor:
        factor = Empty((), {}, self.count)
        factor.weights = weights
        return factor

    def solve(self, residual: Array, rough: bool = False) -> Array:
        return residual

    def project(self, prior: Prior, columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        return self.latent(columns[:0]), weighted_squares(columns, self.weights)

    def variances(self, prior: Any) -> Array:
        return np.zeros(self.count)

    def gradient(self, prior: Prior, left: Dual, right: Dual) -> dict[str, float]:
        return {}

    def variations(self, dual: Dual) -> dict[str, Array]:
        return {}

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> Kriging:
        return Empty((), {}, count)
