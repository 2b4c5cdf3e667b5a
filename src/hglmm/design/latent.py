"""Latent terms, built from the way that a formula writes them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, choose
from hglmm.design.catalog import Arguments, builders
from hglmm.design.coefficients import prefix
from hglmm.design.expressions import Expression, Scope
from hglmm.design.fixed import Coding
from hglmm.design.formula import Call, Grouping
from hglmm.terms.amplitude import Amplitude
from hglmm.terms.pattern import ROW, Groups, Pattern
from hglmm.terms.term import Sites, Term

MAX_EFFECTS = 20
_COLUMN_OPTIONS = ("by", "slope", "time", "weight")


def expressions(written: Grouping | Call) -> Iterator[Expression]:
    """The expressions that a term reads from the table."""
    if isinstance(written, Grouping):
        yield from (*written.groups, *written.effects.factors.values())
    else:
        yield from written.arguments
        yield from (written.options[option] for option in _COLUMN_OPTIONS if option in written.options)


@dataclass(frozen=True)
class Locator:
    """Finds where rows meet a term."""

    term: Term
    inputs: dict[str, Expression]
    loadings: Coding | Expression | None

    def locate(self, scope: Scope, row_numbers: Index) -> Sites:
        columns = [
            pd.Series(row_numbers) if name == ROW else self.inputs[name].series(scope)
            for name in self.term.pattern.inputs
        ]
        return Sites(self.term.pattern.encode(columns), _loadings(self.loadings, scope))


def _loadings(source: Coding | Expression | None, scope: Scope) -> Array:
    if source is None:
        return np.ones((len(scope.frame), 1))
    return source.encode(scope) if isinstance(source, Coding) else source.numbers(scope)[:, None]


def build(written: Grouping | Call, scope: Scope, taken: list[str], part: str) -> Locator:
    """The term, under a label that is not among those `taken`."""
    try:
        label, pattern, source = _grouped(written, scope) if isinstance(written, Grouping) else _called(written, scope)
        names = source.names if isinstance(source, Coding) else [""]
        correlated = isinstance(written, Grouping) and written.correlated
        amplitude = Amplitude(names, _loadings(source, scope), pattern.typical_variance, correlated)
    except InputError as error:
        raise type(error)(f"In {written.text[:200]}: {error}") from None
    label = prefix(part) + label
    free = (name for name in (label, *(f"{label}_{count}" for count in range(2, len(taken) + 3))) if name not in taken)
    inputs = {expression.text: expression for expression in expressions(written)}
    return Locator(Term(next(free), written.text, amplitude, pattern, part), inputs, source)


def _grouped(written: Grouping, scope: Scope) -> tuple[str, Pattern, Coding | None]:
    columns = [group.series(scope) for group in written.groups]
    pattern = Groups(columns)
    label = ":".join(pattern.inputs)
    if not pattern.encode(columns).any():
        raise InputError(f"'{label}' has only one level, so its variance cannot be estimated. Remove the term.")
    if not written.effects.factors and len(written.effects.terms):
        return label, pattern, None
    coding = Coding(written.effects, scope, MAX_EFFECTS)
    pattern.notes += tuple(coding.notes)
    return label, pattern, coding


def _called(call: Call, scope: Scope) -> tuple[str, Pattern, Expression | None]:
    arguments = Arguments(call, scope)
    pattern = builders(scope.context)[call.function](arguments)
    for option in call.options:
        choose("option", option, [*arguments.asked, "slope", "name"])
    label = call.function
    if name := call.options.get("name"):
        label = name.text if name.text.isidentifier() else arguments.value("name")
        if not (isinstance(label, str) and label):
            raise InputError("name= must be text, as in name='regional'.")
    return label, pattern, call.options.get("slope")
