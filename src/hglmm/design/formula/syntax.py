"""From the text of an expression to its syntax tree, whose names are spelt as in the table."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping
from functools import reduce

from hglmm.base.errors import InputError
from hglmm.design.formula import r_syntax
from hglmm.design.formula.scanning import QUOTED

_RESERVED = set(keyword.kwlist) - {"True", "False", "None", "not"}
_TOKEN = re.compile(rf"{QUOTED.pattern}|[^\W\d]\w*(?:\.\w+)*|\^|&&?|\|\|?|\s+", re.DOTALL)
_LOGIC = {"&": " and ", "|": " or "}
_ESCAPE = re.compile(r"""\\([\n\\'"abfnrtv0-7xNuU])?""")
_MAX_DEPTH = 200


def parsed(text: str) -> tuple[ast.expr, ast.expr | None]:
    """Return the syntax tree; and one that prints as the text was written, if that is another.

    & and | bind more loosely than comparisons, as in R.
    """
    if r_syntax.is_needed(text):
        return r_syntax.tree(text), None
    if not re.search("[&|]", text):
        return python_tree(text), None
    found = _Connectives().visit(python_tree(text, _LOGIC))
    try:
        return found, python_tree(text)
    except InputError:
        return found, None


def python_tree(text: str, operators: Mapping[str, str] | None = None) -> ast.expr:
    """Return the tree that Python's parser makes of the text, with & and | replaced by any `operators`."""
    stand_ins = _StandIns(text, operators or {})
    try:
        tree = ast.parse(_TOKEN.sub(stand_ins.replace, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise r_syntax.unreadable(text) from None
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        for node in level:
            stand_ins.restore(node)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level or any(len(getattr(node, "values", ())) > _MAX_DEPTH for node in ast.walk(tree)):
        raise InputError(f"An expression in the formula chains more than {_MAX_DEPTH} operations, the limit.")
    return tree


class _StandIns:
    """Replaces the tokens that Python's parser would not take, and puts the names back afterwards."""

    def __init__(self, text: str, operators: Mapping[str, str]) -> None:
        self._text, self._operators = text, operators
        self._names: dict[str, str] = {}

    def replace(self, match: re.Match[str]) -> str:
        token = match[0]
        if token.isspace():
            return " "
        if token[0] in "^&|":
            return "**" if token == "^" else self._operators.get(token[0], token)
        if token[0] in "'\"":
            # Python warns of a backslash that escapes nothing.
            return _ESCAPE.sub(lambda escape: escape[0] if escape[1] else "\\\\", token)
        follows_digit = match.start() > 0 and self._text[match.start() - 1].isdigit()
        is_plain = "." not in token and token not in _RESERVED and token == unicodedata.normalize("NFKC", token)
        if token[0] != "`" and (is_plain or (follows_digit and not token.startswith(tuple(_RESERVED)))):
            return token
        alias = f"_quoted_{len(self._names)}_"
        self._names[alias] = token
        return f" {alias} "

    def restore(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            node.id = self._names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg in self._names:
            node.arg = self._names[node.arg].strip("`")


class _Connectives(ast.NodeTransformer):
    """Turns `and` and `or`, which gave the tree its shape, back into & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operation = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operation, right), map(self.visit, node.values))
