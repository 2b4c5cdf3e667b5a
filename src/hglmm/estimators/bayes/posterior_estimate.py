"""Estimates that are mixtures over values of the hyperparameters."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.likelihood.conditional import Conditional

_KEPT_BYTES = 3e8
"""Components that would hold more than this together are rebuilt for each use."""


class MixtureEstimate(BlockEstimate):
    """`arrays` holds, for each component, its `weights`, free `values`, coefficients `betas` and linear predictor
    `etas`."""

    inflation = 1.0
    """The sampling covariance, over that of the draws."""
    shapes: ClassVar = {"weights": "k", "values": "kh", "betas": "kp", "etas": "kn"}

    @property
    def degrees_of_freedom(self) -> float:
        return np.inf

    @abstractmethod
    def _conditional(self, values: dict[str, float], beta: Array, eta: Array, weight: float) -> Conditional: ...

    @cached_property
    def central(self) -> Conditional:
        return self._conditional(self.record.values, self.record.beta, self.record.eta, 1.0)

    def covariance_with(self, names: Sequence[str]) -> Array:
        places, size = [self.record.free.index(name) for name in names], len(self.basis)
        betas, values = map(np.concatenate, self.draws) if self.draws else (self.arrays["betas"], self.arrays["values"])
        together = np.hstack([betas, values[:, places]])
        covariance = self.inflation * np.atleast_2d(
            np.cov(together.T, aweights=None if self.draws else self.weights, ddof=0)
        )
        covariance[:size, :size] = self.covariance
        return covariance

    def _each(self) -> Iterator[Conditional]:
        for values, *rest in zip(*(self.arrays[key] for key in ("values", "betas", "etas", "weights")), strict=True):
            yield self._conditional(
                self.record.values | dict(zip(self.record.free, values.tolist(), strict=True)), *rest
            )

    @cached_property
    def _kept(self) -> list[Conditional] | None:
        return list(self._each()) if len(self.weights) * self.solver.footprint < _KEPT_BYTES else None

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        if not corrected:
            raise InputError(f"corrected=False belongs to a Laplace fit, not to one by {self.title}.")
        return iter(self._kept or self._each())
