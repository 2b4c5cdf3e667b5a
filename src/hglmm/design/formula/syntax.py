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


def parsed(text: str, legacy: bool) -> tuple[ast.expr, ast.expr | None]:
    """The tree; and one that prints as the text was written, if that is another.

    & and | bind more loosely than comparisons, as in R; or, if `legacy`, more tightly, as in Python.
    """
    if r_syntax.is_needed(text):
        return r_syntax.tree(text), None
    if legacy or not re.search("[&|]", text):
        return _tree(text, {}), None
    found = _Connectives().visit(_tree(text, _LOGIC))
    try:
        return found, _tree(text, {})
    except InputError:
        return found, None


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
        raise r_syntax.unreadable(text) from None
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        for node in level:
            if isinstance(node, ast.Name) and node.id in names:
                name, backticked = names[node.id]
                node.id = f"`{name}`" if backticked else name
            elif isinstance(node, ast.keyword) and node.arg in names:
                node.arg = names[node.arg][0]
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level or any(len(getattr(node, "values", ())) > _MAX_DEPTH for node in ast.walk(tree)):
        raise InputError(f"An expression in the formula chains more than {_MAX_DEPTH} operations, the limit.")
    return tree


class _Connectives(ast.NodeTransformer):
    """Turns `and` and `or`, which gave the tree its shape, back into & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operation = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operation, right), map(self.visit, node.values))
