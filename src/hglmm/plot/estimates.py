"""Plots of what was estimated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hglmm.analysis.groups import mixes_families
from hglmm.analysis.means import marginal_means
from hglmm.analysis.reference_grid import factor_columns, typical_values
from hglmm.base.errors import InputError, choose
from hglmm.observations.parts import DETECTION
from hglmm.plot.lines import along, draw_curves, draw_points, positions
from hglmm.plot.over_time import series as series  # This is where it was released.
from hglmm.plot.style import axes, escape_label, intervals, response_label, rug
from hglmm.results.fit import Fit, checked
from hglmm.results.wald import Degrees
from hglmm.tables.columns import Kind, kind_of

_MAX_EFFECTS = 1000
"""Of more random effects than this, an evenly spaced sample is drawn."""


def slope_names(fit: Fit) -> list[str]:
    """Return the names of the coefficients that are neither an intercept nor an ordinal model's cut point."""
    return [fit.design.names[place] for places in fit.design.coefficients.by_term.values() for place in places]


def coefficients(
    fit: Fit,
    *,
    intercept: bool = False,
    alpha: float = 0.05,
    ax: Axes | None = None,
    df: Degrees = None,
    cluster: Any = None,
) -> Axes:
    """Plot the coefficients with confidence intervals. The intercept is left out unless it is asked for, or alone.

    `df` and `cluster` are as in `Fit.tidy`.
    """
    found = checked(fit).tidy(alpha=alpha, df=df, cluster=cluster).set_index("term").dropna(subset="estimate")
    is_slope = found.index.isin(slope_names(fit))
    if not intercept and is_slope.any():
        found = found[is_slope]
    ax = axes(ax, f"estimate and {100 * (1 - alpha):g}% limits, {fit.link} scale", "coefficient")
    return intervals(ax, found, found.index)


def random_effects(fit: Fit, label: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot a term's random effects with their intervals, in order of size. Of random slopes, the last is shown."""
    found = checked(fit).random_effects(label, alpha=alpha)
    what = "effect"
    if found.index.names[-1] == "effect" and found.index.nlevels > 1:
        slope = found.index[-1][-1]
        found = found.xs(slope, level=-1)
        what = str(slope) if str(slope).startswith("factor ") else f"slope of {slope}"
    step = len(found) // _MAX_EFFECTS + 1
    found = found.sort_values("estimate", ascending=False).iloc[::step]
    ax = axes(ax, f"{what} and {100 * (1 - alpha):g}% limits, {fit.link} scale", ", ".join(map(str, found.index.names)))
    return intervals(ax, found, [", ".join(map(str, one)) if isinstance(one, tuple) else one for one in found.index])


def effect(
    fit: Fit,
    column: str,
    *,
    at: Mapping[str, object] | None = None,
    kind: str = "response",
    alpha: float = 0.05,
    ax: Axes | None = None,
    part: str | None = None,
    by: str | None = None,
    df: Degrees = None,
    cluster: Any = None,
) -> Axes:
    """Plot the marginal mean along one covariate or factor, with its confidence intervals.

    `by` draws a line for each level of another column. `at`, `part`, `df` and `cluster` are as in `marginal_means`.
    """
    design = checked(fit).design
    choose("column of the fixed part", column, typical_values(design))
    sources = [one.text for one in design.outcome.source_inputs]
    if (
        kind == "response"
        and {column, by} & set(sources)
        and mixes_families(design, design.frame.iloc[design.used], np.zeros_like(design.used))
    ):
        raise InputError(f"One axis would mix different families. Give kind='link', or one '{sources[0]}' in at=.")
    part = DETECTION if part is None and design.is_of_visits(column) else part
    ax = axes(ax, column, response_label(fit, kind, part))
    at = dict(at or {})
    values = design.frame[column].iloc[design.places_of(column)]
    is_factor = column in factor_columns(design)
    at = at if is_factor else {column: along(values), **at}
    found = marginal_means(fit, column, at=at, kind=kind, alpha=alpha, part=part, within=by, df=df, cluster=cluster)
    lines = {label: one.droplevel(0) for label, one in found.groupby(level=0, sort=False)} if by else {None: found}
    if is_factor:
        return draw_points(ax, lines, by)
    if kind_of(values) is Kind.DURATION:
        ax.set_xlabel(escape_label(f"{column}, in days"))
    rug(ax, positions(values))
    x = positions(pd.Series(at[column]))
    return draw_curves(ax, {label: line.set_axis(x) for label, line in lines.items()}, by, alpha)
