"""The interface of a Cholesky factorization of a sparse symmetric H, and its diagonal and dense implementations."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hglmm.base.arrays import Array, by_row, spans
from hglmm.base.errors import InfeasibleError
from hglmm.base.work import ENTRY, MULTIPLY
from hglmm.linalg import dense
from hglmm.linalg.lower import Lower

_DENSE_SHARE = 0.1
"""Rows with more than this share of entries multiply faster as a dense array."""
_CHUNK_ENTRIES = 2_000_000
"""Holds the product of rows and L⁻ᵀ to 16 MB."""


class Cholesky(ABC):
    """A Cholesky factorization H = LLᵀ, (q, q), with `logdet` = log|H|."""

    logdet: float
    error: float = 0.0
    """About how far `logdet` may be off."""
    has_rough_solves: bool = False
    """Whether a rough solve is several times cheaper than a full one, and still close."""

    @abstractmethod
    def solve(self, right: Array, rough: bool = False) -> Array:
        """H⁻¹·right, for `right` (q,) or (q, k). If `rough`, a preconditioner's answer will do."""

    def solve_from(self, right: Array, near: Array, rough: bool = False) -> Array:
        """`solve`, for columns (q, k) whose solutions lie close to `near`."""
        return self.solve(right, rough)

    @abstractmethod
    def inverse(self) -> Array:
        """The entries of H⁻¹ on H's pattern: the derivative of `logdet`."""

    @abstractmethod
    def quadratic(self, rows: sparse.csr_array) -> Array:
        """aᵀH⁻¹a for each row a of `rows`, (m, q)."""

    @abstractmethod
    def colour(self, noise: Array) -> Array:
        """L⁻ᵀ·noise, which has covariance H⁻¹ if the noise is standard normal."""


class FactorPlan(ABC):
    """The symbolic part of a factorization: all that depends on the sparsity pattern alone."""

    work: float
    """The cost of one factorization, in the units of `hglmm.base.work`."""
    solve_work: float
    parallel: bool = False

    @abstractmethod
    def factor(self, entries: Array) -> Cholesky:
        """Factor the matrix with these entries. Raises InfeasibleError unless it is positive definite."""


class DiagonalPlan(FactorPlan):
    def __init__(self, lower: Lower) -> None:
        self.work = self.solve_work = 10 * ENTRY * lower.size

    def factor(self, entries: Array) -> Cholesky:
        return _Diagonal(entries)


class _Diagonal(Cholesky):
    def __init__(self, entries: Array) -> None:
        if not (entries > 0).all():
            raise InfeasibleError("a matrix is not positive definite")
        self._inverse = 1 / entries
        self.logdet = float(np.log(entries).sum())

    def solve(self, right: Array, rough: bool = False) -> Array:
        return right * by_row(self._inverse, right)

    def inverse(self) -> Array:
        return self._inverse

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return rows.multiply(rows) @ self._inverse

    def colour(self, noise: Array) -> Array:
        return noise * by_row(np.sqrt(self._inverse), noise)


class DensePlan(FactorPlan):
    def __init__(self, lower: Lower) -> None:
        self.size = lower.size
        self.places = lower.columns.astype(np.intp) * lower.size + lower.rows
        self.solve_work = ENTRY * lower.size**2
        self.work = MULTIPLY * lower.size**3 / 6 + 2 * self.solve_work
        self.parallel = lower.size > dense.PARALLEL_ABOVE

    def factor(self, entries: Array) -> Cholesky:
        matrix = np.zeros(self.size**2)
        matrix[self.places] = entries
        return _Dense(self, dense.cholesky(matrix.reshape(self.size, self.size).T))


class _Dense(Cholesky):
    def __init__(self, plan: DensePlan, factor: Array) -> None:
        self._plan = plan
        self._factor = factor
        self.logdet = dense.log_determinant(factor)

    def solve(self, right: Array, rough: bool = False) -> Array:
        return self.colour(dense.triangular_solve(self._factor, right))

    def inverse(self) -> Array:
        return lapack.dpotri(self._factor, lower=1)[0].ravel("F")[self._plan.places]

    @cached_property
    def _inverse_root(self) -> Array:
        return lapack.dtrtri(self._factor, lower=1)[0].T

    def quadratic(self, rows: sparse.csr_array) -> Array:
        def squares(part: sparse.csr_array) -> Array:
            is_dense = part.nnz > _DENSE_SHARE * np.prod(part.shape)
            left = part.toarray() if is_dense else part
            return dense.row_squares(left @ self._inverse_root)

        return np.concatenate([squares(rows[part]) for part in spans(rows.shape[0], _CHUNK_ENTRIES // self._plan.size)])

    def colour(self, noise: Array) -> Array:
        return dense.triangular_solve(self._factor, noise, transpose=True)
