"""Expressions inside a formula, and their values on a table. They are interpreted, never run by Python."""

import ast
import keyword
import operator
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, listing, unknown
from hglmm.design import functions
from hglmm.design.scanning import QUOTED
from hglmm.runtime import memory
from hglmm.tables import dates
from hglmm.tables.columns import holds_dates, is_dated, is_text, moments, numbers, refuse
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
_RESERVED = set(keyword.kwlist) - {"True", "False", "None", "not"}
_TOKEN = re.compile(rf"{QUOTED.pattern}|[^\W\d]\w*(?:\.\w+)*|\^|&&?|\|\|?|\s+", re.DOTALL)
_LOGIC = {"&": " and ", "|": " or "}
_ESCAPE = re.compile(r"""\\([\n\\'"abfnrtv0-7xNuU])?""")
_MAX_DEPTH = 200
MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 40
"""A fit holds about five copies of its design matrix at once."""


@dataclass(frozen=True)
class Categorical:
    """The value of C(...): a column to be read as a factor, with formulaic's options for it."""

    column: pd.Series
    arguments: tuple[Any, ...]
    options: dict[str, Any]


@dataclass(frozen=True)
class Scope:
    """What names mean. `learned` keeps each basis and summary from the rows of the fit.

    `legacy` asks for the reading of format version 1, which a fit that was saved in it keeps.
    """

    frame: pd.DataFrame
    context: Mapping[str, Any]
    learned: dict[str, Any] = field(default_factory=dict)
    schema: Schema = field(default_factory=Schema)
    legacy: bool = False


@dataclass(frozen=True)
class Expression:
    """A syntax tree whose names are spelt as in the table, dots, spaces and all."""

    node: ast.expr
    written: str | None = None

    @classmethod
    def parse(cls, text: str, legacy: bool = False) -> "Expression":
        """& and | bind more loosely than comparisons, as in R; or, if `legacy`, more tightly, as in Python."""
        if legacy or not re.search("[&|]", text):
            return cls(_tree(text, {}))
        found = _Connectives().visit(_tree(text, _LOGIC))
        try:
            return cls(found, cls(_tree(text, {})).text)
        except InputError:
            return cls(found)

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
        """The names that it reads, without those that it calls."""
        called = {id(node.func) for node in ast.walk(self.node) if isinstance(node, ast.Call)}
        for node in ast.walk(self.node):
            if isinstance(node, ast.Name) and id(node) not in called:
                yield _name(node)
            elif (call := Expression(node).call if isinstance(node, ast.Call) else None) and call[0] == "Q":
                yield from (str(item.node.value) for item in call[1] if isinstance(item.node, ast.Constant))

    def called(self) -> Iterator[str]:
        calls = (Expression(node).call for node in ast.walk(self.node) if isinstance(node, ast.Call))
        return (call[0] for call in calls if call)

    def columns(self, available: Collection[str], context: Mapping[str, Any]) -> Iterator[str]:
        for name in self.names():
            if name in available:
                yield name
            elif name not in context and name not in functions.CONSTANTS:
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
        """The value as one column, named after the expression."""
        value = self.value(scope)
        return self.as_series(value.column if isinstance(value, Categorical) else value, scope)

    def numbers(self, scope: Scope, value: Any = None) -> Array:
        """The value, unless it is given, as one column of finite floats."""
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
        columns = [side.as_series(value, scope) for side, value in zip(sides, values, strict=True)]
        if all(map(is_text, columns)):
            return np.asarray(compare(*values))
        dated = [moments(column) if holds_dates(column) else None for column in columns]
        if dated[0] is None or dated[1] is None or scope.legacy:
            return compare(*(scope.schema.numbers(a if b is None else b) for a, b in zip(columns, dated, strict=True)))
        # A time without a zone is read in the other's.
        zoned = all(map(dates.zone_of, dated))
        return compare(*(dates.days(dates.instants(one if zoned else dates.wall_clock(one))) for one in dated))

    def _numbers(self, scope: Scope) -> Any:
        value = self._value(scope)
        # Floats throughout: whole numbers would overflow in silence, or grow without bound.
        return scope.schema.numbers(value) if isinstance(value, pd.Series) else np.asarray(value, float)

    def _apply(self, name: str, arguments: list["Expression"], keywords: dict[str, "Expression"], scope: Scope) -> Any:
        options = {key: option._value(scope) for key, option in keywords.items()}
        if callable(scope.context.get(name)):
            return scope.context[name](*(argument._value(scope) for argument in arguments), **options)
        name = name.removeprefix("np.")
        if name in functions.ROW_BY_ROW and not options:
            function, operands = functions.ROW_BY_ROW[name], [argument._numbers(scope) for argument in arguments]
            # One more argument would be taken as the array to write into.
            if len(operands) > getattr(function, "nin", 3 if name == "clip" else 2):
                hints = {"log": " For other bases there are log2 and log10.", "exp": " A field is exponential(x, y)."}
                raise InputError(f"'{self.text}' has too many arguments.{hints.get(name, '')}")
            return function(operands[0], *(map(int, operands[1:]) if name == "round" else operands[1:]))
        if name in functions.SUMMARIES and len(arguments) == 1 and not options:
            if self.text not in scope.learned:
                scope.learned[self.text] = functions.SUMMARIES[name](arguments[0]._numbers(scope))
            return scope.learned[self.text]
        if name in functions.BASES and arguments:
            return self._basis(name, arguments, options, scope)
        values = [argument._value(scope) for argument in arguments]
        if name in functions.CONTRASTS:
            return functions.CONTRASTS[name](*values, **options)
        if name in ("C", "factor") and values:
            return Categorical(arguments[0].as_series(values[0], scope), tuple(values[1:]), options)
        if name == "ordered" and len(values) in (1, 2) and set(options) <= {"levels"}:
            return _in_order(arguments[0].as_series(values[0], scope), *values[1:], **options)
        if name in ("I", "Q") and len(values) == 1 and not options:
            return values[0] if name == "I" else _lookup(values[0], scope)
        if name == "where" and len(values) == 3 and not options:
            return np.where(*values)
        if name in functions.NAMES:
            raise InputError(f"'{listing([self.text])}' does not have the arguments that {name} takes.")
        raise unknown("function", name, functions.NAMES)

    def _basis(self, name: str, arguments: list["Expression"], options: dict[str, Any], scope: Scope) -> Any:
        column = arguments[0].numbers(scope)
        rest = [argument._value(scope) for argument in arguments[1:]]
        if name not in ("center", "scale", "standardize"):
            size = max(float(item) for item in (0, *rest[:3], options.get("df"), options.get("degree"))
                       if isinstance(item, int | float))  # fmt: skip
            degree = options.get("degree", rest[2] if len(rest) > 2 else size if name == "poly" else 0)
            if size > functions.MAX_BASIS or degree > 25:
                raise InputError(f"'{self.text}' passes the limits: {functions.MAX_BASIS} columns, and degree 25.")
            check_matrix(len(column), int(size) + 1, f"'{self.text}'", "Use a smaller basis, or fewer rows.")
        if name == "bs" and len(rest) < 7:
            options = {"extrapolation": "extend", **options}
        return functions.BASES[name](column, *rest, _state=scope.learned.setdefault(self.text, {}), **options)


