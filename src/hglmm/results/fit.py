"""The result of every estimator."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, generator
from hglmm.base.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    UnavailableError,
    check_alpha,
    check_count,
    choose,
    warn,
)
from hglmm.base.kinds import Seed
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators import history
from hglmm.estimators.bayes import cloning, diagnostics
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.starts import fixed_mode
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.problem import Problem
from hglmm.results import (
    draws,
    effects,
    few_groups,
    grids,
    loadings,
    matrices,
    new_rows,
    pointwise,
    prediction,
    residuals,
    tidy,
)
from hglmm.results.smooths import Smooths
from hglmm.results.summary import Summary, summarize
from hglmm.results.tidy import Names
from hglmm.results.wald import Degrees, Wald, critical_value, two_sided
from hglmm.runtime.parallel import Executor, Workers
from hglmm.runtime.threads import blas_threads
from hglmm.terms.term import random_terms


class Fit:
    """A fitted model. It is immutable, and its costly parts are computed on first use."""

    design: Design
    """The model as checked against its data. With `estimate`, it is all that an analysis or a plot reads."""
    estimate: Estimate
    """What the estimator found."""

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self.__dict__.update(design=design, estimate=estimate)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A fit is immutable, so '{name}' cannot be set.")

    def __reduce__(self) -> tuple[Any, ...]:
        """So that a fit can go to another process. To keep one, use `hglmm.save`."""
        return _unpickled, (cloudpickle.dumps((self.design, self.estimate)),)

    def __repr__(self) -> str:
        return f"<hglmm.Fit {self.formula!r}: {self.family}, {self.estimator}, {self.nobs:,} rows>"

    @property
    def formula(self) -> str:
        return self.design.formula.text

    @property
    def family(self) -> str:
        return self.design.likelihood.family.name

    @property
    def link(self) -> str:
        return self.design.likelihood.link.name

    @property
    def estimator(self) -> str:
        return self.estimate.estimator.name

    @property
    def method(self) -> str:
        return self.estimate.record.method

    @property
    def approximation(self) -> str | None:
        """The one that was used: "laplace", "ep" or "quadrature"; None for an estimator that needs none."""
        return self.estimate.record.approximation if self.estimate.estimator.uses_approximation else None

    @property
    def solver(self) -> str:
        """The solver that ran; "none" without latent terms."""
        return self.estimate.solver.name

    @property
    def converged(self) -> bool:
        return self.estimate.record.converged

    @property
    def notes(self) -> list[str]:
        """Plain sentences on whatever a reader of the results should know."""
        return [
            *self.design.notes,
            *self.estimate.record.notes,
            *self._smooths.notes,
            *few_groups.notes(self.design, self.estimate),
        ]

    @property
    def history(self) -> pd.DataFrame:
        """Each attempt that the fit made, in order.

        `part` is the first predictor of the block of observations that was fitted: a hurdle has two such blocks. `step`
        is "pilot", "search", "restarts", "correct" or "refine"; or the estimator's name, if it makes one attempt. Then
        come the `approximation`, the `solver`, the number of `evaluations`, the `llf` reached, less any penalty, and
        whether the search `converged`. `next` says why the fit went on as it did, and `work` is what the attempt
        took of the `budget`, counted in about seconds of one core.
        """
        return history.as_frame({one.block.parts[0]: one.estimate.history for one in self.estimate.blocks})

    @cached_property
    def _smooths(self) -> Smooths:
        return Smooths(self.design, self.estimate)

    @property
    def smooths(self) -> pd.DataFrame:
        """By label: `edf`, the effective degrees of freedom, and the `statistic` and `pvalue` of the test that the
        whole smooth is zero. A posterior has no test."""
        return self._smooths.table.copy()

    @property
    def nobs(self) -> int:
        return len(self.design.used)

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.design.kept)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.design.names, dtype=str)

    def _by_coefficient(self, kept: Array, name: str | None = None) -> pd.Series:
        values = np.full(len(self.design.names), np.nan)
        values[self.design.kept] = kept
        return pd.Series(values, self._names.view(), name=name, copy=False)

    def _errors(self, covariance: Array) -> Array:
        basis = self.estimate.basis
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", basis @ covariance, basis), 0))

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for aliased ones."""
        return self._by_coefficient(self.estimate.coefficients)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, corrected for the latent effects being estimated and not observed."""
        return self._by_coefficient(self._errors(self.estimate.covariance))

    @property
    def bse_naive(self) -> pd.Series:
        """The roots of the diagonal of (XᵀΣ⁻¹X)⁻¹, which treats η as observed. Without latent terms, `bse`."""
        naive, corrected = map(self._errors, (self.estimate.naive_covariance, self.estimate.covariance))
        return self._by_coefficient(np.where(naive < 1e-6 * corrected, 0.0, naive))  # The rest is rounding.

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @cached_property
    def _degrees(self) -> Array:
        return Wald(self.design, self.estimate, None).degrees(self.estimate.basis)

    @property
    def df_tests(self) -> pd.Series:
        """The degrees of freedom of each coefficient's test and limits: `df_resid`, or infinite for a GLM with known
        dispersion. In a default fit they are Satterthwaite's where few groups inform a coefficient."""
        return self._by_coefficient(self._degrees)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from t distributions with `df_tests` degrees of freedom."""
        return two_sided(self.tvalues, self.df_tests)

    def cov_params(self, *, df: Degrees = None, cluster: Any = None) -> pd.DataFrame:
        """With `cluster` or `df="kenward-roger"`, the covariance that `tidy` then uses."""
        basis, names, kept = self.estimate.basis, self.design.names, self.design.kept_names
        wald = Wald(self.design, self.estimate, df, cluster)
        covariance, unknown = basis @ wald.covariance @ basis.T, wald.has_no_error(basis)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return pd.DataFrame(covariance, kept, kept).reindex(index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for the coefficients: Wald limits, or a posterior's quantiles."""
        estimate, ends = self.estimate, np.full((len(self._names), 2), np.nan)
        reach = critical_value(alpha, self._degrees) * self._errors(estimate.covariance)
        centre = estimate.coefficients
        limits = estimate.combination_limits(estimate.basis, alpha)
        ends[self.design.kept] = np.transpose([centre - reach, centre + reach] if limits is None else limits)
        return pd.DataFrame(ends, self._names.view(), ["lower", "upper"])

    @property
    def hyperparams(self) -> pd.Series:
        """The hyperparameters by name, fixed and tied ones too."""
        shown = self.estimate.record.shown
        return pd.Series({name: shown[source] for name, source in self._hyperparameter_sources.items()}, dtype=float)

    @property
    def _hyperparameter_sources(self) -> dict[str, str]:
        """Each hyperparameter, with the one whose value it has: itself, unless it is tied."""
        shown, ties = self.estimate.record.shown, self.design.ties
        names = [*(item.name for term in self.design.terms for item in term.all_parameters), *shown]
        return {name: ties.get(name, name) for name in (names if ties else shown)}

    def covariance(self, label: str | None = None) -> pd.DataFrame:
        """The covariance matrix of a term's effects at one level or place, or with "residual" that of the residuals.
        `label` may be left out where there is one term. A residual for each arm has the arm first in its index."""
        return matrices.by_label(self.design, self.hyperparams.to_dict(), label, matrices.covariance)

    def correlation(self, label: str | None = None) -> pd.DataFrame:
        """The `covariance` as correlations. They are NaN for an effect with no variance."""
        return matrices.by_label(self.design, self.hyperparams.to_dict(), label, matrices.correlation)

    def loadings(self, label: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The loadings of an `rr` term, or of one with `loadings=`, by level and factor: `estimate`, `se`, `lower` and
        `upper`. Those above the diagonal are zero by convention, and have no error."""
        check_alpha(alpha)
        return loadings.table(self.estimate, loadings.term_with_loadings(self.design, label), alpha)

    def hyper_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits on the unconstrained scale, or a sampler's quantiles. NaN where fixed, undetermined or on
        a boundary."""
        check_alpha(alpha)
        limits, sources = self.estimate.hyper_limits(alpha), self._hyperparameter_sources
        limits = {name: ends for name, ends in limits.items() if name not in self.estimate.record.undetermined}
        ends = [limits.get(source, (np.nan, np.nan)) for source in sources.values()]
        return pd.DataFrame(ends, list(sources), ["lower", "upper"], float)

    @property
    def llf(self) -> float:
        """The maximized log-likelihood, restricted under `reml`, with all of its constants."""
        if self.estimate.record.llf is not None:
            return float(self.estimate.record.llf)
        if not self.design.likelihood.family.has_likelihood:
            raise UnavailableError(f"The {self.family} family has no likelihood, and so no llf, AIC or BIC.")
        raise self.estimate.lacks("likelihood, AIC or BIC")

    @property
    def llf_error(self) -> float:
        """About how far an approximate solver may have put `llf` off; 0 for an exact solver."""
        _ = self.llf
        return self.estimate.llf_error

    @property
    def n_params(self) -> int:
        """The coefficients and hyperparameters that were estimated."""
        return len(self.design.kept) + len(self.estimate.record.free)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self.n_params

    @cached_property
    def deviance(self) -> float:
        """Given the fitted latent effects, and not divided by a dispersion."""
        return float((self.used_residuals("deviance") ** 2).sum())

    @cached_property
    def null_deviance(self) -> float:
        """Of an intercept and the offset alone, with the family's own parameters as fitted."""
        self._check_deviance()
        likelihood, rows, values = self.estimate.likelihood, self.design.rows, self.estimate.record.values
        null = Problem.orthonormal(likelihood, (), Rows(np.ones((len(rows), 1)), rows.offset, {}))
        eta = self.estimate.record.eta
        guess = Guess(null.rows.matrix.T @ (eta - rows.offset) / len(rows), eta)
        return float(likelihood.unit_deviances(fixed_mode(null, values, guess).point.eta, values).sum())

    def _check_deviance(self) -> None:
        if not self.design.likelihood.family.exponential:
            self.estimate.require_distribution("deviance for this family")

    def used_residuals(self, kind: str, seed: Any = None) -> Array:
        """`residuals` at the rows of the likelihood alone."""
        record, likelihood = self.estimate.record, self.estimate.likelihood
        choose("kind of residual", kind, [*residuals.PLAIN, "quantile", "leave_one_out"])
        if kind == "leave_one_out":
            self.estimate.require_distribution("leave-one-out residuals")
            return residuals.leave_one_out(self.estimate, generator(seed))
        if kind == "quantile":
            self.estimate.require_distribution("quantile residuals")
            return residuals.quantile(likelihood, record.eta, record.values, generator(seed))
        if kind == "deviance":
            self._check_deviance()
        return residuals.PLAIN[kind](likelihood, record.eta, record.values)

    def residuals(self, kind: str = "deviance", *, seed: Any = None) -> pd.Series:
        """On the data's index: "response", "pearson", "deviance", "working", "quantile" or "leave_one_out".

        The last two are normal scores, randomized at ties by `seed`. "quantile" is given the fitted effects, which
        shrinks it. "leave_one_out" is under each row's prediction from the others, and is standard normal.
        """
        return self._by_row(self.used_residuals(kind, seed))

    @cached_property
    def pearson_chi2(self) -> float:
        return float((self.used_residuals("pearson") ** 2).sum())

    def _by_row(self, used: Array) -> pd.Series:
        values = np.full(len(self.design.frame), np.nan)
        values[self.design.used] = used
        return pd.Series(values, self.design.frame.index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean response on the data's index; NaN in rows that were dropped."""
        record = self.estimate.record
        fitted = self._by_row(self.estimate.likelihood.predicted.mean(record.eta, record.values))
        if len(idle := self.design.idle):
            terms = None if self.estimate.estimator.has_distribution else ()
            fitted.iloc[idle] = self.predict(terms=terms)["estimate"].to_numpy()[idle]
        return fitted

    def predict(
        self,
        new: Any = None,
        kind: str = "response",
        *,
        alpha: float = 0.05,
        terms: Sequence[str] | None = None,
        corrected: bool = True,
        progress: bool | None = None,
        part: str | None = None,
        above: float | None = None,
        per: float | None = None,
    ) -> Any:
        """`estimate`, `se`, `lower` and `upper` for each row of `new`, or of the data. An xarray grid of covariates
        gives a Dataset on the same grid.

        `kind` is "link"; "response", the mean at the predicted link; "expected", the mean averaged over the
        prediction error; or "observation", a new response. `terms` lists the latent terms to keep; smooths always stay.

        `above` adds the column `probability`: that the value exceeds this number.

        With `offset(log(births))`, `per=1000` gives the rate for each 1,000 births, and `above` is such a rate. With
        `offset(log(expected))`, `per=1` gives the relative risk.

        `corrected=False` gives the naive variance, which treats η as observed at the data.

        `part` picks "main", "zero" or "dispersion"; otherwise it is the whole response, with the error of every part,
        or the main link. An ordinal model also has `kind="probabilities"`, with a column for each level.
        """
        request = prediction.Request(kind, alpha, part, above, corrected, per)
        new, cells = grids.table_and_cells(self.design, new, new_rows.needed_columns(self.design, kind, terms, part))
        found = prediction.predict(self.design, self.estimate, new, request, terms, progress)
        return cells.as_layers(found) if cells else found

    def predict_draws(
        self,
        new: Any = None,
        n: int = 1000,
        kind: str = "response",
        *,
        terms: Sequence[str] | None = None,
        part: str | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Any:
        """`n` joint draws from the posterior at the rows of `new`, or of the data: a frame with a column for each. An
        xarray grid gives a DataArray with a `draw` dimension.

        `kind` is "link", "response" or "observation"; `terms` and `part` are as in `predict`. The same `seed` gives
        the same draws on `n_jobs` processes, or on an `executor` such as a Dask client.
        """
        design, workers, rng = self.design, Workers(n_jobs, executor, progress), generator(seed)
        new, cells = grids.table_and_cells(design, new, new_rows.needed_columns(design, kind, terms, part))
        index = (design.frame if new is None else new).index
        draws.require_memory(cells.count if cells else len(index), check_count("n", n))
        drawing = draws.Drawing(design, self.estimate, new, kind, terms, part)
        found = draws.table_of_draws(design, drawing, index, n, rng, workers)
        return cells.as_stack(found, kind) if cells else found

    def random_effects(self, label: str | None = None, *, alpha: float = 0.05, new: Any = None) -> Any:
        """A term's effects by level, area, time or location: `estimate`, `se`, `lower` and `upper`. The errors
        include the coefficients' uncertainty. `label` may be left out where there is one term, or one beside smooths.
        A smooth gives its curve at the data's values.

        With `new`, a table or a grid that needs only the term's own columns, they are the effects at its rows."""
        check_alpha(alpha)
        design, terms = self.design, {term.label: term for term in self.design.terms}
        usual = [term for term in random_terms(design.terms) if not term.is_residual] or list(design.terms)
        term = usual[0] if label is None and len(usual) == 1 else terms[choose("term", label, terms)]
        new, cells = grids.table_and_cells(design, new, design.point_columns(term))
        with blas_threads(self.estimate.posterior.parallel):
            if new is None:
                return effects.random_effects(design, self.estimate, term, alpha)
            found = effects.effects_at_rows(design, self.estimate, term, new, alpha)
        return cells.as_layers(found) if cells else found

    def simulate(self, n: int = 1, *, seed: Seed = None, conditional: bool = False, new: Any = None) -> Any:
        """`n` columns of new responses, at the rows of `new` or of the data. Latent effects are drawn afresh, unless
        `conditional` keeps the fitted ones. Smooths are always kept.

        New rows have no fitted effects, so there `conditional` draws them from the posterior, as `predict_draws` does.
        """
        design = self.design
        self.estimate.require_distribution("distribution to simulate from")
        effects.warn_of_weights(design.likelihood)
        if design.frequencies and new is None:
            warn(
                "One response is drawn for each row, whatever its frequency. For more, repeat the rows as new=.",
                DataWarning,
            )
        if conditional and new is not None:
            return self.predict_draws(new, n, "observation", seed=seed)
        new, cells = grids.table_and_cells(design, new, new_rows.needed_columns(design, "observation", None, None))
        draws.require_memory(cells.count if cells else len(design.frame if new is None else new), check_count("n", n))
        found = effects.simulate(design, self.estimate, new, n, generator(seed), fresh=not conditional)
        return cells.as_stack(found, "observation") if cells else found

    def to_arviz(self, log_likelihood: bool = False, *, container: bool = False) -> Any:
        """A sampler's draws by name, each by chain and draw, as a dict. With `container`, they are in ArviZ's own
        container, which its plots need from version 1.

        With `log_likelihood`, that container is also ready for `loo` and `compare`. It has the draws whose latent
        effects were kept, and each row's log-likelihood given those.

        ArviZ takes no / in a name, which becomes ÷, and keeps chain, draw and sample for itself, which get a _.
        """
        if log_likelihood:
            return pointwise.inference_data(self)
        posterior = pointwise.posterior(self.named_draws())
        return pointwise.as_container({"posterior": posterior}) if container else posterior

    def named_draws(self) -> list[tuple[str, Array]]:
        """Each parameter's own name, and its draws by chain and draw."""
        estimate = self.estimate
        if estimate.draws is None:
            raise UnavailableError(f"A fit by {estimate.title} has no draws. Those by sample() and fit_cloning() have.")
        drawn = np.concatenate([estimate.draws[0] @ estimate.basis.T, estimate.draws[1]], axis=2)
        return list(zip([*self.design.kept_names, *estimate.record.free], np.moveaxis(drawn, 2, 0), strict=True))

    @property
    def draws(self) -> pd.DataFrame:
        """A sampler's draws of the coefficients and the free hyperparameters, indexed by chain and draw."""
        named = dict(self.named_draws())
        index = pd.MultiIndex.from_product(map(range, next(iter(named.values())).shape), names=["chain", "draw"])
        return pd.DataFrame({name: one.ravel() for name, one in named.items()}, index)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A sampler's R-hat, effective sample sizes, Monte Carlo error, and Geweke and Heidelberger–Welch tests."""
        named = dict(self.named_draws())
        return diagnostics.table(np.stack(list(named.values()), axis=2), list(named))

    @property
    def cloning_diagnostics(self) -> pd.DataFrame:
        """By number of clones: the scaled largest eigenvalue, and the two normality statistics with their limits."""
        if self.estimate.cloning_table is None:
            raise UnavailableError(f"A fit by {self.estimate.title} has no clones. One by fit_cloning() has.")
        table = pd.DataFrame(self.estimate.cloning_table, columns=cloning.COLUMNS, copy=True)
        return table.astype({"clones": int}).set_index("clones")

    def tidy(
        self,
        effects: str = "fixed",
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        df: Degrees = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """A row for each parameter: `term`, `effect`, `estimate`, `se`, `statistic`, `df`, `pvalue`, `lower`, `upper`.

        Args:
            effects: "fixed" for the coefficients, "hyperparameters", or "all", which has the smooths' tests too.
            alpha: One minus the level of the limits.
            exponentiate: Give the coefficients as ratios, such as rate ratios or odds ratios.
            df: "satterthwaite", "kenward-roger", a number, or None for the fit's own degrees of freedom.
            cluster: A column, by name or as an array, for cluster-robust errors.
        """
        return tidy.tidy(self, effects, alpha, exponentiate, df, cluster)

    def glance(self) -> pd.DataFrame:
        """The fit in one row. What its estimator cannot give is NaN."""
        return tidy.glance(self)

    @property
    def model(self) -> Names:
        """The names that maketables and statsmodels' `summary_col` read."""
        return Names(self.design.formula.response.text, list(self.design.names))

    def summary(self, alpha: float = 0.05, *, df: Degrees = None, cluster: Any = None) -> Summary:
        """Prints as text, and shows as HTML in a notebook. `df` and `cluster` are as in `tidy`."""
        return summarize(self, alpha, df, cluster)


def fit_with_warnings(design: Design, estimate: Estimate) -> Fit:
    """Return a new fit, and warn of whatever calls it into doubt."""
    for alarm in estimate.record.alarms:
        warn(alarm, ConvergenceWarning)
    return Fit(design, estimate)


def _unpickled(parts: bytes) -> Fit:
    return Fit(*cloudpickle.loads(parts))


def checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"This takes a fit, such as hglmm.fit returns, not a {type(fit).__name__}.")
    return fit
