"""Maps of predictions, and of one term's effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis import roles
from hglmm.analysis.group_means import Averaging
from hglmm.analysis.groups import By, mixes_families, names_of
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.base.kinds import Table
from hglmm.plot import fields
from hglmm.plot.colours import Colours, Limits
from hglmm.plot.panels import Target, Where, describe_where, require_few, rows_where, split_rows
from hglmm.plot.places import Places
from hglmm.plot.quantities import Quantity
from hglmm.plot.style import escape_label
from hglmm.posterior.predictive import KINDS
from hglmm.results import grids, new_rows
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS, PROBABILITY

_PREDICT_OPTIONS = ("above", "alpha", "terms", "part", "corrected", "progress")


def map(
    fit: Fit,
    new: Table | None = None,
    *,
    column: str = "estimate",
    kind: str = "response",
    coords: Sequence[str] | None = None,
    per: float | None = None,
    relative: bool | None = None,
    by: By = None,
    where: Where = None,
    log: bool = False,
    limits: Limits = None,
    cmap: str | None = None,
    ax: Target = None,
    **options: Any,
) -> Any:
    """Map the predictions for `new`, or for the data: on polygons, as an image if they form a grid, or else as points.

    Rows at one place are averaged, and the standard error, limits and probability are then those of that average.

    Args:
        fit: Any fit.
        new: A table or a grid. A table that names the model's areas is drawn on their polygons.
        column: "estimate", "se", "lower" or "upper".
        kind: As in `predict`.
        coords: By default those of the model's field, or columns that are named like coordinates.
        per: With `offset(log(births))`, `per=1000` maps the rate for each 1,000 births.
        relative: Map the mean over its offset as a relative risk, in colours that diverge at 1. That is the default
            if the offset is of expected counts: its column is named so, or adds up to the observed counts.
        by: A column, such as the year or the species. Each level gets a panel, and all share one colour scale.
        where: Show only the rows with these values, as in `{"year": [2015, 2017]}`.
        log: Use a logarithmic colour scale.
        limits: The two ends of the colour scale. By default it spans all but a few wild values.
        cmap: The name of a matplotlib colour map, in place of the default.
        ax: The axes to draw on. With `by`, one for each panel, or one to divide among them.
        options: `above=` maps the probability of exceeding that value. The others are those of `predict`.

    Returns:
        The axes; or with `by`, a list of them that also has a `figure`.
    """
    design, names, above = checked(fit).design, names_of(by), options.get("above")
    choose("kind of map", kind, KINDS)
    for option in options:
        choose("option", option, _PREDICT_OPTIONS)
    if above is None and column == PROBABILITY:
        raise InputError("A probability of what? Give the value to exceed, as in above=0.2.")
    column = PROBABILITY if above is not None and column == "estimate" else column
    choose("column", column, [*COLUMNS, PROBABILITY])
    if above is not None and (column != PROBABILITY or log):
        raise InputError("above= maps a probability, from 0 to 1. It takes neither another column nor log=.")
    quantity = Quantity.of(fit, kind, options.get("part"), per, relative)

    needed = new_rows.needed_columns(design, kind, options.get("terms"), options.get("part"))
    new, cells = grids.table_and_cells(design, new, needed)
    new = cells.with_all_layers() if cells else new
    new = new[rows_where(new, where)] if new is not None else None
    frame = design.source if new is None else new
    panel_of, titles = split_rows(frame, names, rows_where(frame, where))
    require_few(len(titles), names)
    places = Places.of(fit, frame, coords, is_own=new is None)
    is_shown = (panel_of >= 0) & (places.codes >= 0)
    if mixes_families(design, frame[is_shown], panel_of[is_shown]):
        source = roles.response_column(design)
        raise InputError(f"One map would mix responses of different families. Give by='{source}', or where=.")

    groups = np.where(is_shown, panel_of * len(places) + places.codes, -1)
    averaging = Averaging(fit, new, kind, per=quantity.per, **options)
    found = averaging.by_group(groups, with_errors=column != "estimate")[column]
    values = found.reindex(range(len(titles) * len(places))).to_numpy().reshape(len(titles), -1)

    def colours_for(shown: Array) -> Colours:
        label = quantity.title(column, above)
        return Colours.of(
            shown, label, column=column, log=log, is_relative=quantity.is_relative, limits=limits
        ).in_palette(cmap)

    if not names:
        return _titled(places.draw(values[0], colours_for(values), _one_axes(ax)), where)
    # Counts and presences cannot share a scale.
    have_own_scales = mixes_families(design, frame[is_shown], np.zeros(is_shown.sum(), np.intp))
    colours = [colours_for(own) for own in values] if have_own_scales else colours_for(values)
    return places.draw_panels(dict(zip(titles, values, strict=True)), colours, ax)


def map_table(
    fit: Fit,
    results: pd.DataFrame,
    quantity: Quantity,
    *,
    column: str,
    above: float | None,
    by: Sequence[str],
    log: bool,
    ax: Target,
) -> Any:
    """Map one column of results that are already worked out. They have a row for each place, in each panel."""
    places = Places.of(fit, results)
    panel_of, titles = split_rows(results, by, places.codes >= 0)
    require_few(len(titles), by)
    values, is_shown = np.full((len(titles), len(places)), np.nan), panel_of >= 0
    values[panel_of[is_shown], places.codes[is_shown]] = results[column].to_numpy()[is_shown]
    colours = Colours.of(
        values, quantity.title(column, above), column=column, log=log, is_relative=quantity.is_relative
    )
    if by:
        return places.draw_panels(dict(zip(titles, values, strict=True)), colours, ax)
    return places.draw(values[0], colours, _one_axes(ax))


def _one_axes(ax: Target) -> Any:
    if np.ndim(np.asarray(ax, object)):
        raise InputError("ax= takes several axes only with by=.")
    return ax


def _titled(ax: Any, where: Where) -> Any:
    if title := describe_where(where):
        ax.set_title(escape_label(title), fontsize="medium")
    return ax


def field(
    fit: Fit,
    label: str | None = None,
    *,
    column: str = "estimate",
    by: By = None,
    where: Where = None,
    limits: Limits = None,
    cmap: str | None = None,
    ax: Target = None,
) -> Any:
    """Map one term's effect on the link scale: on a grid around the data for a field, and else at the data's rows.

    A term with `time=` or `by=` has a map for each of that column's values, and one with loadings has a map for each
    level. `by` names that column for a panel each, and `where` picks values, as in `map`. Without either, the first
    value is shown; of a term with loadings, the first factor's scores. `by="factor"` shows the scores of all.
    """
    names = names_of(by)
    choose("column", column, COLUMNS)
    term = fields.term_to_map(checked(fit), label, [*names, *(where or ())])
    layers = fields.Layers.of(fit, term, names, where)
    panel_of, titles = split_rows(layers.labels, names, np.ones(len(layers.labels), bool))
    require_few(len(titles), names)
    titles = [f"factor {title}" for title in titles] if names == [fields.FACTOR] else titles
    canvas = fields.Canvas.of(fit, term)
    order = np.argsort(panel_of)
    values = np.array([canvas.effects(layers.points[one], layers.combinations[one], column) for one in order])
    colours = Colours.of(values, Quantity(f"{term.label} {layers.name}").title(column), column=column, limits=limits)
    colours = colours.in_palette(cmap)
    if names:
        drawn: Any = canvas.places.draw_panels(dict(zip(titles, values, strict=True)), colours, ax)
    else:
        drawn = _titled(canvas.places.draw(values[0], colours, _one_axes(ax)), layers.labels.iloc[0].to_dict())
    for panel, one in zip(drawn if names else [drawn], order, strict=True):
        canvas.mark_data(panel, layers.points[one], is_small=bool(names))
    return drawn
