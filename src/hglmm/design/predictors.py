"""The right-hand side of a formula: learned from one table, applied to any."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError
from hglmm.design import latent, smooths
from hglmm.design.coefficients import prefix
from hglmm.design.fixed import Coding, independent_columns
from hglmm.design.formula.expressions import Encodings, Expression, Scope
from hglmm.design.formula.parser import Call, Formula, Grouping
from hglmm.design.members import Members
from hglmm.design.smooths import Level
from hglmm.families.base import Response
from hglmm.observations.parts import DETECTION, MAIN
from hglmm.tables.columns import Kind
from hglmm.tables.levels import Levels
from hglmm.tables.schema import Schema
from hglmm.terms.sites import Sites
from hglmm.terms.smooth import Smooth

IN_UTC = "in UTC", ""
"""The key, among a part's encodings, of `Schema.in_utc`."""


@dataclass(frozen=True)
class Rows:
    """The design matrix, offset and sites of some rows. `sites` is keyed by the labels of the included terms."""

    matrix: Array
    offset: Array
    sites: dict[str, Sites]
    sizes: Response | None = None
    """The trials and weights of rows to be predicted, where those matter."""
    others: dict[str, "Rows"] = field(default_factory=dict)
    """The matrices and offsets of the parts beside the main one. Their terms are among `sites`."""

    def part(self, name: str) -> "Rows":
        return self.others.get(name, self)

    @classmethod
    def of_parts(cls, parts: Mapping[str, "Rows"]) -> "Rows":
        sites = {label: one for rows in parts.values() for label, one in rows.sites.items()}
        others = {part: replace(rows, sites={}) for part, rows in parts.items() if part != MAIN}
        return replace(parts[MAIN], sites=sites, others=others)

    def __len__(self) -> int:
        return len(self.offset)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return several sets of rows, one after another."""

        def stacked(items: Sequence[Any], *names: str) -> list[Array]:
            return [np.concatenate([getattr(item, name) for item in items]) for name in names]

        first = parts[0]
        sites = {label: Sites.joined([one.sites[label] for one in parts]) for label in first.sites}
        sizes = first.sizes and Response(*stacked([one.sizes for one in parts], "y", "trials", "weights"))
        if sizes and first.sizes and first.sizes.details is not None:
            sizes = replace(sizes, details=stacked([one.sizes for one in parts], "details")[0])
        matrix, offset = stacked(parts, "matrix", "offset")
        others = {name: cls.joined([one.others[name] for one in parts]) for name in first.others}
        return cls(matrix, offset, sites, sizes, others)

    def order_by_place(self) -> Index:
        """Return an order in which rows at one place are together, so that a chunk works out a lasting field once."""
        places = [sites.points[:, :2] for sites in self.sites.values() if sites.is_direct and sites.points.shape[1] > 1]
        return np.lexsort(places[0].T) if places else np.arange(len(self))

    def take(self, rows: Index | slice) -> "Rows":
        sites = {label: one.take(rows) for label, one in self.sites.items()}
        others = {part: one.take(rows) for part, one in self.others.items()}
        return Rows(self.matrix[rows], self.offset[rows], sites, self.sizes and self.sizes.take(rows), others)


def right_side(*formulas: Formula) -> list[Expression]:
    """Return every expression on the right-hand sides of the formulas."""
    found: list[Expression] = []
    for formula in formulas:
        terms = (expression for written in formula.latent for expression in latent.expressions(written))
        found += [*formula.fixed.factors.values(), *formula.offsets, *terms]
    return found


def optional_columns(formulas: Collection[Formula], context: Collection[str]) -> set[str]:
    """Return the columns in which an empty cell is no missing value: those that only name memberships."""
    every = [one for formula in formulas for one in (formula.response, *right_side(formula))]
    groups = [
        group
        for formula in formulas
        for one in formula.latent
        if isinstance(one, Grouping) and Members.of(one, context)
        for group in one.groups
    ]
    needed = {name for one in every if one not in groups for name in one.names()}
    return {name for group in groups for name in group.names()} - needed


def columns_read(
    expressions: Iterable[Expression], available: Collection[str], context: Mapping[str, Any]
) -> list[str]:
    """Return the names of the columns that the expressions read, each once."""
    return list(dict.fromkeys(name for item in expressions for name in item.columns(available, context)))


@dataclass(frozen=True)
class Trend:
    """Which of a smooth's trends are `kept`, and their `places` among the columns of its predictor."""

    kept: Index
    places: Index


