"""A formula, a family and a table, checked against one another."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, listing, plural, quoted, rows_at, warn
from hglmm.base.parameters import Constraints
from hglmm.design.catalog import builders
from hglmm.design.expressions import Expression, Scope
from hglmm.design.fixed import independent_columns
from hglmm.design.formula import Formula, parse
from hglmm.design.predictors import Predictors, Rows, columns_read, right_side
from hglmm.design.response import Outcome
from hglmm.families import resolve
from hglmm.families.base import Response
from hglmm.families.likelihood import Likelihood
from hglmm.tables import table
from hglmm.tables.columns import refuse
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import Term


@dataclass(frozen=True)
class Reading:
    """How a saved formula was read: the columns that its dot stood for, and whether by format version 1's rules."""

    dot: Sequence[str] | None = None
    legacy: bool = False
    notes: Sequence[str] = ()


def prepare(
    text: str, data: Any, context: Mapping[str, Any] | None, sizes: Mapping[str, Any], saved: Reading | None = None
) -> tuple[Formula, pd.DataFrame, dict[str, Any], list[Expression | None]]:
    """The parsed formula, the table with any arrays given beside it as columns, and the expressions of `sizes`."""
    if context is not None and not isinstance(context, Mapping):
        raise InputError("context must be a dict of the objects that the formula names, such as {'W': edges}.")
    frame, context = table.as_frame(data), dict(context or {})
    if not len(frame):
        raise InputError("The data have no rows.")
    columns = list(frame.columns if saved is None or saved.dot is None else saved.dot)
    formula = parse(text, builders(context), context, columns, bool(saved and saved.legacy))
    if saved is None and (unnamed := _row_numbers(formula, frame)):
        formula = parse(text, builders(context), context, [name for name in columns if name not in unnamed])
        note = f"The dot leaves out {quoted(unnamed)}, which has no header and only numbers or names the rows."
        formula = replace(formula, fixed=replace(formula.fixed, notes=(*formula.fixed.notes, note)))
    elif saved and saved.notes:
        formula = replace(formula, fixed=replace(formula.fixed, notes=tuple(saved.notes)))
    beside = {f"({role})": given for role, given in sizes.items() if not (given is None or isinstance(given, str))}
    for expression in (formula.response, *right_side(formula)):
        for name in expression.names():
            if name not in frame and getattr(context.get(name), "shape", None) == (len(frame),):
                beside[name] = context.pop(name)
    if beside:
        frame = frame.assign(**{name: aligned(name, given, frame) for name, given in beside.items()})
    names = [given if isinstance(given, str | None) else f"({role})" for role, given in sizes.items()]
    return formula, frame, context, [None if name is None else Expression.column(name) for name in names]


def _row_numbers(formula: Formula, frame: pd.DataFrame) -> list[str]:
    named = set(formula.dot or ()) & set(formula.fixed.factors)
    return [str(name) for name, column in frame.items() if name in named and table.is_row_numbers(column)]


def aligned(name: str, given: Any, frame: pd.DataFrame) -> Any:
    if isinstance(given, pd.Series) and given.index.is_unique and frame.index.isin(given.index).all():
        return given.reindex(frame.index).array
    if np.ndim(given) and np.shape(given) != (len(frame),):
        raise InputError(f"{name.strip('()')} has shape {np.shape(given)}, but the data have {len(frame):,} rows.")
    return np.asarray(given) if np.ndim(given) else given


def check_link(likelihood: Likelihood, terms: Collection[Term]) -> None:
    family, link = likelihood.family, likelihood.link
    if terms and not (link.whole_line or link.name == family.scale):
        raise InputError(
            f"The {link.name} link cannot be used with latent terms: they can take η anywhere on the real line, "
            f"and the mean would leave its range. Use the {family.links[0]} link."
        )


