"""Latent terms, built from the way that a formula writes them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, choose
from hglmm.design import smooths, structures
from hglmm.design.catalog import Arguments, builders, learn_groups
from hglmm.design.coefficients import prefix
from hglmm.design.fixed import Coding
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.design.formula.parser import RESIDUAL, Call, Grouping
from hglmm.design.members import Members
from hglmm.terms.amplitudes.base import Amplitude
from hglmm.terms.amplitudes.diagonal import Diagonal
from hglmm.terms.amplitudes.factors import MOST_LOADINGS
from hglmm.terms.amplitudes.unstructured import Unstructured
from hglmm.terms.pattern import ROW, Groups, Pattern
from hglmm.terms.sites import Sites
from hglmm.terms.smooth import Smooth
from hglmm.terms.term import Term

MAX_EFFECTS = 20
_COLUMN_OPTIONS = ("by", "slope", "time", "weight", "loadings")


def expressions(written: Grouping | Call) -> Iterator[Expression]:
    """Yield the expressions that a term reads from the table."""
    if isinstance(written, Grouping):
        yield from (*written.groups, *written.effects.factors.values())
    else:
        yield from written.arguments
        yield from (written.options[option] for option in _COLUMN_OPTIONS if option in written.options)


Loadings = Coding | Expression | smooths.Level | structures.Indicators | None


def functions(context: Mapping[str, object]) -> list[str]:
    """Return the names of the functions that make a latent term."""
    return [*builders(context), *smooths.builders(context)]


@dataclass(frozen=True)
class Locator:
    """Finds where rows meet a term."""

    term: Term
    inputs: dict[str, Expression]
    loadings: Loadings
    members: Members | None = None

    def points(self, scope: Scope, row_numbers: Index) -> Array:
        """Return the term's points at the rows of `scope`."""
        pattern = self.term.pattern
        if self.members:
            raise InputError(f"A row has several levels of {self.term.label}. For its effect, use predict with terms=.")
        return pattern.encode(
            [pd.Series(row_numbers) if name == ROW else self.inputs[name].series(scope) for name in pattern.inputs]
        )

    def locate(self, scope: Scope, row_numbers: Index) -> Sites:
        """Return the term's points and loadings at the rows of `scope`."""
        pattern = self.term.pattern
        source = self.loadings
        # The rows of the fit are numbered from 0, and new rows are negative.
        is_fitted = bool((row_numbers[:1] == 0).any())
        loadings = source.matrix if is_fitted and isinstance(source, Coding) else _loadings(source, scope)
        if self.members:
            return self.members.sites(cast(Groups, pattern), scope, loadings)
        points = self.points(scope, row_numbers)
        if not isinstance(pattern, Smooth):
            return Sites(points, loadings)
        return Sites(points, pattern.columns(points) if self.loadings is None else loadings * pattern.columns(points))

    def multiplier(self, scope: Scope) -> Array:
        return _loadings(self.loadings, scope)

    def trend(self, scope: Scope, sites: Sites) -> Array:
        """Return a smooth's columns of the fixed effects."""
        return self.multiplier(scope) * cast(Smooth, self.term.pattern).trend(sites.points)


def _loadings(source: Loadings, scope: Scope) -> Array:
    if source is None:
        return np.ones((len(scope.frame), 1))
    return (
        source.encode(scope) if isinstance(source, Coding | structures.Indicators) else source.numbers(scope)[:, None]
    )


def build(written: Grouping | Call, scope: Scope, taken: list[str], part: str) -> list[Locator]:
    """Return a locator for the term, or for each level of a spline's `by`, with labels not yet `taken`."""
    try:
        found = _build_terms(written, scope)
    except InputError as error:
        raise type(error)(f"In {written.text[:200]}: {error}") from None
    inputs = {expression.text: expression for expression in expressions(written)}
    locators, is_residual = [], isinstance(written, Call) and written.function == RESIDUAL
    for label, pattern, amplitude, source in found:
        label = prefix(part) + label
        names = (label, *(f"{label}_{count}" for count in range(2, len(taken) + 3)))
        term = Term(
            next(name for name in names if name not in taken),
            written.text,
            amplitude,
            pattern,
            part,
            is_residual=is_residual,
        )
        locators.append(Locator(term, inputs, source, Members.of(written, scope.context)))
    return locators


