"""Cholesky factors of small correlation matrices, which may be singular."""

import numpy as np

from hglmm.base.arrays import Array
from hglmm.terms.amplitudes.base import Matrices

_LEAST_PIVOT = 1e-16
"""Keeps the factor of a singular correlation matrix invertible, and changes its product only by rounding."""


def floored_cholesky(matrix: Array, floor: float) -> Array:
    """L with LLᵀ = `matrix`, both (k, k). Each Lⱼⱼ² is at least `floor`, so the matrix may be singular."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        root[j, j] = np.sqrt(max(column[0], floor))
        root[j + 1 :, j] = column[1:] / root[j, j]
    return root


def cholesky_with_slopes(correlations: Array, slopes: dict[str, Array]) -> Matrices:
    """Return L with LLᵀ = C, and its derivatives from those of C.

    ∂L = L Φ(L⁻¹ ∂C L⁻ᵀ), where Φ takes the lower triangle and halves its diagonal.
    """
    lower = floored_cholesky(correlations, _LEAST_PIVOT)
    inverse, size = np.linalg.inv(lower), len(lower)
    whitened = inverse @ np.reshape(list(slopes.values()), (-1, size, size)) @ inverse.T
    return lower, dict(zip(slopes, lower @ (whitened * (np.tri(size) - np.eye(size) / 2)), strict=True))
