"""Predictions over time, beside the data that they are for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hglmm.analysis import roles
from hglmm.analysis.group_means import Averaging
from hglmm.analysis.groups import By, mixes_families, names_of
from hglmm.analysis.reference_grid import factor_columns
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.base.kinds import Table
from hglmm.design.design import Design
from hglmm.design.exposure import exposure_column, exposures_of
from hglmm.plot.lines import colours_of, draw_curves, positions
from hglmm.plot.outliers import mark_outliers
from hglmm.plot.panels import Where, describe_where, rows_where, split_rows
from hglmm.plot.quantities import Quantity
from hglmm.plot.style import CYCLE, GREY, axes, escape_label
from hglmm.posterior.predictive import KINDS
from hglmm.results.fit import Fit, checked
from hglmm.tables import table
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import random_terms

_MOST_DOTS_AT_ONE_TIME = 12
"""With more rows than this at a typical time, their mean is drawn: single rows would dwarf the line."""


def series(
    fit: Fit,
    new: Table | None = None,
    *,
    time: str | None = None,
    where: Where = None,
    by: By = None,
    kind: str = "response",
    per: float | None = None,
    relative: bool | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot predictions over time with their confidence intervals, and the data of the same units.

    Rows at one time are averaged, and the interval is then that of their average.

    Args:
        fit: Any fit.
        new: The rows to predict, which may reach into the future; by default those of the fit.
        time: The column of times; by default that of the model's series, or of its term with `time=`.
        where: Show only the rows with these values, as in `{"site": "A"}`. By default a model with a series for each
            site, or with several responses, shows the first.
        by: A column. Each of its levels gets a line.
        kind: As in `predict`. "expected" suits an average over many places.
        per: As in `map`.
        relative: As in `map`.
        alpha: One minus the level of the intervals.
        ax: The axes to draw on.
    """
    design, names = checked(fit).design, names_of(by)
    term, own_time = roles.time_term(design) or (None, None)
    if time is None and own_time is None:
        raise InputError("The model has no term in time. Name the column with time=.")
    time = str(own_time if time is None else time)
    quantity = Quantity.of(fit, choose("kind", kind, KINDS), None, per, relative)
    new = None if new is None else table.as_frame(new, "new rows")
    frame = design.source if new is None else new
    if where is None:
        copies = term.pattern.copies.inputs if term and term.pattern.copies and not names else ()
        held = [name for name in (*copies, roles.response_column(design)) if name and name not in (*names, time)]
        where = {name: table.select(frame, [name])[name].dropna().iloc[0] for name in held}
    if new is not None:
        frame = new = new[rows_where(new, where)]

    line_of, labels = split_rows(frame, names, rows_where(frame, where) & table.complete(table.select(frame, [time])))
    shown = frame[line_of >= 0]
    if mixes_families(design, shown, np.zeros(len(shown), np.intp)):
        raise InputError("One axis would mix responses of different families. Choose one with where=.")
    times, time_of = np.unique(positions(table.select(shown, [time])[time]), return_inverse=True)
    groups = np.full(len(frame), -1)
    groups[line_of >= 0] = line_of[line_of >= 0] * len(times) + time_of
    has_bands = len(labels) <= len(CYCLE)
    found = Averaging(fit, new, kind, alpha, per=quantity.per).by_group(groups, with_errors=has_bands)
    if found.empty:
        raise InputError("There is no prediction to draw: every row has a missing value.")
    lines = {
        labels[line]: own.set_axis(times[own.index % len(times)])
        for line, own in found.groupby(found.index // len(times))
    }

    ax = axes(ax, time, quantity.name)
    if quantity.is_relative:
        ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    data = None
    if kind != "link" and has_bands:
        data = _observed(design, shown if new is not None else None, where, names, time, kind, quantity)
        _draw_data(ax, data, list(lines))
    draw_curves(ax, lines, ", ".join(names) or None, alpha)
    if data is not None and len(data):
        limits = found[["lower", "upper"]].to_numpy().clip(*ax.get_ylim())
        mark_outliers(ax, data["time"].to_numpy(), data["value"].to_numpy(), keep=limits)
    if times.dtype.kind == "f":
        ax.locator_params("x", nbins=6, integer=True)
    is_averaged = (line_of >= 0).sum() > len(np.unique(groups[line_of >= 0]))
    averaged = f"mean over {'the new' if new is not None else 'the sampled'} rows at each {time}" if is_averaged else ""
    ax.set_title(escape_label("; ".join(filter(None, [describe_where(where), averaged])), 80), fontsize="medium")
    return ax


def _of_the_same_units(design: Design, data: pd.DataFrame, new: pd.DataFrame, time: str) -> Array:
    """Return a mask of the rows of the data that belong to the groups, areas and stations of the `new` rows."""
    names, kept = list(factor_columns(design)), np.ones(len(data), bool)
    for term in random_terms(design.terms):
        base, columns = term.pattern.base, design.point_columns(term)
        if isinstance(base, Spatial):
            columns, place = columns[len(base.inputs) :], columns[: len(base.inputs)]
            stations, sampled = (pd.MultiIndex.from_frame(table.select(rows, place)) for rows in (new, data))
            # A grid over the whole region stands for all the data.
            if stations.nunique() == 1 or stations.isin(sampled).all():
                kept &= sampled.isin(stations)
        names += columns
    levels = {name: new[name].dropna().unique() for name in names if name != time and name in new}
    return kept & rows_where(data, levels, may_be_empty=True)


def _observed(
    design: Design, new: pd.DataFrame | None, where: Where, by: Sequence[str], time: str, kind: str, quantity: Quantity
) -> pd.DataFrame:
    """Return the data behind the lines, on their scale: each row's `line`, `time`, `value` and `weight`."""
    data, response = design.source.iloc[design.used], design.likelihood.rows
    values, weights = (
        (response.y, np.ones(len(data))) if kind == "observation" else (response.proportion, response.trials)
    )
    per = quantity.per
    if per is None and new is not None and exposure_column(design) and not np.ptp(exposures_of(design, new)):
        per = exposures_of(design, new)[0]  # The line is for this one exposure, so the data must be too.
    if per is not None:
        weights = exposures_of(design, data)
        values = per * values / weights
    if not {time, *by, *(where or ())} <= set(data.columns):
        return pd.DataFrame(columns=["line", "time", "value", "weight"])
    kept = rows_where(data, where, may_be_empty=True) & table.complete(table.select(data, [time, *by]))
    if new is not None:
        kept &= _of_the_same_units(design, data, new, time)
    if not kept.any():
        return pd.DataFrame(columns=["line", "time", "value", "weight"])
    line_of, labels = split_rows(data, by, kept)
    found = pd.DataFrame(
        {
            "line": np.array(labels, object)[line_of[kept]],
            "time": positions(table.select(data[kept], [time])[time]),
            "value": values[kept],
            "weight": weights[kept],
        }
    )
    groups = found.assign(value=found["value"] * found["weight"]).groupby(["line", "time"], dropna=False)
    if kind == "observation" or groups.size().median() <= _MOST_DOTS_AT_ONE_TIME:
        return found
    totals = groups.sum().reset_index()
    totals.attrs["are_means"] = True
    return totals.assign(value=totals["value"] / totals["weight"])


def _draw_data(ax: Axes, data: pd.DataFrame, labels: Sequence[Any]) -> None:
    if data.empty:
        return
    if labels == [None]:
        name = "mean of the data" if data.attrs.get("are_means") else "data"
        ax.plot(data["time"], data["value"], ".", color="black", markersize=4, label=name, zorder=3)
        return
    for colour, label in zip(colours_of(len(labels)), labels, strict=True):
        own = data[data["line"] == label]
        ax.plot(own["time"], own["value"], ".", color=colour, markersize=4, zorder=3)
