"""Quantiles of counts, by bisection on their distribution function."""

from collections.abc import Callable

import numpy as np

from hglmm.base.arrays import Array
from hglmm.families.base import ScipyDistribution

LARGEST_COUNT = 1e15
"""Floats hold every whole number up to about here."""
_COUNT_STEPS = 60
_COUNT_PRECISION = 1e-6
"""A count of over a million is found to this share of itself."""


def least_count(reached: Callable[[Array], Array], centre: Array) -> Array:
    """Return the least count that has `reached` its probability, by a bracket about `centre` and then bisection."""
    low, high = centre - np.ceil(np.sqrt(np.abs(centre) + 1)), centre + np.ceil(np.sqrt(np.abs(centre) + 1))
    for _ in range(_COUNT_STEPS):
        under, over = reached(low), ~reached(high)
        if not (under | over).any():
            break
        width = 2 * (high - low)
        lowered, raised = np.where(under, low - width, low), np.where(over, high + width, high)
        low, high = np.where(over, high, lowered), np.where(under, low, raised)
    for _ in range(_COUNT_STEPS):
        if (high - low <= np.maximum(1, _COUNT_PRECISION * high)).all():
            break
        enough = reached(middle := np.floor((low + high) / 2))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


class NegativeBinomialDistribution(ScipyDistribution):
    """SciPy's `nbinom`, with quantiles by bisection. Its own can abort the process where the mean is huge."""

    def __init__(self, size: Array | float, probability: Array | float) -> None:
        super().__init__("nbinom", size, probability)
        self._mean = size * (1 - probability) / np.maximum(probability, 1e-300)
        self._is_huge = ~(self._mean < LARGEST_COUNT)

    def ppf(self, probability: Array | float, /) -> Array:
        return self._least(lambda own, y: own.cdf(y) >= probability, probability)

    def isf(self, tail: Array | float, /) -> Array:
        return self._least(lambda own, y: own.sf(y) <= tail, tail)

    def _least(self, reached: Callable[[ScipyDistribution, Array], Array], wanted: Array | float) -> Array:
        """Return the least count that has `reached` what is `wanted`; or the mean, where that is beyond any count."""
        ordinary = ScipyDistribution("nbinom", *(np.where(self._is_huge, 0.5, one) for one in self._shapes))
        start = np.round(np.where(self._is_huge, 0, self._mean)) + np.zeros(np.shape(wanted))
        return np.where(self._is_huge, self._mean, least_count(lambda y: reached(ordinary, y) & (y >= 0), start))
