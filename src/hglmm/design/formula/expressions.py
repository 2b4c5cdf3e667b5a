"""Expressions inside a formula, and their values on a table. They are interpreted, never run by Python."""

import ast
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, listing, unknown
from hglmm.design.formula import bases, factors, functions, syntax
from hglmm.design.formula.factors import Categorical
from hglmm.runtime import memory
from hglmm.tables import dates
from hglmm.tables.columns import holds_dates, is_dated, is_text, moments, numbers
from hglmm.tables.levels import Levels
from hglmm.tables.schema import Schema

_ARITHMETIC = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or,
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Invert: np.logical_not, ast.Not: np.logical_not,
}  # fmt: skip
_COMPARISONS = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip
MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 40
"""A fit holds about five copies of its design matrix at once."""
Encodings = dict[tuple[str, str], Any]
"""What was learned from the rows of a fit, by what it is and by the text of the expression that it is of."""
Learned = TypeVar("Learned")


@dataclass(frozen=True)
class Scope:
    """What names mean: the columns of `frame`, and then the entries of `context`.

    `learned` keeps all that was learned from the rows of the fit, such as a basis's knots or a factor's levels. New
    rows are encoded by it, and a saved fit holds it.
    """

    frame: pd.DataFrame
    context: Mapping[str, Any]
    learned: Encodings = field(default_factory=dict)
    schema: Schema = field(default_factory=Schema)

    def state_of(self, name: str) -> dict[Any, Any]:
        """Return the dict in which the function call `name` keeps what it learns."""
        return self.learn("state", name, dict)

    def learn(self, what: str, name: str, find: Callable[[], Learned]) -> Learned:
        """Return `what` was learned about `name`. It comes from `find` only if it is not known yet."""
        if (what, name) not in self.learned:
            self.learned[what, name] = find()
        return self.learned[what, name]


