"""The Laplace approximation to the posterior of the unconstrained hyperparameters, and its mode."""

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.estimators.bayes.priors import Priors
from hglmm.likelihood.approximation import Approximation
from hglmm.likelihood.objective import Objective
from hglmm.search.trust_region import differences, minimize, positive

_DIFFERENCE_STEP = 1e-3
"""The step of the finite differences of the log prior."""
_MODE_TOLERANCE = 1e-3
"""The optimizer's tolerance for one clone. The mode only centres the proposals, so it need not be exact."""
_LEAST_PRIOR_CURVATURE = 0.1
"""The least that the prior adds to the information, which keeps that positive definite."""
_LEAST_PRECISION = 0.15
"""The floor on the eigenvalues of the precision matrix, so that a flat direction gets a finite variance."""


class HyperPosterior(Objective):
    """The objective −2 log(likelihood^`clones` × prior) / `clones`, with the coefficients integrated out."""

    def __init__(self, approximation: Approximation, priors: Priors, clones: int = 1) -> None:
        super().__init__(approximation, priors.space)
        self.priors = priors
        self.clones = clones

    def value(self, x: Array) -> float:
        self._x = x
        return super().value(x) - 2 * float(self.priors.hyper(x).sum()) / self.clones

    def _prior_slopes(self) -> tuple[Array, Array]:
        """Return the first and second derivatives of the prior's term in each coordinate, at the last x."""
        step = _DIFFERENCE_STEP
        middle = np.clip(self._x, self.lower + step, self.upper - step)
        down, level, up = (-2 * self.priors.hyper(middle + move) / self.clones for move in (-step, 0, step))
        return (up - down) / (2 * step), (up - 2 * level + down) / step**2

    def gradient(self) -> Array:
        return super().gradient() + self._prior_slopes()[0]

    def information(self) -> Array:
        return super().information() + np.diag(
            np.maximum(self._prior_slopes()[1], _LEAST_PRIOR_CURVATURE / self.clones)
        )

    def normal(self, start: Values) -> tuple[Array, Array]:
        """Return the posterior mode, and the covariance matrix from the Hessian there."""
        if not self.limited:
            return np.zeros(0), np.zeros((0, 0))
        x = minimize(self, self.space.pack(start), _MODE_TOLERANCE / self.clones).x
        self.value(x)
        hessian = differences(self, x, self.gradient(), self.information())
        eigenvalues, vectors = np.linalg.eigh(positive(hessian) * self.clones / 2)
        return x, (vectors / np.maximum(eigenvalues, _LEAST_PRECISION)) @ vectors.T
