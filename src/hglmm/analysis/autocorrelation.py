"""Moran's I: whether neighbouring rows have like residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from hglmm.analysis.positions import positions, term_of_kind
from hglmm.base.arrays import Array, Index, generator, unique_rows
from hglmm.base.errors import DataWarning, InputError, check_count, warn
from hglmm.base.kinds import PerRow, Seed
from hglmm.results.fit import Fit, checked
from hglmm.terms.areal import Areal
from hglmm.terms.graphs import Graph


@dataclass(frozen=True)
class Neighborhood:
    """Each row's node, an area or a position; and the row-standardized `weights` between the nodes."""

    nodes: Index
    weights: sparse.csr_array

    @classmethod
    def of(
        cls, fit: Fit, graph: object, id: PerRow | None, coords: Sequence[str] | None, k: int, *, sphere: bool
    ) -> "Neighborhood":
        """The arguments are those of `moran`."""
        codes, links = _links(fit, graph, id, coords, k, sphere)
        present, codes = np.unique(codes, return_inverse=True)
        links = links[present][:, present]
        if not links.nnz or len(present) < 4:
            raise InputError("Moran's I needs at least four areas or positions with data, some of them neighbours.")
        return cls(codes, sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links)

    def take(self, rows: Index) -> "Neighborhood":
        return replace(self, nodes=self.nodes[rows])

    def means(self, values: Array) -> Array:
        """Return the mean of the rows' values at each node."""
        return np.bincount(self.nodes, values) / np.bincount(self.nodes)

    def moran(self, means: Array) -> float:
        centred = means - means.mean()
        return float(len(means) / self.weights.sum() * (centred @ (self.weights @ centred)) / (centred @ centred))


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
    neighborhood = Neighborhood.of(checked(fit), graph, id, coords, k, sphere=sphere)
    # A row that has no leave-one-out residual counts as typical.
    means = neighborhood.means(np.nan_to_num(fit.used_residuals(kind, rng)))
    statistic, expected = neighborhood.moran(means), -1 / (len(means) - 1)
    null = np.array(
        [neighborhood.moran(rng.permutation(means)) for _ in range(check_count("permutations", permutations, 2))]
    )
    pvalue = (1 + np.sum(null >= statistic)) / (1 + permutations)
    return pd.Series(
        {"statistic": statistic, "expected": expected, "z": (statistic - expected) / null.std(), "pvalue": pvalue}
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
