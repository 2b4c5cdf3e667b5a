"""Quasi-likelihood estimators, which fit a linear mixed model to pseudo-data again and again.

PQL linearizes about η with its latent effects. The marginal estimator linearizes about the fixed part alone, and
gives the pseudo-data the covariance s Σ s, where s² is the GLM's variance of each at a scale of 1.
"""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.design.predictors import Rows
from hglmm.estimators.block_estimate import BlockEstimate, Estimator, Working
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.estimators.record import Record
from hglmm.estimators.starts import Start, find_start
from hglmm.families import resolve
from hglmm.families.base import Response
from hglmm.likelihood.approximation import Method
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.laplace import Laplace, is_singular
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver

NOISE = "residual.variance"
_MAX_ROUNDS = 150
"""The rounds converge only linearly, and more slowly when damped."""
_TOLERANCE = 1e-6
"""The largest change in η, in the likelihood's unit, at which the rounds have settled."""
_INNER_TOLERANCE = 1e-8
"""The gain that each linear model's search may leave; small, so that its error does not keep η moving."""
_EARLY_ROUNDS = 3
"""The rounds that the pseudo-data need to take shape. Then further starts are tried again, and later a limit is
believed."""
_PARAMETER_SLACK = 10
"""How many times less exactly than η the family's parameter must settle, since it comes from a search."""
_CYCLE_ROUNDS = 8
_CYCLE_GAP = 0.02
"""A return to one of so many last values of η, within this share of the step, is a cycle."""
_SWING = 0.5
"""A step that undoes this share of the last one halves the damping factor."""
_LEAST_DAMPING = 0.0625
"""The smallest damping factor, which still makes progress."""
_LONGEST_STEP = 3
"""In units of η: a linearization does not hold farther."""
_RUNAWAY = 1e3
_RUNAWAY_AFTER = 10
"""A change in η this large, after so many rounds, will not come back."""
_LOG_REACH = 25
"""How far either way the log of a family's parameter is sought."""
_BISECTIONS = 45
"""The halvings that find it to 10⁻¹²."""
_SINGULAR = 1e-11
"""The share of the typical variance at which Σ is tested for full rank."""
_STAND_IN_NOISE = 1e-8
"""The share of the typical variance that stands in for a residual variance of zero."""


def _linear_problem(problem: Problem, response: Array, weights: Array, rows: Rows) -> Problem:
    """Return the Gaussian model of pseudo-data `response` (n,), whose noise has the variance `NOISE` / `weights`."""
    if not (np.isfinite(response).all() and np.isfinite(weights).all() and (weights > 0).all()):
        raise InfeasibleError("the pseudo-data are not finite")
    pseudo_data = Response(response, np.ones_like(weights), weights)
    return replace(problem, likelihood=Likelihood(*resolve("gaussian", None), pseudo_data), rows=rows)


class LinearizedEstimate(BlockEstimate):
    """An estimate from repeated linearization.

    `arrays` holds `about`, the η that the last pseudo-data were made at, and their residual variance `noise`.
    """

    shapes: ClassVar = {"about": "n", "noise": ""}

    @classmethod
    @abstractmethod
    def linearize(cls, problem: Problem, eta: Array, values: Values) -> Problem:
        """Return the linear mixed model of the pseudo-data about `eta`, (n,)."""

    @cached_property
    def inner(self) -> MaximumEstimate:
        """The last linear mixed model."""
        record = self.record
        terms = _term_parameters(self.problem, self.parameters)
        linear = self.linearize(self.problem, self.arrays["about"], record.values)
        noise = replace(linear.likelihood.parameters[0], start=float(self.arrays["noise"]))
        values = {item.name: record.values[item.name] for item in terms} | {NOISE: noise.start}
        free = [item.name for item in terms if item.name in record.free]
        bounds = {name: ends for name, ends in record.bounds.items() if name in free}
        if len(free) < len(record.free):
            # The residual variance stands for the family's own free parameter.
            free.append(NOISE)
        record = replace(record, values=values, shown=values, free=free, eta=linear.likelihood.rows.y, bounds=bounds)
        return MaximumEstimate(linear, self.solver, record, (*terms, noise))

    @property
    def covariance(self) -> Array:
        return self.inner.evaluation.projection.covariance

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        if not corrected:
            raise InputError(f"corrected=False belongs to a Laplace fit, not to one by {self.title}.")
        yield replace(self.inner.conditional, values=self.record.values)

    @property
    def working(self) -> Working:
        return self.inner.working

    def covariance_slopes(self, known: Collection[str] = ()) -> tuple[Array, Array]:
        return self.inner.covariance_slopes(known)

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        limits = self.inner.hyper_limits(alpha)
        if NOISE in limits:
            (own,) = (item for item in self.problem.likelihood.parameters if item.name in self.record.free)
            shares = np.array(limits.pop(NOISE)) / self.arrays["noise"]
            ends = sorted(_rescale_parameter(self.problem, self.record.eta, self.record.values, own, s) for s in shares)
            limits[own.name] = (ends[0], ends[1]) if np.isfinite(shares).all() else (np.nan, np.nan)
        return limits


