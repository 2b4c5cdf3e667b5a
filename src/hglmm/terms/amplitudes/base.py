"""What every amplitude supplies."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import Parameter
from hglmm.terms.sites import Sites

Matrices = tuple[Array, dict[str, Array]]
"""A matrix, and its derivatives by parameter name."""


class Amplitude(ABC):
    """The k effects of a term at one point are Λu, where u holds `rank` independent copies of its pattern.

    So their covariance is Γ = ΛΛᵀ. Λ is (k, rank), and need not be square. A subclass sets `names` and `parameters`
    and gives `root`; the solvers need nothing else.
    """

    names: tuple[str, ...]
    """Of the k effects, which are the columns of the sites' loadings."""
    parameters: tuple[Parameter, ...]
    correlated: bool = False
    """Whether Γ can be any covariance matrix."""
    independent: bool = False
    """Whether Γ is diagonal."""

    @property
    def size(self) -> int:
        """The number k of effects."""
        return len(self.names)

    @property
    def rank(self) -> int:
        """The number of columns of Λ. The sparse solver's work grows with it."""
        return self.size

    @abstractmethod
    def root(self, values: Values) -> Matrices:
        """Return Λ, (k, rank), and its derivatives."""

    def covariance(self, values: Values) -> Matrices:
        """Return Γ = ΛΛᵀ, (k, k), and its derivatives."""
        root, slopes = self.root(values)
        return root @ root.T, {name: slope @ root.T + root @ slope.T for name, slope in slopes.items()}

    def includes(self, other: "Amplitude") -> bool:
        """Whether it can give every Γ that `other` can, over the same effects. False where that is not known."""
        return type(self) is type(other)

    def shown(self, values: Values) -> tuple[tuple[str, ...], Array]:
        """Return the names of the random effects that users see, and each as a combination of the k effects."""
        return self.names, np.eye(self.size)

    def starts(self, sites: Sites, residuals: Array) -> dict[str, float]:
        """Return any starting values that it takes from the rows' `residuals`, which are on the link scale."""
        return {}

    def further_starts(self, values: Values, sites: Sites, residuals: Array) -> Iterator[dict[str, float]]:
        """Yield values near which there may be another maximum, given the best `values` and the standardized
        `residuals` there."""
        return iter(())
