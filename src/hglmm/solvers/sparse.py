"""The solver on the precision of the distinct effects: f = Zu + e, with u ~ N(0, Q⁻¹) and a nugget e ~ N(0, τ²).

Variances and correlations of random slopes live in Z, so that they may be 0 and ±1. The state is u followed by a,
with e = τ²a. The nugget is eliminated in closed form: it turns W into W̃ = W / (1 + τ²W), and H = Q + ZᵀW̃Z.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, RowFinder, Values, by_row, spans
from hglmm.base.errors import ConvergenceWarning, InfeasibleError, RoughFactorError, warn
from hglmm.base.work import CALL, ENTRY
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.plans import exact_plan
from hglmm.precisions.form import Form, Precision
from hglmm.runtime.memory import TooLargeError
from hglmm.solvers.base import Dual, Factor, Kriging, Latent, Prior, Shared, Solver
from hglmm.solvers.factoring import SKIPPED, inexact_plan
from hglmm.solvers.layout import Layout
from hglmm.solvers.refinement import NeighborRefinement
from hglmm.solvers.root_slopes import MANY, RootSlopes
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_MOST_REUSE = 14
"""The most Newton steps that are worth taking on a stale factor."""
_SOLVED_ENTRIES = 4_000_000
"""The most entries of a dense right-hand side that are solved for at once."""
_CHECKED_ROWS = 16
"""The rows on which an incomplete factor's variances are compared with exact ones."""
_VARIANCE_TOLERANCE = 0.015
"""The relative error that is allowed on those rows. The worst of all rows is a few times that."""


