"""What a basis offers, and the interpolating splines that several are made of."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array

Limits = tuple[float, float] | None


class Basis(ABC):
    """Functions of d variables, with a measure of the roughness of their combinations."""

    most_variables: ClassVar[int] = 1
    periodic: ClassVar[bool] = False
    by_values: ClassVar[bool] = True
    """Whether its coefficients are the curve's values at evenly spread places, as a tensor product needs."""
    penalty: Array
    """S, so that bᵀSb is the roughness of the curve with the coefficients b."""

    @abstractmethod
    def __init__(self, distinct: Array, size: int, limits: Limits) -> None:
        """Build the basis from the `distinct` points (m, d) in lexical order. `size` is the user's k, at most m."""

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Return the functions at any points (n, d), one in each column."""

    @classmethod
    def powers(cls, variables: int) -> list[tuple[int, ...]]:
        """Return the exponents of the monomials that have no roughness, the constant first."""
        return [(0,), (1,)]

    @classmethod
    def sizes(cls, variables: int) -> tuple[int, int]:
        """Return the least k, and the default."""
        return 3, 10


class Interpolants:
    """The cubic splines through the columns of `values` at `knots`. Beyond those they go on straight, or repeat."""

    def __init__(self, knots: Array, values: Array, periodic: bool = False) -> None:
        from scipy.interpolate import CubicSpline

        self._knots, self._periodic = knots, periodic
        self._spline = CubicSpline(knots, values, bc_type="periodic" if periodic else "natural")

    def __call__(self, x: Array) -> Array:
        inside = x if self._periodic else x.clip(self._knots[0], self._knots[-1])
        found = self._spline(inside)
        beyond = np.flatnonzero(x != inside)
        found[beyond] += (x - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return found

    @property
    def roughness(self) -> Array:
        """∫ f″g″ for each pair. f″ runs straight from a to b over a step h, where ∫ f″² = h(a² + b² + (a + b)²)/6."""
        bends = self._spline(self._knots, 2)
        steps = np.diff(self._knots)[:, None]
        a, b = bends[:-1], bends[1:]
        return np.sum([term.T @ (steps / 6 * term) for term in (a, b, a + b)], axis=0)