class Design:
    """`frame` holds the columns that the model reads, for every row, and `source` all of them. `used` are
    the places of the likelihood's rows, and `idle` those of complete rows with no weight.
    `kept` are the coefficients that are not aliased."""

    def __init__(
        self,
        text: str,
        data: Any,
        family: Any,
        link: str | None,
        trials: Any,
        weights: Any,
        context: Any,
        saved: Reading | None = None,
    ) -> None:
        family, chosen_link = resolve(family, link)
        self.formula, frame, self.context, sizes = prepare(
            text, data, context, {"trials": trials, "weights": weights}, saved
        )
        self.outcome = Outcome(family, self.formula.response, *sizes)
        expressions = [self.formula.response, *self.outcome.size_inputs, *right_side(self.formula)]
        self.frame = table.select(frame, columns_read(expressions, list(frame.columns), self.context))
        self.source = frame.copy(deep=False)
        self.notes: list[str] = []
        self.used, self.idle = self._sort_rows()
        fitted = self.frame if len(self.used) == len(self.frame) else self.frame.iloc[self.used]
        response, self.success = self.outcome.read(Scope(fitted, self.context, legacy=self.formula.legacy))
        self.likelihood = Likelihood(family, chosen_link, response)
        self.predictors = Predictors(self.formula, fitted, self.context, [family.label])
        self.terms = self.predictors.terms
        self.names = self.predictors.coding.names
        self.kept, self._null = independent_columns(self.predictors.rows.matrix)
        self.rows = self._reduced(self.predictors.rows)
        self._check()
        self._note_columns()

    def _sort_rows(self) -> tuple[Index, Index]:
        gaps = table.missing(self.frame)
        whole = table.complete(self.frame) if gaps else np.ones(len(self.frame), bool)
        where = listing((f"'{name}' ({absent.sum():,})" for name, absent in gaps.items()), 10)
        if not whole.any():
            raise InputError(f"No rows are left: every row has a missing value, in {where}.")
        sizes = self.outcome.sizes(Scope(table.rows_of(self.frame, whole), self.context))
        active = (sizes.weights > 0) & (sizes.trials > 0)
        if not active.any():
            raise InputError("No rows are left: every row has zero weight or zero trials.")
        if gaps:
            dropped = self.frame.index[~whole]
            self.notes.append(
                f"Dropped {plural(len(dropped), 'row')} with missing values in {where}: {rows_at(dropped)}."
            )
            warn(self.notes[-1], DataWarning)
        if not active.all():
            self.notes.append(f"Left {plural((~active).sum(), 'row')} of zero weight or trials out of the likelihood.")
        places = np.flatnonzero(whole)
        return places[active], places[~active]

    def _check(self) -> None:
        check_link(self.likelihood, self.terms)
        if len(self.used) < len(self.kept) + bool(self.terms or self.likelihood.parameters):
            raise InputError(
                f"There are {plural(len(self.used), 'row')} for {plural(len(self.kept), 'coefficient')}, which leaves "
                "nothing to estimate a variance from. Use fewer terms or more rows."
            )

    def require_likelihood(self) -> None:
        if not (family := self.likelihood.family).has_likelihood:
            raise InputError(
                f"The {family.name} family has no likelihood, so it serves only a GLM by fit(), fit_pql() and "
                "fit_quasi(). Use one of those, or a family such as negative_binomial."
            )

    def require_separate_noise(self, constraints: Constraints) -> None:
        """Refuse a term that is a second residual variance."""
        likelihood = self.likelihood
        if not likelihood.is_quadratic or np.ptp(likelihood.rows.weights):
            return
        fixed = constraints.checked([*(item for one in self.terms for item in one.parameters), *likelihood.parameters])[
            0
        ]
        for term in (one for one in self.terms if one.is_row_level(self.rows.sites[one.label])):
            if not {term.parameters[0].name, likelihood.parameters[0].name} & set(fixed):
                raise InputError(
                    f"{term.text} gives every row an effect of its own, and with the gaussian family its variance "
                    "cannot be told apart from the residual variance. Remove the term, or fix one of the two."
                )

    @property
    def kept_names(self) -> list[str]:
        return [self.names[place] for place in self.kept]

    def _note_columns(self) -> None:
        if aliased := np.delete(self.names, self.kept).tolist():
            self.notes.append(f"Aliased with earlier columns, so dropped and shown as NaN: {quoted(aliased, 10)}.")
        self.notes += dict.fromkeys(
            [*self.predictors.coding.notes, *(n for one in self.terms for n in one.pattern.notes)]
        )

    def _reduced(self, rows: Rows) -> Rows:
        return rows if len(self.kept) == len(self.names) else replace(rows, matrix=rows.matrix[:, self.kept])

    @property
    def new_columns(self) -> list[str]:
        """The columns that new rows are read for."""
        sizes = columns_read(self.outcome.size_inputs, list(self.frame.columns), self.context)
        return [*self.predictors.columns(term.label for term in self.terms), *sizes]

    def column(self, given: Any, option: str) -> pd.Series:
        """A column of the data, by name or as an array, at the likelihood's rows. The model need not read it."""
        if isinstance(given, str):
            column = table.select(self.source, [given])[given].iloc[self.used]
        elif np.shape(given) == (len(self.used),) and not isinstance(given, pd.Series):
            column = pd.Series(np.asarray(given), self.frame.index[self.used], name=option)
        else:
            column = pd.Series(aligned(option, given, self.frame), self.frame.index, name=option).iloc[self.used]
        for absent in table.missing(column.to_frame()).values():
            refuse(column, absent, f"is missing. {option}= needs a value in every row of the fit")
        return column

    def estimable(self, matrix: Array) -> Array:
        """Which combinations of all the coefficients do not depend on which aliased ones were dropped."""
        return (np.abs(matrix @ self._null) <= 1e-7 * (np.abs(matrix) @ np.abs(self._null))).all(axis=1)

    def testable(self, places: Sequence[int]) -> Array:
        """The estimable combinations of the coefficients at `places`, as rows over those that are kept."""
        tied = self._null[list(places)]
        tied = tied[:, tied.any(axis=0)]
        rows = np.zeros((len(places), len(self.names)))
        rows[:, places] = np.eye(len(places))
        if tied.size:
            rows = linalg.null_space((tied / np.linalg.norm(tied, axis=0)).T, 1e-9).T @ rows
        return rows[:, self.kept]

    def encode(self, frame: pd.DataFrame, labels: Collection[str], first: int = 0) -> tuple[Rows | None, Index]:
        """The new rows that can be predicted, if any can, and their places in `frame`."""
        frame = table.select(frame, self.predictors.columns(labels), "column in the new rows:")
        whole = table.complete(frame)
        places = np.flatnonzero(whole)
        if not len(places):
            return None, places
        rows = self.predictors.encode(self.predictors.schema.conform(table.rows_of(frame, whole)), labels, first)
        self._check_new(rows)
        if not (estimable := self.estimable(rows.matrix)).all():
            warn(
                f"The prediction for {rows_at(frame.index[places[~estimable]])} depends on an aliased coefficient, "
                "so it is NaN.",
                DataWarning,
            )
            rows, places = rows.take(np.flatnonzero(estimable)), places[estimable]
        return (self._reduced(rows) if len(places) else None), places

    def _check_new(self, rows: Rows) -> None:
        for term in self.terms:
            base = term.pattern.base
            if term.label in rows.sites and isinstance(base, Spatial) and base.is_far(rows.sites[term.label].points):
                warn(
                    f"The new rows all lie far outside the data in {quoted(base.inputs)}. Check the coordinates' "
                    "order, units and projection.",
                    DataWarning,
                )

    def sizes(self, frame: pd.DataFrame, typical: bool = False) -> tuple[Response, Array]:
        """The trials and weights of new rows, and which rows have them. Weights are 1 where they are zero or their
        column is absent. If `typical`, those are the fit's median instead, and so are such trials."""
        names = columns_read(self.outcome.size_inputs, list(self.frame.columns), self.context)
        # Sizes that were given as arrays are looked for under their plain names.
        aliases = {name: name[1:-1] for name in names if name[0] == "(" and name not in frame}
        frame = frame.assign(**{name: frame[plain] for name, plain in aliases.items() if plain in frame})
        usual = [np.median(self.likelihood.rows.trials), np.median(self.likelihood.rows.weights)] if typical else [0, 1]
        sizes, whole = np.zeros((2, len(frame))), np.ones(len(frame), bool)
        if not typical or set(names) <= set(frame.columns):
            weighing = self.outcome.weights.names() if self.outcome.weights else ()
            frame = frame.assign(**{name: 1 for name in weighing if name not in frame})
            frame = table.select(frame, names, "column of trials in the new rows:")
            whole = table.complete(frame)
            found = self.outcome.sizes(Scope(table.rows_of(frame, whole), self.context))
            sizes[:, whole] = found.trials, found.weights
        else:
            warn(
                f"A quasi-likelihood prediction depends on the row's own trials and weight. The new rows lack "
                f"{quoted(name.strip('()') for name in names if name not in frame)}, so the fit's medians were taken.",
                DataWarning,
            )
        return Response(np.zeros(len(frame)), *np.where(sizes > 0, sizes, np.array(usual)[:, None])), whole
