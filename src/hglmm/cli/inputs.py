"""The files and the options of a command, as the library takes them."""

import re
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import DataWarning, InputError, choose, quoted, warn
from hglmm.design import latent
from hglmm.design.design import Design
from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.parser import GRAPH_OPTIONS, SPLINES, Call, Formula, Parser
from hglmm.design.neighborhoods import neighbors
from hglmm.design.predictors import right_side
from hglmm.design.preparation import with_response
from hglmm.io.tables.reading import GEO_SUFFIXES, Reading, read
from hglmm.tables.columns import is_text, numbers
from hglmm.tables.levels import Levels
from hglmm.tables.shapes import has_shapes
from hglmm.tables.table import POSITIONS

COLUMN_OPTIONS = ("trials", "weights", "frequencies", "se", "family_by", "unit")
_MEASUREMENT = re.compile(r"[-−+]?\d[\d.,:]*( ?[^\d\s.,:][^\d]*[23]?)?")
_FEW_DOSES = 5  # So few labels, such as 10 mg and 20 mg, are as likely meant as a factor.


def reading(options: Any) -> Reading:
    """Collect the options that say how to read a table."""
    given = {item.name: getattr(options, item.name, None) for item in fields(Reading)}
    return Reading(**{name: value for name, value in given.items() if value is not None})


def table(path: Any, how: Reading, wanted: Collection[str] | None) -> pd.DataFrame:
    """Read a table, and raise if any of the `wanted` columns is in doubt.

    Stray words are left to the model, which knows whether a column must hold numbers.
    """
    frame, doubts = read(path, how, wanted or ())
    for name, doubt in doubts.items():
        if (wanted is None or name in wanted) and not doubt.stray:
            raise InputError(f"In '{path}': {doubt.message}")
    return frame


def _check_text(frame: pd.DataFrame, options: Any) -> None:
    for name in options.text or ():
        choose("column for --text:", name, frame.columns)


def new_rows(options: Any, design: Design) -> pd.DataFrame:
    """Read the rows to predict. Labels that look like numbers are read as in the fit; unused columns stay as given."""
    how = reading(options)
    labels = [name for name, one in design.frame.items() if _has_fractional_labels(one)]
    wanted = list(design.new_columns)
    if options.map:
        wanted += [name for pair in POSITIONS for name in pair]
    frame = table(options.new, replace(how, text=[*how.text, *labels], keep_others=True), wanted)
    _check_text(frame, options)
    return frame


def _has_fractional_labels(column: pd.Series) -> bool:
    return is_text(column) and any(re.fullmatch(r"\d+[.,]\d+", str(label)) for label in column.dropna().unique())


def _label_columns(formulas: list[Formula]) -> list[str]:
    """Return the columns that the formulas use as groups or nodes, and never as numbers."""
    labels: list[Expression | None] = []
    for term in (term for formula in formulas for term in formula.latent):
        if not isinstance(term, Call):
            labels += term.groups
        elif term.function not in SPLINES:  # A spline's `by` may be a number.
            if set(term.options) & set(GRAPH_OPTIONS):
                labels += term.arguments[:1]
            labels += [term.options.get("by"), term.options.get("loadings")]
    others = (
        one for one in (formulas[0].response, *right_side(*formulas)) if not any(one is label for label in labels)
    )
    return list({one.text for one in labels if one} - {name for one in others for name in one.names()})


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    """Parse the NAME=VALUE arguments of a repeated option."""
    found = [item.partition("=") for item in given or ()]
    for name, sign, value in found:
        if not (name and sign and value):
            raise InputError(f"--{option} takes a name, '=' and a value, not '{name}{sign}{value}'.")
    return {name.strip(): value.strip() for name, _, value in found}


def one_or_by_level(option: str, given: list[str] | None) -> Any:
    """Parse an option that is either one name, or LEVEL=NAME for each level."""
    if given and any("=" in item for item in given):
        return pairs(option, given)
    return given[-1] if given else None


def constants(given: list[str] | None, design: Design) -> dict[str, Any]:
    """Parse the values of --set. Each is a number if its column was one in the fit."""
    found: dict[str, Any] = pairs("set", given)
    for name, text in found.items():
        if design.frame[choose("column for --set:", name, design.new_columns)].dtype.kind in "fiu":
            found[name] = numbers(pd.Series([text], name=name)).item()
    return found


