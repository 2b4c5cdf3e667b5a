"""Conjugate gradients and Lanczos's method. Several columns run at once, each as a problem of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import RoughFactorError

Operator = Callable[[Array], Array]
_TOO_FAR = "the incomplete factor is too far from its matrix"
_KEPT = 3
"""The rank to which a probe's derivative is cut. What is left is of sixth order in the distance of A from I."""


def _inner(first: Array, second: Array) -> Array:
    return first @ second if first.ndim == 1 else np.einsum("ij,ij->j", first, second)


def conjugate_gradients(
    multiply: Operator, precondition: Operator, right: Array, tolerance: float, most: int, relative: bool = True
) -> Array:
    """Return H⁻¹·right by preconditioned conjugate gradients, in at most `most` steps. Overwrites `right`.

    It stops when the preconditioned norm of the residual is `tolerance`: times its first value, if `relative`.
    """
    direction = precondition(right)
    residual = right
    solution = np.zeros_like(direction)
    size = _inner(residual, direction)
    goal = tolerance**2 * (size if relative else 1)
    for _ in range(most):
        pushed = multiply(direction)
        length = size / np.maximum(_inner(direction, pushed), 1e-300)
        residual -= np.multiply(pushed, length, out=pushed)
        solution += np.multiply(direction, length, out=pushed)
        step = precondition(residual)
        last = size
        size = _inner(residual, step)
        if np.all(size <= goal):
            return solution
        direction *= size / np.maximum(last, 1e-300)
        direction += step
    raise RoughFactorError(_TOO_FAR)


@dataclass(frozen=True)
class LanczosRule:
    """The Lanczos quadrature of zᵀ log(A) z for each of k probes z, in `values`.

    After m steps the `basis` V is m + 1 arrays (q, k), and the `tridiagonal` T is (k, m + 1, m), with AV = VT.
    """

    values: Array
    basis: list[Array]
    tridiagonal: Array

    def slope_roots(self) -> tuple[Array, Array]:
        """Weights c (k, m, r) on the basis, with Σ ∂(zᵀ log(A) z) = Σ (Vc)ᵀ ∂A (Vc); and Tc, those of A·Vc.

        In T's eigenvectors the derivative is the matrix of divided differences of the logarithm.
        """
        roots, vectors = np.linalg.eigh(self.tridiagonal[:, :-1])
        gaps = (roots[:, :, None] / roots[:, None] - 1) + 1e-300
        first = vectors[:, 0] * np.sqrt(len(self.basis[0]))
        sizes, axes = np.linalg.eigh(np.log1p(gaps) / gaps / roots[:, None] * first[:, :, None] * first[:, None])
        weights = vectors @ (axes * np.sqrt(np.abs(sizes))[:, None])[:, :, -_KEPT:]
        return weights, self.tridiagonal @ weights

    def combined(self, weights: Array) -> Array:
        """V·weights for each probe, (q, k), from `weights` (k, up to m + 1)."""
        total = self.basis[0] * weights[:, 0]
        for vector, weight in zip(self.basis[1:], weights.T[1:], strict=False):
            total += vector * weight
        return total


def log_quadrature(multiply: Operator, signs: Array, tolerance: float, most: int) -> LanczosRule:
    """Estimate zᵀ log(A) z by Lanczos quadrature, for each column z of ±1 in `signs` (q, k).

    It stops when a step changes no value by `tolerance`. The values converge twice as fast as conjugate gradients do.
    """
    basis = [signs / np.sqrt(len(signs))]
    matrix = np.zeros((signs.shape[1], most + 1, most + 1))
    values = np.full(signs.shape[1], np.inf)
    for step in range(most):
        pushed = multiply(basis[-1])
        if step:
            pushed -= basis[-2] * matrix[:, step, step - 1]
        matrix[:, step, step] = _inner(basis[-1], pushed)
        pushed -= basis[-1] * matrix[:, step, step]
        length = np.sqrt(_inner(pushed, pushed))
        matrix[:, step + 1, step] = matrix[:, step, step + 1] = length
        basis.append(np.divide(pushed, np.maximum(length, 1e-300), out=pushed))
        roots, vectors = np.linalg.eigh(matrix[:, : step + 1, : step + 1])
        if not (roots > 0).all():
            break
        last = values
        values = len(signs) * np.einsum("ij,ij->i", vectors[:, 0] ** 2, np.log(roots))
        if np.abs(values - last).max() < tolerance or len(signs) * length.max() ** 2 < tolerance:
            return LanczosRule(values, basis, matrix[:, : step + 2, : step + 1])
    raise RoughFactorError(_TOO_FAR)
