"""The choice of a solver, by counted work."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglmm.base.arrays import Index, Values, unique_rows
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

_PATIENCE = 600_000 * CALL
"""The most work for one evaluation by an exact solver, where there is an approximate one. A fit takes about ten."""
_BEFORE_COMPILING = 10_000 * CALL
"""A dense evaluation with less work is not worth loading compiled code to beat."""
_TRIVIAL = 250 * CALL
"""A dense evaluation with less work cannot be beaten."""
_BYTES_PER_ENTRY = 130
_DRAWING_LOSS, _DRAWING_NEIGHBORS = 0.002, (20, 30, 45)
"""The expected loss for each location up to which regional means have their standard deviation to a few percent; and
the numbers of well-chosen neighbours that are tried for it."""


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


class _Candidates:
    def __init__(self, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> None:
        self.terms, self.sites, self.count = terms, sites, count
        # Nuggets are eliminated in closed form, unless they are all that there is.
        self.formed = [term for term in terms if not _is_nugget(term, sites[term.label])] or terms[:1]
        self._forms: dict[str, Form] = {}

    def form(self, term: Term) -> Form:
        if term.label not in self._forms:
            self._forms[term.label] = term.pattern.form(self.sites[term.label].points, term.pattern)
        return self._forms[term.label]

    def dense(self) -> Solver:
        remedy = "Leave solver at 'auto', which takes large models by their sparse or Vecchia form."
        nodes = max(term.pattern.dense_size for term in self.terms)
        what = f"The dense solver, on {self.count:,} rows{f' and {nodes:,} effects of a graph' * bool(nodes)},"
        memory.require(dense_bytes(self.count, self.terms), what, remedy)
        return DenseSolver(self.terms, self.sites, self.count)

    def _require(self, terms: Sequence[Term]) -> None:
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
        self._require(self.formed)
        return SparseSolver(self.terms, self.sites, self.count, {term.label: self.form(term) for term in self.formed})

    def iterative(self) -> Solver:
        return self.sparse().iterative()

    def _sparse_or_iterative(self) -> Solver:
        solver = self.sparse()
        return solver.iterative() if crosses_widely(solver.layout) else solver

    def vecchia(
        self,
        neighbors: int,
        fill: bool = False,
        tuned: Values | None = None,
        graphs: Graphs | None = None,
        probes: bool = True,
    ) -> Solver:
        """Neighbours are the nearest; or chosen by their correlation at the values `tuned`; or as in `graphs`."""
        fields = {}
        for term in self.formed:
            if position := term.pattern.position(own := tuned and term.own(tuned)):
                nodes = unique_rows(self.sites[term.label].points)[0]
                # With every other point of its copy as a neighbour, a field is exact.
                if np.unique(term.pattern.copy_of(nodes), return_counts=True)[1].max() > neighbors + 1:
                    fields[term.label] = term.pattern, nodes, *position, neighbors, own, (graphs or {}).get(term.label)
        if not fields:
            return self.sparse()
        exact = [term for term in self.formed if term.label not in fields]
        self._require(exact)
        size = sum(len(field[1]) for field in fields.values())
        what = f"Vecchia's method, with {neighbors} neighbours at {size:,} locations,"
        memory.require(size * neighbors * (300 + 4.0 * neighbors), what, "Use fewer neighbours: Vecchia(neighbors=10).")
        from hglmm.precisions.vecchia import VecchiaForm

        forms = {term.label: self.form(term) for term in exact}
        made: list[VecchiaForm] = []
        for label, field in fields.items():
            made.append(VecchiaForm(*field, made))
            forms[label] = made[-1]
        return SparseSolver(self.terms, self.sites, self.count, forms, neighbors, fill, tuned, probes)

    def _sparse_outlook(self) -> tuple[float, bool]:
        """Before any of it is built: the least work that the sparse solver may need, and whether it compiles."""
        forms = [self.form(term) for term in self.formed for _ in range(term.amplitude.rank)]
        size = sum(form.size for form in forms)
        entries = sum(form.count for form in forms) + min(self.count, size) * (len(forms) > 1)
        compiles = needs_compiled_code(size, entries)
        lapack = 1.4 * MULTIPLY * size**3 if entries > size and not compiles else 0.0
        passes = ENTRY * (500 * self.count + 100 * entries)
        return 200 * CALL + passes + sum(form.work for form in forms) + lapack, compiles

    def cheapest(self) -> Solver:
        dense = dense_work(self.count, self.terms)
        if dense < _TRIVIAL:
            return self.dense()
        dense = dense if dense_bytes(self.count, self.terms) < memory.budget() else np.inf
        # Only a field has an approximation to fall back on.
        limit = min(dense, _PATIENCE if any(term.pattern.position() for term in self.terms) else np.inf)
        if limit == np.inf:
            return self._sparse_or_iterative()
        least, compiles = self._sparse_outlook()
        if least < limit and not (compiles and dense < _BEFORE_COMPILING):
            with suppress(memory.TooLargeError):
                if (solver := self._sparse_or_iterative()).cost < limit:
                    return solver
        return self.dense() if dense == limit else self.vecchia(Vecchia().neighbors)


def _as_dict(choice: Choice) -> dict[str, Any]:
    if isinstance(choice, Vecchia):
        return {"name": "vecchia", "neighbors": choice.neighbors}
    return choice if isinstance(choice, dict) and "name" in choice else {"name": choice}


def make_solver(choice: Choice, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> Solver:
    """With `joint` in the choice, splines are factored with the other terms, as the samplers need."""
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
        neighbors = given.get("neighbors", Vecchia().neighbors)
        probes = given.get("probes", True)
        return candidates.vecchia(neighbors, given.get("fill", False), given.get("tuned"), given.get("graphs"), probes)
    return candidates.cheapest() if name == "auto" else getattr(candidates, name)()


def dense_only(choice: Choice, why: str) -> str:
    if choice not in ("auto", "dense"):
        raise InputError(f"{why} needs the dense solver. Leave solver at 'auto', or use method='reml' or 'ml'.")
    return "dense"


def solver_for_sampling(choice: Choice, terms: Sequence[Term], sites: Mapping[str, Sites], count: int) -> Solver:
    """The samplers need an exact factor of the precision. The sparse solver stands in for the dense, its equal."""
    if choice == "auto":
        choice = make_solver(choice, terms, sites, count).choice["name"]
    given = _as_dict("sparse" if choice in ("dense", "iterative") else choice)
    return make_solver(given | {"fill": True}, terms, sites, count)


def without_smooths(solver: Solver) -> Solver:
    """For the effects that a simulation draws afresh."""
    solver = solver.without_low_rank()
    terms, given = random_terms(solver.terms), solver.choice | {"graphs": solver.graphs}
    return solver if len(terms) == len(solver.terms) else make_solver(given, terms, solver.sites, solver.count)


def solver_for_drawing(term: Term, sites: Mapping[str, Sites], count: int, values: Values) -> Solver:
    """To draw one term's effects from their prior, at about these `values`.

    The nearest neighbours can lose most of the variance of a regional mean, above all in space and time.
    """
    solver = make_solver("auto", [term], sites, count)
    if not solver.neighbors:
        return solver
    size, total = len(solver.graphs[term.label][0]), term.variances(values, sites[term.label]).sum()
    # As if each location were seen once, through noise of the field's own variance.
    weights = np.full(count, size / total if total else 0.0)
    with suppress(memory.TooLargeError):
        for neighbors in _DRAWING_NEIGHBORS:
            if solver.expected_loss(values, weights) <= _DRAWING_LOSS * size:
                break
            solver = make_solver(solver.choice | {"neighbors": neighbors, "tuned": values}, [term], sites, count)
    return solver
