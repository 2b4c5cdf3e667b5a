"""What the steps of maximum likelihood share: the model, what was asked, and the log."""

from dataclasses import dataclass, field

from hglmm.base import work
from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.history import History
from hglmm.estimators.maximum.optimizer import Limits
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import Method
from hglmm.likelihood.choice import is_exact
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

    @property
    def budget(self) -> float:
        """The work that all the searches may take together."""
        by_rows = POLICY.small_budget * max(len(self.start.problem.likelihood.rows.y) / POLICY.small_rows, 1) ** 2
        return self.constraints.budget * max(by_rows, POLICY.least_evaluations * self.solver.cost)

    def limits(self, search: float = 1.0, restarts: float = 1.0) -> Limits:
        """Return the limits of the next search, which may go on until these shares of the budget are spent."""
        return Limits(
            max(search * self.budget, work.spent() + POLICY.least_share * self.budget), restarts * self.budget
        )

    @property
    def may_correct(self) -> bool:
        return self.accuracy.approximation != Laplace.name and not is_exact(self.start.problem, self.method)

    def make_penalty(self) -> VariancePenalty | None:
        return VariancePenalty(self.start.problem) if self.accuracy.penalized else None
