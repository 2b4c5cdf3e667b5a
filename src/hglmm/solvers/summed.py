"""Vecchia's approximation to the sum of several fields, such as a lasting one and a yearly one.

Apart, such fields can stand in for each other over wide areas, which no narrow factor follows. Their sum is one effect
for each row, and factors as a lone field does. The likelihood needs no more than the sum.

Predictions may ask for any of the fields. So they go through a solver that keeps the fields apart, which shares out the
sum f among them as Σₖ Σ⁻¹ f.
"""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np

from hglmm.base.arrays import Array, Index, Values, by_row, unique_rows
from hglmm.base.errors import RoughFactorError
from hglmm.linalg.compiled.lanes import by_tiles
from hglmm.linalg.compiled.neighbors import ordered_neighbors
from hglmm.linalg.krylov import conjugate_gradients
from hglmm.precisions.conditioning import CANDIDATES, expected_loss, select_neighbors
from hglmm.precisions.form import Form
from hglmm.precisions.vecchia import VecchiaForm
from hglmm.solvers.base import Factor, Kriging, Prior, Shared, Solver
from hglmm.solvers.sparse import SparseFactor, SparsePrior, SparseSolver
from hglmm.terms.sites import Sites
from hglmm.terms.sums import SumOfFields, Total
from hglmm.terms.term import Term

_NOISE = 1e-6
"""The share of the variance that is left out when the sum is shared out, so that smooth fields stay invertible."""
_TOLERANCE, _MOST_STEPS = 1e-4, 100
"""For the conjugate gradients that share it out."""
_MOST_DENSE_ROWS = 2500
"""Up to so many rows, the dense solver keeps the fields apart. It predicts a grid far sooner than Vecchia's does."""
_REMEMBERED = 4
"""Each chunk of new rows asks for the same few states to be shared out, so this many are kept."""


