"""The loadings of a term whose levels share a few latent processes."""

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.errors import InputError, choose, quoted
from hglmm.design.design import Design
from hglmm.estimators.estimate import Estimate
from hglmm.results.prediction import COLUMNS
from hglmm.terms.term import Term


def term_with_loadings(design: Design, label: str | None) -> Term:
    """Return the term with this label; or with None, the only one that has loadings."""
    terms = {term.label: term for term in design.terms if term.has_loadings}
    if not terms:
        raise InputError("The model has no loadings. Add rr(0 + species | site, d=2), or give a term loadings=.")
    if label is None and len(terms) > 1:
        raise InputError(f"Several terms have loadings. Name one of {quoted(terms)}.")
    return terms[next(iter(terms)) if label is None and len(terms) == 1 else choose("term with loadings", label, terms)]


def table(estimate: Estimate, term: Term, alpha: float) -> pd.DataFrame:
    """Return the table of `Fit.loadings`."""
    root, slopes = term.amplitude.root(term.own(estimate.record.values))
    free = {term.names[name]: slope for name, slope in slopes.items() if term.names[name] in estimate.record.free}
    variances = np.diag(estimate.covariance_with(list(free)))[len(estimate.record.beta) :]
    errors = np.sqrt(
        sum((variance * slope for variance, slope in zip(variances, free.values(), strict=True)), 0 * root)
    )
    errors = np.where(errors > 0, errors, np.nan)
    reach = special.ndtri(1 - alpha / 2) * errors
    index = pd.MultiIndex.from_product([term.amplitude.names, range(1, root.shape[1] + 1)], names=["level", "factor"])
    return pd.DataFrame(np.reshape([root, errors, root - reach, root + reach], (4, -1)).T, index, COLUMNS)
