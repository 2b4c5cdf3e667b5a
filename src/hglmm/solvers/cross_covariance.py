"""The covariances of new rows with those of the fit, for the dense solver.

A grid is often repeated for each year. A lasting field is then the same in every year, and a field `by=year` meets only
its own year's rows. So the matrix is kept in pieces that leave out the repeats and the zeros. A field with `time=` is
kept as its covariances in space and those in time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans, unique_rows
from hglmm.runtime.threads import in_threads
from hglmm.solvers.base import Shared
from hglmm.terms.separable import Separated
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_CACHED = 60_000
"""Covariances are worked out so many at a time, which the cache holds."""
_LEAST_SAVING = 20_000
"""The entries that a piece must save to repay its own overhead."""
_CELLS_PER_ROW = 4
"""The most pairs of a place and a time, for each new row, that a product may hold on its way."""
_ALL = slice(None)


@dataclass(frozen=True)
class _Piece:
    """The new `rows` have the rows `places` of the `matrix` as their covariances with the fit's rows at `columns`."""

    matrix: Array
    rows: Index | slice
    places: Index | slice
    columns: Index | slice


def _layouts(
    term: Term, new: Sites, fitted: Sites
) -> Iterator[tuple[Index | slice, Index | slice, Index | slice, Index]]:
    """Yield the `rows`, `places` and `columns` of each of a term's pieces, with the new row behind each of its rows."""
    copies, of_fit = term.pattern.copy_of(new.points), term.pattern.copy_of(fitted.points)
    labels = np.intersect1d(copies, of_fit)
    blocks: list[tuple[Index, Index | slice]] = [(np.arange(len(new)), _ALL)]
    if np.ptp(of_fit) and len(labels) * _LEAST_SAVING < len(new) * len(fitted) / 2:
        blocks = [(np.flatnonzero(copies == label), np.flatnonzero(of_fit == label)) for label in labels]
    for rows, columns in blocks:
        places = unique_rows(np.hstack([new.points[rows], new.loadings[rows]]))[1]
        firsts = rows[np.unique(places, return_index=True)[1]]
        yield (_ALL if len(rows) == len(new) else rows), places, columns, firsts


