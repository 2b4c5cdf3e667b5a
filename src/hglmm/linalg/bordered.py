"""A factorization with a few dense rows added, through their Schur complement.

For [[H, B], [Bᵀ, D]], let X = H⁻¹B and S = D − BᵀX. The rows are either more unknowns, or, with D = 0,
linear constraints Bᵀu = 0.
"""

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, spans
from hglmm.base.work import ENTRY
from hglmm.linalg import dense
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.lower import Lower
from hglmm.runtime import memory

_CHUNK_ENTRIES = 100_000
"""Rows are gathered in pieces that stay in the cache."""
_BYTES_PER_ENTRY = 40.0
"""About five dense arrays the size of the constraints are alive at once."""


def _on_pattern(root: Array, rows: Index, columns: Index) -> Array:
    """Some entries of root·rootᵀ."""
    parts = spans(len(rows), _CHUNK_ENTRIES // root.shape[1] + 1)
    return np.concatenate([np.einsum("ij,ij->i", root[rows[part]], root[columns[part]]) for part in parts])


class ConstrainedPlan(FactorPlan):
    """A factorization of H on the space where `constraints`·u = 0. Their rows must be orthonormal."""

    def __init__(self, inner: FactorPlan, lower: Lower, constraints: sparse.csr_array) -> None:
        what = f"Summing to zero in each of {constraints.shape[0]:,} components or copies"
        memory.require(
            _BYTES_PER_ENTRY * np.prod(constraints.shape), what, "Use leroux or car, which need no constraints."
        )
        self.inner = inner
        self.lower = lower
        self.constraints = constraints
        self.columns = constraints.T.tocsr()
        self.work = inner.work + constraints.shape[0] * inner.solve_work / 2
        self.solve_work, self.parallel = inner.solve_work, inner.parallel

    def factor(self, entries: Array) -> Cholesky:
        return _Constrained(self, self.inner.factor(entries))


class _Wrapper(Cholesky):
    _inner: Cholesky

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._inner.error


class _Constrained(_Wrapper):
    """A factor of H under the constraints Au = 0, with A (c, q).

    Let GGᵀ = AH⁻¹Aᵀ and R = H⁻¹AᵀG⁻ᵀ, (q, c). The inverse is H⁻¹ − RRᵀ, and the log determinant log|H| + log|GGᵀ|.
    """

    def __init__(self, plan: ConstrainedPlan, inner: Cholesky) -> None:
        self._plan = plan
        self._inner = inner
        answers = inner.solve(plan.columns.toarray())
        self._schur = dense.cholesky(np.asfortranarray(plan.constraints @ answers))
        self._root = np.ascontiguousarray(dense.triangular_solve(self._schur, answers.T).T)
        self.logdet = inner.logdet + dense.log_determinant(self._schur)

    def _conditioned(self, free: Array) -> Array:
        """u − H⁻¹Aᵀ(AH⁻¹Aᵀ)⁻¹Au, which meets the constraints."""
        return free - self._root @ dense.triangular_solve(self._schur, self._plan.constraints @ free)

    def solve(self, right: Array, rough: bool = False) -> Array:
        # H may be all but singular along the constraints, so the part that they would cancel goes first.
        right = right - self._plan.columns @ (self._plan.constraints @ right)
        return self._conditioned(self._inner.solve(right, rough))

    def inverse(self) -> Array:
        return self._inner.inverse() - _on_pattern(self._root, self._plan.lower.rows, self._plan.lower.columns)

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return self._inner.quadratic(rows) - dense.row_squares(rows @ self._root)

    def colour(self, noise: Array) -> Array:
        return self._conditioned(self._inner.colour(noise))


class BorderedPlan(FactorPlan):
    """A factorization in which `inner` takes the leading `size` rows and columns, and the rest are a dense border."""

    def __init__(self, inner: FactorPlan, lower: Lower, size: int) -> None:
        self.inner = inner
        self.size = size
        self.width = lower.size - size
        self.outside = lower.rows >= size
        self.border = lower.columns[self.outside], lower.rows[self.outside] - size
        self.core = lower.rows[~self.outside], lower.columns[~self.outside]
        self.work = inner.work + 2 * self.width * inner.solve_work
        self.solve_work = inner.solve_work + 2 * ENTRY * size * self.width

    def factor(self, entries: Array) -> Cholesky:
        return _Bordered(self, entries)


class _Bordered(_Wrapper):
    """A factor with a dense border of b rows.

    With GGᵀ = S, (b, b), the root is [−X; I]·G⁻ᵀ, (q + b, b), and the log determinant log|H| + log|S|.
    """

    def __init__(self, plan: BorderedPlan, entries: Array) -> None:
        self._plan = plan
        self._inner = plan.inner.factor(entries[~plan.outside])
        size = plan.size
        border = np.zeros((size + plan.width, plan.width))
        border[plan.border] = entries[plan.outside]
        answers = self._inner.solve(border[:size])
        schur = dense.cholesky(np.asfortranarray(border[size:].T - border[:size].T @ answers))
        self.has_rough_solves = self._inner.has_rough_solves
        self.logdet = self._inner.logdet + dense.log_determinant(schur)
        # The whole inverse is the inner one, padded with zeros, plus root·rootᵀ.
        self._root = np.ascontiguousarray(dense.triangular_solve(schur, np.hstack([-answers.T, np.eye(plan.width)])).T)

    def solve(self, right: Array, rough: bool = False) -> Array:
        solution = self._root @ (self._root.T @ right)
        solution[: self._plan.size] += self._inner.solve(right[: self._plan.size], rough)
        return solution

    def inverse(self) -> Array:
        plan = self._plan
        entries = np.empty(len(plan.outside))
        entries[~plan.outside] = self._inner.inverse() + _on_pattern(self._root, *plan.core)
        entries[plan.outside] = _on_pattern(self._root, plan.border[0], plan.border[1] + plan.size)
        return entries

    def quadratic(self, rows: sparse.csr_array) -> Array:
        return self._inner.quadratic(rows[:, : self._plan.size]) + dense.row_squares(rows @ self._root)

    def colour(self, noise: Array) -> Array:
        coloured = self._root @ noise[self._plan.size :]
        coloured[: self._plan.size] += self._inner.colour(noise[: self._plan.size])
        return coloured
