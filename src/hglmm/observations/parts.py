"""The named predictors of a model, which users know as its parts, and what each means to a family."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.families import resolve
from hglmm.families.base import Family
from hglmm.families.links import LINKS
from hglmm.families.zeros import ZERO_PROBABILITY
from hglmm.observations.likelihood import Likelihood

MAIN, ZERO, DISPERSION = "main", "zero", "dispersion"
PART_LINKS = {ZERO: LINKS["logit"], DISPERSION: LINKS["log"]}
PART_RANGES = {ZERO: (-200.0, 34.0), DISPERSION: (-200.0, 200.0)}
"""Of each predictor: a probability must stay short of 1, and the cube of a dispersion must fit a float."""
_STAND_INS = {ZERO: "binomial", DISPERSION: "poisson"}
"""Families whose mean is a part's own inverse link."""


def parameter_of(part: str, family: Family) -> str | None:
    """Return the name of the parameter that a part's formula models, or None if the family has no such parameter."""
    names = [item.name for item in family.parameters if item.name not in family.locations]
    if part == ZERO:
        names = [ZERO_PROBABILITY] if family.without_zeros else []
    elif family.without_zeros:
        names = names[1:]
    return f"{family.label}.{names[0]}" if names and family.has_likelihood else None


def value_of(part: str, predictor: Array) -> Array:
    """Return the parameter that a part's predictor stands for."""
    return PART_LINKS[part].mean(np.clip(predictor, *PART_RANGES[part]))


def values_by_row(family: Family, values: Values, predictors: Mapping[str, Array]) -> Values:
    """Return `values` with an array in place of each parameter that follows one of the `predictors`."""
    own = {str(parameter_of(part, family)): value_of(part, one) for part, one in predictors.items() if part != MAIN}
    return cast(Values, {**values, **own})


def likelihood_of_part(likelihood: Likelihood, part: str | None) -> Likelihood:
    """Return the likelihood whose mean is what `part` predicts; None is the whole response.

    The main part is the response without its extra zeros.
    """
    if part in _STAND_INS:
        return Likelihood(*resolve(_STAND_INS[part], None), likelihood.rows)
    if part == MAIN and likelihood.family.without_zeros:
        return replace(likelihood, family=likelihood.family.without_zeros)
    return likelihood


def parts_read(family: Family, parts: Iterable[str], part: str | None) -> list[str]:
    """Return those of a model's `parts` that the `family` of one `part` reads, with its own predictor first."""
    if part not in (None, MAIN):
        return [str(part)]
    return [MAIN, *(one for one in parts if one != MAIN and parameter_of(one, family))]
