"""The files and the options of a command, as the library takes them."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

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
from hglmm.tables.columns import Kind, kind_of
from hglmm.tables.shapes import has_shapes

COLUMN_OPTIONS = ("trials", "weights", "frequencies", "se", "family_by", "unit")
_DF_METHODS = ("satterthwaite", "kenward-roger")
_NO_CLUSTER = "none"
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


def check_text(frame: pd.DataFrame, options: Any) -> None:
    for name in options.text or ():
        choose("column for --text:", name, frame.columns)


def degrees(given: str | None) -> float | str | None:
    """Parse --df, which is the name of a method or a number."""
    if given is None or given.casefold().replace("_", "-") in _DF_METHODS:
        return given
    with suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise InputError(f"--df takes {', '.join(_DF_METHODS)} or a positive number, not '{given}'.")


def inference(options: Any, design: Design) -> dict[str, Any]:
    """Return the `df` and the `cluster` of a command. By default they are those that `hglmm fit` was given."""
    if options.df is None and options.cluster is None:
        return {"df": None, "cluster": None} | design.inference
    cluster = None if options.cluster == _NO_CLUSTER and _NO_CLUSTER not in design.source else options.cluster
    require_saved(design, cluster)
    return {
        "df": degrees(options.df),
        "cluster": cluster or (None if options.cluster else design.inference.get("cluster")),
    }


def require_saved(design: Design, *names: str | None) -> None:
    """Raise unless the saved fit has these columns."""
    for name in filter(None, names):
        if name not in design.source:
            raise InputError(
                f"A saved fit keeps only the columns of its model, {quoted(design.frame, 20)}, and not '{name}'. "
                f"To keep another, fit with --keep {name}."
            )


def further_columns(options: Any) -> list[str]:
    """Return the columns that `hglmm fit` reads and saves beside those of the model."""
    return [*filter(None, [options.cluster]), *(options.keep or ())]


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


def values_by_column(option: str, given: list[str] | None, design: Design, known: Collection[str]) -> dict[str, list]:
    """Parse a repeated NAME=VALUE option, in which a name may have several values."""
    found: dict[str, list] = {}
    for item in given or ():
        ((name, text),) = pairs(option, [item]).items()
        column = design.frame[choose(f"column for --{option}:", name, known)]
        found.setdefault(name, []).append(value_like(column, text, option))
    return {name: list(dict.fromkeys(values)) for name, values in found.items()}


def value_like(column: pd.Series, text: str, option: str) -> Any:
    """Return typed text as a value of the column's own kind: a number, true or false, or else a label or a date."""
    if kind_of(column) is Kind.BOOLEAN:
        return choose(f"value for --{option} {column.name}:", text.casefold(), ("true", "false")) == "true"
    if kind_of(column) is not Kind.NUMBER:
        return text
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return int(number) if number.is_integer() and column.dtype.kind in "iu" else number
    raise InputError(
        f"--{option} {column.name}= takes one number, with a decimal point, not '{text}'. Repeat it for several."
    )


def data_and_context(options: Any) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], pd.DataFrame | None]:
    """Read the data for `hglmm fit`, the graphs that its formulas name, and any polygons of its areas."""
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
    how = replace(how, ids=[*_label_columns(formulas), *filter(None, [options.unit, options.cluster])])
    named = [name for one in (formula.response, *right_side(*formulas)) for name in one.names()]
    wanted = [*named, *filter(None, (getattr(options, name) for name in COLUMN_OPTIONS)), *further_columns(options)]
    frame = table(options.data, how, wanted)
    if any(one.dot is not None for one in formulas):
        frame = table(options.data, how, [*wanted, *frame.columns])
    check_text(frame, options)
    for name in sorted({name for one in formulas for name in one.fixed.factors} & set(frame.columns) - set(how.text)):
        _warn_of_numbers_as_labels(name, frame.loc[:, [name]].iloc[:, 0].dropna().drop_duplicates())
    for name in further_columns(options):
        choose("column", name, frame.columns)
    context, shapes = _read_graphs(formulas, graphs, how, options.data)
    if options.shapes:
        return frame, context, _read_shapes(options.shapes, how, frame.columns)
    return frame, context, None if has_shapes(frame) else shapes


def _read_shapes(given: str, how: Reading, columns: Collection[str]) -> pd.DataFrame:
    """Read the polygons of --shapes, given as FILE or FILE::LAYER. Their headers are matched to the data's."""
    path, _, layer = given.partition("::")
    try:
        shapes = read(path, replace(how, sheet=layer or None, header=None), list(columns))[0]
    except InputError as error:
        raise InputError(str(error).replace("--sheet", "--shapes FILE::LAYER")) from None
    if not has_shapes(shapes):
        raise InputError(f"'{path}' holds no shapes. --shapes takes a GeoPackage, GeoJSON or a shapefile.")
    return shapes


def _read_graphs(
    formulas: list[Formula], graphs: dict[str, str], how: Reading, data: Path
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame | None]:
    """Return the graphs by name, and the polygons of the first that was given as polygons."""
    context, shapes = {}, None
    for term in (term for one in formulas for term in one.latent if isinstance(term, Call) and term.arguments):
        for name in (value.text for key, value in term.options.items() if key in GRAPH_OPTIONS):
            if name not in graphs:
                raise InputError(f"The formula names '{name}'. Give its file with --graph {name}=FILE.")
            ids = term.arguments[0].text
            found = _read_graph(graphs[name], ids, how, data)
            context[name] = found
            if has_shapes(found) and "from" not in found:
                context[name] = _edges_of_polygons(found, ids)
                shapes = found[[ids, found.geometry.name]] if shapes is None else shapes
    if unused := set(graphs) - set(context):
        raise InputError(f"The formula does not use {quoted(unused)}. Write graph={min(unused)} in its areal term.")
    return context, shapes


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
