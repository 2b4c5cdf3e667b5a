"""How the variance of the main predictor divides, after Nakagawa, Johnson and Schielzeth (2017)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hglmm.base.errors import UnavailableError
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN
from hglmm.results.fit import Fit, checked
from hglmm.terms.term import Term, random_terms

_THRESHOLD_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "loglog": np.pi**2 / 6}
"""Of the noise that a threshold turns into a binary response."""
_FIXED, _RESIDUAL = "(fixed)", "(residual)"


def _own_terms(fit: Fit) -> list[Term]:
    return [term for term in random_terms(fit.design.terms) if term.part == MAIN]


def _variance(fit: Fit, term: Term, estimate: Estimate) -> float:
    return float(term.variances(estimate.record.values, fit.design.rows.sites[term.label]).mean())


def _is_noise(fit: Fit, term: Term) -> bool:
    return term.is_row_level(fit.design.rows.sites[term.label])


def _typical_predictor(fit: Fit) -> float:
    """The log of the mean under a model with an intercept and the latent terms alone, at the average offset."""
    estimate, rows = fit.estimate, fit.design.rows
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
    """The response's own, on the scale of the link."""
    likelihood, record = fit.estimate.likelihood, fit.estimate.record
    family, link = likelihood.family, likelihood.link.name
    if link in _THRESHOLD_VARIANCES and family.has_threshold:
        return _THRESHOLD_VARIANCES[link] / float(likelihood.rows.trials.mean())
    if likelihood.is_categorical:
        raise UnavailableError(f"The {link} link has no residual variance on its own scale. Use logit or probit.")
    # A constant ratio of the deviation to the mean, as the gamma's, needs no typical mean.
    likelihood, eta = likelihood.each_once(), np.full(fit.nobs, fit.estimate.fixed_predictors[MAIN].mean())

    def relative(at: float | np.ndarray) -> float:
        at = at + 0 * eta
        return float((likelihood.variance(at, record.values) / likelihood.mean_slope(at, record.values) ** 2).mean())

    if link != "log":
        return relative(eta)
    return float(np.log1p(relative(eta if np.isclose(relative(eta), relative(eta + 1)) else _typical_predictor(fit))))


def variance_shares(fit: Fit) -> pd.DataFrame:
    """The `variance` on the link scale, and its `share`, of the fixed part, each latent term, and the residual.

    The fixed part has the smooths and no offset. A term's variance is its mean over the rows, which counts random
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


def _shares(fit: Fit) -> tuple[float, float]:
    """Of the fixed part, and of the latent terms. One with an effect for each row counts as residual."""
    shares = variance_shares(fit)["share"]
    return float(shares[_FIXED]), float(sum(shares[term.label] for term in _own_terms(fit) if not _is_noise(fit, term)))


def r_squared(fit: Fit) -> pd.Series:
    """From `variance_shares`: `marginal`, the share of the fixed part, and `conditional`, with the latent terms'."""
    fixed, latent = _shares(fit)
    return pd.Series({"marginal": fixed, "conditional": fixed + latent})


def icc(fit: Fit) -> pd.Series:
    """The intraclass correlation, or the latent terms' share: `adjusted` leaves the fixed part out of the whole, and
    `unadjusted` counts it."""
    fixed, latent = _shares(fit)
    return pd.Series({"adjusted": latent / (1 - fixed), "unadjusted": latent})
