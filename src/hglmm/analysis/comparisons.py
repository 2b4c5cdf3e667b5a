"""Tests of a fit's terms, and comparisons between fits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.nesting import is_nested
from hglmm.analysis.wald import Wald
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.design.design import Design
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.results.fit import Fit, checked


def anova(*fits: Fit, test: str = "wald", df: Any = None) -> pd.DataFrame:
    """Tests by term for one fit; for several, their AIC and likelihood-ratio tests.

    For one fit, `test="wald"` tests each term's coefficients given all others, with `df` as in `contrast`, and
    `test="deviance"` adds the terms in order, as an analysis of deviance.

    Several fits are listed by size, and indexed by their place among the arguments. Each is tested against the one
    before it if that is nested in it. REML fits whose fixed parts differ are refitted by ML. A variance that is
    zero under the smaller model gets the mixture of χ² distributions that its boundary calls for.
    """
    fits = tuple(map(checked, fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits))
    if not fits:
        raise InputError("anova takes one fit, or several.")
    if len(fits) > 1:
        return _compare(fits)
    if choose("test", test, ("wald", "deviance")) == "deviance":
        return _sequence(fits[0])
    design, wald = fits[0].design, Wald(fits[0], df)
    terms = {name: at for name, at in design.predictors.coding.columns_by_term.items() if name != "Intercept"}
    tests = [wald.together(design.testable(places)) for places in terms.values()]
    return pd.DataFrame(tests, list(terms), ["df", "df_denom", "chi2", "F", "pvalue"])


def _by_ml(estimate: Estimate) -> Recipe:
    if estimate.estimator not in ("glm", "laplace"):
        raise estimate.lacks("likelihood to compare")
    return replace(Recipe.of(estimate, "refits"), method="ml")


def _deviance(estimate: Estimate) -> float:
    return float(estimate.problem.likelihood.unit_deviances(estimate.record.eta, estimate.record.values).sum())


def _test(small: Estimate, large: Estimate, extra: int, on_boundary: int, scale_of: Estimate) -> tuple[float, float]:
    """The statistic and its p-value: F for GLMs whose dispersion is estimated, else a likelihood ratio."""
    classical = all(one.estimator == "glm" and one.problem.likelihood.parameters for one in (small, large))
    if classical and small.record.free == large.record.free and (large.record.free or large.record.llf is None):
        likelihood = scale_of.problem.likelihood
        dispersion = scale_of.record.values[likelihood.parameters[0].name] ** likelihood.family.dispersion_power
        ratio = max(_deviance(small) - _deviance(large), 0) / (extra * dispersion)
        return ratio, float(special.fdtrc(extra, min(scale_of.degrees_of_freedom, 1e12), ratio))
    if small.record.llf is None or large.record.llf is None:
        return np.nan, np.nan
    statistic = max(2 * (large.record.llf - small.record.llf), 0)
    tails = [special.chdtrc(extra - k, statistic) if k < extra else statistic < 1e-6 for k in range(on_boundary + 1)]
    return statistic, float(sum(math.comb(on_boundary, k) * tail for k, tail in enumerate(tails)) / 2**on_boundary)


def _sequence(fit: Fit) -> pd.DataFrame:
    design, recipe = fit.design, _by_ml(fit.estimate)
    terms = {"Intercept": list[int]()} | design.predictors.coding.columns_by_term
    columns, estimates, counts = np.zeros(len(design.kept), bool), [], []
    for places in terms.values():
        columns |= np.isin(design.kept, places)
        estimates.append(
            recipe.run(replace(recipe.problem, rows=replace(design.rows, matrix=design.rows.matrix[:, columns])))
        )
        counts.append(int(columns.sum()))
    extra = np.diff(counts, prepend=counts[0])
    tests = [
        _test(estimates[k - 1], estimates[k], extra[k], 0, estimates[-1]) if extra[k] else (np.nan, np.nan)
        for k in range(len(terms))
    ]
    # With latent terms the deviance given their effects is no measure of fit; −2 llf is.
    left = np.array([_deviance(one) if one.estimator == "glm" else -2 * (one.record.llf or 0) for one in estimates])
    table = {"df": extra, "deviance": -np.diff(left, prepend=np.nan), "df_resid": fit.nobs - np.array(counts)}
    table |= {"resid_deviance": left, **dict(zip(("statistic", "pvalue"), np.transpose(tests), strict=True))}
    return pd.DataFrame(table, ["(null)", *list(terms)[1:]])


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    def contents(design: Design) -> Array:
        table = np.column_stack(
            [design.likelihood.rows.y, design.likelihood.rows.trials, design.likelihood.rows.weights]
        )
        return table[np.lexsort(table.T)]

    first, family = fits[0].design, fits[0].design.likelihood.family
    for fit in fits[1:]:
        design = fit.design
        # Labels say which rows were used only if both tables have the same ones.
        same_table = design.frame.index.equals(first.frame.index)
        if fit.nobs != fits[0].nobs or (same_table and not np.array_equal(design.used, first.used)):
            raise InputError(
                f"The fits are to different rows ({fits[0].nobs:,} and {fit.nobs:,} of them), so their likelihoods "
                "cannot be compared. Drop the rows with missing values first, and fit each model again."
            )
        if not np.array_equal(contents(first), contents(design)):
            raise InputError(
                "The fits are to different rows, responses, trials or weights, so their likelihoods cannot be "
                "compared. A response and its logarithm count as different."
            )
        own = fit.design.likelihood.family
        if own.discrete != family.discrete or (
            own.name != family.name and not (own.has_likelihood and family.has_likelihood)
        ):
            raise InputError(f"A fit by the {own.name} family cannot be compared with one by {family.name}.")


def _compare(fits: tuple[Fit, ...]) -> pd.DataFrame:
    _check_comparable(fits)
    recipes, first = [_by_ml(fit.estimate) for fit in fits], fits[0].design.rows.matrix
    methods = {fit.method for fit in fits}
    alike = all(np.array_equal(fit.design.rows.matrix, first) for fit in fits)
    kept = next(iter(methods)) if len(methods) == 1 and (alike or methods != {"reml"}) else "ml"
    order = sorted(range(len(fits)), key=lambda place: fits[place].n_params)
    rows, last = [], None
    for fit, recipe in ((fits[place], recipes[place]) for place in order):
        estimate = fit.estimate if fit.method == kept else recipe.run(recipe.problem)
        llf, size = np.nan if estimate.record.llf is None else estimate.record.llf, fit.n_params
        row = {"formula": fit.formula, "family": fit.family, "method": kept, "n_params": size, "llf": llf}
        row |= {"aic": 2 * size - 2 * llf, "bic": math.log(fit.nobs) * size - 2 * llf, "deviance": _deviance(estimate)}
        row |= dict.fromkeys(("df", "statistic", "pvalue"), np.nan)
        if last and size > last[0].n_params and is_nested(last[0], fit):
            extra, largest = size - last[0].n_params, fits[order[-1]].estimate
            scale_of = largest if largest.estimator == "glm" and fits[order[-1]].family == fit.family else estimate
            statistic, p = _test(last[1], estimate, extra, min(_on_boundary(last[0], fit), extra), scale_of)
            row |= {"df": extra, "statistic": statistic, "pvalue": p}
        rows.append(row)
        last = fit, estimate
    return pd.DataFrame(rows, order)


def _on_boundary(small: Fit, large: Fit) -> int:
    """How many of the larger model's further parameters are at an end of their range under the smaller."""
    ours, theirs = small.estimate, large.estimate
    held = [item for item in theirs.space.free if item.name in ours.record.values and item.name not in ours.record.free]
    ends = sum(ours.record.values[item.name] in (item.lower, item.upper) for item in held)
    variances = [sum(item.is_variance for item in one.parameters) for one in (ours, theirs)]
    families = [len(one.problem.likelihood.parameters) for one in (ours, theirs)]
    return ends + max(variances[1] - variances[0], 0) + families[1] - families[0]