def _in_order(column: pd.Series, levels: Any = None) -> pd.Series:
    known = Levels.of(column) if levels is None else Levels(levels)
    refuse(column, (codes := known.codes(column)) < 0, "is not among the levels given. Add it to them")
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(known.labels, dtype=object), ordered=True), column.index)


def check_matrix(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a design matrix before it is made."""
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise InputError(
            f"{what} would make about {columns:,} columns for {rows:,} rows; the limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. {remedy}"
        )
    memory.require(_BYTES_PER_CELL * rows * columns, f"{what}, with {columns:,} columns for {rows:,} rows,", remedy)


def _tree(text: str, logic: Mapping[str, str]) -> ast.expr:
    """Python's parser reads the text, with stand-ins for the names that it would not take."""
    names: dict[str, tuple[str, bool]] = {}

    def stand_in(match: re.Match[str]) -> str:
        token = match[0]
        if token[0] in "^&|" or token.isspace():
            return "**" if token == "^" else " " if token.isspace() else logic.get(token[0], token)
        if token[0] in "'\"":
            # Python warns of a backslash that escapes nothing.
            return _ESCAPE.sub(lambda escape: escape[0] if escape[1] else "\\\\", token)
        follows_digit = text[max(match.start() - 1, 0)].isdigit() and match.start() > 0
        plain = "." not in token and token not in _RESERVED and token == unicodedata.normalize("NFKC", token)
        if token[0] != "`" and (plain or (follows_digit and not token.startswith(tuple(_RESERVED)))):
            return token
        names[alias := f"_quoted_{len(names)}_"] = (token.strip("`"), token[0] == "`")
        return f" {alias} "

    try:
        tree = ast.parse(_TOKEN.sub(stand_in, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read '{listing([text])}' in the formula. Put a name with spaces or symbols in backticks."
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        for node in level:
            if isinstance(node, ast.Name) and node.id in names:
                name, backticked = names[node.id]
                node.id = f"`{name}`" if backticked else name
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level or any(len(getattr(node, "values", ())) > _MAX_DEPTH for node in ast.walk(tree)):
        raise InputError(f"An expression in the formula chains more than {_MAX_DEPTH} operations, the limit.")
    return tree


class _Connectives(ast.NodeTransformer):
    """Turns `and` and `or`, which gave the tree its shape, back into & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operation = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operation, right), map(self.visit, node.values))


def _name(node: ast.Name) -> str:
    return node.id[1:-1] if node.id[0] == "`" else node.id


def _lookup(name: str, scope: Scope) -> Any:
    for place in (scope.frame, scope.context, functions.CONSTANTS):
        if name in place:
            return place[name]
    raise unknown("column or context entry", name, [*scope.frame, *scope.context])
