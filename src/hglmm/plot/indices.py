"""A table of totals or other derived quantities, such as a yearly index, with its confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hglmm.base.errors import InputError, choose, quoted
from hglmm.base.kinds import Table
from hglmm.plot.lines import draw_points
from hglmm.plot.panels import Target, label_edges, label_text, make_panels, require_few
from hglmm.plot.style import axes, escape_label, plain_log_ticks
from hglmm.tables.columns import holds_dates
from hglmm.tables.table import as_frame

_NEEDED = ("estimate", "lower", "upper")
_RESULTS = (*_NEEDED, "se", "probability", "statistic", "df", "pvalue")
_QUANTITY = "quantity"
"""The level of the index in which `derive` names a function's several results."""
_NEAR_ZERO = 0.5
"""The axis of a positive quantity starts at zero if its least value is under this share of its greatest."""


def index(
    table: Table,
    x: str | None = None,
    *,
    by: str | None = None,
    label: str | None = None,
    log: bool = False,
    ax: Target = None,
) -> Any:
    """Plot a table from `aggregate`, `derive`, `marginal_means` or `average_effects`, with its confidence intervals.

    Args:
        table: It needs `estimate`, `lower` and `upper`. Its groups may be its index, or columns as in a saved file.
        x: The group along the axis; by default the first that holds numbers or times.
        by: The group that gets a line for each level; by default all the others.
        label: For the y axis, such as "biomass (t)".
        log: Use a logarithmic y axis.
        ax: The axes to draw on.

    Returns:
        The axes. Several quantities from `derive` each get a panel, and the result is then a list with a `figure`.
    """
    frame = as_frame(table, "table")
    if lacking := [name for name in _NEEDED if name not in frame]:
        raise InputError(f"plot.index takes a table from aggregate or derive, and this one lacks {quoted(lacking)}.")
    if frame.empty:
        raise InputError("The table has no rows to draw.")
    keys = _groups_of(frame)
    has_panels = _QUANTITY in keys and _QUANTITY not in (x, by) and keys.shape[1] > 1
    others = [name for name in keys if not (has_panels and name == _QUANTITY) and name != by]
    if by is not None:
        choose("group for by=", by, keys.columns)
    x = next((name for name in others if _is_scale(keys[name])), next(iter(others), None)) if x is None else x
    x = choose("group for x=", x, keys.columns)
    lines = [name for name in (by, *others) if name is not None and name != x]
    if keys.duplicated().any():
        raise InputError(f"Several rows of the table have the same {quoted(keys.columns)}.")
    results = frame[list(_NEEDED)].astype(float).set_axis(keys.index)
    if log and not (results["estimate"] > 0).any():
        raise InputError("A logarithmic axis needs positive estimates.")
    if not has_panels:
        return _draw(axes(ax, x, label or "estimate"), results, keys, x, lines, log=log)  # type: ignore[arg-type]
    quantities = keys[_QUANTITY].unique()
    require_few(len(quantities), [_QUANTITY])
    panels = make_panels(len(quantities), ax, 0.75, share_y=False)
    for panel, quantity in zip(panels, quantities, strict=True):
        own = keys[_QUANTITY] == quantity
        _draw(axes(panel, x, f"{label}: {quantity}" if label else quantity), results[own], keys[own], x, lines, log=log)
    label_edges(panels)
    return panels


def _groups_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the labels of the rows: the index if it is named, else the other columns, and else the plain index."""
    if any(name is not None for name in frame.index.names):
        return frame.index.to_frame(index=False).rename(columns=str)
    others = frame.drop(columns=list(_RESULTS), errors="ignore").reset_index(drop=True)
    return others if others.shape[1] else pd.DataFrame({"": frame.index.to_flat_index()})


def _is_scale(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" or (holds_dates(column) and not isinstance(column.dtype, pd.CategoricalDtype))


def _draw(ax: Axes, results: pd.DataFrame, keys: pd.DataFrame, x: str, by: list[str], *, log: bool) -> Axes:
    is_scale = _is_scale(keys[x])
    results = results.set_axis(pd.Index(keys[x]))
    names = keys[by].map(label_text).agg(", ".join, axis=1).to_numpy() if by else None
    lines: dict[Any, pd.DataFrame] = dict(list(results.groupby(names, sort=False))) if by else {None: results}
    if is_scale:
        lines = {name: line.sort_index() for name, line in lines.items()}
    if log:
        ax.set_yscale("log")
    draw_points(ax, lines, ", ".join(by) or None, is_scale=is_scale)
    least, greatest = np.nanmin(results["lower"]), ax.get_ylim()[1]
    if log:
        plain_log_ticks(ax.yaxis)
    elif 0 <= least < _NEAR_ZERO * greatest:
        ax.set_ylim(0, greatest)
    if not log and 1e4 <= greatest < 1e12:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(escape_label(x))
    return ax
