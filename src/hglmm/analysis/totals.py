"""Totals and averages of predictions on the response scale, from their joint distribution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array, generator
from hglmm.base.errors import DataWarning, InputError, check_alpha, check_count, choose, rows_at, warn
from hglmm.base.kinds import PerRow, Seed, Table
from hglmm.design.predictors import Rows
from hglmm.design.preparation import aligned
from hglmm.observations.parts import MAIN, likelihood_of_part, values_by_row
from hglmm.posterior import scales
from hglmm.results import prediction
from hglmm.results.fit import Fit, checked
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.tables import table
from hglmm.tables.columns import numbers, refuse


def aggregate(
    fit: Fit,
    new: Table | None = None,
    by: str | Sequence[str] | None = None,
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
) -> pd.DataFrame:
    """The weighted sum of the predictions in each group of rows: `estimate`, `se`, `lower` and `upper`.

    Args:
        fit: Any fit.
        new: The rows to add up; by default those of the fit.
        by: A column of `new`, or several. Without it there is one total.
        weights: A column's name or an array, such as the area of each cell.
        average: Divide each total by the sum of its weights.
        kind: "expected" adds up mean responses; "observation" adds up new responses, with their own noise.
        terms: The latent terms to keep, as in `predict`.
        draws: The number of joint draws behind `se` and the limits. The estimate needs none.
        alpha: One minus the level of the limits.
        seed: For the draws.
        part: One part in place of the whole response, as in `predict`.
    """
    design, rng, labels = checked(fit).design, generator(seed), prediction.term_labels(fit.design, terms)
    estimate = fit.estimate if labels else fit.estimate.for_fixed_part()
    observed = choose("kind", kind, ("expected", "observation")) == "observation"
    check_alpha(alpha)
    new = None if new is None else table.as_frame(new, "new rows")
    frame = design.source if new is None else new
    with (
        blas_threads(estimate.posterior.parallel),
        Progress("Drawing", progress, check_count("draws", draws, 2)) as shown,
    ):
        chunks = list(
            prediction.chunks_to_predict(design, estimate, new, labels, kind, prediction.checked_part(design, part))
        )
        places = np.concatenate([np.zeros(0, int), *(at for _, at in chunks)])
        if not len(places) or (new is not None and len(places) < len(frame)):
            lost = rows_at(frame.index.delete(places)) if len(frame) else "an empty table"
            raise InputError(
                f"There is no prediction for {lost}, so a total would be too small. Fill or drop the gaps."
            )
        if len(places) < len(frame):
            warn(f"The total leaves out what the fit dropped: {rows_at(frame.index.delete(places))}.", DataWarning)
        index, sums = _groups(frame, places, by, weights, average)
        if observed and part not in (None, MAIN):
            raise InputError(f"The {part} part is not observed. Use kind='expected'.")
        means, errors, totals = [], [], []
        for rows, _ in chunks:
            predictive = prediction.predictive_at(design, estimate, rows, part)
            means.append(predictive.mean)
            errors.append(predictive.errors[..., :0] if estimate.posterior.is_mixture else predictive.errors)
        rows, parts = Rows.joined([rows for rows, _ in chunks]), predictive.moments.parts
        likelihood = likelihood_of_part(prediction.likelihood_at(design, rows), part).as_column()
        shared = np.concatenate(errors).transpose(1, 0, 2)
        for batch in estimate.posterior.draws(rows, draws, rng):
            predictors = np.array([batch.predictors[one] for one in parts])
            predictors += shared @ rng.standard_normal((shared.shape[2], len(batch)))
            eta = scales.inside(likelihood, predictors[0])
            values = values_by_row(likelihood.family, batch.values, dict(zip(parts[1:], predictors[1:], strict=True)))
            totals.append(sums @ (likelihood.draw(eta, values, rng) if observed else likelihood.mean(eta, values)))
            shown.advance(steps=len(batch))
    drawn = np.hstack(totals)
    centre = sums @ (np.concatenate(means) * (likelihood.rows.trials[:, 0] if observed else 1))
    limits = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=1)
    return pd.DataFrame(np.column_stack([centre, drawn.std(axis=1, ddof=1), *limits]), index, prediction.COLUMNS)


def _groups(
    frame: pd.DataFrame, places: Array, by: str | Sequence[str] | None, weights: PerRow | None, average: bool
) -> tuple[pd.Index, sparse.csr_array]:
    """The groups, and the (groups, places) matrix that sums the rows at `places` into them."""
    if isinstance(weights, str):
        column = table.select(frame, [weights])[weights]
    else:
        column = pd.Series(1.0 if weights is None else aligned("weights", weights, frame), frame.index, name="weights")
    shares = numbers(column.iloc[places])
    codes, index = np.zeros(len(places), int), pd.Index(["average" if average else "total"])
    if names := [] if by is None else [by] if isinstance(by, str) else list(by):
        keys = table.select(frame, names).iloc[places]
        for name, absent in table.missing(keys).items():
            refuse(keys[name], absent, "is missing. Every row needs a group")
        grouped = keys.reset_index(drop=True).groupby(list(keys.columns), observed=True)
        codes, index = grouped.ngroup().to_numpy(), grouped.size().index
    if average:
        if not (totals := np.bincount(codes, shares)).all():
            raise InputError("The weights of a group add up to zero, so it has no average.")
        shares = shares / totals[codes]
    return index, sparse.csr_array((shares, (codes, np.arange(len(codes)))))
