"""A `Form` holds what depends on the points alone, and a `Precision` what depends on the parameters too.

The effects at a form's nodes are Tu, where u ~ N(0, Q⁻¹) has q entries.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, RowFinder, Values, unique_rows
from hglmm.base.parameters import Parameter
from hglmm.linalg.lower import Lower, Outline

JITTER = 1e-9
"""Added to the diagonal of a correlation matrix that is to be inverted."""
Separation = Any
"""What a pattern's covariance needs to know of pairs of points. Each pattern has its own, and forms only pass it
back."""
Loadings = tuple[sparse.csr_array, Array]
"""For m points: rows (m, q) that predict their effects from u, and the variances (m,) that those leave out."""
_NEGLIGIBLE_WEIGHT = 1e-12
"""A smaller weight in a prediction is rounding, and would only fill the sparse rows."""


class Covariance(Protocol):
    """The part of a pattern that forms use."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...
    def separate(self, left: Array, right: Array) -> Separation: ...
    def at(
        self, values: Values, wanted: Collection[str] = ()
    ) -> Callable[[Separation], tuple[Array, dict[str, Array]]]: ...
    def variances(self, values: Values, points: Array) -> Array: ...
    def position(self, values: Values | None = None) -> tuple[Callable[[Array], Array], float] | None: ...


class Form(ABC):
    """The structure of a sparse precision: all that depends on the points and not on the parameters.

    Constructors are cheap, so that a solver can be chosen by `size`, `count` and `work` first.
    """

    pattern: Covariance
    nodes: Array
    """The points that the rows of T stand for."""
    size: int
    """The length of u."""
    count: float
    """About how many entries `lower` has."""
    work: float = 0.0
    """Any dense work that each evaluation needs."""
    exact: bool = True
    graph: tuple[Index, Index] | None = None
    """For an approximation: the order of the points, and the cliques that they are conditioned in."""
    spread: int = 4
    """About how many of u a new point is predicted from."""

    @cached_property
    def lower(self) -> Lower:
        """The pattern of Q."""
        return Lower(np.arange(self.size + 1), np.arange(self.size))

    @cached_property
    def outline(self) -> Outline:
        """The structure of T."""
        return Outline(np.arange(self.size + 1), np.arange(self.size), self.size)

    @cached_property
    def constraints(self) -> sparse.csr_array | None:
        """Orthonormal rows A, where u is conditioned on A·u = 0; or None."""
        return None

    @cached_property
    def _finder(self) -> RowFinder:
        return RowFinder(self.nodes)

    def expected_loss(self, values: Values, information: float, anew: bool = False) -> float:
        """Estimate the log-likelihood lost to an approximation, for data with this `information` on the effects."""
        return 0.0

    def find(self, points: Array) -> Index:
        """Each point's row of T, or −1."""
        return self._finder(points)

    def at(self, values: Values, wanted: Collection[str] = ()) -> "Precision":
        """Return the precision at these values, with its derivatives in the `wanted` parameters."""
        return self._at(values, wanted) if self.pattern.parameters else self._constant

    @cached_property
    def _constant(self) -> "Precision":
        return self._at({}, ())

    @abstractmethod
    def _at(self, values: Values, wanted: Collection[str]) -> "Precision": ...


class Precision(ABC):
    """A form's precision matrix Q at some values of the parameters.

    `entries` are Q's on the form's `lower`, and `logdet` is log|Q|. Vectors are (q,), or (q, k) for several.
    """

    entries: Array
    logdet: float

    def __init__(self, form: Form, values: Values) -> None:
        self.form = form
        self.values = values
        self.slopes: dict[str, tuple[Array, float]] = {}
        """The derivatives of `entries` and of `logdet`."""
        self.gain_slopes: dict[str, Array] = {}
        """The derivatives of `gains`."""

    @cached_property
    def gains(self) -> Array:
        """The entries of T."""
        return np.ones(len(self.form.outline.columns))

    @cached_property
    def _operator(self) -> Callable[[Array], Array]:
        return self.form.lower.operator(self.entries)

    def multiply(self, u: Array) -> Array:
        """Qu."""
        return self._operator(u)

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Q⁻¹·right."""

    @abstractmethod
    def colour(self, noise: Array) -> Array:
        """Draws of u from standard normal ones."""

    def extend(self, points: Array) -> Loadings:
        """Return the `loadings` of points that are not nodes, by kriging.

        With covariances c with the nodes, the rows are cᵀQ and leave σ² − cᵀQc. This default takes T as the identity.
        """
        pattern = self.form.pattern
        cross = pattern.at(self.values)(pattern.separate(self.form.nodes[:, None], points[None]))[0]
        weights = self.multiply(cross)
        residuals = pattern.variances(self.values, points) - np.einsum("ij,ij->j", weights, cross)
        return sparse.csr_array(np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0).T), residuals

    def loadings(self, points: Array) -> Loadings:
        """The effects at any points, as sparse rows times u, and the variance that this leaves out."""
        found = self.form.find(points)
        residuals = np.zeros(len(points))
        known = found >= 0
        rows = self.form.outline.matrix(self.gains)[found[known]]
        if known.all():
            return rows, residuals
        distinct, places = unique_rows(points[~known])
        others, left_out = self.extend(distinct)
        others, residuals[~known] = others[places], left_out[places]
        back = np.argsort(np.argsort(~known, kind="stable"))
        return sparse.vstack([rows, others], format="csr")[back], np.maximum(residuals, 0)


def neighbor_rows(weights: Array, neighbors: Index, size: int) -> sparse.csr_array:
    """Sparse rows from the weights of neighbours, of which −1 is none."""
    real = neighbors >= 0
    starts = np.append(0, real.sum(axis=1).cumsum())
    return sparse.csr_array((weights[real], neighbors[real], starts), (len(neighbors), size))
