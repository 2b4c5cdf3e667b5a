"""Maps, on points, grids or polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy.spatial import cKDTree

from hglmm.analysis.positions import named_coordinates, term_of_kind
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.base.kinds import Table
from hglmm.observations.parts import MAIN
from hglmm.plot.style import axes, escape_label, response_label
from hglmm.posterior.predictive import KINDS
from hglmm.results import effects
from hglmm.results.curves import curve
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS, PROBABILITY
from hglmm.tables import table
from hglmm.tables.columns import numbers
from hglmm.tables.shapes import has_shapes
from hglmm.terms.spatial import Spatial, looks_geographic

_TITLES = {"estimate": "{}", "se": "standard error of {}", "lower": "lower limit of {}", "upper": "upper limit of {}"}
_MANY = 1000
"""With this many shapes or points, outlines would hide the colours, and a vector image would be large."""
_MAX_DOTS = 2000
"""Beyond this many, the data's locations are not marked on a field."""
_GRID_CELLS = 6000


def map(
    fit: Fit,
    new: Table | None = None,
    *,
    column: str = "estimate",
    kind: str = "response",
    coords: Sequence[str] | None = None,
    per: float | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Map the predictions for `new`, or for the data: on its polygons, as an image if it is a grid, or else as points.

    `column` is "estimate", "se", "lower" or "upper". With `above=`, the probability of exceeding that is mapped.
    `coords` default to those of the model's field, or to columns named like coordinates. Rows at one place are
    averaged. With `offset(log(births))`, `per=1000` maps the rate for each 1,000 births. Further options go to
    `predict`.
    """
    frame = checked(fit).design.source if new is None else table.as_frame(new, "new rows")
    choose("kind of map", kind, KINDS)
    above = options.get("above")
    if above is None and column == PROBABILITY:
        raise InputError("A probability of what? Give the value to exceed, as in above=0.2.")
    columns = COLUMNS if above is None else [*COLUMNS, PROBABILITY]
    column = PROBABILITY if above is not None and column == "estimate" else column
    values = fit.predict(new, kind, **options)[choose("column", column, columns)].to_numpy()
    label = response_label(fit, kind, options.get("part"))
    if column == PROBABILITY:
        return _draw_map(fit, frame, coords, values, f"P({label} > {above:g})", column, ax)
    if per is not None:
        name = exposure(fit)
        is_mean = kind != "link" and options.get("part") in (None, MAIN)
        if name is None or not is_mean or not per > 0:
            raise InputError(
                "per= takes a positive number, and a mean under the log link with one offset(log(column))."
            )
        sizes = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        values = per * values / np.where(sizes > 0, sizes, np.nan)
        label = f"{label} per {per:,.10g} {name}"
    return _draw_map(fit, frame, coords, values, _TITLES[column].format(label), column, ax)


def exposure(fit: Fit) -> str | None:
    """Return the column in the model's one `offset(log(column))` under a log link, or None."""
    offsets = fit.design.formula.offsets
    names = list(offsets[0].names()) if len(offsets) == 1 and fit.link == "log" else []
    plain = len(names) == 1 and offsets[0].text.removeprefix("np.").replace("`", "") == f"log({names[0]})"
    return names[0] if plain and names[0] in fit.design.frame else None


def field(fit: Fit, label: str | None = None, *, column: str = "estimate", ax: Axes | None = None) -> Axes:
    """Map one term's effect on the link scale: on a grid around the data for a plain field, else at the data's rows.

    Of a term with loadings it maps the first factor's scores, which each level multiplies by its own loading.
    """
    design = checked(fit).design
    terms = {term.label: term for term in design.terms}
    if not label:
        spatial = term_of_kind(fit, Spatial)
        label = spatial[0].label if spatial else next(iter(terms), "")
    term = terms[choose("term", label, terms)]
    pattern = term.pattern
    points = design.rows.sites[term.label].points
    frame = design.source.iloc[design.used]
    dots = coords = None
    if isinstance(pattern, Spatial) and len(pattern.inputs) == 2 and not _has_polygons(frame):
        dots = np.column_stack(pattern.describe(points))
        coords = pattern.inputs
        frame = pd.DataFrame(_grid_near(dots), columns=list(coords))
        points = pattern.encode([frame[name] for name in coords])
    if term.is_smooth:
        summary = curve(design, fit.estimate, term, points, 0.05)
    else:
        summary = effects.at_points(fit.estimate, term, points, 0.05)[:: len(effects.names_shown(fit.estimate, term))]
    what = "score, factor 1" if term.all_parameters[0].is_loading else "effect"
    values = summary[:, COLUMNS.index(choose("column", column, COLUMNS))]
    ax = _draw_map(fit, frame, coords, values, _TITLES[column].format(f"{term.label} {what}"), column, ax)
    if dots is not None and len(dots) <= _MAX_DOTS:
        size = 2.8 if len(dots) < 300 else 1.6
        ax.plot(*dots.T, "o", color="black", markeredgecolor="white", markeredgewidth=0.4, markersize=size)
    return ax


def _grid_near(points: Array) -> Array:
    """Return the centres of a regular grid around `points`, without the cells far from any of them."""
    low, high = points.min(axis=0), points.max(axis=0)
    tree = cKDTree(np.unique(points, axis=0))
    to_nearest = tree.query(tree.data, 2)[0][:, 1]
    reach = max(1.3 * np.quantile(to_nearest, 0.9), (high - low).max() / 50)
    step = np.sqrt(np.prod(high - low + reach) / _GRID_CELLS)
    sides = (np.arange(a - reach / 2, b + reach / 2, step) for a, b in zip(low, high, strict=True))
    cells = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)
    return cells[tree.query(cells)[0] < reach]


