"""The tables that suit a model, beyond those of its summary."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hglmm.analysis import roles
from hglmm.analysis.group_means import Averaging
from hglmm.analysis.groups import find_groups
from hglmm.analysis.heterogeneity import heterogeneity
from hglmm.analysis.means import marginal_means
from hglmm.base.errors import InputError
from hglmm.design.exposure import exposure_column, fitted_exposures
from hglmm.plot.quantities import Quantity
from hglmm.reporting.figures import round_exposure
from hglmm.results.fit import Fit
from hglmm.results.prediction import PROBABILITY
from hglmm.results.summary import probability_text
from hglmm.tables import table

_MOST_AREAS = 5000
_LIMITS = {"lower": "2.5%", "upper": "97.5%"}


class Result(NamedTuple):
    """A table under a `heading`. `name` heads its first column, which is the table's index."""

    heading: str
    caption: str
    name: str
    table: pd.DataFrame


def _flattened(results: pd.DataFrame) -> pd.DataFrame:
    labels = [", ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in results.index]
    return pd.DataFrame(results).set_axis(labels).rename(columns=_LIMITS)


def _by_area(fit: Fit, inference: Mapping[str, Any]) -> list[Result]:
    """Return each area's observed and fitted mean, rate or relative risk, over all its rows."""
    design, area = fit.design, roles.area_column(fit.design)
    if area is None:
        return []
    names = list(dict.fromkeys(filter(None, [area, roles.response_column(design)])))
    is_named = table.complete(table.select(design.source, names))
    groups = np.full(len(is_named), -1)
    groups[is_named], labels = find_groups(design.source[is_named], names, "")
    if len(labels) > _MOST_AREAS:
        raise InputError(f"There are {len(labels):,} areas. hglmm predict or hglmm aggregate writes them to a file.")
    quantity = Quantity.of(fit, "response", None, round_exposure(fit), None)
    above = 1 if quantity.is_relative else None
    found = Averaging(fit, None, per=quantity.per, above=above).by_group(groups)
    found = found.rename(columns={"estimate": quantity.name, PROBABILITY: "P(above 1)"})

    response, of_row = design.likelihood.rows, groups[design.used]
    seen = pd.Series(response.y).groupby(of_row).sum().mask(pd.Series(response.is_censored).groupby(of_row).any())
    if quantity.per:
        exposures = fitted_exposures(design)
        data = {"observed": seen, str(exposure_column(design)): pd.Series(exposures).groupby(of_row).sum()}
    else:
        data = {"observed": seen / pd.Series(response.trials).groupby(of_row).sum()}
    # The observed values come last, so that a phone shows the results without scrolling.
    shown = pd.concat([found, pd.DataFrame(data).reindex(found.index)], axis=1).set_axis(labels[found.index])
    caption = f"The fitted {quantity.name} of each {area}, over all its rows, with a 95% interval."
    if fit.link != "identity":
        caption += " The estimates are medians; hglmm aggregate gives means, which can be higher."
    return [Result("By area", caption, ", ".join(names), _flattened(shown))]


def _by_visit(fit: Fit, inference: Mapping[str, Any]) -> list[Result]:
    """Return the differences between a trial's arms at each visit."""
    if not (trial := roles.visit_and_arm(fit.design)):
        return []
    visit, arm = trial
    pairs = marginal_means(fit, arm, within=visit, pairwise=True, **inference).drop(columns="statistic")
    pairs = pairs.assign(pvalue=pairs["pvalue"].map(probability_text), df=pairs["df"].round(1))
    scale = "" if fit.link == "identity" else f", on the {fit.link} scale"
    adjustment = (
        " Tukey's method adjusts for the several pairs." if pairs.index.get_level_values(0).has_duplicates else ""
    )
    caption = f"Differences between the means of {arm} at each {visit}{scale}.{adjustment}"
    return [Result("By visit", caption, f"{visit}, {arm}", _flattened(pairs.rename(columns={"pvalue": "p"})))]


def _heterogeneity(fit: Fit, inference: Mapping[str, Any]) -> list[Result]:
    if not fit.design.outcome.errors:
        return []
    found = heterogeneity(fit).astype(object)
    found["pvalue"] = probability_text(found["pvalue"])
    names = {"tau2": "τ²", "I2": "I², in percent", "H2": "H²", "Q": "Cochran's Q", "df": "its df", "pvalue": "its p"}
    caption = "How much the rows differ beyond their known sampling errors and the covariates."
    return [Result("Heterogeneity", caption, "Measure", found.rename(names).to_frame("estimate"))]


MAKERS: tuple[Callable[[Fit, Mapping[str, Any]], list[Result]], ...] = (_by_visit, _heterogeneity, _by_area)
"""Each takes the fit, and the report's `df` and `cluster`."""
