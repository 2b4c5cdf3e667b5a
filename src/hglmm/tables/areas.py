"""Polygons that are joined to a table's rows by the names of their areas."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Index
from hglmm.tables import table
from hglmm.tables.levels import Levels
from hglmm.tables.shapes import has_shapes

if TYPE_CHECKING:
    from geopandas import GeoSeries


def has_polygons(frame: pd.DataFrame) -> bool:
    return has_shapes(frame) and bool(frame.geom_type.str.contains("Polygon", na=False).any())


def distinct_shapes(shapes: "GeoSeries") -> tuple["GeoSeries", Index]:
    """Return the distinct shapes, and each row's index among them; -1 for a row with none."""
    # Rows that were joined to one polygon share its object, so few polygons have to be compared.
    objects = pd.factorize(np.array([id(shape) for shape in shapes.to_numpy()], np.int64))[0]
    candidates = shapes.iloc[np.unique(objects, return_index=True)[1]]
    codes = pd.factorize(candidates.to_wkb().where(~candidates.is_empty).to_numpy())[0]
    kinds, firsts = np.unique(codes, return_index=True)
    return candidates.iloc[firsts[kinds >= 0]].reset_index(drop=True), codes[objects]


def with_shapes(frame: pd.DataFrame, shapes: "GeoSeries", codes: Index) -> pd.DataFrame:
    """Return the frame as a GeoDataFrame whose rows have the `shapes` at these `codes`, and none at a negative one."""
    import geopandas

    name = "geometry"
    while name in frame:
        name += "_"
    column = shapes.array.take(np.maximum(codes, -1), allow_fill=True)
    found = geopandas.GeoDataFrame(frame.assign(**{name: column}), geometry=name, crs=shapes.crs)
    found.attrs = frame.attrs
    return found


@dataclass(frozen=True)
class Areas:
    """One shape for each of the `ids`. A table names its rows' areas in the column `key`."""

    key: str
    ids: Levels
    shapes: "GeoSeries"

    @classmethod
    def of(cls, frame: Any, key: str) -> "Areas":
        """Collect the shapes of a GeoDataFrame. Those with one id, such as an area's islands, become one."""
        import shapely

        names = table.select(frame, [key])
        shapes, shape_codes = distinct_shapes(frame.geometry)
        known = table.complete(names) & (shape_codes >= 0)
        ids = Levels.of(names[key][known])
        members = pd.Series(shape_codes[known]).groupby(ids.codes(names[key][known])).unique()
        each = [shapes.array[own] for own in members]
        merged = [own[0] if len(own) == 1 else shapely.union_all(shapely.make_valid(own)) for own in each]
        return cls(key, ids, type(shapes)(merged, crs=shapes.crs))

    def codes(self, frame: pd.DataFrame) -> Index:
        """Return the index of each row's area; negative where it has none of these."""
        names = table.select(frame, [self.key])
        known = table.complete(names)
        codes = np.full(len(frame), -1)
        codes[known] = self.ids.codes(names[self.key][known])
        return codes

    def joined_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame as a GeoDataFrame, with each row's own shape."""
        return with_shapes(frame, self.shapes, self.codes(frame))
