"""Starting values for a large model with a field, from fits to some of its rows."""

from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.base.work import CALL
from hglmm.estimators.maximum.restarts import optimum
from hglmm.estimators.starts import Start
from hglmm.likelihood.approximation import Method
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import OutgrownError, Solver
from hglmm.solvers.choice import make_solver
from hglmm.solvers.dense import dense_work

_ROWS = (400, 900)
"""The fewest and the most rows of a dense pilot; it takes more the dearer the whole is."""
_WORK_PER_ROW = 1000 * CALL
_SECOND_FROM, _SECOND_SHARE = 50_000, 10
"""With so many rows a field's ridge is so narrow that a search from afar takes many steps. A second pilot, on one row
in so many, then costs less than one of them."""
_RIDGE = 1e-6
"""Keeps a pilot finite in the coefficients of levels that its rows lack."""
_TOLERANCE = 0.02


def pilot(start: Start, space: Space, method: Method, solver: Solver) -> Values:
    problem, count, (fewest, most) = start.problem, len(start.problem.rows), _ROWS
    if count < 2 * fewest or space.started or not (ranges := sum(item.is_range for item in space.free)):
        return space.start
    if problem.likelihood.is_stacked or solver.cost < 2 * dense_work(fewest, problem.terms):
        return space.start
    size = min(count // 3, fewest + int(solver.cost / _WORK_PER_ROW), most)
    found = _fitted(start, space, method, size, "dense", space.start)
    if count >= _SECOND_FROM and solver.neighbors and (found is None or ranges > 1):
        found = _fitted(start, space, method, count // _SECOND_SHARE, "vecchia", found or space.start) or found
    return found or space.start


def _fitted(start: Start, space: Space, method: Method, size: int, solver: str, first: Values) -> Values | None:
    """To `size` rows, if they determine the hyperparameters."""
    problem = start.problem
    field = next(term for term in problem.terms if any(item.is_range for item in term.parameters))
    points = problem.rows.sites[field.label].points
    # Rows are picked by position, so that the pilot does not depend on their order in the table.
    order = np.lexsort([problem.likelihood.rows.y, ((points - points.mean(axis=0)) ** 2).sum(axis=1)])
    rows = order[np.linspace(0, len(order) - 1, size).astype(np.intp)]
    few = replace(problem.take(rows), ridge=problem.ridge + _RIDGE / problem.likelihood.unit**2)
    small = make_solver({"name": solver, "joint": solver == "dense"}, few.terms, few.rows.sites, size)
    objective = Objective(Laplace(few, small, method, Guess(start.guess.beta, start.guess.eta[rows])), space)
    try:
        with blas_threads(small.parallel):
            outcome = optimum(objective, first, False, _TOLERANCE)
    except (InfeasibleError, OutgrownError):
        return None
    # A few rows say little of how smooth a curve is, which is no reason to distrust what they say of the field.
    curves = {item.name: space.start[item.name] for term in few.terms if term.is_smooth for item in term.parameters}
    found = objective.values(outcome.x)
    vague = {
        *space.at_edge(found),
        *(name for name, error in zip(space.names, outcome.errors, strict=False) if error > 1),
    }
    return None if vague - set(curves) else found | {name: curves[name] for name in vague}
