"""The response, with its trials and weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, InputError, plural, quoted, warn
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.design.formula.factors import Categorical
from hglmm.design.limits import Ends, Limits, has_unsuppressed_zeros, through_transform, with_ranges
from hglmm.families.base import Family, Response
from hglmm.families.links import Link
from hglmm.families.ordered import Ordinal
from hglmm.observations.censoring import Censored, between
from hglmm.observations.likelihood import Likelihood
from hglmm.tables.columns import counts, is_text, numbers, refuse, refuse_stray_words
from hglmm.tables.levels import Levels

MAX_LEVELS = 100
_ROUNDED_SHARE = 0.00501
"""How far a proportion may be from exact, which allows for rounding to two decimals."""
_ROUNDED_COUNT = 0.25
"""How far the implied successes may be from a whole number, however many the trials."""
_LARGEST_RESPONSE = 1e100


@dataclass(frozen=True)
class ResponseReader:
    """How a table gives the response of `family`."""

    family: Family
    response: Expression
    trials: Expression | None
    weights: Expression | None
    limits: Limits | None = None
    proportions: bool = False
    """Whether the response is a share of `weights` trials, as R has it."""
    errors: Expression | None = None
    """Known standard errors, which make the weights."""

    def __post_init__(self) -> None:
        if (self.trials or self.pair) and not self.family.has_trials:
            raise InputError(
                f"Trials belong to the binomial family, not to {self.family.name}. For exposure, add "
                "offset(log(exposure)) to the formula."
            )
        if self.trials and self.pair:
            raise InputError("Give either cbind(successes, failures) or trials=, not both.")

    @property
    def pair(self) -> list[Expression]:
        """The two arguments of cbind, if the response is written so."""
        call = self.response.call
        if not call or call[0] != "cbind":
            return []
        if len(call[1]) != 2 or call[2]:
            raise InputError("cbind takes two columns: successes, then failures.")
        return call[1]

    @property
    def size_inputs(self) -> list[Expression]:
        return [item for item in (*self.pair, self.trials, self.weights, self.errors) if item]

    @property
    def source_inputs(self) -> list[Expression]:
        """The column that gives each row its family, if there is one."""
        return []

    def details(self, frame: pd.DataFrame) -> Array | None:
        """Return each row's place among the families, or −1 if that is missing; None if there is only one."""
        return None

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the table with stand-ins for any trials that a row's family does not read."""
        return frame

    def for_rows(self, scope: Scope) -> "ResponseReader":
        """Return this reader, with `proportions` set if the response lies in [0, 1] and is not all 0 or 1."""
        family = self.family
        if (
            not (self.weights and family.has_trials and family.has_likelihood)
            or self.trials
            or self.pair
            or self.limits
        ):
            return self
        column = self.response.series(scope)
        if is_text(column):
            return self
        shares = counts(column)
        return replace(self, proportions=bool(shares.min() >= 0 and shares.max() <= 1 and (shares % 1).any()))

    def _successes(self, column: pd.Series, trials: Array) -> Array:
        exact = numbers(column) * trials
        off = np.abs(exact - np.round(exact)) > np.minimum(_ROUNDED_SHARE * trials, _ROUNDED_COUNT)
        refuse(column, off, "times its weight is no whole number of successes. Give the trials as weights, or use beta")
        return np.round(exact)

    def sizes(self, scope: Scope) -> Response:
        """Return each row's trials and weights, with zeros for its response."""
        trials = weights = np.ones(len(scope.frame))
        if self.pair or self.trials:
            trials = np.sum([self._counts(item.series(scope)) for item in (*self.pair, self.trials) if item], axis=0)
        if self.weights and self.proportions:
            trials = self._counts(self.weights.series(scope))
        elif self.weights:
            column = self.weights.series(scope)
            weights = numbers(column)
            refuse(column, weights < 0, "is negative. A weight must be zero or more")
        elif self.errors:
            column = self.errors.series(scope)
            errors = numbers(column)
            refuse(column, ~(errors > 1e-150), "is not positive. se= takes each row's standard error")
            weights = errors**-2.0
        return Response(np.zeros(len(scope.frame)), trials, weights)

    def _counts(self, column: pd.Series) -> Array:
        found = counts(column)
        refuse(column, found < 0, "is negative. Successes, failures and trials are counted from 0")
        if self.family.has_likelihood:
            refuse(column, found != np.round(found), "is not a whole number. Trials and their outcomes are counts")
        return found

    def _column_and_ends(self, scope: Scope) -> tuple[pd.Series, Ends | None]:
        """Return the response as messages show it, and its limits if any are given."""
        family, response = self.family, self.response
        if self.limits:
            low, high = self.limits.ends(scope, family)
            shown = [f"{first:g} to {last:g}" for first, last in zip(low, high, strict=True)]
            return pd.Series(shown, scope.frame.index, name=response.text), (low, high)
        if family.labels:
            return _with_declared_order(response, scope), None
        if not (self.pair or family.has_trials) and (ends := through_transform(response, scope, family)):
            return next(
                scope.frame[name] for name in response.names() if name in scope.frame and is_text(scope.frame[name])
            ), ends
        column = (self.pair[0] if self.pair else response).series(scope)
        is_binary = family.has_trials and not self.trials and not self.pair
        return column, None if is_binary else with_ranges(column, family)

    def read(self, scope: Scope, link: Link) -> tuple[Likelihood, str | None]:
        """Return the likelihood of the checked response, and the label of a success if the response is text."""
        sizes = self.sizes(scope)
        family = self.family
        success = None
        column, ends = self._column_and_ends(scope)
        two_levels = family.has_trials and not self.trials and not self.pair and is_text(column)
        if ends:
            family, rows = _read_censored(family, column, ends, sizes, from_cells=not self.limits)
        elif family.labels:
            family, y = _read_ordinal(column, link)
            rows = replace(sizes, y=y)
        elif two_levels:
            y, success = _read_binary(column)
            rows = replace(sizes, y=y)
        elif self.proportions:
            rows = replace(sizes, y=self._successes(column, sizes.trials))
        else:
            rows = replace(sizes, y=counts(column) if family.discrete else numbers(column))
        refuse(column, np.abs(rows.y) > _LARGEST_RESPONSE, "is too large to work with. Rescale it")
        for bad, reason in family.faults(rows):
            refuse(column, bad, reason)
        if np.ptp(rows.proportion) == 0 and not self.errors:
            raise InputError(f"The response '{self.response.text}' is constant: there is no variation to model.")
        return Likelihood(family.adapted(rows), link, rows), success