def _has_polygons(frame: pd.DataFrame) -> bool:
    return has_shapes(frame) and bool(frame.geom_type.str.contains("Polygon", na=False).any())


def can_map(fit: Fit) -> bool:
    """Whether the fit's data have shapes or coordinates."""
    return has_shapes(fit.design.source) or _find_coordinates(fit, fit.design.source) is not None


def _find_coordinates(fit: Fit, frame: pd.DataFrame) -> Sequence[str] | None:
    """Return the two columns of the model's field, or else two that are named like coordinates, or None."""
    found = term_of_kind(fit, Spatial)
    own = found[1].inputs[:2] if found else ()
    return own if len(own) == 2 and all(name in frame for name in own) else named_coordinates(fit, frame)


def _draw_map(
    fit: Fit, frame: pd.DataFrame, coords: Sequence[str] | None, values: Array, title: str, column: str, ax: Axes | None
) -> Axes:
    """Colour the rows of `frame` by `values`, with a colour bar."""
    known = np.isfinite(values)
    if _has_polygons(frame):
        known &= frame.geometry.notna().to_numpy()
    if not known.any():
        raise InputError("There is no prediction to map: every row has a missing value.")
    frame = frame[known]
    values = values[known]
    colours: dict[str, Any] = {"cmap": "magma" if column == "se" else "viridis", "norm": Normalize()}
    if not coords:
        coords = None if _has_polygons(frame) else _find_coordinates(fit, frame)
    if coords is None and has_shapes(frame):
        ax = _draw_shapes(frame, values, colours, ax)
    elif coords is None or len(coords) != 2:
        raise InputError("A map needs two coordinates or shapes. Give coords, such as ['x', 'y'], or a GeoDataFrame.")
    else:
        ax = _draw_points(frame, coords, values, colours, ax)
    _set_ticks(ax)
    location = "bottom" if ax.dataLim.width > 1.5 * ax.dataLim.height else "right"
    bar = ax.figure.colorbar(ScalarMappable(**colours), ax=ax, label=escape_label(title), location=location, shrink=0.8)
    bar.ax.locator_params(nbins=5)
    return ax


def _draw_shapes(frame: pd.DataFrame, values: Array, colours: dict[str, Any], ax: Axes | None) -> Axes:
    """Fill each shape with the mean of its rows' values."""
    names = ("longitude", "latitude") if frame.crs and frame.crs.is_geographic else ("easting", "northing")
    ax = axes(ax, *names)
    means = pd.Series(values).groupby(frame.geometry.to_wkb().to_numpy()).transform("mean").to_numpy()
    colours["norm"].autoscale(means)
    paint = ScalarMappable(**colours).to_rgba(means)
    edge = 0.3 if len(frame) < _MANY else 0.0
    frame.geometry.plot(ax=ax, color=paint, edgecolor="white", linewidth=edge, rasterized=True)
    return ax


def _draw_points(
    frame: pd.DataFrame, coords: Sequence[str], values: Array, colours: dict[str, Any], ax: Axes | None
) -> Axes:
    """Draw the mean value at each location: as an image if they form a grid, or else as dots."""
    ax = axes(ax, *coords)
    places = table.select(frame, coords)
    whole = table.complete(places)
    means = pd.Series(values[whole]).groupby([numbers(places[name][whole]) for name in coords]).mean()
    x, y = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    if _is_grid(x, y):
        image = means.unstack(0)
        ax.pcolormesh(image.columns, image.index, image, shading="nearest", rasterized=True, **colours)
    else:
        size = np.clip(8000 / len(x), 1, 50)
        edge = 0.3 if len(x) < _MANY else 0.0
        ax.scatter(x, y, size, means, edgecolors="grey", linewidths=edge, rasterized=len(x) > _MANY, **colours)
    if looks_geographic(coords) and np.abs(y).max() <= 90:
        # A degree of longitude shrinks with the cosine of the latitude.
        ax.set_aspect(1 / max(np.cos(np.radians(y.mean())), 0.1))
    else:
        ax.set_aspect(1)
    return ax


def _set_ticks(ax: Axes) -> None:
    ax.ticklabel_format(style="plain", useOffset=False)
    # Eastings are long, and a narrow map has room for few of them.
    is_narrow = ax.dataLim.width < 0.8 * ax.dataLim.height
    bins = 2 if is_narrow else 3
    if abs(ax.dataLim.x1) < 1e4:
        bins += 2
    ax.locator_params("x", nbins=bins)
    ax.locator_params("y", nbins=5)


def _is_grid(x: Array, y: Array) -> bool:
    """Whether the points are evenly spaced along both axes, and fill enough of that lattice for an image."""
    steps = [np.diff(np.unique(axis)) for axis in (x, y)]
    regular = all(len(step) > 2 and np.ptp(np.quantile(step, [0.1, 0.9])) < 0.05 * step.min() for step in steps)
    return regular and len(x) > 0.15 * (len(steps[0]) + 1) * (len(steps[1]) + 1)
