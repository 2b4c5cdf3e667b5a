"""What the steps of maximum likelihood share: the model, what was asked, and the log."""

from dataclasses import dataclass, field

from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.history import History
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import Method
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.runtime.progress import Progress
from hglmm.solvers.base import Solver


@dataclass(frozen=True)
class Accuracy:
    """What a fit may do about its approximations. A refit keeps to those of the fit."""

    approximation: str = Laplace.name
    """One of `APPROXIMATIONS`, or "auto"."""
    penalized: bool = False
    """Whether large variances are penalized."""
    checked: bool = False
    """Whether the errors of the approximation and of the solver are measured."""
    solver_may_grow: bool = False
    """Whether an approximate solver may be replaced by a larger one."""


@dataclass(frozen=True)
class Run:
    """One pass through the steps of `driver.maximize`. If `diagnosed`, it ends by looking for undetermined terms."""

    start: Start
    solver: Solver
    method: Method
    constraints: Constraints
    accuracy: Accuracy
    diagnosed: bool = False
    progress: Progress | None = None
    history: History = field(default_factory=History)

    def make_space(self) -> Space:
        return Space(self.start.parameters, self.constraints)

    def make_penalty(self) -> VariancePenalty | None:
        return VariancePenalty(self.start.problem) if self.accuracy.penalized else None
