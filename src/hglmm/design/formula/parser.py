"""Split a formula into its response, fixed part, offsets and latent terms."""

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from hglmm.base.errors import InputError, choose, listing
from hglmm.design.formula import functions
from hglmm.design.formula.algebra import SIGN, Linear, TermReader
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
}
"""Our nearest spelling of each of its structures, written there as name(effects | g)."""
STRUCTURES = ("us", "diag", "homdiag", "cs", "homcs", "toep", "homtoep", "ar1", "hetar1")
"""Those of its structures that are written here as they are there."""
REDUCED_RANK = "rr"
RESIDUAL_STRUCTURES = ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph")
RESIDUAL = "(residual)"
"""The function of the call that stands for `residual=`. No formula can spell it."""


@dataclass(frozen=True)
class Grouping:
    """A term written as (effects | groups), or as structure(effects | groups)."""

    text: str
    effects: Linear
    groups: tuple[Expression, ...]
    correlated: bool
    structure: str = ""
    rank: int = 0
    """Of the structure rr."""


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
    dot: tuple[str, ...] = ()
    """The columns that a dot stood for, if there is one."""


class Parser:
    """Reads formulas. `latent` names the functions that are latent terms, and `context` has the user's own names."""

    term_reader = TermReader

    def __init__(self, latent: Collection[str], context: Collection[str]) -> None:
        self.latent, self.context = latent, context

    def expression(self, text: str) -> Expression:
        return Expression.parse(text)

    def parse(self, text: str, columns: Sequence[str]) -> Formula:
        """Return the formula that `text` writes. A dot stands for those of the `columns` that are not its response."""
        if not isinstance(text, str):
            raise InputError(f"The formula must be text such as 'count ~ z + (1 | site)', not a {type(text).__name__}.")
        sides = [side for _, side in split(text, "~")]
        if len(sides) != 2 or not all(sides):
            raise InputError(
                "The formula needs a response, one ~ and a right-hand side, as in 'count ~ z + (1 | site)'."
            )
        response = self.expression(sides[0])
        right = sides[1]
        has_bare_bar = "|" in outline(right)
        fixed, offsets, terms = self._sort_pieces(f"({right})" if has_bare_bar else right)
        if len(terms) > MAX_LATENT:
            raise InputError(f"The formula has {len(terms)} latent terms; the limit is {MAX_LATENT}.")
        others = [name for name in columns if name not in set(response.names())]
        reader = self.term_reader(others)
        linear = reader.read(" ".join(fixed).removeprefix("+") or "1")
        if has_bare_bar and any(isinstance(one, Grouping) and one.effects.factors for one in terms):
            note = (
                f"As in R, a bar without brackets takes the whole right side, so this is 1 + ({right}), with no other "
                "fixed term. For fixed terms beside a grouping, write x + (1 | g)."
            )
            linear = replace(linear, notes=(*linear.notes, note))
        for factor in linear.factors.values():
            if factor.call and factor.call[0] in (*self.latent, "offset"):
                option = "by" if factor.call[0] in SPLINES else "slope"
                raise InputError(
                    f"'{factor.text}' must be added on its own. To let a term multiply z, give it {option}=z."
                )
        return Formula(text, response, linear, tuple(offsets), tuple(terms), tuple(others) if reader.has_dot else ())

    def _sort_pieces(self, right: str) -> tuple[list[str], list[Expression], list[Grouping | Call]]:
        """Return the text of each fixed term with its sign, the offsets, and the latent terms."""
        fixed = []
        offsets = []
        terms: list[Grouping | Call] = []
        for sign, piece in _signed(right):
            if structured := self._structured(piece):
                if sign == "-":
                    raise InputError(f"'{listing([piece])}' can only be added to a formula, not subtracted.")
                terms += structured
                continue
            call = self._call(piece)
            function = call.function if call else None
            is_grouping = "|" in outline(inside(piece) or "")
            if sign == "-" and (is_grouping or function in (*self.latent, "offset")):
                raise InputError(f"'{listing([piece])}' can only be added to a formula, not subtracted.")
            if call and function not in self.context:
                self.check_function(call)
            if is_grouping:
                terms += self._groupings(piece)
            elif call and function in self.latent:
                _check_commas(call)
                if not (function in SPLINES and any(one.text.split() == piece.split() for one in terms)):
                    terms.append(call)
            elif call and function == "offset":
                offsets.append(_offset(call))
            else:
                fixed.append(f"{sign or '+'} {piece}")
        return fixed, offsets, terms

    def _structured(self, piece: str) -> list[Grouping]:
        """Return the groupings of a piece such as cs(0 + visit | id); nothing for any other."""
        name, bracketed = _name_and_brackets(piece)
        if name in self.context or "|" not in outline(inside(bracketed) or ""):
            return []
        if name in RESIDUAL_STRUCTURES and name not in STRUCTURES:
            raise InputError(
                f"'{listing([piece])}' is mmrm's covariance of the residuals. Give it as residual='{piece}'."
            )
        if name == REDUCED_RANK:
            return self._reduced_rank(bracketed)
        if name not in STRUCTURES:
            return []
        return [replace(one, text=name + one.text, structure=name) for one in self._groupings(bracketed)]

    def _reduced_rank(self, bracketed: str) -> list[Grouping]:
        """Return the groupings of rr(0 + species | site, d=2)."""
        bar, *options = (piece for _, piece in split(inside(bracketed) or "", ","))
        given = re.fullmatch(r"(?:(?:d|rank)\s*=\s*)?([1-9]\d*)L?", ",".join(options) or "2")
        if not given:
            raise InputError("rr takes a bar, and then its rank as a whole number, as in rr(0 + species | site, d=2).")
        return [
            replace(one, text=f"rr{one.text[:-1]}, d={given[1]})", structure=REDUCED_RANK, rank=int(given[1]))
            for one in self._groupings(f"({bar})")
        ]

    def residual(self, text: object) -> Call:
        """Return the call that stands for a residual covariance, such as us(visit | arm / id)."""
        name, bracketed = (
            _name_and_brackets(text.strip().removeprefix("~").strip()) if isinstance(text, str) else ("", "")
        )
        sides = [side for _, side in split(inside(bracketed) or "", r"\|")]
        groups = [piece for _, piece in split(sides[-1], "/")] if len(sides) == 2 else []
        if not (1 <= len(groups) <= 2 and all([*sides, *groups])):
            raise InputError(
                f"residual must be text such as 'us(visit | id)' or 'ar1(visit | arm / id)', not {text!r}."
            )
        structure = Expression(ast.Constant(choose("structure of residual=", name, RESIDUAL_STRUCTURES)))
        visit = self.expression(re.sub(r"^(0|-\s*1)\s*\+|\+\s*0$", "", sides[0]).strip())
        *arm, subject = map(self.expression, groups)
        return Call(
            name + bracketed,
            RESIDUAL,
            [visit, subject],
            {"structure": structure, **dict(zip(["by"], arm, strict=False))},
        )

    def _call(self, piece: str) -> Call | None:
        """Return the piece as a call, if it is one call and nothing more."""
        call = self.expression(piece).call if re.fullmatch(r"(\w+::)?[\w.]+\s*\(_*\)", outline(piece)) else None
        return Call(piece, *call) if call else None

    def check_function(self, call: Call) -> None:
        """Refuse a call that is none of ours, or is in glmmTMB's spelling."""
        _refuse_glmmtmb(call.text, call.function)
        known = [*self.latent, "offset"]
        if call.function not in known and call.function.removeprefix("np.") not in functions.NAMES:
            raise functions.unknown_function("term", call.function, known)

    def _groupings(self, piece: str) -> Iterator[Grouping]:
        """Yield the groupings of (effects | groups): more than one where the groups are nested."""
        sides = list(split(inside(piece) or "", r"\|\|?"))
        if len(sides) != 2 or not (sides[0][1] and sides[1][1]):
            raise InputError(f"Cannot read '{listing([piece])}'. Write a grouping as (1 | g) or (1 + x | g).")
        (_, effects), (bar, groups) = sides
        nesting = self.term_reader(None).read(f"0 + {groups}")
        if not nesting.factors:
            raise InputError(f"'{listing([piece])}' names no grouping column after the bar.")
        for names in nesting.products:
            if factors := tuple(nesting.factors[name] for name in names):
                text = f"({effects} {bar} {':'.join(factor.text for factor in factors)})"
                yield Grouping(text, self.term_reader(None).read(effects), factors, correlated=bar == "|")


