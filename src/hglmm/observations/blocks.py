"""A model's likelihood as a product over blocks of observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Index
from hglmm.families import resolve
from hglmm.families.base import Response
from hglmm.observations.censoring import Censored
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import ZERO


@dataclass(frozen=True)
class Observations:
    """A family on some of the model's `rows`. It reads the predictors `parts`, of which the first is its own η."""

    likelihood: Likelihood
    rows: Index
    parts: tuple[str, ...]


def blocks_of_observations(likelihood: Likelihood, parts: Sequence[str]) -> list[Observations]:
    """Return the factors of a likelihood that share no predictor and no parameter. Most models have one.

    A hurdle has two: the positive values, and whether each row is zero.
    """
    family, response = likelihood.family, likelihood.rows
    every_row = np.arange(len(response.y))
    if not (family.has_hurdle and family.without_zeros):
        plain = Likelihood(family, likelihood.link, response) if likelihood.varying else likelihood
        return [Observations(plain, every_row, tuple(parts))]
    positive_rows = np.flatnonzero(response.y)
    positive_family = family.without_zeros if response.ends is None else Censored(family.without_zeros)
    positive = Likelihood(positive_family, likelihood.link, response.take(positive_rows))
    ones = np.ones(len(every_row))
    is_zero = Response(1.0 * (response.y == 0), ones, response.weights if likelihood.counts_rows else ones)
    return [
        Observations(positive, positive_rows, tuple(part for part in parts if part != ZERO)),
        Observations(Likelihood(*resolve("binomial", None), is_zero), every_row, (ZERO,)),
    ]
