"""The choice of a solver.

The default, `solver="auto"`, compares the work of one evaluation of the likelihood. Work is counted, never timed, so
the choice is the same on every machine. `_Candidates.cheapest` takes the first of these that applies:

1. The dense solver, if the model is tiny.
2. The sparse solver, if it is cheaper than the dense one and, for a model with a field, affordable. Widely crossed
   terms get its iterative form.
3. The dense solver, if it fits in memory and, for a model with a field, is affordable.
4. Vecchia's approximation.

Splines do not enter this choice: `LowRankSolver` carries them beside the solver of the other terms.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.base.errors import InputError, check_count, choose
from hglmm.base.work import CALL, ENTRY, MULTIPLY
from hglmm.linalg.plans import needs_compiled_code
from hglmm.precisions.form import Form
from hglmm.runtime import memory
from hglmm.solvers.base import Empty, Solver
from hglmm.solvers.dense import DenseSolver, dense_bytes, dense_work
from hglmm.solvers.factoring import crosses_widely
from hglmm.solvers.low_rank import LowRankSolver
from hglmm.solvers.sparse import SparseSolver
from hglmm.terms.sites import Sites
from hglmm.terms.splines import Spline
from hglmm.terms.term import Term, random_terms

_TINY_DENSE_WORK = 250 * CALL
"""No other solver can beat a dense evaluation with less work than this."""
_WORTH_COMPILING_FROM = 10_000 * CALL
"""A dense evaluation with less work is not worth loading compiled code to beat."""
_MOST_EXACT_WORK = 600_000 * CALL
"""The most work for one exact evaluation, if Vecchia's approximation could serve instead. A fit takes about ten."""
_BYTES_PER_ENTRY = 130
"""The memory that the sparse solver needs for each entry of a term's precision matrix."""
_DRAWING_LOSS = 0.002
"""The expected loss for each location up to which simulated regional means have their standard deviation to a few
percent."""
_DRAWING_NEIGHBORS = (20, 30, 45)
"""The numbers of neighbours that are tried in turn to reach `_DRAWING_LOSS`."""


@dataclass(frozen=True)
class Vecchia:
    """The Vecchia solver, with the number of neighbours that each location is conditioned on."""

    neighbors: int = 20

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)


Graphs = Mapping[str, tuple[Index, Index]]
Choice = str | Vecchia | dict[str, Any]
"""What the user gave as `solver`, or another solver's `choice`."""


def _is_nugget(term: Term, sites: Sites) -> bool:
    """Whether the solver can eliminate this term in closed form: a nugget with one row for each effect."""
    return term.pattern.is_nugget and sites.is_direct and len(np.unique(sites.points)) == len(sites)


class _Field(NamedTuple):
    """A term to approximate by Vecchia's method, with the arguments of its `VecchiaForm`."""

    term: Term
    nodes: Array
    position: Callable[[Array], Array]
    reach: float
    tuned: Values | None


