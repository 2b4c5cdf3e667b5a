"""Smooth terms, built from the way that a formula writes them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_count, choose, quoted
from hglmm.design.catalog import Arguments
from hglmm.design.formula.expressions import Categorical, Expression, Scope, check_matrix
from hglmm.design.formula.parser import Call
from hglmm.tables.columns import (
    Kind,
    holds_dates,
    is_dated,
    is_text,
    kind_of,
    moments,
    numbers,
    refuse,
    refuse_stray_words,
)
from hglmm.tables.levels import Levels
from hglmm.terms.amplitudes.roughness import Roughness
from hglmm.terms.bases import BASES
from hglmm.terms.bases.basis import Limits
from hglmm.terms.kernels import Kernel
from hglmm.terms.smooth import Smooth
from hglmm.terms.splines import Margin, Spline
from hglmm.terms.walks import Walk

DIFFERENCES = "differences"
"""The kind of encoding that says, for a spline's text, whether it `gives_differences`."""
_MOST_COLUMNS = 2000
_PRODUCT_SIZE = 5
_INSTEAD = {
    "re": "For a random effect write (1 | g), or (0 + x | g) for a slope.",
    "fs": "For a curve in each level write s(x, by=g); or rw(x, by=g), whose curves share their smoothness.",
    "mrf": "For areas write icar(area, graph=W) or bym2(area, graph=W).",
    "gp": "For a Gaussian process write matern(x) or exponential(x, y).",
    "sos": "For a field on the sphere write matern(lon, lat, sphere=True).",
}
"""Our spelling of mgcv's bases that are no splines here."""


@dataclass(frozen=True)
class Level:
    """Marks the rows in which a factor has one of its levels."""

    factor: Expression
    levels: Levels
    place: int
    is_first: bool = False
    """Whether it is the first level that has a curve."""

    def numbers(self, scope: Scope) -> Array:
        column = self.factor.series(scope)
        codes = self.levels.codes(column)
        refuse(column, codes < 0, f"has a level that the fit does not know. It has {quoted(self.levels.labels, 10)}")
        return 1.0 * (codes == self.place)


@dataclass(frozen=True)
class Curve:
    """A smooth, and what it is multiplied by. Its label is the term's own and then `suffix`."""

    label: str
    suffix: str
    pattern: Smooth
    amplitude: Roughness
    multiplier: Expression | Level | None


def _variables(arguments: Arguments, fewest: int, most: int) -> list[pd.Series]:
    """Return the columns that a smooth is a function of, which must be numbers or dates."""
    written = arguments.call.arguments
    scope = arguments.scope
    if not fewest <= len(written) <= most:
        raise InputError(f"It takes {fewest} to {most} variables before its options, not {len(written)}.")
    if len({one.text for one in written}) < len(written):
        raise InputError("It names a variable twice.")
    columns = arguments.columns()
    for one, column in zip(written, columns, strict=True):
        if not list(one.names()):
            raise InputError(f"{one.text} is no variable. Name the options, as in s(x, k=20).")
        if _is_factor(one, column, scope) and not _spells_numbers(one, column, scope):
            held = "true or false" if kind_of(column) is Kind.BOOLEAN else "labels"
            hint = " Convert text to dates with pandas.to_datetime." if holds_dates(column) else ""
            raise InputError(
                f"'{one.text}' holds {held}, and a smooth needs numbers or dates. Write {one.text} for fixed effects, "
                f"(1 | {one.text}) for random ones, or s(x, by={one.text}) for a curve in each level.{hint}"
            )
    return [
        pd.Series(numbers(one), one.index, name=one.name) if is_text(one) and not is_dated(one) else one
        for one in columns
    ]


def _is_factor(written: Expression, column: pd.Series, scope: Scope) -> bool:
    if isinstance(written.value(scope), Categorical):
        return True
    if kind_of(column) is Kind.FACTOR:
        refuse_stray_words(column)
    return kind_of(column) in (Kind.FACTOR, Kind.BOOLEAN) and not is_dated(column)