def _read_censored(
    family: Family, column: pd.Series, ends: Ends, sizes: Response, from_cells: bool
) -> tuple[Family, Response]:
    """Check the limits, and return the censored family and its rows. With no censored row, the family is unchanged."""
    low, high = ends
    least, most = family.support
    if family.labels or type(family).distribution is Family.distribution:
        raise InputError(f"The {family.name} family cannot be censored. Use one such as lognormal, gamma or poisson.")
    refuse(column, low > high, "has its limits reversed. The lower comes first")
    refuse(column, np.isinf(low) & np.isinf(high), "has no finite limit. Give one, or remove the row")
    closed = family.discrete or bool(family.atoms)
    outside = (high < least) | (low > most) if closed else (high <= least) | (low >= most)
    refuse(column, outside & (low < high), f"lies outside what the {family.name} family can give. Check its limits")
    if family.discrete:
        refuse(
            column,
            (low != np.round(low)) | (high != np.round(high)),
            "has a limit that is not a whole number. Both count as inside",
        )
    if family.has_two_stages:
        unclear = (low <= 0) & (high > 0)
        refuse(
            column,
            unclear,
            "may be zero or not, which a hurdle must know. Give a lower limit above zero, or use tweedie",
        )
    # A limit on the edge of the support leaves only one value.
    low, high = np.where(closed & (high == least), least, low), np.where(closed & (low == most), most, high)
    censored = low < high
    if not censored.any():
        return family, replace(sizes, y=low)
    rows = between(family, low, high, sizes)
    wrapped = Censored(family.adapted(rows))
    note = f"'{column.name}' is censored in {plural(censored.sum(), 'row')}"
    wrapped.notes += (f"{note}, by cells such as '{column[censored].iloc[0]}'." if from_cells else f"{note}.",)
    if from_cells and family.discrete and has_unsuppressed_zeros(*ends):
        most = ends[1][np.isinf(ends[0])].min()
        wrapped.notes += (
            f"A cell such as '<{most + 1:g}' is read as 0 to {most:g}, but '{column.name}' also has exact zeros. If "
            f"zeros are never suppressed, replace those cells by '1 to {most:g}', or low rates will be underestimated.",
        )
        warn(wrapped.notes[-1], DataWarning)
    return wrapped, rows


def _with_declared_order(response: Expression, scope: Scope) -> pd.Series:
    """Return an ordinal response. Levels that the formula lists, or that cut makes, are in their order."""
    value, call = response.value(scope), response.call
    if (
        isinstance(value, Categorical)
        and call
        and (call[0] == "cut" or "levels" in call[2] or (call[0] == "factor" and len(call[1]) > 1))
    ):
        return response.as_series(value.declared().cat.as_ordered(), scope)
    return response.series(scope)


def _read_ordinal(column: pd.Series, link: Link) -> tuple[Ordinal, Array]:
    """Return the ordinal family for the column's levels, and each row's score."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if is_text(column) and not (declared and (column.cat.ordered or not is_text(pd.Series(column.cat.categories)))):
        if not declared:
            refuse_stray_words(column)
        raise InputError(
            f"The response '{column.name}' is text, which has no order: {quoted(Levels.of(column).labels)}. Give one, "
            f"as in ordered({column.name}, levels=['low', 'middle', 'high']) or an ordered pandas Categorical; or use "
            "numbers."
        )
    if not is_text(column):
        numbers(column)
    levels = Levels.of(column if not declared or column.cat.ordered else column.astype(object))
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"The response '{column.name}' has {len(levels):,} levels, and the limit is {MAX_LEVELS}. Merge some, "
            "or use a continuous family."
        )
    family = Ordinal(levels.labels, link.name)
    if declared:
        unused = column.cat.categories.difference(column.unique(), sort=False)
        if len(unused):
            family.notes = (f"Dropped the unused levels of '{column.name}': {quoted(unused)}.",)
    return family, family.scores[levels.codes(column)]


def _read_binary(column: pd.Series) -> tuple[Array, str]:
    """Return a response of two levels as 0 and 1, and the label of a success."""
    levels = Levels.of(column)
    if len(levels) > 2:
        refuse_stray_words(column)
        raise InputError(
            f"The response '{column.name}' has {len(levels)} levels, {quoted(levels.labels)}; a binomial one has two. "
            "Check their spelling, or recode them."
        )
    return levels.codes(column).astype(float), str(levels.labels[-1])
