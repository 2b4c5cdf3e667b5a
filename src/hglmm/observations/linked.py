"""A likelihood in which the probability of a zero, or the dispersion, follows a linear predictor ζ of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.parameters import INF, Parameter
from hglmm.families.links import Slopes
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import ZERO, link_of, values_by_row, within_range


@dataclass(frozen=True)
class Side:
    """The linear predictor ζ = offset + matrix·γ of the family's parameter `name`.

    The matrix is (n, q), and `offset` may be a column.
    """

    part: str
    name: str
    matrix: Array
    offset: Array

    @cached_property
    def coefficients(self) -> list[str]:
        return [f"{self.part}[{place}]" for place in range(self.matrix.shape[1])]

    def predictor(self, values: Values) -> Array:
        return self.offset + (self.matrix @ [values[name] for name in self.coefficients]).reshape(self.offset.shape)

    def constant(self, level: float) -> dict[str, float]:
        """Return the coefficients that bring ζ nearest to `level` in every row. The matrix must be orthonormal."""
        return dict(zip(self.coefficients, (level - self.offset) @ self.matrix / len(self.matrix), strict=True))

    def spread(self, slopes: Array) -> dict[str, Array]:
        """Convert derivatives in ζ, with the rows on the axes of `offset`, to derivatives in each coefficient γ."""
        return {
            name: slopes * column.reshape(self.offset.shape)
            for name, column in zip(self.coefficients, self.matrix.T, strict=True)
        }


@dataclass(frozen=True)
class Linked(Likelihood):
    """A likelihood with further linear predictors, its `sides`.

    Their coefficients γ are among its parameters, so a search moves them with the hyperparameters. They cannot be
    integrated out as REML does the others: the joint mode of a dispersion and the latent effects is far from their
    posterior.
    """

    sides: tuple[Side, ...] = ()

    @property
    def has_sides(self) -> bool:
        return True

    def take(self, rows: Index | slice) -> "Linked":
        sides = tuple(replace(side, matrix=side.matrix[rows], offset=side.offset[rows]) for side in self.sides)
        return replace(self, rows=self.rows.take(rows), sides=sides)

    def as_column(self) -> "Linked":
        sides = tuple(replace(side, offset=side.offset[:, None]) for side in self.sides)
        return replace(self, rows=self.rows.as_column(), sides=sides)

    @property
    def plain(self) -> Likelihood:
        """The same likelihood with a constant in place of each side's formula."""
        return Likelihood(self.family, self.link, self.rows)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (item for item in self.plain.parameters if item.name not in {side.name for side in self.sides})
        return *own, *(Parameter(name, -INF, start=0.0) for side in self.sides for name in side.coefficients)

    @property
    def locations(self) -> list[str]:
        return [*super().locations, *(name for side in self.sides if side.part == ZERO for name in side.coefficients)]

    @property
    def mean_has_parameters(self) -> bool:
        return True

    def _own(self, values: Values) -> list[Any]:
        predictors = {side.part: side.predictor(values) for side in self.sides}
        return super()._own(values_by_row(self.family, values, predictors))

    def _chained(self, slopes: Mapping[str, Any], values: Values) -> dict[str, Array]:
        """Convert the derivatives in each side's parameter to derivatives in its ζ, by the chain rule."""
        found = {name: np.array(one) for name, one in slopes.items()}
        for side in self.sides:
            zeta = within_range(side.part, self.family, side.predictor(values))
            found[side.name] *= link_of(side.part, self.family).slopes(zeta)[0]
        return found

    def _spread(self, found: dict[str, Array]) -> dict[str, Array]:
        for side in self.sides:
            found |= side.spread(found.pop(side.name))
        return found

    def predictor_derivatives(self, eta: Array, values: Values) -> dict[str, Array]:
        """Return ∂ℓ, ∂d and ∂W, (3, n), in each of the family's parameters, or in its ζ."""
        return self._chained(Likelihood.parameter_derivatives(self, eta, values), values)

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        return {name: (a, b, c) for name, (a, b, c) in self._spread(self.predictor_derivatives(eta, values)).items()}

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        return self._spread(self._chained(super().parameter_scores(eta, values), values))

    def unscaled(self, values: Values) -> Values:
        return values
