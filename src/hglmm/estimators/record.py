"""The plain facts of an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hglmm.base.arrays import Array


@dataclass(frozen=True)
class Record:
    """What an estimator found, in numbers and text."""

    method: str
    values: dict[str, float]
    """The hyperparameters and side coefficients, as the search has them."""
    shown: dict[str, float]
    """The hyperparameters as the user sees them, such as 0 for a variance at the lower limit of the search."""
    free: list[str]
    """The names of those that were estimated."""
    beta: Array
    """The coefficients, in the estimate's own basis."""
    eta: Array
    llf: float | None
    converged: bool
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    """The notes that deserve a warning too."""
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    evaluations: int = 0
    approximation: str = "laplace"
    penalized: bool = False
    """Whether large variances were penalized. `llf` leaves the penalty out."""
    llf_error: float | None = None
    """What an approximate solver may have cost `llf`; None where that was not measured."""
    undetermined: list[str] = field(default_factory=list)
    """The free hyperparameters that the data cannot determine."""
    corrects_limits: bool = False
    """Whether the limits of predictions respect one-sided rows. They are normal where plain Laplace was asked for."""
    adjusts_df: bool = False
    """Whether tests take Satterthwaite's degrees of freedom where few groups inform a coefficient."""
    curvature_solver: dict[str, Any] | None = None
    """The choice of a cheaper solver, which is near enough for the Hessian, and so for standard errors."""

    def with_alarms(self, alarms: Sequence[str], undetermined: Sequence[str] = ()) -> "Record":
        return replace(
            self,
            notes=[*self.notes, *alarms],
            alarms=[*self.alarms, *alarms],
            undetermined=[*self.undetermined, *undetermined],
        )