class SparseSolver(Solver):
    """The solver on sparse precision matrices.

    Terms that `forms` lacks are nuggets. With `neighbors`, some forms are Vecchia's, and `tuned` holds any values at
    which the neighbours were chosen. `fill` asks for the exact factor, and `probes` allows an inexact one for a sum of
    large terms. An `automatic` one was chosen for speed, and may give way to an exact solver.
    """

    name = "sparse"
    noise = 1e-8

    def __init__(
        self,
        terms: Sequence[Term],
        sites: Mapping[str, Sites],
        count: int,
        forms: Mapping[str, Form],
        neighbors: int = 0,
        fill: bool = True,
        tuned: Values | None = None,
        probes: bool = True,
        automatic: bool = False,
    ) -> None:
        super().__init__(terms, sites, count)
        self.nuggets = [term for term in terms if term.label not in forms]
        others = sorted((term for term in terms if term.label in forms), key=lambda term: forms[term.label].exact)
        self.layout = layout = Layout([(term, forms[term.label]) for term in others], sites, count)
        self.tuned, self.neighbors, self.probes, self.automatic = tuned, neighbors, probes, automatic
        self.refiner = NeighborRefinement if neighbors else None
        self.chunk = max(200, min(100_000, 2_000_000 // sum(slot.form.spread for slot in layout.slots)))
        self._adopt(None if fill else inexact_plan(layout, probes))

    @cached_property
    def exact_plan(self) -> FactorPlan:
        skipped = SKIPPED if self.neighbors else 0.0
        return exact_plan(self.layout.lower, self.layout.constraints, skipped)

    def filled(self) -> "SparseSolver":
        other = copy(self)
        other._adopt(None)
        return other

    def iterative(self) -> "SparseSolver":
        other = copy(self)
        other._adopt(inexact_plan(self.layout, probes=True))
        return other

    def _adopt(self, inexact: FactorPlan | None) -> None:
        """Switch to this plan of an inexact factor, or to the exact one, and drop the cached costs of the last."""
        self._inexact = inexact
        self.fill = inexact is None
        if self.neighbors:
            self.name = "vecchia"
        elif self.fill:
            self.name = "sparse"
        else:
            self.name = "iterative"
        for name in ("_step_work", "reuse", "cost", "parallel", "footprint"):
            vars(self).pop(name, None)

    @property
    def plan(self) -> FactorPlan:
        """The plan of the factor. An exact plan is made on first use, since it may cost more than an inexact fit."""
        return self._inexact or self.exact_plan

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        names = list(dict.fromkeys(slot.term.label for slot in self.layout.slots if not slot.form.exact))
        if names:
            subject = f"fields {', '.join(names)} are" if len(names) > 1 else f"field {names[0]} is"
            return (f"The {subject} approximated by Vecchia's method, with {self.neighbors} neighbours.",)
        if not self.fill:
            return ("The determinant is estimated from fixed probes; llf_error says how closely.",)
        return ()

    @cached_property
    def _step_work(self) -> float:
        return self.plan.solve_work + 50 * ENTRY * self.count + 10 * CALL

    @cached_property
    def reuse(self) -> int:  # type: ignore[override]
        return int(min((self.plan.work + 20 * ENTRY * len(self.layout.pair_rows)) / self._step_work + 1, _MOST_REUSE))

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        forms = sum(slot.form.work + 30 * ENTRY * slot.form.count for slot in self.layout.slots)
        return 100 * CALL + 6 * self.plan.work + 12 * self._step_work + forms

    @cached_property
    def parallel(self) -> bool:  # type: ignore[override]
        return self.plan.parallel

    @cached_property
    def footprint(self) -> float:  # type: ignore[override]
        return 10 * self.plan.solve_work / ENTRY + 100.0 * (self.count + len(self.layout.lower))

    @cached_property
    def row_finder(self) -> RowFinder:
        return RowFinder(self.sites[self.nuggets[0].label].points)

    @property
    def choice(self) -> dict[str, Any]:
        keys = ("neighbors", "fill", "tuned", "probes", "automatic")
        return {"name": self.name} | {key: getattr(self, key) for key in keys}

    @property
    def graphs(self) -> dict[str, tuple[Index, Index]]:
        return {slot.term.label: slot.form.graph for slot in self.layout.slots if slot.form.graph}

    def expected_loss(self, values: Values, weights: Array, anew: bool = False) -> float:
        total = 0.0
        for slot in self.layout.slots:
            if slot.form.exact:
                continue
            own = slot.term.own(values)
            scales = self.sites[slot.term.label].loadings @ slot.term.amplitude.root(own)[0][:, slot.effect]
            total += slot.form.expected_loss(own, float(np.maximum(weights, 0) @ scales**2), anew)
        return total

    def at(self, values: Values, wanted: Collection[str] = ()) -> "SparsePrior":
        return SparsePrior(self, values, wanted)


class SparsePrior(Prior):
    def __init__(self, solver: SparseSolver, values: Values, wanted: Collection[str]) -> None:
        self.solver, self.cost = solver, solver.cost
        self.values = values
        self.layout = solver.layout
        self.size = self.layout.size
        if solver.nuggets:
            self.size += solver.count
        self.precisions: list[Precision] = []
        self.z_slopes: dict[str, Array] = {}
        """By parameter, the derivatives of the entries of Z."""
        self.q_slopes: dict[str, list[tuple[int, Array, float]]] = {}
        """By parameter, for each slot that it changes: the slot's place, and the derivatives of Q and of log|Q|."""
        self.root_slopes: list[RootSlopes] = []
        """In place of `z_slopes`, for the amplitudes that have many parameters."""
        self.in_roots: set[str] = set()
        """The names of those parameters."""
        entries = []
        start = 0
        for place, slot in enumerate(self.layout.slots):
            own = slot.term.own(values)
            names = slot.term.among(wanted)
            precision = slot.form.at(own, names)
            root, root_slopes = slot.term.amplitude.root(own)
            loadings = solver.sites[slot.term.label].loadings
            scales = loadings @ root[:, slot.effect]
            slopes = {name: slot.entries(slope, scales) for name, slope in precision.gain_slopes.items()}
            columns = {name: slope[:, slot.effect] for name, slope in root_slopes.items() if name in names}
            if len(columns) < MANY:
                slopes |= {name: slot.entries(precision.gains, loadings @ one) for name, one in columns.items()}
            else:
                moving = {names[name]: one for name, one in columns.items() if one.any()}
                stacked = np.reshape(list(moving.values()), (len(moving), len(root))).T
                own_entries = slice(start, start + len(slot.rows))
                self.root_slopes.append(
                    RootSlopes(slot, own_entries, precision, loadings, scales, list(moving), stacked)
                )
                self.in_roots |= {names[name] for name in columns}
            for name, slope in slopes.items():
                self.z_slopes.setdefault(names[name], np.zeros(self.layout.entry_count))[start:][: len(slope)] = slope
            for name, (slope, trace) in precision.slopes.items():
                self.q_slopes.setdefault(names[name], []).append((place, slope, trace))
            self.precisions.append(precision)
            entries.append(slot.entries(precision.gains, scales))
            start += len(slot.rows)
        self.z_slopes = {name: self.layout.collect(slope) for name, slope in self.z_slopes.items()}
        self.z = self.layout.outline.matrix(self.layout.collect(np.concatenate(entries)))
        self.z_transposed = self.z.T
        self.nugget = np.zeros(solver.count)
        self.nugget_slopes: dict[str, Array] = {}
        for term in solver.nuggets:
            name = term.variance_name
            squares = solver.sites[term.label].loadings[:, 0] ** 2
            self.nugget = self.nugget + values[name] * squares
            if name in wanted:
                self.nugget_slopes[name] = self.nugget_slopes.get(name, 0) + squares

    def blockwise(self, u: Array, apply: Callable[[Any, Array], Array]) -> Array:
        """Call `apply` on each slot's precision and its block of `u`, and join the results."""
        blocks = [apply(one, u[slot.span]) for slot, one in zip(self.layout.slots, self.precisions, strict=True)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def latent(self, state: Array) -> Latent:
        u, a = state[: self.layout.size], state[self.layout.size :]
        effect = self.z @ u
        pull = self.blockwise(u, lambda precision, block: precision.multiply(block))
        if not len(a):
            return Latent(state, effect, u, pull)
        e = by_row(self.nugget, a) * a
        return Latent(state, effect + e, np.concatenate([u, e]), np.concatenate([pull, a]))

    def lift(self, rows: Array) -> Array:
        lifted = self.z_transposed @ rows
        return np.concatenate([lifted, rows]) if self.solver.nuggets else lifted

    def factor(self, weights: Array) -> "SparseFactor":
        return SparseFactor(self, weights)

    def variations(self, dual: Dual) -> dict[str, Array]:
        u = dual.latent.state[: self.layout.size]
        products = dict.fromkeys(self.in_roots, np.zeros(len(dual.rows)))
        products |= {name: slope * dual.rows for name, slope in self.nugget_slopes.items()}
        for one in self.root_slopes:
            products |= {name: products[name] + share for name, share in one.variations(dual).items()}
        for name in {**self.z_slopes, **self.q_slopes}:
            pushed, direct = np.zeros(len(u)), 0.0
            if name in self.z_slopes:
                moved = self.layout.outline.matrix(self.z_slopes[name])
                pushed, direct = dual.rows @ moved, moved @ u
            for place, entries, _ in self.q_slopes.get(name, ()):
                slot = self.layout.slots[place]
                pushed[slot.span] -= slot.form.lower.operator(entries)(u[slot.span])
            answer = self.blockwise(pushed, lambda precision, block: precision.solve(block) if block.any() else block)
            products[name] = products.get(name, 0) + direct + self.z @ answer
        return products

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((self.layout.size, count))
        effects = self.z @ self.blockwise(noise, lambda precision, block: precision.colour(block))
        if self.solver.nuggets:
            effects += np.sqrt(self.nugget)[:, None] * rng.standard_normal(effects.shape)
        return effects

    def forget_derivatives(self) -> None:
        self.z_slopes, self.q_slopes, self.root_slopes, self.in_roots = {}, {}, [], set()
        for precision in self.precisions:
            precision.slopes = {}

    def kriging(self, sites: Mapping[str, Sites], count: int, shared: Shared = None) -> Kriging:
        blocks = []
        rest = np.zeros(count)
        for slot, precision in zip(self.layout.slots, self.precisions, strict=True):
            at = sites.get(slot.term.label)
            if at is None:
                blocks.append(sparse.csr_array((count, slot.form.size)))
                continue
            scales = at.loadings @ slot.term.amplitude.root(slot.term.own(self.values))[0][:, slot.effect]
            rows, residuals = _regression(slot.term, precision, at)
            blocks.append(sparse.diags_array(scales) @ rows)
            rest += scales**2 * residuals
        own = sparse.csr_array((count, self.solver.count))
        for term in self.solver.nuggets:
            if (at := sites.get(term.label)) is not None:
                fitted = self.solver.sites[term.label]
                variance = self.values[term.variance_name]
                rows = self.solver.row_finder(at.points)
                same = np.flatnonzero(rows >= 0)
                shared = variance * at.loadings[same, 0] * fitted.loadings[rows[same], 0]
                own = own + sparse.csr_array((shared, (same, rows[same])), own.shape)
                rest += variance * at.loadings[:, 0] ** 2
        return SparseKriging(self, sparse.hstack(blocks, format="csr"), own, rest)


def _regression(term: Term, precision: Precision, sites: Sites) -> tuple[sparse.csr_array, Array]:
    """Return sparse rows that predict the pattern at `sites` from u, and the variances that those leave out."""
    rows, residuals = precision.loadings(sites.points)
    if sites.weights is None:
        return rows, residuals
    rows = sites.weights @ rows
    new_points = (sites.weights != 0) @ (residuals > 0).astype(float)
    residuals = sites.weights.power(2) @ residuals
    # What u leaves out at two points may be correlated, so such a row's is the whole variance less what u explains.
    several = np.flatnonzero(new_points > 1)
    for some in (several[span] for span in spans(len(several), _SOLVED_ENTRIES // rows.shape[1])):
        columns = rows[some].T.toarray()
        explained = np.einsum("ij,ij->j", columns, precision.solve(columns))
        residuals[some] = np.maximum(term.pattern_variances(precision.values, sites.take(some)) - explained, 0)
    return rows, residuals


class SparseFactor(Factor):
    def __init__(self, prior: SparsePrior, weights: Array) -> None:
        # Not the prior itself, whose arrays a stale factor would otherwise keep alive.
        self.solver = prior.solver
        self.z, self.z_transposed = prior.z, prior.z_transposed
        self.nugget = prior.nugget
        self.weights = weights
        self.shrunk = weights
        """W̃ = W / (1 + τ²W)."""
        self.damping: Array | None = None
        """1 / (1 + τ²W), or None without a nugget."""
        self._own_logdet = 0.0
        if self.solver.nuggets:
            total = 1 + prior.nugget * weights
            if not (total > 0).all():
                raise InfeasibleError("the joint density is not concave")
            self.shrunk = weights / total
            self.damping = 1 / total
            self._own_logdet = float(np.log(total).sum())
        layout = prior.layout
        first, second = (prior.z.data[side] for side in layout.outline.pairs)
        self._entries = np.bincount(
            layout.pair_places, first * second * self.shrunk[layout.pair_rows], len(layout.lower)
        )
        for places, precision in zip(layout.prior_places, prior.precisions, strict=True):
            self._entries[places] += precision.entries
            self._own_logdet -= precision.logdet
        try:
            self.cholesky = self.solver.plan.factor(self._entries)
        except RoughFactorError:
            if (weights < 0).any():
                raise
            self.cholesky = self._filled()
        self.has_rough_solves = self.cholesky.has_rough_solves

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        try:
            return self._own_logdet + self.cholesky.logdet
        except RoughFactorError:
            self.cholesky = self._filled()
            return self._own_logdet + self.cholesky.logdet

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.cholesky.error

    def _filled(self) -> Cholesky:
        """Return the exact factor, as a substitute for an inexact one that failed."""
        self.is_substitute = True
        return self.solver.exact_plan.factor(self._entries)

    def _solve(self, right: Array, rough: bool, near: Array | None = None) -> Array:
        try:
            return self.cholesky.solve(right, rough) if near is None else self.cholesky.solve_from(right, near, rough)
        except RoughFactorError:
            self.cholesky = self._filled()
            return self.cholesky.solve(right)

    def solve(self, residual: Array, rough: bool = False) -> Array:
        if self.damping is None:
            return self._solve(residual, rough)
        own, rows = np.split(residual, [self.z.shape[1]])
        u = self._solve(own - self.z_transposed @ (by_row(self.nugget * self.shrunk, rows) * rows), rough)
        return np.concatenate([u, by_row(self.damping, rows) * rows - by_row(self.shrunk, rows) * (self.z @ u)])

    def project(self, prior: Prior, columns: Array, rough: bool = False) -> tuple[Latent, Array]:
        return self.project_from(prior, columns, None, rough)

    def project_from(
        self, prior: Prior, columns: Array, near: Latent | None, rough: bool = False
    ) -> tuple[Latent, Array]:
        start = None if near is None else near.state[: self.z.shape[1]]
        u = self._solve(self.z_transposed @ (self.shrunk[:, None] * columns), rough, start)
        left_over = columns - self.z @ u
        weighted = self.shrunk[:, None] * left_over
        latent = prior.latent(u if self.damping is None else np.vstack([u, weighted]))
        # As a sum of squares: it cannot cancel, and an error in u enters it only to second order.
        return latent, left_over.T @ weighted + u.T @ latent.pull[: len(u)]

    @cached_property
    def _posterior(self) -> tuple[Array, Array, Array]:
        """H⁻¹ on H's pattern, ZH⁻¹ on Z's, and the diagonal of ZH⁻¹Zᵀ."""
        layout = self.solver.layout
        inverse = self.cholesky.inverse()
        z = self.z.data
        first, second = layout.outline.pairs
        apart = layout.apart
        shared = inverse[layout.pair_places]
        product = np.bincount(first, shared * z[second])
        product += np.bincount(second[apart], shared[apart] * z[first[apart]], len(z))
        return inverse, product, np.bincount(layout.outline.rows, product * z, len(self.weights))

    @cached_property
    def for_predictions(self) -> Cholesky:
        """The factor for prediction variances: an incomplete one only if it matches exact solves on sampled rows."""
        if self.solver.fill or self.is_substitute:
            return self.cholesky
        rows = self.z[np.linspace(0, len(self.weights) - 1, _CHECKED_ROWS).astype(np.intp)]
        columns = rows.T.toarray()
        exact = np.einsum("ij,ij->j", columns, self._solve(columns, rough=False))
        error = np.max(np.abs(self.cholesky.quadratic(rows) - exact) / np.maximum(exact, 1e-300))
        if error < _VARIANCE_TOLERANCE:
            return self.cholesky
        try:
            return self.solver.exact_plan.factor(self._entries)
        except TooLargeError:
            warn(f"For lack of memory, the errors of predictions may be off by {error / 2:.0%}.", ConvergenceWarning)
            return self.cholesky

    def variances(self, prior: Prior) -> Array:
        spread = self._posterior[2]
        return spread if self.damping is None else self.damping * (self.nugget + self.damping * spread)

    def gradient(self, prior: Any, left: Dual, right: Dual) -> dict[str, float]:
        layout = self.solver.layout
        inverse, product, spread = self._posterior
        del self._posterior
        ours, theirs = left.latent.state[: layout.size], right.latent.state[: layout.size]
        slopes = dict.fromkeys(prior.in_roots, 0.0)
        if prior.nugget_slopes:
            in_rows = self.shrunk * (1 - self.shrunk * spread) + np.einsum("ij,ij->i", left.rows, right.rows)
            slopes |= {name: float(slope @ in_rows) for name, slope in prior.nugget_slopes.items()}
        in_z = 2 * self.shrunk[layout.outline.rows] * product
        for one in prior.root_slopes:
            slopes |= {k: slopes[k] + share for k, share in one.gradient(layout.by_slot(in_z), left, right).items()}
        for name, slope in prior.z_slopes.items():
            moved = layout.outline.matrix(slope)
            in_penalty = np.vdot(left.rows, moved @ theirs) + np.vdot(right.rows, moved @ ours)
            slopes[name] = slopes.get(name, 0) + float(slope @ in_z + in_penalty)
        for name, changed in prior.q_slopes.items():
            for place, entries, trace in changed:
                span, lower = layout.slots[place].span, layout.slots[place].form.lower
                in_determinant = lower.inner(entries, inverse[layout.prior_places[place]]) - trace
                in_penalty = np.vdot(ours[span], lower.operator(entries)(theirs[span]))
                slopes[name] = slopes.get(name, 0) + in_determinant - in_penalty
        return slopes


class SparseKriging(Kriging):
    """Prediction at new rows from the sparse state.

    `rows` regresses them on u, `own` holds their covariances with the nuggets of the fit's rows, and `rest` is the
    prior variance that u leaves out.
    """

    def __init__(self, prior: SparsePrior, rows: Any, own: Any, rest: Array) -> None:
        self._prior, self._rows, self._own, self._rest = prior, rows, own, rest

    def effect(self, state: Array) -> Array:
        u, a = np.split(state, [self._rows.shape[1]])
        return self._rows @ u + self._own @ a if len(a) else self._rows @ u

    def variances(self, factor: Any) -> Array:
        rows, rest = self._rows, self._rest
        if self._own.nnz:
            weighted = self._own @ sparse.diags_array(factor.shrunk)
            rows = rows - weighted @ self._prior.z
            rest = rest - weighted.multiply(self._own).sum(axis=1)
        return rest + factor.for_predictions.quadratic(rows)
