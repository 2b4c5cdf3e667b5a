"""What the plots share."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from hglmm.base.arrays import Array
from hglmm.base.errors import escape_unprintable
from hglmm.observations.parts import FURTHER_PARTS, link_of
from hglmm.results.fit import Fit

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#777777"
CYCLE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's colours, which colour-blind readers can tell apart."""


MOST_TICKS = 40
"""An axis with more labels than this gets none."""


def escape_label(text: object, most: int = 60) -> str:
    """Return a user's label on one line of at most `most` characters, escaped so that it is not mathematics."""
    text = escape_unprintable(" ".join(str(text).split()))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def axes(ax: Axes | None, x: object = "", y: object = "") -> Axes:
    """Return `ax`, or new axes, with these labels and no top or right border."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=escape_label(x), ylabel=escape_label(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def ticks(labels: Collection[object], most: int) -> tuple[list[int], list[str]]:
    """Return the positions and the labels of ticks. Both are empty if there are too many to read."""
    shown = [escape_label(label, most) for label in labels] if len(labels) <= MOST_TICKS else []
    return list(range(len(shown))), shown


def tick_size(count: int) -> str:
    """Return the size of font at which so many labels fit along an axis."""
    return "medium" if count <= 18 else "x-small" if count <= 28 else "xx-small"


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with round numbers, such as 0.5, 1 and 2, and not with powers of ten."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1, 2, 5) if decades < 2.2 else (1,)
    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5]) if decades < 0.7 else LogLocator(subs=steps, numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def intervals(ax: Axes, table: pd.DataFrame, labels: Collection[object]) -> Axes:
    """Draw a dot and an interval for each row of `table`, from the top down."""
    places = range(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    ax.hlines(places, table["lower"], table["upper"], color=BLUE, linewidth=1.5 if len(table) < 40 else 0.6)
    ax.plot(table["estimate"], places, "o", color=BLUE, markersize=5 if len(table) < 40 else 2)
    ax.set_yticks(*ticks(labels, most=28), size=tick_size(len(labels)))
    ax.set_ylim(len(table) - 0.4, -0.6)
    return ax


def legend_label(label: object) -> str:
    """Return a user's label for a legend, which would leave out one that starts with an underscore."""
    text = escape_label(label, 30)
    return f" {text}" if text.startswith("_") else text


def rug(ax: Axes, x: Array) -> None:
    """Mark the data's values along the x axis, thinned to about 500."""
    some = x[:: len(x) // 500 + 1]
    ax.plot(some, [0] * len(some), "|", color=GREY, transform=ax.get_xaxis_transform(), markersize=10, label="data")


def response_name(fit: Fit) -> str:
    """Return the response as the formula has it, with the level that counts as a success."""
    text, success = fit.design.formula.response.text, fit.design.success
    return text if success is None else f"{text} = {success}"


def response_label(fit: Fit, kind: str, part: str | None = None) -> str:
    """Return the axis label for predictions of this kind and part."""
    name = response_name(fit)
    if part in FURTHER_PARTS:
        label = f"{name}: {part} part"
        return f"{label}, {link_of(str(part), fit.design.likelihood.family).name} scale" if kind == "link" else label
    if part:
        name += ": main part"
    if kind == "link":
        return name if fit.link == "identity" else f"{name}, {fit.link} scale"
    if fit.design.likelihood.family.has_visits:
        return "probability of occupancy"
    return f"probability of {name}" if fit.design.likelihood.family.has_trials and kind != "observation" else name
