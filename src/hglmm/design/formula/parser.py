"""Split a formula into its response, fixed part, offsets and latent terms."""

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from hglmm.base.errors import InputError, listing
from hglmm.design.formula import functions
from hglmm.design.formula.algebra import SIGN, Linear, expand
from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.scanning import inside, outline, split

GRAPH_OPTIONS = ("graph", "covariance", "precision")
MAX_LATENT = 50
SPLINES = ("s", "te")
_IN_GLMMTMB = {
    "exp": "exponential(x, y), or exponential({x}, by={g}) for a field within each level",
    "gau": "gaussian(x, y), or gaussian({x}, by={g}) for a field within each level",
    "mat": "matern(x, y), or matern({x}, by={g}) for a field within each level",
    "ou": "ar1({x}, by={g})",
    "toep": "arma({x}, by={g})",
    "us": "({effects} | {g})",
    "diag": "({effects} || {g})",
    "homdiag": "(1 | {g}:{x})",
    "cs": "(1 | {g}) + (1 | {g}:{x})",
    "homcs": "(1 | {g}) + (1 | {g}:{x})",
}
"""Our nearest spelling of each of its structures, written there as name(effects | g)."""


@dataclass(frozen=True)
class Grouping:
    """(effects | groups)"""

    text: str
    effects: Linear
    groups: tuple[Expression, ...]
    correlated: bool


@dataclass(frozen=True)
class Call:
    """A latent term written as a function."""

    text: str
    function: str
    arguments: list[Expression]
    options: dict[str, Expression]


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    fixed: Linear
    offsets: tuple[Expression, ...]
    latent: tuple[Grouping | Call, ...]
    dot: tuple[str, ...] | None
    """The columns that a dot stood for, if there is one."""
    legacy: bool


def parse(
    text: str, latent: Collection[str], context: Collection[str], columns: Sequence[str], legacy: bool = False
) -> Formula:
    """`latent` names the functions that are latent terms, and `columns` are what a dot may stand for.

    `legacy` asks for the reading of format version 1.
    """
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'count ~ z + (1 | site)', not a {type(text).__name__}.")
    sides = [side for _, side in split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError("The formula needs a response, one ~ and a right-hand side, as in 'count ~ z + (1 | site)'.")
    response = Expression.parse(sides[0], legacy)
    others = [name for name in columns if name not in set(response.names())]
    fixed, offsets = [], []
    terms: list[Grouping | Call] = []
    bare = "|" in outline(sides[1]) and not legacy
    for sign, piece in _signed(f"({sides[1]})" if bare else sides[1]):
        call = (
            Expression.parse(piece, legacy).call if re.fullmatch(r"(\w+::)?[\w.]+\s*\(_*\)", outline(piece)) else None
        )
        grouped = "|" in outline(inside(piece) or "")
        if (grouped or (call and call[0] in (*latent, "offset"))) and sign == "-":
            raise InputError(f"'{listing([piece])}' can only be added to a formula, not subtracted.")
        if call and call[0] not in context and not legacy:
            _refuse_glmmtmb(piece, call[0])
        if grouped:
            terms += _groupings(piece, legacy)
        elif call and call[0] in latent:
            if any(isinstance(getattr(one.node, "op", None), ast.Add | ast.BitOr) for one in call[1]):
                raise InputError(
                    f"In '{listing([piece])}', set columns apart with commas, as in exponential(x, y) or "
                    "ar1(year, by=site). For a true sum, write I(x + y)."
                )
            if call[0] in SPLINES and any(one.text.split() == piece.split() for one in terms):
                continue
            terms.append(Call(piece, *call))
        elif call and call[0] == "offset":
            if len(call[1]) != 1 or call[2]:
                raise InputError("offset takes one expression, as in offset(log(exposure)).")
            offsets.append(call[1][0])
        elif call and call[0].removeprefix("np.") not in functions.NAMES and call[0] not in context:
            raise functions.unknown_function("term", call[0], [*latent, "offset"])
        elif piece:
            fixed.append(f"{sign or '+'} {piece}")
    if len(terms) > MAX_LATENT:
        raise InputError(f"The formula has {len(terms)} latent terms; the limit is {MAX_LATENT}.")
    linear = expand(" ".join(fixed).removeprefix("+") or "1", others, legacy)
    if bare and any(isinstance(one, Grouping) and one.effects.factors for one in terms):
        note = (
            f"As in R, a bar without brackets takes the whole right side, so this is 1 + ({sides[1]}), with no other "
            "fixed term. For fixed terms beside a grouping, write x + (1 | g)."
        )
        linear = replace(linear, notes=(*linear.notes, note))
    for factor in linear.factors.values():
        if factor.call and factor.call[0] in (*latent, "offset"):
            option = "by" if factor.call[0] in SPLINES else "slope"
            raise InputError(f"'{factor.text}' must be added on its own. To let a term multiply z, give it {option}=z.")
    return Formula(
        text, response, linear, tuple(offsets), tuple(terms), tuple(others) if linear.dotted else None, legacy
    )


def _signed(text: str) -> Iterator[tuple[str, str]]:
    """The terms, each with its sign. A + beside another sign means nothing, as where a long formula's lines meet."""
    pending = ""
    for sign, piece in split(text, SIGN):
        if pending == sign == "-":
            break
        pending = "-" if "-" in (pending, sign) else sign
        if piece:
            yield pending, piece
            pending = ""
    if pending:
        raise InputError(f"The formula has a '{pending}' with no term after it.")


def _refuse_glmmtmb(piece: str, function: str) -> None:
    sides = [side for _, side in split(inside(piece[piece.index("(") :]) or "", r"\|")]
    if function in _IN_GLMMTMB and len(sides) == 2:
        named = [part for _, part in split(sides[0], SIGN) if part and not part.isdigit()]
        ours = _IN_GLMMTMB[function].format(x=(named or ["x"])[0], effects=sides[0], g=sides[1])
        raise InputError(f"'{listing([piece])}' is glmmTMB's spelling. Here, write {ours}.")


def _groupings(piece: str, legacy: bool) -> Iterator[Grouping]:
    sides = list(split(inside(piece) or "", r"\|\|?"))
    if len(sides) != 2 or not (sides[0][1] and sides[1][1]):
        raise InputError(f"Cannot read '{listing([piece])}'. Write a grouping as (1 | g) or (1 + x | g).")
    (_, effects), (bar, groups) = sides
    nesting = expand(f"0 + {groups}", None, legacy)
    if not nesting.factors:
        raise InputError(f"'{listing([piece])}' names no grouping column after the bar.")
    for names in nesting.products:
        if factors := tuple(nesting.factors[name] for name in names):
            text = f"({effects} {bar} {':'.join(factor.text for factor in factors)})"
            yield Grouping(text, expand(effects, None, legacy), factors, bar == "|")
