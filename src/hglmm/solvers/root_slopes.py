"""The sparse solver's derivatives in an amplitude with many parameters, from one pass over the rows.

A slot's part of Z is diag(s)·B, where s = zᵀΛₑ holds each row's scale and B does not depend on Λ. So the derivative in
every entry of Λₑ is zᵀ times that in s, and each parameter costs no more than a product with ∂Λ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array
from hglmm.precisions.form import Precision
from hglmm.solvers.base import Dual
from hglmm.solvers.layout import Slot

MANY = 6
"""From so many parameters, this is quicker than a derivative of Z for each."""


@dataclass(frozen=True)
class RootSlopes:
    """For one slot: the `names` of h parameters, and the derivatives of its column of Λ in them, `slopes` (k, h).

    The slot's entries of Z are at `entries` among all the slots'.
    """

    slot: Slot
    entries: slice
    precision: Precision
    loadings: Array
    scales: Array
    names: list[str]
    slopes: Array

    @property
    def _unscaled(self) -> Array:
        return self.slot.entries(self.precision.gains, np.ones(len(self.scales)))

    def _matrix(self) -> sparse.csr_array:
        """Return B, (n, the slot's size)."""
        places = self.slot.rows, self.slot.form.outline.columns[self.slot.gains]
        return sparse.csr_array((self._unscaled, places), (len(self.scales), self.slot.form.size))

    def gradient(self, in_entries: Array, left: Dual, right: Dual) -> dict[str, float]:
        """Return this slot's share of `Factor.gradient`, given the determinant's derivative in all slots' entries."""
        matrix, span = self._matrix(), self.slot.span
        in_scales = np.bincount(self.slot.rows, self._unscaled * in_entries[self.entries], len(self.scales))
        for one, other in ((left, right), (right, left)):
            in_scales += np.einsum("ij,ij->i", one.rows, matrix @ other.latent.state[span])
        return dict(zip(self.names, (in_scales @ self.loadings @ self.slopes).tolist(), strict=True))

    def variations(self, dual: Dual) -> dict[str, Array]:
        """Return this slot's share of `Prior.variations`: ∂Z·u + ZQ⁻¹∂Zᵀa."""
        matrix = self._matrix()
        answers = self.precision.solve(matrix.T @ (dual.rows[:, None] * self.loadings))
        by_effect = self.loadings * (matrix @ dual.latent.state[self.slot.span])[:, None]
        by_effect += self.scales[:, None] * (matrix @ answers)
        return dict(zip(self.names, self.slopes.T @ by_effect.T, strict=True))
