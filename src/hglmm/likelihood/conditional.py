"""The distribution of η at some rows: one normal, or a weighted mixture of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, spans
from hglmm.design.predictors import Rows
from hglmm.likelihood.mode import Projection
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import tell
from hglmm.solvers.base import Factor, Prior, Shared
from hglmm.terms.sites import Sites

_FULL_LEVERAGE = 1 - 1e-9
_OVERLAPPING = 0.02
"""Parts with less than this share of a mixture's deviation make its distribution a staircase."""
_NEWTON_STEPS, _HALVINGS, _SETTLED = 6, 30, 1e-4
"""For a mixture's quantile. A step from so close leaves about its square."""


@dataclass(frozen=True)
class Conditional:
    """A normal distribution for η at any rows, given one set of hyperparameters.

    Without a projection, the coefficients are taken as known.
    """

    values: dict[str, float]
    prior: Prior
    beta: Array
    state: Array
    factor: Factor
    projection: Projection | None = None
    weight: float = 1.0
    nudged: tuple["Conditional", ...] = ()
    """Where the mean depends on the family's own parameters: this one again, with them moved along each independent
    direction of their error. The `weight` of each is its move, in standard errors."""

    def scales(self, rows: Rows) -> Array:
        """What the latent effects are multiplied by at these rows."""
        return np.ones(len(rows))

    def unscaled(self) -> "Conditional":
        return Conditional(self.values, self.prior, self.beta, self.state, self.factor, self.projection, self.weight)

    def mean(self, rows: Rows) -> Array:
        effect = self.prior.kriging(rows.sites, len(rows)).effect(self.state)
        return rows.offset + rows.matrix @ self.beta + self.scales(rows) * effect

    def effect(self, sites: Mapping[str, Sites], count: int, chunk: int) -> Array:
        """Of the terms in `sites` alone, `chunk` rows at a time."""
        parts = (
            ({k: one.take(span) for k, one in sites.items()}, span.stop - span.start) for span in spans(count, chunk)
        )
        return np.concatenate([self.prior.kriging(*part).effect(self.state) for part in parts])

    def variances(self, problem: Problem) -> Array:
        """Of η at the rows of the fit: the diagonal of S + ECEᵀ, (n,)."""
        assert self.projection
        left_over = problem.rows.matrix - self.projection.shift.effect
        return self.factor.variances(self.prior) + np.einsum(
            "ij,ij->i", left_over @ self.projection.covariance, left_over
        )

    def cavities(self, problem: Problem, eta: Array, score: Array) -> tuple[Array, Array]:
        """Each row's posterior for η with its own likelihood divided out: v′ = v / (1 − Wv), and η − v′·score.

        NaN where that row alone decides its η.
        """
        variances = self.variances(problem)
        left = 1 - self.factor.weights * variances
        alone = ((np.linalg.qr(problem.rows.matrix)[0] ** 2).sum(axis=1) > _FULL_LEVERAGE) | ~(left > 0)
        variances = variances / np.where(alone, np.nan, left)
        return eta - variances * score, variances

    def moments(self, rows: Rows, shared: Shared = None) -> tuple[Array, Array]:
        """The mean xᵀβ + cᵀa of each row's η, and its variance σ² − cᵀMc + kᵀCk, with k = x − XᵀMc."""
        kriging, scales = self.prior.kriging(rows.sites, len(rows), shared), self.scales(rows)
        mean = rows.offset + rows.matrix @ self.beta + scales * kriging.effect(self.state)
        variance = scales**2 * kriging.variances(self.factor)
        if self.projection:
            left_over = rows.matrix - scales[:, None] * kriging.effect(self.projection.shift.state)
            variance = variance + np.einsum("ij,ij->i", left_over @ self.projection.covariance, left_over)
        return mean, np.maximum(variance, 0)


@dataclass(frozen=True)
class Nudge:
    """The hyperparameters and the means of η, after a move of `step` standard errors."""

    values: dict[str, float]
    means: Array
    step: float


@dataclass(frozen=True)
class Predictive:
    """`means` and `deviations` have a row for each row of data, and a column for each part.

    `nudges` are for the error of the family's own parameters: see `Conditional.nudged`.
    """

    weights: Array
    means: Array
    deviations: Array
    values: list[dict[str, float]]
    nudges: tuple[Nudge, ...] = ()
    varying: dict[str, Array] = field(default_factory=dict)
    """Parameters of the family that have a value for each row and part."""

    @classmethod
    def of(cls, conditionals: Iterable[Conditional], rows: Rows) -> "Predictive":
        shared, found = dict[Any, Any](), []
        for part in conditionals:
            found.append(
                (part.weight, *part.moments(rows, shared if part.weight < 1 else None), part.values, part.nudged)
            )
            tell(f"part {len(found):,}" if part.weight < 1 else "")
        weights, means, variances, values, nudged = zip(*found, strict=True)
        nudges = tuple(Nudge(one.values, one.mean(rows), one.weight) for one in nudged[0])
        return cls(np.array(weights), np.column_stack(means), np.sqrt(np.column_stack(variances)), list(values), nudges)

    def widened(self, moves: Array) -> "Predictive":
        """With further independent errors, one in each column of `moves`."""
        deviations = np.hypot(self.deviations, np.linalg.norm(moves, axis=1, keepdims=True))
        return Predictive(self.weights, self.means, deviations, self.values)

    @property
    def shifts(self) -> Array:
        """How far each row's η follows one standard error along each nudge."""
        return np.reshape([(one.means - self.mean) / one.step for one in self.nudges], (-1, len(self.means))).T

    @property
    def values_by_name(self) -> dict[str, Any]:
        """Each hyperparameter as an array over the parts, or as a number where there is only one."""
        if all(values is self.values[0] for values in self.values):
            return self.values[0] | self.varying
        return {name: np.array([values[name] for values in self.values]) for name in self.values[0]} | self.varying

    @property
    def mean(self) -> Array:
        return self.means @ self.weights

    @property
    def deviation(self) -> Array:
        return np.sqrt((self.deviations**2 + (self.means - self.mean[:, None]) ** 2) @ self.weights)

    def quantile(self, probability: float | Array) -> Array:
        own = self.means + np.reshape(special.ndtri(probability), (-1, 1)) * self.deviations
        if len(self.weights) == 1:
            return own[:, 0]
        low, high, spread = own.min(axis=1), own.max(axis=1), np.maximum(self.deviations, 1e-100)
        wanted, scale = np.broadcast_to(probability, len(own)), self.deviation
        found = np.clip(self.mean + special.ndtri(wanted) * scale, low, high)
        # Newton's steps on the normal score, which is nearly linear where the parts overlap.
        pending = np.flatnonzero(smooth := spread.min(axis=1) > _OVERLAPPING * scale)
        for _ in range(_NEWTON_STEPS):
            z = (found[pending, None] - self.means[pending]) / spread[pending]
            score = special.ndtri(special.ndtr(z) @ self.weights)
            slope = (np.exp(-(z**2) / 2) / spread[pending]) @ self.weights * np.exp(score**2 / 2)
            with np.errstate(all="ignore"):
                move = (special.ndtri(wanted[pending]) - score) / slope
            found[pending] = np.clip(found[pending] + move, low[pending], high[pending])
            pending = pending[~(np.abs(move) < _SETTLED * spread[pending].min(axis=1))]
        if len(rest := np.union1d(pending, np.flatnonzero(~smooth))):
            low, high, means, spread = low[rest], high[rest], self.means[rest], spread[rest]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                short = special.ndtr((middle[:, None] - means) / spread) @ self.weights < wanted[rest]
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            found[rest] = (low + high) / 2
        return found
