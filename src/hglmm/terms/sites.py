"""Where the rows of a table meet a latent term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, ranges, unique_rows


@dataclass(frozen=True)
class Sites:
    """Row i takes Σⱼ Aᵢⱼ · zᵢᵀu(pⱼ) from a term whose k effects at a point p are u(p).

    `points` are the p, (m, width), and `loadings` the z, (n, k). `weights` is the sparse map A, (n, m), from points to
    rows. None stands for the identity, so that row i lies at point i; that is the usual case, and the fast one.
    """

    points: Array
    loadings: Array
    weights: sparse.csr_array | None = None

    def __len__(self) -> int:
        return len(self.loadings)

    @property
    def is_direct(self) -> bool:
        """Whether each row lies at one point, which is that row of `points`."""
        return self.weights is None

    def take(self, rows: Index | slice) -> "Sites":
        """Return these rows, with only the points that they use."""
        if self.weights is None:
            return Sites(self.points[rows], self.loadings[rows])
        weights = self.weights[rows]
        used = np.unique(weights.indices)
        return Sites(self.points[used], self.loadings[rows], weights[:, used])

    def times(self, factor: float) -> "Sites":
        """Return the same sites with their effects multiplied by `factor`."""
        return Sites(self.points, factor * self.loadings, self.weights)

    @classmethod
    def joined(cls, pieces: Sequence["Sites"]) -> "Sites":
        """Return the rows of all the `pieces`, one after another."""
        points = np.concatenate([one.points for one in pieces])
        loadings = np.concatenate([one.loadings for one in pieces])
        if all(one.is_direct for one in pieces):
            return cls(points, loadings)
        maps = [sparse.eye_array(len(one)) if one.weights is None else one.weights for one in pieces]
        distinct, places = unique_rows(points)
        merge = sparse.csr_array((np.ones(len(points)), (np.arange(len(points)), places)))
        return cls(distinct, loadings, sparse.block_diag(maps, format="csr") @ merge)

    def to_rows(self, by_point: Array) -> Array:
        """Return A times a dense or sparse matrix that has a row for each point."""
        return by_point if self.weights is None else self.weights @ by_point

    def pairs_within_rows(self) -> tuple[Index, Index, Index, Array]:
        """Return each ordered pair of points that share a row: the row, the two points, and their weights' product."""
        assert self.weights is not None
        starts, columns, shares = self.weights.indptr, self.weights.indices, self.weights.data
        rows = np.repeat(np.arange(len(self)), np.diff(starts))
        second, first = ranges(starts[rows], starts[rows + 1])
        return rows[first], columns[first], columns[second], shares[first] * shares[second]
