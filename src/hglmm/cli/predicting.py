"""The commands that predict rows or cells from a saved fit, and add them up."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglmm
from hglmm.base.errors import DataWarning, InputError, rows_at, suppress_warnings, warn
from hglmm.cli import inputs, new_rows
from hglmm.cli.outputs import (
    check_outputs,
    deliver,
    show,
    show_notes,
    show_results,
    with_labels,
    write_figure,
    write_grid,
    write_index,
    write_table,
)
from hglmm.design.areas import areas_of, with_polygons
from hglmm.design.exposure import exposure_column, exposures_of, has_expected_counts
from hglmm.io.tables import export
from hglmm.results.fit import Fit
from hglmm.results.prediction import PROBABILITY
from hglmm.tables.shapes import has_shapes

_LAYERS = (".gpkg", ".geojson")
_NOTEWORTHY_EXCESS, _WIDEST_ERROR = 1.2, 2.0
"""Means get a note if they are the first times the medians. An error on the log scale counts up to the second."""
_MAP_INCHES, _PANELS_INCHES = (5.2, 4.5), (10, 6.5)


def _needs_shapes(out: Path | None) -> bool:
    return out is not None and out.suffix.casefold() in _LAYERS


def _write_maps(draw: Callable[..., object], options: Any, path: Path, *, has_panels: bool) -> None:
    """Write the estimates, their standard errors and any probabilities side by side.

    Maps with panels stand one above the other, and leave out the errors.
    """
    columns = ["estimate", *([] if has_panels else ["se"]), *([] if options.above is None else [PROBABILITY])]
    width, height = _PANELS_INCHES if has_panels else _MAP_INCHES
    down, across = (len(columns), 1) if has_panels else (1, len(columns))

    def draw_all(figure: Any) -> None:
        for column, own in zip(columns, np.ravel(figure.subfigures(down, across)), strict=True):
            with suppress_warnings():  # The predictions have given them.
                draw(column=column, ax=own.add_subplot())

    write_figure((width * across, height * down), draw_all, path)


def _map_of_predictions(found: Fit, new: Any, options: Any, *, is_relative: bool) -> Callable[[Path], None]:
    def draw(column: str, ax: Any) -> None:
        named = {name: getattr(options, name) for name in ("kind", "part", "per", "by")}
        named |= {"above": options.above} if column == PROBABILITY else {"log": options.log}
        hglmm.plot.map(found, new, column=column, relative=is_relative, ax=ax, **named)

    return partial(_write_maps, draw, options, has_panels=bool(options.by))


def _is_relative(found: Fit, options: Any, rows: pd.DataFrame | None = None) -> bool:
    """Whether the results are relative risks: for one expected case, by --per or in all the `rows`."""
    design = found.design
    if not has_expected_counts(design) or options.kind not in ("response", "expected") or options.part:
        return False
    if options.per is not None or rows is None or exposure_column(design) not in rows:
        return bool(options.per == 1)
    return bool(np.nanmax(np.abs(exposures_of(design, rows) - 1), initial=0) == 0)


def _predict_options(options: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("kind", "alpha", "part", "above", "per")}


def _predict_grid(options: Any) -> None:
    check_outputs(new_rows.source_files(options), grid=options.out, map=options.map)
    if not (options.out or options.map):
        raise InputError("A grid cannot be printed. Give --out FILE.tif, or --map FILE.png.")
    if options.by and options.out:
        raise InputError("A GeoTIFF holds one map. Give --set in place of --by, or only --map.")
    found = hglmm.load(options.fit)
    grid = new_rows.read_grid(options, found.design, may_repeat=bool(options.by))
    if options.by:
        _map_of_predictions(found, grid, options, is_relative=_is_relative(found, options))(options.map)
        return
    predicted = found.predict(grid, **_predict_options(options))

    def draw(column: str, ax: Any) -> None:
        from hglmm.plot.colours import Colours

        layer = predicted[column]
        colours = Colours.of(layer.to_numpy(), column, column=column, log=options.log)
        layer.plot.imshow(ax=ax, norm=colours.norm, cmap=colours.palette, add_colorbar=False)
        ax.set(aspect="equal", title="")
        colours.add_bar([ax], "right")

    deliver(
        lambda: None,
        (options.out, partial(write_grid, predicted)),
        (options.map, partial(_write_maps, draw, options, has_panels=False)),
    )


def predict(options: Any) -> None:
    """Predict the rows of a table, the fit's own rows, or the cells of a GeoTIFF."""
    if options.map and options.kind == "probabilities":
        raise InputError("A map shows one estimate. Write the probabilities with --out.")
    if (options.by or options.log) and not options.map:
        raise InputError("--by and --log shape a map, so give --map. For totals by group, use hglmm aggregate.")
    if new_rows.is_grid(options):
        _predict_grid(options)
        return
    check_outputs(new_rows.source_files(options), table=options.out, map=options.map)
    found = hglmm.load(options.fit)
    rows = new_rows.Rows.of(options, found.design, options.by or ())
    shaped = with_polygons(found.design, rows.table) if _needs_shapes(options.out) else rows.table
    if options.out:
        export.check_rows(shaped, options.out)
    predicted = found.predict(rows.new, **_predict_options(options))
    if options.kind == "probabilities":
        predicted = predicted.add_prefix("probability of ")
    blank = predicted.iloc[:, 0].isna().to_numpy()
    if blank.any():
        where = rows_at(rows.table.index[blank])
        warn(f"There is no prediction for {where}. Look for missing values there.", DataWarning)
    show_notes(_notes_on_medians(found, predicted, options))
    if options.out or not options.map:
        result = export.beside(rows.as_given(options, found.design), predicted.reset_index(drop=True))
        result = _with_shapes_of(shaped, result)

    def print_results() -> None:
        if not (options.out or options.map):
            show(export.as_csv(result), end="")

    deliver(
        print_results,
        (options.out, lambda path: write_table(result, path)),
        (
            options.map,
            _map_of_predictions(found, rows.new, options, is_relative=_is_relative(found, options, rows.table)),
        ),
    )


