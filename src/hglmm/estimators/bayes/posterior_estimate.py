"""Estimates that are mixtures over values of the hyperparameters."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.likelihood.approximation import METHODS, Evaluation
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.mode import Guess
from hglmm.posterior.components import Components
from hglmm.runtime.threads import blas_threads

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

    def _node(self, place: int) -> tuple[dict[str, float], Array, Array]:
        """Return the hyperparameters, the coefficients and the η of one component."""
        free = dict(zip(self.record.free, self.arrays["values"][place].tolist(), strict=True))
        return self.record.values | free, self.arrays["betas"][place], self.arrays["etas"][place]

    def _make(self, place: int) -> Conditional:
        return self._conditional(*self._node(place), self.weights[place])

    def _kept(self, make: Callable[[int], Conditional]) -> Components:
        """Return the components that `make` builds, each kept once it is built if all of them fit in memory."""
        fits = len(self.weights) * self.solver.footprint < _KEPT_BYTES
        return Components(self.weights, _Remembered(make) if fits else make)

    @cached_property
    def _components(self) -> Components:
        return self._kept(self._make)

    def components(self, *, exact: bool) -> Components:
        return self._components

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        if not corrected:
            raise InputError(f"corrected=False belongs to a Laplace fit, not to one by {self.title}.")
        return iter(self._components)

    def _evaluation(self, values: Values, beta: Array, eta: Array) -> Evaluation:
        """Return the normal distribution of η at these hyperparameters, under a flat prior on the coefficients."""
        return self.approximation(self.problem, self.solver, METHODS["reml"], Guess(beta, eta))(values).normal

    @cached_property
    def _central_evaluation(self) -> Evaluation:
        with blas_threads(self.solver.parallel):
            return self._evaluation(self.record.values, self.record.beta, self.record.eta)

    def normal_with_score(self) -> tuple[Conditional, Array]:
        return self._central_evaluation.posterior, self._central_evaluation.mode.slopes[0]

    def leave_one_out(self) -> tuple[Array, Array]:
        normal, score = self.normal_with_score()
        return normal.cavities(self.problem, self._central_evaluation.mode.point.eta, score)


class _Remembered:
    """A function of a place that keeps its results. Unlike `functools.cache`, it can be sent to a worker."""

    def __init__(self, make: Callable[[int], Conditional]) -> None:
        self._make, self._made = make, dict[int, Conditional]()

    def __call__(self, place: int) -> Conditional:
        if place not in self._made:
            self._made[place] = self._make(place)
        return self._made[place]
