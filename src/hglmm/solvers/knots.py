"""The solver that keeps fields on knots, and how it is made more exact."""

from collections.abc import Mapping, Sequence
from typing import Any

from hglmm.base.arrays import Values
from hglmm.precisions.form import Form
from hglmm.solvers.base import Solver
from hglmm.solvers.refinement import NeighborRefinement
from hglmm.solvers.sparse import SparseSolver
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


class KnotsSolver(SparseSolver):
    """The sparse solver with the exact factor, where some `forms` are on `knots` knots."""

    def __init__(
        self, terms: Sequence[Term], sites: Mapping[str, Sites], count: int, forms: Mapping[str, Form], knots: int
    ) -> None:
        super().__init__(terms, sites, count, forms)
        self.knots, self.name, self.refiner = knots, "knots", KnotRefinement

    def filled(self) -> "KnotsSolver":
        return self

    @property
    def choice(self) -> dict[str, Any]:
        return {"name": self.name, "count": self.knots}

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        labels = dict.fromkeys(slot.term.label for slot in self.layout.slots if not slot.form.exact)
        return (f"For speed, {self.knots:,} knots stand for the locations of {' and '.join(labels)}.",)


class KnotRefinement(NeighborRefinement):
    """Twice the knots measure the error. The number is the user's own, so it never grows."""

    title = "The knots"
    remedy = "More knots"
    is_adapted = True
    can_grow = False
    can_adapt = False

    @property
    def code(self) -> str:
        return f"hglmm.Knots({self.solver.choice['count']})"

    def larger(self, values: Values | None = None, excess: float = 1.0, most_work: float = 0.0) -> Solver:
        return self._rebuilt(count=2 * self.solver.choice["count"])

    def much_finer(self) -> dict[str, Any] | None:
        return {"name": "auto"}