@dataclass(frozen=True)
class Expression:
    """A syntax tree whose names are spelt as in the table, dots, spaces and all."""

    node: ast.expr
    written: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Expression":
        node, printed = syntax.parsed(text)
        return cls(node, cls(printed).text if printed else None)

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(ast.Name(f"`{name}`"))

    @property
    def text(self) -> str:
        return _name(self.node) if isinstance(self.node, ast.Name) else self.written or ast.unparse(self.node)

    @property
    def call(self) -> "tuple[str, list[Expression], dict[str, Expression]] | None":
        """The function's name, its arguments and its options, if this is a call."""
        node = self.node
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return None
        options = {str(option.arg): Expression(option.value) for option in node.keywords}
        return _name(node.func), [Expression(argument) for argument in node.args], options

    def names(self) -> Iterator[str]:
        """Yield the names that the expression reads, without those of the functions that it calls."""
        called = {id(node.func) for node in ast.walk(self.node) if isinstance(node, ast.Call)}
        for node in ast.walk(self.node):
            if isinstance(node, ast.Name) and id(node) not in called:
                yield _name(node)
            elif isinstance(node, ast.Call):
                call = Expression(node).call
                if call and call[0] == "Q":
                    yield from (str(item.node.value) for item in call[1] if isinstance(item.node, ast.Constant))

    def called(self) -> Iterator[str]:
        calls = (Expression(node).call for node in ast.walk(self.node) if isinstance(node, ast.Call))
        return (call[0] for call in calls if call)

    def columns(self, available: Collection[str], context: Mapping[str, Any]) -> Iterator[str]:
        """Yield the columns that the expression reads, and refuse a name that is defined nowhere."""
        reads = any(name in available or name in context for name in self.names())
        for name in self.names():
            if name in available:
                yield name
            elif name not in context and (
                name not in functions.CONSTANTS or (name in functions.R_CONSTANTS and not reads)
            ):
                raise unknown("column", name, available)

    def value(self, scope: Scope) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._value(scope)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"Cannot work out '{listing([self.text])}': {error}") from error

    def series(self, scope: Scope) -> pd.Series:
        """Return the value as one column, named after the expression."""
        value = self.value(scope)
        return self.as_series(value.column if isinstance(value, Categorical) else value, scope)

    def numbers(self, scope: Scope, value: Any = None) -> Array:
        """Return the value as one column of finite floats. Pass `value` if it is already known."""
        value = self.value(scope) if value is None else value
        if isinstance(value, pd.Series) and is_dated(value):
            return scope.schema.numbers(value)
        return numbers(self.as_series(value.column if isinstance(value, Categorical) else value, scope))

    def as_series(self, value: Any, scope: Scope) -> pd.Series:
        if isinstance(value, pd.Series) and value.index is scope.frame.index and value.name == self.text:
            return value
        value = value.array if isinstance(value, pd.Series) else value
        if not (np.isscalar(value) or (hasattr(value, "dtype") and value.shape in ((), (len(scope.frame),)))):
            raise InputError(f"'{listing([self.text])}' must give one value for each row of the data.")
        return pd.Series(value, scope.frame.index, name=self.text)

    def _value(self, scope: Scope) -> Any:
        node = self.node
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            return _lookup(_name(node), scope)
        if isinstance(node, ast.List | ast.Tuple):
            return [Expression(item)._value(scope) for item in node.elts]
        if isinstance(node, ast.UnaryOp):
            return _ARITHMETIC[type(node.op)](Expression(node.operand)._numbers(scope))
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return _ARITHMETIC[type(node.op)](*(Expression(side)._numbers(scope) for side in (node.left, node.right)))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
            return self._compare(_COMPARISONS[type(node.ops[0])], node.left, node.comparators[0], scope)
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            among = Expression(node.comparators[0])._value(scope)
            return Levels(functions.LISTS["c"](among)).codes(Expression(node.left)._column(scope)) >= 0
        if self.call:
            return self._apply(*self.call, scope)
        raise InputError(
            f"A formula cannot hold '{listing([self.text])}'. It takes columns, numbers, arithmetic, comparisons and "
            "listed functions; work out anything else as a column first."
        )

    @staticmethod
    def _compare(compare: Any, left: ast.expr, right: ast.expr, scope: Scope) -> Any:
        sides = [Expression(side) for side in (left, right)]
        values = [side._value(scope) for side in sides]
        values = [value.declared() if isinstance(value, Categorical) else value for value in values]
        columns = [side.as_series(value, scope) for side, value in zip(sides, values, strict=True)]
        if any(side.call for side in sides) and all(map(is_text, columns)) and compare in (operator.eq, operator.ne):
            return compare(*map(Levels(pd.concat(columns).unique()).codes, columns))
        if all(map(is_text, columns)):
            return np.asarray(compare(*values))
        dated = [moments(column) if holds_dates(column) else None for column in columns]
        if dated[0] is None or dated[1] is None or scope.schema.in_utc:
            return compare(*(scope.schema.numbers(a if b is None else b) for a, b in zip(columns, dated, strict=True)))
        # A time without a zone is read in the other's.
        zoned = all(map(dates.zone_of, dated))
        return compare(*(dates.days(dates.instants(one if zoned else dates.wall_clock(one))) for one in dated))

    def _numbers(self, scope: Scope) -> Any:
        value = self._value(scope)
        # Floats throughout: whole numbers would overflow in silence, or grow without bound.
        return scope.schema.numbers(value) if isinstance(value, pd.Series) else np.asarray(value, float)

    def _column(self, scope: Scope) -> pd.Series:
        value = self._value(scope)
        return self.as_series(value.declared() if isinstance(value, Categorical) else value, scope)

    def _apply(self, name: str, arguments: list["Expression"], keywords: dict[str, "Expression"], scope: Scope) -> Any:
        if callable(scope.context.get(name)):
            options = {key: option._value(scope) for key, option in keywords.items()}
            return scope.context[name](*(argument._value(scope) for argument in arguments), **options)
        name = name.removeprefix("np.")
        # Rows with a gap are gone by now, so na.rm has nothing to do.
        keywords = {key.replace(".", "_"): option for key, option in keywords.items() if key != "na.rm"}
        if name in functions.ROW_BY_ROW or name in functions.SUMMARIES:
            return self._apply_to_numbers(name, arguments, keywords, scope)
        if "x" in keywords:
            arguments = [keywords.pop("x"), *arguments]
        if name == "C" or (name == "factor" and _names_contrasts(arguments, keywords)):
            return self._apply_contrasts(arguments, keywords, scope)
        if name in factors.FUNCTIONS:
            return self._apply_to_factors(name, arguments, keywords, scope)
        options = {key: option._value(scope) for key, option in keywords.items()}
        if name in bases.BASES and arguments:
            return self._basis(name, arguments, options, scope)
        values = [argument._value(scope) for argument in arguments]
        return self._apply_to_values(name, values, options, scope)

    def _apply_to_values(self, name: str, values: list[Any], options: dict[str, Any], scope: Scope) -> Any:
        """Call one of the contrasts, c, seq, I, Q or where, and refuse any other function."""
        if name in functions.CONTRASTS or name in functions.LISTS:
            return (functions.CONTRASTS | functions.LISTS)[name](*values, **options)
        if name in ("I", "Q") and len(values) == 1 and not options:
            return values[0] if name == "I" else _lookup(values[0], scope)
        if name == "where" and len(values) == 3 and not options:
            return np.where(*values)
        if name in functions.NAMES:
            raise InputError(f"'{listing([self.text])}' does not have the arguments that {name} takes.")
        raise functions.unknown_function("function", name)

    def _apply_to_factors(
        self, name: str, arguments: list["Expression"], keywords: dict[str, "Expression"], scope: Scope
    ) -> Any:
        """Call one of R's functions for factors, with whole columns for the arguments that take them."""
        function, columns = factors.FUNCTIONS[name]
        count = len(arguments if columns is None else columns)
        state = scope.state_of(self.text)
        values = [one._column(scope) if place < count else one._value(scope) for place, one in enumerate(arguments)]
        options = {
            key: one._column(scope) if key in (columns or ()) else one._value(scope) for key, one in keywords.items()
        }
        return self._call_checked(name, function, [state, *values], options)

    def _call_checked(self, name: str, function: Any, values: list[Any], options: dict[str, Any]) -> Any:
        """Call a function, with a clear error if the arguments do not fit its signature."""
        try:
            signature(function).bind(*values, **options)
        except TypeError as error:
            fault = (
                "has too many arguments" if "too many" in str(error) else f"is not a call that {name} takes: {error}"
            )
            hint = " A field is exponential(x, y)." if name == "exp" else ""
            raise InputError(f"'{listing([self.text])}' {fault}.{hint}") from None
        return function(*values, **options)

    def _apply_to_numbers(
        self, name: str, arguments: list["Expression"], keywords: dict[str, "Expression"], scope: Scope
    ) -> Any:
        def apply(function: Any) -> Any:
            values = [one._numbers(scope) for one in arguments]
            return self._call_checked(
                name, function, values, {key: one._numbers(scope) for key, one in keywords.items()}
            )

        if name in functions.ROW_BY_ROW:
            return apply(functions.ROW_BY_ROW[name])
        return scope.learn("summary", self.text, lambda: apply(functions.SUMMARIES[name]))

    def _apply_contrasts(
        self, arguments: list["Expression"], keywords: dict[str, "Expression"], scope: Scope
    ) -> Categorical:
        """Evaluate a call of C(). As in R, `base` counts the levels from 1."""
        if not arguments:
            raise InputError(f"'{listing([self.text])}' does not have the arguments that C takes.")
        inner, *rest = (one._value(scope) for one in arguments)
        options = {"contrasts" if key == "contr" else key: one._value(scope) for key, one in keywords.items()}
        column = arguments[0].as_series(inner.declared() if isinstance(inner, Categorical) else inner, scope)
        if "base" in options and rest in ([], [functions.CONTRASTS["contr.treatment"]]):
            state = scope.state_of(self.text)
            base = options.pop("base")
            column = factors.FUNCTIONS["relevel"][0](state, column, base).column
        kept = inner.arguments if isinstance(inner, Categorical) and "contrasts" not in options else ()
        return Categorical(column, tuple(rest) or kept, options)

    def _basis(self, name: str, arguments: list["Expression"], options: dict[str, Any], scope: Scope) -> Any:
        column = arguments[0].numbers(scope)
        state = scope.state_of(self.text)
        rest = [argument._value(scope) for argument in arguments[1:]]
        if name not in ("center", "scale", "standardize"):
            knots = options.get("knots", rest[1] if len(rest) > 1 else None)
            sizes = (
                0,
                *rest[:3],
                options.get("df"),
                options.get("degree"),
                len(knots) if isinstance(knots, list) else 0,
            )
            size = max(float(item) for item in sizes if isinstance(item, int | float))
            degree = size if name == "poly" else options.get("degree", rest[2] if len(rest) > 2 else 0)
            if size > bases.MAX_BASIS or degree > bases.MAX_DEGREE:
                raise InputError(
                    f"'{self.text}' passes the limits: {bases.MAX_BASIS} columns, and degree {bases.MAX_DEGREE}."
                )
            check_matrix(len(column), int(size) + 1, f"'{self.text}'", "Use a smaller basis, or fewer rows.")
        if name == "poly" and rest and all(map(np.ndim, rest)):
            return bases.polynomials(*(one.numbers(scope) for one in arguments), **options, _state=state)
        return bases.BASES[name](column, *rest, _state=state, **options)


def _names_contrasts(arguments: list[Expression], keywords: dict[str, Expression]) -> bool:
    """Whether a call of factor is one of C, as it is without R's own options."""
    second = arguments[1] if len(arguments) > 1 else None
    listed = second and (second.call[0] in functions.LISTS if second.call else False)
    return not (listed or {"labels", "ordered"} & set(keywords))


def check_matrix(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a design matrix before it is made."""
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise InputError(
            f"{what} would make about {columns:,} columns for {rows:,} rows; the limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. {remedy}"
        )
    memory.require(_BYTES_PER_CELL * rows * columns, f"{what}, with {columns:,} columns for {rows:,} rows,", remedy)


def _name(node: ast.Name) -> str:
    return node.id[1:-1] if node.id[0] == "`" else node.id


def _lookup(name: str, scope: Scope) -> Any:
    for place in (scope.frame, scope.context, functions.CONSTANTS):
        if name in place:
            return place[name]
    raise unknown("column or context entry", name, [*scope.frame, *scope.context])
