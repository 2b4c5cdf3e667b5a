"""The response, with its trials and weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, quoted
from hglmm.design.expressions import Expression, Scope
from hglmm.families.base import Family, Response
from hglmm.tables.columns import counts, is_text, numbers, refuse, refuse_stray_words
from hglmm.tables.levels import Levels


@dataclass(frozen=True)
class Outcome:
    """How a table gives the response of `family`."""

    family: Family
    response: Expression
    trials: Expression | None
    weights: Expression | None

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
        return [item for item in (*self.pair, self.trials, self.weights) if item]

    def sizes(self, scope: Scope) -> Response:
        """Each row's trials and weights, with zeros for its response."""
        trials = weights = np.ones(len(scope.frame))
        if self.pair or self.trials:
            trials = np.sum([self._counts(item.series(scope)) for item in (*self.pair, self.trials) if item], axis=0)
        if self.weights:
            weights = numbers(column := self.weights.series(scope))
            refuse(column, weights < 0, "is negative. A weight must be zero or more")
        return Response(np.zeros(len(scope.frame)), trials, weights)

    def _counts(self, column: pd.Series) -> Array:
        found = counts(column)
        refuse(column, found < 0, "is negative. Successes, failures and trials are counted from 0")
        if self.family.has_likelihood:
            refuse(column, found != np.round(found), "is not a whole number. Trials and their outcomes are counts")
        return found

    def read(self, scope: Scope) -> tuple[Response, str | None]:
        """The checked response, and the label of a success where the response is text."""
        column = (self.pair[0] if self.pair else self.response).series(scope)
        sizes, success = self.sizes(scope), None
        if self.family.has_trials and not self.trials and not self.pair and is_text(column):
            y, success = _two_levels(column)
        else:
            y = counts(column) if self.family.discrete else numbers(column)
        refuse(column, np.abs(y) > 1e100, "is too large to work with. Rescale it")
        rows = Response(y, sizes.trials, sizes.weights)
        for bad, reason in self.family.faults(rows):
            refuse(column, bad, reason)
        if np.ptp(rows.proportion) == 0:
            raise InputError(f"The response '{self.response.text}' is constant: there is no variation to model.")
        return rows, success


def _two_levels(column: pd.Series) -> tuple[Array, str]:
    levels = Levels.of(column)
    if len(levels) > 2:
        refuse_stray_words(column)
        raise InputError(
            f"The response '{column.name}' has {len(levels)} levels, {quoted(levels.labels)}; a binomial one has two. "
            "Check their spelling, or recode them."
        )
    return levels.codes(column).astype(float), str(levels.labels[-1])