def _add_covariances(
    matrix: Array, term: Term, values: Values, left: Sites, right: Sites, key: object, shared: Shared
) -> None:
    function = term.at(values)

    def fill(span: slice) -> None:
        pairs = (shared or {}).get((key, span.start)) or term.pairs(left.take(span), right)
        if shared is not None:
            shared[key, span.start] = pairs
        scale, block = function(pairs)[0]
        matrix[span] += scale * block

    in_threads(fill, list(spans(len(left), _CACHED // len(right) + 1)))


class _SpaceTimesTime:
    """The covariances of `new` rows with the `fitted` ones, under a term that separates."""

    def __init__(self, new: Separated, fitted: Separated, values: Values, shared: Shared) -> None:
        self._new, self._time_of = new, fitted.time_of
        self._time = new.time_covariance(values, fitted.times)
        self._order = np.argsort(fitted.time_of, kind="stable")
        self._ends = np.cumsum(np.bincount(fitted.time_of))[:-1]
        self.space = np.zeros((len(new.places), len(self._order)))
        """From each new place to the fit's rows, in order of their times."""
        rows = fitted.places.take(fitted.place_of[self._order])
        _add_covariances(self.space, new.space, values, new.places, rows, (new.space.label, "space"), shared)

    def times(self, columns: Array) -> Array:
        # LAPACK leaves each column in one piece, and a gather across those is many times slower.
        ordered = columns.T.take(self._order, axis=-1).T if columns.flags.f_contiguous else columns[self._order]
        pairs = zip(np.hsplit(self.space, self._ends), np.split(ordered, self._ends), strict=True)
        from_each_time = np.stack([space @ own for space, own in pairs])
        return np.tensordot(self._time, from_each_time, 1)[self._new.time_of, self._new.place_of]

    def as_array(self) -> Array:
        space, time = self.space[:, np.argsort(self._order)], self._time[:, self._time_of]
        return space[self._new.place_of] * time[self._new.time_of]


def _separated(term: Term, new: Sites, fitted: Sites) -> tuple[Separated, Separated] | None:
    """Return both sets of rows by their places and times; None unless that would halve the term's entries."""
    if len(new) * len(fitted) < 2 * _LEAST_SAVING:
        return None
    left, right = Separated.of(term, new), Separated.of(term, fitted)
    if left is None or right is None or 2 * len(left.places) > len(new):
        return None
    cells = len(left.places) * max(len(left.times), len(right.times))
    return (left, right) if cells <= _CELLS_PER_ROW * len(new) and 4 * len(right.times) < len(fitted) else None


class CrossCovariance:
    """The (count, size) matrix of covariances between the `new` sites of the `terms` and the `fitted` ones."""

    def __init__(
        self,
        terms: Sequence[Term],
        values: Values,
        new: Mapping[str, Sites],
        fitted: Mapping[str, Sites],
        shape: tuple[int, int],
        shared: Shared,
    ) -> None:
        self._shape, self._whole, self._pieces = shape, None, list[_Piece]()
        self._products = list[_SpaceTimesTime]()
        for term in terms:
            left, right = new[term.label], fitted[term.label]
            if separated := _separated(term, left, right):
                self._products.append(_SpaceTimesTime(*separated, values, shared))
                continue
            layouts = self._compact_layouts(term, left, right)
            if layouts is None:
                self._whole = np.zeros(shape) if self._whole is None else self._whole
                _add_covariances(self._whole, term, values, left, right, term.label, shared)
            for place, (rows, places, columns, firsts) in enumerate(layouts or ()):
                some = right.take(columns)
                self._pieces.append(_Piece(np.zeros((len(firsts), len(some))), rows, places, columns))
                _add_covariances(
                    self._pieces[-1].matrix, term, values, left.take(firsts), some, (term.label, place), shared
                )

    def _compact_layouts(self, term: Term, new: Sites, fitted: Sites) -> list | None:
        """Return the term's `_layouts`; None unless they would halve its entries."""
        count, size = self._shape
        if count * size < 2 * _LEAST_SAVING or not (new.is_direct and fitted.is_direct):
            return None
        layouts = list(_layouts(term, new, fitted))
        entries = sum(len(firsts) * len(fitted.points[columns]) for _, _, columns, firsts in layouts)
        return layouts if 2 * entries <= count * size else None

    @property
    def bytes(self) -> int:
        matrices = [self._whole, *(one.matrix for one in self._pieces), *(one.space for one in self._products)]
        return sum(matrix.nbytes for matrix in matrices if matrix is not None)

    @property
    def is_compact(self) -> bool:
        """Whether it has many rows, and yet a product with it is quicker than a triangular solve for each."""
        count, size = self._shape
        return self._whole is None and 2 * count > size and 3 * self.bytes < 8 * count * size

    def times(self, columns: Array) -> Array:
        pieces = self._pieces
        if self._whole is not None:
            product = self._whole @ columns
        elif pieces and pieces[0].rows is _ALL:
            first, *pieces = pieces
            product = (first.matrix @ columns[first.columns])[first.places]
        else:
            product = np.zeros((self._shape[0], *columns.shape[1:]))
        for piece in pieces:
            product[piece.rows] += (piece.matrix @ columns[piece.columns])[piece.places]
        for one in self._products:
            product += one.times(columns)
        return product

    def quadratic(self, symmetric: Array) -> Array:
        """Return cᵀMc for each row c. It must be `is_compact`."""
        if self._products:
            return np.einsum("ij,ij->i", self.times(symmetric), self.as_array())
        # Each piece is paired with those after it that share its rows, and a lasting field meets all the others.
        pieces = sorted(self._pieces, key=lambda piece: piece.columns is not _ALL)
        found, places = np.zeros(self._shape[0]), np.full((len(pieces), self._shape[0]), -1)
        for own, piece in zip(places, pieces, strict=True):
            own[piece.rows] = piece.places
        for k, piece in enumerate(pieces):
            partners = [j for j in range(k + 1, len(pieces)) if (places[j, piece.rows] >= 0).any()]
            if partners:
                product = piece.matrix @ symmetric[piece.columns]
                within = product[:, piece.columns]
            else:
                within = piece.matrix @ symmetric[piece.columns][:, piece.columns]
            found[piece.rows] += np.einsum("ij,ij->i", within, piece.matrix)[piece.places]
            for j in partners:
                rows = np.flatnonzero((places[k] >= 0) & (places[j] >= 0))
                ours, theirs = product[:, pieces[j].columns][places[k, rows]], pieces[j].matrix[places[j, rows]]
                found[rows] += 2 * np.einsum("ij,ij->i", ours, theirs)
        return found

    def as_array(self) -> Array:
        if self._whole is not None and not (self._pieces or self._products):
            return self._whole
        matrix = np.zeros(self._shape) if self._whole is None else self._whole.copy()
        for piece in self._pieces:
            rows = (
                piece.rows if isinstance(piece.rows, slice) or isinstance(piece.columns, slice) else piece.rows[:, None]
            )
            matrix[rows, piece.columns] += piece.matrix[piece.places]
        for one in self._products:
            matrix += one.as_array()
        return matrix
