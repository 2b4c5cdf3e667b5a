"""A random walk in time, for a field or an areal term that drifts and never returns to a mean."""

from collections.abc import Collection

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.precisions.form import Form
from hglmm.terms.clock import Clock, Times
from hglmm.terms.pattern import Correlator, Pattern
from hglmm.terms.series import chain_form


class Drift(Clock):
    """The first time has a variance of 1, and each step from there adds 1: cov(s, t) = 1 + min(s, t).

    Times before the first walk backwards from it.
    """

    def __init__(self, times: Times) -> None:
        super().__init__(times, times.step or float(np.median(times.lags)))
        self.typical_variance = 1 + self.extent / 2

    def separate(self, left: Array, right: Array) -> Array:
        """Return the covariance itself, which has no parameter."""
        s, t = left[..., 0], right[..., 0]
        return 1 + (np.abs(s) + np.abs(t) - np.abs(s - t)) / 2

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        return lambda covariances: (covariances, {})

    def variances(self, values: Values, points: Array) -> Array:
        return 1 + np.abs(points[:, 0])

    def fading_lag(self, values: Values) -> float:
        return 2 * self.typical_variance

    def scale_words(self, label: str, values: Values) -> str | None:
        return f"{label}.variance is that of the first time, and of each step of {self.times.length(self.unit)}"

    def form(self, points: Array, whole: Pattern) -> Form:
        return chain_form(points, whole)
