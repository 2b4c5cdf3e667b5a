"""Estimates and confidence intervals along an axis, for each group: as curves with bands, or points with bars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from hglmm.base.arrays import Array
from hglmm.plot.outliers import cut_wild_limits
from hglmm.plot.style import BLUE, CYCLE, escape_label, legend_label, tick_size, ticks
from hglmm.tables import dates
from hglmm.tables.columns import Kind, holds_dates, kind_of, moments, numbers

Lines = Mapping[Any, pd.DataFrame]
"""By group, a table of `estimate`, `lower` and `upper` whose index is the x axis. A lone table's group is None."""

_MOST_IN_LEGEND = 20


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


def colours_of(count: int) -> list[Any]:
    """Return a colour for each of so many groups: all different, unless there are too many to tell apart."""
    if count <= len(CYCLE):
        return list(CYCLE[:count])
    if count > _MOST_IN_LEGEND:
        return [BLUE] * count
    # The palette pairs each hue with a paler one. The strong ones are used first.
    pairs = colormaps["tab20"](np.arange(_MOST_IN_LEGEND))
    return [tuple(colour) for colour in (*pairs[::2], *pairs[1::2])][:count]


def band(
    ax: Axes, x: Array | pd.Index, table: pd.DataFrame, alpha: float, colour: Any = BLUE, label: object = None
) -> None:
    """Draw the estimates in `table` as a line, with a band between their limits. One of several has a `label`."""
    limits = f"{100 * (1 - alpha):g}% limits" if label is None else None
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0, label=limits)
    ax.plot(x, table["estimate"], color=colour, label="estimate" if label is None else legend_label(label))
    if len(x) == 1:  # A line through one point would not show.
        ax.vlines(x, table["lower"], table["upper"], color=colour)
        ax.lines[-1].set_marker("o")
    _format_dates(ax, x)


def _format_dates(ax: Axes, x: Array | pd.Index) -> None:
    if x.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _add_legend(ax: Axes, count: int, by: str | None) -> None:
    if by is None:
        ax.legend(frameon=False)
    elif count <= _MOST_IN_LEGEND:
        size = "small" if count > len(CYCLE) else None
        ax.legend(frameon=False, title=escape_label(by, 30), loc="upper left", bbox_to_anchor=(1, 1), fontsize=size)
    else:
        ax.set_title(escape_label(f"a line for each of {count:,} levels of {by}"), loc="right", fontsize="medium")


def draw_curves(ax: Axes, lines: Lines, by: str | None, alpha: float) -> Axes:
    """Draw a curve for each group, with its band unless so many bands would hide one another."""
    has_bands = len(lines) <= len(CYCLE)
    faint: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.5} if len(lines) > _MOST_IN_LEGEND else {}
    for colour, (label, line) in zip(colours_of(len(lines)), lines.items(), strict=True):
        if has_bands:
            band(ax, line.index, line, alpha, colour, label)
        else:
            ax.plot(line.index, line["estimate"], color=colour, label=legend_label(label), **faint)
            _format_dates(ax, line.index)
    if has_bands:
        cut_wild_limits(ax, pd.concat(lines.values()))
    _add_legend(ax, len(lines), by)
    return ax


def draw_points(ax: Axes, lines: Lines, by: str | None, *, is_scale: bool = False) -> Axes:
    """Draw each estimate as a point with a bar, and the groups side by side.

    The x axis has a place for each label; or if it `is_scale`, the labels are numbers or times along it.
    """
    labels = pd.concat(lines.values()).index.unique()
    places = pd.Series(positions(labels.to_series()) if is_scale else np.arange(len(labels), dtype=float), labels)
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 0 * (places.iloc[0] - places.iloc[0])
    style = "o-" if by or is_scale else "o"
    for order, (colour, (label, line)) in enumerate(zip(colours_of(len(lines)), lines.items(), strict=True)):
        x = places.loc[line.index].to_numpy() + 0.3 * gap * (order - (len(lines) - 1) / 2) / len(lines)
        ax.vlines(x, line["lower"], line["upper"], color=colour)
        ax.plot(x, line["estimate"], style, color=colour, label=legend_label(label), markersize=5)
    if not is_scale:
        crowded: dict[str, Any] = {"rotation": 60, "ha": "right"} if len(labels) > 5 else {}
        ax.set_xticks(*ticks(labels, 20), size=tick_size(len(labels)), **crowded)
        ax.set_xlim(-0.5, len(labels) - 0.5)
    elif places.dtype.kind == "f":
        ax.locator_params("x", nbins=7, integer=bool((places % 1 == 0).all()))
    _format_dates(ax, places.to_numpy())
    cut_wild_limits(ax, pd.concat(lines.values()))
    if by:
        _add_legend(ax, len(lines), by)
    return ax