class PqlEstimate(LinearizedEstimate):
    estimator = Estimator("pql", "model.fit_pql({})", can_refit=True)
    title = "penalized quasi-likelihood"

    @classmethod
    def linearize(cls, problem: Problem, eta: Array, values: Values) -> Problem:
        """Return the model of the response η + (y − μ)/μ′ with the weights μ′² / var(y), where μ′ = ∂μ/∂η."""
        likelihood = problem.likelihood
        response = eta + likelihood.working_residuals(eta, values)
        return _linear_problem(problem, response, likelihood.information(eta, values), problem.rows)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.inner.leave_one_out()


@dataclass(frozen=True)
class _Rescaled(Conditional):
    """Kriging of pseudo-data that were divided by s."""

    likelihood: Likelihood | None = None

    def scales(self, rows: Rows) -> Array:
        assert self.likelihood
        sizes = rows.sizes or Response(*np.ones((3, len(rows))))
        return _deviations(replace(self.likelihood, rows=sizes), rows.offset + rows.matrix @ self.beta, self.values)


def _deviations(likelihood: Likelihood, eta: Array, values: Values) -> Array:
    """Return the standard deviations of the pseudo-data, s = √var(y) / μ′, (n,)."""
    return np.sqrt(likelihood.variance(eta, values)) / likelihood.mean_slope(eta, values)


class QuasiEstimate(LinearizedEstimate):
    estimator = Estimator("quasi", "model.fit_quasi({})", can_refit=True, has_distribution=False)
    title = "marginal quasi-likelihood"

    @classmethod
    def linearize(cls, problem: Problem, eta: Array, values: Values) -> Problem:
        """Return the model of the response (η − offset + (y − μ)/μ′) / s on the design X / s, with unit weights."""
        rows = problem.rows
        scales = _deviations(problem.likelihood, eta, values)
        response = (eta - rows.offset + problem.likelihood.working_residuals(eta, values)) / scales
        rows = replace(rows, matrix=rows.matrix / scales[:, None], offset=np.zeros(len(rows)))
        return _linear_problem(problem, response, np.ones(len(rows)), rows)

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        for plain in super().conditionals(corrected=corrected):
            yield _Rescaled(**vars(plain), likelihood=self.problem.likelihood)

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, variance = self.inner.leave_one_out()
        scales = _deviations(self.problem.likelihood, self.arrays["about"], self.record.values)
        return self.problem.rows.offset + scales * mean, scales**2 * variance