def _spells_numbers(written: Expression, column: pd.Series, scope: Scope) -> bool:
    """Whether a column is text that was not declared a factor, and reads as numbers, such as weeks written 09 and
    10."""
    is_declared = isinstance(written.value(scope), Categorical) or isinstance(column.dtype, pd.CategoricalDtype)
    return (
        is_text(column)
        and not is_declared
        and bool(pd.to_numeric(column.astype(object), errors="coerce").notna().all())
    )


def _margin(variables: slice, columns: list[pd.Series], scope: Scope, name: Any, size: Any, limits: Any) -> Margin:
    """Check the options bs=, k= and limits=, and return the margin that they describe."""
    kind = BASES[choose("basis", name, BASES)]
    count = len(columns[variables])
    if count > kind.most_variables:
        raise InputError(f"bs='{name}' takes one variable. For several, use bs='tp', or te(x, z).")
    if limits is not None and not kind.periodic:
        raise InputError("limits= gives the ends of a cycle, so it belongs to bs='cc'.")
    least, usual = kind.sizes(count)
    if size is None:
        size = usual
    else:
        is_whole_float = isinstance(size, float) and size % 1 == 0
        size = check_count("k", int(size) if is_whole_float else size, least)
    return Margin(kind, variables, size, None if limits is None else _limits(limits, columns[variables][0], scope))


def _limits(given: Any, column: pd.Series, scope: Scope) -> Limits:
    if np.shape(np.asarray(given, object)) != (2,):
        raise InputError("limits= must be the two ends of the cycle, as in limits=[0.5, 12.5].")
    ends = pd.Series(list(given), name=column.name)
    low, high = scope.schema.numbers(moments(ends) if is_dated(column) else ends.rename("limits"))
    if not low < high:
        raise InputError("limits= must have the lower end first.")
    values = scope.schema.numbers(column)
    refuse(column, (values < low) | (values > high), "is outside limits=. Widen them to the whole cycle")
    return float(low), float(high)


def _spline(arguments: Arguments) -> Iterator[Curve]:
    name = arguments.value("bs", "tp")
    size = arguments.value("k")
    limits = arguments.value("limits")
    if isinstance(name, str) and name in _INSTEAD:
        raise InputError(f"There is no bs='{name}'. {_INSTEAD[name]}")
    columns = _variables(arguments, fewest=1, most=3)
    return _curves(arguments, columns, [_margin(slice(len(columns)), columns, arguments.scope, name, size, limits)])


def _tensor(arguments: Arguments) -> Iterator[Curve]:
    columns = _variables(arguments, fewest=1, most=4)
    limits = arguments.value("limits")

    def each(option: str, given: Any) -> list[Any]:
        if isinstance(given, list | tuple | np.ndarray) and len(given) not in (1, len(columns)):
            raise InputError(f"{option}= must have one value, or one for each of the {len(columns)} variables.")
        return (list(given) if isinstance(given, list | tuple | np.ndarray) else [given]) * len(columns)

    names = each("bs", arguments.value("bs", "cr"))
    sizes = each("k", arguments.value("k", _PRODUCT_SIZE))
    if isinstance(limits, list | tuple) and any(isinstance(one, list | tuple) for one in limits):
        ends = each("limits", limits)
    else:
        ends = [limits if name == "cc" or "cc" not in names else None for name in names]
    margins = [
        _margin(slice(k, k + 1), columns, arguments.scope, names[k], sizes[k], ends[k]) for k in range(len(columns))
    ]
    return _curves(arguments, columns, margins)


