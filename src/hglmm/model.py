"""The front door: a model from a formula and a table, and the ways to fit it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from hglmm.base.arrays import generator
from hglmm.base.errors import check_count, choose
from hglmm.base.parameters import Constraints
from hglmm.design.design import Design
from hglmm.estimators.bayes import runs
from hglmm.estimators.bayes.cloning import fit_cloning
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.estimators.starts import Start, first_look
from hglmm.likelihood.problem import Problem
from hglmm.results.fit import Fit, announced
from hglmm.runtime.parallel import Workers
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.choice import Choice, for_sampling

Numbers = Mapping[str, float] | None
Bounds = Mapping[str, Sequence[float | None]] | None


class Model:
    """A generalized linear mixed model, checked against its data.

    Args:
        formula: The response, the fixed part, offsets and latent terms: `"count ~ z + exponential(x, y)"`.
        data: A pandas or polars frame, a GeoDataFrame, or a dict of columns. It is never modified.
        family: A family's name, or a subclass of `Family`.
        link: A link's name; by default the family's first.
        trials: The binomial trials, as a column's name or an array.
        weights: Prior weights, as a column's name or an array. A row of zero weight is only predicted.
        context: The objects that the formula names, such as `{"W": edges}`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        link: str | None = None,
        trials: Any = None,
        weights: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        with blas_threads(False):
            self.design = Design(formula, data, family, link, trials, weights, context)

    def __repr__(self) -> str:
        return f"<hglmm.Model {self.design.formula.text!r}: {self.design.likelihood.family.name}>"

    @cached_property
    def _start(self) -> Start:
        design = self.design
        with blas_threads(False):
            return first_look(Problem.orthonormal(design.likelihood, design.terms, design.rows))

    @property
    def hyperparameter_names(self) -> list[str]:
        """The keys of `fix`, `start`, `bounds` and `priors`."""
        return [parameter.name for parameter in self._start.parameters]

    def fit(
        self,
        method: str | None = None,
        *,
        approximation: str | None = None,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Choice = "auto",
        restarts: bool = True,
        progress: bool | None = None,
    ) -> Fit:
        """Maximize the likelihood, by the cheapest approximation that is sound.

        Args:
            method: "reml", "ml" or "ml-gls". The default is "reml" with latent terms and "ml" without; for binary rows
                it is "ml" too, unless the approximation is "laplace".
            approximation: "laplace", "ep" (expectation propagation), "quadrature" (for one grouping), or "auto",
                which corrects Laplace where a check finds it unsound. The default is "auto"; or "laplace" when a
                `method` is named, with a note if that is unsound.
            fix: Hyperparameters to hold, by name.
            start: Starting values, by name.
            bounds: Pairs (lower, upper) by name; None leaves a side at its default.
            solver: "auto", "dense", "sparse", "vecchia" or `Vecchia(neighbors)`.
            restarts: Whether to try further starts where the likelihood may have another maximum. Without them a
                small, weakly determined model is fitted several times as fast.
            progress: Whether to show progress. By default a long fit does so on a terminal.
        """
        constraints = Constraints(fix, start, bounds, restarts)
        recipe = Recipe.for_likelihood(self._start.problem, method, approximation, solver, constraints)
        if self.design.terms or recipe.method != "ml":
            self.design.require_likelihood()
        self.design.require_separate_noise(constraints)
        return self._run(recipe, progress)

    def fit_quasi(
        self,
        method: str = "reml",
        *,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Choice = "auto",
        progress: bool | None = None,
    ) -> Fit:
        """Marginal spatial quasi-likelihood: the terms' covariance, scaled by the family's variance, is the
        response's own. `method` is "reml" or "ml"; the other options are those of `fit`."""
        method = choose("method", method, ("reml", "ml"))
        return self._run(
            Recipe(self._start.problem, "quasi", method, solver, Constraints(fix, start, bounds)), progress
        )

    def fit_pql(
        self,
        method: str = "reml",
        *,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Choice = "auto",
        progress: bool | None = None,
    ) -> Fit:
        """Penalized quasi-likelihood. `method` is "reml" or "ml"; the other options are those of `fit`."""
        self.design.require_separate_noise(constraints := Constraints(fix, start, bounds))
        method = choose("method", method, ("reml", "ml"))
        return self._run(Recipe(self._start.problem, "pql", method, solver, constraints), progress)

    def sample(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        priors: Mapping[str, Any] | None = None,
        seed: Any = None,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Choice = "auto",
        n_jobs: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        """Draw from the Bayesian posterior. `params` are its means, and `bse` its standard deviations.

        Args:
            draws: The draws kept from each chain. They are spaced further apart until the Monte Carlo error is small.
            chains: The number of chains.
            priors: Frozen scipy.stats distributions, by the name of a hyperparameter or a coefficient.
            seed: The same seed gives the same draws, however the chains are run.
            n_jobs: The number of processes for the chains.
            executor: A Dask client or a `concurrent.futures.Executor` to run them on.
        """
        settings = _settings(draws, chains, seed, Workers(n_jobs, executor, progress))
        return self._sampled(runs.sample, solver, Constraints(fix, start, bounds), priors, settings)

    def fit_cloning(
        self,
        clones: int | str = "auto",
        *,
        draws: int = 500,
        chains: int = 4,
        priors: Mapping[str, Any] | None = None,
        seed: Any = None,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Choice = "auto",
        n_jobs: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        """Exact maximum likelihood by data cloning. With `clones="auto"` their number is raised until the
        posterior is narrow and normal. The other options are those of `sample`."""
        count = None if clones == "auto" else check_count("clones, unless it is 'auto',", clones)
        settings = _settings(draws, chains, seed, Workers(n_jobs, executor, progress))
        return self._sampled(fit_cloning, solver, Constraints(fix, start, bounds), priors, settings, count)

    def _run(self, recipe: Recipe, progress: bool | None) -> Fit:
        with Progress("Fitting", progress) as shown:
            estimate = recipe.fit(self._start, shown)
        return announced(self.design, self._start, estimate)

    def _sampled(
        self, sampler: Callable[..., Estimate], solver: Choice, constraints: Constraints, *more: object
    ) -> Fit:
        design = self.design
        design.require_likelihood()
        design.require_separate_noise(constraints)
        engine = for_sampling(solver, design.terms, design.rows.sites, len(design.rows))
        return announced(design, self._start, sampler(self._start, engine, constraints, design.kept_names, *more))


def _settings(draws: int, chains: int, seed: Any, workers: Workers) -> runs.Settings:
    return runs.Settings(check_count("draws", draws, 20), check_count("chains", chains), generator(seed), workers)


_MODEL_OPTIONS = ("link", "trials", "weights", "context")
_FIT_OPTIONS = ("method", "approximation", "fix", "start", "bounds", "solver", "restarts", "progress")


def fit(formula: str, data: Any, family: Any = "gaussian", **options: Any) -> Fit:
    """Build a `Model` and call its `fit`. The options are those of both."""
    for name in options:
        choose("option", name, (*_MODEL_OPTIONS, *_FIT_OPTIONS))
    model = Model(formula, data, family, **{name: options.pop(name) for name in _MODEL_OPTIONS if name in options})
    return model.fit(**options)
