"""Tests of a fit's terms, and comparisons between fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis.nesting import is_nested
from hglmm.analysis.ratios import deviance, ratio_pvalue, ratio_test, require_likelihood
from hglmm.analysis.term_tests import sequential_tests, wald_tests
from hglmm.base.arrays import Array
from hglmm.base.errors import ConvergenceWarning, InputError, choose, warn
from hglmm.design.design import Design
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate, FittedBlock
from hglmm.estimators.recipe import BlockRecipe
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.choice import approximation_named, is_exact
from hglmm.likelihood.quadrature import groups_of
from hglmm.results.fit import Fit, checked
from hglmm.runtime.memory import TooLargeError
from hglmm.solvers.choice import Choice

_SAFETY = 2.0
"""`llf_error` is a typical size and not a bound, so it is multiplied by this."""
_NEGLIGIBLE_ERROR = 0.1
"""A smaller error in llf is ignored: a comparison that it could change is a tie anyway."""
_TEST_LEVEL = 0.05


def anova(
    *fits: Fit, test: str = "wald", type: int | str | None = None, df: Any = None, cluster: Any = None
) -> pd.DataFrame:
    """Test each term of one fit, or compare several fits by AIC and likelihood-ratio tests.

    For one fit, `test="wald"` tests each term, with `df` and `cluster` as in `contrast`, and lists each smooth's own
    test. `type=2` tests a term given all that do not contain it. `type=3` tests it averaged over the levels of the
    factors that it interacts with, however they are coded. With no `type` its coefficients are tested as they stand.
    `test="deviance"` adds the fixed terms in order, as an analysis of deviance.

    Several fits are listed by size, and indexed by their place among the arguments. Each is tested against the one
    before it if that is nested in it. REML fits whose fixed parts differ are refitted by ML, fits by different
    approximations by a common one, and Vecchia fits more finely if their errors could change the verdict. A
    variance that is zero under the smaller model gets the mixture of χ² distributions that its boundary calls for.
    `aicc` is AIC corrected for small samples, `delta_aicc` its distance from the least, and `weight` the Akaike weight.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits
    fits = tuple(map(checked, given))
    if not fits:
        raise InputError("anova takes one fit, or several.")
    if len(fits) == 1 and choose("test", test, ("wald", "deviance")) == "wald":
        return wald_tests(fits[0], type, df, cluster)
    if type is not None or cluster is not None:
        raise InputError("type and cluster belong to the Wald tests of one fit. drop1 has likelihood ratios by term.")
    return _compare(fits) if len(fits) > 1 else sequential_tests(fits[0])


def _sorted_observations(design: Design) -> Array:
    """Return each row's two ends, trials and weight, in an order that does not depend on the table's."""
    rows = design.likelihood.rows
    ends = [rows.y, rows.y] if rows.ends is None else np.clip(rows.ends, *design.likelihood.family.support)
    # Families differ in where their support starts, so all left-censored rows are given the same lower end.
    lower, upper = np.where(rows.is_censored & (ends[0] <= 0), [0 * rows.y, ends[1]], ends)
    table = np.column_stack([lower, upper, rows.trials, rows.weights])
    return table[np.lexsort(table.T)]


def _count_point_masses(design: Design) -> int:
    """Return the number of responses that have a probability, and not a density."""
    each = (source.likelihood for source in design.likelihood.sources)
    return sum(int((own.family.discrete | np.isin(own.rows.y, own.family.atoms)).sum()) for own in each)


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    """Raise unless the fits' likelihoods are of the same observations, and on the same scale."""
    first = fits[0].design
    family = first.likelihood.family
    for fit in fits[1:]:
        design = fit.design
        # Labels say which rows were used only if both tables have the same ones.
        same_table = design.frame.index.equals(first.frame.index)
        if fit.nobs != fits[0].nobs or (same_table and not np.array_equal(design.used, first.used)):
            raise InputError(
                f"The fits are to different rows ({fits[0].nobs:,} and {fit.nobs:,} of them), so their likelihoods "
                "cannot be compared. Drop the rows with missing values first, and fit each model again."
            )
        if not np.array_equal(_sorted_observations(first), _sorted_observations(design)):
            raise InputError(
                "The fits are to different rows, responses, trials or weights, so their likelihoods cannot be "
                "compared. A response and its logarithm count as different."
            )
        own = fit.design.likelihood.family
        if (
            _count_point_masses(design) != _count_point_masses(first)
            or own.has_visits != family.has_visits
            or (own.name != family.name and not (own.has_likelihood and family.has_likelihood))
        ):
            raise InputError(f"A fit by the {own.name} family cannot be compared with one by {family.name}.")


