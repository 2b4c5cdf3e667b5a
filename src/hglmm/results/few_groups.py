"""Coefficients that only a few groups inform, whose tests need fewer degrees of freedom than the rows suggest."""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, unique_rows
from hglmm.base.errors import quoted
from hglmm.design.design import Design
from hglmm.estimators.estimate import Estimate
from hglmm.terms.pattern import Groups
from hglmm.terms.term import Term, random_terms

MANY = 60
"""With more groups or degrees of freedom than this, a t test is all but a z test."""
_FEW = 15
"""With no more groups than this, a test on n − p degrees of freedom rejects over 7% of the time at 5%."""
_MOST_BIAS = 0.75


def _count_groups(design: Design) -> dict[Term, int]:
    """Return the number of groups of each random term; nothing if some term is not one of independent groups.

    Under a field, Satterthwaite's method can give less than one degree of freedom.
    """
    terms = random_terms(design.terms)
    if not all(isinstance(term.pattern, Groups) for term in terms):
        return {}
    return {term: len(unique_rows(design.rows.sites[term.label].points)[0]) for term in terms}


def usual_rule(design: Design, estimate: Estimate) -> str | None:
    """Return the `df` that stands where the user gave none: for a residual covariance Satterthwaite's, as in mmrm."""
    return "satterthwaite" if design.residual and estimate.record.adjusts_df else None


def needs_satterthwaite(design: Design, estimate: Estimate) -> bool:
    """Whether the fit's tests take Satterthwaite's degrees of freedom without being asked."""
    return estimate.record.adjusts_df and min(_count_groups(design).values(), default=MANY + 1) <= MANY


def allowing_for_bias(degrees: Array, bias: Array) -> Array:
    """Return degrees of freedom that allow for variances being too small by the share `bias`, as ML's are.

    The right test has (1 − bias) of the `degrees`, and a standard error that is larger by 1/√(1 − bias). The degrees
    returned give the same 5% test with the standard error as it is.
    """
    kept = 1 - np.clip(bias, 0, _MOST_BIAS)
    critical = special.stdtrit(degrees * kept, 0.975) / np.sqrt(kept)
    return np.where(kept < 1, np.minimum(special.stdtridf(0.975, critical), degrees), degrees)


def _between_groups(design: Design, term: Term) -> list[str]:
    """Return the coefficients that only the term's groups inform: those of its slopes, or constant within each
    group."""
    part = design.parts[term.part]
    if not design.rows.sites[term.label].is_direct:
        return []
    codes = unique_rows(design.rows.sites[term.label].points)[1]
    first = np.unique(codes, return_index=True)[1]
    is_constant = (part.rows.matrix == part.rows.matrix[first][codes]).all(axis=0)
    pairs = zip(part.names, is_constant, strict=True)
    return [name for name, constant in pairs if name != "Intercept" and (constant or name in term.amplitude.names)]


def notes(design: Design, estimate: Estimate) -> list[str]:
    """Return a note if the fit's tests count the rows where only a few groups inform a coefficient."""
    if estimate.record.adjusts_df or not estimate.estimator.maximizes_likelihood:
        return []
    for term, count in _count_groups(design).items():
        if count <= _FEW and 2 * count <= len(design.used) and (names := _between_groups(design, term)):
            return [
                f"Only {count} groups of {term.text} inform {quoted(names)}, but the tests count all the rows, so "
                "their p-values are too small. Use tidy(df='satterthwaite'), or leave method at its default."
            ]
    return []
