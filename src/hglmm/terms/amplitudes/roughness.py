"""The amplitude of a smooth: its roughness penalties, as variances."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import variance_parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices

_WIDEST_KNEE = 0.05
_ROWS_AT_KNEE = 3.0
"""Every row informs a curve, so its likelihood is linear in the variance only below about 1 / rows."""
_LEAST = 1e-24
"""As a share of its start, what stands in for a variance of zero."""


class Roughness(Amplitude):
    """A diagonal Γ, whose precisions are Σⱼ sⱼ / vⱼ for the `penalties` s (m, k) and a variance v for each.

    `typical` is the variance at a row where every v is 1, and `zero` what a v of zero means.
    """

    independent = True

    def __init__(self, labels: Sequence[str], penalties: Array, typical: float, rows: int, zero: str) -> None:
        self.penalties = penalties
        self.names = ("",) * penalties.shape[1]
        self._floor = _LEAST / typical
        first = variance_parameter("variance", 1 / typical)
        low, high = first.limits or (0, 0)
        first = replace(
            first,
            knee=min(_WIDEST_KNEE, _ROWS_AT_KNEE / rows),
            limits=(low, high * max(typical, 1)),
            edges=(f"is estimated at zero: {zero}", ""),
        )
        self.parameters = tuple(
            replace(first, name=f"variance[{one}]" if len(labels) > 1 else "variance") for one in labels
        )

    def diagonal(self, values: Values) -> tuple[Array, dict[str, Array]]:
        """Γ's diagonal d, (k,), and ∂d/∂vⱼ = sⱼ (d / vⱼ)²."""
        variances = np.maximum([values[item.name] for item in self.parameters], self._floor)
        diagonal = 1 / (1 / variances @ self.penalties)
        slopes = self.penalties * (diagonal / variances[:, None]) ** 2
        return diagonal, {item.name: slope for item, slope in zip(self.parameters, slopes, strict=True)}

    def covariance(self, values: Values) -> Matrices:
        diagonal, slopes = self.diagonal(values)
        return np.diag(diagonal), {name: np.diag(slope) for name, slope in slopes.items()}

    def root(self, values: Values) -> Matrices:
        diagonal, slopes = self.diagonal(values)
        root = np.sqrt(diagonal)
        return np.diag(root), {name: np.diag(slope / (2 * root)) for name, slope in slopes.items()}
