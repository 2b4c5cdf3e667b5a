"""The named predictors of a model, which users know as its parts, and what each means to a family."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.families import resolve
from hglmm.families.base import Family
from hglmm.families.links import LINKS, Link
from hglmm.observations.likelihood import Likelihood

MAIN, ZERO, DISPERSION, DETECTION = "main", "zero", "dispersion", "detection"
FURTHER_PARTS = (ZERO, DISPERSION, DETECTION)
_RANGES = {"logit": (-200.0, 34.0), "log": (-200.0, 200.0)}
"""Of a predictor, by its link: a probability must stay short of 1, and the cube of a dispersion must fit a float."""
_STAND_INS = {"logit": "binomial", "log": "poisson"}
"""Families whose mean is a part's own inverse link."""


def link_of(part: str, family: Family) -> Link:
    """Return the link of a further part."""
    return LINKS[{ZERO: family.zero_link, DISPERSION: "log", DETECTION: "logit"}[part]]


def within_range(part: str, family: Family, predictor: Array) -> Array:
    return np.clip(predictor, *_RANGES[link_of(part, family).name])


def parameter_of(part: str, family: Family) -> str | None:
    """Return the name of the parameter that a part's formula models, or None if the family has no such parameter."""
    names = [item.name for item in family.parameters if item.name not in family.locations]
    if part == ZERO:
        names = names[:1] if family.without_zeros else []
    elif part == DETECTION:
        names = []  # It acts through the visits, and through no one value of a row.
    elif family.without_zeros:
        names = names[1:]
    return f"{family.label}.{names[0]}" if names and family.has_likelihood else None


def value_of(part: str, family: Family, predictor: Array) -> Array:
    """Return the parameter that a part's predictor stands for."""
    return link_of(part, family).mean(within_range(part, family, predictor))


def values_by_row(family: Family, values: Values, predictors: Mapping[str, Array]) -> Values:
    """Return `values` with an array in place of each parameter that follows one of the `predictors`."""
    names = {part: parameter_of(part, family) for part in predictors if part != MAIN}
    own = {name: value_of(part, family, predictors[part]) for part, name in names.items() if name}
    return cast(Values, {**values, **own})


def likelihood_of_part(likelihood: Likelihood, part: str | None) -> Likelihood:
    """Return the likelihood whose mean is what `part` predicts; None is the whole response.

    The main part is the response without its extra zeros.
    """
    if part in FURTHER_PARTS:
        return Likelihood(*resolve(_STAND_INS[link_of(str(part), likelihood.family).name], None), likelihood.rows)
    if part == MAIN and likelihood.family.without_zeros:
        return replace(likelihood, family=likelihood.family.without_zeros)
    return likelihood


def parts_read(family: Family, parts: Iterable[str], part: str | None) -> list[str]:
    """Return those of a model's `parts` that the `family` of one `part` reads, with its own predictor first."""
    if part not in (None, MAIN):
        return [str(part)]
    return [MAIN, *(one for one in parts if one != MAIN and parameter_of(one, family))]
