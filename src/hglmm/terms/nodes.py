"""Patterns over a fixed set of labelled nodes, and the user's own matrices."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InfeasibleError, InputError, quoted
from hglmm.precisions.form import Form
from hglmm.precisions.weighted_sum import SumPrecision, WeightedSum, constant
from hglmm.runtime import memory
from hglmm.tables.columns import refuse
from hglmm.tables.levels import Levels
from hglmm.terms.graphs import is_square, square_matrix
from hglmm.terms.pattern import Correlator, Covariances, Pattern

_CHECKED_WHOLE = 5000
"""A covariance matrix over more ids stays sparse, and is tested for definiteness only where there are data."""
_CHECKED_AT_ONCE = 2000
"""Over more ids the test takes a while, so it waits until a solver has accepted the model."""
_BYTES_PER_PAIR = 32
"""Four dense matrices: the least that a solver, or a repair by eigenvalues, holds at once."""
_JITTER = 5e-10
"""A matrix that this share of its variance makes definite is used as it is: the solvers add more."""
_WRITTEN_DIGITS = 1e-6
"""The share of the largest entry or eigenvalue that a matrix may have lost when it was written out."""
_SAMPLE = 50
"""Nodes whose variances give the typical one, which only sets a start."""
_SINGULAR = 1e11
"""A variance times a precision above this shows a singular matrix that rounding let through."""


def require_pairs(counts: Iterable[int], remedy: str) -> None:
    """Raise an error if dense covariance matrices, one of each size in `counts`, would not fit in memory."""
    sizes = np.fromiter(counts, float)
    memory.require(_BYTES_PER_PAIR * float(sizes @ sizes), f"A covariance over {sizes.sum():,.0f} ids", remedy)


class Nodes(Pattern):
    """A pattern whose points are the codes of labelled nodes. Every node has an effect, with data or without."""

    def __init__(self, ids: pd.Series, levels: Levels) -> None:
        self.inputs = (str(ids.name),)
        self.levels = levels

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        codes = self.levels.codes(columns[0])
        refuse(columns[0], codes < 0, f"is not among the term's nodes. They are {quoted(self.levels.labels)}")
        return codes[:, None].astype(float)

    def describe(self, points: Array) -> list[pd.Index]:
        return [self.levels.take(points[:, 0])]

    def separate(self, left: Array, right: Array) -> tuple[Array, Array]:
        return left[..., 0].astype(np.intp), right[..., 0].astype(np.intp)

    def support(self, points: Array) -> Array:
        return np.arange(len(self.levels), dtype=float)[:, None]


class Structured(Nodes):
    """A pattern that is defined by its sparse precision matrix."""

    definition: WeightedSum
    repeats = True
    _last: tuple[Values, SumPrecision] | None = None

    def define(self, definition: WeightedSum) -> None:
        """Set the sparse form, and the typical variance that it gives at the starting values."""
        self.definition = definition
        self.dense_size = definition.size
        sample = self.support(np.zeros(0))[:: max(len(self.levels) // _SAMPLE, 1)]
        starts = {parameter.name: parameter.start for parameter in self.parameters}
        self.typical_variance = float(self.variances(starts, sample).mean()) or 1.0

    def _precision(self, values: Values) -> SumPrecision:
        """Return the precision at `values`. The last is cached, since each chunk of a prediction asks for it again."""
        own = {parameter.name: values[parameter.name] for parameter in self.parameters}
        if self._last is not None:
            last_values, precision = self._last
            if last_values == own:
                return precision
        precision = SumPrecision(self.definition, own, ())
        self._last = own, precision
        return precision

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        needed = any(parameter.name in wanted for parameter in self.parameters)
        precision = SumPrecision(self.definition, values, wanted) if needed else self._precision(values)
        matrix, slopes = precision.covariances

        def covariances(pairs: tuple[Index, Index]) -> Covariances:
            return matrix[pairs], {name: slope[pairs] for name, slope in slopes.items()}

        return covariances

    def variances(self, values: Values, points: Array) -> Array:
        """Return the variances at the points, (n,): the diagonal of TQ⁻¹Tᵀ."""
        precision = self._precision(values)
        return precision.factor.quadratic(precision.loadings(points)[0])

    def form(self, points: Array, whole: Pattern) -> Form:
        return self.definition


def labelled_matrix(given: object, option: str) -> tuple[Levels, sparse.csr_array]:
    """Return the labels and the sparse matrix of a square frame, which must be symmetric."""
    if not is_square(given):
        raise InputError(f"{option}= must be a square pandas frame with the ids as its index and its columns.")
    levels, matrix = square_matrix(given)
    if not matrix.nnz or abs(matrix - matrix.T).max() > _WRITTEN_DIGITS * abs(matrix).max():
        raise InputError(f"The {option} matrix must be symmetric, and not all zero.")
    return levels, (matrix + matrix.T) / 2


def _make_semidefinite(matrix: Array, variance: float) -> Array:
    """Return `matrix`, (m, m), with any eigenvalues that rounding made negative set to zero.

    A matrix that is all but definite is returned as it is. One that is clearly indefinite raises an error.
    """
    shifted = matrix.copy(order="F")
    shifted[np.diag_indices(len(matrix))] += _JITTER * variance
    try:
        linalg.cholesky(shifted, overwrite_a=True)
    except linalg.LinAlgError:
        del shifted
        eigenvalues, vectors = linalg.eigh(matrix)
        if eigenvalues[0] < -_WRITTEN_DIGITS * eigenvalues[-1]:
            raise InputError(
                f"The covariance matrix is not positive semidefinite: it has the eigenvalue {eigenvalues[0]:.3g}."
            ) from None
        # A singular matrix that was rounded when it was written out.
        return (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    return matrix


class KnownCovariance(Nodes):
    """A pattern whose covariance matrix the user gives."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        if is_square(given):
            count = len(given) if len(given) <= _CHECKED_WHOLE else min(len(given), ids.nunique())
            require_pairs([count], "Give its inverse as known(precision=), in a sparse frame, or fit fewer ids.")
        levels, self._given = labelled_matrix(given, "covariance")
        super().__init__(ids, levels)
        diagonal = self._given.diagonal()
        codes = levels.codes(ids)
        self.typical_variance = float(diagonal.mean())
        self._dense_codes = np.arange(len(levels)) if len(levels) <= _CHECKED_WHOLE else np.unique(codes[codes >= 0])
        if len(self._dense_codes) < len(levels) and diagonal.min() < -_WRITTEN_DIGITS * diagonal.max():
            raise InputError(
                f"The covariance matrix is not positive semidefinite: it has the variance {diagonal.min():.3g}."
            )
        self._places = np.full(len(levels), -1)
        self._places[self._dense_codes] = np.arange(len(self._dense_codes))
        if len(self._dense_codes) <= _CHECKED_AT_ONCE:
            self.at({})  # Building the dense block checks that it is semidefinite.

    @cached_property
    def _dense_block(self) -> Array:
        """The dense covariance matrix over `_dense_codes`: all ids if they are few, or else those with data."""
        return _make_semidefinite(self._given[self._dense_codes][:, self._dense_codes].toarray(), self.typical_variance)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        block = self._dense_block

        def covariances(pairs: tuple[Index, Index]) -> Covariances:
            left, right = self._places[pairs[0]], self._places[pairs[1]]
            if (left >= 0).all() and (right >= 0).all():
                return block[left, right], {}
            rows, at_row = np.unique(pairs[0], return_inverse=True)
            columns, at_column = np.unique(pairs[1], return_inverse=True)
            others = self._given[rows][:, columns].toarray()[at_row, at_column]
            return np.where((left >= 0) & (right >= 0), block[left, right], others), {}

        return covariances

    def variances(self, values: Values, points: Array) -> Array:
        codes = points[..., 0].astype(np.intp)
        places = self._places[codes]
        return np.where(places >= 0, self._dense_block.diagonal()[places], self._given.diagonal()[codes])


class KnownPrecision(Structured):
    """A pattern whose precision matrix the user gives."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        levels, matrix = labelled_matrix(given, "precision")
        super().__init__(ids, levels)
        singular = InputError("The precision matrix is not positive definite. For a graph's Laplacian, use icar.")
        try:
            self.define(WeightedSum(self, constant(matrix)))
        except InfeasibleError:
            raise singular from None
        if self.typical_variance * matrix.diagonal().mean() > _SINGULAR:
            raise singular