def _common_approximation(fits: Sequence[Fit]) -> str:
    """Return the most accurate of the fits' approximations that can serve them all. Exact fits are ignored."""
    inexact = [one for fit in fits for one in fit.estimate.block_estimates if not is_exact(one.problem)]
    if any(one.problem.likelihood.is_stacked for one in inexact):
        return "laplace"
    names = {one.record.approximation for one in inexact}
    if len(names) < 2:
        return next(iter(names), "laplace")
    if "quadrature" in names and all(groups_of(one.problem) is not None for one in inexact):
        return "quadrature"
    return "ep"


def _refit_block(fitted: FittedBlock, method: str, approximation: str, solver: Choice | None = None) -> BlockEstimate:
    """Return the block's estimate by this method and approximation. A new `solver` starts from the old estimates."""
    estimate = fitted.estimate
    recipe = BlockRecipe.of(fitted, "refits")
    if approximation == "quadrature" and not estimate.problem.terms:
        approximation = "ep"
    is_same_approximation = (
        approximation_named(approximation, estimate.problem, METHODS[method]) is estimate.approximation
    )
    if solver is None and estimate.record.method == method and is_same_approximation:
        return estimate
    if solver is not None:
        recipe = replace(recipe.started_at(estimate, estimate.record.free), solver=solver)
    # Checking an approximate solver again gives the refit an `llf_error`.
    accuracy = replace(recipe.accuracy, approximation=approximation, checked=estimate.solver.is_approximate)
    return replace(recipe, method=method, accuracy=accuracy).refit(fitted.block.problem)


def _refit(estimate: Estimate, method: str, approximation: str) -> Estimate:
    require_likelihood(estimate)
    return estimate.with_estimates([_refit_block(one, method, approximation) for one in estimate.blocks])


def _refit_more_finely(estimate: Estimate, method: str, approximation: str) -> Estimate:
    """Return the estimate on far more exact solvers; itself, if there are none or its error is negligible."""
    found = []
    for fitted in estimate.blocks:
        solver = fitted.estimate.solver
        error = fitted.estimate.record.llf_error or 0
        finer = solver.refinement.much_finer() if solver.is_approximate and error >= _NEGLIGIBLE_ERROR else None
        found.append(_refit_block(fitted, method, approximation, finer) if finer else fitted.estimate)
    return estimate.with_estimates(found)


def _integrated_matrices(fit: Fit) -> list[Array]:
    """Return the design matrices whose coefficients REML integrates out."""
    return [fit.design.rows.part(one.block.parts[0]).matrix for one in fit.estimate.blocks]


def _common_method(fits: Sequence[Fit]) -> str:
    """Return the fits' own method if their likelihoods are comparable under it, and otherwise "ml"."""
    methods = {fit.method for fit in fits}
    if len(methods) > 1:
        return "ml"
    if methods == {"reml"}:
        first, *others = map(_integrated_matrices, fits)
        if not all(len(own) == len(first) and all(map(np.array_equal, own, first)) for own in others):
            return "ml"
    return methods.pop()


def _compare(fits: tuple[Fit, ...]) -> pd.DataFrame:
    """Return the table of several fits, refitted where that is needed to compare them."""
    _check_comparable(fits)
    method = _common_method(fits)
    order = sorted(range(len(fits)), key=lambda place: fits[place].n_params)
    fits = tuple(fits[place] for place in order)
    approximation = _common_approximation(fits)
    nested = [large.n_params > small.n_params and is_nested(small, large) for small, large in pairwise(fits)]
    estimates = [_refit(fit.estimate, method, approximation) for fit in fits]
    table = _comparison_table(fits, estimates, nested)
    while _errors_could_change_verdict(table):
        try:
            finer = [_refit_more_finely(one, method, approximation) for one in estimates]
        except TooLargeError:
            finer = estimates
        if all(new is old for new, old in zip(finer, estimates, strict=True)):
            warn(
                f"Vecchia's approximation may put these log-likelihoods off by {table['llf_error'].max():.2g}, which "
                "could change the verdict. Compare the models on a part of the rows with solver='dense'.",
                ConvergenceWarning,
            )
            break
        estimates = finer
        table = _comparison_table(fits, estimates, nested)
    table = table.drop(columns="on_boundary").assign(approximation=approximation).set_axis(order)
    return _with_aicc(table, fits[0].estimate.problem.likelihood.observations)


