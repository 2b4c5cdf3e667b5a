"""The joint distribution of a model's predictors, at each of some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    A single component may have `errors` beside its covariance.
    """

    parts: list[str]
    weights: Array
    means: Array
    covariances: Array
    values: Sequence[Values]
    errors: tuple[SharedError, ...] = ()
    errors_widen_link: bool = True
    """Whether the `errors` count in a predictor's own standard error, as they do where the coefficients' has them."""
    errors_are_averaged: bool = True
    """Whether expected values average over the `errors`, as they do over those of coefficients. Otherwise the errors
    count only in standard errors and limits."""

    @classmethod
    def normal(cls, parts: list[str], means: Array, covariances: Array, values: Values) -> "Moments":
        """Return a single component, from its `means` (n, m) and `covariances` (n, m, m)."""
        return cls(parts, np.ones(1), means[:, None], covariances[:, None], [values])

    @classmethod
    def independent(cls, blocks: Sequence["Moments"]) -> "Moments":
        """Return the distribution of independent blocks of predictors. If there are several, each must be normal."""
        if len(blocks) == 1:
            return blocks[0]
        means = np.hstack([block.means[:, 0] for block in blocks])
        covariances, errors, start = np.zeros((*means.shape, means.shape[1])), [], 0
        for block in blocks:
            stop = start + len(block.parts)
            covariances[:, start:stop, start:stop] = block.covariances[:, 0]
            padding = (0, 0), (start, means.shape[1] - stop)
            errors += [replace(error, shifts=np.pad(error.shifts, padding)) for error in block.errors]
            start = stop
        parts = [part for block in blocks for part in block.parts]
        values = {name: value for block in blocks for name, value in block.values[0].items()}
        return replace(cls.normal(parts, means, covariances, values), errors=tuple(errors))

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
        return replace(Moments.normal(self.parts, centre, within, values), errors=tuple(errors))

    def only(self, parts: Sequence[str]) -> "Moments":
        """Return the distribution of these predictors alone, in this order."""
        if list(parts) == self.parts:
            return self
        at = [self.parts.index(part) for part in parts]
        errors = tuple(replace(error, shifts=error.shifts[:, at]) for error in self.errors)
        covariances = self.covariances[:, :, at][..., at]
        return replace(self, parts=list(parts), means=self.means[..., at], covariances=covariances, errors=errors)

    def take(self, rows: Index) -> "Moments":
        errors = tuple(replace(error, shifts=error.shifts[rows]) for error in self.errors)
        return replace(self, means=self.means[rows], covariances=self.covariances[rows], errors=errors)
