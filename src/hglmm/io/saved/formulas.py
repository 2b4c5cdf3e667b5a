"""Parsed formulas as JSON, so that a saved fit does not depend on how a later release would read their text."""

import ast
from typing import Any

from formulaic.parser.types import Factor

from hglmm.design.formula.algebra import Linear, linear_of
from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.parser import Call, Formula, Grouping
from hglmm.io.saved.codec import Codec

_UNARY = {"-": ast.USub, "+": ast.UAdd, "~": ast.Invert, "not": ast.Not}
_BINARY = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "**": ast.Pow, "%": ast.Mod, "//": ast.FloorDiv}
_BINARY |= {"&": ast.BitAnd, "|": ast.BitOr}
_COMPARISONS = {"==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE, "in": ast.In}
_SIGNS = {kind: sign for table in (_UNARY, _BINARY, _COMPARISONS) for sign, kind in table.items()}


def pack_formula(formula: Formula, codec: Codec) -> dict[str, Any]:
    return {
        "text": formula.text,
        "response": _pack_expression(formula.response, codec),
        "fixed": _pack_linear(formula.fixed, codec),
        "offsets": [_pack_expression(offset, codec) for offset in formula.offsets],
        "latent": [_pack_latent(term, codec) for term in formula.latent],
    }


def unpack_formula(packed: dict[str, Any], codec: Codec) -> Formula:
    return Formula(
        str(packed["text"]),
        _unpack_expression(packed["response"], codec),
        _unpack_linear(packed["fixed"], codec),
        tuple(_unpack_expression(offset, codec) for offset in packed["offsets"]),
        tuple(_unpack_latent(term, codec) for term in packed["latent"]),
    )


def _pack_latent(term: Grouping | Call, codec: Codec) -> dict[str, Any]:
    if isinstance(term, Grouping):
        groups = [_pack_expression(group, codec) for group in term.groups]
        effects = _pack_linear(term.effects, codec)
        plain = {"text": term.text, "correlated": term.correlated, "structure": term.structure, "rank": term.rank}
        return plain | {"effects": effects, "groups": groups}
    arguments = [_pack_expression(argument, codec) for argument in term.arguments]
    options = {name: _pack_expression(option, codec) for name, option in term.options.items()}
    return {"text": term.text, "function": term.function, "arguments": arguments, "options": options}


def _unpack_latent(packed: dict[str, Any], codec: Codec) -> Grouping | Call:
    if "groups" in packed:
        groups = tuple(_unpack_expression(group, codec) for group in packed["groups"])
        return Grouping(
            str(packed["text"]),
            _unpack_linear(packed["effects"], codec),
            groups,
            bool(packed["correlated"]),
            str(packed["structure"]),
            int(packed["rank"]),
        )
    arguments = [_unpack_expression(argument, codec) for argument in packed["arguments"]]
    options = {name: _unpack_expression(option, codec) for name, option in packed["options"].items()}
    return Call(str(packed["text"]), str(packed["function"]), arguments, options)


def _pack_linear(linear: Linear, codec: Codec) -> dict[str, Any]:
    """A term is a list of its factors' names, in which a number stands for itself: 1 is the intercept."""

    def pack_factor(factor: Factor) -> str | int:
        return factor.expr if factor.eval_method is Factor.EvalMethod.LOOKUP else int(factor.expr)

    return {
        "terms": [[pack_factor(factor) for factor in term.factors] for term in linear.terms],
        "factors": [_pack_expression(factor, codec) for factor in linear.factors.values()],
        "notes": list(linear.notes),
    }


def _unpack_linear(packed: dict[str, Any], codec: Codec) -> Linear:
    def unpack_factor(factor: str | int) -> Factor:
        # Any other way of evaluating a factor would run it as Python.
        if isinstance(factor, str):
            return Factor(factor, eval_method="lookup")
        return Factor(str(int(factor)), eval_method="literal")

    terms = [[unpack_factor(factor) for factor in term] for term in packed["terms"]]
    factors = (_unpack_expression(factor, codec) for factor in packed["factors"])
    return linear_of(terms, {factor.text: factor for factor in factors}, [str(note) for note in packed["notes"]])


def _pack_expression(expression: Expression, codec: Codec) -> dict[str, Any]:
    return {"text": expression.text, "tree": _pack_node(expression.node, codec)}


def _unpack_expression(packed: dict[str, Any], codec: Codec) -> Expression:
    return Expression(_unpack_node(packed["tree"], codec), str(packed["text"]))


def _pack_node(node: ast.expr, codec: Codec) -> list[Any]:
    """A node is a list that starts with its kind. Raises TypeError for one that no formula can evaluate."""

    def pack_all(nodes: list[ast.expr]) -> list[Any]:
        return [_pack_node(one, codec) for one in nodes]

    match node:
        case ast.Name(name):
            return ["name", name]
        case ast.Constant(value):
            return ["constant", codec.pack(value)]
        case ast.List(items) | ast.Tuple(items):
            return ["list" if isinstance(node, ast.List) else "tuple", *pack_all(items)]
        case ast.UnaryOp(operator, operand):
            return ["unary", _SIGNS[type(operator)], *pack_all([operand])]
        case ast.BinOp(left, operator, right) if type(operator) in _SIGNS:
            return ["binary", _SIGNS[type(operator)], *pack_all([left, right])]
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _SIGNS:
            return ["compare", _SIGNS[type(comparison)], *pack_all([left, right])]
        case ast.Call(ast.Name(function), arguments, keywords):
            options = [[option.arg, _pack_node(option.value, codec)] for option in keywords]
            return ["call", function, pack_all(arguments), options]
    raise TypeError(type(node).__name__)


def _unpack_node(packed: list[Any], codec: Codec) -> ast.expr:
    def unpack_all(nodes: list[Any]) -> list[ast.expr]:
        return [_unpack_node(one, codec) for one in nodes]

    match packed:
        case ["name", str(name)]:
            return ast.Name(name)
        case ["constant", value]:
            return ast.Constant(codec.unpack(value))
        case ["list" | "tuple" as kind, *items]:
            return ast.List(unpack_all(items)) if kind == "list" else ast.Tuple(unpack_all(items))
        case ["unary", sign, operand]:
            return ast.UnaryOp(_UNARY[sign](), _unpack_node(operand, codec))
        case ["binary", sign, left, right]:
            return ast.BinOp(_unpack_node(left, codec), _BINARY[sign](), _unpack_node(right, codec))
        case ["compare", sign, left, right]:
            return ast.Compare(_unpack_node(left, codec), [_COMPARISONS[sign]()], unpack_all([right]))
        case ["call", str(function), arguments, options]:
            keywords = [ast.keyword(name, _unpack_node(value, codec)) for name, value in options]
            return ast.Call(ast.Name(function), unpack_all(arguments), keywords)
    raise ValueError("a formula holds an unknown kind of expression")
