"""The Laplace estimator."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.estimators.estimate import Conditional, Estimate, Record, cavities
from hglmm.estimators.starts import Start
from hglmm.likelihood.determinacy import is_suspect
from hglmm.likelihood.laplace import METHODS, Evaluation, Method, Objective, noiseless
from hglmm.likelihood.mode import Guess, Projection, known_mode
from hglmm.likelihood.objective import QUICK, SPURIOUS, Landscape, optimum
from hglmm.likelihood.problem import Problem
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.search.trust_region import Outcome, differences
from hglmm.solvers.base import Prior, Solver
from hglmm.solvers.dense import DenseSolver, dense_seconds

_PILOT_ROWS = 400
_NUDGE = 1e-3
"""A step in standard errors that is short enough to be straight, and long beside the tolerance of the mode."""
_VAGUE = (
    "The latent variance is so large, for so little information in each row, that the Laplace approximation fails. "
    "Distrust it and the size of the coefficients. Limit it with bounds=, or use sample()."
)
_FLOORED = (
    "Some rows' negative curvatures made the Laplace approximation unbounded, so they were counted as zero. The "
    "likelihood is the rougher for it; fit_cloning() gives exact estimates."
)


def fit_laplace(
    start: Start, solver: Solver, method: Method, constraints: Constraints, progress: Progress | None = None
) -> "LaplaceEstimate":
    """Where a family's log density is not concave, its negative curvatures are floored if they must be."""
    with suppress(InfeasibleError):
        estimate = _fit(start, solver, method, constraints, progress)
        concave = (estimate.evaluation.mode.slopes[1] >= 0).all()
        if concave or (estimate.record.converged and not estimate.evaluation.is_degenerate):
            return estimate
    return _fit(replace(start, problem=replace(start.problem, floored=True)), solver, method, constraints, progress)


def _fit(
    start: Start, solver: Solver, method: Method, constraints: Constraints, progress: Progress | None
) -> "LaplaceEstimate":
    problem, space = start.problem, Space(start.parameters, constraints)
    with blas_threads(solver.parallel):
        first = METHODS["reml"] if method.substitutes else method
        landscape = Landscape(Objective(problem, solver, first, start.guess), space, progress)
        revision = solver.revision
        outcome = optimum(landscape, _pilot(start, space, first, solver), constraints.restarts)
        if solver.revision != revision:
            outcome = optimum(landscape, space.unpack(outcome.x[: len(space.names)]), explore=False)
        alarms: list[str] = []
        if method.substitutes:
            landscape, outcome, alarms = _substitute(landscape, outcome)
        evaluation = landscape.at(outcome.x)
    same_mode = abs(evaluation.value - outcome.value) < 0.02 + 1e-6 * abs(outcome.value)
    if not (outcome.converged and same_mode) and not alarms:
        alarms = ["The search for the hyperparameters did not converge. Try start=, or a simpler covariance."]
    converged, alarms = not alarms, alarms + [_VAGUE] * (evaluation.vagueness > 3 * SPURIOUS)
    values, point = dict(evaluation.mode.values), evaluation.mode.point
    notes = [*solver.notes, *edge_notes(space, values), *[_FLOORED] * problem.floored, *alarms]
    record = Record(
        method.name, values, space.reported(values), space.names, point.beta, point.eta, -evaluation.value / 2,
        converged, notes, alarms, space.bounds,
        landscape.objective.evaluations,
    )  # fmt: skip
    estimate = LaplaceEstimate(problem, solver, record, start.parameters, {"curvature": evaluation.mode.factor.weights})
    evaluation.mode.prior.forget_derivatives()
    estimate.evaluation, estimate.is_suspect = evaluation, is_suspect(outcome.information, len(space.names))
    return estimate


