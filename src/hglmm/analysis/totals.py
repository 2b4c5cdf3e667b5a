"""Totals and averages of predictions on the response scale, from their joint distribution."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from hglmm.analysis.groups import BY_SOURCE, By, WholeRows, find_groups, mixes_families, names_of
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import (
    DataWarning,
    InputError,
    UnavailableError,
    check_alpha,
    check_count,
    check_number,
    choose,
    quoted,
    warn,
)
from hglmm.base.kinds import PerRow, Seed
from hglmm.design.exposure import check_per, exposure_column, exposures_of
from hglmm.posterior.predictive import Predictive
from hglmm.results import left_out, tails
from hglmm.results.fit import Fit, checked
from hglmm.results.noted import with_notes
from hglmm.results.prediction import COLUMNS, PROBABILITY
from hglmm.runtime import memory
from hglmm.runtime.parallel import Executor, Workers

_WIDEST_ALPHA = 0.05
"""A total is judged to be all tail by limits at least this wide: any skewed one may lie outside narrower limits."""
_HUGE = 1e150
"""Draws are cut off here, so that their squares stay finite."""
_ROUNDING = 1e-6
"""As a share of the largest total, or of the average response. Totals under this are zero."""
_EXCESS_SHARE, _EXCESS_ERRORS = 0.1, 2.0
"""Leave-one-out means get a note if their sum passes the observed one by this share, and by so many standard errors."""


def aggregate(
    fit: Fit,
    new: Any = None,
    by: By = None,
    weights: PerRow | None = None,
    *,
    average: bool = False,
    kind: str = "expected",
    terms: Sequence[str] | None = None,
    draws: int = 4000,
    alpha: float = 0.05,
    seed: Seed = None,
    progress: bool | None = None,
    part: str | None = None,
    above: float | None = None,
    per: float | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The weighted sum of the predictions in each group of rows: `estimate`, `se`, `lower` and `upper`.

    Args:
        fit: Any fit.
        new: The rows to add up, as a table or a grid; by default those of the fit.
        by: A column of `new`, or several. Without it there is one total.
        weights: A column's name, an array or one number, such as the area of each cell.
        average: Divide each total by the sum of its weights.
        kind: "expected" adds up mean responses; "observation" adds up new responses, with their own noise.
            "response" adds up the means at the predicted links, and rescales the limits of "expected" to that sum.
        terms: The latent terms to keep, as in `predict`.
        draws: The number of joint draws behind `se` and the limits. The estimate needs none.
        alpha: One minus the level of the limits.
        seed: For the draws.
        part: One part in place of the whole response, as in `predict`.
        above: Add the column `probability`: that the total exceeds this number.
        per: With `offset(log(column))`, give each total as a rate for so many units of that column's total. With
            `offset(log(expected))`, `per=1` gives each group's relative risk.
        n_jobs: The number of processes for the draws.
        executor: A Dask client or a `concurrent.futures.Executor` to make them on.
    """
    checked(fit)
    rng, workers, names = generator(seed), Workers(n_jobs, executor, progress), names_of(by)
    choose("kind", kind, ("expected", "observation", "response"))
    check_alpha(alpha)
    check_count("draws", draws, 2)
    if above is not None:
        check_number("above", above)
    if per is not None:
        check_per(fit.design, per, kind, part)
    elif isinstance(weights, str) and weights == exposure_column(fit.design) and not average and part is None:
        _warn_of_double_exposure(weights)
    whole = WholeRows.of(fit, new, "observation" if kind == "observation" else "response", terms, part)
    index, sums = _summing_matrix(whole, names, weights, average=average)
    if per is not None:
        sums = _as_rates(sums, exposures_of(fit.design, whole.rows) / per)
    if mixes_families(fit.design, whole.rows, find_groups(whole.rows, names, "")[0]):
        raise InputError(f"A total would add responses of different families. {BY_SOURCE}")
    memory.require(24.0 * len(index) * draws, f"{draws:,} draws of {len(index):,} totals", "Ask for fewer of either.")

    drawn = whole.drawing.sums(sums, draws, rng, workers)
    found = _summarize(fit, sums @ _row_means(fit, whole, alpha), drawn, index, alpha)
    if kind == "response":
        plug_in = sums @ whole.drawing.by_row(lambda one: one.response(alpha)[0], exact=False)
        found = _moved_to(found, plug_in)
    if above is not None:
        found[PROBABILITY] = (drawn > above).mean(axis=1)
    is_whole_model = terms is None and part is None and kind != "response"
    return with_notes(found, excess_notes(fit) if is_whole_model and whole.are_new else [])


def _warn_of_double_exposure(name: str) -> None:
    warn(
        f"'{name}' is in the model's offset, so each prediction already includes it, and as weights it counts twice. "
        "Leave out the weights.",
        DataWarning,
    )


def _summing_matrix(
    whole: WholeRows, names: Sequence[str], weights: PerRow | None, *, average: bool
) -> tuple[pd.Index, sparse.csr_array]:
    """Return the groups, and the (groups, rows) matrix that sums the rows into them."""
    shares = whole.weights(weights)
    codes, index = find_groups(whole.rows, names, "average" if average else "total")
    if average:
        totals = np.bincount(codes, shares)
        if not totals.all():
            raise InputError("The weights of a group add up to zero, so it has no average.")
        shares = shares / totals[codes]
    return index, sparse.csr_array((shares, (codes, np.arange(len(codes)))))


