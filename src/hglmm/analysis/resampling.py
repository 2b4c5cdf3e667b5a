"""The parametric bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis.recensoring import recensored
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import InputError, check_alpha, check_count
from hglmm.estimators.composite import CompositeRecipe, recipe_of
from hglmm.estimators.recipe import Recipe
from hglmm.observations.linked import MAIN, varied
from hglmm.results.effects import Fresh
from hglmm.results.fit import Fit, checked
from hglmm.runtime.parallel import Failure, Workers, count_failures
from hglmm.solvers.base import Prior
from hglmm.solvers.choice import without_smooths
from hglmm.terms.term import random_terms


@dataclass(frozen=True)
class Bootstrap:
    """`summary` has each parameter's `estimate`, `bias`, `se`, and percentile limits `lower` and `upper`.
    `draws` has the estimates from each replicate, without the `failed` ones."""

    summary: pd.DataFrame
    draws: pd.DataFrame
    failed: int

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{len(self.draws)} replicates, and {self.failed} that failed"


@dataclass
class _Replicate:
    recipe: Recipe | CompositeRecipe
    fixed: dict[str, Array]
    values: dict[str, float]

    @cached_property
    def fresh(self) -> Fresh:
        return Fresh(random_terms(self.recipe.problem.terms), self.recipe.problem.rows, self.fixed, self.values)

    @cached_property
    def prior(self) -> Prior | None:
        """Of all the terms together, where the model has one predictor."""
        return without_smooths(self.recipe.make_solver()).at(self.values) if isinstance(self.recipe, Recipe) else None

    def __call__(self, rng: np.random.Generator) -> Array:
        problem, likelihood = self.recipe.problem, self.recipe.problem.likelihood
        drawn = {MAIN: self.fixed[MAIN][:, None] + self.prior.draw(1, rng)} if self.prior else self.fresh.draw(1, rng)
        values = varied(likelihood.family, self.values, {part: one[:, 0] for part, one in drawn.items()})
        rows = recensored(likelihood, likelihood.draw(drawn[MAIN][:, 0], values, rng), rng)
        if not np.ptp(rows.proportion):
            raise InputError("The simulated response is constant.")
        estimate = self.recipe.run(replace(problem, likelihood=replace(likelihood, rows=rows)))
        beta = estimate.basis @ estimate.record.beta
        return np.append(problem.basis @ beta if self.prior else beta, list(estimate.record.shown.values()))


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
    estimate, record = checked(fit).estimate, fit.estimate.record
    check_alpha(alpha)
    estimate.require_distribution("distribution to simulate from")
    estimate.likelihood.distribution(record.eta, record.values)
    if fit.design.likelihood.counts_rows:
        raise InputError(
            f"The {fit.family} family's weights count a row as several observations, but a bootstrap draws one for "
            "each row. Repeat the rows and fit without weights, or use trials or an offset."
        )
    work = _Replicate(recipe_of(estimate, "bootstrap"), estimate.fixed_predictors, record.values)
    results = Workers(n_jobs, executor, progress).map(
        "Bootstrapping", work, generator(seed).spawn(check_count("n", n, 2))
    )
    failed, found = count_failures(results, "refits"), pd.concat([fit.params.dropna(), fit.hyperparams])
    sound = {place: one for place, one in enumerate(results) if not isinstance(one, Failure)}
    draws = pd.DataFrame(list(sound.values()), list(sound), found.index)
    for item in estimate.space.free:
        if item.period and item.name not in record.bounds:
            draws[item.name] -= item.period * ((draws[item.name] - found[item.name]) / item.period).round()
    summary = {"estimate": found, "bias": draws.mean() - found, "se": draws.std()}
    summary |= {"lower": draws.quantile(alpha / 2), "upper": draws.quantile(1 - alpha / 2)}
    return Bootstrap(pd.DataFrame(summary), draws, failed)
