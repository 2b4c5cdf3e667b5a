"""Where each term's effects stand in the vector u, and the fixed structures of Z and of H = Q + ZᵀWZ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index
from hglmm.linalg.lower import Lower, Outline
from hglmm.precisions.form import Form
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


@dataclass(frozen=True)
class Slot:
    """One copy of a term's pattern, which the column `effect` of its amplitude Λ takes to the rows."""

    term: Term
    form: Form
    effect: int
    span: slice
    gains: Index
    """For each of the slot's entries of Z, the entry of the form's T that it is made from."""
    rows: Index
    weights: Array | None
    """For each entry, the weight of its point in its row; None where all are 1."""

    def entries(self, gains: Array, scales: Array) -> Array:
        """Return the slot's entries of Z, from the entries of T and each row's zᵢᵀΛ for this column."""
        entries = gains[self.gains] * scales[self.rows]
        return entries if self.weights is None else entries * self.weights


def _entries_of(form: Form, sites: Sites) -> tuple[Index, Index, Array | None]:
    """Return the `gains`, `rows` and `weights` of a term's slots."""
    nodes = form.find(sites.points)
    if sites.weights is None:
        return *form.outline.entries_of(nodes), None
    members = sites.weights.tocoo()
    gains, member = form.outline.entries_of(nodes[members.col])
    return gains, members.row[member], members.data[member]


class Layout:
    """The places of the terms' effects in u, and the sparsity patterns that follow from them.

    `outline` is the structure of Z, (n, q), with q = `size`; `collect` takes the slots' entries to it.
    `lower` is the pattern of H, (q, q).

    ZᵀWZ is a sum over pairs of entries in a row of Z. Each pair has its row in `pair_rows` and its entry of H in
    `pair_places`; `apart` lists those of two different entries.
    """

    def __init__(self, forms: Sequence[tuple[Term, Form]], sites: Mapping[str, Sites], count: int) -> None:
        self.slots: list[Slot] = []
        self.size = 0
        for term, form in forms:
            entries = _entries_of(form, sites[term.label])
            for effect in range(term.amplitude.rank):
                self.slots.append(Slot(term, form, effect, slice(self.size, self.size + form.size), *entries))
                self.size += form.size
        rows = np.concatenate([slot.rows for slot in self.slots])
        columns = np.concatenate([slot.span.start + slot.form.outline.columns[slot.gains] for slot in self.slots])
        self.entry_count = len(rows)
        self._merged: Index | None = None
        if any(slot.weights is not None for slot in self.slots):
            # Two points of one row may share an entry of u.
            distinct, self._merged = np.unique(rows.astype(np.int64) * self.size + columns, return_inverse=True)
            rows, columns = np.divmod(distinct, self.size)
        self.outline, self._order = Outline.sorting(rows, columns, (count, self.size))
        first, second = self.outline.pairs
        self.pair_rows = self.outline.rows[first]
        self.apart = np.flatnonzero(first != second)
        self.lower, self.prior_places = self._pattern()
        self.pair_places = self.lower.places(*self.outline.pair_columns)
        self.constraints = None
        if any(slot.form.constraints is not None for slot in self.slots):
            own = [(slot.form.constraints, slot.form.size) for slot in self.slots]
            blocks = [sparse.csr_array((0, size)) if rows is None else rows for rows, size in own]
            self.constraints = sparse.block_diag(blocks, format="csr")

    def collect(self, entries: Array) -> Array:
        """Return the entries of Z in the order of `outline`, from those of the slots one after another."""
        if self._merged is not None:
            entries = np.bincount(self._merged, entries)
        return entries[self._order]

    def by_slot(self, in_outline: Array) -> Array:
        """Return the derivatives in the slots' entries from those in Z's: the transpose of `collect`."""
        found = np.empty(len(in_outline))
        found[self._order] = in_outline
        return found if self._merged is None else found[self._merged]

    def _pattern(self) -> tuple[Lower, list[Index | slice]]:
        """Return the sparsity pattern of H, and where in it each slot's Q is kept."""
        own = [slot.form.lower for slot in self.slots]
        if len(own) == 1 and not len(self.apart):
            return own[0], [slice(None)]
        ends = np.cumsum([0, *map(len, own)])
        starts = np.concatenate([*(block.diagonal + end for block, end in zip(own, ends, strict=False)), ends[-1:]])
        prior = Lower(starts, np.concatenate([slot.form.lower.rows + slot.span.start for slot in self.slots]))
        data = Lower.of(*self.outline.pair_columns, self.size)
        # Q's entries are marked 1 and ZᵀWZ's 2, so the odd sums are Q's.
        marks = prior.triangle(np.ones(len(prior), np.int8)) + data.triangle(np.full(len(data), 2, np.int8))
        marks.sort_indices()
        return Lower(marks.indptr, marks.indices), list(np.split(np.flatnonzero(marks.data & 1), ends[1:-1]))
