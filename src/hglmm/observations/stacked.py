"""A likelihood whose further predictors have latent effects too, laid out for solvers that take a diagonal W.

An observation has m predictors: η, and the latent effect of each such side, in η's unit. Their curvature is an m × m
block A. It is that of m(m + 1)/2 rows: each predictor, with its diagonal entry less the others in its line, and the
sum of each pair, with their shared entry. Many of those weights are negative in a sound model, so concavity is only
ever judged by block. All n observations' first rows come first, then their second, and so on: N in all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.families.links import Slopes
from hglmm.observations.linked import Linked

_STEP = 1e-3
"""The step in ζ. A family gives one derivative in a parameter, and two more come from differences, to about 10⁻⁷."""
_ROUNDING = 1e-9
"""A block whose least eigenvalue is above minus this share of its largest is concave."""
_TYPICAL_CURVATURE = 0.25
"""An observation's typical curvature in the ζ of a probability or of a dispersion."""


@dataclass(frozen=True)
class Stacked(Linked):
    """A likelihood with latent effects in several predictors. Its functions of η take and return (N,)."""

    latent_parts: tuple[str, ...] = ()

    @property
    def latent(self) -> tuple[str, ...]:
        return self.latent_parts

    @cached_property
    def is_quadratic(self) -> bool:
        return False

    @property
    def locations(self) -> list[str]:
        return [*self.plain.locations, *(name for side in self.sides for name in side.coefficients)]

    def _padded(self, scores: Array) -> Array:
        """Pad derivatives in the first few predictors with zeros, to (N,)."""
        return np.append(scores, np.zeros(len(self.sums) * len(self.rows.y) - scores.size))

    @cached_property
    def _outer(self) -> Array:
        """The block that a unit weight on each row gives, flattened: (N/n, m²)."""
        return (self.sums[:, :, None] * self.sums[:, None]).reshape(len(self.sums), -1)

    def blocks(self, weights: Array) -> Array:
        """Return the curvature blocks A, (n, m, m), from the rows' weights."""
        return (weights.reshape(len(self.sums), -1).T @ self._outer).reshape(-1, *[self.sums.shape[1]] * 2)

    @cached_property
    def _inverse(self) -> Array:
        return np.round(2 * np.linalg.pinv(self._outer)) / 2

    def _weights(self, blocks: Array) -> Array:
        """Return the rows' weights (N,) that give these blocks: the inverse of `blocks`."""
        return (blocks.reshape(len(blocks), -1) @ self._inverse).T.ravel()

    def covariances(self, variances: Array) -> Array:
        """Return the covariances of the predictors, (n, m, m), from the variances of the rows."""
        return (self._inverse @ variances.reshape(len(self.sums), -1)).T.reshape(-1, *[self.sums.shape[1]] * 2)

    def given(self, eta: Array, moves: Array | None = None) -> tuple[Linked, Array]:
        """Return the likelihood of the main predictor given the others, and that predictor.

        The others' latent effects join their offsets. Each ζ is moved further by its entry of `moves`.
        """
        main, *effects = self.predictors(eta)
        shifts = np.array(effects) / self.unit + (0 if moves is None else moves[:, None])
        added = dict(zip(self.latent, shifts, strict=True))
        sides = tuple(replace(side, offset=side.offset + added.get(side.part, 0)) for side in self.sides)
        return Linked(self.family, self.link, self.rows, sides=sides), main

    def log_density(self, eta: Array, values: Values) -> Array:
        likelihood, main = self.given(eta)
        return self._padded(likelihood.log_density(main, values))

    def _in_predictors(self, eta: Array, values: Values) -> dict[str, tuple[Array, Array, Array]]:
        """Return the derivatives of ℓ (n,), of the scores (m, n) and of A (n, m, m), in each of the family's
        parameters or in its ζ."""

        def at(moves: Array) -> dict[str, Array]:
            work.spend(20 * work.CALL)
            likelihood, main = self.given(eta, _STEP * moves)
            return likelihood.predictor_derivatives(main, values)

        size = self.sums.shape[1]
        step = _STEP * self.unit
        centre = at(np.zeros(size - 1))
        found = {}
        # Central differences along each side predictor, and along the sum of each pair of them.
        ends = {tuple(np.flatnonzero(line)): (at(line[1:]), at(-line[1:])) for line in self.sums if not line[0]}
        for name, (own, in_score, in_curvature) in centre.items():
            scores, block = np.empty((size, len(own))), np.empty((len(own), size, size))
            scores[0], block[:, 0, 0] = in_score, in_curvature
            for places, (up, down) in ends.items():
                j, k = places[0], places[-1]
                bend = (2 * own - up[name][0] - down[name][0]) / step**2
                if j == k:
                    scores[j], mixed = (up[name][:2] - down[name][:2]) / (2 * step)
                    block[:, 0, j] = block[:, j, 0] = -mixed
                    block[:, j, j] = bend
                else:
                    block[:, j, k] = block[:, k, j] = (bend - block[:, j, j] - block[:, k, k]) / 2
            found[name] = own, scores, block
        return found

    def derivatives(self, eta: Array, values: Values) -> Slopes:
        """Return the scores (N,), the rows' weights (N,), and the weights' derivatives in each predictor (m, N)."""
        likelihood, main = self.given(eta)
        found = self._in_predictors(eta, values)
        names = {side.part: side.name for side in self.sides}
        owns, lines, rises = (
            np.array(one) / self.unit for one in zip(*(found[names[part]] for part in self.latent), strict=True)
        )
        score, curvature, rise = likelihood.derivatives(main, values)
        block, first = np.empty((2, *rises.shape[1:]))
        block[:, 1:], first[:, 1:] = -lines.transpose(2, 0, 1), rises[:, :, 0].transpose(1, 0, 2)
        for matrix, corner in ((block, curvature), (first, rise)):
            matrix[:, 0] = np.column_stack([corner, matrix[:, 1:, 0]])
        return (
            self._padded(np.vstack([score, owns])),
            self._weights(block),
            np.array([*map(self._weights, (first, *rises))]),
        )

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        found = {
            name: np.reshape([self._padded(own), self._padded(scores), self._weights(block)], (3, len(self.sums), -1))
            for name, (own, scores, block) in self._in_predictors(eta, values).items()
        }
        return {name: (a.ravel(), b.ravel(), c.ravel()) for name, (a, b, c) in self._spread(found).items()}

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        likelihood, main = self.given(eta)
        return likelihood.parameter_scores(main, values)

    def through_curvature(self, variances: Array, rise: Array) -> Array:
        return self._padded((variances * rise).reshape(len(rise), len(self.sums), -1).sum(axis=1))

    def floored(self, curvature: Array) -> Array:
        roots, vectors = _eigen(self.blocks(curvature))
        if (roots[:, 0] >= -_ROUNDING * roots[:, -1]).all():
            return curvature
        return self._weights(vectors * np.maximum(roots, 0)[:, None] @ vectors.mT)

    def substitute(self, eta: Array, values: Values, curvature: Array) -> Array:
        roots, vectors = _eigen(self.blocks(curvature))
        return self._weights(vectors * np.abs(roots)[:, None] @ vectors.mT)

    def through_floor(self, variances: Array, curvature: Array) -> Array:
        """Carry the rows' variances through `floored`, by the chain rule.

        In a block's eigenvectors, each entry is multiplied by the slope of max(λ, 0) between its two eigenvalues.
        """
        roots, vectors = _eigen(self.blocks(curvature))
        kept, sizes = np.maximum(roots, 0), np.abs(roots)
        slopes = (kept[:, :, None] + kept[:, None]) / np.maximum(sizes[:, :, None] + sizes[:, None], 1e-300)
        moved = vectors @ (slopes * (vectors.mT @ self.covariances(variances) @ vectors)) @ vectors.mT
        return (self._outer @ moved.reshape(len(moved), -1).T).ravel()

    def information(self, eta: Array, values: Values) -> Array:
        likelihood, main = self.given(eta)
        others = np.tile(_TYPICAL_CURVATURE / self.unit**2 * self.rows.weights, (len(self.latent), 1))
        return self._padded(np.vstack([likelihood.information(main, values), others]))

    def equivalent_move(self, eta: Array, values: Values, curvature: Array, push: Array) -> Array:
        diagonal = np.abs(self.blocks(curvature).diagonal(axis1=1, axis2=2)).T
        weights = np.maximum(np.maximum(self.predictors(self.information(eta, values)), diagonal), 1e-300)
        return (self.sums @ (-self.predictors(push) / weights)).ravel()

    def without_own_rows(self, eta: Array, values: Values, weights: Array, variances: Array) -> tuple[Array, Array]:
        """Return the mean (n, m) and covariance (n, m, m) of each observation's predictors given the others.

        With its block of curvature A, the posterior covariance V becomes V(I − AV)⁻¹. The mean is NaN where that is
        no covariance.
        """
        covariance = self.covariances(variances)
        covariance = covariance @ np.linalg.inv(np.eye(self.sums.shape[1]) - self.blocks(weights) @ covariance)
        score = self.predictors(self.derivatives(eta, values)[0])
        means = self.predictors(eta).T - np.einsum("ijk,ki->ij", covariance, score)
        means[~(np.linalg.eigvalsh(covariance)[:, 0] > -_ROUNDING * self.unit**2)] = np.nan
        return means, covariance

    def noise(self, curvature: Array, count: int, rng: np.random.Generator) -> Array:
        roots, vectors = _eigen(self.blocks(curvature))
        drawn = vectors * np.sqrt(np.maximum(roots, 0))[:, None] @ rng.standard_normal((*roots.shape, count))
        return np.vstack([*drawn.transpose(1, 0, 2), np.zeros((len(curvature) - roots.size, count))])


def _eigen(blocks: Array) -> tuple[Array, Array]:
    """Return `numpy.linalg.eigh(blocks)`. A closed form makes it ten times as fast for 2 × 2 blocks."""
    if blocks.shape[1] > 2:
        return np.linalg.eigh(blocks)
    (a, b), (_, c) = blocks.transpose(1, 2, 0)
    angle = np.arctan2(2 * b, a - c) / 2
    radius = np.hypot((a - c) / 2, b)
    cos, sin = np.cos(angle), np.sin(angle)
    roots = np.column_stack([(a + c) / 2 - radius, (a + c) / 2 + radius])
    vectors = np.array([[-sin, cos], [cos, sin]]).transpose(2, 0, 1)
    return roots, vectors
