"""Files of older format versions, rewritten in memory as the current one. No other module knows of them.

Both older versions hold the text of their formulas, and no encodings. Their formulas are parsed here, and their
encodings are learned again from the saved rows, except where version 1 encoded by other rules.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hglmm.design import latent
from hglmm.design.catalog import times_name
from hglmm.design.formula import syntax
from hglmm.design.formula.algebra import Expanded, TermReader
from hglmm.design.formula.expressions import Encodings, Expression
from hglmm.design.formula.parser import Call, Formula, Grouping, Parser
from hglmm.design.predictors import IN_UTC
from hglmm.design.preparation import with_response
from hglmm.design.smooths import DIFFERENCES
from hglmm.families import resolve
from hglmm.io.saved.codec import Codec
from hglmm.io.saved.designs import unpack_context
from hglmm.io.saved.encodings import pack_encodings
from hglmm.io.saved.formulas import pack_formula
from hglmm.observations.parts import DETECTION, DISPERSION, MAIN, ZERO
from hglmm.tables.columns import is_text
from hglmm.terms.clock import Counting

Content = dict[str, Any]


def upgrade(content: Content, codec: Codec, given: Mapping[str, Any]) -> Content:
    """Return the content of a file of any version as that of the current one. `given` is the user's context."""
    if content["version"] == 1:
        content = _from_version_1(content, codec)
    if content["version"] == 2:
        content = _from_version_2(content, codec, given)
    return content


def _from_version_1(content: Content, codec: Codec) -> Content:
    """Version 1 had one formula, Laplace's approximation alone, and the nearest neighbours for Vecchia's method.

    It kept neither what a dot stood for, nor that Arrow's levels had been taken as numbers. Version 2's key `legacy`
    marks a fit that keeps version 1's reading of its formula.
    """
    data = codec.unpack_frame(content["data"])
    slopes = {factor for name in content["coefficients"] for factor in (name, *name.split(":"))}
    read = [name for name in content["columns"] if name in slopes and is_text(data[name])]
    if read:
        content = content | {
            "data": codec.pack_frame(data.assign(**{name: pd.to_numeric(data[name]) for name in read}))
        }
    dot = [name for name in content["columns"] if name not in ("(trials)", "(weights)")]
    return content | {"version": 2, "dot": dot, "legacy": True, "formula_notes": []}


def _from_version_2(content: Content, codec: Codec, given: Mapping[str, Any]) -> Content:
    content = {
        ZERO: None,
        DISPERSION: None,
        "family_notes": [],
        "frequencies": None,
        "se": None,
        "crs": None,
        "shapes": None,
        "inference": {},
        "ties": {},
        "unit": None,
        "sources": None,
        DETECTION: None,
    } | content
    formulas = _parse_formulas(content, unpack_context(content, codec, given))
    encodings = {part: _with_a_curve_for_each_level(formula) for part, formula in formulas.items()}
    if content["legacy"] is True:
        encodings[MAIN] |= _encodings_of_version_1(formulas[MAIN])
    blocks = content.get("pieces", [content])
    return content | {
        "version": 3,
        "formulas": {part: pack_formula(formula, codec) for part, formula in formulas.items()},
        "encodings": {part: pack_encodings(own, codec) for part, own in encodings.items()},
        "blocks": [_block(block) for block in blocks],
    }


def _with_a_curve_for_each_level(formula: Formula) -> Encodings:
    """An ordered `by` was a factor like any other."""
    return {
        (DIFFERENCES, call.text): False for call in formula.latent if isinstance(call, Call) and "by" in call.options
    }


def _block(block: Content) -> Content:
    solver, record = block["solver"], block["record"]
    # A choice that names `fill` and not `probes` was saved before there were any.
    if "fill" in solver:
        solver = {"probes": False} | solver
    # Whether a fit by Laplace's approximation was a default one is not known, so it keeps its normal limits.
    record = record | {"corrects_limits": record.get("approximation", "laplace") != "laplace"}
    return {"graphs": {}, **block, "solver": solver, "record": record, "history": []}


def _parse_formulas(content: Content, context: Mapping[str, Any]) -> dict[str, Formula]:
    kind = _ParserOfVersion1 if content["legacy"] is True else Parser
    parser, text = kind(latent.functions(context), context), content["formula"]
    dot = content["columns"] if content["dot"] is None else content["dot"]
    main = parser.parse(text, dot)
    if notes := content["formula_notes"]:
        main = replace(main, fixed=replace(main.fixed, notes=tuple(map(str, notes))))
    formulas = {MAIN: main}
    for part in (ZERO, DISPERSION):
        if content[part] is not None:
            formulas[part] = parser.parse(with_response(text, content[part]), dot)
        elif part == ZERO and not content["own_family"] and resolve(content["family"], None)[0].has_hurdle:
            formulas[part] = replace(main, offsets=())
    return formulas


def _encodings_of_version_1(formula: Formula) -> Encodings:
    """A boolean was a number, a level that starts with two underscores had no column, and times counted in days of UTC,
    with no step of their own."""
    encodings: Encodings = {IN_UTC: True}
    linears = [formula.fixed, *(term.effects for term in formula.latent if isinstance(term, Grouping))]
    for name in (name for linear in linears for name in linear.factors):
        encodings["two levels", name] = encodings["every level", name] = False
    for call in (term for term in formula.latent if isinstance(term, Call)):
        copies = call.options["by"].text if "by" in call.options else None
        for times in [call.options["time"]] if "time" in call.options else call.arguments:
            encodings["times", times_name(times.text, copies)] = Counting(None, 0.0, may_change_unit=False)
    return encodings


def _expression_of_version_1(text: str) -> Expression:
    """& and | bound more tightly than comparisons, as in Python."""
    return Expression(syntax.python_tree(text)) if re.search("[&|]", text) else Expression.parse(text)


class _TermReaderOfVersion1(TermReader):
    """A number could scale a term, a bar inside a call was always `or`, and a column named 1 was the intercept."""

    def atom(self, piece: str) -> Expanded:
        return (piece, {frozenset()}) if re.fullmatch("[0-9]{1,4}", piece) else super().atom(piece)

    def factor(self, piece: str) -> Expression:
        return _expression_of_version_1(piece)

    def lookup_name(self, factor: Expression) -> str:
        return factor.text


class _ParserOfVersion1(Parser):
    term_reader = _TermReaderOfVersion1

    def expression(self, text: str) -> Expression:
        return _expression_of_version_1(text)

    def check_function(self, call: Call) -> None:
        """glmmTMB's spellings were not refused."""
