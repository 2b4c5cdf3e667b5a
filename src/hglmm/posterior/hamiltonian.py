"""Hamiltonian Monte Carlo for a density that is a normal one times a factor: N(x; 0, V) · exp(−Φ(x)).

The normal part is followed exactly, by a rotation of the position and the velocity, and Φ gives kicks between those
(Beskos, Pinski, Sanz-Serna and Stuart, 2011). So a step is as long as Φ alone allows, however ill-conditioned V is,
and V is only ever multiplied by. Many chains run side by side, one in each column.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglmm.base.arrays import Array
from hglmm.runtime.progress import report_status

WARM_UP = 8
"""The trajectories that tune the step and forget the start."""
_DURATION = 1.4
"""Of a trajectory. At π/2 a draw from the normal part alone would be independent of the last."""
_MOST_STEPS = 48
_WANTED_ACCEPTANCE = 0.8
_JITTER = (0.5, 1.3)
"""Each chain's step is multiplied by a number in this range, so that none stays stuck where Φ is steep."""
_MOST_RETRIES = 6
"""Further trajectories of warm-up, for as long as nearly all are refused."""


class Target(Protocol):
    """Its arrays are (dimensions, chains)."""

    def draw_normal(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` draws from N(0, V)."""

    def times_covariance(self, columns: Array) -> Array:
        """Return V times the columns."""

    def potential(self, x: Array) -> Array:
        """Return Φ for each chain."""

    def gradient(self, x: Array) -> Array:
        """Return the gradient of Φ."""


@dataclass
class Chains:
    """Chains at the positions `x`, with the `step` that they have tuned."""

    target: Target
    x: Array
    step: float
    rng: np.random.Generator

    @property
    def steps(self) -> int:
        """In one trajectory."""
        return min(math.ceil(_DURATION / self.step), _MOST_STEPS)

    def warm_up(self) -> None:
        done = retries = 0
        while done < WARM_UP:
            acceptance = self.advance()
            self.step = min(self.step * math.exp(1.5 * (acceptance - _WANTED_ACCEPTANCE)), _DURATION / 2)
            if acceptance < 0.2 and retries < _MOST_RETRIES:
                retries += 1
            else:
                done += 1

    def sample(self, trajectories: int) -> Array:
        """Return the positions after each of so many further trajectories, side by side."""
        kept = []
        for done in range(trajectories):
            self.advance()
            kept.append(self.x)
            report_status(f"sampling one-sided rows, {done + 1} of {trajectories}")
        return np.hstack(kept)

    def advance(self) -> float:
        """Run one trajectory in each chain, and return the mean probability of accepting it."""
        target, count = self.target, self.x.shape[1]
        step = self.step * self.rng.uniform(*_JITTER, count)
        cos, sin = np.cos(step), np.sin(step)
        x, velocity = self.x, target.draw_normal(count, self.rng)
        with np.errstate(all="ignore"):
            energy = -target.potential(x)
            for place in range(self.steps + 1):
                length = step / 2 if place in (0, self.steps) else step
                gradient = target.gradient(x)
                # A chain that has flown off is refused. Its numbers must not reach a solver.
                lost = ~(np.abs(gradient).max(axis=0) < 1e30)
                gradient[:, lost], energy[lost] = 0, np.inf
                kick = length * target.times_covariance(gradient)
                # The change in the kinetic energy ½vᵀV⁻¹v, which needs no inverse.
                energy -= length * np.einsum("ij,ij->j", gradient, velocity - kick / 2)
                velocity = velocity - kick
                if place < self.steps:
                    x, velocity = cos * x + sin * velocity, cos * velocity - sin * x
            energy += target.potential(x)
            probability = np.where(np.isfinite(energy), np.exp(np.minimum(-energy, 0)), 0)
        self.x = np.where(self.rng.random(count) < probability, x, self.x)
        return float(probability.mean())
