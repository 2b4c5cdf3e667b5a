"""What splines and random walks share. Each is a trend, which has coefficients, and a latent departure from it."""

from abc import abstractmethod

import numpy as np

from hglmm.base.arrays import Array
from hglmm.terms.pattern import Pattern


class Smooth(Pattern):
    """A pattern that belongs to the mean: a spline or a random walk.

    `trend_names` label the functions that have no roughness, the constant among them unless it is centred.
    """

    is_smooth = True
    trend_names: list[str]

    @abstractmethod
    def trend(self, points: Array) -> Array:
        """Return the unpenalized functions at the points, one in each column."""

    def columns(self, points: Array) -> Array:
        """Return the loadings of the latent effects at the points."""
        return np.ones((len(points), 1))