def _curves(arguments: Arguments, columns: list[pd.Series], margins: list[Margin]) -> Iterator[Curve]:
    """Yield the spline's curve, or one for each level if `by` is a factor."""
    scope = arguments.scope
    written = arguments.call.options.get("by")
    by = arguments.column("by")
    levels = Levels.of(by) if written and by is not None and _is_factor(written, by, scope) else None
    count = math.prod(min(one.size, len(scope.frame)) for one in margins)
    remedy = "Use a smaller k."
    if levels:
        count *= len(levels)
        remedy = "Use a smaller k, or rw(x, by=g) for many levels."
    if count > _MOST_COLUMNS:
        raise InputError(f"It would have {count:,} basis functions; the limit is {_MOST_COLUMNS:,}. {remedy}")
    check_matrix(len(scope.frame), count, "It", remedy)
    pattern = Spline(columns, scope.schema, margins, centred=by is None or levels is not None)
    label = f"{arguments.call.function}({','.join(pattern.inputs)})"
    if not pattern.trend_names:
        shape = "flat"
    elif len(columns) == 1:
        shape = "a straight line"
    else:
        shape = "no more than its trend"
    zero = f"the curve is {shape}" if len(margins) == 1 else "the surface has no bend along that variable"
    names = pattern.inputs if len(margins) > 1 else [""]
    if written and levels:
        pattern.notes += levels.notes(written.text)
        first = 1 if scope.learned.get((DIFFERENCES, arguments.call.text)) else 0
        if first:
            pattern.notes += (
                f"{written.text} is ordered, so as in mgcv its first level has no curve in {arguments.call.text}, and "
                "the others are differences from that level's.",
            )
        for place, level in list(enumerate(levels.labels))[first:]:
            amplitude = Roughness(names, pattern.penalties, 1.0, len(scope.frame) // len(levels), zero)
            yield Curve(label, f"[{level}]", pattern, amplitude, Level(written, levels, place, is_first=place == first))
        return
    amplitude = Roughness(names, pattern.penalties, _mean_square(written, scope), len(scope.frame), zero)
    yield Curve(label, f":{written.text}" if written else "", pattern, amplitude, written)


def gives_differences(call: Call, others: Sequence[object], scope: Scope) -> bool:
    """Whether a spline's `by` is an ordered factor, whose first level then has no curve.

    A column that is only stored as ordered, as pandas.cut makes it, counts if the plain smooth is among the `others`.
    """
    written = call.options.get("by")
    if call.function not in ("s", "te") or written is None:
        return False
    dtype = written.series(scope).dtype
    if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return False
    variables = {one.text for one in call.arguments}
    plain = (one for one in others if isinstance(one, Call) and one.function in ("s", "te") and "by" not in one.options)
    return bool(written.call) or any({item.text for item in one.arguments} == variables for one in plain)


def _mean_square(multiplier: Expression | None, scope: Scope) -> float:
    found = float(np.mean(multiplier.numbers(scope) ** 2)) if multiplier else 1.0
    if multiplier and not found:
        raise InputError(f"'{multiplier.text}' is zero in every row. Remove the term.")
    return found


def _walk(arguments: Arguments) -> Iterator[Curve]:
    order = arguments.value("order", 1)
    scope = arguments.scope
    slope = arguments.call.options.get("slope")
    if isinstance(order, bool) or not np.isscalar(order) or order not in (1, 2):
        raise InputError(f"order= must be 1 or 2, not {order!r}.")
    pattern = Walk(arguments.times(*arguments.columns(1)), 2 if order == 2 else 1, arguments.column("by"))
    arguments.asked.append("slope")
    check_matrix(len(scope.frame), len(pattern.trend_names), "A trend in each copy", "Use order=1.")
    typical = pattern.typical_variance * _mean_square(slope, scope)
    rows = len(scope.frame) // pattern.count
    zero = "the walk is flat" if order == 1 else "the walk is a straight line"
    yield Curve("rw", "", pattern, Roughness([""], np.ones((1, 1)), typical, rows, zero), slope)


_BUILDERS: dict[str, Callable[[Arguments], Iterator[Curve]]] = {"s": _spline, "te": _tensor, "rw": _walk}


def builders(context: Mapping[str, object]) -> dict[str, Callable[[Arguments], Iterator[Curve]]]:
    """Return the builders of smooths by name, except where the user's own function or kernel has that name."""
    taken = {name for name, entry in context.items() if callable(entry) or isinstance(entry, Kernel)}
    return {name: builder for name, builder in _BUILDERS.items() if name not in taken}
