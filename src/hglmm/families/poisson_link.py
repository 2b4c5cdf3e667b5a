"""Thorson's (2018) delta model, in which the chance of a catch and its size both follow from a density of groups."""

from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Response
from hglmm.families.links import Slopes
from hglmm.families.zeros import Hurdle

_LEAST_DENSITY = 1e-80


class PoissonLink(Hurdle):
    """A row meets a Poisson number of groups, with the mean D, its first parameter. exp t is the weight of a group.

    So P(y > 0) is p = 1 − exp(−D), a positive value has the mean D·exp(t)/p, and the response D·exp(t). The positive
    values depend on D too, so unlike a hurdle's, the likelihood is no product.
    """

    prefix = "poisson_link"
    zero_link = "log"
    has_hurdle = False

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.links = ("log",)
        self.parameters = (Parameter("density"), *base.parameters)

    @property
    def has_two_stages(self) -> bool:
        return True

    @property
    def dispersion_moves_mean(self) -> bool:
        return False

    @staticmethod
    def _chance_and_shifted(t: Array, density: float) -> tuple[Array, Array]:
        """Return p, and the log of the mean of a positive value."""
        least = np.maximum(density, _LEAST_DENSITY)
        chance = -np.expm1(-least)
        return chance, t + np.log(least / chance)

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        chance, shifted = self._chance_and_shifted(t, values[0])
        positive = np.log(chance) + self.base.log_density(self._positive(rows), shifted, *values[1:])
        return np.where(rows.y == 0, -values[0], positive)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        return super().derivatives(rows, self._chance_and_shifted(t, values[0])[1], *values)

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        chance, shifted = self._chance_and_shifted(t, values[0])
        density, is_zero = np.maximum(values[0], _LEAST_DENSITY), rows.y == 0
        odds_of_zero = np.exp(-density) / chance
        # The slope of log(D/p); by its series where the difference would cancel.
        rise = np.where(density < 1e-4, 0.5 - density / 12, 1 / density - odds_of_zero)
        first, second, third = self.derivatives(rows, t, *values)
        own = np.where(is_zero, -1, odds_of_zero + first * rise), second * rise, third * rise
        others = self.base.parameter_derivatives(self._positive(rows), shifted, *values[1:])
        return [own, *((a * ~is_zero, b * ~is_zero, c * ~is_zero) for a, b, c in others)]

    def mean_of(self, rows: Response, t: Array, *values: float) -> Array:
        return values[0] * self.base.mean(t)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        chance, shifted = self._chance_and_shifted(t, values[0])
        return chance * (
            self.base.variance(rows, shifted, *values[1:]) + np.exp(-values[0]) * self.base.mean(shifted) ** 2
        )

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return super().distribution(rows, self._chance_and_shifted(t, values[0])[1], np.exp(-values[0]), *values[1:])

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        zeros = (np.sum(rows.y == 0) + 0.5) / (len(rows.y) + 1)
        return (-float(np.log(zeros)), *self.base.starts(rows.take(np.flatnonzero(rows.y)), noise))

    def first_mean(self, rows: Response) -> Array:
        typical = np.median(rows.y[rows.y > 0]) if rows.y.any() else 1.0
        return self.base.first_mean(replace(rows, y=np.where(rows.y > 0, rows.y, typical)))

    def saturated(self, rows: Response, *values: float) -> Array:
        best = self.base.saturated(self._positive(rows), *values[1:])
        return best - self._chance_and_shifted(0 * best, values[0])[1]
