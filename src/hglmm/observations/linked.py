"""A likelihood in which the probability of a zero, or the dispersion, follows a linear predictor ζ of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.parameters import INF, Parameter
from hglmm.families.base import Family
from hglmm.families.links import LINKS, Slopes
from hglmm.families.zeros import ZERO_PROBABILITY, WithZeros
from hglmm.observations.censoring import uncensored
from hglmm.observations.likelihood import Likelihood

MAIN, ZERO, DISPERSION = "main", "zero", "dispersion"
PART_LINKS = {ZERO: LINKS["logit"], DISPERSION: LINKS["log"]}
_REACHES = {ZERO: (-200.0, 34.0), DISPERSION: (-200.0, 200.0)}
"""Of ζ: a probability must stay short of 1, and the cube of a dispersion must fit a float."""


def parameter_of(part: str, family: Family) -> str | None:
    """The name of the parameter that a part's formula is for, if the family has one."""
    has_zeros = isinstance(uncensored(family), WithZeros)
    others = [item.name for item in family.parameters[has_zeros:] if item.name not in family.locations]
    names = [ZERO_PROBABILITY] * has_zeros if part == ZERO else others
    return f"{family.label}.{names[0]}" if names and family.has_likelihood else None


def value_of(part: str, predictor: Array) -> Array:
    return PART_LINKS[part].mean(np.clip(predictor, *_REACHES[part]))


def varied(family: Family, values: Values, predictors: Mapping[str, Array]) -> Values:
    """With a value for each row in place of those that follow a formula. A family takes either kind."""
    own = {str(parameter_of(part, family)): value_of(part, one) for part, one in predictors.items() if part != MAIN}
    return cast(Values, {**values, **own})


@dataclass(frozen=True)
class Side:
    """ζ = offset + matrix·γ, for the family's parameter `name`. The matrix is (n, q), and `offset` may be a column."""

    part: str
    name: str
    matrix: Array
    offset: Array

    @cached_property
    def coefficients(self) -> list[str]:
        return [f"{self.part}[{place}]" for place in range(self.matrix.shape[1])]

    def predictor(self, values: Values) -> Array:
        return self.offset + (self.matrix @ [values[name] for name in self.coefficients]).reshape(self.offset.shape)

    def spread(self, slopes: Array) -> dict[str, Array]:
        """From derivatives in ζ, with the rows on the axes of `offset`, to those in each of γ."""
        return {
            name: slopes * column.reshape(self.offset.shape)
            for name, column in zip(self.coefficients, self.matrix.T, strict=True)
        }


@dataclass(frozen=True)
class Linked(Likelihood):
    """The coefficients γ of its `sides` are among its parameters, so a search moves them beside the hyperparameters.
    They cannot be integrated out as REML does the others: the joint mode of a dispersion and the latent effects is far
    from their posterior."""

    sides: tuple[Side, ...] = ()

    def take(self, rows: Index | slice) -> "Linked":
        sides = tuple(replace(side, matrix=side.matrix[rows], offset=side.offset[rows]) for side in self.sides)
        return replace(self, rows=self.rows.take(rows), sides=sides)

    def as_column(self) -> "Linked":
        sides = tuple(replace(side, offset=side.offset[:, None]) for side in self.sides)
        return replace(self, rows=self.rows.as_column(), sides=sides)

    @property
    def plain(self) -> Likelihood:
        """With a constant in place of each formula."""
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
        return super()._own(varied(self.family, values, {side.part: side.predictor(values) for side in self.sides}))

    def _chained(self, slopes: Mapping[str, Any], values: Values) -> dict[str, Array]:
        """With the derivatives in a side's parameter turned into those in its ζ."""
        found = {name: np.array(one) for name, one in slopes.items()}
        for side in self.sides:
            found[side.name] *= PART_LINKS[side.part].slopes(np.clip(side.predictor(values), *_REACHES[side.part]))[0]
        return found

    def _spread(self, found: dict[str, Array]) -> dict[str, Array]:
        for side in self.sides:
            found |= side.spread(found.pop(side.name))
        return found

    def predictor_derivatives(self, eta: Array, values: Values) -> dict[str, Array]:
        """∂ℓ, ∂d and ∂W, (3, n), in each of the family's parameters, or in its ζ."""
        return self._chained(Likelihood.parameter_derivatives(self, eta, values), values)

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        return {name: (a, b, c) for name, (a, b, c) in self._spread(self.predictor_derivatives(eta, values)).items()}

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        return self._spread(self._chained(super().parameter_scores(eta, values), values))

    def unscaled(self, values: Values) -> Values:
        return values
