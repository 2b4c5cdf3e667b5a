"""Tests by simulation that allow for the parameters having been fitted, without a search for each simulated response.

A statistic varies less in the data than in responses simulated from the fit, since the fit has adapted to the data. So
each simulated response gets its own coefficients and latent effects, by Laplace's approximation at the fitted
hyperparameters. The statistic is then regressed on the scores of those hyperparameters, which say how far a search
would have moved them. The residual of the data is ranked among those of the simulations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hglmm.analysis.recensoring import censor_like_data
from hglmm.base import work
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, check_count
from hglmm.base.work import CALL, ENTRY
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.record import Record
from hglmm.families.base import Response
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.blocks import Block, split_into_blocks
from hglmm.likelihood.laplace import Laplace
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN, values_by_row
from hglmm.posterior.draws import PriorEffects
from hglmm.runtime import memory
from hglmm.runtime.parallel import Failure, Workers
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import make_solver
from hglmm.terms.term import random_terms

COUNTS = (199, 79, 39)
"""The default number of simulations is the largest of these that takes under `_WORK`."""
_WORK = 2e10 * ENTRY
_ROW_WORK = 10_000 * ENTRY
"""Of one row's predictive distribution."""
_RIDGE = 1e-6
"""Holds a coefficient that a simulated response would send to infinity."""
_MOST_FAILURES = 0.5
_MOST_OVERRUN = 100
"""A simulation that takes so many times the usual work counts as failed."""

Statistics = Callable[[Estimate], dict[str, Array]]


def repeated_rows(likelihood: Likelihood) -> Index:
    """Return the place of each observation's row, where weights may count a row several times."""
    rows, weights = np.arange(len(likelihood.rows.y)), likelihood.rows.weights
    if not likelihood.counts_rows:
        return rows
    if (weights != np.round(weights)).any():
        raise InputError("The weights count each row a fractional number of times, so no such data can be simulated.")
    memory.require(2000 * weights.sum(), f"Simulating {weights.sum():,.0f} observations", "Use trials or an offset.")
    return np.repeat(rows, weights.astype(np.intp))


def work_of_one(estimate: Estimate) -> float:
    """Return about the work of one simulation."""
    likelihood = estimate.problem.likelihood
    rows = likelihood.rows.weights.sum() if likelihood.counts_rows else len(likelihood.rows.y)
    return 30 * CALL + _ROW_WORK * rows + 2 * sum(one.solver.cost for one in estimate.block_estimates)


class _Replicator:
    """Evaluates the `statistics` and the covariates that they are regressed on, for the data or a simulated
    response."""

    def __init__(self, estimate: Estimate, statistics: Statistics) -> None:
        rows, self._fitted, self._statistics = repeated_rows(estimate.problem.likelihood), estimate, statistics
        self._problem, self._values = estimate.problem, estimate.record.values
        self._solvers = {place: (one.block.rows, one.estimate.solver) for place, one in enumerate(estimate.blocks)}
        self._effects = estimate.posterior.prior_effects()
        if self._problem.likelihood.counts_rows:
            repeated = self._problem.take(rows)
            self._problem, self._solvers = replace(repeated, likelihood=repeated.likelihood.each_once()), {}
            self._effects = PriorEffects(random_terms(repeated.terms), repeated.rows)
        self._fixed = {part: one[rows] for part, one in estimate.fixed_predictors.items()}

    def __call__(self, rng: np.random.Generator | None) -> tuple[dict[str, Array], Array]:
        """With no generator, they are for the data."""
        likelihood = self._problem.likelihood
        problem = (
            self._problem
            if rng is None
            else replace(self._problem, likelihood=replace(likelihood, rows=self._draw(rng)))
        )
        blocks = split_into_blocks(problem, full_rank=not likelihood.family.has_hurdle)
        with work.metered(), work.limited_to(_MOST_OVERRUN * work_of_one(self._fitted)):
            estimates, scores = zip(*(self._evaluate(place, block) for place, block in enumerate(blocks)), strict=True)
        estimate = Estimate(problem, blocks, estimates)
        with np.errstate(all="ignore"):
            return self._statistics(estimate), np.concatenate([*scores, *map(_describe_eta, estimates)])

    def _draw(self, rng: np.random.Generator) -> Response:
        likelihood = self._problem.likelihood
        drawn = {part: one[:, 0] for part, one in self._effects.added_to(self._fixed, self._values, 1, rng).items()}
        response = likelihood.draw(drawn[MAIN], values_by_row(likelihood.family, self._values, drawn), rng)
        if not np.ptp(response / likelihood.rows.trials):
            raise InputError("The simulated response is constant.")
        return censor_like_data(likelihood, response, self._values, rng)

    def _solver(self, place: int, block: Block) -> Solver:
        """Return a block's last solver, unless its rows have changed, as a hurdle's positive ones do."""
        if place not in self._solvers or not np.array_equal(self._solvers[place][0], block.rows):
            problem, choice = block.problem, self._fitted.block_estimates[place].solver.choice
            self._solvers[place] = block.rows, make_solver(choice, problem.terms, problem.rows.sites, len(problem.rows))
        return self._solvers[place][1]

    def _evaluate(self, place: int, block: Block) -> tuple[MaximumEstimate, Array]:
        """Return a block's estimate at the fitted hyperparameters, and the scores of those that were free."""
        fitted, likelihood, solver = (
            self._fitted.block_estimates[place],
            block.problem.likelihood,
            self._solver(place, block),
        )
        problem = Problem.orthonormal(likelihood, block.problem.terms, block.problem.rows)
        if {item.name for item in problem.parameters} != set(fitted.values):
            raise InputError("The simulated response leaves a coefficient aliased.")
        ridge = _RIDGE if likelihood.one_sided.any() and likelihood.link.whole_line else 0.0
        problem = replace(problem, ridge=problem.ridge + ridge, floored=fitted.problem.floored)
        # Further predictors start at zero, so each of the stacked rows starts at its share of the first.
        level, eta = (
            np.kron(likelihood.sums[:, 0], one) for one in np.broadcast_arrays(likelihood.level, likelihood.first_eta)
        )
        if not np.isfinite(level).all():
            raise InputError("The simulated response is all but constant, at an end of its range.")
        guess = Guess((level - problem.rows.offset) @ problem.rows.matrix / len(eta), eta)
        evaluation = Laplace(problem, solver, METHODS["reml"], guess)(fitted.values, None, fitted.record.free)
        record = Record(
            "reml", dict(fitted.values), {}, [], evaluation.beta, evaluation.mode.point.eta, None, converged=True
        )
        estimate = MaximumEstimate(problem, solver, record, fitted.parameters)
        estimate.evaluation = evaluation
        with np.errstate(all="ignore"):
            return estimate, evaluation.gradient(fitted.record.free) if fitted.record.free else np.zeros(0)


