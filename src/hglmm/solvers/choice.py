"""The choice of a solver.

The default, `solver="auto"`, compares the work of one evaluation of the likelihood. Work is counted, never timed, so
only memory can make it differ between machines. `_Candidates.cheapest` takes the first of these that applies:

1. The blockwise solver, for several effects within small subjects; or else the dense solver, if the model is tiny.
2. The sparse solver, if it is cheaper than the dense one and, for a model with a field, affordable. Widely crossed
   terms get its iterative form.
3. The dense solver, if it fits in memory and, for a model with a field, is affordable.
4. Vecchia's approximation: to the sum of the fields, if there are several.

A fit that names a method is for comparing with other programs, and affords an exact solver up to about 6,000 rows. Any
other asks for `QUICKEST`, and affords one only where that is about as quick as Vecchia's.

Splines do not enter this choice: `LowRankSolver` carries them beside the solver of the other terms.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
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
from hglmm.solvers.blockwise import BlockwiseSolver
from hglmm.solvers.dense import DenseSolver, dense_bytes, dense_work
from hglmm.solvers.factoring import crosses_widely
from hglmm.solvers.low_rank import LowRankSolver
from hglmm.solvers.row_blocks import RowBlocks
from hglmm.solvers.sparse import SparseSolver
from hglmm.terms.sites import Sites
from hglmm.terms.splines import Spline
from hglmm.terms.sums import Total, can_be_summed
from hglmm.terms.term import Term, random_terms

_TINY_DENSE_WORK = 250 * CALL
"""No other solver can beat a dense evaluation with less work than this."""
_WORTH_COMPILING_FROM = 10_000 * CALL
"""A dense evaluation with less work is not worth loading compiled code to beat."""
_MOST_EXACT_WORK = 600_000 * CALL
"""The most work for one exact evaluation, if Vecchia's approximation could serve instead. A fit takes about ten."""
_QUICK_EXACT_WORK = 2500 * CALL
"""An exact solver with less work for an evaluation makes a whole fit in about a second."""
_VECCHIA_WORK = 1.5 * CALL
"""For each point of each field, the exact work that is as quick as Vecchia's method and the checks of its error."""
_MANY_EFFECTS, _ROWS_PER_EFFECT, _LARGEST_BLOCK = 4, 4, 150
"""The blockwise solver pays from so many effects in a term, up to so many rows for each, and in a block."""
_BYTES_PER_ENTRY = 130
"""The memory that the sparse solver needs for each entry of a term's precision matrix."""


@dataclass(frozen=True)
class Vecchia:
    """The Vecchia solver, with the number of neighbours that each location is conditioned on.

    With `summed`, several fields are approximated as one, which is faster but needs more neighbours.
    """

    neighbors: int = 20
    summed: bool = False

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)


@dataclass(frozen=True)
class Knots:
    """The solver that keeps each field on `count` knots in space, at each of its times, for speed before accuracy."""

    count: int

    def __post_init__(self) -> None:
        check_count("count", self.count, 2)


