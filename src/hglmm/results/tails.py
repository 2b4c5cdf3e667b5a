"""Rows whose expected value is all tail: it comes from values that are all but impossible, as far beyond the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, listing, plural, warn
from hglmm.design.design import Design
from hglmm.design.predictors import right_side
from hglmm.families.links import bounded_exp
from hglmm.observations.parts import MAIN
from hglmm.posterior.predictive import Predictive
from hglmm.tables import table
from hglmm.tables.columns import Kind

_MANY = 0.25
"""The share of such rows that must be out of range in a covariate, for it to be named as a cause."""
_LARGE, _LOPSIDED = 0.25, 10.0
"""A mean is lopsided if it is over the first share of the average response, and the second multiple of its median."""
_NEGLIGIBLE = 0.02
"""A mean under this share of the average response is as good as zero, whether or not it is all tail."""


def that_matter(design: Design, predictive: Predictive, alpha: float, part: str | None) -> Array:
    """Return which rows are all tail, and have a mean that is large enough to mislead."""
    if predictive.likelihood.family.scale == "logit":
        return np.zeros(len(predictive.mean), bool)  # No tail can take a probability far.
    return predictive.robust_moments(alpha)[2] & ~(predictive.mean < _NEGLIGIBLE * _usual(design, predictive, part))


def lopsided_medians(design: Design, predictive: Predictive, is_beyond: Array, part: str | None) -> Array:
    """Return the median of each row beyond the data whose mean is large, and many times that median; else NaN.

    Such a mean may lie just within its limits. Beyond the data it is no better than one that is all tail.
    """
    medians = np.full(len(predictive.mean), np.nan)
    if predictive.likelihood.family.scale == "log":
        large = np.flatnonzero(is_beyond & (predictive.mean > _LARGE * _usual(design, predictive, part)))
        if len(large):
            medians[large] = predictive.take(large).response(1.0)[2]
    return np.where(predictive.mean > _LOPSIDED * medians, medians, np.nan)


def _usual(design: Design, predictive: Predictive, part: str | None) -> Array | float:
    """Return the average response; under a log link, at each row's own offset."""
    if part not in (None, MAIN):
        return 1.0
    average = float(np.abs(design.likelihood.rows.proportion).mean())
    if design.likelihood.link.name != "log" or predictive.offset is None:
        return average
    return average * bounded_exp(predictive.offset - special.logsumexp(design.rows.offset, b=1 / len(design.rows)))


def out_of_range(design: Design, rows: pd.DataFrame) -> dict[str, Array]:
    """Return which `rows` lie beyond the data, by a description of each covariate."""
    schema, likelihood, found = design.predictors.schema, design.likelihood, {}
    # An offset is known exactly, however large it is; and a new group or place has no more than its prior variance.
    read = right_side(*(replace(formula, offsets=()) for formula in design.formulas.values()))
    covariates = {name for expression in read for name in expression.names()} & set(rows)
    names = [
        name for name in design.columns([]) if name in covariates and schema.kinds[name] in (Kind.NUMBER, Kind.TIME)
    ]
    asked, fitted, whose = schema.conform(table.select(rows, names)), design.frame.iloc[design.used], "the data"
    if likelihood.family.has_two_stages:
        fitted, whose = fitted[likelihood.rows.y != 0], "the rows that are not zero"
    for name in names:
        known, wanted = schema.numbers(fitted[name]), schema.numbers(asked[name])
        ends = fitted[name].iloc[[known.argmin(), known.argmax()]]
        least, most = (f"{end:.4g}" if isinstance(end, float) else end for end in ends)
        found[f"'{name}' ({whose} have {least} to {most})"] = (wanted < known.min()) | (wanted > known.max())
    return found


def warn_of(design: Design, rows: pd.DataFrame) -> None:
    """Warn that these new `rows` were given their medians, if there are any."""
    if not len(rows):
        return
    beyond = [words for words, each in out_of_range(design, rows).items() if each.mean() >= _MANY]
    cause = f"They are out of range in {listing(beyond)}." if beyond else "They lie in gaps in the data."
    warn(
        f"The mean of {plural(len(rows), 'new row')} is so uncertain that it comes from values that are all but "
        f"impossible, so the median stands in its place. {cause} They widen the limits of any total too, so consider "
        "leaving them out.",
        DataWarning,
    )
