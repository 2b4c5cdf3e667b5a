"""Tests of one fit's terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from hglmm.analysis.ratios import deviance, ratio_test, require_likelihood
from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, InputError, quoted, warn
from hglmm.design.coefficients import prefix
from hglmm.design.design import Design
from hglmm.design.fixed import independent_columns
from hglmm.design.predictors import Predictors
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN
from hglmm.results.fit import Fit, checked
from hglmm.results.wald import Degrees, Wald
from hglmm.runtime.parallel import Failure, Workers, count_failures

_TYPES = {2: 2, 3: 3, "2": 2, "3": 3, "II": 2, "III": 3}
_SAME_ANGLE = 1e-7
"""Subspaces at a smaller angle differ only by rounding."""


def _containing(predictors: Predictors, term: str) -> list[str]:
    """Return the interactions that contain all of the term's factors."""
    factors = predictors.coding.factors_by_term
    return [other for other, own in factors.items() if factors[term] < own]


def _type_two_hypothesis(design: Design, part: str, term: str, covariance: Array) -> Array:
    """Return the combinations of the term and its interactions that are uncorrelated with the interactions alone."""
    places = design.coefficients.by_term
    testable = design.coefficients.testable
    above = [place for other in _containing(design.parts[part], term) for place in places[prefix(part) + other]]
    both, held = testable([*places[prefix(part) + term], *above]), testable(above)
    if not len(held):
        return both
    both, held = (rows / np.sqrt(np.einsum("ij,ij->i", rows @ covariance, rows))[:, None] for rows in (both, held))
    return np.linalg.svd(held @ covariance @ both.T)[2][len(held) :] @ both


def _type_three_hypotheses(design: Design, part: str) -> dict[str, Array | None]:
    """Return each term's coefficients under sum-to-zero contrasts; None where empty cells leave them undetermined."""
    predictors = design.parts[part]
    found: dict[str, Array | None] = {}
    matrix, places = predictors.sum_coded()
    kept, null = independent_columns(matrix)
    lengths = np.linalg.norm(matrix[:, kept], axis=0)
    recoding = np.zeros((matrix.shape[1], len(predictors.names)))
    solution = np.linalg.lstsq(matrix[:, kept] / lengths, predictors.rows.matrix, rcond=1e-14)[0]
    recoding[kept] = solution / lengths[:, None]
    for term, own in places.items():
        rows = design.coefficients.widened(part, recoding[own])[:, design.kept]
        found[term] = None if null[own].any() else rows
    return found


def _same_span(first: Array, second: Array) -> bool:
    return len(first) == len(second) and bool((linalg.subspace_angles(first.T, second.T) < _SAME_ANGLE).all())


def _hypotheses(fit: Fit, kind: int | None, wald: Wald) -> tuple[dict[str, Array], list[str]]:
    """Return each term's hypothesis matrix, and the terms that are tested at the baseline level of another factor."""
    design = fit.design
    basis = fit.estimate.basis
    found, at_baseline = {}, []
    for part, predictors in design.parts.items():
        factors = predictors.coding.factors_by_term
        inner = [term for term in factors if term != "Intercept" and _containing(predictors, term)]
        averaged = _type_three_hypotheses(design, part) if inner and kind != 2 else {}
        for term in (term for term in factors if term != "Intercept"):
            name = prefix(part) + term
            rows = design.coefficients.testable(design.coefficients.by_term[name])
            found[name] = rows
            if term not in inner:
                continue
            if kind == 2:
                found[name] = _type_two_hypothesis(design, part, term, basis @ wald.covariance @ basis.T)
                continue
            wanted = averaged[term]
            if kind == 3 and wanted is not None:
                found[name] = wanted
            elif kind == 3:
                raise InputError(
                    f"'{name}' has no type III test, since the data lack some combination of levels. Use type=2."
                )
            elif len(rows) and (wanted is None or not _same_span(rows @ basis, wanted @ basis)):
                at_baseline.append(name)
    return found, at_baseline