def _with_aicc(table: pd.DataFrame, count: float) -> pd.DataFrame:
    """Add AICc = AIC + 2k(k + 1) / (n − k − 1), for k parameters and n observations, and what follows from it.

    A model with no observation to spare has an infinite AICc, and no weight.
    """
    size = table["n_params"]
    aicc = table["aic"] + 2 * size * (size + 1) / (count - size - 1).clip(lower=0)
    delta = aicc - aicc.min()
    support = np.exp(-delta / 2)
    return table.assign(aicc=aicc, delta_aicc=delta, weight=support / support.sum())


def _comparison_table(fits: Sequence[Fit], estimates: Sequence[Estimate], nested: Sequence[bool]) -> pd.DataFrame:
    """Return a row for each fit, with a test against the one before it where that is `nested`."""
    rows = []
    for place, (fit, estimate) in enumerate(zip(fits, estimates, strict=True)):
        llf = np.nan if estimate.record.llf is None else estimate.record.llf
        row = {
            "formula": fit.formula,
            "family": fit.family,
            "method": estimate.record.method,
            "n_params": fit.n_params,
            "llf": llf,
            "aic": 2 * fit.n_params - 2 * llf,
            "bic": math.log(fit.nobs) * fit.n_params - 2 * llf,
            "deviance": deviance(estimate),
            "df": np.nan,
            "statistic": np.nan,
            "pvalue": np.nan,
            "on_boundary": np.nan,
            "llf_error": estimate.llf_error if np.isfinite(llf) else 0.0,
        }
        if place > 0 and nested[place - 1]:
            extra = fit.n_params - fits[place - 1].n_params
            largest = fits[-1].estimate
            scale_of = largest if largest.estimator.is_classical and fits[-1].family == fit.family else estimate
            on_boundary = min(_count_on_boundary(fits[place - 1], fit), extra)
            statistic, pvalue = ratio_test(estimates[place - 1], estimate, extra, on_boundary, scale_of)
            row |= {"df": extra, "statistic": statistic, "pvalue": pvalue, "on_boundary": on_boundary}
        rows.append(row)
    return pd.DataFrame(rows)


def _errors_could_change_verdict(table: pd.DataFrame) -> bool:
    """Whether the likelihoods' errors could change which fit has the least AIC, or a test at the 5% level."""
    errors = _SAFETY * table["llf_error"].to_numpy()
    if not errors.max() >= _SAFETY * _NEGLIGIBLE_ERROR:
        return False
    aic = table["aic"].to_numpy()
    best = int(np.argmin(aic))
    could_be_best = aic - aic[best] < 2 * (errors + errors[best])
    if np.delete(could_be_best, best).any():
        return True
    tested = np.flatnonzero(table["df"].notna())
    for place, extra, on_boundary in zip(tested, table["df"][tested], table["on_boundary"][tested], strict=True):
        gain = table["llf"][place] - table["llf"][place - 1]
        error = errors[place] + errors[place - 1]
        least = ratio_pvalue(2 * (gain + error), int(extra), int(on_boundary))
        most = ratio_pvalue(2 * (gain - error), int(extra), int(on_boundary))
        if least < _TEST_LEVEL < most:
            return True
    return False


def _count_on_boundary(small: Fit, large: Fit) -> int:
    """Return how many of the larger model's further parameters are at an end of their range under the smaller."""
    record = small.estimate.record
    held = [item for item in large.estimate.space.free if item.name in record.values and item.name not in record.free]
    count = sum(record.values[item.name] in (item.lower, item.upper) for item in held)
    count += max(_count_variances(large) - _count_variances(small), 0)
    count += _count_family_parameters(large) - _count_family_parameters(small)
    if large.design.likelihood.family.special_cases_inside and not small.design.likelihood.family.special_cases_inside:
        # The smaller family lies inside the range of one of those parameters.
        count -= 1
    return count


def _count_variances(fit: Fit) -> int:
    return sum(item.is_variance for item in fit.estimate.parameters)


def _count_family_parameters(fit: Fit) -> int:
    return len(fit.estimate.problem.likelihood.family.parameters)
