"""Cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.positions import positions
from hglmm.base.arrays import Array, Index, Values, generator, spans, unique_rows
from hglmm.base.errors import DataWarning, InputError, UnavailableError, check_alpha, check_count, plural, warn
from hglmm.design.fixed import independent_columns
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.observations.likelihood import Likelihood
from hglmm.posterior import scales
from hglmm.posterior.mixture import Mixture
from hglmm.posterior.moments import Moments
from hglmm.posterior.predictive import Predictive
from hglmm.results.effects import on_index
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS
from hglmm.runtime.parallel import Failure, Workers, count_failures
from hglmm.tables import columns
from hglmm.tables.columns import holds_dates, numbers
from hglmm.tables.levels import Levels

_PREDICTED = [*COLUMNS, "log_density"]
_COLUMNS = [*_PREDICTED, "link", "link_se"]


@dataclass(frozen=True)
class CrossValidation:
    """`predictions` has each held-out response, `observed`, with its prediction as a new observation.

    `scores` has the `rmse`; the `log_score`, the mean log predictive density, where higher is better; the
    `coverage` of the intervals; and for binary data the `auc`. `failed` counts the folds whose refit failed.
    With `family_by`, `by_level` has the scores of each level, and `scores` leaves out the `rmse`.
    """

    scores: pd.Series
    predictions: pd.DataFrame
    failed: int
    by_level: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return (self.scores if self.by_level is None else self.by_level).to_string()


def cross_validate(
    fit: Fit,
    folds: Any = None,
    *,
    group: Any = None,
    block: float | None = None,
    coords: Sequence[str] | None = None,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    ahead: str | None = None,
) -> CrossValidation:
    """Predict each row from the others.

    Args:
        fit: A fit by `fit`, `fit_pql` or `fit_quasi`.
        folds: None leaves out one row at a time, at the fitted hyperparameters and without refitting. A number
            makes that many random folds, and a column one fold of each level; each fold is refitted in full.
        group: A column whose levels are kept whole within the random folds.
        block: The side of square blocks of the map that are kept whole within the random folds.
        coords: The blocks' coordinates; by default those of the model's field.
        alpha: One minus the level of the intervals.
        seed: For the random folds.
        n_jobs: The number of processes for the refits.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
        ahead: A column of times. Each time after the first is predicted from a fit to the earlier ones alone.
    """
    design, estimate, workers = checked(fit).design, fit.estimate, Workers(n_jobs, executor, progress)
    check_alpha(alpha)
    if design.likelihood.counts_rows and design.likelihood.family.has_likelihood:
        warn(
            "Each row is held out with all of its weight, and scored once. If the weights count repeated "
            "observations, repeat the rows instead.",
            DataWarning,
        )
    if ahead is not None and not (folds is None and group is None and block is None):
        raise InputError("ahead= makes its own folds, so give none of folds, group= and block= with it.")
    if folds is None and group is None and block is None and ahead is None:
        codes, failed = np.arange(fit.nobs), 0
        found = _left_out(estimate, alpha)
    else:
        is_ahead = ahead is not None
        codes = _time_ranks(fit, ahead) if is_ahead else _folds(fit, folds, group, block, coords, generator(seed))
        found = np.full((fit.nobs, len(_COLUMNS)), np.nan)
        splits = [
            (np.flatnonzero(codes == code), np.flatnonzero(codes < code if is_ahead else codes != code))
            for code in range(1 if is_ahead else 0, codes.max() + 1)
        ]
        results = workers.map("Cross-validating", partial(_fold, Recipe.of(estimate, "refits"), alpha), splits)
        failed = count_failures(results, "folds")
        for (rows, _), result in zip(splits, results, strict=True):
            found[rows] = np.nan if isinstance(result, Failure) else result
    table = pd.DataFrame(found, columns=_COLUMNS)[[*COLUMNS, "link", "link_se", "log_density"]].assign(fold=codes)
    table.insert(0, "observed", np.where(design.likelihood.rows.is_censored, np.nan, design.likelihood.rows.y))
    lost = int(table["estimate"].isna().sum()) - (0 if ahead is None else int((codes == 0).sum()))
    if lost and not failed:
        warn(f"{plural(lost, 'row')} cannot be predicted from the others, and do not count in the scores.", DataWarning)
    scores = _scores(table.dropna(subset="estimate"), design.likelihood.is_binary)
    by_level = None
    if len(sources := design.likelihood.sources) > 1:
        each = {
            label: _scores(table.iloc[rows].dropna(subset="estimate"), own.is_binary) for label, rows, own in sources
        }
        scores, by_level = scores.drop("rmse"), pd.DataFrame(each).T
    return CrossValidation(scores, on_index(table, design.used, design.frame.index), failed, by_level)


def _folds(fit: Fit, folds: Any, group: Any, block: Any, coords: Any, rng: np.random.Generator) -> Index:
    given = not (folds is None or isinstance(folds, int | float | np.number))
    if given + (group is not None) + (block is not None) > 1:
        raise InputError("Give only one of a column of folds, group= and block=.")
    units = np.arange(fit.nobs)
    if given or group is not None:
        column = fit.design.column(folds if given else group, "folds" if given else "group")
        units = Levels.of(column).codes(column)
    elif block is not None:
        if isinstance(block, bool) or not (isinstance(block, int | float | np.number) and block > 0):
            raise InputError(f"block must be the side of a block, in the units of the coordinates, not {block!r}.")
        points = positions(fit, coords)
        units = unique_rows(np.floor((points - points.min(axis=0)) / block))[1]
    count = units.max() + 1
    wanted = count if given else min(count, 10) if folds is None else check_count("folds", folds, 2)
    if not 2 <= wanted <= count:
        raise InputError(f"There are {count:,} rows, groups or blocks to deal out: too few for {max(wanted, 2)} folds.")
    return units if given else (rng.permutation(count) % wanted)[units]


def _time_ranks(fit: Fit, ahead: Any) -> Index:
    """Return the rank of each row's time, or raise InputError unless later times can be predicted from earlier ones."""
    column = fit.design.column(ahead, "ahead")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    times = column.cat.codes if is_ordered else numbers(columns.moments(column) if holds_dates(column) else column)
    ranks = np.unique(times, return_inverse=True)[1]
    if not ranks.any():
        raise InputError(f"'{column.name}' has only one value, so there is no later time to predict.")
    for part in fit.design.parts.values():
        for text, (factor, _) in part.factors.items():
            codes = pd.factorize(factor.series(part.scope(fit.design.frame.iloc[fit.design.used])))[0]
            if len(unique_rows(np.column_stack([codes, ranks]))[0]) == codes.max() + 1:
                raise InputError(
                    f"{text} gives each time its own coefficients, which earlier times say nothing of. To predict "
                    f"ahead, use a trend, rw({column.name}) or ar1({column.name}) in its place."
                )
    return ranks


