"""The parametric bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis.recensoring import censor_like_data
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import InputError, check_alpha, check_count
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN, values_by_row
from hglmm.posterior.draws import PriorEffects
from hglmm.results.fit import Fit, checked
from hglmm.runtime.parallel import Failure, Workers, count_failures
from hglmm.solvers.choice import make_solver
from hglmm.terms.term import random_terms


@dataclass(frozen=True)
class Bootstrap:
    """The result of a parametric bootstrap.

    `summary` has each parameter's `estimate`, `bias`, `se`, and percentile confidence limits `lower` and `upper`.
    `draws` has the estimates from each replicate, without the `failed` ones."""

    summary: pd.DataFrame
    draws: pd.DataFrame
    failed: int

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{len(self.draws)} replicates, and {self.failed} that failed"


@dataclass
class _Replicate:
    """Simulates one response and refits it. `fixed` has each predictor without its random effects."""

    recipe: Recipe
    fixed: dict[str, Array]
    values: dict[str, float]

    @cached_property
    def effects(self) -> PriorEffects:
        """The sampler of latent effects. It is made on first use, so that each worker builds its own solver."""
        problem = self.recipe.problem
        solver = None
        if not problem.rows.others:
            solver = make_solver(self.recipe.blocks[0].solver, problem.terms, problem.rows.sites, len(problem.rows))
        return PriorEffects(random_terms(problem.terms), problem.rows, solver)

    def __call__(self, rng: np.random.Generator) -> Array:
        likelihood = self.recipe.problem.likelihood
        drawn = {part: one[:, 0] for part, one in self.effects.added_to(self.fixed, self.values, 1, rng).items()}
        response = likelihood.draw(drawn[MAIN], values_by_row(likelihood.family, self.values, drawn), rng)
        rows = censor_like_data(likelihood, response, self.values, rng)
        if not np.ptp(rows.proportion):
            raise InputError("The simulated response is constant.")
        estimate = self.recipe.refit(likelihood=replace(likelihood, rows=rows))
        return np.append(estimate.coefficients, list(estimate.record.shown.values()))


def bootstrap(
    fit: Fit,
    n: int = 200,
    *,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate `n` responses from the fit, with fresh latent effects, and fit each by the same method.

    The same `seed` gives the same numbers on `n_jobs` processes, or on an `executor` such as a Dask client.
    """
    estimate = checked(fit).estimate
    record = estimate.record
    check_alpha(alpha)
    estimate.require_distribution("distribution to simulate from")
    estimate.likelihood.distribution(record.eta, record.values)
    if fit.design.likelihood.counts_rows:
        raise InputError(
            f"The {fit.family} family's weights count a row as several observations, but a bootstrap draws one for "
            "each row. Repeat the rows and fit without weights, or use trials or an offset."
        )
    work = _Replicate(Recipe.of(estimate, "bootstrap"), estimate.fixed_predictors, record.values)
    results = Workers(n_jobs, executor, progress).map(
        "Bootstrapping", work, generator(seed).spawn(check_count("n", n, 2))
    )
    failed = count_failures(results, "refits")
    found = pd.concat([fit.params.dropna(), fit.hyperparams])
    succeeded = {place: one for place, one in enumerate(results) if not isinstance(one, Failure)}
    draws = pd.DataFrame(list(succeeded.values()), index=list(succeeded), columns=found.index)
    for item in estimate.space.free:
        if item.period and item.name not in record.bounds:
            # An angle is moved by whole periods to lie nearest to its estimate.
            draws[item.name] -= item.period * ((draws[item.name] - found[item.name]) / item.period).round()
    summary = {
        "estimate": found,
        "bias": draws.mean() - found,
        "se": draws.std(),
        "lower": draws.quantile(alpha / 2),
        "upper": draws.quantile(1 - alpha / 2),
    }
    return Bootstrap(pd.DataFrame(summary), draws, failed)
