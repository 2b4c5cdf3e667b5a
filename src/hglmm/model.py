"""The front door: a model from a formula and a table, and the ways to fit it."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from hglmm.base.arrays import generator
from hglmm.base.errors import ConvergenceWarning, InputError, check_count, choose, warn
from hglmm.base.parameters import Constraints
from hglmm.design.design import Design
from hglmm.estimators import soundness
from hglmm.estimators.bayes import runs
from hglmm.estimators.bayes.cloning import fit_cloning
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import run_estimator
from hglmm.estimators.starts import Start, first_look
from hglmm.likelihood.laplace import METHODS
from hglmm.likelihood.problem import Problem
from hglmm.results.fit import Fit
from hglmm.runtime.parallel import Workers
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver
from hglmm.solvers.choice import dense_only, for_sampling, make_solver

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
            self._design = Design(formula, data, family, link, trials, weights, context)

    def __repr__(self) -> str:
        return f"<hglmm.Model {self._design.formula.text!r}: {self._design.likelihood.family.name}>"

    @cached_property
    def _start(self) -> Start:
        design = self._design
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
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Any = "auto",
        restarts: bool = True,
        progress: bool | None = None,
    ) -> Fit:
        """Maximize the Laplace approximation to the likelihood.

        Args:
            method: "reml" (the default with latent terms), "ml" (the default without), or "ml-gls".
            fix: Hyperparameters to hold, by name.
            start: Starting values, by name.
            bounds: Pairs (lower, upper) by name; None leaves a side at its default.
            solver: "auto", "dense", "sparse", "vecchia" or `Vecchia(neighbors)`.
            restarts: Whether to try further starts where the likelihood may have another maximum. Without them a
                small, weakly determined model is fitted several times as fast.
            progress: Whether to show progress. By default a long fit does so on a terminal.
        """
        design, constraints = self._design, Constraints(fix, start, bounds, restarts)
        chosen = METHODS[choose("method", ("reml" if design.terms else "ml") if method is None else method, METHODS)]
        if design.terms or chosen.integrates:
            self._check_likelihood()
        self._check_identifiable(constraints)
        solver = dense_only(solver, "method='ml-gls'") if chosen.substitutes else solver
        return self._run("laplace", chosen.name, constraints, solver, progress)

    def fit_quasi(
        self,
        method: str = "reml",
        *,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Any = "auto",
        progress: bool | None = None,
    ) -> Fit:
        """Marginal spatial quasi-likelihood: the terms' covariance, scaled by the family's variance, is the
        response's own. `method` is "reml" or "ml"; the other options are those of `fit`."""
        method = choose("method", method, ("reml", "ml"))
        return self._run("quasi", method, Constraints(fix, start, bounds), solver, progress)

    def fit_pql(
        self,
        method: str = "reml",
        *,
        fix: Numbers = None,
        start: Numbers = None,
        bounds: Bounds = None,
        solver: Any = "auto",
        progress: bool | None = None,
    ) -> Fit:
        """Penalized quasi-likelihood. `method` is "reml" or "ml"; the other options are those of `fit`."""
        self._check_identifiable(constraints := Constraints(fix, start, bounds))
        return self._run("pql", choose("method", method, ("reml", "ml")), constraints, solver, progress)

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
        solver: Any = "auto",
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
        self._check_identifiable(constraints := Constraints(fix, start, bounds))
        settings = _settings(draws, chains, seed, Workers(n_jobs, executor, progress))
        estimate = runs.sample(self._start, self._sampling_solver(solver), constraints, self._names, priors, settings)
        estimate.record = estimate.record.alarmed(soundness.prior_alarms(self._start, estimate))
        return self._finish(estimate)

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
        solver: Any = "auto",
        n_jobs: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        """Exact maximum likelihood by data cloning. With `clones="auto"` their number is raised until the
        posterior is narrow and normal. The other options are those of `sample`."""
        count = None if clones == "auto" else check_count("clones, unless it is 'auto',", clones)
        self._check_identifiable(constraints := Constraints(fix, start, bounds))
        settings = _settings(draws, chains, seed, Workers(n_jobs, executor, progress))
        engine = self._sampling_solver(solver)
        return self._finish(fit_cloning(self._start, engine, constraints, self._names, priors, settings, count))

    @property
    def _names(self) -> list[str]:
        return [self._design.names[place] for place in self._design.kept]

    def _run(self, estimator: str, method: str, constraints: Constraints, solver: Any, progress: bool | None) -> Fit:
        design = self._design
        with blas_threads(False):
            engine = make_solver(solver, design.terms, design.rows.sites, len(design.rows))
        with Progress("Fitting", progress) as shown:
            run = partial(run_estimator, estimator, self._start, engine, method, progress=shown)
            estimate = soundness.determined(self._start, constraints, run)
        return self._finish(estimate)

    def _sampling_solver(self, choice: Any) -> Solver:
        self._check_likelihood()
        if not (self._names or self._start.parameters):
            raise InputError("The model has no parameters to sample.")
        return for_sampling(choice, self._design.terms, self._design.rows.sites, len(self._design.rows))

    def _check_likelihood(self) -> None:
        if not (family := self._design.likelihood.family).has_likelihood:
            raise InputError(
                f"The {family.name} family has no likelihood, so it serves only a GLM by fit(), fit_pql() and "
                "fit_quasi(). Use one of those, or a family such as negative_binomial."
            )

    def _check_identifiable(self, constraints: Constraints) -> None:
        likelihood = self._design.likelihood
        if not likelihood.is_quadratic or np.ptp(likelihood.rows.weights):
            return
        fixed = constraints.checked(self._start.parameters)[0]
        for term in self._design.row_level_terms():
            if not {term.parameters[0].name, likelihood.parameters[0].name} & set(fixed):
                raise InputError(
                    f"{term.text} gives every row an effect of its own, and with the gaussian family its variance "
                    "cannot be told apart from the residual variance. Remove the term, or fix one of the two."
                )

    def _finish(self, estimate: Estimate) -> Fit:
        estimate.record = estimate.record.alarmed(soundness.coefficient_alarms(self._start, estimate, self._names))
        for alarm in estimate.record.alarms:
            warn(alarm, ConvergenceWarning)
        return Fit(self._design, estimate)


def _settings(draws: int, chains: int, seed: Any, workers: Workers) -> runs.Settings:
    return runs.Settings(check_count("draws", draws, 20), check_count("chains", chains), generator(seed), workers)


_MODEL_OPTIONS = ("link", "trials", "weights", "context")
_FIT_OPTIONS = ("method", "fix", "start", "bounds", "solver", "restarts", "progress")


def fit(formula: str, data: Any, family: Any = "gaussian", **options: Any) -> Fit:
    """Build a `Model` and call its `fit`. The options are those of both."""
    for name in options:
        choose("option", name, (*_MODEL_OPTIONS, *_FIT_OPTIONS))
    model = Model(formula, data, family, **{name: options.pop(name) for name in _MODEL_OPTIONS if name in options})
    return model.fit(**options)
