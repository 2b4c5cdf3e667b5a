"""The form of a product of two patterns, over every pairing of their nodes."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, Values, ranges, unique_rows
from hglmm.linalg.lower import Lower, Outline
from hglmm.precisions.form import Covariance, Form, Loadings, Precision


class Kronecker(Form):
    """The form with Q = outer ⊗ inner.

    A point is `width` columns for the inner form, then those for the outer, whose T is the identity.
    """

    def __init__(self, pattern: Covariance, inner: Form, outer: Form, width: int) -> None:
        self.pattern = pattern
        self.inner = inner
        self.outer = outer
        self.width = width
        self.size = inner.size * outer.size
        self.work = inner.work
        self.spread = 2 * inner.spread
        self.count = inner.count * (2 * outer.count - outer.size)

    @cached_property
    def _entries(self) -> tuple[Lower, Index, Index]:
        """The pattern, and the outer and the inner entry whose product each of its entries is."""
        inner, outer = self.inner.lower, self.outer.lower
        tags = inner.triangle(np.arange(1, len(inner) + 1))
        both = (tags + sparse.tril(tags, -1).T).tocoo()
        rows = (outer.rows[:, None] * inner.size + both.row).ravel()
        columns = (outer.columns[:, None] * inner.size + both.col).ravel()
        kept = np.flatnonzero(rows >= columns)
        matrix = sparse.csc_array((kept, (rows[kept], columns[kept])), (self.size, self.size))
        which, within = np.divmod(matrix.data, both.nnz)
        return Lower(matrix.indptr, matrix.indices), which, both.data[within] - 1

    @cached_property
    def lower(self) -> Lower:
        return self._entries[0]

    @cached_property
    def outline(self) -> Outline:
        own = self.inner.outline
        copies = np.arange(self.outer.size)[:, None]
        starts = np.append(0, copies * len(own.columns) + own.starts[1:])
        return Outline(starts, (copies * self.inner.size + own.columns).ravel(), self.size)

    @cached_property
    def constraints(self) -> sparse.csr_array | None:
        own = self.inner.constraints
        return None if own is None else sparse.kron(sparse.eye_array(self.outer.size), own, format="csr")

    def find(self, points: Array) -> Index:
        within, which = self.inner.find(points[:, : self.width]), self.outer.find(points[:, self.width :])
        return np.where((within < 0) | (which < 0), -1, which * self.inner.outline.shape[0] + within)

    def product(self, outer: Array, inner: Array) -> Array:
        """The entries of outer ⊗ inner, from those of each."""
        return outer[self._entries[1]] * inner[self._entries[2]]

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _KroneckerPrecision(self, values, wanted)


class _KroneckerPrecision(Precision):
    """log|Q| = copies·log|inner| + rank·log|outer|, where rank is the inner size less its constraints."""

    form: Kronecker

    def __init__(self, form: Kronecker, values: Values, wanted: Collection[str]) -> None:
        super().__init__(form, values)
        inner = self.inner = form.inner.at(values, wanted)
        outer = self.outer = form.outer.at(values, wanted)
        copies = form.outer.size
        rank = form.inner.size - (0 if form.inner.constraints is None else form.inner.constraints.shape[0])
        self.entries = form.product(outer.entries, inner.entries)
        self.logdet = copies * inner.logdet + rank * outer.logdet
        self.gains = np.tile(inner.gains, copies)
        self.gain_slopes = {name: np.tile(slope, copies) for name, slope in inner.gain_slopes.items()}
        for name, (entries, trace) in inner.slopes.items():
            self.slopes[name] = form.product(outer.entries, entries), copies * trace
        for name, (entries, trace) in outer.slopes.items():
            self.slopes[name] = form.product(entries, inner.entries), rank * trace

    def _both(self, right: Array, outer: Callable[[Array], Array], inner: Callable[[Array], Array]) -> Array:
        """(A ⊗ B)·right, where `outer` applies A and `inner` applies B, each along its own axis."""
        copies, size = self.form.outer.size, self.form.inner.size
        half = outer(right.reshape(copies, -1)).reshape(copies, size, -1).swapaxes(0, 1)
        return inner(half.reshape(size, -1)).reshape(size, copies, -1).swapaxes(0, 1).reshape(right.shape)

    def multiply(self, u: Array) -> Array:
        return self._both(u, self.outer.multiply, self.inner.multiply)

    def solve(self, right: Array) -> Array:
        return self._both(right, self.outer.solve, self.inner.solve)

    def colour(self, noise: Array) -> Array:
        return self._both(noise, self.outer.colour, self.inner.colour)

    def extend(self, points: Array) -> Loadings:
        """Predict with the Kronecker product of the two forms' rows.

        If those leave the variances r (inner, of σ²) and s (outer, of τ²), the product leaves r(τ² − s) + σ²s.
        """
        form = self.form
        inner, inner_rest = self.inner.loadings(points[:, : form.width])
        outer, outer_rest = self.outer.loadings(points[:, form.width :])
        owners = np.repeat(np.arange(len(points)), np.diff(outer.indptr))
        within, which = ranges(inner.indptr[owners], inner.indptr[owners + 1])
        columns = outer.indices[which] * form.inner.size + inner.indices[within]
        entries = outer.data[which] * inner.data[within]
        rows = sparse.csr_array((entries, (owners[which], columns)), (len(points), form.size))
        distinct, place = unique_rows(points[:, : form.width])
        whole = form.inner.pattern.variances(self.values, distinct)[place]
        outer_whole = form.outer.pattern.variances(self.values, points[:, form.width :])
        return rows, inner_rest * (outer_whole - outer_rest) + whole * outer_rest
