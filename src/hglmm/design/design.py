"""A formula, a family and a table, checked against one another."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, listing, plural, quoted, rows_at, warn
from hglmm.base.parameters import Constraints
from hglmm.design import noise, pitfalls, sources
from hglmm.design.coefficients import Coefficients
from hglmm.design.formula.algebra import intercept_only
from hglmm.design.formula.expressions import Encodings, Expression, Scope
from hglmm.design.formula.parser import RESIDUAL, Call
from hglmm.design.limits import Limits
from hglmm.design.predictors import IN_UTC, Rows, columns_read, learn_predictors, optional_columns, right_side
from hglmm.design.preparation import Prepared, aligned
from hglmm.design.ties import checked_ties
from hglmm.design.units import OCCUPANCY_VARIES, Units
from hglmm.families.base import Family, Response
from hglmm.families.continuous import KnownNoise
from hglmm.families.links import Link
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import DETECTION, MAIN, ZERO, parameter_of
from hglmm.runtime import memory
from hglmm.tables import table
from hglmm.tables.areas import Areas
from hglmm.tables.columns import counts, refuse
from hglmm.tables.schema import Schema
from hglmm.tables.shapes import has_shapes
from hglmm.terms.spatial import Spatial
from hglmm.terms.term import Term

_BYTES_PER_ROW = 1000
"""About what a fit with few columns holds for each row."""


def check_link(likelihood: Likelihood, terms: Collection[Term]) -> None:
    """Refuse latent terms with a link whose inverse is not defined on the whole real line."""
    family, link = likelihood.family, likelihood.link
    if any(term.part == MAIN for term in terms) and not likelihood.is_unbounded:
        raise InputError(
            f"The {link.name} link cannot be used with latent terms: they can take η anywhere on the real line, "
            f"and the mean would leave its range. Use the {family.links[0]} link."
        )


class Design:
    """The response, design matrices and latent terms of a model, built from its data.

    `frame` holds the columns that the model reads, for every row, and `source` all of them. `used` are the places of
    the likelihood's rows, each as often as its frequency says, and `idle` those of complete rows with no weight. `kept`
    are the coefficients that are not aliased. `parts` has the predictors by name, of which `predictors` is the main
    one, and `sides` the formulas that the user gave for the others. `read` is `used`; or where the likelihood's rows
    are units, the places of all their visits.
    """

    def __init__(self, given: Prepared, family: Family, link: Link, family_notes: Sequence[str] = ()) -> None:
        self.sides = given.sides
        self.ties: dict[str, str] = {}
        self.family_notes = list(family_notes)
        self.notes = list(family_notes)
        self.formulas = given.formulas
        self.formula = given.formulas[MAIN]
        self.context = given.context
        limits = Limits.of(self.formula.response, self.context)
        calls = (one for one in self.formula.latent if isinstance(one, Call))
        self.residual = next((call.text for call in calls if call.function == RESIDUAL), None)
        """What the user gave as `residual`."""
        family = KnownNoise() if given.errors or self.residual else family
        self.outcome = sources.reader_for(family)(
            family, self.formula.response, given.trials, given.weights, limits, errors=given.errors
        )
        self._optional = optional_columns(self.formulas.values(), self.context)
        self.frequencies = given.frequencies
        self.unit = given.unit
        expressions = [self.formula.response, *self._size_inputs, *right_side(*self.formulas.values())]
        read = columns_read(expressions, list(given.frame.columns), self.context)
        self.frame = self.outcome.filled(table.select(given.frame, read))
        self.source = given.frame.copy(deep=False)
        self.crs: Any = given.frame.crs if has_shapes(given.frame) else None
        """The coordinate system of the data, if they had shapes."""
        self.inference: dict[str, Any] = {}
        """The `df` and the `cluster` that the command line fitted it with, which its later commands repeat."""
        self.areas: Areas | None = None
        """The polygons that the user gave apart from the data."""
        self.used, self.idle = self._select_rows()
        units = Units.of(self.frame, self.used, self.unit) if self.unit else None
        self.read = units.visits if units else self.used
        fitted = self.frame if np.array_equal(self.read, np.arange(len(self.frame))) else self.frame.iloc[self.read]
        in_utc = given.encodings.get(MAIN, {}).get(IN_UTC, False)
        scope = Scope(fitted, self.context, schema=Schema(in_utc=in_utc))
        self.outcome = self.outcome.for_rows(scope)
        self.likelihood, self.success = self.outcome.read(scope, link)
        if self.outcome.proportions:
            self.notes.append("The response is a proportion, so its weights are its trials. New responses are counts.")
        self._learn_predictors(fitted, given.encodings, units)
        if self.residual:
            self.likelihood = self.observed = noise.beside_residual(self.likelihood, self.rows)
        self._check()
        self._note_columns()
        self.notes += pitfalls.notes(self.formulas, self.predictors, self.outcome, self.likelihood)

    def tied(self, given: Any) -> "Design":
        """Return the design in which some hyperparameters take others' values."""
        other = copy(self)
        other.ties = checked_ties(given, self.terms, [item.name for item in self.likelihood.parameters])
        other.parts = {part: one.tied(other.ties) for part, one in self.parts.items()}
        other.predictors = other.parts[MAIN]
        other.terms = tuple(term for one in other.parts.values() for term in one.terms)
        return other

    @property
    def _size_inputs(self) -> list[Expression]:
        further = [self.frequencies, Expression.column(self.unit) if self.unit else None]
        return [*self.outcome.size_inputs, *self.outcome.source_inputs, *filter(None, further)]

    def _learn_predictors(self, fitted: pd.DataFrame, encodings: Mapping[str, Encodings], units: Units | None) -> None:
        family = self.likelihood.family
        formulas = dict(self.formulas)
        y = self.likelihood.rows.y
        if ZERO in formulas and y.all():
            formulas[ZERO] = replace(formulas[ZERO], fixed=intercept_only(), offsets=(), latent=(), dot=())
            self.notes.append(
                "No response is zero, so the zero part has only an intercept, which runs towards minus infinity."
            )
        if units:
            units.require_constant(
                self.frame, columns_read(right_side(self.formula), list(self.frame), self.context), OCCUPANCY_VARIES
            )
        each_unit = fitted.iloc[units.firsts] if units else fitted
        self.parts = learn_predictors(formulas, each_unit, self.context, family.label, encodings, fitted)
        self.predictors = self.parts[MAIN]
        self.terms = tuple(term for one in self.parts.values() for term in one.terms)
        seen = {
            part: one.rows.matrix[y != 0] if family.has_two_stages and part != ZERO else one.rows.matrix
            for part, one in self.parts.items()
        }
        self.coefficients = Coefficients(self.parts, seen, family.cut_names)
        self.names, self.kept = self.coefficients.names, self.coefficients.kept
        self.rows = self.reduced({part: one.rows for part, one in self.parts.items()})
        names = filter(None, (parameter_of(part, family) for part in self.rows.others))
        self.likelihood = replace(self.likelihood, varying={name: np.full(len(y), np.nan) for name in names})
        self.units, self._by_visit = units, self.likelihood
        self.observed = self.likelihood
        """The likelihood that is maximized. It is `likelihood`, which predicts, unless detection is imperfect."""
        if units:
            gathered = self.with_predictors({MAIN: self.rows, **self.rows.others})
            self.rows, self.observed = gathered["rows"], gathered["likelihood"]
            self.likelihood = self.observed.predicted
            # A unit's row is its first visit. Its other visits are still predicted.
            self.used, self.idle = self.read[units.firsts], np.delete(self.read, units.firsts)
            self.notes += units.notes()

    def with_predictors(self, each: Mapping[str, Rows]) -> dict[str, Any]:
        """Return the fields of the model's `Problem` that follow from these rows of each part, as a refit takes
        them."""
        if not self.units:
            return {"rows": Rows.of_parts(each)}
        by_unit = {**each, DETECTION: each[DETECTION].take(self.units.firsts)}
        return {"rows": Rows.of_parts(by_unit), "likelihood": self.units.likelihood(self._by_visit, each[DETECTION])}

    def places_of(self, column: str) -> Index:
        """Return the rows that a column is read in: `used`, unless it is a covariate of the visits alone."""
        return self.read if self.is_of_visits(column) else self.used

    def is_of_visits(self, column: str) -> bool:
        return bool(self.units) and column in self.columns([], [DETECTION]) and column not in self.columns([], [MAIN])

    def _find_missing(self) -> dict[str, Array]:
        """Return the rows that are missing in each column. One end of an interval may be missing, but not both."""
        gaps = table.missing(self.frame.drop(columns=self._optional, errors="ignore"))
        ends = self.outcome.limits.open_columns if self.outcome.limits else []
        needed = columns_read(
            [*self._size_inputs, *right_side(*self.formulas.values())], list(self.frame), self.context
        )
        none = np.zeros(len(self.frame), bool)
        open_ends = [np.any([none, *(gaps[name] for name in end if name in gaps)], axis=0) for end in ends]
        both = np.all(open_ends, axis=0)
        found = {name: absent & both if ends and name not in needed else absent for name, absent in gaps.items()}
        return {name: absent for name, absent in found.items() if absent.any()}

    def _select_rows(self) -> tuple[Index, Index]:
        """Return the indices of the complete rows that enter the likelihood, and of those with no weight."""
        gaps = self._find_missing()
        if (errors := self.outcome.errors) and errors.text in gaps:
            others = [absent for name, absent in gaps.items() if name != errors.text]
            alone = gaps[errors.text] & ~np.any([np.zeros(len(self.frame), bool), *others], axis=0)
            refuse(self.frame[errors.text], alone, "is missing. se= needs a standard error for every response")
        whole = ~np.any([np.zeros(len(self.frame), bool), *gaps.values()], axis=0)
        where = listing((f"'{name}' ({absent.sum():,})" for name, absent in gaps.items()), 10)
        if not whole.any():
            raise InputError(f"No rows are left: every row has a missing value, in {where}.")
        scope = Scope(table.rows_of(self.frame, whole), self.context)
        sizes, repeats = self.outcome.sizes(scope), self._read_frequencies(scope)
        active = (sizes.weights > 0) & (sizes.trials > 0) & (repeats > 0)
        if not active.any():
            raise InputError("No rows are left: every row has zero weight, frequency or trials.")
        if gaps:
            dropped = self.frame.index[~whole]
            self.notes.append(
                f"Dropped {plural(len(dropped), 'row')} with missing values in {where}: {rows_at(dropped)}."
            )
            warn(self.notes[-1], DataWarning)
        if not active.all():
            what = "weight, frequency or trials" if self.frequencies else "weight or trials"
            self.notes.append(f"Left {plural((~active).sum(), 'row')} of zero {what} out of the likelihood.")
        places = np.flatnonzero(whole)
        return np.repeat(places[active], repeats[active]), places[~active]

    def frequencies_of(self, places: Index) -> Index:
        """Return how many times each of these complete rows of the table occurs."""
        return self._read_frequencies(Scope(self.frame.iloc[places], self.context))

    def _read_frequencies(self, scope: Scope) -> Index:
        """Return how many times each row is repeated."""
        if not self.frequencies:
            return np.ones(len(scope.frame), np.intp)
        column = self.frequencies.series(scope)
        repeats = counts(column)
        refuse(
            column, (repeats < 0) | (repeats % 1 != 0), "is no whole number from 0. A frequency counts repeated rows"
        )
        remedy = "For a family of counts, weights= repeats rows at no cost; or give binomial trials."
        memory.require(_BYTES_PER_ROW * repeats.sum(), f"Repeating the rows, to {repeats.sum():,.0f} in all,", remedy)
        return repeats.astype(np.intp)

    def _check(self) -> None:
        check_link(self.likelihood, self.terms)
        pitfalls.refuse_unseen_levels(self.terms, self.rows, self.likelihood)
        variance_rows = 1 if self.terms or self.likelihood.parameters else 0
        if len(self.used) < len(self.kept) + variance_rows:
            raise InputError(
                f"There are {plural(len(self.used), 'row')} for {plural(len(self.kept), 'coefficient')}, which leaves "
                "nothing to estimate a variance from. Use fewer terms or more rows."
            )

    def to_predict(self, rows: Rows, kind: str) -> Rows:
        """Return the rows with any residual covariance as it bears on this `kind` of prediction."""
        labels = [term.label for term in self.terms if term.is_residual and term.label in rows.sites]
        is_observation = kind == "observation"
        own = {k: noise.residual_at(self.rows.sites[k], rows.sites[k], is_observation=is_observation) for k in labels}
        return replace(rows, sites=rows.sites | own) if own else rows

    def require_likelihood(self) -> None:
        """Refuse a quasi-likelihood family."""
        family = self.likelihood.family
        if not family.has_likelihood:
            raise InputError(
                f"The {family.name} family has no likelihood, so it serves only a GLM by fit(), fit_pql() and "
                "fit_quasi(). Use one of those, or a family such as negative_binomial."
            )

    def require_separate_noise(self, constraints: Constraints) -> None:
        """Refuse a term that is a second residual variance."""
        likelihood = self.likelihood
        if (
            not (likelihood.is_quadratic and likelihood.parameters)
            or np.ptp(likelihood.rows.weights)
            or likelihood.varying
        ):
            return
        fixed: Any = constraints.fix if hasattr(constraints.fix, "items") else {}
        pinned = constraints.bounds if hasattr(constraints.bounds, "items") else {}
        held = {name for name, _ in fixed.items()}
        for name, ends in (pinned or {}).items():
            if np.asarray(ends, object).size == 2 and ends[0] == ends[1] and ends[1] is not None:
                held.add(name)
        for term in (one for one in self.terms if one.is_row_level(self.rows.sites[one.label])):
            if not {term.variance_name, likelihood.parameters[0].name} & held:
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
        own = (note for one in self.parts.values() for note in one.notes)
        self.notes += dict.fromkeys(
            [*self.likelihood.family.notes, *own, *(n for one in self.terms for n in one.pattern.notes)]
        )

    def reduced(self, parts: dict[str, Rows]) -> Rows:
        """Return the rows of all parts as one, without the aliased columns."""
        own = self.coefficients.own
        return Rows.of_parts(
            {
                k: one if len(own[k]) == one.matrix.shape[1] else replace(one, matrix=one.matrix[:, own[k]])
                for k, one in parts.items()
            }
        )

    def columns(self, labels: Collection[str], parts: Collection[str] | None = None) -> list[str]:
        """Return the columns that new rows need for these terms, and for the fixed effects of `parts` or of all."""
        names = [name for part in parts or self.parts for name in self.parts[part].columns(labels)]
        return list(dict.fromkeys([*names, *(one.text for one in self.outcome.source_inputs)]))

    @property
    def new_columns(self) -> list[str]:
        """The columns that new rows are read for."""
        sizes = columns_read(self.outcome.size_inputs, list(self.frame.columns), self.context)
        return [*self.columns([term.label for term in self.terms]), *sizes]

    def column(self, given: Any, option: str) -> pd.Series:
        """Return a column, given by name or as an array, at the likelihood's rows. The model need not read it."""
        if self.units and isinstance(given, str):
            self.units.require_constant(
                table.select(self.source, [given]), [given], f"{option}= needs one value for each."
            )
        if isinstance(given, str):
            column = table.select(self.source, [given])[given].iloc[self.used]
        elif np.shape(given) == (len(self.used),) and not isinstance(given, pd.Series):
            column = pd.Series(np.asarray(given), self.frame.index[self.used], name=option)
        else:
            column = pd.Series(aligned(option, given, self.frame), self.frame.index, name=option).iloc[self.used]
        for absent in table.missing(column.to_frame()).values():
            refuse(column, absent, f"is missing. {option}= needs a value in every row of the fit")
        return column

    def encodable(self, frame: pd.DataFrame) -> Array:
        """Return which rows have only known levels, and finite covariates and offsets, in every part."""
        return np.all([one.encodable(frame) for one in self.parts.values()], axis=0)

    def encode(
        self,
        frame: pd.DataFrame,
        labels: Collection[str],
        first: int = 0,
        parts: Sequence[str] | None = None,
        certain_zeros: Callable[[Rows], Array] | None = None,
    ) -> tuple[Rows | None, Index]:
        """Return the new rows that can be predicted, or None if none can, and their indices in `frame`.

        Any part that is not among `parts` is zero there. Rows that `certain_zeros` picks may depend on aliased
        coefficients of any part but the zeros'.
        """
        frame = table.select(frame, self.columns(labels, parts), "column in the new rows:")
        whole = table.complete(frame.drop(columns=self._optional, errors="ignore"))
        places = np.flatnonzero(whole)
        if not len(places):
            return None, places
        conformed = self.predictors.schema.conform(table.rows_of(frame, whole))
        each = {}
        for part, one in self.parts.items():
            blank = Rows(np.broadcast_to(0.0, (len(places), len(one.names))), np.zeros(len(places)), {})
            each[part] = one.encode(conformed, labels, first) if part in (parts or self.parts) else blank
        rows = self.reduced(each)
        self._warn_if_far(rows)
        by_part = {part: self.coefficients.estimable(one.matrix, part) for part, one in each.items()}
        estimable = np.all(list(by_part.values()), axis=0)
        if certain_zeros and not estimable.all():
            estimable |= by_part[ZERO] & certain_zeros(rows)
        if not estimable.all():
            warn(
                f"The prediction for {rows_at(frame.index[places[~estimable]])} depends on an aliased coefficient, "
                "so it is NaN.",
                DataWarning,
            )
            rows, places = rows.take(np.flatnonzero(estimable)), places[estimable]
        return (rows if len(places) else None), places

    def point_columns(self, term: Term) -> list[str]:
        """Return the columns that say where a row meets a term, such as its group or its coordinates."""
        locator = self.parts[term.part].locators[term.label]
        inputs = [locator.inputs[name] for name in term.pattern.inputs if name in locator.inputs]
        return columns_read(inputs, list(self.frame.columns), self.context)

    def points_of(self, term: Term, frame: pd.DataFrame) -> tuple[Array, Index]:
        """Return the points of a term at the new rows that have all its `point_columns`, and those rows' places."""
        frame = table.select(frame, self.point_columns(term), "column in the new rows:")
        whole, part = table.complete(frame), self.parts[term.part]
        places = np.flatnonzero(whole)
        if not len(places):
            return np.zeros((0, 0)), places
        scope = part.scope(self.predictors.schema.conform(table.rows_of(frame, whole)))
        return part.locators[term.label].points(scope, -1 - places), places

    def _warn_if_far(self, rows: Rows) -> None:
        for term in self.terms:
            base = term.pattern.base
            if term.label in rows.sites and isinstance(base, Spatial) and base.is_far(rows.sites[term.label].points):
                warn(
                    f"The new rows all lie far outside the data in {quoted(base.inputs)}. Check the coordinates' "
                    "order, units and projection.",
                    DataWarning,
                )

    def sizes(self, frame: pd.DataFrame, typical: bool = False) -> tuple[Response, Array]:
        """Return the trials and weights of new rows, and which rows have them.

        Weights are 1 where they are zero or their column is absent. If `typical`, those are the fit's median
        instead, and so are such trials.
        """
        names = columns_read(self.outcome.size_inputs, list(self.frame.columns), self.context)
        # Sizes that were given as arrays are looked for under their plain names.
        aliases = {name: name[1:-1] for name in names if name[0] == "(" and name not in frame}
        frame = frame.assign(**{name: frame[plain] for name, plain in aliases.items() if plain in frame})
        if (details := self.outcome.details(frame)) is not None:
            frame, names = self.outcome.filled(frame), [*names, *(one.text for one in self.outcome.source_inputs)]
        usual = [np.median(self.likelihood.rows.trials), np.median(self.likelihood.rows.weights)] if typical else [0, 1]
        sizes = np.zeros((2, len(frame)))
        whole = np.ones(len(frame), bool)
        if not typical or set(names) <= set(frame.columns):
            weighing = self.outcome.weights.names() if self.outcome.weights and not self.outcome.proportions else ()
            frame = frame.assign(**{name: 1 for name in weighing if name not in frame})
            frame = table.select(
                frame, names, f"column of {'standard errors' if self.outcome.errors else 'trials'} in the new rows:"
            )
            if typical and details is not None:
                frame = frame.fillna(dict.fromkeys(names[:-1], 1))  # No source's mean depends on its trials.
            whole = table.complete(frame)
            found = self.outcome.sizes(Scope(table.rows_of(frame, whole), self.context))
            sizes[:, whole] = found.trials, found.weights
        elif details is None:
            warn(
                f"This prediction depends on the row's own trials and weight. The new rows lack "
                f"{quoted(name.strip('()') for name in names if name not in frame)}, so the fit's medians were taken.",
                DataWarning,
            )
        trials, weights = np.where(sizes > 0, sizes, np.array(usual)[:, None])
        return Response(np.zeros(len(frame)), trials, weights, details=details), whole
