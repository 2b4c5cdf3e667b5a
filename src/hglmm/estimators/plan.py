"""From a design to an estimate: the model as one problem or as pieces, with a start for each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.errors import InputError
from hglmm.base.parameters import Constraints, Parameter
from hglmm.design.coefficients import prefix
from hglmm.design.design import Design
from hglmm.estimators.composite import Composite
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.maximum.driver import is_singular
from hglmm.estimators.soundness import coefficient_alarms
from hglmm.estimators.starts import Start, first_look
from hglmm.likelihood.blocks import is_composite, share_of, split
from hglmm.likelihood.problem import Problem
from hglmm.observations.linked import MAIN
from hglmm.solvers.choice import make_solver

_NO_NOISE = 1e-9
"""The share of its start that stands in for a residual variance of zero."""


def whole_problem(design: Design) -> Problem:
    size = design.rows.matrix.shape[1]
    return Problem(design.likelihood, design.terms, design.rows, np.eye(size), np.zeros(size))


@dataclass(frozen=True)
class Task:
    """One problem to estimate, with the names of its coefficients and its share of the user's constraints."""

    start: Start
    names: list[str]
    constraints: Constraints


class Plan:
    def __init__(self, design: Design) -> None:
        self.design, self.whole = design, whole_problem(design)
        self.pieces = split(self.whole) if is_composite(self.whole) else []
        problems = [piece.problem for piece in self.pieces] or [self.whole]
        self.starts = [first_look(Problem.orthonormal(one.likelihood, one.terms, one.rows)) for one in problems]

    @property
    def parameters(self) -> list[Parameter]:
        """Those that the user may name."""
        own = {item.name: item for start in self.starts for item in start.parameters}
        hidden = {name for piece in self.pieces for name in piece.sides}
        return [own[item.name] for item in self.whole.parameters if item.name not in hidden]

    @property
    def coefficients(self) -> list[str]:
        """Those that may have a prior of the user's own: not cuts, nor any that are searched as hyperparameters are."""
        return [name for task in self._tasks(Constraints()) for name in task.names if name in self.design.names]

    def _tasks(self, constraints: Constraints) -> Iterator[Task]:
        constraints.checked(self.parameters)
        for start, part in zip(self.starts, [piece.parts[0] for piece in self.pieces] or [MAIN], strict=True):
            names = [prefix(part) + self.design.parts[part].names[k] for k in self.design.coefficients.own[part]]
            own = [item.name for item in start.parameters]
            shares = {key: share_of(getattr(constraints, key), own) for key in ("fix", "start", "bounds")}
            yield Task(start, names, replace(constraints, **shares))  # type: ignore[arg-type]

    def estimate(self, constraints: Constraints, estimator: Callable[[Task], Estimate]) -> Estimate:
        noiseless, estimates = self._noiseless(constraints), []
        for task in self._tasks(constraints.holding(noiseless) if noiseless else constraints):
            estimates.append(found := estimator(task))
            # A hurdle with no zeros has a note of its own.
            if np.ptp(task.start.problem.likelihood.rows.proportion) or not task.start.diverging.any():
                found.record = found.record.alarmed(coefficient_alarms(task.start, found, task.names))
            found.record = replace(found.record, shown=found.record.shown | dict.fromkeys(noiseless, 0.0))
        if not self.pieces:
            return estimates[0]
        if self.pieces[0].sides:
            notes = Composite(self.whole, self.pieces, estimates).side_notes(self.design.kept_names)
            estimates[0].record = replace(estimates[0].record, notes=[*estimates[0].record.notes, *notes])
        return Composite(self.whole, self.pieces, estimates)

    def _noiseless(self, constraints: Constraints) -> dict[str, float]:
        """The stand-in for a residual variance that is fixed at zero."""
        problem, fix = self.starts[0].problem, constraints.fix
        if self.pieces or not problem.likelihood.is_quadratic or not hasattr(fix, "items"):
            return {}
        item = self.starts[0].parameters[-1]
        if not any(
            name == item.name and str(value).strip() in ("0", "0.0")
            for name, value in ({} if fix is None else fix).items()
        ):
            return {}
        values = {one.name: one.start for one in self.starts[0].parameters}
        solver = make_solver("auto", problem.terms, problem.rows.sites, len(problem.rows))
        if is_singular(problem, solver.at(values), solver.noise * item.start):
            raise InputError(
                f"{item.name} can be fixed at 0 only if the latent terms give every row variation of its own, as a "
                "series or a field does when no two rows share a time or a place. Leave it free."
            )
        return {item.name: _NO_NOISE * item.start}
