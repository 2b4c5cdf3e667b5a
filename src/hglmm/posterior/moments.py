"""The joint distribution of a model's predictors, at each of some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hglmm.base.arrays import Array, Index, Values


@dataclass(frozen=True)
class SharedError:
    """One independent error of the hyperparameters, which all rows share.

    `scale` times the way from their estimates to `values` is one standard error. That moves the predictors by `shifts`,
    (n, m).
    """

    values: Values
    shifts: Array
    scale: float


@dataclass(frozen=True)
class Moments:
    """A mixture of K normal distributions for the m predictors `parts` of each of n rows.

    `weights` is (K,), `means` (n, K, m) and `covariances` (n, K, m, m); `values` has each component's hyperparameters.
    The `errors` are beside the covariance of every component.
    """

    parts: list[str]
    weights: Array
    means: Array
    covariances: Array
    values: Sequence[Values]
    errors: tuple[SharedError, ...] = ()
    errors_widen_link: bool = True
    """Whether the `errors` count in a predictor's own standard error, as they do where the coefficients' has them."""
    errors_are_averaged: bool = False
    """Whether means are averaged over the `errors`, as they are where those stand for the error of a further predictor.
    Otherwise they count only in standard errors and limits."""
    blocks: tuple["Moments", ...] = ()
    """The independent distributions of which this is the product, if it is one."""

    @classmethod
    def normal(cls, parts: list[str], means: Array, covariances: Array, values: Values) -> "Moments":
        """Return a single component, from its `means` (n, m) and `covariances` (n, m, m)."""
        return cls(parts, np.ones(1), means[:, None], covariances[:, None], [values])

    @classmethod
    def independent(cls, blocks: Sequence["Moments"]) -> "Moments":
        """Return the distribution of independent blocks of predictors, with a component for each combination."""
        return reduce(Moments._beside, blocks)

    def _beside(self, other: "Moments") -> "Moments":
        ours, theirs = np.divmod(np.arange(len(self.weights) * len(other.weights)), len(other.weights))
        means = np.concatenate([self.means[:, ours], other.means[:, theirs]], axis=2)
        size = len(self.parts)
        covariances = np.zeros((*means.shape, means.shape[2]))
        covariances[..., :size, :size] = self.covariances[:, ours]
        covariances[..., size:, size:] = other.covariances[:, theirs]
        errors = [
            *(replace(one, shifts=np.pad(one.shifts, ((0, 0), (0, len(other.parts))))) for one in self.errors),
            *(replace(one, shifts=np.pad(one.shifts, ((0, 0), (size, 0)))) for one in other.errors),
        ]
        return Moments(
            [*self.parts, *other.parts],
            self.weights[ours] * other.weights[theirs],
            means,
            covariances,
            [{**self.values[0], **other.values[0]}] * len(ours),
            tuple(errors),
            errors_are_averaged=self.errors_are_averaged or other.errors_are_averaged,
            blocks=(self, other),
        )

    @property
    def centre(self) -> Array:
        """The mean of each predictor, (n, m)."""
        return self.weights @ self.means

    @property
    def shifts(self) -> Array:
        """How far each of the `errors` moves each predictor, (n, m, errors)."""
        shape = len(self.errors), len(self.means), len(self.parts)
        return np.reshape([error.shifts for error in self.errors], shape).transpose(1, 2, 0)

    def as_normal(self, values: Values) -> "Moments":
        """Return the normal distribution with this mean and covariance, about the hyperparameters `values`.

        The spread between the components becomes its `errors`.
        """
        if len(self.weights) == 1:
            return self
        centre, roots = self.centre, np.sqrt(self.weights)
        errors = (
            SharedError(own, (self.means[:, k] - centre) * roots[k], roots[k]) for k, own in enumerate(self.values)
        )
        within = np.tensordot(self.weights, self.covariances, (0, 1))
        return replace(
            Moments.normal(self.parts, centre, within, values), errors=tuple(errors), errors_are_averaged=True
        )

    def only(self, parts: Sequence[str]) -> "Moments":
        """Return the distribution of these predictors alone, in this order."""
        if list(parts) == self.parts:
            return self
        at = [self.parts.index(part) for part in parts]
        errors = tuple(replace(error, shifts=error.shifts[:, at]) for error in self.errors)
        covariances = self.covariances[:, :, at][..., at]
        return replace(
            self, parts=list(parts), means=self.means[..., at], covariances=covariances, errors=errors, blocks=()
        )

    @property
    def known_rows(self) -> Index:
        """The places of the rows that have a distribution. One that alone decides a coefficient has none, if left
        out."""
        return np.flatnonzero(np.isfinite(self.centre).all(axis=1))

    def take(self, rows: Index) -> "Moments":
        errors = tuple(replace(error, shifts=error.shifts[rows]) for error in self.errors)
        blocks = tuple(block.take(rows) for block in self.blocks)
        return replace(self, means=self.means[rows], covariances=self.covariances[rows], errors=errors, blocks=blocks)
