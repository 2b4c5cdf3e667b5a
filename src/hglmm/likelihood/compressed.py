"""A Gaussian model with few grouped effects, on as many rows as it has columns.

With the weighted [Z X y] = QR, the likelihood is that of R's m rows, and of n − m further ones that are all zero. Their
covariance is K = σ²I + Σ γⱼGⱼ, over the entries γ of each term's Γ, so an evaluation is a few small products.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.work import CALL, MULTIPLY
from hglmm.likelihood.problem import Problem
from hglmm.linalg.dense import inverse
from hglmm.terms.pattern import Groups

# Beyond any of these three limits, the sparse solver is as fast.
_MOST_ENTRIES = 300_000
"""The entries of all the G."""
_MOST_WORK = 500 * CALL
"""The work of the QR factorization."""
_MOST_COLUMNS = 160
"""The columns of [Z X y]."""
_WIDEST = 1e6
"""The ratio of K's diagonal to σ² up to which its factor keeps ten digits."""


class Compressed:
    """The model on the m rows of R. `x` is (m, p), `y` (m,), and `patterns` has each term's G, (k·k, m·m)."""

    def __init__(self, problem: Problem, levels: Sequence[Array]) -> None:
        self.problem = problem
        rows = problem.rows
        response = problem.likelihood.rows
        blocks = []
        for term, level in zip(problem.terms, levels, strict=True):
            block = np.zeros((len(rows), term.amplitude.size, level.max() + 1))
            block[np.arange(len(rows)), :, level] = rows.sites[term.label].loadings
            blocks.append(block)
        columns = np.column_stack(
            [*(one.reshape(len(rows), -1) for one in blocks), rows.matrix, response.y - rows.offset]
        )
        triangle = np.linalg.qr(columns * np.sqrt(response.weights)[:, None], mode="r")
        *each, rest = np.split(triangle, np.cumsum([one[0].size for one in blocks]), axis=1)
        self.x, self.y = rest[:, :-1], rest[:, -1]
        self.size = len(triangle)
        effects = (z.reshape(self.size, *one.shape[1:]).transpose(1, 0, 2) for z, one in zip(each, blocks, strict=True))
        self.patterns = [(z[:, None] @ z.mT).reshape(len(z) ** 2, -1) for z in effects]
        self.constant = len(rows) * np.log(2 * np.pi) - np.log(response.weights).sum()

    @classmethod
    def of(cls, problem: Problem) -> "Compressed | None":
        """Return the compressed model, or None unless this is a small Gaussian model with only grouped effects."""
        likelihood, terms = problem.likelihood, problem.terms
        plain = likelihood.is_quadratic and not likelihood.has_sides and likelihood.family.is_normal
        if not (plain and terms and all(type(term.pattern) is Groups for term in terms)) or problem.ridge.any():
            return None
        if any(term.ties for term in terms) or not all(sites.is_direct for sites in problem.rows.sites.values()):
            return None
        if MULTIPLY * len(problem.rows) * (len(problem.basis) + len(terms)) ** 2 > _MOST_WORK:
            return None
        levels = [unique_rows(problem.rows.sites[term.label].points)[1] for term in terms]
        sizes = np.array([term.amplitude.size for term in terms])
        width = int(sizes @ [level.max() + 1 for level in levels]) + len(problem.basis) + 1
        small = width <= _MOST_COLUMNS and sizes @ sizes * width**2 <= _MOST_ENTRIES
        return cls(problem, levels) if small and MULTIPLY * len(problem.rows) * width**2 <= _MOST_WORK else None

    def at(self, values: Values, beta: Array | None, integrates: bool) -> "CompressedNormal | None":
        """Return the likelihood at `values`, or None if the variances are too far apart for it to be accurate."""
        noise = values[self.problem.likelihood.names[0]]
        matrix = np.zeros(self.size**2)
        moves: dict[str, tuple[Array, Array]] = {}
        for term, pattern in zip(self.problem.terms, self.patterns, strict=True):
            gamma, slopes = term.amplitude.covariance(term.own(values))
            matrix += gamma.ravel() @ pattern
            moves |= {f"{term.label}.{name}": (slope.ravel(), pattern) for name, slope in slopes.items()}
        matrix[:: self.size + 1] += noise
        if not 0 < matrix[:: self.size + 1].max() < _WIDEST * noise < np.inf:
            return None
        return CompressedNormal(self, matrix.reshape(self.size, -1), noise, moves, beta, integrates)


class CompressedNormal:
    """The likelihood at one K. `value` is −2 llf without REML's term, which is `logdet` = log|XᵀK⁻¹X|."""

    def __init__(
        self,
        model: Compressed,
        matrix: Array,
        noise: float,
        moves: dict[str, tuple[Array, Array]],
        beta: Array | None,
        integrates: bool,
    ) -> None:
        self._model, self._noise, self._moves, self._integrates = model, noise, moves, integrates
        self._inverse, logdet = inverse(matrix)
        self._weighted = self._inverse @ model.x
        self._rest = len(model.problem.rows) - model.size
        self.gram = model.x.T @ self._weighted
        self.covariance, self.logdet = inverse(self.gram)
        self.beta = self.covariance @ (model.y @ self._weighted) if beta is None else beta
        residuals = model.y - model.x @ self.beta
        self._a = self._inverse @ residuals
        self.value = float(model.constant + logdet + self._rest * np.log(noise) + residuals @ self._a)

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        """Each ∂K, (m, m)."""
        own = {name: (slope @ pattern).reshape(self._inverse.shape) for name, (slope, pattern) in self._moves.items()}
        return own | {self._model.problem.likelihood.names[0]: np.eye(self._model.size)}

    def gradient(self, names: Sequence[str]) -> Array:
        """Return the gradient of `value`: ⟨P − aaᵀ, ∂K⟩, where a = K⁻¹(y − Xβ); and in β, −2Xᵀa."""
        inner = self._inverse - np.outer(self._a, self._a)
        if self._integrates:
            inner -= self._weighted @ self.covariance @ self._weighted.T
        found = np.array([np.vdot(inner, self._slopes[name]) for name in names])
        for place, name in enumerate(names):
            if name not in self._moves:
                # The residual variance also acts on the n − m rows of zeros.
                found[place] += self._rest / self._noise
        return found if self._integrates else np.append(found, -2 * self._a @ self._model.x)

    def information(self, names: Sequence[str], jacobian: Array) -> Array:
        """Return the average information, as `Evaluation.information` does."""
        vectors = np.reshape([self._slopes[name] @ self._a for name in names], (len(names), len(self._a))).T @ jacobian
        own, cross = vectors.T @ self._inverse @ vectors, self._weighted.T @ vectors
        shared = cross.T @ self.covariance @ cross
        return own - shared if self._integrates else np.block([[own + shared, 2 * cross.T], [2 * cross, 2 * self.gram]])
