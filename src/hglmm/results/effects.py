"""A fit's latent effects: their estimates term by term, and new responses drawn from them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, spans
from hglmm.base.errors import DataWarning, warn
from hglmm.design.design import Design
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Family
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN
from hglmm.posterior import scales
from hglmm.results.curves import curve
from hglmm.results.prediction import COLUMNS
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


def at_points(estimate: Estimate, term: Term, points: Array, alpha: float) -> Array:
    """Return the estimate, error and limits of each of the term's k effects at each point: (points · k, 4)."""
    size, posterior = term.amplitude.size, estimate.posterior
    sites = Sites(np.repeat(points, size, axis=0), np.tile(np.eye(size), (len(points), 1)))
    chunks = (posterior.effects(term, sites.take(span)) for span in spans(len(sites), posterior.chunk_size))
    return np.vstack([np.column_stack(scales.summarize(effects, alpha)) for effects in chunks])


def random_effects(design: Design, estimate: Estimate, term: Term, alpha: float) -> pd.DataFrame:
    """Return the table of `Fit.random_effects`."""
    support = term.pattern.support(estimate.problem.rows.sites[term.label].points)
    names = ("",) if term.is_smooth else term.amplitude.names
    points = np.repeat(support, len(names), axis=0)
    levels, labels = term.pattern.describe(points), [name.strip("()") for name in term.pattern.inputs]
    if len(names) > 1:
        levels, labels = [*levels, pd.Index(names * len(support))], [*labels, "effect"]
    index = pd.MultiIndex.from_arrays(levels, names=labels) if len(levels) > 1 else levels[0].rename(labels[0])
    if term.is_smooth:
        return pd.DataFrame(curve(design, estimate, term, support, alpha), index, COLUMNS)
    return pd.DataFrame(at_points(estimate, term, support, alpha), index, COLUMNS)


def warn_of_weights(likelihood: Likelihood) -> None:
    if likelihood.counts_rows:
        warn(
            f"The {likelihood.family.name} family's weights count a row as several observations, but one is drawn for "
            "each row, whatever its weight. Repeat the rows and drop the weights, or use trials or an offset.",
            DataWarning,
        )


def as_levels(family: Family, drawn: Array) -> Array | pd.Categorical:
    """Return drawn responses as the user wrote them: an ordered one as its levels."""
    codes = family.level_codes(drawn)
    return drawn if codes is None else pd.Categorical.from_codes(codes, family.labels, ordered=True)


def new_responses(estimate: Estimate, count: int, rng: np.random.Generator, *, fresh: bool) -> Iterator[Array]:
    """Yield new responses at the rows of the fit, in batches (rows, draws), under `fresh` or fitted random effects."""
    likelihood = estimate.problem.likelihood.as_column()
    for batch in estimate.posterior.replicates(count, rng, fresh=fresh):
        yield likelihood.draw(batch.predictors[MAIN], batch.values_by_row(likelihood.family), rng)
