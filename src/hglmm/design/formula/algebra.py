"""Sums, products, nestings and powers of factors, expanded into terms by formulaic."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic import Formula as Formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from hglmm.base.errors import InputError, listing
from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.scanning import inside, outline, split

MAX_TERMS = 2_000
MAX_INTERACTION = 8
SIGN = r"(?<![*:/^])[+-]"
GUARD = "\ue000"
"""Goes before a column named 1 while formulaic has it, which would take it for the intercept."""

Expanded = tuple[str, set[frozenset[str]]]
"""A fragment of a formula with its factors renamed f0, f1, …, and its terms before any are subtracted."""


@dataclass(frozen=True)
class Linear:
    """A linear predictor in formulaic's algebra, over factors that we evaluate ourselves."""

    terms: Formulaic
    factors: dict[str, Expression]
    notes: tuple[str, ...]

    @property
    def products(self) -> list[list[str]]:
        """The factors of each term; none for the intercept."""
        return [[one.expr.removeprefix(GUARD) for one in term.factors if _is_variable(one)] for term in self.terms]


def _is_variable(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def _too_large() -> InputError:
    return InputError(f"The formula passes the limits: {MAX_TERMS:,} terms, {MAX_INTERACTION} factors in a term.")


def linear_of(terms: Sequence[Sequence[Factor]], factors: dict[str, Expression], notes: Sequence[str] = ()) -> Linear:
    return Linear(Formulaic([Term(term) for term in terms]), factors, tuple(notes))


def intercept_only() -> Linear:
    return linear_of([[Factor("1", eval_method="literal")]], {})


def _crossed(first: set[frozenset[str]], second: set[frozenset[str]]) -> set[frozenset[str]]:
    """Return the interaction of every term in `first` with every term in `second`."""
    found: set[frozenset[str]] = set()
    for term in first:
        found |= {term | other for other in second}
        if len(found) > 2 * MAX_TERMS:
            raise _too_large()
    return found


class TermReader:
    """Reads one sum of terms. `dot` lists the columns that a dot stands for, where one may stand.

    There is one method for each level of precedence. Terms are counted as they arise, so a refusal comes at once.
    """

    def __init__(self, dot: Sequence[str] | None) -> None:
        self.dot = dot
        self.has_dot = False
        self.atoms: dict[str, tuple[str, Expression]] = {}
        self.notes: list[str] = []

    def read(self, text: str) -> Linear:
        skeleton = self.sum(text)[0]
        try:
            parsed = list(Formulaic(skeleton))
        except (FormulaicError, ArithmeticError, LookupError, StopIteration, TypeError, ValueError, RecursionError):
            raise InputError(f"Cannot read '{listing([text.strip()])}' as terms. Put arithmetic inside I().") from None
        if len(parsed) > MAX_TERMS or any(len(term.factors) > MAX_INTERACTION for term in parsed):
            raise _too_large()
        by_alias = dict(self.atoms.values())
        used = {factor.expr for term in parsed for factor in term.factors}
        named = {alias: Factor(self.lookup_name(atom), eval_method="lookup") for alias, atom in by_alias.items()}
        terms = [[named.get(factor.expr, factor) for factor in term.factors] for term in parsed]
        return linear_of(terms, {atom.text: atom for alias, atom in by_alias.items() if alias in used}, self.notes)

    def lookup_name(self, factor: Expression) -> str:
        """Return the name under which formulaic looks a factor's values up."""
        return GUARD + factor.text if factor.text == "1" else factor.text

    def sum(self, text: str) -> Expanded:
        pieces = []
        terms: set[frozenset[str]] = set()
        for sign, piece in split(text, SIGN):
            skeleton, own = (piece, {frozenset[str]()}) if piece in ("", "0", "1") else self.product(piece)
            pieces += [sign, skeleton]
            terms = terms | own
            if len(terms) > 2 * MAX_TERMS:
                raise _too_large()
        return " ".join(pieces), terms

    def product(self, text: str) -> Expanded:
        pieces = []
        terms: set[frozenset[str]] = set()
        for operator, piece in split(text, r"(?<!\*)\*(?!\*)|(?<!%)/"):
            skeleton, own = self.interaction(piece)
            pieces += [operator, skeleton]
            if operator == "/":
                terms = terms | _crossed({frozenset[str]().union(*terms)}, own)
            else:
                terms = terms | own | _crossed(terms, own)
        return " ".join(pieces), terms

    def interaction(self, text: str) -> Expanded:
        pieces = []
        terms = {frozenset[str]()}
        # Between terms, `b %in% a` is their interaction.
        for _, piece in split(text, r"(?<!:):(?!:)|%in%(?!\s*c\()"):
            skeleton, own = self.power(piece)
            pieces.append(skeleton)
            terms = _crossed(terms, own)
        return ":".join(pieces), terms

    def power(self, text: str) -> Expanded:
        base, *exponents = (piece for _, piece in split(text, r"\*\*|\^"))
        skeleton, own = self.atom(base)
        if not exponents:
            return skeleton, own
        whole = re.fullmatch(r"\(?\s*([1-9][0-9]{0,3})\s*\)?", exponents[0])
        if len(exponents) > 1 or not whole:
            raise InputError(f"Cannot read '{listing([text])}' as terms. Put arithmetic inside I().")
        if len(own) == 1 and int(whole[1]) > 1 and base != ".":
            self.notes.append(f"In a formula {text} is {base} itself, as in R. For the power, write I({text}).")
        # As repeated products, which drop duplicates as they go. formulaic's own power lists every sequence.
        terms = own
        times = min(int(whole[1]), len(own), MAX_INTERACTION + 1)
        for _ in range(times - 1):
            terms = _crossed(terms, own)
        return f"({':'.join([skeleton] * times)})", terms

    def atom(self, piece: str) -> Expanded:
        if (inner := inside(piece)) is not None:
            skeleton, terms = self.sum(inner)
            return f"({skeleton})", terms
        if piece == "." and self.dot is not None:
            self.has_dot = True
            aliases = [self._alias(Expression.column(name)) for name in self.dot]
            if len(aliases) > MAX_TERMS:
                raise _too_large()
            return f"({_bracketed_sum(aliases) or 1})", {frozenset([alias]) for alias in aliases} or {frozenset()}
        if re.search(r"[|~]", outline(piece)):
            raise InputError(f"Cannot read '{listing([piece])}'. A grouping stands alone, in brackets: + (1 | g).")
        if not piece:
            return piece, {frozenset()}
        alias = self._alias(self.factor(piece[1:-1] if re.fullmatch(r"\{_*\}", outline(piece)) else piece))
        return alias, {frozenset([alias])}

    def factor(self, piece: str) -> Expression:
        """Return the expression of one factor."""
        found = Expression.parse(piece)
        if not any(found.names()):
            raise InputError(
                f"'{listing([piece])}' in the formula names no column. Put arithmetic inside I(), as in I(2 * area), "
                "and a column whose name is a number in backticks."
            )
        if any(map(_is_grouping, ast.walk(found.node))):
            raise InputError(f"Cannot read '{listing([piece])}'. A grouping stands alone, in brackets: + (1 | g).")
        return found

    def _alias(self, atom: Expression) -> str:
        return self.atoms.setdefault(atom.text, (f"f{len(self.atoms)}", atom))[0]


def _bracketed_sum(aliases: Sequence[str]) -> str:
    """Return the sum of the aliases, bracketed in halves, since formulaic recurses once for each + in a row."""
    half = len(aliases) // 2
    return (
        f"({_bracketed_sum(aliases[:half])}) + ({_bracketed_sum(aliases[half:])})" if half > 8 else " + ".join(aliases)
    )


def _is_grouping(node: ast.AST) -> bool:
    """Whether this is `1 | g` or `x + 0 | g`, which as a logical or would mean something else."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)):
        return False
    left = node.left
    summed = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Add | ast.Sub)
    sides = (left.left, left.right) if isinstance(left, ast.BinOp) and summed else (left,)
    return any(isinstance(side, ast.Constant) and side.value in (0, 1) for side in sides)