def _pilot(start: Start, space: Space, method: Method, solver: Solver) -> Values:
    """Starting values for a large model with a field, from a fit to a few hundred of its rows."""
    problem, count = start.problem, len(start.problem.rows)
    if count < 2 * _PILOT_ROWS or space.started or not any(item.is_range for item in space.free):
        return space.start
    if solver.cost < 2 * dense_seconds(_PILOT_ROWS, problem.terms):
        return space.start
    field = next(term for term in problem.terms if any(item.is_range for item in term.parameters))
    points = problem.rows.sites[field.label].points
    # Rows are picked by position, so that the pilot does not depend on their order in the table.
    order = np.lexsort([problem.likelihood.rows.y, ((points - points.mean(axis=0)) ** 2).sum(axis=1)])
    rows = order[np.linspace(0, count - 1, min(count // 3, _PILOT_ROWS + int(100 * solver.cost), 900)).astype(np.intp)]
    few = replace(problem.take(rows), ridge=problem.ridge + 1e-6 / problem.likelihood.unit**2)
    small = DenseSolver(few.terms, few.rows.sites, len(rows))
    guess = Guess(start.guess.beta, start.guess.eta[rows])
    try:
        with blas_threads(small.parallel):
            outcome = optimum(Landscape(Objective(few, small, method, guess), space), space.start, False, 0.02)
    except InfeasibleError:
        return space.start
    found = space.unpack(outcome.x[: len(space.names)])
    errors = np.sqrt(2 * np.abs(np.diag(np.linalg.pinv(outcome.hessian, 1e-14, hermitian=True))))
    vague = [name for name, error in zip(space.names, errors, strict=False) if error > 1]
    return space.start if space.at_edge(found) or vague else found


def is_singular(problem: Problem, prior: Prior, noise: float) -> bool:
    """Tenfold noise adds log 10 to the log determinant of Σ + noise·I for each dimension that Σ lacks."""
    count = len(problem.rows)
    try:
        near, far = (prior.factor(np.full(count, 1 / s)).logdet + count * np.log(s) for s in (noise, 10 * noise))
    except (InfeasibleError, ZeroDivisionError):
        return True
    return bool(far - near > 1)


def _substitute(landscape: Landscape, reml: Outcome) -> tuple[Landscape, Outcome, list[str]]:
    """Go on from the REML estimate to the nearest maximum of the ml-gls likelihood, which is unbounded as Σ → 0."""
    objective, space = landscape.objective, landscape.space
    problem, values = objective.problem, space.unpack(reml.x)
    prior, noise = landscape.at(reml.x).mode.prior, 1e-13 * problem.typical_variance(values)
    if is_singular(problem, prior, noise) or _all_zero(space, values):
        raise InputError(
            "method='ml-gls' needs a latent covariance of full rank, and at the REML estimate this one is singular. "
            "Add nugget(), or use method='ml'."
        )
    objective = Objective(problem, objective.solver, METHODS["ml-gls"], objective.guess, noise)
    landscape = Landscape(objective, space, landscape.progress)
    before = objective(values).gls
    outcome = optimum(landscape, values, explore=False)
    after = landscape.at(outcome.x).gls
    assert before and after
    if after.logdet - before.logdet < 8 + len(problem.basis) / 2:
        return landscape, outcome, []
    return landscape, outcome, [
        "The ml-gls likelihood ran away towards a singular covariance, where it has no maximum. Use 'reml' or 'ml'."
    ]  # fmt: skip


def _all_zero(space: Space, values: Values) -> bool:
    return all(space.reported(values)[item.name] == 0 for item in space.parameters if item.is_variance)


def edge_notes(space: Space, values: Values) -> list[str]:
    """What each estimate on a limit means. A term with no variance leaves its other parameters meaningless."""
    edges, shown = space.at_edge(values), space.reported(values)
    idle = tuple(
        name.removesuffix("variance") for name, side in edges.items() if name.endswith(".variance") and not side
    )
    notes = []
    for parameter in space.free:
        side, name = edges.get(parameter.name), parameter.name
        if side is None or (name.startswith(idle) and not parameter.relative):
            continue
        if shown[name] in space.bounds.get(name, ()) and shown[name] not in (parameter.lower, parameter.upper):
            notes.append(f"{name} is at the bound that you set, {shown[name]:g}.")
        else:
            notes.append(f"{name} {parameter.edges[side] or f'is at its limit, {shown[name]:g}'}.")
    return [*notes, *space.remarks(values)]


class LaplaceEstimate(Estimate):
    estimator, title = "laplace", "Laplace approximation"
    shapes: ClassVar = {"curvature": "n"}

    @property
    def method(self) -> Method:
        return METHODS[self.record.method]

    @property
    def covers_family(self) -> bool:  # type: ignore[override]
        return not self.method.integrates

    def objective(self) -> Objective:
        noise = 1e-13 * self.problem.typical_variance(self.record.values) if self.method.substitutes else 0.0
        return Objective(self.problem, self.solver, self.method, Guess(self.record.beta, self.record.eta), noise)

    @cached_property
    def evaluation(self) -> Evaluation:
        record, objective = self.record, self.objective()
        with blas_threads(self.solver.parallel):
            if "curvature" not in self.arrays:
                return objective(record.values, None if self.method.integrates else record.beta)
            prior = self.solver.at(record.values)
            mode = known_mode(
                self.problem, prior, record.values, Guess(record.beta, record.eta), self.arrays["curvature"]
            )
            return Evaluation(self.problem, self.method, mode, objective.noise)

    @cached_property
    def _joint_covariance(self) -> tuple[Array, Array]:
        """The covariance of the search's coordinates, with zeros for those on a limit; and the coordinates."""
        space, record = self.space, self.record
        x = np.append(space.pack(record.values), [] if self.method.integrates else record.beta)
        covariance = np.zeros((len(x), len(x)))
        if not len(x):
            return covariance, x
        landscape = Landscape(self.objective(), space)
        with blas_threads(self.solver.parallel):
            landscape.value(x)
            gradient, guide = landscape.gradient(), landscape.information()
            guide[np.diag_indices(len(x))] = np.maximum(np.abs(np.diag(guide)), 1e-200)
            hessian = differences(landscape, x, gradient, guide, central=self.solver.cost < QUICK)
        inside = (x > landscape.lower + 1e-9) & (x < landscape.upper - 1e-9)
        inside[: len(space.names)] &= np.diag(hessian)[: len(space.names)] > 1e-6
        scale = np.sqrt(np.abs(np.diag(hessian)[inside]))
        roots, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)] / np.outer(scale, scale))
        vectors = vectors / scale[:, None]
        # A ridge that is flat to rounding gets a huge variance, and not a negative one.
        covariance[np.ix_(inside, inside)] = 2 * (vectors / np.maximum(np.abs(roots), 1e-7)) @ vectors.T
        return covariance, x

    @cached_property
    def covariance(self) -> Array:
        if self.method.integrates:
            return self.evaluation.projection.covariance
        count = len(self.record.free)
        return self._joint_covariance[0][count:, count:]

    @cached_property
    def hyper_covariance(self) -> Array:
        """Of the free hyperparameters on their natural scale."""
        covariance, x = self._joint_covariance
        count = len(self.record.free)
        jacobian = self.space.jacobian(x[:count], self.record.values)
        return jacobian @ covariance[:count, :count] @ jacobian.T

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        edges = self.space.at_edge(self.record.values)
        errors = np.sqrt(np.abs(np.diag(self.hyper_covariance)))
        return {
            item.name: wald_limits(item, self.record.shown[item.name], error if item.name not in edges else 0, alpha)
            for item, error in zip(self.space.free, errors, strict=True)
        }

    def _noiseless(self, times: float = 1.0) -> Conditional:
        mode = self.evaluation.mode
        noise = times * self.solver.noise * self.problem.typical_variance(mode.values)
        with blas_threads(self.solver.parallel):
            factor, projection = noiseless(self.problem, mode.prior, noise)
        return replace(self.conditional, factor=factor, projection=projection)

    @cached_property
    def naive_covariance(self) -> Array:
        if not self.problem.terms:
            return self.covariance
        near, far = (self._noiseless(times).projection for times in (1, 2))
        assert isinstance(near, Projection) and isinstance(far, Projection)
        # Extrapolated to no noise. What remains of a direction that Σ does not span is rounding.
        roots, vectors = np.linalg.eigh(2 * near.covariance - far.covariance)
        spanned = roots > 1e-3 * np.einsum("ij,ik,kj->j", vectors, near.covariance, vectors)
        return (vectors * roots * spanned) @ vectors.T

    @cached_property
    def conditional(self) -> Conditional:
        mode = self.evaluation.mode
        with blas_threads(self.solver.parallel):
            projection = self.evaluation.projection
        return Conditional(
            self.record.values, mode.prior, mode.point.beta, mode.point.latent.state, mode.factor, projection
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        with blas_threads(self.solver.parallel):
            # The record of a quasi-likelihood's inner model holds only a guess at η.
            record = replace(self.record, eta=self.evaluation.mode.point.eta)
            return cavities(self.problem, record, self.conditional)

    def covariance_slopes(self) -> tuple[Array, Array]:
        """The derivatives of the coefficients' covariance along some coordinates, and those ones' covariance."""
        covariance, x = self._joint_covariance
        moving, objective = np.flatnonzero(np.diag(covariance)[: len(self.record.free)]), self.objective()
        space, beta = self.space, None if self.method.integrates else self.record.beta
        slopes = np.zeros((len(moving), *self.covariance.shape))
        with blas_threads(self.solver.parallel):
            for slope, place in zip(slopes, moving, strict=True):
                move = 1e-3 * np.eye(len(space.names))[place]
                ends = [np.clip(x[: len(move)] + step, space.lower, space.upper) for step in (move, -move)]
                up, down = (objective(space.unpack(end), beta).projection.covariance for end in ends)
                slope += (up - down) / (ends[0] - ends[1])[place]
        return slopes, covariance[np.ix_(moving, moving)]

    @cached_property
    def _nudged(self) -> tuple[Conditional, ...]:
        """Every other parameter follows the family's own, as their joint covariance says."""
        likelihood, space = self.problem.likelihood, self.space
        if not likelihood.mean_has_parameters:
            return ()
        (covariance, x), found = self._joint_covariance, []
        own = [space.names.index(item.name) for item in likelihood.parameters if item.name in space.names]
        roots, vectors = np.linalg.eigh(covariance[np.ix_(own, own)])
        landscape = Landscape(self.objective(), space)
        for direction in (covariance[:, own] @ vectors[:, roots > 0] / np.sqrt(roots[roots > 0])).T:
            step = _NUDGE / max(np.abs(direction).max(), 1)
            step *= (
                1
                if ((x + step * direction).clip(landscape.lower, landscape.upper) == x + step * direction).all()
                else -1
            )
            with blas_threads(self.solver.parallel):
                mode = landscape.at((x + step * direction).clip(landscape.lower, landscape.upper)).mode
            mode.prior.forget_derivatives()
            point = mode.point
            found.append(
                Conditional(
                    dict(mode.values), mode.prior, point.beta, point.latent.state, self.conditional.factor, None, step
                )
            )
        return tuple(found)

    def conditionals(self, corrected: bool = True) -> Iterator[Conditional]:
        plain = self.conditional if corrected or not self.problem.terms else self._noiseless()
        yield replace(plain, nudged=self._nudged)


def wald_limits(parameter: Parameter, value: float, error: float, alpha: float) -> tuple[float, float]:
    """Symmetric on the unconstrained scale. NaN without a standard error, as on a boundary."""
    if not error > 0:
        return np.nan, np.nan
    scale = parameter.scale
    reach = special.ndtri(1 - alpha / 2) * error / scale.slope(value)
    return float(scale.inverse(scale.forward(value) - reach)), float(scale.inverse(scale.forward(value) + reach))
