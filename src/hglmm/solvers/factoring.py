"""How the sparse solver factors H: exactly, with no fill, or with little fill and probes of what that misses."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

from hglmm.base.arrays import Index
from hglmm.base.work import MULTIPLY
from hglmm.linalg.bordered import ConstrainedPlan
from hglmm.linalg.cholesky import FactorPlan
from hglmm.linalg.plans import incomplete_plan
from hglmm.precisions.form import neighbor_rows
from hglmm.solvers.layout import Layout, Slot

INCOMPLETE_FROM = 700
"""The size from which a Vecchia field gets an incomplete factor."""
SKIPPED = 3e-4
"""Under an approximation, a prediction's variance leaves out effects with less than this share of the weight."""
_BORDER_BEFORE_PROBES = 16
_BORDER_BEFORE_EXACT = 120
"""The most further effects that a lone field takes as a dense border, each at the cost of a solve. The first limit
holds if the alternative is a probed factor, and the second if it is the exact factor."""
_UNLIKE_FROM = 20_000
"""Fields on different points, as one in space and one in space and time, couple in a way that no narrow pattern holds.
From this size the exact factor costs more than the many steps that an incomplete one then needs."""
_ACROSS = 40
"""The nearest coarser points of such another field that a point is coupled to."""
_GROWTH = 1.3
"""They are sought among sets of the coarsest points, each so much larger than the last."""
_MOST_WIDENING = 2.0
"""The most entries that a factor may add, for each of H's."""
_DENSE_CORNER = MULTIPLY * 2500**3 / 6
"""The work of the exact factor's dense part, beyond which crossed terms are cheaper by iteration."""


def inexact_plan(layout: Layout, probes: bool) -> FactorPlan | None:
    """Return the plan of an inexact factor, or None if the exact factor is better.

    Without `probes`, only a lone field has an inexact factor.
    """
    field = layout.slots[0].form
    fields = [slot.form for slot in layout.slots if not slot.form.exact]
    if fields and field.size < INCOMPLETE_FROM:
        return None
    constrained = layout.constraints is not None
    can_probe = probes and not constrained
    widest_border = _BORDER_BEFORE_PROBES if can_probe else _BORDER_BEFORE_EXACT
    plan = None
    if fields and layout.size - field.size <= widest_border:
        if probes or not constrained:
            plan = incomplete_plan(layout.lower, field.lower, SKIPPED)
    elif can_probe:
        alike = all(np.array_equal(one.nodes, field.nodes) for one in fields)
        if alike or layout.size >= _UNLIKE_FROM:
            plan = _probed_plan(layout, alike)
    return ConstrainedPlan(plan, layout.lower, layout.constraints) if plan and constrained else plan


def _probed_plan(layout: Layout, alike: bool) -> FactorPlan:
    from hglmm.linalg.compiled.probed import ProbedPlan

    extra = _fill_from_neighbors(layout) if alike else _fill_across_fields(layout)
    return ProbedPlan(layout.lower, _elimination_order(layout.slots), extra, SKIPPED)


def _elimination_order(slots: Sequence[Slot]) -> Index:
    """Return the order in which to eliminate the effects.

    The fields come first, from fine to coarse, with their points interleaved by rank. The other terms follow, the
    largest first.
    """
    sizes = [slot.form.size for slot in slots]
    ranks = [
        np.full(size, 1 / size) if one.form.exact else np.arange(-size, 0)
        for one, size in zip(slots, sizes, strict=True)
    ]
    return np.argsort(np.concatenate(ranks), kind="stable")


def _fill_from_neighbors(layout: Layout) -> sparse.coo_array:
    """Return further entries for the factor, BᵀC: an effect that shares a row with a field's point is coupled to the
    neighbours of that point too."""
    shape = (layout.size, layout.size)
    first, second = (side[layout.apart] for side in layout.outline.pair_columns)
    coupled = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape)
    coupled = coupled + coupled.T
    blocks = []
    count = 0.0
    for slot in layout.slots:
        cliques = slot.form.graph[1][:, 1:] if slot.form.graph else np.zeros((slot.form.size, 0), np.int32)
        blocks.append(neighbor_rows(cliques >= 0, cliques, slot.form.size))
        count += cliques.shape[1] * coupled[slot.span].nnz
    if count > _MOST_WIDENING * len(layout.lower):
        return sparse.coo_array(shape, dtype=bool)
    return sparse.coo_array(sparse.block_diag(blocks, format="csr").T @ coupled)


def _fill_across_fields(layout: Layout) -> sparse.coo_array:
    """Return further entries for the factor of several fields over one space: each point is coupled to the nearest
    points of another field that are eliminated after it."""
    pairs = [np.zeros((2, 0), np.intp)]
    fields = [slot for slot in layout.slots if not slot.form.exact]
    for own, other in permutations(fields, 2):
        space = own.term.pattern.base
        if space.inputs != other.term.pattern.base.inputs:
            continue
        ours, theirs = (slot.form.nodes[::-1, : space.width] for slot in (own, other))
        start = 0
        while start < len(ours):
            stop = min(max(int(start * _GROWTH), _ACROSS), len(ours))
            count = min(_ACROSS, stop, len(theirs))
            found = cKDTree(theirs[:stop]).query(ours[start:stop], range(1, count + 1))[1]
            ranks = np.broadcast_to(np.arange(start, stop)[:, None], found.shape)
            pairs.append(np.array([own.span.stop - 1 - ranks, other.span.stop - 1 - found])[:, found <= ranks])
            start = stop
    rows, columns = np.hstack(pairs)
    return sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (layout.size,) * 2)


def crosses_widely(layout: Layout) -> bool:
    """Whether the exact factor would have a dense corner that is too large.

    Once the largest term is eliminated, the effects at one distance from any start separate the rest, and become
    dense. Nested terms fall apart into small pieces. Small terms are left out, since they would join those up.
    """
    sizes = np.concatenate([np.full(slot.form.size, slot.form.size) for slot in layout.slots])
    large = np.flatnonzero(MULTIPLY * (2.0 * sizes) ** 3 / 6 > _DENSE_CORNER)
    if layout.constraints is not None or not len(large) or sizes[large].min() * 2 > len(large):
        return False
    graph = layout.lower.triangle(np.ones(len(layout.lower), bool))[large][:, large]
    pieces = csgraph.connected_components(graph, directed=False)[1]
    start = int(np.argmax(pieces == np.bincount(pieces).argmax()))
    distances = csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
    largest = max(layout.slots, key=lambda slot: slot.form.size).term
    rest = np.concatenate([np.full(slot.form.size, slot.term is not largest) for slot in layout.slots])[large]
    widths = np.bincount(distances[rest & np.isfinite(distances)].astype(np.intp), minlength=1)
    return bool(MULTIPLY * float(widths.max()) ** 3 / 6 > _DENSE_CORNER)
