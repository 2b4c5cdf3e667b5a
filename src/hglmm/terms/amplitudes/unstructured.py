"""Effects with any covariance matrix, as correlated random slopes have."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.base.parameters import JointScale, Parameter, variance_parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices
from hglmm.terms.amplitudes.diagonal import Diagonal
from hglmm.terms.amplitudes.roots import cholesky_with_slopes, floored_cholesky
from hglmm.terms.kernels import INSIDE

_KNEE = 0.05
"""The last pivot is searched for as log(L² + this), so that L reaches zero at a finite point."""
_BEND = 0.3
"""The other entries of L are this times sinh x: linear through zero, and logarithmic far from it."""
_FARTHEST = 12.0
"""The bound on each coordinate, where a variance is at least 1e5 times its unit."""
_ROUNDING = 1e-10
"""What rounding may leave of an eigenvalue or a pivot that is zero, in a matrix of unit scale."""
_ALL_BUT_SINGULAR = 2e-4
"""The least eigenvalue of a correlation matrix that would not print as ±1."""
_SINGULAR = "is at its limit: the effects vary in fewer dimensions than the term has"


@cache
def _triangles(size: int) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The places on and below the diagonal, and those above it."""
    return np.tril_indices(size), np.triu_indices(size, 1)


def _correlations(entries: Array, size: int) -> Array:
    """The (size, size) matrix with a unit diagonal, and `entries` above it row by row."""
    matrix = np.eye(size)
    if len(entries):
        upper = _triangles(size)[1]
        matrix[upper] = matrix.T[upper] = entries
    return matrix


class WhitenedCholesky(JointScale):
    """Γ = unit · A L Lᵀ Aᵀ, where A makes the loadings orthonormal.

    A search over L does not depend on a covariate's origin or units, and passes freely through singular Γ.
    """

    def __init__(self, whitening: Array) -> None:
        self._size = len(whitening)
        self._whitening = whitening / np.linalg.norm(whitening[0])

    def expand(self, x: Array, unit: float) -> Array:
        """From L's coordinates to Γ's k variances and then its correlations; both are (k(k + 1)/2,)."""
        root = np.zeros((self._size, self._size), x.dtype)
        lower, upper = _triangles(self._size)
        root[lower] = _BEND * np.sinh(x)
        root[-1, -1] = np.sqrt(np.exp(x[-1]) - _KNEE)
        root = self._whitening @ root
        covariance = unit * (root @ root.T)
        variances = covariance.diagonal() + unit * 1e-30
        deviations = np.sqrt(variances)
        return np.concatenate([variances, covariance[upper] / (deviations[upper[0]] * deviations[upper[1]])])

    def reduce(self, values: Array, unit: float) -> Array:
        """The inverse of `expand`: LLᵀ = A⁻¹ΓA⁻ᵀ / unit. NaN where Γ is not semidefinite."""
        correlations = _correlations(values[self._size :], self._size)
        if np.linalg.eigvalsh(correlations)[0] < -_ROUNDING:
            return np.full(len(values), np.nan)
        scaled = np.linalg.solve(self._whitening, np.diag(np.sqrt(values[: self._size] / unit)))
        root = floored_cholesky(scaled @ correlations @ scaled.T, _ROUNDING)
        x = np.arcsinh(root[_triangles(self._size)[0]] / _BEND)
        x[-1] = np.log(root[-1, -1] ** 2 + _KNEE)
        return x

    def box(self) -> tuple[Array, Array]:
        upper = np.full(self._size * (self._size + 1) // 2, _FARTHEST)
        return np.append(-upper[1:], np.log(_KNEE + _ROUNDING)), upper

    def remark(self, values: Array) -> tuple[int, str] | None:
        """Return the index of the largest correlation and a warning, if the correlations are singular.

        The warning blames an uncentred covariate unless A⁻¹ΓA⁻ᵀ is singular too.
        """
        size = self._size
        entries = values[size:]
        correlations = _correlations(entries, size)
        if np.linalg.eigvalsh(correlations)[0] > _ALL_BUT_SINGULAR:
            return None
        scaled = np.linalg.solve(self._whitening, np.diag(np.sqrt(values[:size])))
        roots = np.linalg.eigvalsh(scaled @ correlations @ scaled.T)
        uncentred = "is at its limit only because a covariate lies far from zero: centre it"
        singular = roots[0] < 10 * _ALL_BUT_SINGULAR * roots[-1]
        return size + int(np.abs(entries).argmax()), _SINGULAR if singular else uncentred


class Unstructured(Amplitude):
    """Γ = diag(σ) C diag(σ), for any correlation matrix C. The arguments are those of `Diagonal`."""

    correlated = True

    def __init__(self, names: Sequence[str], loadings: Array, typical: float) -> None:
        self.names = tuple(names)
        self._diagonal = Diagonal(names, loadings, typical)
        self._variances = self._diagonal.variance_names
        self._pairs = {f"corr[{names[i]},{names[j]}]": (i, j) for i, j in combinations(range(self.size), 2)}
        triangle = np.linalg.qr(loadings / np.sqrt(len(loadings)), mode="r")
        smallest = _ROUNDING * np.sqrt(self._diagonal.mean_squares)
        if len(loadings) < self.size or (np.abs(np.diag(triangle)) < smallest).any():
            raise InputError(f"The random slopes {', '.join(names)} are aliased with one another. Remove one of them.")
        whitening = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        start = whitening @ whitening.T / self.size
        joint = WhitenedCholesky(whitening)
        variances = [variance_parameter(name, start[i, i], joint) for i, name in enumerate(self._variances)]
        starts = {name: start[i, j] / np.sqrt(start[i, i] * start[j, j]) for name, (i, j) in self._pairs.items()}
        limits = (-1 + INSIDE, 1 - INSIDE)
        edges = (_SINGULAR, _SINGULAR)
        correlations = [
            Parameter(name, -1, 1, first, limits, knee=0.05, closed=(True, True), joint=joint, edges=edges)
            for name, first in starts.items()
        ]
        self.parameters = (*variances, *correlations)

    def _correlation_matrix(self, values: Values) -> Array:
        return _correlations(np.array([values[name] for name in self._pairs]), self.size)

    def covariance(self, values: Values) -> Matrices:
        deviations = self._diagonal.deviations(values)
        gamma = deviations[:, None] * self._correlation_matrix(values) * deviations
        # Each derivative is one of these plus its transpose.
        halves = np.zeros((len(self.parameters), self.size, self.size))
        for i in range(self.size):
            halves[i, i] = gamma[i] / (2 * gamma[i, i])
        for half, (i, j) in zip(halves[self.size :], self._pairs.values(), strict=True):
            half[i, j] = deviations[i] * deviations[j]
        return gamma, dict(zip([*self._variances, *self._pairs], halves + halves.mT, strict=True))

    def root(self, values: Values) -> Matrices:
        """Λ = diag(σ) L, (k, k), where LLᵀ = C, the correlations; so ΛΛᵀ = Γ."""
        deviations, units = self._diagonal.deviations(values), np.eye(self.size)
        halves = {name: np.outer(units[i], units[j]) for name, (i, j) in self._pairs.items()}
        in_matrix = {name: half + half.T for name, half in halves.items()}
        lower, in_lower = cholesky_with_slopes(self._correlation_matrix(values), in_matrix)
        slopes = {name: np.outer(units[i], lower[i]) / (2 * deviations[i]) for i, name in enumerate(self._variances)}
        return deviations[:, None] * lower, slopes | {name: deviations[:, None] * one for name, one in in_lower.items()}
