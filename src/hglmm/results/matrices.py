"""The covariance of a term's effects, as a labelled table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hglmm.base.arrays import Values
from hglmm.base.errors import choose
from hglmm.design.design import Design
from hglmm.terms.term import Term, random_terms

RESIDUAL = "residual"


def effect_names(term: Term) -> pd.Index:
    return pd.Index([name or "Intercept" for name in term.amplitude.names])


def covariance(term: Term, values: Values) -> pd.DataFrame:
    names, matrix = effect_names(term), term.amplitude.covariance(term.own(values))[0]
    # An amplitude stands a tiny variance in for zero, to keep its derivatives finite.
    return pd.DataFrame(np.where(np.abs(matrix) < 1e-23 * abs(term.all_parameters[0].start), 0, matrix), names, names)


def correlation(term: Term, values: Values) -> pd.DataFrame:
    table = covariance(term, values)
    deviations = np.sqrt(np.diag(table))
    return table / np.where(np.outer(deviations, deviations) > 0, np.outer(deviations, deviations), np.nan)


def by_label(
    design: Design, values: Values, label: str | None, matrix: Callable[[Term, Values], pd.DataFrame]
) -> pd.DataFrame:
    """Return the `matrix` of the term with this label. "residual" is also that of all arms, or the one variance."""
    terms = {term.label: term for term in random_terms(design.terms)}
    arms = {name[len(RESIDUAL) + 1 : -1]: term for name, term in terms.items() if term.is_residual and name != RESIDUAL}
    noise = values.get(f"{RESIDUAL}.variance") if design.likelihood.family.is_normal else None
    labels = [*terms, *([RESIDUAL] if arms or noise is not None else [])]
    if label is None and (len(terms) == 1 or len(terms) == len(arms)):
        label = RESIDUAL if arms or not terms else labels[0]
    if choose("term", label, labels) in terms:
        return matrix(terms[str(label)], values)
    if arms:
        return pd.concat({arm: matrix(term, values) for arm, term in arms.items()})
    return pd.DataFrame(noise if matrix is covariance else 1.0, [RESIDUAL], [RESIDUAL])
