"""Splines beside any other solver. Their few columns are dense in the rows, so they are carried as coefficients are.

With the columns B (n, k) and their standard deviations s, f = g + B·(s∘b), where g is the other solver's and
b ~ N(0, I). A state is that solver's followed by b. With its M₀ and S₀: G = BᵀM₀B, E = B − S₀WB, and the posterior
covariance of b is A = (I + sGs)⁻¹.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hglmm.base.arrays import Array, Index, Values, by_row
from hglmm.base.work import CALL, ENTRY, MULTIPLY
from hglmm.linalg.dense import inverse, weighted_squares
from hglmm.solvers.base import Dual, Factor, Kriging, Latent, Prior, Shared, Solver
from hglmm.terms.amplitudes.roughness import Roughness
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_COLUMNS_PER_STEP = 4
"""A factor costs as much as one further Newton step for every so many columns."""
_MOST_REUSE = 14
"""The most steps that are worth taking on a stale factor."""
_COLUMNS_PER_COST = 40
"""So many columns double the other solver's work, since each needs a solve."""
_CHUNK_ENTRIES = 2_000_000


class LowRankSolver(Solver):
    """Adds `splines` to the solver `base`, which has the rest of the model's `terms`."""

    def __init__(
        self, terms: Sequence[Term], sites: Mapping[str, Sites], splines: Sequence[Term], base: Solver, name: str
    ) -> None:
        super().__init__(terms, sites, base.count)
        self.splines = splines
        self.base = base
        self.name = base.name if base.terms else name
        self.columns = self.columns_at(sites, self.count)
        width = self.columns.shape[1]
        self.reuse = min(base.reuse + width // _COLUMNS_PER_STEP, _MOST_REUSE)
        own = self.count * (ENTRY * (300 + 20 * width) + 6 * MULTIPLY * width**2)
        self.cost = 100 * CALL + base.cost * (1 + width / _COLUMNS_PER_COST) + own
        self.footprint = base.footprint + 16.0 * self.columns.size
        self.chunk = min(base.chunk, _CHUNK_ENTRIES // width)
        self.parallel = base.parallel
        self.noise = base.noise
        self.notes = base.notes
        self.neighbors = base.neighbors
        self.refiner = base.refiner

    def columns_at(self, sites: Mapping[str, Sites], count: int) -> Array:
        """Return the columns B for any rows, which need not have every spline."""
        found = np.zeros((count, sum(term.amplitude.size for term in self.splines)), order="F")
        for term, span in self.spans:
            if term.label in sites:
                found[:, span] = sites[term.label].loadings
        return found

    @property
    def spans(self) -> list[tuple[Term, slice]]:
        ends = np.cumsum([term.amplitude.size for term in self.splines])
        return [(term, slice(end - term.amplitude.size, end)) for term, end in zip(self.splines, ends, strict=True)]

    @property
    def choice(self) -> dict[str, Any]:
        return self.base.choice | {"name": self.name}

    @property
    def graphs(self) -> dict[str, tuple[Index, Index]]:
        return self.base.graphs

    def expected_loss(self, values: Values, weights: Array, anew: bool = False) -> float:
        return self.base.expected_loss(values, weights, anew)

    def without_low_rank(self) -> Solver:
        return self.base

    def filled(self) -> Solver:
        return LowRankSolver(self.terms, self.sites, self.splines, self.base.filled(), self.name)

    def at(self, values: Values, wanted: Collection[str] = ()) -> "LowRankPrior":
        return LowRankPrior(self, values, wanted)


class LowRankPrior(Prior):
    """The prior with splines. `scales` is s, and `slopes` has the derivatives of s²."""

    def __init__(self, solver: LowRankSolver, values: Values, wanted: Collection[str]) -> None:
        self.solver, self.cost = solver, solver.cost
        self.base = solver.base.at(values, wanted)
        self.columns = solver.columns
        self.scales = np.empty(self.columns.shape[1])
        self.slopes: dict[str, Array] = {}
        self.size = self.base.size + len(self.scales)
        for term, span in solver.spans:
            diagonal, slopes = cast(Roughness, term.amplitude).diagonal(term.own(values))
            self.scales[span] = np.sqrt(diagonal)
            for own, name in term.among(wanted).items():
                self.slopes.setdefault(name, np.zeros(len(self.scales)))[span] = slopes[own]

    def joined(self, base: Latent, b: Array) -> Latent:
        """Return the latent value made of the other solver's `base` and the splines' standardized coefficients."""
        effect = ((b.T * self.scales) @ self.columns.T).T
        if not self.base.size:
            return Latent(b, effect, b, b)
        state, coords, pull = (np.concatenate([view, b]) for view in (base.state, base.coords, base.pull))
        return Latent(state, effect + base.effect, coords, pull)

    def of_base(self, dual: Dual) -> Dual:
        """Return `dual` without the splines' entries, for the other solver, which reads only its rows and states."""
        latent = dual.latent
        size = self.base.size
        cut = slice(-len(self.scales))
        return Dual(dual.rows, Latent(latent.state[:size], latent.effect, latent.coords[cut], latent.pull[cut]))

    def latent(self, state: Array) -> Latent:
        return self.joined(self.base.latent(state[: self.base.size]), state[self.base.size :])

    def lift(self, rows: Array) -> Array:
        return np.concatenate([self.base.lift(rows), by_row(self.scales, rows) * (self.columns.T @ rows)])

    def factor(self, weights: Array) -> "LowRankFactor":
        return LowRankFactor(self, weights)

    def variations(self, dual: Dual) -> dict[str, Array]:
        pulled = dual.rows @ self.columns
        own = {name: self.columns @ (slope * pulled) for name, slope in self.slopes.items()}
        return self.base.variations(self.of_base(dual)) | own

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        own = self.columns @ (self.scales[:, None] * rng.standard_normal((len(self.scales), count)))
        if self.base.size:
            own += self.base.draw(count, rng)
        return own

    def forget_derivatives(self) -> None:
        self.base.forget_derivatives()

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> "LowRankKriging":
        return LowRankKriging(
            self.base.kriging(sites, count, shared), self.solver.columns_at(sites, count), self.scales
        )


@dataclass(frozen=True)
class _Columns:
    """The projection of the splines' columns on the other terms.

    `shift` has the effects S₀WB, `information` is G, `left_over` is E, `standard` is A, and `logdet` is log|A⁻¹|.
    """

    shift: Latent
    information: Array
    left_over: Array
    standard: Array
    logdet: float


class LowRankFactor(Factor):
    def __init__(self, prior: LowRankPrior, weights: Array) -> None:
        self.base = prior.base.factor(weights)
        self.weights = weights
        self.scales = prior.scales
        self.has_rough_solves = self.base.has_rough_solves
        self._prior = prior
        self._projected: _Columns | None = None
        self._is_rough = False
        if not self.has_rough_solves:
            self._columns(rough=False)

    def _columns(self, rough: bool) -> _Columns:
        """Return the projection of the splines' columns. It is cached, and an accurate one replaces a rough one."""
        if self._projected is not None and (rough or not self._is_rough):
            return self._projected
        prior = self._prior
        shift, information = self.base.project(prior.base, prior.columns, rough)
        left_over = prior.columns - shift.effect if prior.base.size else prior.columns
        standard, logdet = inverse(np.eye(len(self.scales)) + np.outer(self.scales, self.scales) * information)
        self._projected = _Columns(shift, information, left_over, standard, logdet)
        self._is_rough = rough
        return self._projected

    @property
    def exact(self) -> _Columns:
        return self._columns(rough=False)

    @property
    def covariance(self) -> Array:
        """The posterior covariance sAs of the splines' coefficients s∘b."""
        return np.outer(self.scales, self.scales) * self.exact.standard

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self.base.logdet + self.exact.logdet

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.base.error

    @property
    def is_substitute(self) -> bool:  # type: ignore[override]
        return self.base.is_substitute

    def solve(self, residual: Array, rough: bool = False) -> Array:
        """Solve by blocks: b = A(r_b − s∘(S₀WB)ᵀr), then the other solver's solution for r less the shift for s∘b."""
        base, own = residual[: -len(self.scales)], residual[-len(self.scales) :]
        found = self._columns(rough)
        scales = by_row(self.scales, own)
        b = found.standard @ (own - scales * (found.shift.coords.T @ base))
        return np.concatenate([self.base.solve(base, rough) - found.shift.state @ (scales * b), b])

    def _crossed(self, columns: Array, found: _Columns) -> tuple[Array, Array]:
        """Return the splines' coefficients b for the columns X, and the amount by which they reduce XᵀM₀X."""
        cross = self.scales[:, None] * ((columns.T * self.weights) @ found.left_over).T
        b = found.standard @ cross
        return b, cross.T @ b

    def project(self, prior: Any, columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        shift, gram = self.base.project(prior.base, columns, rough)
        found = self._columns(rough)
        b, taken = self._crossed(columns, found)
        if not prior.base.size:
            return prior.joined(shift, b), gram - taken
        latent = prior.joined(shift.plus(1, found.shift.combine(-self.scales[:, None] * b)), b)
        if not self.has_rough_solves:
            return latent, gram - taken
        # As a sum of squares, which an error in the solves enters only to second order.
        return latent, weighted_squares(columns - latent.effect, self.weights) + latent.coords.T @ latent.pull

    def gram(self, prior: Any, columns: Array) -> Array:
        return self.base.gram(prior.base, columns) - self._crossed(columns, self.exact)[1]

    def variances(self, prior: Any) -> Array:
        """Return the diagonal of S₀ + E·sAs·Eᵀ."""
        own = np.einsum("ij,ij->j", self.covariance @ self.exact.left_over.T, self.exact.left_over.T)
        return self.base.variances(prior.base) + own

    def gradient(self, prior: Any, left: Dual, right: Dual) -> dict[str, float]:
        """Return the derivatives in the parameters of the splines and of the other terms.

        For the other solver, M = M₀ − WE·sAs·EᵀW. For a spline, BᵀMB = GsAs⁻¹, in which nothing cancels.
        """
        each = np.einsum("ji,ij->j", self.exact.information, self.covariance) / self.scales**2
        each += np.einsum("ij,ij->i", prior.columns.T @ left.rows, prior.columns.T @ right.rows)
        slopes = {name: float(slope @ each) for name, slope in prior.slopes.items()}
        if not prior.base.size:
            return slopes
        weighted = Dual(self.weights[:, None] * self.exact.left_over, self.exact.shift)
        left = prior.of_base(left).beside(weighted.combine(-self.covariance))
        right = prior.of_base(right).beside(weighted)
        return self.base.gradient(prior.base, left, right) | slopes


class LowRankKriging(Kriging):
    def __init__(self, base: Kriging, columns: Array, scales: Array) -> None:
        self._base, self._columns, self._scales = base, columns, scales
        self.bytes = base.bytes + columns.nbytes

    def effect(self, state: Array) -> Array:
        base, b = state[: -len(self._scales)], state[-len(self._scales) :]
        effect = self._columns @ (by_row(self._scales, b) * b)
        effect += self._base.effect(base)
        return effect

    def variances(self, factor: Any) -> Array:
        left_over = self._columns - self._base.effect(factor.exact.shift.state)
        return self._base.variances(factor.base) + np.einsum("ij,ij->i", left_over @ factor.covariance, left_over)
