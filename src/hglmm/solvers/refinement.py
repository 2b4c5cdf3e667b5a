"""How Vecchia's approximation is made more exact: by better neighbours, or by more of them."""

import math
from typing import Any

from hglmm.base.arrays import Values
from hglmm.runtime import memory
from hglmm.solvers.base import Refinement, Solver
from hglmm.solvers.dense import dense_bytes

_GROWTH = 1.5
"""The factor by which the neighbours grow in one step, which about doubles the work."""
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
        return f"hglmm.Vecchia({self.solver.neighbors})"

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

    def larger(self, values: Values | None = None) -> Solver:
        return self._rebuilt(neighbors=self._next_count, tuned=values or self.solver.choice["tuned"])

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
