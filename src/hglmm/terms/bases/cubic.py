"""The cubic regression spline."""

import numpy as np

from hglmm.base.arrays import Array
from hglmm.terms.bases.basis import Basis, Interpolants, Limits


class Cubic(Basis):
    """A natural spline, given by its values at quantiles of the distinct points."""

    def __init__(self, distinct: Array, size: int, limits: Limits) -> None:
        self._splines = Interpolants(np.quantile(distinct[:, 0], np.linspace(0, 1, size)), np.eye(size))
        self.penalty = self._splines.roughness

    def __call__(self, points: Array) -> Array:
        return self._splines(points[:, 0])
