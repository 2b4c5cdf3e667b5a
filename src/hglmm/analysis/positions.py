"""Where a fit's rows lie."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.results.fit import Fit
from hglmm.tables import table
from hglmm.terms.spatial import Spatial, coordinates
from hglmm.terms.term import Term


def term_of_kind(fit: Fit, kind: type) -> tuple[Term, Any] | None:
    """The first term whose pattern, before `by` and `time`, is of this kind; and that pattern."""
    bases = ((term, getattr(term.pattern, "base", term.pattern)) for term in fit.design.terms)
    return next(((term, base) for term, base in bases if isinstance(base, kind)), None)


def named_coordinates(fit: Fit, frame: pd.DataFrame) -> Sequence[str] | None:
    """Columns named like coordinates. In y ~ x, the two are none."""
    named = table.position_columns(frame)
    return None if set(named or ()) & set(fit.design.formula.response.names()) else named


def positions(fit: Fit, coords: Sequence[str] | None, sphere: bool = False) -> Array:
    """Points for the likelihood's rows: from the named columns, or else the model's first field, or else x and y."""
    found = term_of_kind(fit, Spatial)
    coords = named_coordinates(fit, fit.design.source) if coords is None and not found else coords
    if coords is not None:
        names = [coords] if isinstance(coords, str) else coords
        return coordinates([fit.design.column(name, "coords") for name in names], sphere)
    if not found:
        raise InputError("The model has no field to take positions from. Give coords, such as ['x', 'y'].")
    return fit.design.rows.sites[found[0].label].points[:, : found[1].width]
