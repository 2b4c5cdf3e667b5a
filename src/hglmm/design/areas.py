"""The polygons of a model's areas, which let a plain table of predictions be mapped."""

from typing import Any

import pandas as pd

from hglmm.base.errors import DataWarning, InputError, quoted, warn
from hglmm.design.design import Design
from hglmm.tables import table
from hglmm.tables.areas import Areas, distinct_shapes, has_polygons
from hglmm.tables.shapes import has_shapes
from hglmm.terms.nodes import Nodes
from hglmm.terms.pattern import Groups


def _possible_keys(design: Design) -> list[str]:
    """Return the columns that could name the areas, likeliest first: those of areal terms and groups, then text."""
    terms = [term for kind in (Nodes, Groups) for term in design.terms if isinstance(term.pattern.base, kind)]
    of_terms = [name for term in terms for name in design.point_columns(term)]
    kinds = {name: dtype for name, dtype in design.source.dtypes.items() if dtype.name != "geometry"}
    text = [name for name, dtype in kinds.items() if dtype.kind in "OU"]
    whole = [name for name, dtype in kinds.items() if dtype.kind in "iu" and name not in design.frame]
    headers = list(design.source.columns)
    return [name for name in dict.fromkeys([*of_terms, *text, *whole]) if headers.count(name) == 1]


def give_shapes(design: Design, shapes: Any) -> None:
    """Keep the user's `shapes` in the design, and join them to its rows unless those have their own."""
    if not has_shapes(shapes):
        raise InputError(f"shapes= takes a GeoDataFrame of polygons, not a {type(shapes).__name__}.")
    shared = [name for name in _possible_keys(design) if list(shapes.columns).count(name) == 1]
    if not shared:
        raise InputError(
            f"The shapes and the data need a column in common that names the areas. The shapes have "
            f"{quoted(shapes.columns.drop(shapes.geometry.name), 10)}."
        )
    # A column such as the year may be in both tables too, but it tells few shapes apart.
    areas = Areas.of(shapes, max(shared, key=lambda name: shapes[name].nunique()))
    names, lacking = design.source[areas.key], areas.codes(design.source) < 0
    if lacking.all():
        raise InputError(
            f"No '{areas.key}' of the data has a shape. The data have {quoted(names.unique(), 3)}, and the shapes "
            f"{quoted(areas.ids.labels, 3)}."
        )
    if len(unmapped := names[lacking].dropna().unique()):
        warn(f"The '{areas.key}' {quoted(unmapped)} has no shape, so maps will leave it out.", DataWarning)
    design.areas = areas
    if not has_shapes(design.source):
        design.source, design.crs = areas.joined_to(design.source), design.crs or shapes.crs


def areas_of(design: Design) -> Areas | None:
    """Return the shapes that the user gave; or else the data's own polygons, if some column names them."""
    if design.areas is not None or not has_polygons(design.source):
        return design.areas
    shapes, codes = distinct_shapes(design.source.geometry)
    for name in _possible_keys(design):
        column = design.source[name][codes >= 0]
        if not all(map(pd.api.types.is_scalar, column)):
            continue
        pairs = pd.DataFrame({"name": column.to_numpy(), "shape": codes[codes >= 0]}).dropna().drop_duplicates()
        if len(pairs) == len(shapes) == pairs["name"].nunique() == pairs["shape"].nunique():
            return Areas.of(design.source, name)
    return None


def with_polygons(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with their areas' polygons, if the model has those and the rows stand for whole areas."""
    areas = None if has_shapes(rows) else areas_of(design)
    if areas is None or areas.key not in rows:
        return rows
    codes = areas.codes(rows)
    if coordinates := table.position_columns(rows):
        # Several places within one area are points or cells, and are mapped as such.
        places = rows[list(coordinates)].groupby(codes).nunique()
        if (places[places.index >= 0] > 1).any(axis=None):
            return rows
    return areas.joined_to(rows) if (codes >= 0).any() else rows
