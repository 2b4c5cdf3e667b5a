"""A fit as plain tables: a row for each parameter, or one for the whole fit."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglmm.base.errors import UnavailableError, choose
from hglmm.design.transforms import Transform, transform_of
from hglmm.results.noted import with_notes
from hglmm.results.wald import Degrees, Wald

if TYPE_CHECKING:
    from hglmm.results.fit import Fit

_COLUMNS = ["term", "effect", "estimate", "se", "statistic", "df", "pvalue", "lower", "upper"]
_FACTS = ("formula", "family", "link", "estimator", "method", "approximation", "solver", "converged")
_FIGURES = ("nobs", "n_params", "df_resid", "llf", "llf_error", "aic", "bic", "deviance")


@dataclass(frozen=True)
class Names:
    """The response and the coefficients, under the names that tools for statsmodels' results look for."""

    endog_names: str
    exog_names: list[str]


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """The error is the delta method's, and the tests stay those of the logarithm."""
    with np.errstate(over="ignore"):
        found = table.assign(**{name: np.exp(table[name]) for name in ("estimate", "lower", "upper")})
    return found.assign(se=table["se"] * found["estimate"])


def ratio_notes(fit: "Fit") -> list[str]:
    """Return what exponentiated coefficients are ratios of, where that is easily mistaken."""
    design, family = fit.design, fit.design.likelihood.family
    transform = transform_of(design.formula.response)
    if fit.link == "log" and (family.has_hazard_ratios or "Surv" in design.formula.response.called()):
        hazard = " A hazard ratio is this ratio to the power of minus the shape." if family.has_hazard_ratios else ""
        return [f"These are ratios of mean times, and not hazard ratios.{hazard}"]
    if fit.link in ("log", "logit", "cloglog") or (
        fit.link == "identity" and transform in (Transform("log"), Transform("logit"))
    ):
        return []
    return [f"For {design.formula.response.text} under the {fit.link} link, exponentiated coefficients are no ratios."]


def tidy(fit: "Fit", effects: str, alpha: float, exponentiate: bool, df: Degrees, cluster: Any) -> pd.DataFrame:
    design, estimate = fit.design, fit.estimate
    choose("effects", effects, ("fixed", "hyperparameters", "all"))
    fixed = Wald(design, estimate, df, cluster).each(np.eye(len(design.kept)), 0.0, alpha)
    fixed = fixed.set_axis(design.kept_names).reindex(np.delete(design.names, design.coefficients.trends))
    if not estimate.estimator.has_tests:
        fixed[["statistic", "df", "pvalue"]] = np.nan
    tables = {"fixed": exponentiated(fixed) if exponentiate else fixed} if effects != "hyperparameters" else {}
    if effects == "all":
        tables["smooth"] = fit.smooths.rename(columns={"edf": "df"})
    if effects != "fixed":
        tables["hyperparameter"] = fit.hyperparams.to_frame("estimate").join(fit.hyper_conf_int(alpha))
    floats = {name: one.reindex(columns=_COLUMNS[2:]).astype(float) for name, one in tables.items()}
    table = pd.concat(floats, names=["effect", "term"]).reset_index()[_COLUMNS]
    return with_notes(table, ratio_notes(fit) if exponentiate and "fixed" in tables else [])


def glance(fit: "Fit") -> pd.DataFrame:
    row = {name: getattr(fit, name) for name in _FACTS} | dict.fromkeys(_FIGURES, np.nan)
    for name in _FIGURES:
        with suppress(UnavailableError):
            row[name] = getattr(fit, name)
    return pd.DataFrame([row])
