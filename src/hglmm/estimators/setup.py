"""From a design to an estimate: the model's blocks of observations, with a start for each."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglmm.base.errors import InputError
from hglmm.base.parameters import Constraints, Parameter
from hglmm.design.coefficients import prefix
from hglmm.design.design import Design
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.soundness import coefficient_alarms, side_notes, with_collapse_explained
from hglmm.estimators.starts import Start, find_start
from hglmm.likelihood.blocks import Block, split_into_blocks
from hglmm.likelihood.laplace import is_singular
from hglmm.likelihood.problem import Problem
from hglmm.solvers.choice import make_solver

_NO_NOISE = 1e-9
"""The share of its start that stands in for a residual variance of zero."""


def model_problem(design: Design) -> Problem:
    """Return the whole model as arrays."""
    size = design.rows.matrix.shape[1]
    return Problem(design.observed, design.terms, design.rows, np.eye(size), np.zeros(size))


def entries_for(names: Collection[str], given: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return the entries of an option, such as `fix`, that belong to these names."""
    return None if given is None else {name: one for name, one in given.items() if name in names}


@dataclass(frozen=True)
class Task:
    """One block to estimate, with the `names` of its own coefficients and its share of the user's constraints."""

    block: Block
    start: Start
    names: list[str]
    constraints: Constraints


class Setup:
    """All the preparation that does not depend on the estimator or its options."""

    def __init__(self, design: Design) -> None:
        self.design, self.problem = design, model_problem(design)
        self.blocks = split_into_blocks(self.problem, full_rank=True)
        problems = (block.problem for block in self.blocks)
        self.starts = [find_start(Problem.orthonormal(one.likelihood, one.terms, one.rows)) for one in problems]

    @property
    def is_plain(self) -> bool:
        return self.blocks[0].is_plain

    @property
    def parameters(self) -> list[Parameter]:
        """The hyperparameters that the user may name."""
        calibrated = {item.name: item for start in self.starts for item in start.parameters}
        sides = {name for block in self.blocks for name in block.sides}
        return [calibrated[item.name] for item in self.problem.parameters if item.name not in sides]

    @property
    def coefficients(self) -> list[str]:
        """The coefficients that may have a prior of the user's own: neither cuts nor side coefficients."""
        return [name for task in self._tasks(Constraints()) for name in task.names if name in self.design.names]

    def _tasks(self, constraints: Constraints) -> Iterator[Task]:
        constraints.checked(self.parameters)
        for block, start in zip(self.blocks, self.starts, strict=True):
            part = block.parts[0]
            names = [prefix(part) + self.design.parts[part].names[k] for k in self.design.coefficients.own[part]]
            own = [item.name for item in start.parameters]
            share = replace(
                constraints,
                fix=entries_for(own, constraints.fix),
                start=entries_for(own, constraints.start),
                bounds=entries_for(own, constraints.bounds),
            )
            yield Task(block, start, names, share)

    def estimate(self, constraints: Constraints, estimator: Callable[[Task], BlockEstimate]) -> Estimate:
        """Run `estimator` on each block, and put the estimates together."""
        stand_ins, estimates = self._stand_ins_for_no_noise(constraints), []
        for task in self._tasks(constraints.with_fixed(stand_ins) if stand_ins else constraints):
            found = estimator(task)
            if len(found.collapsed):
                found.record = with_collapse_explained(self.design, task.block, found)
            # A hurdle with no zeros has a note of its own.
            if np.ptp(task.start.problem.likelihood.rows.proportion) or not task.start.diverging.any():
                found.record = found.record.with_alarms(coefficient_alarms(task.start, found, task.names))
            found.record = replace(
                found.record,
                shown=found.record.shown | dict.fromkeys(stand_ins, 0.0),
                notes=[*found.record.notes, *side_notes(task.block, found, self.design.kept_names)],
            )
            estimates.append(found)
        return Estimate(self.problem, self.blocks, estimates)

    def _stand_ins_for_no_noise(self, constraints: Constraints) -> dict[str, float]:
        """Return the tiny value that stands in for a residual variance, if the user fixed that at zero."""
        start, fix = self.starts[0], constraints.fix
        if fix is None or not (self.is_plain and start.problem.likelihood.is_quadratic and hasattr(fix, "items")):
            return {}
        if not start.problem.likelihood.parameters:
            return {}
        problem, residual = start.problem, start.parameters[-1]
        if not any(name == residual.name and str(value).strip() in ("0", "0.0") for name, value in fix.items()):
            return {}
        solver = make_solver("auto", problem.terms, problem.rows.sites, len(problem.rows))
        prior = solver.at({item.name: item.start for item in start.parameters})
        if is_singular(problem, prior, solver.noise * residual.start):
            raise InputError(
                f"{residual.name} can be fixed at 0 only if the latent terms give every row variation of its own, as a "
                "series or a field does when no two rows share a time or a place. Leave it free."
            )
        return {residual.name: _NO_NOISE * residual.start}
