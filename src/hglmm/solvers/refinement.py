"""How Vecchia's approximation is made more exact: by better neighbours, or by more of them."""

import math
from typing import Any

from hglmm.base.arrays import Values
from hglmm.runtime import memory
from hglmm.solvers.base import Refinement, Solver
from hglmm.solvers.dense import dense_bytes

_GROWTH = 1.5
"""The factor by which the neighbours grow in one step, which about doubles the work."""
_WORK_POWER = 2.5
_EXACT_PREMIUM = 1.4
"""An exact solver is taken for so many times the work of two steps more, since it needs no neighbours chosen."""
_MOST_SEARCHED = 70
"""The most neighbours that a fit uses without being asked."""
_MOST_COMPARED = 90
"""The most neighbours that a comparison of fits uses."""
_MOST_DENSE_ROWS = 6000
"""Up to here, an exact search from a near start takes about a minute."""


class NeighborRefinement(Refinement):
    """Refines Vecchia's approximation. Neighbours are the nearest points at first, and the most correlated ones once
    they are adapted."""

    title = "Vecchia's approximation"
    remedy = "More neighbours"

    @property
    def code(self) -> str:
        summed = ", summed=True" if self.solver.choice.get("summed") else ""
        return f"hglmm.Vecchia({self.solver.neighbors}{summed})"

    @property
    def is_adapted(self) -> bool:
        return bool(self.solver.choice["tuned"])

    @property
    def can_grow(self) -> bool:
        return self._next_count <= _MOST_SEARCHED

    @property
    def _next_count(self) -> int:
        return math.ceil(_GROWTH * self.solver.neighbors)

    def adapted(self, values: Values) -> Solver:
        return self._rebuilt(tuned=values)

    def larger(self, values: Values | None = None, excess: float = 1.0, most_work: float = 0.0) -> Solver:
        from hglmm.solvers.choice import exact_choice_within

        solver, count = self.solver, self._next_count
        # A shift falls at least in proportion to the neighbours.
        after_next = math.ceil(_GROWTH * count)
        if excess > _GROWTH and after_next <= _MOST_SEARCHED and self._work_with(after_next) <= most_work:
            count = after_next
        if solver.choice["automatic"]:
            exact = exact_choice_within(_EXACT_PREMIUM * self._work_with(after_next), solver.without_low_rank())
            if exact:
                return self._rebuilt(**exact)
        return self._rebuilt(neighbors=count, tuned=values or solver.choice["tuned"])

    def _work_with(self, neighbors: int) -> float:
        return self.solver.without_low_rank().cost * (neighbors / self.solver.neighbors) ** _WORK_POWER

    def much_finer(self) -> dict[str, Any] | None:
        solver = self.solver
        if solver.count <= _MOST_DENSE_ROWS and dense_bytes(solver.count, solver.terms) < memory.budget():
            return {"name": "dense"}
        if 2 * solver.neighbors <= _MOST_COMPARED:
            return solver.choice | {"neighbors": 2 * solver.neighbors}
        return None

    def _rebuilt(self, **changes: object) -> Solver:
        from hglmm.solvers.choice import make_solver  # It imports every solver, and they import this.

        solver = self.solver
        return make_solver(solver.choice | changes, solver.terms, solver.sites, solver.count)
