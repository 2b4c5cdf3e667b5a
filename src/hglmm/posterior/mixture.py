"""The distribution of one predictor at each of some rows, as a mixture of normal distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, Values

_OVERLAPPING = 0.02
"""Components with less than this share of a mixture's deviation make its distribution function a staircase."""
_NEWTON_STEPS, _BISECTIONS = 6, 30
_SETTLED = 1e-4
"""A Newton step this short, in standard deviations, leaves an error of about its square."""


@dataclass(frozen=True)
class Mixture:
    """`weights` is (K,), and `means` and `deviations` are (n, K). `values` has each component's hyperparameters."""

    weights: Array
    means: Array
    deviations: Array
    values: Sequence[Values] = ()
    varying: dict[str, Array] = field(default_factory=dict)
    """The family's parameters that have a value for each row and component, (n, K)."""

    @property
    def is_normal(self) -> bool:
        return len(self.weights) == 1

    @property
    def normal_rows(self) -> Array:
        """A mask of the rows whose components are all the same."""
        if self.varying or any(values is not self.values[0] for values in self.values):
            return np.zeros(len(self.means), bool)
        return (np.ptp(self.means, axis=1) == 0) & (np.ptp(self.deviations, axis=1) == 0)

    def first_component(self) -> "Mixture":
        return Mixture(np.ones(1), self.means[:, :1], self.deviations[:, :1], self.values[:1])

    def negated(self) -> "Mixture":
        return replace(self, means=-self.means)

    def widened(self, errors: Array) -> "Mixture":
        """Return the mixture with further independent errors added: one in each column of `errors`."""
        return replace(self, deviations=np.hypot(self.deviations, np.linalg.norm(errors, axis=1, keepdims=True)))

    @property
    def values_by_name(self) -> dict[str, Any]:
        """Each hyperparameter as an array over the components, or as a number if they all share it."""
        if all(values is self.values[0] for values in self.values):
            return {**self.values[0], **self.varying}
        return {name: np.array([values[name] for values in self.values]) for name in self.values[0]} | self.varying

    @property
    def mean(self) -> Array:
        return self.means @ self.weights

    @property
    def deviation(self) -> Array:
        return np.sqrt((self.deviations**2 + (self.means - self.mean[:, None]) ** 2) @ self.weights)

    def take(self, rows: Index) -> "Mixture":
        varying = {name: one[rows] for name, one in self.varying.items()}
        return replace(self, means=self.means[rows], deviations=self.deviations[rows], varying=varying)

    def above(self, thresholds: Array) -> Array:
        """Return the probability that each row is above its threshold."""
        return special.ndtr((self.means - thresholds[:, None]) / np.maximum(self.deviations, 1e-100)) @ self.weights

    def quantile(self, probability: float | Array) -> Array:
        """Return each row's quantile, at one `probability` or at one for each row."""
        of_components = self.means + np.reshape(special.ndtri(probability), (-1, 1)) * self.deviations
        if self.is_normal:
            return of_components[:, 0]
        low, high = of_components.min(axis=1), of_components.max(axis=1)
        wanted, scale = np.broadcast_to(probability, len(low)), self.deviation
        found = np.clip(self.mean + special.ndtri(wanted) * scale, low, high)
        overlapping = self.deviations.min(axis=1) > _OVERLAPPING * scale
        pending = np.flatnonzero(overlapping)
        for _ in range(_NEWTON_STEPS):
            step = self._newton_step(pending, found[pending], wanted[pending])
            found[pending] = np.clip(found[pending] + step, low[pending], high[pending])
            pending = pending[~(np.abs(step) < _SETTLED * self.deviations[pending].min(axis=1))]
        if len(rest := np.union1d(pending, np.flatnonzero(~overlapping))):
            found[rest] = self._bisect(rest, wanted[rest], low[rest], high[rest])
        return found

    def _newton_step(self, rows: Index, at: Array, wanted: Array) -> Array:
        """Return a step on the normal score of the distribution function, which is nearly linear."""
        deviations = self.deviations[rows]
        z = (at[:, None] - self.means[rows]) / deviations
        score = special.ndtri(special.ndtr(z) @ self.weights)
        with np.errstate(all="ignore"):
            slope = (np.exp(-(z**2) / 2) / deviations) @ self.weights * np.exp(score**2 / 2)
            return (special.ndtri(wanted) - score) / slope

    def _bisect(self, rows: Index, wanted: Array, low: Array, high: Array) -> Array:
        means, deviations = self.means[rows], np.maximum(self.deviations[rows], 1e-100)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = special.ndtr((middle[:, None] - means) / deviations) @ self.weights < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2
