"""Where a fit's rows lie."""

from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.results.fit import Fit
from hglmm.tables import table
from hglmm.terms.pattern import Pattern
from hglmm.terms.spatial import Spatial, coordinates
from hglmm.terms.term import Term

Base = TypeVar("Base", bound=Pattern)


def term_of_kind(fit: Fit, kind: type[Base]) -> tuple[Term, Base] | None:
    """Return the first term whose pattern, before `by` and `time`, is of this kind; and that pattern."""
    for term in fit.design.terms:
        base = term.pattern.base
        if isinstance(base, kind):
            return term, base
    return None


def named_coordinates(fit: Fit, frame: pd.DataFrame) -> Sequence[str] | None:
    """Return the columns that are named like coordinates, unless one of them is the response, as in y ~ x."""
    named = table.position_columns(frame)
    return None if set(named or ()) & set(fit.design.formula.response.names()) else named


def positions(fit: Fit, coords: Sequence[str] | None, sphere: bool = False) -> Array:
    """Return the rows' coordinates: from the named columns, or else the model's first field, or else x and y."""
    found = term_of_kind(fit, Spatial)
    if coords is None and not found:
        coords = named_coordinates(fit, fit.design.source)
    if coords is not None:
        names = [coords] if isinstance(coords, str) else coords
        return coordinates([fit.design.column(name, "coords") for name in names], sphere)
    if not found:
        raise InputError("The model has no field to take positions from. Give coords, such as ['x', 'y'].")
    term, pattern = found
    return fit.design.rows.sites[term.label].points[:, : pattern.width]
