"""The exact sparse Cholesky factor. Separate subtrees go to separate threads, and the top to a threaded BLAS."""

import heapq
from functools import cached_property

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, chain_ends
from hglmm.base.errors import InfeasibleError
from hglmm.base.work import CALL, ENTRY, MULTIPLY
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.compiled import ordering, panels
from hglmm.linalg.compiled.triangle import Triangle
from hglmm.linalg.lower import Lower
from hglmm.runtime import memory
from hglmm.runtime.threads import blas_threads, cores, in_threads

_BYTES_PER_ENTRY = 36
"""A factor, the one before it, and an inverse, with their stored zeros."""
_PARALLEL_WORK = 500 * CALL
"""A factorization that takes more repays its threads."""
_SUBTREES_PER_THREAD = 3
"""Subtrees are split until so many of the largest make a thread's load, which evens the loads."""
_SPLITS_PER_THREAD = 8
"""A limit on the splits, since splitting a chain gains nothing."""


class SupernodalPlan(FactorPlan):
    """The symbolic analysis of a supernodal Cholesky factor, H[order][:, order] = LLᵀ.

    `rank` undoes `order`. `places` says where each of H's entries lies among the panels' values; `shape` and `layout`
    describe those by supernode and by column.
    """

    def __init__(self, lower: Lower, tolerance: float = 0.0) -> None:
        self.tolerance = tolerance
        order = ordering.fill_reducing_order(lower)
        most = memory.budget() / _BYTES_PER_ENTRY
        parent, counts = ordering.column_shapes(*ordering.permuted_rows(lower, order), most)
        memory.require(
            _BYTES_PER_ENTRY * float(counts.sum()),
            f"The factor for these {lower.size:,} latent effects",
            "Use fewer large terms that cross one another, or fewer levels in them.",
        )
        place = ordering.postorder(parent, counts)
        moved = np.argsort(place)
        self.order = order[moved]
        parent = np.where(parent < 0, -1, place[parent])[moved]
        counts = counts[moved]
        self.rank = np.argsort(self.order)
        first = ordering.supernode_starts(parent, counts)
        last = first[1:] - 1
        widths = np.diff(first)
        heights = widths - 1 + counts[last]
        owner = np.repeat(np.arange(len(widths)), widths)
        above = np.where(parent[last] < 0, -1, owner[parent[last]])
        row_at = np.append(0, heights.cumsum())
        at = np.append(0, (heights * widths).cumsum())
        rows = ordering.supernode_rows(*ordering.permuted_rows(lower, self.order), owner, above, row_at)
        self.shape = first, row_at, at, rows, owner
        inset = np.arange(lower.size) - first[owner]
        self.layout = at[owner] + inset * (heights[owner] + 1), row_at[owner] + inset, heights[owner] - inset, rows
        holder = np.repeat(np.arange(len(widths)), heights)
        ends = self.rank[lower.rows], self.rank[lower.columns]
        column = np.minimum(*ends)
        spot = np.searchsorted(holder * lower.size + rows, owner[column] * lower.size + np.maximum(*ends))
        self.places = self.layout[0][column] + spot - self.layout[1][column]
        self.updates = _updates(holder, owner[rows], row_at)
        self.front_size = int(heights.max()) ** 2
        work = 100 * ENTRY + heights * heights * (ENTRY / 2 + MULTIPLY * widths / 5)
        self.work = float(work.sum())
        self.solve_work = 2 * ENTRY * float(counts.sum())
        self.parallel = self.work > _PARALLEL_WORK
        self.subtrees, self.top = _share_subtrees(above, work, max(cores(), 2) if self.parallel else 1)

    def factor(self, entries: Array) -> Cholesky:
        values = np.zeros(self.shape[2][-1])
        values[self.places] = entries

        def work(nodes: Index) -> bool:
            buffer = np.empty(self.front_size)
            return panels.factor_panels(self.shape, self.updates, nodes, values, buffer, panels.scratch())

        with blas_threads(parallel=False):
            sound = all(in_threads(work, self.subtrees))
        if not (sound and work(self.top) and np.isfinite(values[self.layout[0]]).all()):
            raise InfeasibleError("a matrix is not positive definite")
        return _Supernodal(self, Triangle(self.layout, values))