def _name_and_brackets(piece: str) -> tuple[str, str]:
    """Split name(...) in two. Both are empty if the piece is anything else."""
    if not re.fullmatch(r"(\w+::)?\w+\s*\(_*\)", outline(piece)):
        return "", ""
    start = piece.index("(")
    return piece[:start].strip().rpartition("::")[2], piece[start:]


def _check_commas(call: Call) -> None:
    if any(isinstance(getattr(one.node, "op", None), ast.Add | ast.BitOr) for one in call.arguments):
        raise InputError(
            f"In '{listing([call.text])}', set columns apart with commas, as in exponential(x, y) or "
            "ar1(year, by=site). For a true sum, write I(x + y)."
        )


def _offset(call: Call) -> Expression:
    if len(call.arguments) != 1 or call.options:
        raise InputError("offset takes one expression, as in offset(log(exposure)).")
    return call.arguments[0]


def _signed(text: str) -> Iterator[tuple[str, str]]:
    """Yield the terms, each with its sign. A + beside another sign means nothing, as where a long formula's lines
    meet."""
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
        named = [term for _, term in split(sides[0], SIGN) if term and not term.isdigit()]
        ours = _IN_GLMMTMB[function].format(x=(named or ["x"])[0], effects=sides[0], g=sides[1])
        raise InputError(f"'{listing([piece])}' is glmmTMB's spelling. Here, write {ours}.")