QUICKEST = {"name": "auto", "automatic": True}
"""The choice of a fit that names no method."""
Graphs = Mapping[str, tuple[Index, Index]]
Choice = str | Vecchia | Knots | dict[str, Any]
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

    def _subjects(self) -> RowBlocks | None:
        """Return the blocks of rows, if the model has several effects in each and not many more rows than that."""
        ranks = [term.amplitude.rank for term in self.terms]
        if any(term.is_residual for term in self.terms):
            return RowBlocks.of(self.terms, self.sites, self.count, _LARGEST_BLOCK)
        if max(ranks) < _MANY_EFFECTS:
            return None
        return RowBlocks.of(self.terms, self.sites, self.count, min(_ROWS_PER_EFFECT * sum(ranks), _LARGEST_BLOCK))

    def blockwise(self) -> Solver:
        blocks = RowBlocks.of(self.terms, self.sites, self.count, _LARGEST_BLOCK)
        # A refit may have rows that fall into other blocks.
        return BlockwiseSolver(self.terms, self.sites, blocks) if blocks else self.sparse()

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

    def _exact_forms(self, approximated: Collection[str]) -> dict[str, Form]:
        exact = [term for term in self.formed if term.label not in approximated]
        self._require_memory(exact)
        return {term.label: self.form(term) for term in exact}

    def vecchia(
        self,
        neighbors: int = Vecchia.neighbors,
        *,
        tuned: Values | None = None,
        graphs: Graphs | None = None,
        summed: bool = False,
        fill: bool = False,
        **options: bool,
    ) -> Solver:
        """Return the sparse solver with Vecchia's approximation to each large field, or if `summed` to their sum.

        Neighbours are the nearest points, unless they are chosen by their correlation at the values `tuned`, or are
        given in `graphs`. The other `options` are those of `SparseSolver`.
        """
        fields = self._fields_to_approximate(neighbors, tuned)
        if not fields:
            return self.sparse()
        size = sum(len(field.nodes) for field in fields.values())
        what = f"Vecchia's method, with {neighbors} neighbours at {size:,} locations,"
        memory.require(size * neighbors * (300 + 4.0 * neighbors), what, "Use fewer neighbours: Vecchia(neighbors=10).")
        graphs, settings = graphs or {}, dict[str, Any](options, neighbors=neighbors, fill=fill)
        if summed and len(fields) > 1 and self._can_sum(fields):
            return self._summed([field.term for field in fields.values()], tuned, graphs, settings)
        from hglmm.precisions.vecchia import VecchiaForm

        forms = self._exact_forms(fields)
        made: list[VecchiaForm] = []
        for label, field in fields.items():
            form = VecchiaForm(
                pattern=field.term.pattern,
                nodes=field.nodes,
                position=field.position,
                reach=field.reach,
                neighbors=neighbors,
                tuned=field.tuned,
                graph=graphs.get(label),
                others=made,
            )
            made.append(form)
            forms[label] = form
        return SparseSolver(self.terms, self.sites, self.count, forms, tuned=tuned, **settings)

    def _can_sum(self, fields: Mapping[str, _Field]) -> bool:
        return all(can_be_summed(field.term, self.sites[label]) for label, field in fields.items())

    def _summed(self, fields: list[Term], tuned: Values | None, graphs: Graphs, settings: dict[str, Any]) -> Solver:
        from hglmm.solvers.summed import SummedForm, SummedSolver

        total = Total.of(fields)
        values = tuned or {item.name: item.start for term in self.terms for item in term.all_parameters}
        points = total.sites(self.sites).points
        forms = self._exact_forms([term.label for term in fields])
        forms[total.label] = SummedForm(total.pattern, points, settings["neighbors"], values, graphs.get(total.label))
        return SummedSolver(self.terms, self.sites, self.count, total, forms, tuned=values, **settings)

    def knots(self, count: int) -> Solver:
        """Return the sparse solver with each field on `count` knots, unless it has no more locations than that."""
        from hglmm.precisions.knots import KnotsForm
        from hglmm.solvers.knots import KnotsSolver

        forms: dict[str, Form] = {}
        for term in (term for term in self.formed if term.pattern.position()):
            points, width = self.sites[term.label].points, term.pattern.base.width
            if len(unique_rows(points[:, :width])[0]) > count:
                forms[term.label] = KnotsForm(term.pattern, points, width, term.pattern.copy_of, count)
        if not forms:
            return self.sparse()
        return KnotsSolver(self.terms, self.sites, self.count, forms | self._exact_forms(forms), count)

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

    def _affordable_work(self, *, automatic: bool) -> float:
        """Return the most work for an exact evaluation. Only a field has an approximation to fall back on."""
        fields = [term for term in self.terms if term.pattern.position()]
        if not fields:
            return np.inf
        if not automatic:
            return _MOST_EXACT_WORK
        # Vecchia's solver must factor the other terms and pass over the rows, just as an exact one must.
        points = max(len(unique_rows(self.sites[term.label].points)[0]) for term in fields)
        as_quick = _VECCHIA_WORK * len(fields) * points + 2000 * ENTRY * self.count
        return min(max(as_quick, _QUICK_EXACT_WORK), _MOST_EXACT_WORK)

    def exact_within(self, affordable: float) -> Solver | None:
        """Return the cheapest exact solver, by the first three rules; or None if its work is not `affordable`."""
        if blocks := self._subjects():
            return BlockwiseSolver(self.terms, self.sites, blocks)
        dense_cost = dense_work(self.count, self.terms)
        if dense_cost < _TINY_DENSE_WORK:
            return self.dense()

        if dense_bytes(self.count, self.terms) >= memory.budget():
            dense_cost = np.inf
        cost_to_beat = min(dense_cost, affordable)
        if cost_to_beat == np.inf:
            return self._sparse_or_iterative()  # There is no other candidate.

        least_sparse_cost, compiles = self._forecast_sparse()
        loads_too_slowly = compiles and dense_cost < min(_WORTH_COMPILING_FROM, affordable)
        if least_sparse_cost < cost_to_beat and not loads_too_slowly:
            with suppress(memory.TooLargeError):
                solver = self._sparse_or_iterative()
                if solver.cost < cost_to_beat:
                    return solver
        return self.dense() if dense_cost <= affordable else None

    def auto(self, *, automatic: bool = False) -> Solver:
        """Return the default solver, by the four rules at the head of this module."""
        if exact := self.exact_within(self._affordable_work(automatic=automatic)):
            return exact
        approximate = self.vecchia(summed=True, automatic=automatic)
        # The other terms may make it no quicker than the exact solver.
        return (automatic and self.exact_within(min(approximate.cost, _MOST_EXACT_WORK))) or approximate


