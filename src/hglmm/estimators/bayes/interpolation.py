"""Kriging from a draw of the latent effects, which are known exactly at the rows of the fit.

A solver needs some noise, so the least is used. An intrinsic term is all but improper, and beside very exact rows its
precision is lost to rounding: the factor then fails, or its solves are wrong. So every solve is checked.
"""

from contextlib import suppress

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.solvers.base import Factor, Prior

_MOST_NOISE = 1e-3
"""As a share of the latent variance."""
_MOST_MISS = 2e-3
"""In latent standard deviations: how far the kriged effects may miss the draw itself."""
_MOST_SOLVES = 6
"""Each one kriges what the earlier ones missed."""


class Interpolator:
    """Kriges under one `prior`, whose typical `variance` is given, with at least this share of it as `noise`."""

    def __init__(self, prior: Prior, noise: float, variance: float) -> None:
        self.prior, self._noise, self._variance = prior, noise, variance
        self._factor: Factor | None = None

    def through(self, effects: Array) -> tuple[Array, Factor]:
        """Return the solver's state that has these `effects` at the rows, and the factor that gave it."""
        while self._noise < 2 * _MOST_NOISE:
            with suppress(InfeasibleError):
                weights = np.full(len(effects), 1 / (self._noise * self._variance))
                factor = self._factor = self._factor or self.prior.factor(weights)
                return self._refined(factor, effects), factor
            self._noise, self._factor = 10 * self._noise, None
        raise InputError(
            "The latent effects cannot be predicted from these draws, as their covariance is too near singular. Use "
            "leroux in place of icar, or hglmm.integrate in place of the sampler."
        )

    def _refined(self, factor: Factor, effects: Array) -> Array:
        state, missed = np.zeros(self.prior.size), effects
        for _ in range(_MOST_SOLVES):
            state = state + factor.solve(self.prior.lift(factor.weights * missed))
            before, missed = missed, effects - self.prior.latent(state).effect
            if np.abs(missed).max() < _MOST_MISS * np.sqrt(self._variance):
                return state
        # With the most noise, solves that settle are sound, and the prior cannot reach what they miss. The mean of
        # draws with different loadings is an example.
        if self._noise > _MOST_NOISE / 5 and np.linalg.norm(missed) <= 1.001 * np.linalg.norm(before):
            return state
        raise InfeasibleError("the solves do not give back the draw")
