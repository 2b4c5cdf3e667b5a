"""A model's formulas, parsed against its table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import InputError, quoted
from hglmm.design import latent
from hglmm.design.formula.expressions import Encodings, Expression
from hglmm.design.formula.parser import Formula, Parser
from hglmm.design.formula.scanning import split
from hglmm.design.predictors import right_side
from hglmm.families.base import Family
from hglmm.observations.parts import DETECTION, DISPERSION, MAIN, ZERO, parameter_of
from hglmm.tables import table

Sides = Mapping[str, str | None]
"""What the user gave as `zero`, `dispersion` and `detection`."""
_REMEDIES = {
    ZERO: "Use a family such as zero_inflated_poisson, hurdle_negative_binomial or hurdle_gamma",
    DISPERSION: "Use a family that has one, such as negative_binomial or beta_binomial",
}


@dataclass(frozen=True)
class Prepared:
    """A model before it meets its rows: from `prepare`, or from a saved fit.

    `frame` has any arrays that were given beside the table as further columns. A saved fit has `encodings` too, by
    part.
    """

    formulas: dict[str, Formula]
    sides: Sides
    frame: pd.DataFrame
    context: dict[str, Any]
    trials: Expression | None
    weights: Expression | None
    encodings: Mapping[str, Encodings] = field(default_factory=dict)
    frequencies: Expression | None = None
    errors: Expression | None = None
    """The known standard errors, `se`."""
    unit: str | None = None
    """The column that says which unit each row is a visit to."""


def prepare(
    text: str,
    data: Any,
    family: Family,
    context: Mapping[str, Any] | None,
    sizes: Mapping[str, Any],
    sides: Sides,
    residual: str | None = None,
    unit: str | None = None,
) -> Prepared:
    """Parse the formulas. `sizes` has what the user gave as `trials`, `weights`, `frequencies` and `se`."""
    if context is not None and not isinstance(context, Mapping):
        raise InputError("context must be a dict of the objects that the formula names, such as {'W': edges}.")
    frame = table.as_frame(data)
    context = dict(context or {})
    if not len(frame):
        raise InputError("The data have no rows.")
    # A dot takes neither of these for a covariate.
    aside = [name for name in (sizes.get("frequencies"), sizes.get("se"), unit) if isinstance(name, str)]
    formulas = _parse_all(text, sides, family, frame.drop(columns=aside, errors="ignore"), context)
    if residual is not None:
        call = Parser((), context).residual(residual)
        formulas[MAIN] = replace(formulas[MAIN], latent=(*formulas[MAIN].latent, call))
    beside = {f"({role})": given for role, given in sizes.items() if not (given is None or isinstance(given, str))}
    for expression in (formulas[MAIN].response, *right_side(*formulas.values())):
        for name in expression.names():
            if name not in frame and getattr(context.get(name), "shape", None) == (len(frame),):
                beside[name] = context.pop(name)
    if beside:
        frame = frame.assign(**{name: aligned(name, given, frame) for name, given in beside.items()})
    columns = {
        role: Expression.column(given if isinstance(given, str) else f"({role})")
        for role, given in sizes.items()
        if given is not None
    }
    return Prepared(
        formulas,
        dict(sides),
        frame,
        context,
        columns.get("trials"),
        columns.get("weights"),
        frequencies=columns.get("frequencies"),
        errors=columns.get("se"),
        unit=unit,
    )


def _parse_all(
    text: str, sides: Sides, family: Family, frame: pd.DataFrame, context: Mapping[str, Any]
) -> dict[str, Formula]:
    formulas = {MAIN: _parse(text, frame, context)}
    for part, given in sides.items():
        if part == DETECTION and family.has_visits:
            formulas[part] = _parse_detection(text, "~ 1" if given is None else given, frame, context)
        elif given is not None:
            if parameter_of(part, family) is None:
                raise InputError(f"The {family.name} family has no parameter for {part}= to model. {_REMEDIES[part]}.")
            try:
                formulas[part] = _parse(with_response(text, given), frame, context)
            except InputError as error:
                raise type(error)(f"In {part}=: {error}") from None
        elif part == ZERO and family.has_two_stages:
            formulas[part] = replace(formulas[MAIN], offsets=())
    if family.zero_link == "log":
        # An area swept multiplies the number of groups that are met, and not their weight.
        formulas[ZERO] = replace(formulas[ZERO], offsets=_distinct(*formulas[ZERO].offsets, *formulas[MAIN].offsets))
        formulas[MAIN] = replace(formulas[MAIN], offsets=())
    return formulas


def _distinct(*expressions: Expression) -> tuple[Expression, ...]:
    return tuple({"".join(one.text.split()): one for one in expressions}.values())


def _parse_detection(text: str, given: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Formula:
    try:
        formula = _parse(with_response(text, given), frame, context)
        for term in formula.latent:
            raise InputError(
                f"It takes fixed effects only, and not {term.text}. Use a factor, or for a curve ns(x, 3)."
            )
    except InputError as error:
        raise type(error)(f"In detection=: {error}") from None
    return formula


def with_response(main: str, side: object) -> str:
    """Return a side's formula as a whole one, with the response of `main`."""
    pieces = [piece for _, piece in split(side, "~")] if isinstance(side, str) else []
    if not (pieces and pieces[-1] and pieces[:-1] in ([], [""])):
        raise InputError("It must be text with no response, such as '~ depth + (1 | site)'.")
    return f"{next(split(main, '~'))[1]} ~ {pieces[-1]}"


def _parse(text: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Formula:
    parser = Parser(latent.functions(context), context)
    columns = list(frame.columns)
    formula = parser.parse(text, columns)
    if unnamed := _row_numbers(formula, frame):
        formula = parser.parse(text, [name for name in columns if name not in unnamed])
        note = f"The dot leaves out {quoted(unnamed)}, which has no header and only numbers or names the rows."
        return replace(formula, fixed=replace(formula.fixed, notes=(*formula.fixed.notes, note)))
    return formula


def _row_numbers(formula: Formula, frame: pd.DataFrame) -> list[str]:
    named = set(formula.dot) & set(formula.fixed.factors)
    return [str(name) for name, column in frame.items() if name in named and table.is_row_numbers(column)]


def aligned(name: str, given: Any, frame: pd.DataFrame) -> Any:
    """Return values given beside the table in the order of its rows. A Series is matched by its index."""
    if isinstance(given, pd.Series) and given.index.is_unique and frame.index.isin(given.index).all():
        return given.reindex(frame.index).array
    if np.ndim(given) and np.shape(given) != (len(frame),):
        raise InputError(f"{name.strip('()')} has shape {np.shape(given)}, but the data have {len(frame):,} rows.")
    return np.asarray(given) if np.ndim(given) else given