def _as_dict(choice: Choice) -> dict[str, Any]:
    if isinstance(choice, Vecchia):
        return {"name": "vecchia", "neighbors": choice.neighbors, "summed": choice.summed}
    if isinstance(choice, Knots):
        return {"name": "knots", "count": choice.count}
    if choice == "knots":
        raise InputError("The knots solver needs their number: give solver=hglmm.Knots(300), or --knots 300.")
    return choice if isinstance(choice, dict) and "name" in choice else {"name": choice}


_OPTIONS = {
    "auto": ("automatic",),
    "dense": (),
    "blockwise": (),
    "sparse": (),
    "iterative": (),
    "vecchia": ("neighbors", "tuned", "graphs", "summed", "fill", "probes", "automatic"),
    "knots": ("count",),
}
"""The solvers, with the entries of a choice that each reads."""


def make_solver(choice: Choice, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> Solver:
    """Return the solver that `choice` asks for, for these terms on `count` rows.

    With `joint` in the choice, splines are factored with the other terms, as the samplers need.
    """
    given = _as_dict(choice)
    name = choose("solver", given["name"], _OPTIONS)
    if not terms:
        return Empty(terms, sites, count)
    splines = [term for term in terms if isinstance(term.pattern, Spline)]
    if splines and not given.get("joint"):
        base = make_solver(given, [term for term in terms if term not in splines], sites, count)
        return LowRankSolver(terms, sites, splines, base, "dense" if name in ("auto", "dense") else "sparse")
    options = {key: given[key] for key in _OPTIONS[name] if key in given}
    return getattr(_Candidates(terms, sites, count), name)(**options)


def exact_choice_within(work: float, solver: Solver) -> dict[str, Any] | None:
    """Return the choice of an exact solver for the same model, if one takes no more `work` for an evaluation."""
    base = solver.without_low_rank()
    exact = _Candidates(base.terms, base.sites, base.count).exact_within(min(work, _MOST_EXACT_WORK))
    return exact.choice if exact else None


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
    given = _as_dict("sparse" if choice in ("dense", "blockwise", "iterative") else choice)
    return make_solver(given | {"fill": True, "summed": False}, terms, sites, count)


def without_smooths(solver: Solver) -> Solver:
    """Return the solver for the random terms alone, whose effects a simulation draws afresh."""
    solver = solver.without_low_rank()
    terms = random_terms(solver.terms)
    given = solver.choice | {"graphs": solver.graphs}
    return solver if len(terms) == len(solver.terms) else make_solver(given, terms, solver.sites, solver.count)
