"""Totals and averages of predictions on the response scale, from their joint distribution."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array, Values, generator, spans
from hglmm.base.errors import DataWarning, InputError, check_alpha, check_count, choose, rows_at, warn
from hglmm.base.kinds import PerRow, Seed, Table
from hglmm.design.design import aligned
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.likelihood.predictive import Conditional, Predictive
from hglmm.results import prediction, scales
from hglmm.results.fit import Fit, checked
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Kriging
from hglmm.solvers.choice import term_solvers
from hglmm.tables import table
from hglmm.tables.columns import numbers, refuse

_CELLS, _LEAST_BATCH = 5_000_000, 8
"""Rows times draws that are held at once, to bound memory; and the fewest draws that are worth a pass."""
_KEPT_CHUNKS = 16
"""Chunks of rows whose kriging weights are kept between batches; all of them might not fit in memory."""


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
    """
    design, rng, labels = checked(fit).design, generator(seed), prediction.term_labels(fit.design, terms)
    estimate = fit.estimate if labels else fit.estimate.fixed_part()
    observed = choose("kind", kind, ("expected", "observation")) == "observation"
    check_alpha(alpha)
    new = None if new is None else table.as_frame(new, "new rows")
    frame = design.source if new is None else new
    with blas_threads(estimate.solver.parallel), Progress("Drawing", progress, check_count("draws", draws, 2)) as shown:
        pieces = list(prediction.ready(design, estimate, new, labels, observed))
        places = np.concatenate([np.zeros(0, int), *(at for _, at in pieces)])
        if not len(places) or (new is not None and len(places) < len(frame)):
            lost = rows_at(frame.index.delete(places)) if len(frame) else "an empty table"
            raise InputError(
                f"There is no prediction for {lost}, so a total would be too small. Fill or drop the gaps."
            )
        if len(places) < len(frame):
            warn(f"The total leaves out what the fit dropped: {rows_at(frame.index.delete(places))}.", DataWarning)
        index, sums = _groups(frame, places, by, weights, average)
        means, errors = [], []
        for rows, _ in pieces:
            mixture = Predictive.of(estimate.conditionals(), rows)
            means.append(scales.average(design.likelihood, mixture, design.likelihood.mean))
            errors.append(scales.family_errors(design.likelihood, mixture))
        shared = np.vstack(errors)
        rows = Rows.joined([rows for rows, _ in pieces])
        likelihood, totals = prediction.for_rows(design, rows).as_column(), []
        for eta, values in joint_draws(estimate, rows, draws, rng):
            eta = scales.inside(likelihood, eta + shared @ rng.standard_normal((shared.shape[1], eta.shape[1])))
            totals.append(sums @ (likelihood.draw(eta, values, rng) if observed else likelihood.mean(eta, values)))
            shown.advance(steps=eta.shape[1])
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


def joint_draws(estimate: Estimate, rows: Rows, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
    """Draws of η at `rows`, in batches (rows, draws), with the hyperparameters that go with them.

    A draw's error is that of kriging effects drawn from the prior, at the data and at `rows` together, from
    pseudo-data with the noise that the curvature implies.
    """
    fitted, sites = estimate.problem.rows, {}
    for label, own in fitted.sites.items():
        other = rows.sites.get(label) or own.take(np.zeros(len(rows), int)).silenced()
        sites[label] = own.join(other)
    solvers = term_solvers(estimate.problem.terms, sites, len(fitted) + len(rows))
    weights = estimate.weights
    shares = np.diff(np.floor(count * np.append(0, weights.cumsum() / weights.cumsum()[-1]) + rng.random())).astype(int)
    for part, share in zip(estimate.conditionals(), shares, strict=True):
        if not share:
            continue
        priors, kriged = [solver.at(part.values) for solver in solvers], _kriger(part, rows, estimate.solver.chunk)
        scale, curvature = part.scales(rows)[:, None], part.factor.weights[:, None]
        centre = (rows.offset + rows.matrix @ part.beta)[:, None] + scale * kriged(part.state[:, None])
        left_over = None
        if part.projection:
            roots, vectors = np.linalg.eigh(part.projection.covariance)
            left_over = (rows.matrix - scale * kriged(part.projection.shift.state)) @ (vectors * np.sqrt(abs(roots)))
        for batch in spans(share, max(_CELLS // (len(fitted) + len(rows)), _LEAST_BATCH)):
            size = batch.stop - batch.start
            effects = sum((prior.draw(size, rng) for prior in priors), np.zeros((len(fitted) + len(rows), size)))
            at_data, at_rows = np.split(effects, [len(fitted)])
            pull = curvature * at_data + np.sqrt(np.maximum(curvature, 0)) * rng.standard_normal(at_data.shape)
            error = scale * (at_rows - kriged(part.factor.solve(part.prior.lift(pull))))
            if left_over is not None:
                error += left_over @ rng.standard_normal((left_over.shape[1], size))
            yield centre + error, part.values


def _kriger(part: Conditional, rows: Rows, chunk: int) -> Callable[[Array], Array]:
    """From states to their effects at `rows`. The first chunks are kept, and the rest made anew, to bound memory."""

    def made(span: slice) -> Kriging:
        return part.prior.kriging(rows.take(span).sites, span.stop - span.start)

    chunks = list(spans(len(rows), chunk))
    kept = [made(span) for span in chunks[:_KEPT_CHUNKS]]
    return lambda state: np.concatenate([one.effect(state) for one in chain(kept, map(made, chunks[_KEPT_CHUNKS:]))])
