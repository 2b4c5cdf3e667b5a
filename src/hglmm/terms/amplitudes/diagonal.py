"""Independent effects, each with a variance of its own. A term with one effect has this amplitude."""

from collections.abc import Sequence

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.base.parameters import variance_parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices

_LEAST_VARIANCE = 1e-24
"""Stands in for a variance of zero, whose root has an infinite derivative."""


class Diagonal(Amplitude):
    """Γ = diag(σ²). An effect that is named Intercept, or has no name, has the plain `variance`.

    The starting values share a variance of 1 among the effects, given the `loadings` (n, k) and the `typical` variance
    of the pattern.
    """

    independent = True

    def __init__(self, names: Sequence[str], loadings: Array, typical: float) -> None:
        self.names = tuple(names)
        self.variance_names = ["variance" if name in ("", "Intercept") else f"variance[{name}]" for name in names]
        self.mean_squares = (loadings**2).mean(axis=0) * typical
        if not self.mean_squares.all():
            raise InputError("A random slope's covariate is zero in every row. Remove it from the term.")
        starts = 1 / (self.mean_squares * self.size)
        self.parameters = tuple(map(variance_parameter, self.variance_names, starts))

    def deviations(self, values: Values) -> Array:
        """Return the standard deviations σ, (k,)."""
        variances = np.array([values[name] for name in self.variance_names])
        return np.sqrt(np.where(variances > 0, variances, _LEAST_VARIANCE / self.mean_squares))

    def covariance(self, values: Values) -> Matrices:
        slopes = {name: np.diag(unit) for name, unit in zip(self.variance_names, np.eye(self.size), strict=True)}
        return np.diag([float(values[name]) for name in self.variance_names]), slopes

    def root(self, values: Values) -> Matrices:
        deviations = self.deviations(values)
        slopes = np.diag(1 / (2 * deviations))
        return np.diag(deviations), dict(zip(self.variance_names, map(np.diag, slopes), strict=True))
