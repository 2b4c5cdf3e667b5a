"""Models that can be fitted as written, but are probably not what was meant."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from hglmm.base.errors import InputError, quoted
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.design.formula.factors import Categorical
from hglmm.design.formula.parser import Call, Formula
from hglmm.design.predictors import Predictors, Rows
from hglmm.design.response import ResponseReader
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import DISPERSION, MAIN, ZERO
from hglmm.terms.term import Term

_INSTEAD_OF_NOTHING = {
    ZERO: "would hold the share of zeros at a half. For no extra zeros, drop zero= and the family's prefix",
    DISPERSION: "would hold the dispersion at 1. For no residual variance, give fix={'residual.variance': 0}",
}
_LIKE_A_COUNT = re.compile(r"\(?n\)?|.*(freq|count|times).*", re.IGNORECASE)
_LIKE_A_LOGARITHM = re.compile(r".*(log|ln|off|eta|link).*|l\w*", re.IGNORECASE)
_WIDE_OFFSET = 3.0
"""A plain column that is positive, and spans more than this, is more likely an exposure than its logarithm."""


def refuse_misreadings(parts: Mapping[str, Predictors], frame: pd.DataFrame) -> None:
    """Raise InputError for an empty formula of a further part, or a factor that stands where a number must.

    Earlier releases fitted these, so a saved fit is not put through this.
    """
    for part, predictors in parts.items():
        formula = predictors.formula
        if part != MAIN and not (predictors.names or formula.offsets or formula.latent):
            raise InputError(f"{part}= has no terms, which {_INSTEAD_OF_NOTHING[part]}.")
        for call in formula.latent:
            if isinstance(call, Call) and "slope" in call.options:
                remedy = (
                    "Use by= for a copy in each level, or dummy() or a comparison such as I(sex == 'F') for 0 and 1"
                )
                _refuse_factor(call.options["slope"], predictors.scope(frame), f"In {call.text}: slope=", remedy)
        for offset in formula.offsets:
            _refuse_factor(offset, predictors.scope(frame), "An offset", "Give the numbers themselves")


def _refuse_factor(written: Expression, scope: Scope, role: str, remedy: str) -> None:
    value = written.value(scope)
    if isinstance(value, Categorical) or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise InputError(f"{role} takes a number, and {written.text} is a factor. {remedy}.")


def offset_advice(main: Predictors, likelihood: Likelihood) -> str | None:
    """Return a sentence if an offset looks like an exposure whose logarithm was forgotten."""
    offset = main.rows.offset
    if likelihood.link.name not in ("log", "cloglog") or len(main.formula.offsets) != 1:
        return None
    (written,) = main.formula.offsets
    is_wide = offset.min() > 0 and np.ptp(offset) > _WIDE_OFFSET
    if list(written.called()) or not is_wide or (_LIKE_A_LOGARITHM.fullmatch(written.text) and np.ptp(offset) < 30):
        return None
    return (
        f"offset({written.text}) is added as it is to the {likelihood.link.name} of the mean, and runs from "
        f"{offset.min():.3g} to {offset.max():.3g}. For an exposure, write offset(log({written.text}))."
    )


def notes(
    formulas: Mapping[str, Formula], main: Predictors, reader: ResponseReader, likelihood: Likelihood
) -> Iterator[str]:
    """Yield a note on each thing that is easily meant in another way."""
    for part, formula in formulas.items():
        if part != MAIN and formula.dot and formula.text != formulas[MAIN].text:
            yield f"In {part}=, the dot stands for every other column. In glmmTMB it stands for the main formula."
    if advice := offset_advice(main, likelihood):
        yield advice
    call = reader.response.call
    if call and call[0] == "Surv" and reader.family.is_normal and not call[1][0].call:
        yield (
            "These times are fitted as normal, since the family is gaussian, which is the default. For survival times, "
            "as in R's survreg, give the family weibull or lognormal."
        )
    if reader.weights and not reader.proportions:
        yield from _notes_on_weights(reader.weights.text, likelihood)


def _notes_on_weights(name: str, likelihood: Likelihood) -> Iterator[str]:
    family, weights = likelihood.family, likelihood.rows.weights
    are_whole = bool((weights % 1 == 0).all())
    if family.weights_divide_dispersion and are_whole and (weights > 1).any():
        if likelihood.rows.ends is not None or family.has_hurdle or _LIKE_A_COUNT.fullmatch(name):
            yield (
                "In this family a weight divides the variance of its row, as for a mean of several values. If the "
                "weights count repeated rows, give them as frequencies= instead."
            )
    elif likelihood.counts_rows and not are_whole and family.has_likelihood:
        yield (
            "The weights count each row as that many observations, so the standard errors change with their scale. "
            "For survey weights, use robust errors: cluster= takes the sampling unit, or a column of row numbers."
        )


def refuse_unseen_levels(terms: Iterable[Term], rows: Rows, likelihood: Likelihood) -> None:
    """Refuse loadings for a level whose responses are all zero, such as a species that was never seen."""
    is_absent = likelihood.one_sided & (likelihood.rows.y == 0)
    for term in (term for term in terms if term.has_loadings):
        is_seen = rows.sites[term.label].loadings[~is_absent].any(axis=0)
        if unseen := [name for name, seen in zip(term.amplitude.names, is_seen, strict=True) if not seen]:
            raise InputError(
                f"In {term.text}: {quoted(unseen, 10)} was never seen. Responses that are all zero say nothing of a "
                "level's loadings, so leave out its rows."
            )