class Predictors:
    """One part's fixed effects, offsets and latent terms.

    `names` are those of the columns: the coding's, and then the smooths' `trends`.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        taken: list[str],
        part: str,
        encodings: Encodings,
    ) -> None:
        """Learn the coding and build the terms.

        `taken` holds labels that no term may have. What the `encodings` lack is learned from `frame`.
        """
        self.formula = formula
        self.context = context
        self._frame = frame
        self._available = list(frame.columns)
        self.encodings = dict(encodings)
        self.schema = _learn_schema(Scope(frame, context, self.encodings))
        scope = self.scope(frame)
        self.coding = Coding(formula.fixed, scope)
        self.locators: dict[str, latent.Locator] = {}
        for written in formula.latent:
            if isinstance(written, Call) and "by" in written.options and written.function in smooths.builders(context):
                scope.learn(
                    smooths.DIFFERENCES,
                    written.text,
                    partial(smooths.gives_differences, written, formula.latent, scope),
                )
            built = latent.build(written, scope, [*taken, *self.locators], part)
            self.locators |= {locator.term.label: locator for locator in built}
        self.terms = tuple(locator.term for locator in self.locators.values())
        self.smooths = {label: one for label, one in self.locators.items() if one.term.is_smooth}
        self._kept: Index | slice = slice(None)
        self.rows = self._rows(self.coding.matrix, scope, self.locators, np.arange(len(frame)))
        self.names = list(self.coding.names)
        self.notes = list(self.coding.notes)
        self.trends: dict[str, Trend] = {}
        if self.smooths:
            self._add_trends(part)

    def tied(self, ties: Mapping[str, str]) -> "Predictors":
        """Return the same predictors, whose terms know of these `ties`."""
        other = copy(self)
        other.locators = {k: replace(one, term=replace(one.term, ties=ties)) for k, one in self.locators.items()}
        other.terms = tuple(locator.term for locator in other.locators.values())
        other.smooths = {label: other.locators[label] for label in self.smooths}
        return other

    def _add_trends(self, part: str) -> None:
        """Append the smooths' trends to the columns, without any that earlier columns already span."""
        independent, _ = independent_columns(self.rows.matrix)
        start = len(self.names)
        self._kept = np.union1d(np.arange(start), independent)
        self.rows = replace(self.rows, matrix=self.rows.matrix[:, self._kept])
        for label, locator in self.smooths.items():
            names = cast(Smooth, locator.term.pattern).trend_names
            kept = np.flatnonzero(np.isin(start + np.arange(len(names)), independent))
            self.trends[label] = Trend(kept, len(self.names) + np.arange(len(kept)))
            start += len(names)
            self.names += [f"{label.removeprefix(prefix(part))}.{names[place]}" for place in kept]
            if len(kept) < len(names):
                held = "part of the trend" if len(kept) else "the trend"
                self.notes.append(
                    f"Another term already holds {held} of {label}, so that smooth, "
                    "its degrees of freedom and its test are of what it adds to that."
                )
            level = locator.loadings
            if isinstance(level, Level) and level.is_first and not self._has_own_means(level):
                self.notes.append(
                    f"Each curve of {locator.term.text} sums to zero, and the levels have no means of their own. You "
                    f"may want {level.factor.text} as a term too."
                )

    def _has_own_means(self, level: Level) -> bool:
        grouped = (one.groups for one in self.formula.latent if isinstance(one, Grouping))
        others = [*self.formula.fixed.factors.values(), *(group for groups in grouped for group in groups)]
        return any(set(level.factor.names()) <= set(one.names()) for one in others)

    def sum_coded(self) -> tuple[Array, dict[str, list[int]]]:
        """Return the result of `Coding.sum_coded`, with the smooths' trends appended to the matrix."""
        matrix, places = self.coding.sum_coded(self.scope(self._frame))
        return np.hstack([matrix, self.rows.matrix[:, len(self.coding.names) :]]), places

    def multiplier(self, label: str) -> Array:
        """Return what a smooth is multiplied by at the rows of the fit, (n, 1)."""
        return self.smooths[label].multiplier(self.scope(self._frame))

    @property
    def factors(self) -> dict[str, tuple[Expression, Levels]]:
        """The factors among the fixed effects and in a spline's `by`, with their levels, keyed by their text."""
        own = {text: (self.formula.fixed.factors[text], levels) for text, levels in self.coding.levels.items()}
        split = (one.loadings for one in self.smooths.values() if isinstance(one.loadings, Level))
        return {one.factor.text: (one.factor, one.levels) for one in split} | own

    def scope(self, frame: pd.DataFrame) -> Scope:
        return Scope(frame, self.context, self.encodings, self.schema)

    def columns(self, labels: Iterable[str]) -> list[str]:
        """Return the columns that new rows need for the fixed effects, the smooths and these terms."""
        own = [self.locators[label] for label in (*self.smooths, *labels) if label in self.locators]
        terms = (item for locator in own for item in locator.inputs.values())
        needed = [*self.formula.fixed.factors.values(), *self.formula.offsets, *terms]
        return columns_read(needed, self._available, self.context)

    def encodable(self, frame: pd.DataFrame) -> Array:
        """Return which rows have only levels that the fit has met, and finite covariates and offsets."""
        scope = self.scope(frame)
        curved = (item for one in self.smooths.values() for item in one.inputs.values())
        values = [item.value(scope) for item in (*self.formula.fixed.factors.values(), *self.formula.offsets, *curved)]
        finite = [np.isfinite(one) for one in values if getattr(one, "ndim", 0) == 1 and one.dtype.kind == "f"]
        met = [levels.codes(factor.series(scope)) >= 0 for factor, levels in self.factors.values()]
        return np.all([np.ones(len(frame), bool), *met, *finite], axis=0)

    def encode(self, frame: pd.DataFrame, labels: Iterable[str], first: int = 0) -> Rows:
        """Encode new rows, numbered from `first` so that each has a nugget of its own."""
        scope = self.scope(frame)
        return self._rows(self.coding.encode(scope), scope, labels, -1 - first - np.arange(len(frame)))

    def _rows(self, matrix: Array, scope: Scope, labels: Iterable[str], row_numbers: Index) -> Rows:
        offset = sum((item.numbers(scope) for item in self.formula.offsets), np.zeros(len(matrix)))
        wanted = dict.fromkeys(label for label in (*labels, *self.smooths) if label in self.locators)
        sites = {label: self.locators[label].locate(scope, row_numbers) for label in wanted}
        if self.smooths:
            trends = (one.trend(scope, sites[label]) for label, one in self.smooths.items())
            matrix = np.hstack([matrix, *trends])[:, self._kept]
        return Rows(matrix, offset, sites)


