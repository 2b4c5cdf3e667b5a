"""Tests of a fit's terms, and comparisons between fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis.nesting import is_nested
from hglmm.analysis.ratios import deviance, ratio_tail, ratio_test, require_likelihood
from hglmm.analysis.term_tests import sequence, wald_tests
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
"""`llf_error` is a typical size, and no bound."""
_NEGLIGIBLE_ERROR = 0.1
"""A verdict that a smaller error could change is no verdict."""


def anova(
    *fits: Fit, test: str = "wald", type: int | str | None = None, df: Any = None, cluster: Any = None
) -> pd.DataFrame:
    """Tests by term for one fit; for several, their AIC and likelihood-ratio tests.

    For one fit, `test="wald"` tests each term, with `df` and `cluster` as in `contrast`, and lists each smooth's own
    test. `type=2` tests a term given all that do not contain it. `type=3` tests it averaged over the levels of the
    factors that it interacts with, however they are coded. With no `type` its coefficients are tested as they stand.
    `test="deviance"` adds the fixed terms in order, as an analysis of deviance.

    Several fits are listed by size, and indexed by their place among the arguments. Each is tested against the one
    before it if that is nested in it. REML fits whose fixed parts differ are refitted by ML, fits by different
    approximations by a common one, and Vecchia fits more finely if their errors could change the verdict. A
    variance that is zero under the smaller model gets the mixture of χ² distributions that its boundary calls for.
    """
    fits = tuple(map(checked, fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits))
    if not fits:
        raise InputError("anova takes one fit, or several.")
    if len(fits) == 1 and choose("test", test, ("wald", "deviance")) == "wald":
        return wald_tests(fits[0], type, df, cluster)
    if type is not None or cluster is not None:
        raise InputError("type and cluster belong to the Wald tests of one fit. drop1 has likelihood ratios by term.")
    return _compare(fits) if len(fits) > 1 else sequence(fits[0])


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    def contents(design: Design) -> Array:
        rows, family = design.likelihood.rows, design.likelihood.family
        ends = [rows.y, rows.y] if rows.ends is None else np.clip(rows.ends, *family.support)
        table = np.column_stack(
            [*np.where(rows.is_censored & (ends[0] <= 0), [0 * rows.y, ends[1]], ends), rows.trials, rows.weights]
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
        massed = [np.isin(first.likelihood.rows.y, one.atoms) for one in (own, family)]
        if (
            own.discrete != family.discrete
            or not np.array_equal(massed[0], massed[1])
            or (own.name != family.name and not (own.has_likelihood and family.has_likelihood))
        ):
            raise InputError(f"A fit by the {own.name} family cannot be compared with one by {family.name}.")


def _common_approximation(fits: Sequence[Fit]) -> str:
    """Return the most exact of the fits' approximations that can serve them all. An exact fit has no say."""
    inexact = [one for fit in fits for one in fit.estimate.block_estimates if not is_exact(one.problem)]
    if any(one.problem.likelihood.is_stacked for one in inexact):
        return "laplace"
    names = {one.record.approximation for one in inexact}
    if len(names) < 2:
        return next(iter(names), "laplace")
    return (
        "quadrature" if "quadrature" in names and all(groups_of(one.problem) is not None for one in inexact) else "ep"
    )


def _refit_block(fitted: FittedBlock, method: str, approximation: str, solver: Choice | None = None) -> BlockEstimate:
    """Return the block's estimate by this method and approximation, on its own solver or from its values on another."""
    estimate, recipe = fitted.estimate, BlockRecipe.of(fitted, "refits")
    approximation = "ep" if approximation == "quadrature" and not estimate.problem.terms else approximation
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
        solver, error = fitted.estimate.solver, fitted.estimate.record.llf_error or 0
        finer = solver.refinement.much_finer() if solver.is_approximate and error >= _NEGLIGIBLE_ERROR else None
        found.append(_refit_block(fitted, method, approximation, finer) if finer else fitted.estimate)
    return estimate.with_estimates(found)


def _integrated(fit: Fit) -> list[Array]:
    """Return the design matrices whose coefficients REML integrates out."""
    return [fit.design.rows.part(one.block.parts[0]).matrix for one in fit.estimate.blocks]


