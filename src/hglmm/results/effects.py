"""A fit's latent effects: their estimates term by term, and new responses drawn from them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.errors import DataWarning, warn
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Family
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN
from hglmm.posterior import scales
from hglmm.results import new_rows
from hglmm.results.curves import curve
from hglmm.results.prediction import COLUMNS
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


def names_shown(estimate: Estimate, term: Term) -> tuple[str, ...]:
    """Return the names of the random effects that a term has at each point."""
    return ("",) if term.is_smooth else term.amplitude.shown(term.own(estimate.record.values))[0]


def at_points(estimate: Estimate, term: Term, points: Array, alpha: float, shown: Array | None = None) -> Array:
    """Return the estimate, error and limits of each of the term's k effects at each point: (points · k, 4).

    `shown` has other combinations of the effects in its rows, in place of those that users usually see.
    """
    posterior = estimate.posterior
    shown = term.amplitude.shown(term.own(estimate.record.values))[1] if shown is None else shown
    sites = Sites(np.repeat(points, len(shown), axis=0), np.tile(shown, (len(points), 1)))
    chunks = (posterior.effects(term, sites.take(span)) for span in spans(len(sites), posterior.chunk_size()))
    return np.vstack([np.column_stack(scales.summarize(effects, alpha)) for effects in chunks])


def random_effects(design: Design, estimate: Estimate, term: Term, alpha: float) -> pd.DataFrame:
    """Return the table of `Fit.random_effects`."""
    support = term.pattern.support(estimate.problem.rows.sites[term.label].points)
    names = names_shown(estimate, term)
    points = np.repeat(support, len(names), axis=0)
    levels, labels = term.pattern.describe(points), [name.strip("()") for name in term.pattern.inputs]
    if len(names) > 1:
        levels, labels = [*levels, pd.Index(names * len(support))], [*labels, "effect"]
    index = pd.MultiIndex.from_arrays(levels, names=labels) if len(levels) > 1 else levels[0].rename(labels[0])
    if term.is_smooth:
        return pd.DataFrame(curve(design, estimate, term, support, alpha), index, COLUMNS)
    return pd.DataFrame(at_points(estimate, term, support, alpha), index, COLUMNS)


def effects_at_rows(design: Design, estimate: Estimate, term: Term, new: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the table of `Fit.random_effects` on the index of `new`. Several effects add a level to that index."""
    names = names_shown(estimate, term)
    found = np.full((len(new), len(names), len(COLUMNS)), np.nan)
    points, places = design.points_of(term, new)
    if len(places):
        summarize = partial(curve, design) if term.is_smooth else at_points
        found[places] = summarize(estimate, term, points, alpha).reshape(len(places), len(names), -1)
    if len(names) == 1:
        return pd.DataFrame(found[:, 0], new.index, COLUMNS)
    index = new.index.repeat(len(names))
    effect = pd.Index(names * len(new), name="effect")
    return pd.DataFrame(found.reshape(-1, len(COLUMNS)), index, COLUMNS).set_index(effect, append=True)


def warn_of_weights(likelihood: Likelihood) -> None:
    if likelihood.counts_rows:
        warn(
            f"The {likelihood.family.name} family's weights count a row as several observations, but one is drawn for "
            "each row, whatever its weight. Repeat the rows and drop the weights, or use trials or an offset.",
            DataWarning,
        )


def on_index(found: pd.DataFrame, places: Index, index: pd.Index) -> pd.DataFrame:
    """Return the table with its rows at these `places` of the `index`, and NaN in any others.

    Of a row that its frequency repeats, the first is kept.
    """
    if not np.array_equal(places, np.arange(len(index))):
        distinct, firsts = np.unique(places, return_index=True)
        found = found.iloc[firsts].set_axis(distinct).reindex(range(len(index)))
    return found.set_axis(index)


def as_levels(family: Family, drawn: Array) -> Array | pd.Categorical:
    """Return one draw of the responses as the user wrote them: ordered ones as their levels."""
    codes = family.level_codes(drawn)
    return drawn if codes is None else pd.Categorical.from_codes(codes, family.labels, ordered=True)


def table_of_responses(family: Family, drawn: Array, places: Index, index: pd.Index) -> pd.DataFrame:
    """Return drawn responses (places, draws) as a table on the `index`."""
    if not family.labels:
        return on_index(pd.DataFrame(drawn, copy=False), places, index)
    return on_index(pd.DataFrame(dict(enumerate(as_levels(family, column) for column in drawn.T))), places, index)


def new_responses(
    estimate: Estimate, rows: Rows, likelihood: Likelihood, count: int, rng: np.random.Generator, *, fresh: bool
) -> Iterator[Array]:
    """Yield new responses at `rows`, in batches (rows, draws), under `fresh` or fitted random effects."""
    likelihood = likelihood.as_column()
    for batch in estimate.posterior.replicates(rows, count, rng, fresh=fresh):
        yield likelihood.draw(batch.predictors[MAIN], batch.values_by_row(likelihood.family), rng)


def simulate(
    design: Design, estimate: Estimate, new: pd.DataFrame | None, count: int, rng: np.random.Generator, *, fresh: bool
) -> pd.DataFrame:
    """Return the table of `Fit.simulate`."""
    family, index = design.likelihood.family, (design.frame if new is None else new).index
    if new is None:
        rows, likelihood, places = estimate.problem.rows, estimate.problem.likelihood, design.read
    else:
        labels = new_rows.term_labels(design, None)
        chunks = list(new_rows.chunks_to_predict(design, estimate, new, labels, "observation", exact=False))
        if not chunks:
            return table_of_responses(family, np.zeros((0, count)), np.zeros(0, np.intp), index)
        rows, places = Rows.joined([rows for rows, _ in chunks]), np.concatenate([places for _, places in chunks])
        likelihood = new_rows.likelihood_at(design, rows)
    drawn = np.hstack(list(new_responses(estimate, rows, likelihood, count, rng, fresh=fresh)))
    drawn = likelihood.by_row(drawn, estimate.record.values, rng)
    return table_of_responses(family, drawn[:, rng.permutation(count)], places, index)