def _left_out(estimate: Estimate, alpha: float) -> Array:
    """Return the `_COLUMNS` of every row, given the others."""
    likelihood, posterior = estimate.problem.likelihood, estimate.posterior
    predicted = [
        _predictions(likelihood.take(rows), estimate, moments, alpha) for rows, moments in posterior.left_out()
    ]
    links = [_links(estimate, moments) for _, moments in posterior.left_out(exact=False)]
    return np.hstack([np.vstack(predicted), np.vstack(links)])


def _links(estimate: Estimate, normal: Moments) -> Array:
    """Return the estimate and the standard error of η, as `predict` has them."""
    # The user's η has no intercept where there are cuts: ours is minus the first cut.
    first_cut = estimate.coefficients[0] if estimate.problem.likelihood.family.cut_names else 0
    variances = normal.covariances[:, 0, 0, 0]
    # Where a row is fitted all but exactly, rounding leaves no digits of what the others say of it.
    return np.column_stack([normal.centre[:, 0] + first_cut, np.sqrt(np.where(variances < 0, np.nan, variances))])


def _fold(recipe: Recipe, alpha: float, split: tuple[Index, Index]) -> Array:
    """Return the `_COLUMNS` of the first rows of the `split`, from a fit to the second."""
    problem, (held, kept) = recipe.problem, split
    training = problem.take(kept)
    estimate = recipe.refit(likelihood=training.likelihood, rows=training.rows)
    likelihood, found = problem.likelihood.take(held), []
    rows = replace(problem.rows.take(held), sizes=likelihood.rows)
    unknown = _depend_on_aliased(estimate, rows)
    for span in spans(len(held), estimate.posterior.chunk_size(exact=True)):
        exact, normal = (estimate.posterior.moments_at_estimate(rows.take(span), exact=one) for one in (True, False))
        exact.means[unknown[span]] = normal.means[unknown[span]] = np.nan
        found.append(np.hstack([_predictions(likelihood.take(span), estimate, exact, alpha), _links(estimate, normal)]))
    return np.vstack(found)


