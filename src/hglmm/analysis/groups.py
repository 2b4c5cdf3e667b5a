"""The rows behind a total or another derived quantity, in their groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, rows_at, warn
from hglmm.design.design import Design
from hglmm.design.preparation import aligned
from hglmm.observations.parts import DETECTION
from hglmm.results import grids, new_rows
from hglmm.results.draws import Drawing
from hglmm.results.fit import Fit
from hglmm.tables import table
from hglmm.tables.columns import numbers, refuse

By = str | Sequence[str] | None
"""The columns whose levels make the groups."""

BY_SOURCE = "Name the column of family_by in by=, or give the rows of one level as new=."


def names_of(by: By) -> list[str]:
    if not isinstance(by, str | Sequence | None):
        raise InputError(f"by must be the name of a column, or a list of them, not a {type(by).__name__}.")
    return [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))


def find_groups(frame: pd.DataFrame, names: Sequence[str], whole: str) -> tuple[Index, pd.Index]:
    """Return each row's group, and the groups' labels. Without `names` there is one group, labelled `whole`."""
    if not names:
        return np.zeros(len(frame), np.intp), pd.Index([whole])
    keys = table.select(frame, names)
    for name, absent in table.missing(keys).items():
        refuse(keys[name], absent, "is missing. Every row needs a group")
    grouped = keys.reset_index(drop=True).groupby(list(keys.columns), observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def mixes_families(design: Design, rows: pd.DataFrame, groups: Index) -> bool:
    """Whether any of the `groups` has rows of different families, such as counts and presences."""
    if (codes := design.outcome.details(rows)) is None:
        return False
    families = np.array([source.likelihood.family.name for source in design.likelihood.sources])[codes]
    return bool(pd.Series(families).groupby(groups).nunique().max() > 1)


@dataclass(frozen=True)
class WholeRows:
    """A `drawing` that leaves out none of the user's new rows. `frame` has them, with any layers of a grid's
    `cells`."""

    drawing: Drawing
    frame: pd.DataFrame
    cells: grids.Cells | None
    are_new: bool

    @classmethod
    def of(cls, fit: Fit, new: Any, kind: str, terms: Sequence[str] | None, part: str | None) -> "WholeRows":
        design = fit.design
        new, cells = grids.table_and_cells(design, new, new_rows.needed_columns(design, kind, terms, part))
        are_new, counts_units = new is not None, design.unit and part != DETECTION
        if counts_units and new is None:
            new = design.source.iloc[design.used]
        elif counts_units and new is not None and design.unit in new and new[design.unit].duplicated().any():
            warn(f"Some '{design.unit}' have several rows. To count each once, give one row for each.", DataWarning)
        frame = design.source if new is None else new
        drawing = Drawing(design, fit.estimate, new, kind, terms, part, expanded=True)
        absent = design.idle[design.frequencies_of(design.idle) == 0] if new is None else np.zeros(0, np.intp)
        lost = frame.index.delete(np.union1d(drawing.places, absent))
        if not len(drawing.places) or (new is not None and len(lost)):
            where = rows_at(lost) if len(frame) else "an empty table"
            raise InputError(
                f"There is no prediction for {where}, so a total would be too small. Fill or drop the gaps."
            )
        if len(lost):
            warn(f"The total leaves out what the fit dropped: {rows_at(lost)}.", DataWarning)
        return cls(drawing, cells.with_all_layers() if cells else frame, cells, are_new)

    @property
    def rows(self) -> pd.DataFrame:
        """Those of the `frame` that are drawn, in the order of the draws."""
        return self.frame.iloc[self.drawing.places]

    def weights(self, given: Any) -> Array:
        """Return the weight of each of the `rows`, from a column's name, one number, or an array."""
        if isinstance(given, str):
            return numbers(table.select(self.rows, [given])[given])
        if given is None or isinstance(given, int | float | np.number):
            column = np.full(len(self.frame), 1.0 if given is None else given)
        else:
            column = self.cells.column(given, "weights") if self.cells else aligned("weights", given, self.frame)
        return numbers(pd.Series(column, self.frame.index, name="weights").iloc[self.drawing.places])
