"""A panel for each level of a column, and the choice of the rows that a plot shows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hglmm.analysis.groups import find_groups
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, quoted
from hglmm.tables import table
from hglmm.tables.columns import holds_dates, moments
from hglmm.tables.levels import Levels

Where = Mapping[str, Any] | None
"""By column, the value or the list of values whose rows are shown."""
Target = Axes | Sequence[Axes] | None
"""The axes to draw on: one for each panel, one to divide among the panels, or None for a new figure."""

MOST_PANELS = 64
_PANEL_INCHES = 2.6
_MOST_INCHES = 13.0
_TITLE = 0.2
"""The height of a panel's title, as a share of its width."""
_BESIDE_BAR = 0.8
"""The share of the width that a colour bar leaves."""


class Panels(list[Axes]):
    """The axes of a plot with `by=`, in the order of the levels."""

    @property
    def figure(self) -> Figure:
        return cast(Figure, self[0].figure.figure)


def rows_where(frame: pd.DataFrame, where: Where, *, may_be_empty: bool = False) -> Array:
    """Return a mask of the rows that have the given values."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where= takes a dict of values by column, such as {{'year': 2020}}, not {where!r}.")
    kept = np.ones(len(frame), bool)
    for name, given in (where or {}).items():
        columns = table.select(frame, [name])
        known, wanted = table.complete(columns), list(given) if np.ndim(given) else [given]
        column = columns[name][known]
        if holds_dates(column) and all(isinstance(one, str) for one in wanted):
            column, wanted = (
                moments(column).dt.tz_localize(None),
                list(pd.to_datetime(wanted, errors="coerce").dropna()),
            )
        kept[~known] = False
        kept[known] &= Levels(wanted).codes(column) >= 0
        if not (kept.any() or may_be_empty):
            raise InputError(f"No row is left with '{name}' as {given!r}. It has {quoted(Levels.of(column).labels)}.")
    return kept


def split_rows(frame: pd.DataFrame, names: Sequence[str], kept: Array) -> tuple[Index, list[Any]]:
    """Return each row's group, and the groups' labels. Rows that are not `kept`, or lack a label, are in group −1."""
    if not names:
        return np.where(kept, 0, -1), [None]
    kept = kept & table.complete(table.select(frame, names))
    if not kept.any():
        raise InputError(f"No row has a value in {quoted(names)}.")
    codes = np.full(len(frame), -1)
    codes[kept], labels = find_groups(frame[kept], names, "")
    return codes, [", ".join(map(label_text, one if isinstance(one, tuple) else [one])) for one in labels]


def label_text(label: object) -> str:
    """Return a level as a title shows it: 2020 and not 2020.0, and a date without midnight."""
    if isinstance(label, float):
        return f"{label:.10g}"
    return str(label).removesuffix(" 00:00:00")


def describe_where(where: Where) -> str:
    """Return a title for the columns that are held at one value."""
    return ", ".join(f"{name}: {label_text(one)}" for name, one in (where or {}).items() if not np.ndim(one))


def require_few(count: int, names: Sequence[str]) -> None:
    if count > MOST_PANELS:
        raise InputError(
            f"{quoted(names)} would make {count:,} panels, and the limit is {MOST_PANELS}. Choose some, as in "
            f"where={{'{names[0]}': [...]}}."
        )


def _layout(count: int, panel_shape: float, room_shape: float) -> tuple[int, int]:
    """Return the rows and columns that give the largest panels. Shapes are heights over widths."""

    def size(columns: int) -> float:
        rows = math.ceil(count / columns)
        return min(1 / columns, room_shape / (rows * (panel_shape + _TITLE))) * math.sqrt(count / (rows * columns))

    columns = max(range(1, count + 1), key=size)
    return math.ceil(count / columns), columns


def make_panels(count: int, target: Target, shape: float, *, share_y: bool = True) -> Panels:
    """Return axes for so many panels, each about `shape` times as high as it is wide."""
    if target is not None and not isinstance(target, Axes):
        given = Panels(np.ravel(np.asarray(target, object)))
        if len(given) < count:
            raise InputError(f"There are {count} panels, and ax= has only {len(given)} axes.")
        return Panels(given[:count])
    shape = float(np.clip(shape, 0.25, 3))
    if target is None:
        from matplotlib import pyplot

        rows, columns = _layout(count, shape, 0.75)
        width = min(_PANEL_INCHES / math.sqrt(shape) * (1.4 if count <= 4 else 1), _MOST_INCHES / columns)
        inches = (width * columns + 1.4, (width * shape + 0.25) * rows + 1.0)
        figure: Any = pyplot.figure(figsize=inches, layout="constrained")
        cells = figure.add_gridspec(rows, columns)
    else:
        figure, room = target.figure, target.get_subplotspec()
        if room is None:
            raise InputError("These axes cannot be divided into panels. Give ax= one for each panel.")
        rows, columns = _layout(count, shape, target.bbox.height / (_BESIDE_BAR * target.bbox.width))
        is_whole = room.get_geometry()[:2] == (1, 1)
        cells = figure.add_gridspec(rows, columns) if is_whole else room.subgridspec(rows, columns)
        target.remove()
    panels = Panels(figure.add_subplot(cells[place]) for place in range(count))
    for place, ax in enumerate(panels):
        ax.tick_params(labelbottom=place + columns >= count, labelleft=not (share_y and place % columns))
    return panels


def label_edges(panels: Panels) -> None:
    """Keep an axis's name only where the numbers along it are shown."""
    for ax in panels:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_major_ticks()[0].label1.get_visible():
                axis.set_label_text("")
