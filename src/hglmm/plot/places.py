"""The distinct places of some rows, and how to colour them: as polygons, as the cells of a grid, or as points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from hglmm.analysis.positions import named_coordinates, term_of_kind
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError
from hglmm.design.areas import with_polygons
from hglmm.plot.colours import Colours
from hglmm.plot.panels import Panels, Target, label_edges, make_panels
from hglmm.plot.style import axes, escape_label
from hglmm.results.fit import Fit
from hglmm.tables import table
from hglmm.tables.areas import distinct_shapes, has_polygons
from hglmm.tables.columns import numbers
from hglmm.tables.shapes import has_shapes
from hglmm.terms.spatial import Spatial, looks_geographic

_MANY = 1000
"""With this many shapes or points, outlines would hide the colours, and a vector image would be large."""
_OFF_LATTICE = 0.1
"""In steps: how far a grid's coordinates may be off by rounding."""
_LEAST_FILLED = 0.15
"""Points that fill a smaller share of their lattice are drawn as points."""
_LEAST_INCHES_FOR_AXES = 1.8
"""A narrower panel has no room for its coordinates."""
_NO_VALUE = (0.6, 0.6, 0.6, 1.0)
"""Grey, which is on none of the colour scales."""


def find_coordinates(fit: Fit, frame: pd.DataFrame) -> Sequence[str] | None:
    """Return the two columns of the model's field, or else two that are named like coordinates, or None."""
    found = term_of_kind(fit, Spatial)
    own = found[1].inputs[:2] if found else ()
    return own if len(own) == 2 and all(name in frame for name in own) else named_coordinates(fit, frame)


def can_map(fit: Fit) -> bool:
    """Whether the fit's data have shapes or coordinates."""
    return has_shapes(fit.design.source) or find_coordinates(fit, fit.design.source) is not None


def _lattice(coordinate: Array) -> tuple[Array, Index] | None:
    """Return the evenly spaced values that a coordinate takes, gaps included, and each point's index among them."""
    values, codes = np.unique(coordinate, return_inverse=True)
    gaps = np.diff(values)
    if len(gaps) < 3:
        return None
    steps = gaps / np.median(gaps)
    if np.abs(steps - steps.round()).max() > _OFF_LATTICE or steps.sum() > len(coordinate) / _LEAST_FILLED:
        return None
    places = np.append(0, steps.round().cumsum()).astype(np.intp)
    return np.linspace(values[0], values[-1], places[-1] + 1), places[codes]