def _updates(holder: Index, target: Index, row_at: Index) -> panels.Updates:
    """The runs of one supernode's rows that are columns of another, sorted by that other."""
    tops = np.flatnonzero(np.append(True, (np.diff(holder) != 0) | (np.diff(target) != 0)))
    bottoms = np.append(tops[1:], len(holder))
    chosen = np.flatnonzero(holder[tops] != target[tops])
    chosen = chosen[np.argsort(target[tops[chosen]], kind="stable")]
    tops, bottoms, sources = tops[chosen], bottoms[chosen], holder[tops[chosen]]
    update_at = np.append(0, np.bincount(target[tops], minlength=len(row_at) - 1).cumsum())
    return update_at, sources, tops - row_at[sources], bottoms - row_at[sources]


def _share_subtrees(above: Index, work: Array, count: int) -> tuple[list[Index], Index]:
    """Deal whole subtrees evenly among `count` threads. Return each thread's supernodes, and those above them all."""
    size = len(above)
    if count == 1:
        return [np.arange(size)], np.arange(0)
    lowest = np.arange(size + 1)
    np.minimum.at(lowest, above, np.arange(size))
    lowest = chain_ends(lowest)
    running = np.append(0, work.cumsum())
    totals = running[1:] - running[lowest[:-1]]
    children = sparse.csr_array((np.ones(size, bool), (above % (size + 1), np.arange(size))), (size + 1, size))
    roots: list[tuple[float, int]] = []
    node = size
    for splits_left in range(_SPLITS_PER_THREAD * count, -1, -1):
        for child in children.indices[children.indptr[node] : children.indptr[node + 1]].tolist():
            heapq.heappush(roots, (-totals[child], child))
        if not roots or -roots[0][0] < running[-1] / (_SUBTREES_PER_THREAD * count) or not splits_left:
            break
        node = heapq.heappop(roots)[1]
    share = np.full(size, -1)
    loads = [0.0] * count
    for negated_work, root in sorted(roots):
        lightest = loads.index(min(loads))
        share[lowest[root] : root + 1] = lightest
        loads[lightest] -= negated_work
    return [np.flatnonzero(share == thread) for thread in range(count)], np.flatnonzero(share < 0)


class _Supernodal(Cholesky):
    def __init__(self, plan: SupernodalPlan, triangle: Triangle) -> None:
        self._plan = plan
        self._triangle = triangle
        self.logdet = triangle.logdet

    def solve(self, right: Array, rough: bool = False) -> Array:
        return self._triangle.solve(right[self._plan.order])[self._plan.rank]

    def _inverted(self) -> Array:
        """The reordered H⁻¹ on L's pattern, laid out as L is."""
        plan = self._plan
        values = self._triangle.values.copy()

        def work(nodes: Index) -> None:
            panels.invert_panels(plan.shape, nodes, values, np.empty(plan.front_size), panels.scratch())

        work(plan.top)
        with blas_threads(parallel=False):
            in_threads(work, plan.subtrees)
        return values

    _kept_inverse = cached_property(_inverted)

    def inverse(self) -> Array:
        return self._inverted()[self._plan.places]

    def quadratic(self, rows: sparse.csr_array) -> Array:
        """Return aᵀH⁻¹a: from the selected inverse where it has every pair of a's entries, and else as ‖L⁻¹a‖²."""
        rows = sparse.csr_array((rows.data, self._plan.rank[rows.indices], rows.indptr), rows.shape)
        forms = self._triangle.looked_up(self._kept_inverse, rows)
        unknown = np.flatnonzero(np.isnan(forms))
        if len(unknown):
            forms[unknown] = self._triangle.squared_norms(rows[unknown], self._plan.tolerance)
        return forms

    def colour(self, noise: Array) -> Array:
        return self._triangle.solve(noise[self._plan.order], forward=False)[self._plan.rank]
