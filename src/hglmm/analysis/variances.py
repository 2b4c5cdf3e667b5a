"""How the variance of the main predictor divides, after Nakagawa, Johnson and Schielzeth (2017)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hglmm.analysis.heterogeneity import typical_sampling_variance
from hglmm.base.errors import UnavailableError
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN
from hglmm.results.fit import Fit, checked
from hglmm.terms.term import Term, random_terms

_THRESHOLD_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "loglog": np.pi**2 / 6}
"""By link, the variance of the latent noise that a threshold turns into a binary response."""
_FIXED = "(fixed)"
_RESIDUAL = "(residual)"


def _own_terms(fit: Fit) -> list[Term]:
    """Return the random terms of the main predictor."""
    return [term for term in random_terms(fit.design.terms) if term.part == MAIN and not term.is_residual]


def _variance(fit: Fit, term: Term, estimate: Estimate) -> float:
    return float(term.variances(estimate.record.values, fit.design.rows.sites[term.label]).mean())


def _is_noise(fit: Fit, term: Term) -> bool:
    return not fit.design.outcome.errors and term.is_row_level(fit.design.rows.sites[term.label])


def _typical_predictor(fit: Fit) -> float:
    """Return the log of the mean under a model with only an intercept and the latent terms, at the average offset."""
    estimate = fit.estimate
    rows = fit.design.rows
    terms = [term for term in _own_terms(fit) if not _is_noise(fit, term)]
    if not (estimate.estimator.can_refit and fit.design.terms):
        spread = sum(_variance(fit, term, estimate) for term in terms)
        return float(np.log(np.exp(estimate.fixed_predictors[MAIN] + spread / 2).mean()))
    kept = tuple(one for one in fit.design.terms if one.part != MAIN or not one.is_smooth)
    sites = {one.label: rows.sites[one.label] for one in kept}
    null = Recipe.of(estimate, "refits").refit(
        terms=kept, rows=replace(rows, matrix=np.ones((len(rows), 1)), sites=sites)
    )
    return float(null.fixed_predictors[MAIN].mean()) + sum(_variance(fit, term, null) for term in terms) / 2


def _residual_variance(fit: Fit) -> float:
    """Return the variance of the response given its predictor, on the link scale."""
    if fit.design.outcome.errors:
        return typical_sampling_variance(fit)
    likelihood = fit.estimate.likelihood.predicted
    if len(likelihood.sources) > 1:
        raise UnavailableError("Several families have no one residual variance. fit.covariance gives the latent ones.")
    likelihood = likelihood.sources[0].likelihood
    values = fit.estimate.record.values
    family = likelihood.family
    link = likelihood.link.name
    if link in _THRESHOLD_VARIANCES and (family.has_threshold or family.has_visits):
        return _THRESHOLD_VARIANCES[link] / float(likelihood.rows.trials.mean())
    if likelihood.is_categorical:
        raise UnavailableError(f"The {link} link has no residual variance on its own scale. Use logit or probit.")
    likelihood = likelihood.each_once()
    eta = np.full(fit.nobs, fit.estimate.fixed_predictors[MAIN].mean())

    def delta_variance(at: float | np.ndarray) -> float:
        at = at + np.zeros_like(eta)
        with np.errstate(divide="ignore"):  # An infinite variance is refused below.
            return float((likelihood.variance(at, values) / likelihood.mean_slope(at, values) ** 2).mean())

    if link != "log":
        return delta_variance(eta)
    # A constant coefficient of variation, as the gamma's, needs no typical mean.
    is_constant = np.isclose(delta_variance(eta), delta_variance(eta + 1))
    return float(np.log1p(delta_variance(eta if is_constant else _typical_predictor(fit))))


def variance_shares(fit: Fit) -> pd.DataFrame:
    """Return the `variance` on the link scale, and its `share`, of the fixed effects, each term and the residual.

    The fixed effects include smooths but no offset. A term's variance is its mean over the rows, which counts random
    slopes. With `zero=` or `dispersion=`, it is the main predictor that is divided.
    """
    estimate = checked(fit).estimate
    if not estimate.estimator.has_distribution:
        raise estimate.lacks("variances on the link scale")
    found = {_FIXED: float(np.var(estimate.fixed_predictors[MAIN] - fit.design.rows.offset, ddof=1))}
    found |= {term.label: _variance(fit, term, estimate) for term in _own_terms(fit)}
    variances = pd.Series(found | {_RESIDUAL: _residual_variance(fit)})
    if not np.isfinite(variances[_RESIDUAL]):
        raise UnavailableError(f"At these estimates the {fit.family} family has no finite variance to take shares of.")
    return pd.DataFrame({"variance": variances, "share": variances / variances.sum()})


def _fixed_and_latent_shares(fit: Fit) -> tuple[float, float]:
    """Return the shares of the fixed effects and of the latent terms. A term with an effect by row is residual."""
    shares = variance_shares(fit)["share"]
    return float(shares[_FIXED]), float(sum(shares[term.label] for term in _own_terms(fit) if not _is_noise(fit, term)))


def r_squared(fit: Fit) -> pd.Series:
    """Return R²: `marginal` is the fixed effects' share of the variance, and `conditional` adds the latent terms."""
    fixed, latent = _fixed_and_latent_shares(fit)
    return pd.Series({"marginal": fixed, "conditional": fixed + latent})


def icc(fit: Fit) -> pd.Series:
    """Return the intraclass correlation, which is the latent terms' share of the variance.

    `adjusted` leaves the fixed effects out of the total, and `unadjusted` counts them.
    """
    if checked(fit).design.residual:
        raise UnavailableError("With residual=, the correlation within subjects is fit.correlation('residual').")
    fixed, latent = _fixed_and_latent_shares(fit)
    return pd.Series({"adjusted": latent / (1 - fixed), "unadjusted": latent})