def _term_parameters(problem: Problem, parameters: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    return parameters[: len(parameters) - len(problem.likelihood.parameters)]


def _rescale_parameter(problem: Problem, eta: Array, values: Values, item: Parameter, share: float) -> float:
    """Return the value of the family's parameter that multiplies its variances by `share`, on geometric average."""

    def level(log_value: float) -> float:
        return float(np.log(problem.likelihood.variance(eta, {**values, item.name: np.exp(log_value)})).mean())

    here = np.log(values[item.name])
    low, high = here - _LOG_REACH, here + _LOG_REACH
    target = level(here) + np.log(share)
    rising = level(here + 1) > level(here - 1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (level(middle) < target) == rising:
            low = middle
        else:
            high = middle
    return float(np.exp(middle))


class _Rounds:
    """The iteration that both estimators share, with its damping and its watch for cycles."""

    def __init__(self, start: Start, solver: Solver, method: Method, progress: Progress | None) -> None:
        self.start, self.solver, self.method, self.progress = start, solver, method, progress
        self.about = start.guess.eta
        """The η to linearize about."""
        self.history: list[Array] = []
        self.damping = 1.0
        self.evaluations = 0
        self.alarms: list[str] = []
        self.step: Array = np.zeros_like(self.about)

    def fit(self, linear: Problem, space: Space, values: Values) -> None:
        """Fit one round's linear mixed model from `values`, and keep its mode."""
        guess = Guess(self.start.guess.beta, linear.likelihood.rows.y)
        objective = Objective(Laplace(linear, self.solver, self.method, guess), space)
        restarts = len(self.history) in (0, _EARLY_ROUNDS)
        outcome = find_minimum(objective, values, restarts=restarts, tolerance=_INNER_TOLERANCE)
        self.mode = objective.at(outcome.x).mode
        self.inner_converged = outcome.converged
        self.evaluations += objective.approximation.evaluations

    def settled(self, eta: Array, other_change: float = 0.0) -> bool:
        """Move towards `eta`, and say whether to stop."""
        unit = self.start.problem.likelihood.unit
        step = eta - self.about
        size = float(np.abs(step).max()) / unit
        if self.progress:
            self.progress.advance(f"largest change {size:.2g}")
        if max(size, other_change) < _TOLERANCE:
            self.alarms = [] if self.inner_converged else ["The last linear mixed model did not converge."]
            return True
        recent = self.history[-_CYCLE_ROUNDS:-1]
        cycling = any(np.abs(eta - earlier).max() < _CYCLE_GAP * size * unit for earlier in recent)
        swinging = step @ self.step < -_SWING * (self.step @ self.step)
        if len(self.history) == _MAX_ROUNDS or (size > _RUNAWAY and len(self.history) > _RUNAWAY_AFTER):
            how = "cycled among a few estimates" if cycling else f"still moved η by {size:.2g}"
            self.alarms = [
                f"The iteration did not converge: after {len(self.history)} rounds it {how}. Try Model.fit()."
            ]
            return True
        if swinging or (cycling and step @ self.step < 0):
            self.damping = max(self.damping / 2, _LEAST_DAMPING)
        self.history.append(eta)
        length = min(self.damping, _LONGEST_STEP / size if size else 1)
        self.about = self.about + length * step
        self.step = step
        return False

    def record(self, space: Space, values: dict[str, float], eta: Array, hidden: tuple[str, ...] = ()) -> Record:
        shown = {name: value for name, value in space.reported(values).items() if name not in hidden}
        notes = [*self.solver.notes, *space.edge_notes(values), *self.alarms]
        if self.damping < 1:
            notes.append("The iteration swung to and fro, so its steps were damped.")
        return Record(
            method=self.method.name,
            values=values,
            shown=shown,
            free=space.names,
            beta=self.mode.point.beta,
            eta=eta,
            llf=None,
            converged=not self.alarms,
            notes=notes,
            alarms=self.alarms,
            bounds=space.bounds,
            evaluations=self.evaluations,
        )


def _check_family(likelihood: Likelihood, estimator: str) -> None:
    """Raise InputError unless a mean and a variance function describe the response."""
    family = likelihood.family
    is_censored = likelihood.rows.ends is not None
    if family.has_own_mean or len(family.parameters) > 1 or is_censored:
        raise InputError(
            f"{estimator} uses a mean and a variance alone, which lose what is special to "
            f"{'censored responses' if is_censored else family.name}. Use fit()."
        )


def _inner_space(space: Space, terms: tuple[Parameter, ...], noise: Parameter) -> Space:
    """Return the parameter space of the linear mixed model, with the user's constraints on the terms."""
    names = {item.name for item in terms}
    fix = {name: value for name, value in space.fixed.items() if name in names}
    bounds = {name: ends for name, ends in space.bounds.items() if name in names}
    return Space([*terms, noise], Constraints(fix, None, bounds))


def fit_pql(
    start: Start, solver: Solver, method: Method, constraints: Constraints, progress: Progress | None = None
) -> PqlEstimate:
    """Linearize about η, fit that linear mixed model, and move η to its mode, until η settles."""
    problem = start.problem
    space = Space(start.parameters, constraints)
    rounds = _Rounds(start, solver, method, progress)
    _check_family(problem.likelihood, "fit_pql")
    terms = _term_parameters(problem, start.parameters)
    values = dict(space.start)
    own = next((item for item in space.free if item not in terms), None)
    noise = resolve("gaussian", None)[0].parameters[0]
    with blas_threads(solver.parallel), np.errstate(all="ignore"):
        while True:
            # The family's parameter is moved until the pseudo-data's residual variance is 1, or it meets a limit.
            held = own is None or (own.name in space.at_edge(values) and len(rounds.history) > _EARLY_ROUNDS)
            inner = _inner_space(space, terms, replace(noise, name=NOISE, fixed=1.0 if held else None))
            rounds.fit(PqlEstimate.linearize(problem, rounds.about, values), inner, values | {NOISE: 1.0})
            found, before = rounds.mode.values, values
            values = values | {item.name: found[item.name] for item in terms}
            if own and not held:
                moved = _rescale_parameter(problem, rounds.about, values, own, found[NOISE])
                values[own.name] = float(np.clip(moved, *space.limits[space.names.index(own.name)]))
            change = abs(values[own.name] / before[own.name] - 1) / _PARAMETER_SLACK if own else 0
            if rounds.settled(rounds.mode.point.eta, change):
                break
    arrays = {"about": rounds.about, "noise": np.ones(())}
    return PqlEstimate(problem, solver, rounds.record(space, values, rounds.mode.point.eta), start.parameters, arrays)


def fit_quasi(
    start: Start, solver: Solver, method: Method, constraints: Constraints, progress: Progress | None = None
) -> QuasiEstimate:
    """Linearize about offset + Xβ, and fit that linear model with no residual noise, until Xβ settles."""
    problem = start.problem
    rounds = _Rounds(start, solver, method, progress)
    family, own = problem.likelihood.family, problem.likelihood.parameters
    _check_family(problem.likelihood, "fit_quasi")
    if any(term.is_smooth for term in problem.terms):
        raise InputError(
            "In fit_quasi the terms are the response's own covariance, so none can be a smooth. Use fit_pql()."
        )
    if not problem.terms:
        raise InputError("fit_quasi needs a latent term to carry the scale. With nugget() alone it fits a quasi GLM.")
    if own and family.unit_value is not None:
        if own[0].name in Space(start.parameters, constraints).fixed:
            raise InputError(f"fit_quasi has no '{own[0].name}': the terms' variances carry the scale.")
        own = (replace(own[0], fixed=family.unit_value),)
    values = Space([*_term_parameters(problem, start.parameters), *own], constraints).fixed
    if own and own[0].name not in values:
        raise InputError(f"fit_quasi cannot estimate '{own[0].name}', which shapes the variance. Give it with fix=.")
    with blas_threads(solver.parallel), np.errstate(all="ignore"):
        linear = QuasiEstimate.linearize(problem, rounds.about, values)
        terms = find_start(Problem.orthonormal(linear.likelihood, linear.terms, linear.rows)).parameters[:-1]
        space = Space([*terms, *own], constraints)
        values = dict(space.start)
        typical = problem.typical_variance(space.start)
        if is_singular(problem, solver.at(values), _SINGULAR * typical):
            raise InputError(
                "fit_quasi needs a covariance of full rank, and this one is singular, as when rows share a location "
                "or a group. Add nugget() to the formula."
            )
        noise = replace(linear.likelihood.parameters[0], fixed=_STAND_IN_NOISE * typical)
        inner = _inner_space(space, terms, noise)
        while True:
            rounds.fit(QuasiEstimate.linearize(problem, rounds.about, values), inner, values | inner.fixed)
            values |= {item.name: rounds.mode.values[item.name] for item in terms}
            eta = problem.rows.offset + problem.rows.matrix @ rounds.mode.point.beta
            if rounds.settled(eta):
                break
    record = rounds.record(space, values, eta, tuple(item.name for item in own if item.fixed is not None))
    return QuasiEstimate(
        problem, solver, record, space.parameters, {"about": rounds.about, "noise": np.array(noise.fixed)}
    )
