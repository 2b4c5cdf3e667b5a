"""Checks of a fit's residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import cKDTree

from hglmm.analysis.positions import positions, term_of_kind
from hglmm.analysis.variogram import variogram as variogram  # It was released from here.
from hglmm.base.arrays import Array, generator, unique_rows
from hglmm.base.errors import DataWarning, InputError, check_count, warn
from hglmm.base.kinds import PerRow, Seed
from hglmm.results.fit import Fit, checked
from hglmm.terms.areal import Areal
from hglmm.terms.graphs import Graph

_LEAST_VARIANCE = 1e-12
"""Of a group's count, which is zero where all its probabilities are 0 or 1."""


def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """The deviance and Pearson's statistic against χ²: `statistic`, `df`, their `ratio`, and `pvalue`.

    With latent terms the degrees of freedom are the rows less the effective number of parameters, and the test
    is rough. There is no p-value where a dispersion was estimated, or for binary rows, which these statistics
    cannot judge; binary data get the Hosmer–Lemeshow test.
    """
    estimate, likelihood = checked(fit).estimate, fit.estimate.likelihood
    if estimate.posterior.is_mixture:
        raise estimate.lacks("goodness-of-fit tests")
    degrees, record, family = float(fit.df_resid), estimate.record, likelihood.family
    if fit.design.terms and estimate.estimator.has_distribution:
        degrees += sum(
            len(one.basis) - float(one.central.factor.weights @ one.central.variances(one.problem))
            for one in estimate.block_estimates
        )
    statistics = {"deviance": fit.deviance, "pearson": fit.pearson_chi2}
    table = pd.DataFrame({"statistic": statistics, "df": degrees})
    own = [item.name for item in likelihood.parameters if family.exponential]
    binary = likelihood.is_binary
    scaled = table["statistic"] / np.prod([record.values[name] ** family.dispersion_power for name in own])
    counted = not (
        likelihood.is_categorical or likelihood.varying or likelihood.family.atoms or likelihood.rows.ends is not None
    )
    testable = estimate.estimator.has_distribution and counted and not set(own) & set(record.free) and degrees > 0
    table = table.assign(ratio=table["statistic"] / (degrees or np.nan))
    table["pvalue"] = special.chdtrc(degrees, scaled) if testable else np.nan
    if binary and not fit.design.terms:
        mean, weights = likelihood.mean(record.eta, record.values), likelihood.rows.weights
        tenths = np.unique(np.searchsorted(np.quantile(mean, np.arange(1, 10) / 10), mean), return_inverse=True)[1]
        size, expected, found = (np.bincount(tenths, weights * column) for column in (1, mean, likelihood.rows.y))
        if len(size) > 2:
            statistic = ((found - expected) ** 2 / np.maximum(expected * (1 - expected / size), _LEAST_VARIANCE)).sum()
            groups = len(size) - 2
            table.loc["hosmer_lemeshow"] = statistic, groups, statistic / groups, special.chdtrc(groups, statistic)
    return table


def moran(
    fit: Fit,
    graph: object = None,
    id: PerRow | None = None,
    *,
    coords: Sequence[str] | None = None,
    k: int = 8,
    kind: str = "pearson",
    sphere: bool = False,
    permutations: int = 999,
    seed: Seed = None,
) -> pd.Series:
    """Moran's I of the residuals, with row-standardized weights: `statistic`, `expected`, `z`, and a permutation
    `pvalue` against positive autocorrelation. Rows that share an area or a position are averaged first.

    I = m / ΣW · zᵀWz / zᵀz, for the m centred averages z and the weights W.

    Args:
        fit: Any fit.
        graph: A graph of areas; by default that of the model's areal term.
        id: The column that joins the rows to `graph`.
        coords: Without a graph, neighbours are the `k` nearest in these columns, or in the model's field.
        kind: The kind of residual.
        sphere: `coords` are longitude and latitude.
        permutations: The number of permutations.
        seed: For them, and for quantile residuals.
    """
    rng = generator(seed)
    codes, links = _links(checked(fit), graph, id, coords, k, sphere)
    present, codes = np.unique(codes, return_inverse=True)
    links = links[present][:, present]
    if not links.nnz or len(present) < 4:
        raise InputError("Moran's I needs at least four areas or positions with data, some of them neighbours.")
    links = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links
    means = np.bincount(codes, fit.used_residuals(kind, rng)) / np.bincount(codes)
    centred = means - means.mean()
    scale = len(means) / links.sum() / (centred @ centred)
    shuffled = (rng.permutation(centred) for _ in range(check_count("permutations", permutations, 2)))
    statistic, *null = (scale * (values @ (links @ values)) for values in (centred, *shuffled))
    expected, beyond = -1 / (len(means) - 1), (1 + np.sum(np.array(null) >= statistic)) / (1 + permutations)
    return pd.Series(
        {"statistic": statistic, "expected": expected, "z": (statistic - expected) / np.std(null), "pvalue": beyond}
    )


def _links(
    fit: Fit, graph: object, id: PerRow | None, coords: Sequence[str] | None, k: int, sphere: bool
) -> tuple[Array, sparse.csr_array]:
    """Each row's node (n,), and the matrix of the nodes' neighbours (m, m)."""
    areal = term_of_kind(fit, Areal)
    if graph is not None:
        if id is None and not areal:
            raise InputError("Give id=, the column that joins the rows to the graph.")
        ids = fit.design.column(areal[1].inputs[0] if id is None and areal else id, "id")
        read = Graph.read(graph, ids, "weight", islands=True)
        for note in read.one_way:
            warn(note, DataWarning)
        return read.levels.codes(ids), read.adjacency("weight")
    if areal and coords is None:
        return fit.design.rows.sites[areal[0].label].points[:, 0].astype(int), areal[1].adjacency
    points, codes = unique_rows(positions(fit, coords, sphere))
    count = min(check_count("k", k), len(points) - 1)
    near = cKDTree(points).query(points, [*range(2, count + 2)] or [1])[1]
    owners = np.repeat(np.arange(len(points)), near.shape[1])
    return codes, sparse.csr_array((np.ones(near.size), (owners, near.ravel())), (len(points),) * 2)
