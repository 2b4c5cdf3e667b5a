"""Sums of odd powers of distances along a line, each in constant time."""

import math

import numpy as np

from hglmm.base.arrays import Array, Index


class PowerSums:
    """Σ cᵢ |t − tᵢ|ᵖ over a sorted run of `points` (m,), for each column c of `weights` (m, k).

    On either side of t it is a polynomial, whose coefficients are running sums of cᵢ tᵢ^q.
    """

    def __init__(self, points: Array, weights: Array, power: int) -> None:
        self._running = []
        term = weights
        for q in range(power + 1):
            self._running.append(math.comb(power, q) * np.vstack([0 * term[:1], term.cumsum(axis=0)]))
            term = term * -points[:, None]

    def __call__(self, t: Array, places: Index, starts: Index | int, stops: Index | int) -> Array:
        """Return the sums at each t, which sorts at its entry of `places` in the run from `starts` to `stops`."""
        total = np.zeros((*t.shape, 1))
        for running in self._running:
            total = total * t[..., None] + (2 * running[places] - running[starts] - running[stops])
        return total
