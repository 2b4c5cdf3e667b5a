"""Sparse symmetric matrices whose pattern is fixed, so that a matrix is just a vector of entries."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, by_row, ranges

_COMPILED_ABOVE = 100_000
"""The entries from which products repay loading compiled code."""


class Lower:
    """A lower triangle in compressed columns, each sorted and led by its diagonal."""

    def __init__(self, starts: Index, rows: Index) -> None:
        self.starts, self.rows = starts.astype(np.int32, copy=False), rows.astype(np.int32, copy=False)
        self.size = len(starts) - 1
        self.diagonal = self.starts[:-1]

    @classmethod
    def of(cls, rows: Index, columns: Index, size: int) -> "Lower":
        """The pattern of the given entries, from either triangle, with the diagonal."""
        ends = np.maximum(rows, columns), np.minimum(rows, columns)
        marks = sparse.csc_array((np.ones(len(rows), bool), ends), (size, size))
        marks = marks + sparse.eye_array(size, dtype=bool, format="csc")
        marks.sort_indices()
        return cls(marks.indptr, marks.indices)

    @classmethod
    def of_matrix(cls, matrix: sparse.sparray) -> "Lower":
        rows, columns = matrix.nonzero()
        return cls.of(rows, columns, matrix.shape[0])

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> Index:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def places(self, rows: Index, columns: Index) -> Index:
        """Return the places of these entries, from either triangle, in the vector of entries."""
        if np.array_equal(rows, columns):
            return self.diagonal[rows]
        keys = self.columns.astype(np.int64) * self.size + self.rows
        return np.searchsorted(keys, np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns))

    def entries(self, matrix: sparse.sparray) -> Array:
        """The entries of a symmetric sparse matrix that lies within the pattern."""
        part = sparse.tril(matrix, format="coo")
        return np.bincount(self.places(part.row, part.col), part.data, len(self))

    def triangle(self, entries: Array) -> sparse.csc_array:
        return sparse.csc_array((entries, self.rows, self.starts), (self.size, self.size))

    def operator(self, entries: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies by the symmetric matrix with these entries."""
        diagonal = entries[self.diagonal]
        if len(self) == self.size:
            return lambda x: by_row(diagonal, x) * x
        if len(self) > _COMPILED_ABOVE:
            from hglmm.linalg.compiled.products import product

            return partial(product, self.starts, self.rows, np.ascontiguousarray(entries))
        below = self.triangle(entries)
        above = below.T
        return lambda x: below @ x + above @ x - by_row(diagonal, x) * x

    def inner(self, first: Array, second: Array) -> float:
        """tr(AB) = 2 Σ AᵢⱼBᵢⱼ − Σ AᵢᵢBᵢᵢ, over the entries of the triangle."""
        return float(2 * (first @ second) - first[self.diagonal] @ second[self.diagonal])


class Outline:
    """The fixed structure of a sparse matrix A, in compressed rows, and the pairs of entries that make AᵀA."""

    def __init__(self, starts: Index, columns: Index, width: int) -> None:
        self.starts, self.columns = starts.astype(np.int32), columns.astype(np.int32)
        self.shape = len(starts) - 1, width
        self.rows = np.repeat(np.arange(self.shape[0]), np.diff(starts))

    @classmethod
    def sorting(cls, rows: Index, columns: Index, shape: tuple[int, int]) -> tuple["Outline", Index]:
        """The outline of distinct entries, and the order in which it holds them."""
        order = np.argsort(rows.astype(np.int64) * shape[1] + columns, kind="stable")
        return cls(np.append(0, np.bincount(rows, minlength=shape[0]).cumsum()), columns[order], shape[1]), order

    def matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.starts), self.shape)

    def entries_of(self, rows: Index) -> tuple[Index, Index]:
        """The entries of the chosen rows, one after another, and the place in `rows` that each comes from."""
        return ranges(self.starts[rows], self.starts[rows + 1])

    @cached_property
    def pairs(self) -> tuple[Index, Index]:
        """The pairs of entries whose products make AᵀA: each with itself, and with those before it in its row."""
        second, first = ranges(self.starts[self.rows], np.arange(len(self.rows)) + 1)
        return first, second

    @property
    def pair_columns(self) -> tuple[Index, Index]:
        return self.columns[self.pairs[0]], self.columns[self.pairs[1]]
