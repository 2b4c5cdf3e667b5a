"""A smooth's curve or surface."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.spatial import cKDTree

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.observations.parts import MAIN, link_of
from hglmm.plot.colours import Colours
from hglmm.plot.lines import along, band, positions
from hglmm.plot.style import GREY, axes, escape_label, rug
from hglmm.results.curves import curve
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS
from hglmm.terms.splines import Spline
from hglmm.terms.term import Term

_CURVE_POINTS = 200
_SURFACE_SIDE = 60
_MOST_MARKS = 2000
_TOO_FAR = 0.1
"""A surface is blank beyond this share of the plot from any row."""


def smooth(
    fit: Fit, label: str | None = None, *, alpha: float = 0.05, column: str = "estimate", ax: Axes | None = None
) -> Axes:
    """Plot a smooth on the link scale: a curve with its band and a rug, or for two variables a surface of `column`.

    `label` is as in `fit.smooths`, and may be left out where there is one. Further variables are held at their medians,
    and of a walk's copies the first is shown.
    """
    terms = {term.label: term for term in checked(fit).design.terms if term.is_smooth}
    if not terms:
        raise InputError("The model has no smooth. plot.effect draws the mean along a covariate.")
    if label is None and len(terms) == 1:
        label = next(iter(terms))
    term = terms[choose("smooth", label, terms)]
    choose("column", column, COLUMNS)
    link = fit.link if term.part == MAIN else link_of(term.part, fit.design.likelihood.family).name
    title = f"{term.label}, {link} scale"
    pattern = term.pattern
    seen = fit.design.parts[term.part].multiplier(term.label)[:, 0] != 0
    if not isinstance(pattern, Spline):
        points = fit.design.rows.sites[term.label].points
        points = np.unique(points[points[:, 1] == 0], axis=0)  # The second column numbers a walk's copies.
        data = pattern.describe(points)
        ax = axes(ax, pattern.inputs[0], title)
        curve_x = data_x = positions(pd.Series(data[0]))
        ax.set_title(escape_label(f"{pattern.inputs[1]}: {data[1][0]}") if pattern.copies else "")
    elif pattern.width == 1:
        covariate = pattern.data[0][seen]
        grid = along(covariate, _CURVE_POINTS).rename(covariate.name)
        ax = axes(ax, covariate.name, title)
        curve_x = positions(grid)
        data_x = positions(covariate)
        points = pattern.encode([grid])
    else:
        return _draw_surface(fit, term, pattern, seen, title=title, column=column, alpha=alpha, ax=ax)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    band(ax, curve_x, pd.DataFrame(curve(fit.design, fit.estimate, term, points, alpha), columns=COLUMNS), alpha)
    rug(ax, data_x)
    ax.legend(frameon=False)
    return ax


def _is_far(points: Array, data: Array) -> Array:
    """Return a mask of the points too far from any row to show. A covariate with few values allows wider gaps."""
    widths = np.maximum(np.ptp(data, axis=0), 1e-300)
    scaled = data / widths
    widest_gap = max(np.diff(np.unique(axis), prepend=axis.min()).max() for axis in scaled.T)
    distances = cKDTree(scaled).query(points / widths)[0]
    return distances > max(_TOO_FAR, 0.6 * min(widest_gap, 0.5))


def _draw_surface(
    fit: Fit, term: Term, pattern: Spline, seen: Array, *, title: str, column: str, alpha: float, ax: Axes | None
) -> Axes:
    """Draw a smooth over its first two variables, where the rows that are `seen` lie."""
    data = [one[seen] for one in pattern.data]
    sides = [along(one, _SURFACE_SIDE).rename(one.name) for one in data[:2]]
    own = pattern.encode(data)
    points = np.tile(np.median(own, axis=0), (len(sides[0]) * len(sides[1]), 1))
    points[:, :2] = np.reshape(np.meshgrid(*map(pattern.schema.numbers, sides)), (2, -1)).T
    far = _is_far(points[:, :2], own[:, :2])
    values = curve(fit.design, fit.estimate, term, points, alpha)[:, COLUMNS.index(column)]
    image = np.ma.masked_array(values, far).reshape(len(sides[1]), len(sides[0]))
    ax = axes(ax, *pattern.inputs[:2])
    x, y = map(positions, sides)
    colours = Colours.of(values[~far], title if column == "estimate" else f"{column} of {title}", column=column)
    ax.pcolormesh(x, y, image, shading="nearest", rasterized=True, norm=colours.norm, cmap=colours.palette)
    if np.ptp(image) > 0:
        ax.contour(x, y, image, 8, colors="white", linewidths=0.5)
    marks = (positions(one.iloc[:: len(one) // _MOST_MARKS + 1]) for one in data[:2])
    ax.plot(*marks, ".", color="black", markersize=1.2, rasterized=True)
    colours.add_bar([ax], "right")
    if held := pattern.inputs[2:]:
        ax.set_title(escape_label(f"at the median of {', '.join(held)}"))
    return ax
