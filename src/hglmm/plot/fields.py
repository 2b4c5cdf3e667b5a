"""The maps that one latent term has, and its effects at the places where they are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.spatial import cKDTree

from hglmm.analysis import roles
from hglmm.analysis.positions import term_of_kind
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, choose
from hglmm.plot.panels import Where, rows_where
from hglmm.plot.places import Places
from hglmm.results import effects
from hglmm.results.curves import curve
from hglmm.results.fit import Fit
from hglmm.results.prediction import COLUMNS
from hglmm.tables.areas import has_polygons
from hglmm.terms.nodes import Nodes
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import Term

_MAX_DOTS = 2000
"""Beyond this many, the data's locations are not marked on a field."""
_GRID_CELLS = 8000
FACTOR = "factor"


def _columns_with_maps(fit: Fit, term: Term) -> list[str]:
    """Return the columns along which a term has several maps."""
    levels = roles.levels_column(fit.design, term) if term.has_loadings else None
    return [*roles.layer_columns(term), *([levels, FACTOR] if levels else [])]


def term_to_map(fit: Fit, label: str | None, columns: Sequence[str]) -> Term:
    """Return the term with this label; or else the first field or areal term that varies along the `columns`."""
    terms = {term.label: term for term in fit.design.terms}
    if not isinstance(label, str | None):
        raise InputError("plot.field takes the label of a term, and lays its own grid. To map new rows, use plot.map.")
    if not label:
        mappable = [term for term in terms.values() if isinstance(term.pattern.base, Spatial | Nodes)]
        varying = [term for term in mappable if columns and set(columns) <= set(_columns_with_maps(fit, term))]
        spatial = term_of_kind(fit, Spatial) or ()
        label = next((term.label for term in [*varying, *spatial[:1], *mappable, *terms.values()]), "")
    term = terms[choose("term", label, terms)]
    if others := [name for name in columns if name not in _columns_with_maps(fit, term)]:
        raise InputError(f"{term.text} is the same for every '{others[0]}'. plot.map shows the whole prediction.")
    return term


@dataclass(frozen=True)
class Layers:
    """Some of a term's maps. Each has a row of `labels`, the `points` that stand for its time and its copy, and a
    combination of the term's effects. `name` says what those are."""

    labels: pd.DataFrame
    points: Array
    combinations: Array
    name: str

    @classmethod
    def of(cls, fit: Fit, term: Term, by: Sequence[str], where: Where) -> "Layers":
        """Return a map for each level of `by`. Any other column is held at its first value that `where` allows."""
        pattern, points = term.pattern, fit.design.rows.sites[term.label].points
        width = pattern.base.width
        points = points[np.unique(points[:, width:], axis=0, return_index=True)[1]]
        described = dict(zip(pattern.inputs, pattern.describe(points), strict=True))
        labels = pd.DataFrame({name: described[name] for name in roles.layer_columns(term)}, range(len(points)))

        asked, levels = [*by, *(where or ())], roles.levels_column(fit.design, term)
        names: dict[str, list[Any]]
        if term.has_loadings and levels in asked:
            combinations, name = np.eye(term.amplitude.size), "effect"
            names = {str(levels): list(term.amplitude.names)}
        else:
            combinations = term.amplitude.shown(term.own(fit.estimate.record.values))[1]
            combinations, name = (combinations, "score") if term.has_loadings else (combinations[:1], "effect")
            names = {FACTOR: list(range(1, len(combinations) + 1))} if term.has_loadings else {}
        of_point, of_combination = np.divmod(np.arange(len(points) * len(combinations)), len(combinations))
        labels = labels.iloc[of_point].reset_index(drop=True)
        for column, levels_in_order in names.items():
            labels[column] = pd.Categorical.from_codes(of_combination, levels_in_order)

        kept = rows_where(labels, where)
        for column in labels.columns.difference(by):
            kept &= (labels[column] == labels[column][kept].iloc[0]).to_numpy()
        return cls(labels[kept], points[of_point[kept], width:], combinations[of_combination[kept]], name)


@dataclass(frozen=True)
class Canvas:
    """The `places` at which a term is drawn. Those at `codes` have the `points` of its pattern, before time and copy.

    `dots` are the coordinates of the data, if the places are a grid around them.
    """

    fit: Fit
    term: Term
    places: Places
    codes: Index
    points: Array
    dots: Array | None

    @classmethod
    def of(cls, fit: Fit, term: Term) -> "Canvas":
        design, base, dots = fit.design, term.pattern.base, None
        frame, points = design.source.iloc[design.used], design.rows.sites[term.label].points[:, : base.width]
        if isinstance(base, Spatial) and len(base.inputs) == 2 and not has_polygons(frame):
            dots = np.column_stack(base.describe(points))
            grid = pd.DataFrame(_grid_near(dots), columns=list(base.inputs))
            places, points = Places.of(fit, grid, base.inputs), base.encode([grid[name] for name in grid])
        else:
            places = Places.of(fit, frame, is_own=True)
        known = places.codes >= 0
        pairs = np.unique(np.column_stack([places.codes, points])[known], axis=0) if len(points) == len(known) else None
        if pairs is None or len(pairs) > len(np.unique(pairs[:, 0])):
            raise InputError(
                f"{term.text} has several effects at one place, so it has no map. Try plot.random_effects."
            )
        return cls(fit, term, places, pairs[:, 0].astype(np.intp), pairs[:, 1:], dots)

    def effects(self, layer: Array, combination: Array, column: str) -> Array:
        """Return one `column` of the term's effects at each place, for one of its `Layers`."""
        points = np.column_stack([self.points, np.tile(layer, (len(self.points), 1))])
        if self.term.is_smooth:
            summary = curve(self.fit.design, self.fit.estimate, self.term, points, 0.05)
        else:
            summary = effects.at_points(self.fit.estimate, self.term, points, 0.05, combination[None])
        values = np.full(len(self.places), np.nan)
        values[self.codes] = summary[:, COLUMNS.index(column)]
        return values

    def mark_data(self, ax: Axes, layer: Array, *, is_small: bool) -> None:
        """Mark where the data of this time and copy lie."""
        if self.dots is None:
            return
        layers = self.fit.design.rows.sites[self.term.label].points[:, self.term.pattern.base.width :]
        dots = np.unique(self.dots[(layers == layer).all(axis=1)], axis=0)
        if len(dots) <= _MAX_DOTS:
            size, edge = (1.0, 0.0) if is_small else (2.8, 0.4) if len(dots) < 300 else (1.6, 0.2)
            ax.plot(*dots.T, "o", color="black", markeredgecolor="white", markeredgewidth=edge, markersize=size)


def _grid_near(points: Array) -> Array:
    """Return the centres of a regular grid around `points`, without the cells far from any of them."""
    low, high = points.min(axis=0), points.max(axis=0)
    tree = cKDTree(np.unique(points, axis=0))
    to_nearest = tree.query(tree.data, 2)[0][:, 1]
    reach = max(1.3 * np.quantile(to_nearest, 0.9), (high - low).max() / 25)
    step = np.sqrt(np.prod(high - low + 2 * reach) / _GRID_CELLS)
    sides = (np.arange(a - reach, b + reach, step) for a, b in zip(low, high, strict=True))
    cells = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)
    return cells[tree.query(cells)[0] < reach]