def _depend_on_aliased(estimate: Estimate, rows: Rows) -> Array:
    """Return which `rows` need a coefficient that the estimate's own rows left aliased, as of a level that they
    lack."""
    unknown = np.zeros(len(rows), bool)
    for block in (one.block for one in estimate.blocks):
        for part in block.parts:
            null = independent_columns(estimate.problem.rows.part(part).matrix[block.rows])[1]
            unknown |= (np.abs(rows.part(part).matrix @ null) > 1e-6 * np.linalg.norm(null, axis=0)).any(axis=1)
    return unknown


def _predictions(likelihood: Likelihood, estimate: Estimate, moments: Moments, alpha: float) -> Array:
    """Return the `_PREDICTED` columns for held-out rows; NaN for those whose `moments` are."""
    found = np.full((len(moments.means), len(_PREDICTED)), np.nan)
    known = moments.known_rows
    predictive = Predictive(likelihood.take(known), estimate.record.values, moments.take(known))
    likelihood, eta, blank = predictive.likelihood, predictive.mixture, np.full(len(known), np.nan)
    density = blank
    with np.errstate(all="ignore"):
        if estimate.estimator.has_distribution:
            try:
                summary = list(predictive.observation(alpha))
            except UnavailableError:
                summary = [*predictive.observation_moments(alpha), blank, blank]
            if likelihood.family.has_likelihood:
                density = _mixed_log_density(likelihood, predictive.values, eta)
        else:
            # The pseudo-data already hold the response's own noise.
            summary = [likelihood.rows.trials * column for column in predictive.response(alpha)]
    found[known] = np.column_stack([*summary, density])
    return found


def _mixed_log_density(likelihood: Likelihood, values: Values, eta: Mixture) -> Array:
    logs = [
        _log_density(
            replace(likelihood, varying={name: one[:, k] for name, one in eta.varying.items()}), values, mean, deviation
        )
        for k, (mean, deviation) in enumerate(zip(eta.means.T, eta.deviations.T, strict=True))
    ]
    return special.logsumexp(logs, axis=0, b=eta.weights[:, None])


def _log_density(likelihood: Likelihood, values: Any, mean: Array, deviation: Array) -> Array:
    """log ∫ p(y | η) N(η), by Gauss–Hermite quadrature about the integrand's mode."""
    likelihood, z = likelihood.each_once(), np.zeros(len(mean))
    for _ in range(60):
        score, curvature, _ = likelihood.derivatives(scales.inside(likelihood, mean + deviation * z), values)
        sharpness = 1 + deviation**2 * np.abs(curvature)
        reach = np.inf if likelihood.is_quadratic else likelihood.unit / deviation
        z += (step := np.clip((deviation * score - z) / sharpness, -reach, reach))
        if np.abs(step).max(initial=0) < 1e-6:
            break
    nodes, weights = special.roots_hermitenorm(31)
    at = z[:, None] + nodes / np.sqrt(sharpness)[:, None]
    logs = likelihood.as_column().log_density(
        scales.inside(likelihood, mean[:, None] + deviation[:, None] * at), values
    )
    return special.logsumexp(logs + (nodes**2 - at**2) / 2, axis=1, b=weights / weights.sum()) - np.log(sharpness) / 2


def _scores(table: pd.DataFrame, binary: bool) -> pd.Series:
    observed = table["observed"]
    covered = ((table["lower"] <= observed) & (observed <= table["upper"])).where(
        table["lower"].notna() & observed.notna()
    )
    scores = {"rmse": ((observed - table["estimate"]) ** 2).mean() ** 0.5, "log_score": table["log_density"].mean()}
    scores["coverage"] = covered.astype(float).mean()
    if binary and 0 < (ones := observed.sum()) < len(table):
        scores["auc"] = (table["estimate"].rank() @ observed / ones - (ones + 1) / 2) / (len(table) - ones)
    return pd.Series(scores, dtype=float)
