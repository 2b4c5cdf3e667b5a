"""Starting values for a large model with a field, from fits to some of its rows."""

from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.approximation import Method
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.problem import Problem
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import OutgrownError
from hglmm.solvers.choice import Choice, make_solver
from hglmm.solvers.dense import dense_work

_RIDGE = 1e-6
"""Keeps a pilot finite in the coefficients of levels that its rows lack."""


def starting_values(run: Run, space: Space, method: Method) -> Values:
    """Return the estimates of a pilot fit; or the usual starting values, if no pilot is worth making or it is vague."""
    if not _is_worth_a_pilot(run, space):
        return space.start
    count = len(run.start.problem.rows)
    affordable = POLICY.pilot_fewest_rows + int(run.solver.cost / POLICY.pilot_work_per_row)
    size = min(count // 3, affordable, POLICY.pilot_most_rows)
    found = _fit_pilot(run, space, method, size, {"name": "dense", "joint": True}, space.start)
    has_several_fields = sum(item.is_range for item in space.free) > 1
    if count >= POLICY.second_pilot_from and run.solver.is_approximate and (found is None or has_several_fields):
        size = count // POLICY.second_pilot_share
        found = _fit_pilot(run, space, method, size, run.solver.name, found or space.start) or found
    return found or space.start


def _is_worth_a_pilot(run: Run, space: Space) -> bool:
    problem, fewest = run.start.problem, POLICY.pilot_fewest_rows
    if (
        space.started
        or len(space.names) > POLICY.pilot_most_parameters
        or not any(item.is_range for item in space.free)
    ):
        return False
    if problem.likelihood.is_stacked or not all(sites.is_direct for sites in problem.rows.sites.values()):
        return False
    return len(problem.rows) >= 2 * fewest and run.solver.cost >= 2 * dense_work(fewest, problem.terms)


def pilot_rows(problem: Problem, size: int) -> Index:
    """Return `size` rows that spread over the first field. They do not depend on the order of the table."""
    field = next(term for term in problem.terms if any(item.is_range for item in term.parameters))
    points = problem.rows.sites[field.label].points
    order = np.lexsort([problem.likelihood.rows.y, ((points - points.mean(axis=0)) ** 2).sum(axis=1)])
    return order[np.linspace(0, len(order) - 1, size).astype(np.intp)]


def _fit_pilot(run: Run, space: Space, method: Method, size: int, choice: Choice, first: Values) -> Values | None:
    """Return the estimates from `size` rows, if those determine the hyperparameters."""
    problem, guess = run.start.problem, run.start.guess
    rows = pilot_rows(problem, size)
    few = replace(problem.take(rows), ridge=problem.ridge + _RIDGE / problem.likelihood.unit**2)
    solver = make_solver(choice, few.terms, few.rows.sites, size)
    objective = Objective(Laplace(few, solver, method, Guess(guess.beta, guess.eta[rows])), space)

    def is_long(objective: Objective, x: Array, gain: float) -> bool:
        return objective.approximation.evaluations >= POLICY.pilot_most_evaluations

    try:
        with blas_threads(solver.parallel):
            minimum = find_minimum(
                objective,
                first,
                restarts=False,
                tolerance=POLICY.pilot_tolerance,
                stop=is_long,
                history=run.history,
                step="pilot",
            )
    except (InfeasibleError, OutgrownError):
        return None
    found = objective.values(minimum.x)
    vague = {name for name, error in zip(space.names, minimum.errors, strict=False) if error > 1}
    vague |= set(space.at_edge(found))
    # A few rows say little of how smooth a curve is, which is no reason to distrust what they say of the field.
    of_smooths = {item.name for term in few.terms if term.is_smooth for item in term.parameters}
    if vague - of_smooths:
        run.history.explain(f"These {size:,} rows leave {min(vague - of_smooths)} vague, so they give no start.")
        return None
    run.history.explain(f"The estimates from these {size:,} rows are the next start.")
    return found | {name: space.start[name] for name in vague}
