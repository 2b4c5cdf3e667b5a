"""What splines and random walks share. Each is a trend, which has coefficients, and a latent departure from it."""

from abc import abstractmethod

import numpy as np

from hglmm.base.arrays import Array
from hglmm.terms.pattern import Pattern


class Smooth(Pattern):
    """`trend_names` label the functions that have no roughness, the constant among them unless it is centred."""

    is_smooth = True
    trend_names: list[str]

    @abstractmethod
    def trend(self, points: Array) -> Array:
        """Those functions, one in each column."""

    def columns(self, points: Array) -> Array:
        """The loadings of its latent effects."""
        return np.ones((len(points), 1))
