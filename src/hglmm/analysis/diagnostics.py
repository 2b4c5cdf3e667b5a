"""Goodness of fit, by the deviance and by Pearson's statistic."""

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.autocorrelation import moran
from hglmm.analysis.replicas import Replicas, upper_tail
from hglmm.analysis.variogram import variogram
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import InputError
from hglmm.base.kinds import Seed
from hglmm.estimators.estimate import Estimate
from hglmm.results.fit import Fit, checked
from hglmm.results.noted import with_notes
from hglmm.runtime.parallel import Executor, Workers

__all__ = ["goodness_of_fit", "moran", "variogram"]  # The last two were released from here.

_LEAST_VARIANCE = 1e-12
"""Of a group's count, which is zero where all its probabilities are 0 or 1."""
_SMALLEST_VARIANCE, _SLIGHT_BIAS = 2.0, 0.1
"""χ² holds for counts if each has the first variance, and the deviance's mean is off by under the second number of its
standard deviations."""


def goodness_of_fit(
    fit: Fit,
    *,
    simulations: int | None = None,
    seed: Seed = 0,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The deviance and Pearson's statistic: `statistic`, `df`, their `ratio`, and the `pvalue` of so large a one.

    The p-values are from χ² for a GLM whose counts are large. Otherwise they are by simulation, with the options of
    `check`. With latent terms, `df` is the rows less the effective number of parameters.

    There is no p-value where a dispersion was estimated, or for binary rows, which these statistics cannot judge;
    binary data get the Hosmer–Lemeshow test.
    """
    estimate, workers = checked(fit).estimate, Workers(n_jobs, executor, progress)
    if estimate.posterior.is_mixture:
        raise estimate.lacks("goodness-of-fit tests")
    degrees, notes = _degrees_of_freedom(fit), []
    table = pd.DataFrame({"statistic": {"deviance": fit.deviance, "pearson": fit.pearson_chi2}, "df": degrees})
    table = table.assign(ratio=table["statistic"] / (degrees or np.nan), pvalue=np.nan)
    if _is_testable(estimate) and degrees > 0:
        if _follows_chi2(fit, degrees) and simulations is None:
            table["pvalue"] = special.chdtrc(degrees, table["statistic"] / _dispersion(estimate))
        else:
            try:
                replicas = Replicas.simulate(estimate, _statistics, simulations, generator(seed), workers)
            except InputError as error:
                if simulations is not None:
                    raise
                notes.append(f"There are no p-values, as χ² does not hold here. {error}")
            else:
                table["pvalue"] = [upper_tail(replicas.regress(replicas.statistics[name])[1]) for name in table.index]
                notes.append(f"The p-values are from {len(replicas)} simulations, and not from χ².")
    elif estimate.likelihood.varying or estimate.likelihood.family.atoms:
        notes.append("These statistics cannot judge this model, so there are no p-values. Use hglmm.check.")
    if estimate.likelihood.is_binary and not fit.design.terms and (test := _hosmer_lemeshow(estimate)):
        table.loc["hosmer_lemeshow"] = test
    return with_notes(table, notes)


def _degrees_of_freedom(fit: Fit) -> float:
    """Return the number of observations, less the effective number of parameters."""
    estimate, likelihood = fit.estimate, fit.estimate.likelihood
    degrees = float(fit.df_resid)
    if likelihood.counts_rows and likelihood.family.has_likelihood:
        degrees += likelihood.rows.weights.sum() - fit.nobs
    if fit.design.terms and estimate.estimator.has_distribution:
        for one in estimate.block_estimates:
            degrees += len(one.basis) - float(one.central.factor.weights @ one.central.variances(one.problem))
    return degrees


def _dispersion_names(estimate: Estimate) -> list[str]:
    likelihood = estimate.likelihood
    return [item.name for item in likelihood.parameters] if likelihood.family.exponential else []


def _dispersion(estimate: Estimate) -> float:
    power = estimate.likelihood.family.dispersion_power
    return float(np.prod([estimate.record.values[name] ** power for name in _dispersion_names(estimate)]))


def _is_testable(estimate: Estimate) -> bool:
    likelihood = estimate.likelihood
    if likelihood.is_categorical or likelihood.varying or likelihood.family.atoms or likelihood.rows.ends is not None:
        return False
    return estimate.estimator.has_distribution and not set(_dispersion_names(estimate)) & set(estimate.record.free)


def _follows_chi2(fit: Fit, degrees: float) -> bool:
    """Whether each row is nearly normal, and no variance was estimated. A count of variance v adds about 1/6v to the
    deviance's mean."""
    likelihood, record = fit.estimate.likelihood.each_once(), fit.estimate.record
    if fit.design.terms or record.free or not likelihood.family.exponential:
        return False
    if likelihood.is_quadratic:
        return True
    variances = likelihood.variance(record.eta, record.values)
    if likelihood.family.discrete:
        variances = variances * likelihood.rows.trials**2
    else:
        # The squared mean over the variance is a gamma's shape, and plays the part of a count's variance.
        variances = likelihood.mean(record.eta, record.values) ** 2 / variances
    counts = fit.estimate.likelihood.rows.weights if fit.estimate.likelihood.counts_rows else 1
    bias = np.sum(counts / (6 * np.maximum(variances, 1e-300)))
    return bool(variances.min() >= _SMALLEST_VARIANCE and bias < _SLIGHT_BIAS * np.sqrt(2 * degrees))


def _statistics(estimate: Estimate) -> dict[str, Array]:
    likelihood, eta, values = estimate.likelihood, estimate.record.eta, estimate.record.values
    squares = {
        "deviance": likelihood.unit_deviances(eta, values),
        "pearson": likelihood.pearson_residuals(eta, values) ** 2,
    }
    return {name: np.log(np.clip(np.nansum(one), 1e-300, 1e300)) for name, one in squares.items()}


def _hosmer_lemeshow(estimate: Estimate) -> tuple[float, ...] | None:
    """Return the row of the table for ten groups by fitted probability; None if there are under three."""
    likelihood = estimate.likelihood
    mean, weights = likelihood.mean(estimate.record.eta, estimate.record.values), likelihood.rows.weights
    tenths = np.unique(np.searchsorted(np.quantile(mean, np.arange(1, 10) / 10), mean), return_inverse=True)[1]
    size, expected, found = (np.bincount(tenths, weights * column) for column in (1, mean, likelihood.rows.y))
    if len(size) < 3:
        return None
    statistic = ((found - expected) ** 2 / np.maximum(expected * (1 - expected / size), _LEAST_VARIANCE)).sum()
    degrees = len(size) - 2
    return statistic, degrees, statistic / degrees, special.chdtrc(degrees, statistic)
