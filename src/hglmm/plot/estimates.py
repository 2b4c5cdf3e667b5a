"""Plots of what was estimated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hglmm.analysis.means import marginal_means
from hglmm.analysis.positions import term_of_kind
from hglmm.analysis.reference_grid import factor_columns, typical_values
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.base.kinds import Table
from hglmm.observations.parts import DETECTION
from hglmm.plot.style import CYCLE, axes, band, escape_label, intervals, legend_label, response_label, rug, ticks
from hglmm.results.fit import Fit, checked
from hglmm.results.wald import Degrees
from hglmm.tables import dates, table
from hglmm.tables.columns import Kind, holds_dates, kind_of, moments, numbers
from hglmm.terms.clock import Clock

_MAX_EFFECTS = 1000
"""Of more random effects than this, an evenly spaced sample is drawn."""


def slope_names(fit: Fit) -> list[str]:
    """Return the names of the coefficients that are neither an intercept nor an ordinal model's cut point."""
    return [fit.design.names[place] for places in fit.design.coefficients.by_term.values() for place in places]


def coefficients(fit: Fit, *, intercept: bool = False, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot the coefficients with confidence intervals. The intercept is left out unless it is asked for, or alone."""
    found = checked(fit).conf_int(alpha).assign(estimate=fit.params).dropna()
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
) -> Axes:
    """Plot the marginal mean along one covariate or factor, with its confidence intervals.

    `by` draws a line for each level of another column. `at`, `part` and `df` are as in `marginal_means`.
    """
    design = checked(fit).design
    choose("column of the fixed part", column, typical_values(design))
    part = DETECTION if part is None and design.is_of_visits(column) else part
    ax = axes(ax, column, response_label(fit, kind, part))
    at = dict(at or {})
    values = design.frame[column].iloc[design.places_of(column)]
    is_factor = column in factor_columns(design)
    at = at if is_factor else {column: along(values), **at}
    found = marginal_means(fit, column, at=at, kind=kind, alpha=alpha, part=part, within=by, df=df)
    lines = {label: one.droplevel(0) for label, one in found.groupby(level=0, sort=False)} if by else {None: found}
    if len(lines) > len(CYCLE):
        raise InputError(f"'{by}' has {len(lines)} levels, too many to tell apart. Choose up to {len(CYCLE)} with at=.")
    if is_factor:
        return _by_level(ax, lines, by)
    for colour, (label, line) in zip(CYCLE, lines.items(), strict=False):
        band(ax, positions(pd.Series(at[column])), line, alpha, colour, label)
    if kind_of(values) is Kind.DURATION:
        ax.set_xlabel(escape_label(f"{column}, in days"))
    rug(ax, positions(values))
    ax.legend(frameon=False, title=by and escape_label(by))
    return ax


def _by_level(ax: Axes, lines: Mapping[Any, pd.DataFrame], by: str | None) -> Axes:
    """Draw each line's means at the levels of a factor, side by side."""
    for place, (colour, (label, line)) in enumerate(zip(CYCLE, lines.items(), strict=False)):
        x = np.arange(len(line)) + 0.3 * (place - (len(lines) - 1) / 2) / len(lines)
        ax.vlines(x, line["lower"], line["upper"], color=colour)
        ax.plot(x, line["estimate"], "o-" if by else "o", color=colour, label=legend_label(label))
    crowded: dict[str, Any] = {"rotation": 60, "ha": "right"} if len(line) > 5 else {}
    ax.set_xticks(*ticks(line.index, 20), **crowded)
    ax.set_xlim(-0.5, len(line) - 0.5)
    if by:
        ax.legend(frameon=False, title=escape_label(by), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def along(values: pd.Series, count: int = 80) -> pd.Series:
    """Return evenly spaced values of the same kind as `values`, from the least to the greatest."""
    if isinstance(values.dtype, pd.PeriodDtype):
        every = pd.period_range(values.min(), values.max())
        return pd.Series(every[:: len(every) // count + 1])
    kind = kind_of(values)
    if kind is Kind.TIME:
        stamps = moments(values).dt.as_unit("us")
        return pd.Series(stamps.min() + (stamps.max() - stamps.min()) * share for share in np.linspace(0, 1, count))
    grid = pd.Series(np.linspace(numbers(values).min(), numbers(values).max(), count))
    return pd.to_timedelta(grid, "D") if kind is Kind.DURATION else grid


def positions(values: pd.Series) -> Array:
    """Return where numbers, times and durations lie on an axis. Times are shown as local times."""
    return dates.wall_clock(moments(values)).to_numpy() if holds_dates(values) else numbers(values)


def series(
    fit: Fit,
    new: Table | None = None,
    *,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    kind: str = "response",
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot predictions over time with their intervals, and the data.

    `new` may reach into the future. `where` picks one series, as in `{"site": "A"}`; by default it is the first
    level of the term's `by`. Rows at one time are averaged, limits too.
    """
    design = checked(fit).design
    term, clock = term_of_kind(fit, Clock) or (None, None)
    if time is None:
        if clock is None:
            raise InputError("The model has no term in time. Name the column with time=.")
        time = clock.inputs[0]
    time = str(time)
    frame = design.source if new is None else table.as_frame(new, "new rows")
    if where is None:
        copies = None if term is None else term.pattern.copies
        where = {name: table.select(frame, [name])[name].iloc[0] for name in (copies.inputs if copies else ())}

    def select_series(rows: pd.DataFrame) -> tuple[Array, Array]:
        """Return a mask of the rows in the series, and their positions on the time axis."""
        picked = table.select(rows, [*dict.fromkeys([time, *where])])
        matches = [(picked[name] == level).to_numpy() for name, level in where.items()]
        kept = np.all([table.complete(picked), *matches], axis=0)
        return kept, positions(picked[time][kept])

    kept, places = select_series(frame)
    predicted = fit.predict(new, kind, alpha=alpha)[kept].groupby(places).mean().dropna()
    ax = axes(ax, time, response_label(fit, kind))
    band(ax, predicted.index, predicted, alpha)
    if kind != "link":
        kept, places = select_series(design.source.iloc[design.used])
        rows = design.likelihood.rows
        observed = rows.y if kind == "observation" else rows.proportion
        ax.plot(places, observed[kept], ".", color="black", markersize=4, label="data")
    if predicted.index.dtype.kind == "f":
        ax.locator_params("x", nbins=6, integer=True)
    ax.set_title(escape_label(", ".join(f"{name}: {level}" for name, level in where.items())))
    ax.legend(frameon=False)
    return ax