@dataclass(frozen=True)
class Places:
    """The distinct `shapes`, or else the distinct `points` (n, 2). `codes` has each row's place, or −1 if it has none.

    `names` are those of the two axes.
    """

    codes: Index
    names: Sequence[str]
    points: Array
    shapes: Any = None

    @classmethod
    def of(
        cls, fit: Fit, frame: pd.DataFrame, coords: Sequence[str] | None = None, *, is_own: bool = False
    ) -> "Places":
        """Find the rows' places: at `coords`; or else their polygons, their coordinates or their other shapes.

        The model's other areas are places too, with no rows. `is_own` says that the rows are the fit's.
        """
        # The user's own shapes may be meant to show only part of the region.
        is_whole_region = is_own or not has_shapes(frame)
        if not coords:
            frame = with_polygons(fit.design, frame)
            coords = None if has_polygons(frame) else find_coordinates(fit, frame)
        if coords is None and has_shapes(frame):
            areas, own = fit.design.areas, frame.geometry
            has_others = areas is not None and is_whole_region and areas.shapes.crs == own.crs
            shapes, codes = distinct_shapes(pd.concat([own, areas.shapes]) if areas and has_others else own)
            names = ("longitude", "latitude") if frame.crs and frame.crs.is_geographic else ("easting", "northing")
            return cls(codes[: len(frame)], names, shapes.total_bounds.reshape(2, 2), shapes)
        if coords is None or len(coords) != 2:
            raise InputError(
                "A map needs two coordinates or shapes. Give coords, such as ['x', 'y'], or a GeoDataFrame."
            )
        columns = table.select(frame, coords)
        whole, codes = table.complete(columns), np.full(len(frame), -1)
        if not whole.any():
            raise InputError("There is no prediction to map: every row has a missing value.")
        points = np.column_stack([numbers(columns[name][whole]) for name in coords])
        points, of_rows = np.unique(points, axis=0, return_inverse=True)
        codes[whole] = of_rows.ravel()
        return cls(codes, coords, points)

    def __len__(self) -> int:
        return len(self.points if self.shapes is None else self.shapes)

    @cached_property
    def _aspect(self) -> float:
        """A degree of longitude shrinks with the cosine of the latitude."""
        north = self.points[:, 1]
        is_geographic = looks_geographic(self.names) and np.abs(north).max() <= 90
        return 1 / max(np.cos(np.radians(north.mean())), 0.1) if is_geographic else 1.0

    @property
    def shape(self) -> float:
        """The map's height over its width."""
        width, height = np.ptp(self.points, axis=0)
        return self._aspect * height / width if width > 0 and height > 0 else 1.0

    @cached_property
    def _grid(self) -> tuple[tuple[Array, Index], tuple[Array, Index]] | None:
        x, y = map(_lattice, self.points.T)
        return (x, y) if x and y and len(self) > _LEAST_FILLED * len(x[0]) * len(y[0]) else None

    def draw(self, values: Array, colours: Colours, ax: Axes | None) -> Axes:
        """Draw one map of a value for each place, with its colour bar."""
        ax = self._draw_one(values, colours, ax, panels=1)
        colours.add_bar([ax], self._bar_side)
        return ax

    def draw_panels(self, values: Mapping[str, Array], colours: Colours | Sequence[Colours], target: Target) -> Panels:
        """Draw a map under each title. They share one colour bar, unless each has `colours` of its own."""
        panels = make_panels(len(values), target, self.shape)
        each = [colours] * len(values) if isinstance(colours, Colours) else colours
        for ax, (title, own), scale in zip(panels, values.items(), each, strict=True):
            self._draw_one(own, scale, ax, panels=len(values)).set_title(escape_label(title, 30), fontsize="medium")
            if scale is not colours:
                scale.add_bar([ax], self._bar_side)
        if isinstance(colours, Colours):
            colours.add_bar(panels, "right")
        label_edges(panels)
        return panels

    @property
    def _bar_side(self) -> str:
        return "bottom" if self.shape < 2 / 3 else "right"

    def _draw_one(self, values: Array, colours: Colours, ax: Axes | None, panels: int) -> Axes:
        ax = axes(ax, *self.names)
        known, scale = np.isfinite(values), dict[str, Any](norm=colours.norm, cmap=colours.palette)
        edge = 0.3 if len(self) * panels < _MANY else 0.0
        if self.shapes is not None:
            paint = np.where(known[:, None], colours.paint(np.nan_to_num(values)), _NO_VALUE)
            self._draw_shapes(ax, paint, edge)
        elif self._grid:
            (x, columns), (y, rows) = self._grid
            image = np.full((len(y), len(x)), np.nan)
            image[rows, columns] = values
            ax.pcolormesh(x, y, np.ma.masked_invalid(image), shading="nearest", rasterized=True, **scale)
        else:
            size = np.clip(8000 / np.sqrt(panels) / max(known.sum(), 1), 1, 50 / np.sqrt(panels))
            x, y = self.points[known].T
            ax.update_datalim(self.points)  # Every panel then has the same extent.
            ax.scatter(x, y, size, values[known], edgecolors="grey", linewidths=edge, rasterized=not edge, **scale)
        ax.set(xlabel=escape_label(self.names[0]), ylabel=escape_label(self.names[1]), aspect=self._aspect)
        self._set_ticks(ax, is_small=panels > 1)
        return ax

    @cached_property
    def _outlines(self) -> list[Path] | None:
        """A path for each shape, if all are polygons. Holes run the other way round, which leaves them unpainted."""
        import shapely

        if not self.shapes.geom_type.str.contains("Polygon").all():
            return None
        rings = (shapely.get_rings(shapely.get_parts(shape)) for shape in self.shapes.normalize())
        return [
            Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in own))
            for own in rings
        ]

    def _draw_shapes(self, ax: Axes, paint: Array, edge: float) -> None:
        if self._outlines is None:
            self.shapes.plot(ax=ax, color=paint, rasterized=True, aspect=None)
            return
        # geopandas would draw the whole figure again for every panel.
        style: dict[str, Any] = {"edgecolors": "#666666", "linewidths": edge, "rasterized": True}
        ax.add_collection(PathCollection(self._outlines, facecolors=paint, transform=ax.transData, **style))
        ax.autoscale_view()

    def _set_ticks(self, ax: Axes, *, is_small: bool) -> None:
        ax.ticklabel_format(style="plain", useOffset=False)
        # Eastings are long, and a narrow map has room for few of them.
        bins = 2 if self.shape > 1.25 or is_small else 3
        if np.abs(self.points[:, 0]).max() < 1e4:
            bins += 1 if is_small else 2
        ax.locator_params("x", nbins=1 if self.shape > 2.5 else bins)
        ax.locator_params("y", nbins=4 if is_small else 5)
        if is_small:
            ax.tick_params(labelsize="small")
            if ax.bbox.width < _LEAST_INCHES_FOR_AXES * ax.figure.dpi:
                ax.set_axis_off()