class SummedForm(VecchiaForm):
    """Neighbours are chosen by their correlation at the values `tuned`, from those that are near for any field."""

    pattern: SumOfFields

    def __init__(
        self, pattern: SumOfFields, points: Array, neighbors: int, tuned: Values, graph: tuple[Index, Index] | None
    ) -> None:
        nodes = unique_rows(points)[0]
        if graph is None:
            (first, reach), *further = pattern.metrics(tuned, nodes)
            count = min(CANDIDATES * neighbors // (1 + len(further)), len(nodes) - 1)
            order, near = ordered_neighbors(first, count, reach, further)
            graph = order, select_neighbors(pattern, tuned, nodes[order], near, min(neighbors, len(nodes) - 1))
        super().__init__(pattern, nodes, *pattern.position(tuned), neighbors, tuned, graph)

    def expected_loss(self, values: Values, information: float, anew: bool = False) -> float:
        metrics = [positions for positions, _ in self.pattern.metrics(values, self.nodes)]
        return expected_loss(self.pattern, values, self.nodes, metrics, self.cliques.members, information, anew=anew)


class SummedSolver(SparseSolver):
    """The sparse solver with `total` in place of its fields. `forms` has the form of that, and of the other terms."""

    def __init__(
        self,
        terms: Sequence[Term],
        sites: Mapping[str, Sites],
        count: int,
        total: Total,
        forms: Mapping[str, Form],
        **options: Any,
    ) -> None:
        self.total, self.fields = total, total.pattern.fields
        others = [term for term in terms if term not in self.fields]
        super().__init__([total, *others], {**sites, total.label: total.sites(sites)}, count, forms, **options)
        self.terms = tuple(terms)

    @property
    def choice(self) -> dict[str, Any]:
        return super().choice | {"summed": True}

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return (f"The sum {self.total.label} is approximated by Vecchia's method, with {self.neighbors} neighbours.",)

    def _apart(self, terms: Sequence[Term]) -> Solver:
        from hglmm.solvers.choice import make_solver  # It imports every solver.

        is_small = self.count <= _MOST_DENSE_ROWS and not any(term.pattern.dense_size for term in terms)
        choice = {"name": "dense"} if is_small else {"name": "vecchia", "tuned": self.tuned}
        return make_solver(choice, terms, self.sites, self.count)

    @cached_property
    def terms_apart(self) -> Solver:
        """The solver for the same terms, with each field kept by itself."""
        return self._apart(self.terms)

    @cached_property
    def fields_apart(self) -> Solver:
        """The same for the fields alone."""
        return self.terms_apart if len(self.fields) == len(self.terms) else self._apart(self.fields)

    def at(self, values: Values, wanted: Collection[str] = ()) -> "SummedPrior":
        return SummedPrior(self, values, wanted)


class SummedPrior(SparsePrior):
    """The sum is its first slot."""

    solver: SummedSolver

    @cached_property
    def terms_apart(self) -> Prior:
        return self.solver.terms_apart.at(self.values)

    @cached_property
    def fields_apart(self) -> Prior:
        solver = self.solver.fields_apart
        return self.terms_apart if solver is self.solver.terms_apart else solver.at(self.values)

    def factor(self, weights: Array) -> "SummedFactor":
        return SummedFactor(self, weights)

    @cached_property
    def _noise(self) -> float:
        return _NOISE * float(self.solver.total.pattern.variances(self.values, self.precisions[0].form.nodes[:1])[0])

    @cached_property
    def _seen_exactly(self) -> tuple[Prior, Factor]:
        """An exact prior of the fields apart, and its factor given their sum at the rows."""
        prior, solver = self.fields_apart, self.solver.fields_apart
        prior = prior if solver.holds_covariance else cast(SparseSolver, solver).filled().at(self.values)
        return prior, prior.factor(np.full(solver.count, 1 / self._noise))

    @cached_property
    def _remembered(self) -> deque[tuple[Array, Array]]:
        return deque(maxlen=_REMEMBERED)

    def shared_out(self, state: Array) -> Array:
        """Return the state of `fields_apart` whose effects add up to the sum in `state`."""
        span = self.layout.slots[0].span
        for known, found in list(self._remembered):
            if np.array_equal(known, state[span]):
                return found
        effects = self.z[:, span] @ state[span]
        shares = None
        if not self.solver.fields_apart.holds_covariance:
            with suppress(RoughFactorError):
                shares = self._shared_out_by_iteration(effects)
        if shares is None:
            prior, factor = self._seen_exactly
            shares = factor.solve(prior.lift(effects / self._noise))
        self._remembered.append((state[span].copy(), shares))
        return shares

    def _shared_out_by_iteration(self, effects: Array) -> Array:
        apart, total, noise = cast(SparsePrior, self.fields_apart), self.precisions[0], self._noise
        to_rows = self.z[:, self.layout.slots[0].span]
        repeats = to_rows.sum(axis=0)

        def state_of(dual: Array) -> Array:
            return apart.blockwise(apart.z_transposed @ dual, lambda precision, block: precision.solve(block))

        def precondition(rows: Array) -> Array:
            counts = by_row(repeats, rows)
            return to_rows @ (total.multiply(to_rows.T @ rows / counts) / counts)

        def solve(right: Array) -> Array:
            return conjugate_gradients(
                lambda dual: apart.z @ state_of(dual) + noise * dual, precondition, right, _TOLERANCE, _MOST_STEPS
            )

        return state_of(by_tiles(solve, effects))

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> Kriging:
        labels = {term.label for term in self.solver.fields}
        others = {label: one for label, one in sites.items() if label not in {*labels, self.solver.total.label}}
        return _SummedKriging(self, sites, count, super().kriging(others, count), has_fields=bool(labels & set(sites)))


class SummedFactor(SparseFactor):
    _apart: Factor | None = None

    def apart(self, prior: SummedPrior) -> Factor:
        """Return the factor at the same curvatures with the fields apart, which is made once."""
        self._apart = self._apart or prior.terms_apart.factor(self.weights)
        return self._apart


class _SummedKriging(Kriging):
    """The terms other than the fields are in the state as they are, and `others` predicts them."""

    def __init__(
        self, prior: SummedPrior, sites: Mapping[str, Sites], count: int, others: Kriging, *, has_fields: bool
    ) -> None:
        self._prior, self._sites, self._count, self._others = prior, sites, count, others
        self._fields = prior.fields_apart.kriging(sites, count) if has_fields else None
        self.bytes = others.bytes + (self._fields.bytes if self._fields else 0)

    def effect(self, state: Array) -> Array:
        effect = self._others.effect(state)
        return effect + self._fields.effect(self._prior.shared_out(state)) if self._fields else effect

    def variances(self, factor: Any) -> Array:
        if self._fields is None:
            return self._others.variances(factor)
        prior = self._prior
        is_all = prior.fields_apart is prior.terms_apart
        whole = self._fields if is_all else prior.terms_apart.kriging(self._sites, self._count)
        return whole.variances(factor.apart(prior))
