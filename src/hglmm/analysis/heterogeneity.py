"""How much the rows of a meta-analysis differ beyond their known sampling errors."""

import numpy as np
import pandas as pd
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.results.fit import Fit, checked
from hglmm.terms.term import random_terms


def _weighted_fit(fit: Fit) -> tuple[Array, Array]:
    """Return the standardized residuals and the leverages of the fixed part alone, by weighted least squares."""
    rows, response = fit.design.rows, fit.design.likelihood.rows
    roots = np.sqrt(response.weights)
    basis, target = np.linalg.qr(roots[:, None] * rows.matrix)[0], roots * (response.y - rows.offset)
    return target - basis @ (basis.T @ target), (basis**2).sum(axis=1)


def typical_sampling_variance(fit: Fit) -> float:
    """Return Higgins and Thompson's typical variance: (k − p) / Σ w(1 − h), for weights w and leverages h."""
    leverages = _weighted_fit(fit)[1]
    return float((1 - leverages).sum() / (fit.design.likelihood.rows.weights @ (1 - leverages)))


def heterogeneity(fit: Fit) -> pd.Series:
    """Return the heterogeneity of a model with `se=`, as metafor defines it.

    `tau2` is the variance of the latent terms, and `I2` its share of the total, in percent. `H2` is the total over the
    typical sampling variance. Cochran's `Q`, on `df` degrees of freedom, has the `pvalue` of no heterogeneity beyond
    the covariates. With no latent term, `I2` and `H2` come from Q.
    """
    design = checked(fit).design
    if not design.outcome.errors:
        raise InputError("heterogeneity needs the known errors of a model with se=. For other models, use icc.")
    if fit.df_resid < 1 or design.likelihood.rows.ends is not None:
        raise InputError("heterogeneity needs more rows than coefficients, and none of them censored.")
    terms, values = random_terms(design.terms), fit.estimate.record.values | fit.estimate.record.shown
    tau2 = float(sum(term.variances(values, design.rows.sites[term.label]).mean() for term in terms))
    q = float((_weighted_fit(fit)[0] ** 2).sum())
    ratio = 1 + tau2 / typical_sampling_variance(fit) if terms else q / fit.df_resid
    found = {"tau2": tau2, "I2": 100 * max(1 - 1 / max(ratio, 1e-300), 0), "H2": ratio, "Q": q, "df": fit.df_resid}
    return pd.Series(found | {"pvalue": special.chdtrc(fit.df_resid, q)})