def _learn_schema(scope: Scope) -> Schema:
    """Return the kinds and timelines of the columns, preferring any that the scope has already learned."""
    found = Schema.of(scope.frame)
    in_utc = scope.learn(*IN_UTC, lambda: False)
    kinds = {name: Kind(scope.learned.setdefault(("kind", name), kind.value)) for name, kind in found.kinds.items()}
    if in_utc:
        return Schema(kinds, in_utc=True)
    timelines = {name: scope.learned.setdefault(("timeline", name), one) for name, one in found.timelines.items()}
    return Schema(kinds, timelines, found.periods)


def learn_predictors(
    formulas: Mapping[str, Formula],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    label: str,
    encodings: Mapping[str, Encodings],
    visits: pd.DataFrame | None = None,
) -> dict[str, Predictors]:
    """Return the predictors by part. No term has the `label` of the family, nor that of another.

    Where the rows of `frame` are units, detection is learned from their `visits`.
    """
    parts: dict[str, Predictors] = {}
    for part, formula in formulas.items():
        try:
            taken = [label, *(name for one in parts.values() for name in one.locators)]
            rows = visits if part == DETECTION and visits is not None else frame
            parts[part] = Predictors(formula, rows, context, taken, part, encodings.get(part, {}))
        except InputError as error:
            raise (error if part == MAIN else type(error)(f"In {part}=: {error}")) from None
    return parts
