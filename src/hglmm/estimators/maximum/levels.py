"""The level of a parameter that has a formula, as in `dispersion=`, for further starts to treat as a constant."""

from dataclasses import replace
from typing import cast

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import Space
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import Linked
from hglmm.observations.parts import link_of, value_of

_RUNAWAY_ERROR = 10.0
"""A coefficient with a larger standard error, on a log or logit scale, has run off to where the likelihood is flat."""


class Levels:
    """Stands in for the formulas of a `likelihood` by the family's own `parameters`, which they replace."""

    def __init__(self, likelihood: Likelihood, space: Space) -> None:
        self._family, self._space = likelihood.family, space
        linked = cast(Linked, likelihood)
        self._sides = linked.sides if likelihood.has_sides else ()
        starts = self.at(space.start)
        replaced = [item for item in linked.plain.parameters if item.name in starts] if starts else []
        self.parameters = [replace(item, start=starts[item.name]) for item in replaced]

    def at(self, values: Values) -> dict[str, float]:
        """Return each parameter at the mean of its predictor."""
        return {
            side.name: float(value_of(side.part, self._family, side.predictor(values).mean())) for side in self._sides
        }

    def runaways(self, errors: Array) -> list[str]:
        """Return the coefficients of each formula in which one has run off, given the search's standard `errors`."""
        vague = {name for name, error in zip(self._space.names, errors, strict=False) if error > _RUNAWAY_ERROR}
        return [name for side in self._sides if vague.intersection(side.coefficients) for name in side.coefficients]

    def to_coefficients(self, values: Values) -> Values:
        """Return `values` without the stand-ins. A formula whose level they changed becomes that constant."""
        found, held = dict(values), self.at(values)
        for side in self._sides:
            if (level := found.pop(side.name)) != held[side.name]:
                found |= side.constant(float(link_of(side.part, self._family)(np.array(level))))
        return found