def _as_rates(sums: sparse.csr_array, exposures: Array) -> sparse.csr_array:
    """Return the matrix whose sums are each divided by the same sum of the `exposures`."""
    totals = sums @ exposures
    if not totals.all():
        raise InputError("The weights of a group add up to zero, so it has no rate.")
    return sparse.csr_array(sums / totals[:, None])


def _row_means(fit: Fit, whole: WholeRows, alpha: float) -> Array:
    """Return each row's mean; or its median, with a warning, where the mean is all tail and would mislead."""
    drawing = whole.drawing

    def means_and_flags(predictive: Predictive, is_beyond: Array) -> Array:
        replaced = tails.that_matter(fit.design, predictive, alpha, drawing.part) & whole.are_new
        means = np.where(replaced, predictive.robust_moments(alpha)[0], predictive.mean)
        trials = predictive.likelihood.rows.trials if drawing.kind == "observation" else 1
        medians = tails.lopsided_medians(fit.design, predictive, is_beyond, drawing.part)
        is_lopsided = np.isfinite(medians)
        return np.column_stack([trials * np.where(is_lopsided, medians, means), replaced | is_lopsided])

    by_covariate = tails.out_of_range(fit.design, whole.rows).values() if whole.are_new else ()
    is_beyond = np.any([np.zeros(len(drawing.places), bool), *by_covariate], axis=0)
    means, replaced = drawing.by_row(means_and_flags, is_beyond).T
    tails.warn_of(fit.design, whole.rows[replaced > 0])
    return means


def spread_of_draws(drawn: Array, alpha: float) -> tuple[Array, Array, Array]:
    """Return the standard error and the two limits of each row of `drawn`, (groups, draws)."""
    widest = min(alpha, _WIDEST_ALPHA)
    drawn = np.clip(drawn, -_HUGE, _HUGE)
    lower, upper, least, most = np.quantile(drawn, [alpha / 2, 1 - alpha / 2, widest / 2, 1 - widest / 2], axis=1)
    errors = drawn.std(axis=1, ddof=1)
    # One wild draw can make the standard deviation wider than the whole interval.
    return np.where(errors > most - least, (most - least) / (2 * special.ndtri(1 - widest / 2)), errors), lower, upper


def _summarize(fit: Fit, means: Array, drawn: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Return the table, from the totals' `means` and their draws (groups, draws)."""
    widest = min(alpha, _WIDEST_ALPHA)
    drawn = np.clip(drawn, -_HUGE, _HUGE)
    errors, lower, upper = spread_of_draws(drawn, alpha)
    least, median, most = np.quantile(drawn, [widest / 2, 0.5, 1 - widest / 2], axis=1)
    # Few draws cannot tell, and a count's limits may both be 0 beside a mean that is not.
    is_all_tail = (means > most) & (drawn.shape[1] * widest >= 2) & (drawn.dtype.kind == "f") & (most > least)
    rounding = _ROUNDING * max(np.abs(median).max(), np.abs(fit.design.likelihood.rows.proportion).mean())
    if (loud := is_all_tail & (means > rounding)).any():
        warn(
            f"The mean of the total for {quoted(index[loud])} is so uncertain that it lies outside its own limits, so "
            "the median stands in its place.",
            DataWarning,
        )
    return pd.DataFrame(np.column_stack([np.where(is_all_tail, median, means), errors, lower, upper]), index, COLUMNS)


def _moved_to(found: pd.DataFrame, estimates: Array) -> pd.DataFrame:
    """Return the table about other estimates: rescaled where all its numbers are positive, and else shifted."""
    is_positive = (found["lower"] > 0) & (estimates > 0)
    scale = (estimates / found["estimate"]).where(is_positive, 1.0)
    ends = {end: estimates + scale * (found[end] - found["estimate"]) for end in ("lower", "upper")}
    return found.assign(estimate=estimates, se=scale * found["se"], **ends)


def excess_notes(fit: Fit) -> list[str]:
    """Return a note if the model predicts more for rows that it has not seen than was observed there."""
    estimate, likelihood = fit.estimate, fit.design.likelihood
    if likelihood.link.name != "log" or not fit.design.terms or likelihood.rows.ends is not None:
        return []
    expected = np.full(fit.nobs, np.nan)
    with suppress(UnavailableError), np.errstate(all="ignore"):
        for rows, predictive in left_out.predictives(estimate):
            expected[rows] = predictive.robust_moments(_WIDEST_ALPHA)[0]
    counts = (likelihood.rows.weights if likelihood.counts_rows else np.ones(fit.nobs))[np.isfinite(expected)]
    observed, expected = likelihood.rows.proportion[np.isfinite(expected)], expected[np.isfinite(expected)]
    excess, error = counts @ (expected - observed), np.sqrt(counts @ (expected - observed) ** 2)
    if not (counts @ observed > 0 and excess > max(_EXCESS_SHARE * (counts @ observed), _EXCESS_ERRORS * error)):
        return []
    return [
        f"Predicted from the other rows, the data add up to {excess / (counts @ observed):.0%} more than was observed, "
        "which is more than chance allows. Totals at new rows may be as much too high. Try another family, or "
        "compare kind='response'."
    ]
