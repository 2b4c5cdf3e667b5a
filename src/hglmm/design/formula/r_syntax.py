"""A parser for the expressions that only R can write: with %in%, %%, %/%, !, 1:5, 100L or package::function."""

import ast
import re

from hglmm.base.errors import InputError, listing
from hglmm.design.formula.scanning import QUOTED

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(rf"{QUOTED.pattern}|{_NUMBER}L?|(?:{_NAME}::)?{_NAME}|%(?:in|/|)%|[<>=!]=|&&|\|\||\*\*|//|\S", re.S)
_OWN = re.compile(rf"%(?:in|/|)%|!(?!=)|:|(?<![\w.]){_NUMBER}L\b")
_LEVELS: list[dict[str, type[ast.AST]]] = [
    {"|": ast.BitOr, "||": ast.BitOr},
    {"&": ast.BitAnd, "&&": ast.BitAnd},
    {"==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE},
    {"+": ast.Add, "-": ast.Sub},
    {"*": ast.Mult, "/": ast.Div, "%": ast.Mod, "//": ast.FloorDiv},
    {"%%": ast.Mod, "%/%": ast.FloorDiv, "%in%": ast.In},
    {":": ast.Call},
    {"^": ast.Pow, "**": ast.Pow},
]
"""The binary operators, from the loosest to the tightest."""
_BINARY = {sign: (level, kind) for level, signs in enumerate(_LEVELS) for sign, kind in signs.items()}
_UNARY = {"!": (2, ast.Not), "-": (7, ast.USub), "+": (7, ast.UAdd), "~": (7, ast.Invert)}
"""Each with the loosest level that its operand takes in."""
_WORDS = {"True": True, "False": False, "None": None}
_MOST_OPERATORS = 200


def unreadable(text: str) -> InputError:
    return InputError(
        f"Cannot read '{listing([text])}' in the formula. Put a name with spaces or symbols in backticks."
    )


def is_needed(text: str) -> bool:
    """Return whether the text uses syntax that only R has."""
    return bool(_OWN.search(QUOTED.sub('""', text)))


def tree(text: str) -> ast.expr:
    """Return the syntax tree of an expression in R's syntax."""
    reader = _Reader(text)
    if sum(token in _BINARY or token in _UNARY for token in reader.tokens) > _MOST_OPERATORS:
        raise InputError(f"An expression in the formula chains more than {_MOST_OPERATORS} operations, the limit.")
    found = reader.expression(0)
    reader.expect("")
    return found


class _Reader:
    """A parser by precedence climbing. `tokens` is a stack: the next is on top, and two empty ones end it."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = ["", "", *reversed(_TOKEN.findall(text))]

    def expect(self, token: str) -> None:
        if self.tokens.pop() != token:
            raise unreadable(self.text)

    def expression(self, loosest: int) -> ast.expr:
        left = self.operand()
        while self.tokens[-1] in _BINARY and _BINARY[self.tokens[-1]][0] >= loosest:
            level, kind = _BINARY[self.tokens.pop()]
            # Powers group from the right, and all other operators from the left.
            right = self.expression(level if kind is ast.Pow else level + 1)
            operator = None if kind is ast.Call else kind()
            if isinstance(operator, ast.cmpop):
                left = ast.Compare(left, [operator], [right])
            elif isinstance(operator, ast.operator):
                left = ast.BinOp(left, operator, right)
            else:
                left = ast.Call(ast.Name("seq"), [left, right], [])
        return left

    def operand(self) -> ast.expr:
        token = self.tokens.pop()
        if token in _UNARY:
            level, kind = _UNARY[token]
            return ast.UnaryOp(kind(), self.expression(level))
        if token == "(":
            inner = self.expression(0)
            self.expect(")")
            return inner
        if token == "[":
            return ast.List(self.arguments("]")[0])
        if re.fullmatch(f"{_NUMBER}L?", token):
            digits = token.removesuffix("L")
            return ast.Constant(int(digits) if digits.isdecimal() and len(digits) < 19 else float(digits))
        if QUOTED.fullmatch(token):
            return ast.Name(token) if token[0] == "`" else ast.Constant(re.sub(r"""\\([\\'"])""", r"\1", token[1:-1]))
        name = token.rpartition("::")[2]
        if not re.fullmatch(_NAME, name):
            raise unreadable(self.text)
        if self.tokens[-1] == "(":
            self.tokens.pop()
            return ast.Call(ast.Name(name), *self.arguments(")"))
        return ast.Constant(_WORDS[name]) if name in _WORDS else ast.Name(name)

    def arguments(self, closer: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        plain, named = [], []
        while self.tokens[-1] != closer:
            if self.tokens[-2] == "=" and closer == ")":
                name = self.tokens.pop()
                self.expect("=")
                named.append(ast.keyword(name, self.expression(0)))
            else:
                plain.append(self.expression(0))
            if self.tokens[-1] != closer:
                self.expect(",")
        self.tokens.pop()
        return plain, named
