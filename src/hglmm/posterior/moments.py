"""The distribution of all of a model's predictors at some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Array, Index


@dataclass(frozen=True)
class Move:
    """One independent error of the hyperparameters, which all rows share. `scale` times the way to `values` is one
    standard error, and with it the predictors move by `shifts` (n, m)."""

    values: dict[str, float]
    shifts: Array
    scale: float


@dataclass(frozen=True)
class Joint:
    """A normal distribution for the m predictors `parts` of each row: `means` (n, m), and `covariance` (n, m, m)
    given the hyperparameters."""

    parts: list[str]
    means: Array
    covariance: Array
    moves: tuple[Move, ...] = ()

    @classmethod
    def independent(cls, joints: Sequence["Joint"]) -> "Joint":
        means, moves, start = np.hstack([one.means for one in joints]), [], 0
        covariance = np.zeros((*means.shape, means.shape[1]))
        for one in joints:
            stop = start + len(one.parts)
            covariance[:, start:stop, start:stop] = one.covariance
            moves += [
                replace(move, shifts=np.pad(move.shifts, ((0, 0), (start, means.shape[1] - stop))))
                for move in one.moves
            ]
            start = stop
        return cls([part for one in joints for part in one.parts], means, covariance, tuple(moves))

    def only(self, parts: Sequence[str]) -> "Joint":
        at = [self.parts.index(part) for part in parts]
        moves = tuple(replace(move, shifts=move.shifts[:, at]) for move in self.moves)
        return Joint(list(parts), self.means[:, at], self.covariance[:, at][:, :, at], moves)

    def take(self, rows: Index) -> "Joint":
        moves = tuple(replace(move, shifts=move.shifts[rows]) for move in self.moves)
        return Joint(self.parts, self.means[rows], self.covariance[rows], moves)

    @property
    def shifts(self) -> Array:
        """(n, m, moves)"""
        return np.reshape([move.shifts for move in self.moves], (-1, *self.means.shape)).transpose(1, 2, 0)
