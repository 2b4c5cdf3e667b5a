"""Where each term's effects stand in the vector u, and the fixed structures of Z and of H = Q + ZᵀWZ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Index
from hglmm.linalg.lower import Lower, Outline
from hglmm.precisions.form import Form
from hglmm.terms.term import Sites, Term


@dataclass(frozen=True)
class Slot:
    """One of a term's effects at each point: the intercept, or one random slope."""

    term: Term
    form: Form
    effect: int
    span: slice
    gains: Index
    """For each of the slot's entries of Z, the entry of the form's T that it is made from."""
    rows: Index


class Layout:
    """`outline` is the structure of Z, (n, q), with q = `size`; `order` takes the slots' entries to its order.
    `lower` is the pattern of H, (q, q).

    ZᵀWZ is a sum over pairs of entries in a row of Z. Each pair has its row in `pair_rows` and its entry of H in
    `pair_places`; `apart` lists those of two different entries.
    """

    def __init__(self, forms: Sequence[tuple[Term, Form]], sites: Mapping[str, Sites], count: int) -> None:
        self.slots: list[Slot] = []
        self.size = 0
        for term, form in forms:
            gains, rows = form.outline.entries_of(form.find(sites[term.label].points))
            for effect in range(term.amplitude.size):
                self.slots.append(Slot(term, form, effect, slice(self.size, self.size + form.size), gains, rows))
                self.size += form.size
        rows = np.concatenate([slot.rows for slot in self.slots])
        columns = np.concatenate([slot.span.start + slot.form.outline.columns[slot.gains] for slot in self.slots])
        self.outline, self.order = Outline.sorting(rows, columns, (count, self.size))
        first, second = self.outline.pairs
        self.pair_rows, self.apart = self.outline.rows[first], np.flatnonzero(first != second)
        self.lower, self.prior_places = self._pattern()
        self.pair_places = self.lower.places(*self.outline.pair_columns)
        self.constraints = None
        if any(slot.form.constraints is not None for slot in self.slots):
            own = [(slot.form.constraints, slot.form.size) for slot in self.slots]
            blocks = [sparse.csr_array((0, size)) if rows is None else rows for rows, size in own]
            self.constraints = sparse.block_diag(blocks, format="csr")

    def _pattern(self) -> tuple[Lower, list[Index | slice]]:
        """The pattern of H, and where in it each slot's Q is kept."""
        own = [slot.form.lower for slot in self.slots]
        if len(own) == 1 and not len(self.apart):
            return own[0], [slice(None)]
        ends = np.cumsum([0, *map(len, own)])
        starts = np.concatenate([*(part.diagonal + end for part, end in zip(own, ends, strict=False)), ends[-1:]])
        prior = Lower(starts, np.concatenate([slot.form.lower.rows + slot.span.start for slot in self.slots]))
        data = Lower.of(*self.outline.pair_columns, self.size)
        # Q's entries are marked 1 and ZᵀWZ's 2, so the odd sums are Q's.
        marks = prior.triangle(np.ones(len(prior), np.int8)) + data.triangle(np.full(len(data), 2, np.int8))
        marks.sort_indices()
        return Lower(marks.indptr, marks.indices), list(np.split(np.flatnonzero(marks.data & 1), ends[1:-1]))
