"""How differences between rows grow with their distance, in the data and under the model."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from hglmm.analysis.positions import positions
from hglmm.analysis.recensoring import censor_like_data
from hglmm.base.arrays import Array, Index, generator
from hglmm.base.errors import InputError, UnavailableError, check_count
from hglmm.observations.parts import MAIN, values_by_row
from hglmm.posterior.draws import PriorEffects
from hglmm.posterior.scales import inside
from hglmm.results.fit import Fit, checked
from hglmm.terms.term import random_terms

_MOST_ROWS = 3000
_SIMULATIONS = 199


def variogram(
    fit: Fit,
    coords: Sequence[str] | None = None,
    *,
    kind: str = "pearson",
    bins: int = 15,
    max_distance: float | None = None,
    sphere: bool = False,
    seed: Any = 0,
) -> pd.DataFrame:
    """Return the empirical semivariogram of residuals: `distance`, `semivariance` and `pairs` for each bin.

    Args:
        fit: Any fit.
        coords: The columns of coordinates; by default those of the model's field.
        kind: A kind of residual, which shows what the model left unexplained. Or "marginal", for the responses on the
            link scale less their expected values. That adds `fitted`, what the model expects of the same pairs, and
            `lower` and `upper`, which hold 95% of the data sets simulated from it.
        bins: The number of bins of equal width.
        max_distance: The end of the last bin; by default half the greatest distance.
        sphere: `coords` are longitude and latitude.
        seed: For quantile residuals and simulations, and for the 3,000 rows that stand for a larger table.
    """
    rng = generator(seed)
    some = np.sort(rng.permutation(checked(fit).nobs)[:_MOST_ROWS])
    distances = pdist(positions(fit, coords, sphere)[some])
    reach = distances.max() / 2 if max_distance is None else max_distance
    if not (isinstance(reach, int | float | np.number) and reach > 0):
        raise InputError("A variogram needs rows at different positions, and a max_distance above zero.")
    # Pairs beyond the last bin get the code `bins`, and are dropped.
    codes = np.clip(np.ceil(distances / reach * check_count("bins", bins)) - 1, 0, bins).astype(np.int32)
    pairs = np.bincount(codes, minlength=bins)[:bins]

    def binned(by_pair: Array) -> Array:
        return np.bincount(codes, by_pair, bins)[:bins] / np.maximum(pairs, 1)

    if kind == "marginal":
        residuals, simulated = _marginal_residuals(fit, some, rng)
    else:
        residuals = fit.used_residuals(kind, rng)[some]
        simulated = None
    table = {"distance": binned(distances), "semivariance": binned(pdist(residuals[:, None], "sqeuclidean") / 2)}
    if kind == "marginal" and (simulated is None or _is_linear(fit)):
        table["fitted"] = binned(_semivariances(fit, some))
    if simulated is not None:
        curves = _binned_columns(simulated, codes, bins) / np.maximum(pairs, 1)[:, None]
        table.setdefault("fitted", curves.mean(axis=1))
        table["lower"], table["upper"] = np.quantile(curves, [0.025, 0.975], axis=1)
    return pd.DataFrame(table).assign(pairs=pairs)[pairs > 0].reset_index(drop=True)


def _is_linear(fit: Fit) -> bool:
    return fit.design.likelihood.is_quadratic and not fit.design.rows.others


def _binned_columns(columns: Array, codes: Index, bins: int) -> Array:
    """Return half the sum of squared differences in each bin, for each column r.

    That is rᵀ(D − A)r / 2, where A marks the bin's pairs and the diagonal D has A's row sums.
    """
    square = squareform(codes + 1)
    sums = []
    for code in range(bins):
        links = sparse.csr_array(square == code + 1, dtype=float)
        sums.append(np.einsum("ij,ij->j", columns, links.sum(axis=1)[:, None] * columns - links @ columns) / 2)
    return np.array(sums)


def _marginal_residuals(fit: Fit, some: Index, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Return the rows' departures from the fixed effects on the link scale; and in columns, those of simulations.

    A count says little of its η, so no formula gives the spread of its departure. The simulations are treated just
    as the data are, which makes the two comparable for any family.
    """
    estimate = fit.estimate
    record = estimate.record
    likelihood = fit.design.likelihood.take(some)
    rows = estimate.problem.rows.take(some)
    parts = {part: one[some] for part, one in estimate.fixed_predictors.items()}
    fixed = parts[MAIN]
    if not estimate.estimator.has_distribution:
        return fit.used_residuals("pearson")[some], None
    with suppress(UnavailableError):
        drawn = PriorEffects(random_terms(estimate.problem.terms), rows).added_to(
            parts, record.values, _SIMULATIONS, rng
        )
        values = values_by_row(likelihood.family, record.values, drawn)
        responses = likelihood.as_column().draw(inside(likelihood, drawn[MAIN]), values, rng)
        sets = (likelihood.rows, *(censor_like_data(likelihood, y, record.values, rng) for y in responses.T))
        linked = np.column_stack([replace(likelihood, rows=one).first_eta for one in sets])
        linked -= (fixed if _is_linear(fit) else linked.mean(axis=1))[:, None]
        return linked[:, 0], linked[:, 1:]
    return (record.eta + fit.used_residuals("working"))[some] - fixed, None


def _semivariances(fit: Fit, some: Index) -> Array:
    """Return the semivariance of each pair of rows, in the linear mixed model of the pseudo-data."""
    estimate = fit.estimate
    record = estimate.record
    rows = estimate.problem.rows.take(some)
    noise = 1 / fit.design.likelihood.information(record.eta, record.values)[some]
    covariance = np.diag(noise) if estimate.estimator.has_distribution else np.zeros((len(some), len(some)))
    for term in random_terms(fit.design.terms):
        covariance += term.covariance(record.values, rows.sites[term.label], rows.sites[term.label])
    first, second = np.triu_indices(len(some), 1)
    return (np.diag(covariance)[first] + np.diag(covariance)[second]) / 2 - covariance[first, second]