def _notes_on_medians(found: Fit, predicted: pd.DataFrame, options: Any) -> list[str]:
    """Return a note if the predictions are so uncertain that their means would be much higher."""
    if options.kind != "response" or found.link != "log" or options.part:
        return []
    medians = predicted["estimate"].to_numpy()
    with np.errstate(all="ignore"):
        means = medians * np.exp(np.minimum(predicted["se"].to_numpy() / medians, _WIDEST_ERROR) ** 2 / 2)
    if not np.nansum(means) > _NOTEWORTHY_EXCESS * np.nansum(medians):
        return []
    return [
        "These are medians, which here are well below the means that hglmm aggregate adds up. For the means, give "
        "--kind expected."
    ]


def _with_shapes_of(shaped: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the shapes of the same rows in `shaped`, unless it has its own."""
    if has_shapes(table) or not has_shapes(shaped):
        return table
    if len(lacking := shaped.index[shaped.geometry.isna()]):
        warn(f"The fit has no shape for the area of {rows_at(lacking)}.", DataWarning)
    return type(shaped)(table.assign(**{shaped.geometry.name: shaped.geometry.array}), geometry=shaped.geometry.name)


def _weights(given: str | None) -> float | str | None:
    """Parse --weights, which is a number or the name of a column."""
    with suppress(ValueError, TypeError):
        return float(given)  # type: ignore[arg-type]
    return given


def _require_areas(found: Fit, by: Sequence[str]) -> str:
    """Return the column that names the fit's areas, or raise unless the totals are by that."""
    areas = areas_of(found.design)
    if areas is None:
        raise InputError("This fit has no polygons to draw or to write. Give them to hglmm fit with --shapes FILE.")
    if areas.key not in by:
        raise InputError(
            f"The fit's polygons are those of '{areas.key}', so a map or a layer needs --by {shlex.quote(areas.key)}."
        )
    return areas.key


def aggregate(options: Any) -> None:
    """Add up the predictions of a table, of the fit's own rows, or of a GeoTIFF."""
    check_outputs(new_rows.source_files(options), table=options.out, map=options.map, plot=options.plot)
    found, by, weights = hglmm.load(options.fit), list(options.by or ()), _weights(options.weights)
    key = _require_areas(found, by) if options.map or _needs_shapes(options.out) else None
    rows = None
    if new_rows.is_grid(options):
        new = new_rows.read_grid(options, found.design, may_repeat=True)
    else:
        rows = new_rows.Rows.of(options, found.design, [*by, *([weights] if isinstance(weights, str) else [])])
        new = rows.new
        if options.new is None and options.per is None and not options.average:
            show_notes(
                [f"These totals are over the fit's own {found.nobs:,} rows. For a region, give a file of its cells."]
            )
    # A column with several values repeats the rows, and those copies are not to be added together.
    repeated = new.dims if rows is None else rows.constants.columns[rows.constants.nunique() > 1]
    by += [name for name in repeated if name in inputs.pairs("set", options.constant) and name not in by]
    named = {name: getattr(options, name) for name in ("average", "draws", "seed")} | _predict_options(options)
    totals = hglmm.aggregate(found, new, by or None, weights, n_jobs=options.jobs, **named)
    table = with_labels(totals, "group")
    shaped = _with_shapes_of(with_polygons(found.design, table[[key]]), table) if key else table

    is_relative = _is_relative(found, options, rows.table if rows and options.average else None)
    panels = [name for name in by if name != key]

    def draw(column: str, ax: Any) -> None:
        from hglmm.plot.maps import map_table

        quantity = _quantity(found, options, is_relative=is_relative)
        map_table(found, table, quantity, column=column, above=options.above, by=panels, log=options.log, ax=ax)

    def write_plot(path: Path) -> None:
        write_index(totals, path, label=_quantity(found, options, is_relative=is_relative).name, log=options.log)

    deliver(
        partial(show_results, totals, "group", as_json=options.json),
        (options.out, partial(write_table, shaped)),
        (options.plot, write_plot),
        (options.map, partial(_write_maps, draw, options, has_panels=bool(panels))),
    )


def _quantity(found: Fit, options: Any, *, is_relative: bool) -> Any:
    """Return the `Quantity` that `aggregate` gives. Matplotlib is imported only for a figure."""
    from hglmm.plot.quantities import Quantity

    of_row = Quantity.of(found, options.kind, options.part, options.per, relative=is_relative)
    return of_row if of_row.per else Quantity(f"{'mean' if options.average else 'total'} {of_row.name}")
