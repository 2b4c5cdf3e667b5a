"""Rows that fall into small independent blocks, as the visits of each subject do; and Σ on those blocks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.terms.pattern import Groups
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_MOST_PADDING = 6
"""Blocks are padded to the size of the largest, unless that multiplies their entries by more than this."""


def keys_of(term: Term, points: Array) -> Array:
    """Return a row of numbers for each point. The term leaves points with different keys independent."""
    return points if isinstance(term.pattern, Groups) else term.pattern.copy_of(points)[:, None]


@dataclass(frozen=True)
class RowBlocks:
    """`rows`, (g, m), has the rows of each of g blocks, padded with `count`, which is the number of rows."""

    rows: Index
    count: int

    @classmethod
    def of(cls, terms: Sequence[Term], sites: Mapping[str, Sites], count: int, largest: int) -> "RowBlocks | None":
        """Return the blocks; or None if one has over `largest` rows, or they differ too much in size."""
        if not (terms and all(sites[term.label].is_direct for term in terms)):
            return None
        links = []
        for term in terms:
            levels = unique_rows(keys_of(term, sites[term.label].points))[1]
            links.append(np.unique(levels, return_index=True)[1][levels])
        ends = np.tile(np.arange(count), len(terms)), np.concatenate(links)
        block = csgraph.connected_components(
            sparse.coo_array((np.ones(len(ends[0])), ends), (count, count)), directed=False
        )[1]
        sizes = np.bincount(block)
        if sizes.max() > largest or len(sizes) * sizes.max() ** 2.0 > _MOST_PADDING * (sizes @ sizes):
            return None
        rows = np.full((len(sizes), sizes.max()), count)
        rows[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(block, kind="stable")
        return cls(rows, count)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def some(self, blocks: slice) -> "RowBlocks":
        return RowBlocks(self.rows[blocks], self.count)

    def gather(self, by_row: Array) -> Array:
        """From (n, ...) to (g, m, ...), with zeros in the padding."""
        gathered = by_row.take(self.rows, 0, mode="clip")
        gathered[self.rows == self.count] = 0
        return gathered

    def scatter(self, by_block: Array) -> Array:
        """The inverse of `gather`."""
        by_row = np.empty((self.count + 1, *by_block.shape[2:]))
        by_row[self.rows] = by_block
        return by_row[:-1]

    def times(self, matrices: Array, columns: Array) -> Array:
        """Return the block-diagonal matrix with these blocks, (g, m, m), times `columns`, (n,) or (n, k)."""
        return self.scatter(matrices @ self.gather(columns.reshape(self.count, -1))).reshape(columns.shape)

    def as_sparse(self, matrices: Array) -> sparse.csr_array:
        """Return the block-diagonal matrix with these blocks, (n, n)."""
        first, second = np.broadcast_arrays(self.rows[:, :, None], self.rows[:, None])
        whole = sparse.csr_array((matrices.ravel(), (first.ravel(), second.ravel())), (self.count + 1,) * 2)
        return whole[:-1, :-1]


class TermOnBlocks:
    """One term on some blocks: its `loadings` Z, (g, m, k), and the separations of its points."""

    def __init__(self, term: Term, sites: Sites, blocks: RowBlocks) -> None:
        self.term, self.loadings = term, blocks.gather(sites.loadings)
        points = sites.points.take(blocks.rows, 0, mode="clip")
        self._separation = term.pattern.separate(points[:, :, None], points[:, None])

    def sandwiched(self, gamma: Array) -> Array:
        """Return ZΓZᵀ, (..., g, m, m), for each Γ, (..., k, k)."""
        flat = self.loadings.reshape(-1, gamma.shape[-1]) @ gamma
        return flat.reshape(*gamma.shape[:-2], *self.loadings.shape) @ self.loadings.mT

    def at(self, values: Values, wanted: Collection[str]) -> "TermCovariance":
        own, names = self.term.own(values), self.term.among(wanted)
        gamma, gamma_slopes = self.term.amplitude.covariance(own)
        pattern, pattern_slopes = self.term.pattern.at(own, names)(self._separation)
        scales = self.sandwiched(gamma)
        in_gamma = {names[name]: slope for name, slope in gamma_slopes.items() if name in names}
        in_pattern = {names[name]: scales * slope for name, slope in pattern_slopes.items()}
        return TermCovariance(self, scales * pattern, pattern, in_gamma, in_pattern)


@dataclass(frozen=True)
class TermCovariance:
    """A term's covariance `matrix`, ZΓZᵀ times its `pattern`, both (g, m, m).

    `in_gamma` has the derivatives of Γ, and `in_pattern` those of the matrix in the pattern's parameters.
    """

    on_blocks: TermOnBlocks
    matrix: Array
    pattern: Array
    in_gamma: dict[str, Array]
    in_pattern: dict[str, Array]
