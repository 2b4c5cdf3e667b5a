"""The distribution of η at some rows: one normal, or a weighted mixture of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Conditional


@dataclass(frozen=True)
class Nudge:
    """The hyperparameters and the means of η, after a move of `step` standard errors."""

    values: dict[str, float]
    means: Array
    step: float


@dataclass(frozen=True)
class Mixture:
    """`means` and `deviations` have a row for each row of data, and a column for each part.

    `nudges` are for the error of the family's own parameters: see `Conditional.nudged`.
    """

    weights: Array
    means: Array
    deviations: Array
    values: list[dict[str, float]]
    nudges: tuple[Nudge, ...] = ()

    @classmethod
    def of(cls, conditionals: Iterable[Conditional], rows: Rows) -> "Mixture":
        weights, means, variances, values, nudged = zip(
            *((part.weight, *part.moments(rows), part.values, part.nudged) for part in conditionals), strict=True
        )
        nudges = tuple(Nudge(one.values, one.mean(rows), one.weight) for one in nudged[0])
        return cls(np.array(weights), np.column_stack(means), np.sqrt(np.column_stack(variances)), list(values), nudges)

    def widened(self, moves: Array) -> "Mixture":
        """With further independent errors, one in each column of `moves`."""
        deviations = np.hypot(self.deviations, np.linalg.norm(moves, axis=1, keepdims=True))
        return Mixture(self.weights, self.means, deviations, self.values)

    @property
    def shifts(self) -> Array:
        """How far each row's η follows one standard error along each nudge."""
        return np.reshape([(one.means - self.mean) / one.step for one in self.nudges], (-1, len(self.means))).T

    @property
    def values_by_name(self) -> dict[str, Any]:
        """Each hyperparameter as an array over the parts, or as a number where there is only one."""
        if len(self.values) == 1:
            return self.values[0]
        return {name: np.array([values[name] for values in self.values]) for name in self.values[0]}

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
        for _ in range(30):
            middle = (low + high) / 2
            short = special.ndtr((middle[:, None] - self.means) / spread) @ self.weights < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2