def wald_tests(fit: Fit, kind: Any, df: Degrees, cluster: Any) -> pd.DataFrame:
    """Return a Wald test of each fixed term, of type `kind`, and then each smooth's own test."""
    if kind is not None and not (isinstance(kind, int | np.integer | str) and kind in _TYPES):
        raise InputError(f"type must be 2 or 3, not {kind!r}. For terms in order, as type I, use test='deviance'.")
    wald = Wald(fit.design, fit.estimate, df, cluster)
    hypotheses, at_baseline = _hypotheses(fit, _TYPES.get(kind), wald)
    smooths = fit.smooths.set_axis(["df", "chi2", "pvalue"], axis=1)
    tests = [*map(wald.together, hypotheses.values()), *smooths.to_dict("records")]
    table = pd.DataFrame(tests, [*hypotheses, *smooths.index], ["df", "df_denom", "chi2", "F", "pvalue"])
    if at_baseline:
        table.attrs["note"] = (
            f"The test of {quoted(at_baseline)} is at the baseline level of a factor that it interacts with, so it is "
            "not of a main effect. Use type=2 or type=3."
        )
        warn(table.attrs["note"], DataWarning)
    return table


def sequential_tests(fit: Fit) -> pd.DataFrame:
    """Return the analysis of deviance, which adds the fixed terms in order and tests each against those before it."""
    require_likelihood(fit.estimate)
    design = fit.design
    recipe = Recipe.of(fit.estimate, "refits", "ml")
    own = design.coefficients.own[MAIN]
    trends = [place for trend in design.predictors.trends.values() for place in trend.places]
    terms = {"Intercept": trends} | design.predictors.coding.columns_by_term
    columns = np.zeros(len(own), bool)
    estimates, counts = [], []
    for places in terms.values():
        columns |= np.isin(own, places)
        estimates.append(recipe.refit(rows=replace(design.rows, matrix=design.rows.matrix[:, columns])))
        counts.append(int(columns.sum()) + len(design.kept) - len(own))
    extra = np.diff(counts, prepend=counts[0])
    tests = [
        ratio_test(estimates[k - 1], estimates[k], extra[k], on_boundary=0, scale_of=estimates[-1])
        if extra[k]
        else (np.nan, np.nan)
        for k in range(len(terms))
    ]
    statistics, pvalues = np.transpose(tests)
    # With latent terms the deviance given their effects is no measure of fit; −2 llf is.
    left = np.array([deviance(one) if one.estimator.is_classical else -2 * (one.record.llf or 0) for one in estimates])
    table = {
        "df": extra,
        "deviance": -np.diff(left, prepend=np.nan),
        "df_resid": fit.nobs - np.array(counts),
        "resid_deviance": left,
        "statistic": statistics,
        "pvalue": pvalues,
    }
    return pd.DataFrame(table, index=["(null)", *list(terms)[1:]])


def _count_parameters(estimate: Estimate) -> int:
    return len(estimate.record.beta) + len(estimate.record.free)


def drop1(fit: Fit, *, n_jobs: int = 1, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
    """Return the likelihood-ratio test and the AIC of leaving out each fixed term that no interaction contains.

    All are fitted by ML. The first row, "(none)", is the whole model. A GLM with an estimated dispersion gets F tests.

    Args:
        fit: A fit by `Model.fit`.
        n_jobs: The number of processes for the refits.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
    """
    require_likelihood(checked(fit).estimate)
    design = fit.design
    recipe = Recipe.of(fit.estimate, "refits", "ml")
    each = {part: one.rows for part, one in design.parts.items()}
    dropped = {
        prefix(part) + term: (part, places)
        for part, one in design.parts.items()
        for term, places in one.coding.columns_by_term.items()
        if term != "Intercept" and not _containing(one, term)
    }

    def without(task: tuple[str, list[int]]) -> Estimate:
        part, places = task
        own = replace(each[part], matrix=np.delete(each[part].matrix, places, axis=1))
        return recipe.refit(**design.with_predictors(each | {part: own}))

    whole = fit.estimate if fit.method == "ml" else without((MAIN, []))

    def row(small: Estimate) -> dict[str, float]:
        size = _count_parameters(small)
        extra = _count_parameters(whole) - size
        llf = np.nan if small.record.llf is None else small.record.llf
        test = ratio_test(small, whole, extra, on_boundary=0, scale_of=whole) if extra else (np.nan, np.nan)
        statistic, pvalue = test
        found = {"df": extra, "llf": llf, "aic": 2 * size - 2 * llf, "deviance": deviance(small)}
        return found | {"statistic": statistic, "pvalue": pvalue}

    rows = Workers(n_jobs, executor, progress).map("Refitting", lambda task: row(without(task)), list(dropped.values()))
    count_failures(rows, "refits")
    return pd.DataFrame([row(whole), *({} if isinstance(one, Failure) else one for one in rows)], ["(none)", *dropped])
