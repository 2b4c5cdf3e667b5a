"""Dense symmetric factorizations by LAPACK, in place on Fortran-ordered arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import blas, lapack

from hglmm.base.arrays import Array, by_row, spans
from hglmm.base.errors import InfeasibleError

PARALLEL_ABOVE = 600
"""The size above which a factorization repays the threads of a BLAS."""
_FEW_SOLVES = 3
"""So few columns are faster to solve one at a time, if the factor is larger than `_LARGE_FACTOR`."""
_LARGE_FACTOR = 200
_FEW_PRODUCTS = 6
"""So few columns are faster to multiply one at a time."""
_CACHED = 30_000
"""The entries of a piece of a matrix that stays in the processor's cache."""
_PANEL = 128
_LEAST_ROWS = 1000
"""Fewer rows do not repay a call to NumPy."""


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor. It overwrites the lower triangle of `matrix`, if that is Fortran-ordered."""
    factor, status = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
    if status or not np.isfinite(factor.diagonal()).all():
        raise InfeasibleError("a matrix is not positive definite")
    return factor


def log_determinant(factor: Array) -> float:
    """log|LLᵀ| = 2 Σ log Lᵢᵢ."""
    return 2 * float(np.log(factor.diagonal()).sum())


def triangular_solve(factor: Array, right: Array, transpose: bool = False) -> Array:
    """L⁻¹·right, or L⁻ᵀ·right, for L (n, n) and `right` (n,) or (n, k)."""
    if not right.size:
        return right.copy()
    if right.ndim == 1:
        return blas.dtrsv(factor, right, lower=1, trans=int(transpose))
    if right.shape[1] <= _FEW_SOLVES and len(right) > _LARGE_FACTOR:
        # The blocked routine first copies the whole factor, which a few columns do not repay.
        return np.column_stack([triangular_solve(factor, column, transpose) for column in right.T])
    return blas.dtrsm(1.0, factor, right, lower=1, trans_a=int(transpose))


def symmetric_product(lower: Array, right: Array) -> Array:
    """A·right, for the symmetric A whose lower triangle is given."""
    if not right.size:
        return right.copy()
    if right.ndim == 1:
        return blas.dsymv(1.0, lower, right, lower=1)
    if right.shape[1] <= _FEW_PRODUCTS:
        return np.column_stack([symmetric_product(lower, column) for column in right.T])
    return blas.dsymm(1.0, lower, right, lower=1)


def add_product(target: Array, left: Array, right: Array) -> Array:
    """Add left·right to `target` in place and return it, by pieces of rows that stay in the cache."""
    for span in spans(len(target), max(_CACHED // max(target[:1].size, 1), _PANEL)):
        target[span] += left[span] @ right
    return target


def row_squares(matrix: Array) -> Array:
    """Return the sum of squares of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def weighted_squares(columns: Array, weights: Array) -> Array:
    """XᵀWX, from pieces of X that stay in the cache."""
    total = np.zeros((columns.shape[1],) * 2)
    for span in spans(len(columns), max(_CACHED // (columns.shape[1] + 1), _LEAST_ROWS)):
        total += (columns[span].T * weights[span]) @ columns[span]
    return total


def mirrored(lower: Array) -> Array:
    """Return the symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    if not matrix.size:
        return matrix.copy(), 0.0
    factor = cholesky(np.array(matrix, order="F"))
    return mirrored(lapack.dpotri(factor, lower=1)[0]), log_determinant(factor)


def semidefinite_root(lower: Array) -> Array:
    """R with RRᵀ = A and as many columns as A's rank, by a pivoted factorization."""
    factor, pivots, rank, _ = lapack.dpstrf(lower, lower=1)
    return np.tril(factor)[np.argsort(pivots), :rank]


class SignedCholesky:
    """The factorization K = L J Lᵀ, after a permutation, where J is −1 on the `negative` rows and 1 on the others.

    It exists exactly when K has as many negative eigenvalues as there are such rows.
    """

    def __init__(self, lower: Array, negative: Array) -> None:
        self._split = len(lower) - int(negative.sum())
        self._order = None if self._split == len(lower) else np.argsort(negative, kind="stable")
        self.signs = np.where(np.arange(len(lower)) < self._split, 1.0, -1.0)
        self._factor = cholesky(lower) if self._order is None else self._indefinite(lower, self._order)
        self.logdet = log_determinant(self._factor)
        self._inverse_root: Array | None = None

    def _indefinite(self, lower: Array, order: Array) -> Array:
        """L by blocks, positive rows first: L₁₁L₁₁ᵀ = K₁₁, L₂₁ = K₂₁L₁₁⁻ᵀ and L₂₂L₂₂ᵀ = L₂₁L₂₁ᵀ − K₂₂."""
        k = self._split
        factor = mirrored(lower)[np.ix_(order, order)].T
        if k:
            head = cholesky(factor[:k, :k])
            factor[:k, :k] = head
            factor[k:, :k] = triangular_solve(head, factor[:k, k:]).T
        factor[k:, k:] = cholesky(factor[k:, :k] @ factor[k:, :k].T - factor[k:, k:])
        return factor

    def half_solve(self, right: Array) -> Array:
        """L⁻¹·right, so that aᵀK⁻¹b = half(a)ᵀ J half(b)."""
        return triangular_solve(self._factor, right if self._order is None else right[self._order])

    def finish_solve(self, half: Array) -> Array:
        """L⁻ᵀJ·half in the first order of the rows: K⁻¹b, from half(b)."""
        if self._order is None:
            return triangular_solve(self._factor, half, transpose=True)
        solution = np.empty_like(half)
        solution[self._order] = triangular_solve(self._factor, half * by_row(self.signs, half), transpose=True)
        return solution

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹ = L⁻ᵀJL⁻¹. That is half the work of the whole, and `inverse` goes on from it."""
        root = self._inverse_root = self._inverted_factor()
        diagonal = np.empty(len(root))
        for span in spans(len(root), _PANEL):
            # Above its diagonal the factor holds whatever K did.
            corner, below = np.tril(root[span, span]), root[span.stop :, span]
            diagonal[span] = self.signs[span] @ corner**2 + self.signs[span.stop :] @ below**2
        return diagonal if self._order is None else diagonal[np.argsort(self._order)]

    def _inverted_factor(self) -> Array:
        return lapack.dtrtri(self._factor, lower=1)[0] if self._inverse_root is None else self._inverse_root

    def inverse(self) -> Array:
        """K⁻¹ in the lower triangle of a new array."""
        root, self._inverse_root = self._inverted_factor(), None
        if self._order is None:
            return lapack.dlauum(root, lower=1, overwrite_c=1)[0]
        root = np.tril(root)
        back = np.argsort(self._order)
        whole = mirrored(lapack.dlauum(root, lower=1)[0]) - 2 * root[self._split :].T @ root[self._split :]
        return whole[np.ix_(back, back)].T


@contextmanager
def singular_as_infeasible() -> Iterator[None]:
    """Turn NumPy's error for a singular matrix into the one that a search steps back from."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise InfeasibleError(f"a matrix is singular to rounding ({str(error).lower()})") from None