def _describe_eta(estimate: MaximumEstimate) -> Array:
    """Return the level and the spread of η, and how much its rows say. Most statistics depend on those too."""
    likelihood, eta = estimate.problem.likelihood, estimate.eta
    if likelihood.is_quadratic or not likelihood.one_sided.any():
        return np.array([eta.mean(), eta.std(), 0.0])
    weights = np.abs(estimate.working.weights)
    return np.array([np.sqrt(weights).mean(), np.sqrt(weights).std(), (weights / (1 + weights)).mean()])


@dataclass(frozen=True)
class Replicas:
    """Each of the `statistics`, and the `covariates`, in the data and then in each simulation: along their first
    axis."""

    statistics: dict[str, Array]
    covariates: Array

    @classmethod
    def simulate(
        cls, estimate: Estimate, statistics: Statistics, count: int | None, rng: np.random.Generator, workers: Workers
    ) -> "Replicas":
        estimate.require_distribution("distribution to simulate from")
        estimate.likelihood.distribution(estimate.record.eta, estimate.record.values)
        if count is None:
            count = next((one for one in COUNTS if one * work_of_one(estimate) < _WORK), COUNTS[-1])
        replicator = _Replicator(estimate, statistics)
        observed, *results = workers.map(
            "Simulating", replicator, [None, *rng.spawn(check_count("simulations", count, 19))]
        )
        kept = [one for one in results if not isinstance(one, Failure) and np.isfinite(one[1]).all()]
        if isinstance(observed, Failure) or len(kept) < (1 - _MOST_FAILURES) * count:
            reason = next(
                (one.reason for one in (observed, *results) if isinstance(one, Failure)), "Scores were infinite."
            )
            raise InputError(f"The model could not be evaluated on enough simulated responses. {reason}")
        found, covariates = zip(observed, *kept, strict=True)
        return cls({name: np.array([one[name] for one in found]) for name in found[0]}, np.array(covariates))

    def __len__(self) -> int:
        """The number of simulations."""
        return len(self.covariates) - 1

    def regress(self, values: Array) -> tuple[Array, Array]:
        """Return what the covariates predict of the data's `values`; and every residual, scaled to equal variance."""
        centred = self.covariates - self.covariates.mean(axis=0)
        spreads = centred.std(axis=0)
        varies = spreads > 1e-9 * np.abs(self.covariates).max(axis=0, initial=1e-300)
        axes, sizes, _ = np.linalg.svd(centred[:, varies] / spreads[varies], full_matrices=False)
        axes = axes[:, sizes > 1e-6 * sizes.max(initial=0)][:, : len(self) // 3]
        fitted = values.mean(axis=0) + axes @ (axes.T @ (values - values.mean(axis=0)))
        left = np.maximum(1 - 1 / len(values) - (axes**2).sum(axis=1), 1e-6)
        return fitted[0], ((values - fitted).T / np.sqrt(left)).T


def upper_tail(values: Array) -> float:
    """Return the share of the `values` that are above the first. That one and any ties count as half."""
    return float(np.mean((values > values[0]) + (values == values[0]) / 2))


def both_tails(values: Array) -> float:
    return 2 * min(upper_tail(values), upper_tail(-values))