class _Candidates:
    """Builds each kind of solver for one model, and chooses among them."""

    def __init__(self, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> None:
        self.terms, self.sites, self.count = terms, sites, count
        # Nuggets are eliminated in closed form, unless they are all that there is.
        self.formed = [term for term in terms if not _is_nugget(term, sites[term.label])] or terms[:1]
        self._forms: dict[str, Form] = {}

    def form(self, term: Term) -> Form:
        """Return the term's exact sparse form, which is built only once."""
        if term.label not in self._forms:
            self._forms[term.label] = term.pattern.form(self.sites[term.label].points, term.pattern)
        return self._forms[term.label]

    def dense(self) -> Solver:
        remedy = "Leave solver at 'auto', which takes large models by their sparse or Vecchia form."
        nodes = max(term.pattern.dense_size for term in self.terms)
        if nodes:
            what = f"The dense solver, on {self.count:,} rows and {nodes:,} effects of a graph,"
        else:
            what = f"The dense solver, on {self.count:,} rows,"
        memory.require(dense_bytes(self.count, self.terms), what, remedy)
        return DenseSolver(self.terms, self.sites, self.count)

    def _require_memory(self, terms: Sequence[Term]) -> None:
        """Raise TooLargeError if the exact sparse form of any of these terms would not fit in memory."""
        for term in terms:
            remedy = (
                "Use solver='vecchia', or leave it at 'auto'."
                if term.pattern.position()
                else "Aggregate the rows to fewer nodes or times; or use a term with a sparse form, such as a kernel "
                "on coordinates, car on the graph, or known(precision=)."
            )
            what = f"{term.text}, over {self.form(term).size:,} distinct effects,"
            memory.require(_BYTES_PER_ENTRY * self.form(term).count, what, remedy)

    def sparse(self) -> SparseSolver:
        self._require_memory(self.formed)
        return SparseSolver(self.terms, self.sites, self.count, {term.label: self.form(term) for term in self.formed})

    def iterative(self) -> Solver:
        return self.sparse().iterative()

    def _sparse_or_iterative(self) -> Solver:
        solver = self.sparse()
        return solver.iterative() if crosses_widely(solver.layout) else solver

    def _fields_to_approximate(self, neighbors: int, tuned: Values | None) -> dict[str, _Field]:
        """Return, by label, the fields that have too many points for so many neighbours to be exact."""
        fields = {}
        for term in self.formed:
            own_values = term.own(tuned) if tuned else tuned
            geometry = term.pattern.position(own_values)
            if not geometry:
                continue
            position, reach = geometry
            nodes = unique_rows(self.sites[term.label].points)[0]
            largest_copy = np.unique(term.pattern.copy_of(nodes), return_counts=True)[1].max()
            # With every other point of its copy as a neighbour, a field is exact.
            if largest_copy > neighbors + 1:
                fields[term.label] = _Field(term, nodes, position, reach, own_values)
        return fields

    def vecchia(
        self,
        neighbors: int,
        fill: bool = False,
        tuned: Values | None = None,
        graphs: Graphs | None = None,
        probes: bool = True,
    ) -> Solver:
        """Return the sparse solver with Vecchia's approximation to each large field.

        Neighbours are the nearest points, unless they are chosen by their correlation at the values `tuned`, or are
        given in `graphs`.
        """
        fields = self._fields_to_approximate(neighbors, tuned)
        if not fields:
            return self.sparse()
        exact = [term for term in self.formed if term.label not in fields]
        self._require_memory(exact)
        size = sum(len(field.nodes) for field in fields.values())
        what = f"Vecchia's method, with {neighbors} neighbours at {size:,} locations,"
        memory.require(size * neighbors * (300 + 4.0 * neighbors), what, "Use fewer neighbours: Vecchia(neighbors=10).")
        from hglmm.precisions.vecchia import VecchiaForm

        forms = {term.label: self.form(term) for term in exact}
        made: list[VecchiaForm] = []
        for label, field in fields.items():
            form = VecchiaForm(
                pattern=field.term.pattern,
                nodes=field.nodes,
                position=field.position,
                reach=field.reach,
                neighbors=neighbors,
                tuned=field.tuned,
                graph=graphs.get(label) if graphs else None,
                others=made,
            )
            made.append(form)
            forms[label] = form
        return SparseSolver(
            self.terms, self.sites, self.count, forms, neighbors=neighbors, fill=fill, tuned=tuned, probes=probes
        )

    def _forecast_sparse(self) -> tuple[float, bool]:
        """Return a lower bound on the sparse solver's work, and whether it needs compiled code, without building it."""
        forms = [self.form(term) for term in self.formed for _ in range(term.amplitude.rank)]
        size = sum(form.size for form in forms)
        entries = sum(form.count for form in forms)
        if len(forms) > 1:
            entries += min(self.count, size)  # The rows couple one form to another.
        compiles = needs_compiled_code(size, entries)
        lapack = 1.4 * MULTIPLY * size**3 if entries > size and not compiles else 0.0
        passes = ENTRY * (500 * self.count + 100 * entries)
        return 200 * CALL + passes + sum(form.work for form in forms) + lapack, compiles

    def cheapest(self) -> Solver:
        """Return the default solver, by the four rules at the head of this module."""
        dense_cost = dense_work(self.count, self.terms)
        if dense_cost < _TINY_DENSE_WORK:
            return self.dense()

        if dense_bytes(self.count, self.terms) >= memory.budget():
            dense_cost = np.inf
        # Only a field has an approximation to fall back on, so only a field limits the exact work.
        has_field = any(term.pattern.position() for term in self.terms)
        affordable = _MOST_EXACT_WORK if has_field else np.inf
        cost_to_beat = min(dense_cost, affordable)
        if cost_to_beat == np.inf:
            return self._sparse_or_iterative()  # There is no other candidate.

        least_sparse_cost, compiles = self._forecast_sparse()
        loads_too_slowly = compiles and dense_cost < _WORTH_COMPILING_FROM
        if least_sparse_cost < cost_to_beat and not loads_too_slowly:
            with suppress(memory.TooLargeError):
                solver = self._sparse_or_iterative()
                if solver.cost < cost_to_beat:
                    return solver

        if dense_cost <= affordable:
            return self.dense()
        return self.vecchia(Vecchia().neighbors)


def _as_dict(choice: Choice) -> dict[str, Any]:
    if isinstance(choice, Vecchia):
        return {"name": "vecchia", "neighbors": choice.neighbors}
    return choice if isinstance(choice, dict) and "name" in choice else {"name": choice}


def make_solver(choice: Choice, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> Solver:
    """Return the solver that `choice` asks for, for these terms on `count` rows.

    With `joint` in the choice, splines are factored with the other terms, as the samplers need.
    """
    given = _as_dict(choice)
    name = choose("solver", given["name"], ("auto", "dense", "sparse", "iterative", "vecchia"))
    if not terms:
        return Empty(terms, sites, count)
    splines = [term for term in terms if isinstance(term.pattern, Spline)]
    if splines and not given.get("joint"):
        base = make_solver(given, [term for term in terms if term not in splines], sites, count)
        return LowRankSolver(terms, sites, splines, base, "dense" if name in ("auto", "dense") else "sparse")
    candidates = _Candidates(terms, sites, count)
    if name == "vecchia":
        return candidates.vecchia(
            neighbors=given.get("neighbors", Vecchia().neighbors),
            fill=given.get("fill", False),
            tuned=given.get("tuned"),
            graphs=given.get("graphs"),
            probes=given.get("probes", True),
        )
    return candidates.cheapest() if name == "auto" else getattr(candidates, name)()


def dense_only(choice: Choice, why: str) -> str:
    """Return "dense", or raise InputError if the user chose another solver. `why` names what needs it."""
    if choice not in ("auto", "dense"):
        raise InputError(f"{why} needs the dense solver. Leave solver at 'auto', or use method='reml' or 'ml'.")
    return "dense"


def solver_for_sampling(choice: Choice, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> Solver:
    """Return a solver with an exact factor of the precision matrix, which the samplers need.

    The sparse solver replaces the dense one, since both are exact.
    """
    if choice == "auto":
        choice = make_solver(choice, terms, sites, count).choice["name"]
    given = _as_dict("sparse" if choice in ("dense", "iterative") else choice)
    return make_solver(given | {"fill": True}, terms, sites, count)


def without_smooths(solver: Solver) -> Solver:
    """Return the solver for the random terms alone, whose effects a simulation draws afresh."""
    solver = solver.without_low_rank()
    terms = random_terms(solver.terms)
    given = solver.choice | {"graphs": solver.graphs}
    return solver if len(terms) == len(solver.terms) else make_solver(given, terms, solver.sites, solver.count)


def solver_for_drawing(term: Term, sites: Mapping[str, Sites], count: int, values: Values) -> Solver:
    """Return a solver for drawing one term's effects from their prior, at about these `values`.

    The nearest neighbours can lose most of the variance of a regional mean, above all in space and time.
    """
    solver = make_solver("auto", [term], sites, count)
    if not solver.neighbors:
        return solver
    size = len(solver.graphs[term.label][0])
    total = term.variances(values, sites[term.label]).sum()
    # As if each location were seen once, through noise of the field's own variance.
    weights = np.full(count, size / total if total else 0.0)
    with suppress(memory.TooLargeError):
        for neighbors in _DRAWING_NEIGHBORS:
            if solver.expected_loss(values, weights) <= _DRAWING_LOSS * size:
                break
            solver = make_solver(solver.choice | {"neighbors": neighbors, "tuned": values}, [term], sites, count)
    return solver
