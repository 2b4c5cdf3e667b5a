"""The cyclic cubic spline."""

import numpy as np

from hglmm.base.arrays import Array
from hglmm.terms.bases.basis import Basis, Interpolants, Limits


class Cyclic(Basis):
    """A periodic spline, given by its values at evenly spaced knots.

    The last knot is the first again, so there are k − 1 functions.
    """

    periodic = True

    def __init__(self, distinct: Array, size: int, limits: Limits) -> None:
        low, high = limits or (distinct[0, 0], distinct[-1, 0])
        self._splines = Interpolants(
            np.linspace(low, high, size), np.eye(size - 1)[np.arange(size) % (size - 1)], periodic=True
        )
        self.penalty = self._splines.roughness

    def __call__(self, points: Array) -> Array:
        return self._splines(points[:, 0])

    @classmethod
    def powers(cls, variables: int) -> list[tuple[int, ...]]:
        return [(0,)]

    @classmethod
    def sizes(cls, variables: int) -> tuple[int, int]:
        return 4, 10
