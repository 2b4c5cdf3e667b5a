"""The front door: a model from a formula and a table, and the ways to fit it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from hglmm.base.arrays import generator
from hglmm.base.errors import InputError, UnfittableError, check_count, choose
from hglmm.base.parameters import Constraints
from hglmm.design import areas, noise, pitfalls, sources, units
from hglmm.design.design import Design
from hglmm.design.preparation import prepare
from hglmm.design.r_options import refusing_r_options
from hglmm.estimators.bayes import runs
from hglmm.estimators.bayes.cloning import fit_cloning
from hglmm.estimators.bayes.priors import check_priors
from hglmm.estimators.block_estimate import BlockEstimate, Estimator
from hglmm.estimators.quasi_likelihood import PqlEstimate, QuasiEstimate
from hglmm.estimators.recipe import BlockRecipe
from hglmm.estimators.setup import Setup, Task, entries_for
from hglmm.families import link_notes
from hglmm.observations.parts import DETECTION, DISPERSION, ZERO
from hglmm.results.fit import Fit, fit_with_warnings
from hglmm.runtime.parallel import Workers
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.choice import Choice, solver_for_sampling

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
        weights: Prior weights, as a column's name or an array; or the trials, if a binomial response is a proportion.
            A row of zero weight is only predicted.
        context: The objects that the formula names, such as `{"W": edges}`.
        zero: A formula such as `"~ depth + (1 | site)"`, for the logit of the probability of an extra zero, or under a
            hurdle of any zero. A hurdle's default is the right side of `formula`, without its offsets.
        dispersion: A formula for the log of the family's variance, shape, precision or scale.
        frequencies: How many times each row occurs, as a column's name or an array. The fit is that of the repeated
            rows.
        residual: A covariance of the residuals within subjects, such as `"us(visit | id)"`, for the gaussian family.
        se: The known standard error of each response, as a column's name or an array, for the gaussian family.
        family_by: A column whose levels each have their own family and its parameters. `family` and `link` may then be
            dicts by level.
        unit: For the occupancy family, the column that says which site each row is a visit to.
        detection: For the occupancy family, a formula such as `"~ wind"` for the logit of the probability of detection.
        shapes: A GeoDataFrame of the areas' polygons, for maps. A column that it shares with `data` names the areas.
    """

    @refusing_r_options
    def __init__(
        self,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        link: str | Mapping[Any, str] | None = None,
        trials: Any = None,
        weights: Any = None,
        context: Mapping[str, Any] | None = None,
        zero: str | None = None,
        dispersion: str | None = None,
        frequencies: Any = None,
        residual: str | None = None,
        se: Any = None,
        family_by: str | None = None,
        unit: str | None = None,
        detection: str | None = None,
        shapes: Any = None,
    ) -> None:
        notes = link_notes(family, link)
        sizes = {"trials": trials, "weights": weights, "frequencies": frequencies, "se": se}
        sides = {ZERO: zero, DISPERSION: dispersion, DETECTION: detection}
        options = {**sizes, **sides, "residual": residual, "unit": unit}
        family, chosen_link = sources.resolve_by(family, link, family_by, data, options)
        noise.check_options(family, chosen_link, options)
        units.check_options(family, options)
        with blas_threads(parallel=False):
            given = prepare(formula, data, family, context, sizes, sides, residual, unit)
            self.design = Design(given, family, chosen_link, notes)
        pitfalls.refuse_misreadings(self.design.parts, self.design.frame.iloc[self.design.used])
        noise.refuse_residual_in_formula(self.design.predictors, family)
        if shapes is not None:
            areas.give_shapes(self.design, shapes)

    def __repr__(self) -> str:
        return f"<hglmm.Model {self.design.formula.text!r}: {self.design.likelihood.family.name}>"

    @cached_property
    def _setup(self) -> Setup:
        with blas_threads(parallel=False), self._blaming_the_offset():
            return Setup(self.design)

    @contextmanager
    def _blaming_the_offset(self) -> Iterator[None]:
        """Where a model cannot be evaluated, name a forgotten logarithm if that is the likely cause."""
        try:
            yield
        except UnfittableError:
            if advice := pitfalls.offset_advice(self.design.predictors, self.design.likelihood):
                raise InputError(f"The model cannot be fitted. {advice}") from None
            raise

    @property
    def hyperparameter_names(self) -> list[str]:
        """The keys of `fix`, `start`, `bounds` and `priors`."""
        return [parameter.name for parameter in self._setup.parameters]

    @refusing_r_options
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
        budget: float = 1.0,
        tie: Mapping[str, str] | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Maximize the likelihood, by the cheapest approximation that is sound.

        Args:
            method: "reml", "ml" or "ml-gls". The default is "reml" with latent terms and "ml" without; for binary rows
                it is "ml" too, unless the approximation is "laplace"; and for hurdle and ordinal models.
            approximation: "laplace", "ep" (expectation propagation), "quadrature" (for one grouping), or "auto",
                which corrects Laplace where a check finds it unsound. The default is "auto"; or "laplace" when a
                `method` is named, with a note if that is unsound.
            fix: Hyperparameters to hold, by name.
            start: Starting values, by name.
            bounds: Pairs (lower, upper) by name; None leaves a side at its default.
            solver: "auto", "dense", "sparse", "iterative", "vecchia", `Vecchia(neighbors)` or `Knots(count)`.
            restarts: Whether to try further starts where the likelihood may have another maximum. Without them a
                small, weakly determined model is fitted several times as fast.
            budget: The work that the search may take, as a multiple of the usual. That is some seconds for 500 rows,
                and grows with the model. A fit that runs out ends with its best result and a warning.
            tie: Hyperparameters that take another's value, such as `{"exponential_2.range": "exponential.range"}`.
            progress: Whether to show progress. By default a long fit does so on a terminal.
        """
        if not (isinstance(budget, int | float) and budget > 0):
            raise InputError(
                f"budget must be a positive number, such as 10 for ten times the usual work, not {budget!r}."
            )
        constraints = Constraints(fix, start, bounds, restarts, budget)
        if tie is not None:
            options = dict[str, Any](fix=fix, start=start, bounds=bounds, restarts=restarts, budget=budget)
            tied = self._tied(tie, constraints)
            return tied.fit(method, approximation=approximation, solver=solver, progress=progress, **options)
        design = self.design
        if design.terms or method not in (None, "ml"):
            design.require_likelihood()
        design.require_separate_noise(constraints)
        if method == "ml-gls" and not self._setup.is_plain:
            raise InputError("method='ml-gls' serves a model with one predictor and no cuts. Use 'ml' or 'reml'.")

        def recipe(task: Task) -> BlockRecipe:
            # One block of a hurdle may have no latent terms, and so nothing for quadrature to do.
            is_idle = approximation == "quadrature" and design.terms and not task.block.problem.terms
            own, usual_method = "laplace" if is_idle else approximation, design.likelihood.family.default_method
            return BlockRecipe.for_likelihood(task.block, method, own, solver, task.constraints, usual_method)

        return self._run(recipe, constraints, progress)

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
        return self._quasi(QuasiEstimate.estimator, method, solver, Constraints(fix, start, bounds), progress)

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
        constraints = Constraints(fix, start, bounds)
        self.design.require_separate_noise(constraints)
        return self._quasi(PqlEstimate.estimator, method, solver, constraints, progress)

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

    def _tied(self, tie: Mapping[str, str], constraints: Constraints) -> "Model":
        """Return the model with these ties."""
        model = object.__new__(Model)
        model.design = self.design.tied(tie)
        for option in ("fix", "start", "bounds"):
            for name in set(model.design.ties) & set(entries_for(tie, getattr(constraints, option)) or ()):
                raise InputError(f"'{name}' is tied to '{model.design.ties[name]}', so give {option} for that one.")
        return model

    def _run(self, recipe: Callable[[Task], BlockRecipe], constraints: Constraints, progress: bool | None) -> Fit:
        with Progress("Fitting", progress) as shown, self._blaming_the_offset():
            estimate = self._setup.estimate(constraints, lambda task: recipe(task).fit(task.start, shown))
        return fit_with_warnings(self.design, estimate)

    def _quasi(
        self, estimator: Estimator, method: str, solver: Choice, constraints: Constraints, progress: bool | None
    ) -> Fit:
        method = choose("method", method, ("reml", "ml"))
        if self.design.residual or self.design.outcome.errors:
            raise InputError(f"fit_{estimator.name} serves neither residual= nor se=. Use fit(), which is exact here.")
        if not self._setup.is_plain:
            raise InputError(
                f"fit_{estimator.name} uses one mean and one variance, so it serves no model with cuts, a hurdle, "
                "zero=, dispersion= or detection=. Use fit()."
            )
        return self._run(lambda task: BlockRecipe(estimator, method, solver, task.constraints), constraints, progress)

    def _sampled(
        self,
        sampler: Callable[..., BlockEstimate],
        solver: Choice,
        constraints: Constraints,
        priors: Any,
        *more: object,
    ) -> Fit:
        self.design.require_likelihood()
        self.design.require_separate_noise(constraints)
        if any(start.problem.likelihood.is_stacked for start in self._setup.starts):
            raise InputError(
                "The samplers cannot serve latent terms in dispersion=, or in the zero= of a family that is no "
                "hurdle. Use fit(), and then hglmm.integrate() for a posterior."
            )
        check_priors(priors, self._setup.parameters, self._setup.coefficients)

        def sampled(task: Task) -> BlockEstimate:
            problem = task.start.problem
            own = entries_for([*task.names, *(item.name for item in task.start.parameters)], priors)
            engine = solver_for_sampling(solver, problem.terms, problem.rows.sites, len(problem.rows))
            return sampler(task.start, engine, task.constraints, task.names, own, *more)

        return fit_with_warnings(self.design, self._setup.estimate(constraints, sampled))


def _settings(draws: int, chains: int, seed: Any, workers: Workers) -> runs.Settings:
    return runs.Settings(check_count("draws", draws, 20), check_count("chains", chains), generator(seed), workers)


_MODEL_OPTIONS = (
    "link",
    "trials",
    "weights",
    "context",
    "zero",
    "dispersion",
    "frequencies",
    "residual",
    "se",
    "family_by",
    "unit",
    "detection",
    "shapes",
)
_FIT_OPTIONS = ("method", "approximation", "fix", "start", "bounds", "solver", "restarts", "budget", "tie", "progress")


@refusing_r_options
def fit(formula: str, data: Any, family: Any = "gaussian", **options: Any) -> Fit:
    """Build a `Model` and call its `fit`. The options are those of both."""
    for name in options:
        choose("option", name, (*_MODEL_OPTIONS, *_FIT_OPTIONS))
    model = Model(formula, data, family, **{name: options.pop(name) for name in _MODEL_OPTIONS if name in options})
    return model.fit(**options)