def _build_terms(written: Grouping | Call, scope: Scope) -> list[tuple[str, Pattern, Amplitude, Loadings]]:
    """Return the label, pattern, amplitude and loadings of each term that `written` stands for."""
    if isinstance(written, Call) and (builder := smooths.builders(scope.context).get(written.function)):
        arguments = Arguments(written, scope)
        curves = list(builder(arguments))
        name = _read_name(arguments)
        terms: list[tuple[str, Pattern, Amplitude, Loadings]] = []
        for curve in curves:
            label = name or curve.label
            if not name or len(curves) > 1:
                label += curve.suffix
            terms.append((label, curve.pattern, curve.amplitude, curve.multiplier))
        return terms
    if isinstance(written, Call) and written.function == RESIDUAL:
        return list(structures.residual_terms(written, scope))
    if isinstance(written, Grouping) and written.structure:
        label, pattern, coding = _build_grouping(written, scope)
        amplitude, notes = structures.amplitude_of(written, coding, scope)
        pattern.notes += tuple(notes)
        return [(label, pattern, amplitude, coding)]
    if isinstance(written, Call) and "loadings" in written.options:
        return [_build_shared(written, scope)]
    label, pattern, source = (
        _build_grouping(written, scope) if isinstance(written, Grouping) else _build_call(written, scope)
    )
    names = source.names if isinstance(source, Coding) else [""]
    correlated = isinstance(written, Grouping) and written.correlated and len(names) > 1
    kind = Unstructured if correlated else Diagonal
    return [(label, pattern, kind(names, _loadings(source, scope), pattern.typical_variance), source)]


def _build_grouping(written: Grouping, scope: Scope) -> tuple[str, Pattern, Coding | None]:
    if members := Members.of(written, scope.context):
        pattern = members.pattern(scope)
    else:
        columns = [group.series(scope) for group in written.groups]
        pattern = learn_groups(columns, scope)
        if not pattern.encode(columns).any():
            name = ":".join(pattern.inputs)
            raise InputError(f"'{name}' has only one level, so its variance cannot be estimated. Remove the term.")
    label = ":".join(pattern.inputs)
    if not written.effects.factors and len(written.effects.terms):
        return label, pattern, None
    most = MAX_EFFECTS if written.structure in ("", "us") else MOST_LOADINGS if written.rank else structures.MOST_LEVELS
    coding = Coding(written.effects, scope, most)
    pattern.notes += tuple(coding.notes)
    return label, pattern, coding


def _build_call(call: Call, scope: Scope) -> tuple[str, Pattern, Expression | None]:
    arguments = Arguments(call, scope)
    pattern = builders(scope.context)[call.function](arguments)
    if "rank" in call.options:
        raise InputError("rank= counts the processes that the levels of loadings= share, so it needs loadings=.")
    arguments.asked += ["slope", "loadings"]
    return _read_name(arguments) or call.function, pattern, call.options.get("slope")


def _build_shared(call: Call, scope: Scope) -> tuple[str, Pattern, Amplitude, Loadings]:
    arguments = Arguments(call, scope)
    pattern = builders(scope.context)[call.function](arguments)
    if pattern.is_nugget:
        raise InputError("No two rows share a nugget. For a variance in each level, write diag(0 + f | row).")
    amplitude, indicators = structures.shared_by_levels(arguments, pattern)
    arguments.asked.append("loadings")
    return _read_name(arguments) or call.function, pattern, amplitude, indicators


def _read_name(arguments: Arguments) -> str | None:
    """Return the value of `name=`, if any, and refuse options that the builder has not asked for."""
    for option in arguments.call.options:
        choose("option", option, [*dict.fromkeys(arguments.asked), "name"])
    if not (name := arguments.call.options.get("name")):
        return None
    label = name.text if name.text.isidentifier() else arguments.value("name")
    if not (isinstance(label, str) and label):
        raise InputError("name= must be text, as in name='regional'.")
    return label
