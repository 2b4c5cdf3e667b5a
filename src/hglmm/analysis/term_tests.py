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
from hglmm.design.predictors import Predictors, Rows
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN
from hglmm.results.fit import Fit, checked
from hglmm.results.wald import Degrees, Wald
from hglmm.runtime.parallel import Failure, Workers, count_failures

_TYPES = {2: 2, 3: 3, "2": 2, "3": 3, "II": 2, "III": 3}
_SAME = 1e-7


def _containing(predictors: Predictors, term: str) -> list[str]:
    """The interactions that hold all of the term's factors."""
    factors = predictors.coding.factors_by_term
    return [other for other, own in factors.items() if factors[term] < own]


def _second_type(design: Design, part: str, term: str, covariance: Array) -> Array:
    """Among the combinations of the term and its interactions, those that are uncorrelated with the interactions'."""
    places, testable = design.coefficients.by_term, design.coefficients.testable
    above = [place for other in _containing(design.parts[part], term) for place in places[prefix(part) + other]]
    both, held = testable([*places[prefix(part) + term], *above]), testable(above)
    if not len(held):
        return both
    both, held = (rows / np.sqrt(np.einsum("ij,ij->i", rows @ covariance, rows))[:, None] for rows in (both, held))
    return np.linalg.svd(held @ covariance @ both.T)[2][len(held) :] @ both


def _third_type(design: Design, part: str) -> dict[str, Array | None]:
    """By term, its coefficients under contrasts that sum to zero; None where empty cells leave those undetermined."""
    predictors, found = design.parts[part], dict[str, Array | None]()
    matrix, places = predictors.sum_coded()
    kept, null = independent_columns(matrix)
    lengths = np.linalg.norm(matrix[:, kept], axis=0)
    turn = np.zeros((matrix.shape[1], len(predictors.names)))
    turn[kept] = np.linalg.lstsq(matrix[:, kept] / lengths, predictors.rows.matrix, rcond=1e-14)[0] / lengths[:, None]
    for term, own in places.items():
        rows = design.coefficients.widened(part, turn[own])[:, design.kept]
        found[term] = None if null[own].any() else rows
    return found


def _same_span(first: Array, second: Array) -> bool:
    return len(first) == len(second) and bool((linalg.subspace_angles(first.T, second.T) < _SAME).all())


def _hypotheses(fit: Fit, kind: int | None, wald: Wald) -> tuple[dict[str, Array], list[str]]:
    """By term; and the terms whose test as coded is taken at one level of another factor."""
    design, basis, found, at_baseline = fit.design, fit.estimate.basis, {}, []
    for part, predictors in design.parts.items():
        factors = predictors.coding.factors_by_term
        inner = [term for term in factors if term != "Intercept" and _containing(predictors, term)]
        averaged = _third_type(design, part) if inner and kind != 2 else {}
        for term in (term for term in factors if term != "Intercept"):
            name = prefix(part) + term
            found[name] = rows = design.coefficients.testable(design.coefficients.by_term[name])
            if term not in inner:
                continue
            if kind == 2:
                found[name] = _second_type(design, part, term, basis @ wald.covariance @ basis.T)
            elif (wanted := averaged[term]) is not None and kind == 3:
                found[name] = wanted
            elif kind == 3:
                raise InputError(
                    f"'{name}' has no type III test, since the data lack some combination of levels. Use type=2."
                )
            elif len(rows) and (wanted is None or not _same_span(rows @ basis, wanted @ basis)):
                at_baseline.append(name)
    return found, at_baseline


def wald_tests(fit: Fit, kind: Any, df: Degrees, cluster: Any) -> pd.DataFrame:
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


def sequence(fit: Fit) -> pd.DataFrame:
    require_likelihood(fit.estimate)
    design, recipe, own = fit.design, Recipe.of(fit.estimate, "refits", "ml"), fit.design.coefficients.own[MAIN]
    curves = [place for trend in design.predictors.trends.values() for place in trend.places]
    terms = {"Intercept": curves} | design.predictors.coding.columns_by_term
    columns, estimates, counts = np.zeros(len(own), bool), [], []
    for places in terms.values():
        columns |= np.isin(own, places)
        estimates.append(recipe.refit(rows=replace(design.rows, matrix=design.rows.matrix[:, columns])))
        counts.append(int(columns.sum()) + len(design.kept) - len(own))
    extra = np.diff(counts, prepend=counts[0])
    tests = [
        ratio_test(estimates[k - 1], estimates[k], extra[k], 0, estimates[-1]) if extra[k] else (np.nan, np.nan)
        for k in range(len(terms))
    ]
    # With latent terms the deviance given their effects is no measure of fit; −2 llf is.
    left = np.array([deviance(one) if one.estimator.is_classical else -2 * (one.record.llf or 0) for one in estimates])
    table = {"df": extra, "deviance": -np.diff(left, prepend=np.nan), "df_resid": fit.nobs - np.array(counts)}
    table |= {"resid_deviance": left, **dict(zip(("statistic", "pvalue"), np.transpose(tests), strict=True))}
    return pd.DataFrame(table, ["(null)", *list(terms)[1:]])


def _size(estimate: Estimate) -> int:
    return len(estimate.record.beta) + len(estimate.record.free)


def drop1(fit: Fit, *, n_jobs: int = 1, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
    """The likelihood-ratio test and the AIC of leaving out each fixed term that no interaction contains.

    All are fitted by ML. The first row, "(none)", is the whole model. A GLM with an estimated dispersion gets F tests.

    Args:
        fit: A fit by `Model.fit`.
        n_jobs: The number of processes for the refits.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
    """
    require_likelihood(checked(fit).estimate)
    design, recipe = fit.design, Recipe.of(fit.estimate, "refits", "ml")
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
        return recipe.refit(rows=Rows.of_parts(each | {part: own}))

    whole = fit.estimate if fit.method == "ml" else without((MAIN, []))

    def row(small: Estimate) -> dict[str, float]:
        extra, llf = _size(whole) - _size(small), np.nan if small.record.llf is None else small.record.llf
        statistic, p = ratio_test(small, whole, extra, 0, whole) if extra else (np.nan, np.nan)
        found = {"df": extra, "llf": llf, "aic": 2 * _size(small) - 2 * llf, "deviance": deviance(small)}
        return found | {"statistic": statistic, "pvalue": p}

    rows = Workers(n_jobs, executor, progress).map("Refitting", lambda task: row(without(task)), list(dropped.values()))
    count_failures(rows, "refits")
    return pd.DataFrame([row(whole), *({} if isinstance(one, Failure) else one for one in rows)], ["(none)", *dropped])