def _compare(fits: tuple[Fit, ...]) -> pd.DataFrame:
    _check_comparable(fits)
    methods, integrated = {fit.method for fit in fits}, list(map(_integrated, fits))
    alike = all(len(own) == len(integrated[0]) and all(map(np.array_equal, own, integrated[0])) for own in integrated)
    method = next(iter(methods)) if len(methods) == 1 and (alike or methods != {"reml"}) else "ml"
    order = sorted(range(len(fits)), key=lambda place: fits[place].n_params)
    fits, approximation = tuple(fits[place] for place in order), _common_approximation(fits)
    nested = [large.n_params > small.n_params and is_nested(small, large) for small, large in pairwise(fits)]
    estimates = [_refit(fit.estimate, method, approximation) for fit in fits]
    while _could_turn(table := _table(fits, estimates, nested)):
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
    return table.drop(columns="on_boundary").assign(approximation=approximation).set_axis(order)


def _table(fits: Sequence[Fit], estimates: Sequence[Estimate], nested: Sequence[bool]) -> pd.DataFrame:
    rows = []
    for place, (fit, estimate) in enumerate(zip(fits, estimates, strict=True)):
        llf, size = np.nan if estimate.record.llf is None else estimate.record.llf, fit.n_params
        row = {
            "formula": fit.formula,
            "family": fit.family,
            "method": estimate.record.method,
            "n_params": size,
            "llf": llf,
        }
        row |= {"aic": 2 * size - 2 * llf, "bic": math.log(fit.nobs) * size - 2 * llf, "deviance": deviance(estimate)}
        row |= dict.fromkeys(("df", "statistic", "pvalue", "on_boundary"), np.nan)
        if place and nested[place - 1]:
            extra, largest = size - fits[place - 1].n_params, fits[-1].estimate
            scale_of = largest if largest.estimator.is_classical and fits[-1].family == fit.family else estimate
            on_boundary = min(_on_boundary(fits[place - 1], fit), extra)
            statistic, p = ratio_test(estimates[place - 1], estimate, extra, on_boundary, scale_of)
            row |= {"df": extra, "statistic": statistic, "pvalue": p, "on_boundary": on_boundary}
        rows.append(row | {"llf_error": estimate.llf_error if np.isfinite(llf) else 0.0})
    return pd.DataFrame(rows)


def _could_turn(table: pd.DataFrame) -> bool:
    """Whether the likelihoods' errors could change which fit has the least AIC, or a test at the 5% level."""
    errors, aic = _SAFETY * table["llf_error"].to_numpy(), table["aic"].to_numpy()
    if not errors.max() >= _SAFETY * _NEGLIGIBLE_ERROR:
        return False
    best = int(np.argmin(aic))
    if np.delete(aic - aic[best] < 2 * (errors + errors[best]), best).any():
        return True
    tested = np.flatnonzero(table["df"].notna())
    for place, extra, on_boundary in zip(tested, table["df"][tested], table["on_boundary"][tested], strict=True):
        gain, reach = table["llf"][place] - table["llf"][place - 1], errors[place] + errors[place - 1]
        least, most = (ratio_tail(2 * (gain + move), int(extra), int(on_boundary)) for move in (reach, -reach))
        if least < 0.05 < most:
            return True
    return False


def _on_boundary(small: Fit, large: Fit) -> int:
    """Return how many of the larger model's further parameters are at an end of their range under the smaller."""
    ours, theirs = small.estimate, large.estimate
    held = [item for item in theirs.space.free if item.name in ours.record.values and item.name not in ours.record.free]
    ends = sum(ours.record.values[item.name] in (item.lower, item.upper) for item in held)
    variances = [sum(item.is_variance for item in one.parameters) for one in (ours, theirs)]
    families = [len(one.problem.likelihood.family.parameters) for one in (ours, theirs)]
    inside = (
        large.design.likelihood.family.special_cases_inside and not small.design.likelihood.family.special_cases_inside
    )
    return ends + max(variances[1] - variances[0], 0) + families[1] - families[0] - inside
