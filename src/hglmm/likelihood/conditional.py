"""The normal distribution of η at any rows, given one set of hyperparameters."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from hglmm.base.arrays import Array, spans
from hglmm.design.predictors import Rows
from hglmm.likelihood.mode import Projection
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Factor, Kriging, Prior, Shared
from hglmm.terms.sites import Sites

Stencil = tuple[tuple[float, Prior, Factor], ...]
"""Weights for the kriging variances at several nearby hyperparameters."""
_FULL_LEVERAGE = 1 - 1e-9


def cavities(problem: Problem, eta: Array, variances: Array, score: Array, curvature: Array) -> tuple[Array, Array]:
    """Return the mean and variance of each row's η with its own site divided out: η − v′·score, and v′ = v / (1 − Wv).

    Both are NaN where that row alone decides its η.
    """
    left = 1 - curvature * variances
    informative = problem.rows.matrix[:, problem.rows.matrix.any(axis=0)]
    alone = ((np.linalg.qr(informative)[0] ** 2).sum(axis=1) > _FULL_LEVERAGE) | ~(left > 0)
    variances = variances / np.where(alone, np.nan, left)
    return eta - variances * score, variances


@dataclass(frozen=True)
class Shifts:
    """K equally likely changes in the mean of a `Conditional`: to its `beta`, (p, K), and to its `state`, (size, K)."""

    beta: Array
    state: Array

    def __len__(self) -> int:
        return self.beta.shape[1]


@dataclass(frozen=True)
class Conditional:
    """One normal component of a posterior, which has the share `weight` of it.

    Without a `projection`, the coefficients are taken as known.
    """

    values: dict[str, float]
    prior: Prior
    beta: Array
    state: Array
    factor: Factor
    projection: Projection | None = None
    weight: float = 1.0
    perturbed: tuple[tuple["Conditional", float], ...] = ()
    """Where the mean depends on the family's own parameters: this distribution again, with them moved along each
    independent direction of their error; and the size of that move, in standard errors."""
    shifts: Shifts | None = None
    """If there are any, the distribution is the mixture of this normal one with its mean shifted by each."""
    stencil: Stencil = ()
    """What the error of the hyperparameters adds to a variance, where that is allowed for."""

    def scales(self, rows: Rows) -> Array:
        """Return what the latent effects are multiplied by at these rows."""
        return np.ones(len(rows))

    def unscaled(self) -> "Conditional":
        """Return this distribution with `scales` of 1."""
        return Conditional(**{item.name: getattr(self, item.name) for item in fields(Conditional)})

    def mean(self, rows: Rows) -> Array:
        effect = self.prior.kriging(rows.sites, len(rows)).effect(self.state)
        return rows.offset + rows.matrix @ self.beta + self.scales(rows) * effect

    def shifts_at(self, rows: Rows, kriging: Kriging) -> Array:
        """Return what each of the `shifts` adds to the mean of η at `rows`, (n, K)."""
        assert self.shifts
        return rows.matrix @ self.shifts.beta + kriging.effect(self.shifts.state)

    def effect(self, sites: Mapping[str, Sites], count: int, chunk: int) -> Array:
        """Return the mean effect of the terms in `sites` alone, worked out `chunk` rows at a time."""
        effect = np.zeros(count)
        for span in spans(count if sites else 0, chunk):
            some = {label: one.take(span) for label, one in sites.items()}
            effect[span] = self.prior.kriging(some, span.stop - span.start).effect(self.state)
        return effect

    def variances(self, problem: Problem) -> Array:
        """Return the variances of η at the rows of the fit: the diagonal of S + ECEᵀ, (n,)."""
        assert self.projection
        left_over = problem.rows.matrix - self.projection.shift.effect
        return self.factor.variances(self.prior) + np.einsum(
            "ij,ij->i", left_over @ self.projection.covariance, left_over
        )

    def cavities(self, problem: Problem, eta: Array, score: Array) -> tuple[Array, Array]:
        """Return the mean and variance of each row's η given the other rows."""
        return cavities(problem, eta, self.variances(problem), score, self.factor.weights)

    def moments(self, rows: Rows, shared: Shared = None, kriging: Kriging | None = None) -> tuple[Array, Array]:
        """Return the mean xᵀβ + cᵀa of each row's η, and its variance σ² − cᵀMc + kᵀCk, with k = x − XᵀMc."""
        kriging, scales = kriging or self.prior.kriging(rows.sites, len(rows), shared), self.scales(rows)
        mean = rows.offset + rows.matrix @ self.beta + scales * kriging.effect(self.state)
        variance = scales**2 * kriging.variances(self.factor)
        if self.projection:
            left_over = rows.matrix - scales[:, None] * kriging.effect(self.projection.shift.state)
            variance = variance + np.einsum("ij,ij->i", left_over @ self.projection.covariance, left_over)
        if self.stencil and rows.sites:
            each = [
                share * prior.kriging(rows.sites, len(rows)).variances(factor) for share, prior, factor in self.stencil
            ]
            variance = variance + np.maximum(np.sum(each, axis=0), 0)
        return mean, np.maximum(variance, 0)