def data_and_context(options: Any) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Read the data for `hglmm fit`, and the graphs that its formulas name."""
    graphs = pairs("graph", options.graph)
    how = reading(options)
    parser = Parser(latent.functions({}), graphs)
    formula = parser.parse(options.formula, [])
    if options.residual is not None:
        formula = replace(formula, latent=(*formula.latent, parser.residual(options.residual)))
    sides = [
        with_response(options.formula, side)
        for side in (options.zero, options.dispersion, options.detection)
        if side is not None
    ]
    formulas = [formula, *(parser.parse(text, []) for text in sides)]
    how = replace(how, ids=[*_label_columns(formulas), *filter(None, [options.unit])])
    named = [name for one in (formula.response, *right_side(*formulas)) for name in one.names()]
    wanted = [*named, *filter(None, (getattr(options, name) for name in COLUMN_OPTIONS))]
    frame = table(options.data, how, wanted)
    if any(one.dot is not None for one in formulas):
        frame = table(options.data, how, [*wanted, *frame.columns])
    _check_text(frame, options)
    for name in sorted({name for one in formulas for name in one.fixed.factors} & set(frame.columns) - set(how.text)):
        _warn_of_numbers_as_labels(name, frame.loc[:, [name]].iloc[:, 0].dropna().drop_duplicates())
    return _read_graphs(frame, formulas, graphs, how, options.data)


def _read_graphs(
    frame: pd.DataFrame, formulas: list[Formula], graphs: dict[str, str], how: Reading, data: Path
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the data, with any polygons that a graph's file gives its rows, and the graphs by name."""
    context = {}
    for term in (term for one in formulas for term in one.latent if isinstance(term, Call) and term.arguments):
        for name in (value.text for key, value in term.options.items() if key in GRAPH_OPTIONS):
            if name not in graphs:
                raise InputError(f"The formula names '{name}'. Give its file with --graph {name}=FILE.")
            ids = term.arguments[0].text
            found = _read_graph(graphs[name], ids, how, data)
            context[name] = found
            if has_shapes(found) and "from" not in found:
                context[name] = _edges_of_polygons(found, ids)
                frame = _attach_shapes(frame, found, ids)
    if unused := set(graphs) - set(context):
        raise InputError(f"The formula does not use {quoted(unused)}. Write graph={min(unused)} in its areal term.")
    return frame, context


def _warn_of_numbers_as_labels(name: str, labels: pd.Series) -> None:
    """Warn if the labels of a factor look as if they were meant as numbers."""
    if labels.empty or not all(isinstance(one, str) for one in labels):
        return
    if all(one.isdigit() for one in labels):
        cause = "has leading zeros" if any(re.match(r"0\d", one) for one in labels) else "holds digits as text"
        warn(f"'{name}' {cause}, so it is taken as a factor. For a number, write I(0 + {name}).", DataWarning)
    elif len(labels) > _FEW_DOSES and all(_MEASUREMENT.fullmatch(one) for one in labels):
        warn(
            f"'{name}' holds units or clock times, such as '{labels.iloc[0][:60]}', so it is taken as a factor with "
            f"{len(labels)} levels. For a slope, put plain numbers in the cells; for a factor, write C({name}).",
            DataWarning,
        )


def _read_graph(given: str, ids: str, how: Reading, data: Path) -> pd.DataFrame:
    """Read a graph's file, given as FILE or FILE::SHEET."""
    path, _, sheet = given.partition("::")
    # The data's own layer holds its shapes; the data's own sheet holds no edges.
    own = how.sheet if Path(path) == data and data.suffix.casefold() in GEO_SUFFIXES else None
    ends = ["from", "to"] if ids in how.text else []
    how = replace(how, sheet=sheet or own, header=None, text=[*how.text, *ends], ids=[*how.ids, "from", "to"])
    try:
        return table(path, how, ["from", "to", "weight", "length", ids])
    except InputError as error:
        raise InputError(str(error).replace("--sheet", "--graph W=FILE::SHEET")) from None


def _edges_of_polygons(shapes: pd.DataFrame, ids: str) -> pd.DataFrame:
    """Return the edges between polygons that touch, and a row with no `to` for each, so that islands are known."""
    edges = neighbors(shapes, ids)
    areas = shapes[ids].drop_duplicates()
    return pd.DataFrame({"from": [*edges["from"], *areas], "to": [*edges["to"], *[None] * len(areas)]}, dtype=object)


def _attach_shapes(frame: pd.DataFrame, shapes: Any, ids: str) -> pd.DataFrame:
    """Give each row its polygon from the graph's file, so that the report can draw maps."""
    if has_shapes(frame) or "geometry" in frame or list(frame.columns).count(ids) != 1:
        return frame
    areas = shapes.drop_duplicates(ids)
    places = Levels(areas[ids]).codes(frame[ids].astype(object).map(lambda one: "" if pd.isna(one) else one))
    drawn = type(shapes)(frame, geometry=areas.geometry.array.take(np.maximum(places, -1), allow_fill=True))
    drawn.attrs = frame.attrs
    return drawn
