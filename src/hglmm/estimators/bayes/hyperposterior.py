"""The Laplace approximation to the posterior of the unconstrained hyperparameters, and its mode."""

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.estimators.bayes.priors import Priors
from hglmm.likelihood.approximation import Approximation
from hglmm.likelihood.objective import Objective
from hglmm.search.trust_region import differences, minimize, positive


class HyperPosterior(Objective):
    """−2 log(likelihood^`clones` × prior) / `clones`, with the coefficients integrated out."""

    def __init__(self, approximation: Approximation, priors: Priors, clones: int = 1) -> None:
        super().__init__(approximation, priors.space)
        self.priors, self.clones = priors, clones

    def value(self, x: Array) -> float:
        self._x = x
        return super().value(x) - 2 * float(self.priors.hyper(x).sum()) / self.clones

    def _prior_slopes(self) -> tuple[Array, Array]:
        step = 1e-3
        middle = np.clip(self._x, self.lower + step, self.upper - step)
        down, level, up = (-2 * self.priors.hyper(middle + move) / self.clones for move in (-step, 0, step))
        return (up - down) / (2 * step), (up - 2 * level + down) / step**2

    def gradient(self) -> Array:
        return super().gradient() + self._prior_slopes()[0]

    def information(self) -> Array:
        return super().information() + np.diag(np.maximum(self._prior_slopes()[1], 0.1 / self.clones))

    def normal(self, start: Values) -> tuple[Array, Array]:
        """The mode, and the covariance that the curvature there gives."""
        if not self.limited:
            return np.zeros(0), np.zeros((0, 0))
        x = minimize(self, self.space.pack(start), 1e-3 / self.clones).x
        self.value(x)
        gradient, guide = self.gradient(), self.information()
        roots, vectors = np.linalg.eigh(positive(differences(self, x, gradient, guide)) * self.clones / 2)
        return x, (vectors / np.maximum(roots, 0.15)) @ vectors.T
