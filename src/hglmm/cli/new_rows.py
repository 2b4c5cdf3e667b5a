"""The rows that `predict` and `aggregate` work on: a table, a grid or the fit's own, with the values of --set."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import DataWarning, InputError, plural, warn
from hglmm.cli import inputs
from hglmm.design.areas import areas_of
from hglmm.design.design import Design
from hglmm.design.exposure import exposure_column
from hglmm.io.maps import rasters
from hglmm.io.tables import export
from hglmm.io.tables.originals import restore_types
from hglmm.runtime import memory
from hglmm.tables.columns import is_text
from hglmm.tables.levels import Levels
from hglmm.tables.table import POSITIONS

_MOST_REPEATS = 200
"""A column of --by with more values than this in the fit was hardly meant to repeat the rows."""


def is_grid(options: Any) -> bool:
    return options.new is not None and options.new.suffix.casefold() in rasters.SUFFIXES


def source_files(options: Any) -> list[Any]:
    """Return the files that the command reads, which no output may replace."""
    # A GeoPackage only gains a layer, so it may also be where the rows come from.
    gains_layer = options.out is not None and options.out.suffix.casefold() == ".gpkg"
    new = [] if options.new is None or (gains_layer and not is_grid(options)) else [options.new]
    return [options.fit, *new, *inputs.pairs("layer", options.layer).values()]


def _values_to_set(options: Any, design: Design, present: Sequence[Any]) -> dict[str, list]:
    """Return the values of --set; and the fit's own values of any column of --by that is not `present`."""
    found = inputs.values_by_column("set", options.constant, design, design.new_columns)
    for name in options.by or ():
        if name in design.new_columns and name not in present and name not in found:
            found[name] = Levels.of(design.frame[name].iloc[design.used]).labels
            if len(found[name]) > _MOST_REPEATS:
                raise InputError(f"The new rows have no '{name}'. Add that column, or give its values with --set.")
            count = plural(len(found[name]), "value")
            print(f"The new rows have no '{name}', so they are repeated for the fit's {count}.", file=sys.stderr)
    return found


def read_grid(options: Any, design: Design, *, may_repeat: bool) -> Any:
    """Read the layers of a grid. If it `may_repeat`, a column with several values becomes a further dimension."""
    files = inputs.pairs("layer", options.layer)
    # A file that is also named as a layer goes by that name alone.
    first = [] if options.new in map(Path, files.values()) else [options.new]
    layers = [*map(rasters.read_layers, first), *(rasters.read_layers(path, name) for name, path in files.items())]
    values = _values_to_set(options, design, list(rasters.together(layers).variables))
    repeated = {name: own for name, own in values.items() if may_repeat and len(own) > 1}
    constants = {name: own[-1] for name, own in values.items() if name not in repeated}
    grid = rasters.together([*layers, constants])
    return grid.drop_vars(list(repeated), errors="ignore").expand_dims(repeated) if repeated else grid


@dataclass(frozen=True)
class Rows:
    """A `table` to predict, which `is_own` if it is the fit's data unchanged.

    It was made from the rows that were `read`, by repeating those at `places` with the values in `constants`.
    """

    table: pd.DataFrame
    is_own: bool
    read: pd.DataFrame
    places: np.ndarray
    constants: pd.DataFrame

    @classmethod
    def of(cls, options: Any, design: Design, further: Sequence[str] = ()) -> "Rows":
        """Read the rows. `further` are the columns that the command needs beside those of the model."""
        if options.layer:
            raise InputError("--layer adds to a GeoTIFF. A table takes a covariate as a column.")
        if options.new is None:
            inputs.require_saved(design, *further)
        read = design.source if options.new is None else _read_table(options, design, further)
        values = _values_to_set(options, design, list(read.columns))
        if exposure_column(design) in values and any(term.pattern.is_nugget for term in design.terms):
            warn(
                "Rows that --set changes are new rows, whose nugget is unknown. For the rates of the fit's own rows, "
                "give --per in place of --set, and no file of rows.",
                DataWarning,
            )
        combinations = pd.DataFrame(list(product(*values.values())), columns=list(values))
        count = len(read) * len(combinations)
        memory.require(100.0 * count * (read.shape[1] + 8), f"Repeating the rows, to {count:,},", "Give fewer values.")
        of_combination, places = np.divmod(np.arange(count), max(len(read), 1))
        constants = combinations.iloc[of_combination].set_axis(read.index[places])
        table = read.iloc[places].assign(**{name: column.array for name, column in constants.items()})
        return cls(table, options.new is None and not values, read, places, constants)

    @property
    def new(self) -> pd.DataFrame | None:
        """The argument for `predict`. The fit's own rows keep their own nuggets."""
        return None if self.is_own else self.table

    def as_given(self, options: Any, design: Design) -> pd.DataFrame:
        """Return the rows as their file holds them, beside the values that were set."""
        read = self.read
        if options.new is not None:
            read = restore_types(read, options.new, inputs.reading(options), design.new_columns)
        rows = read.iloc[self.places].reset_index(drop=True)
        return export.beside(rows, self.constants.reset_index(drop=True))


def _read_table(options: Any, design: Design, further: Sequence[str]) -> pd.DataFrame:
    """Read the rows to predict. Labels that look like numbers are read as in the fit; unused columns stay as given."""
    how, areas = inputs.reading(options), areas_of(design)
    labels = [name for name, one in design.source.items() if one.dtype.name != "geometry" and _has_fractions(one)]
    replaced = inputs.pairs("set", options.constant)
    wanted = [name for name in (*design.new_columns, *further, *([areas.key] if areas else [])) if name not in replaced]
    if options.map:
        wanted += [name for pair in POSITIONS for name in pair]
    groups = [name for name in options.by or () if name not in design.new_columns]
    how = replace(how, text=[*how.text, *labels], ids=groups, keep_others=True)
    frame = inputs.table(options.new, how, wanted)
    inputs.check_text(frame, options)
    return frame


def _has_fractions(column: pd.Series) -> bool:
    """Whether some of these labels look like decimal numbers, as 1.1 and 1.10 do."""
    return is_text(column) and any(re.fullmatch(r"\d+[.,]\d+", str(label)) for label in column.dropna().unique())
