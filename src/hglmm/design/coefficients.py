"""The coefficients of all of a model's predictors, as the user sees them: their names, and which are aliased."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from scipy import linalg

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError
from hglmm.design.fixed import Coding, independent_columns
from hglmm.observations.parts import MAIN

_ROUNDING = 1e-7


def _is_clear(matrix: Array, null: Array) -> Array:
    return (np.abs(matrix @ null) <= _ROUNDING * (np.abs(matrix) @ np.abs(null))).all(axis=1)


def prefix(part: str) -> str:
    return "" if part == MAIN else f"{part}."


class Columns(Protocol):
    """A predictor's: those of its `coding`, and then the trends of its smooths."""

    coding: Coding
    names: list[str]


class Coefficients:
    """`kept` are the places among `names` of those that are not aliased, and `own` each part's among its columns.

    An ordinal model's `cuts` stand in place of the intercept, which its main part has as a column all the same.
    """

    def __init__(self, parts: Mapping[str, Columns], seen: Mapping[str, Array], cuts: Sequence[str] = ()) -> None:
        """`seen` has each part's design, on the rows that tell of it."""
        if cuts and parts[MAIN].names[:1] != ["Intercept"]:
            raise InputError(
                "An ordinal model's cuts are its intercept, so it cannot be without one. Remove the 0 or the -1."
            )
        self.names, self._places, self._cuts = list(cuts), dict[str, Index](), len(cuts)
        self.by_term: dict[str, list[int]] = {}
        self.trends: list[int] = []
        for part, one in parts.items():
            hidden = bool(cuts) and part == MAIN
            self._places[part] = places = len(self.names) - hidden + np.arange(len(one.names))
            self.names += [prefix(part) + name for name in one.names[hidden:]]
            self.trends += places[len(one.coding.names) :].tolist()
            self.by_term |= {
                prefix(part) + k: places[at].tolist()
                for k, at in one.coding.columns_by_term.items()
                if k != "Intercept"
            }
        if len(set(self.names)) < len(self.names):
            raise InputError("Two coefficients would have the same name. Rename the column that clashes.")
        found = {part: independent_columns(matrix) for part, matrix in seen.items()}
        self.own, self._nulls = ({part: one[k] for part, one in found.items()} for k in (0, 1))
        self.kept = np.unique(
            [*range(len(cuts)), *(k for part in parts for k in self._places[part][self.own[part]])]
        ).astype(np.intp)
        self._null = np.hstack([self.widened(part, null.T, cuts=True).T for part, null in self._nulls.items()])

    def widened(self, part: str, matrix: Array, cuts: bool = False) -> Array:
        """Rows over a part's columns as rows over all `names`. With `cuts`, they fall as the intercept rises."""
        wide = np.zeros((len(matrix), len(self.names)))
        wide[:, self._places[part]] = matrix
        if self._cuts and part == MAIN:
            wide[:, : self._cuts] = -matrix[:, :1] * cuts
        return wide

    def estimable(self, matrix: Array, part: str | None = None) -> Array:
        """Which combinations of all the coefficients, or of a part's columns, do not depend on which aliased ones
        were dropped."""
        return _is_clear(matrix, self._null if part is None else self._nulls[part])

    def testable(self, places: Sequence[int]) -> Array:
        """The estimable combinations of the coefficients at `places`, as rows over those that are kept."""
        tied = self._null[list(places)]
        tied = tied[:, tied.any(axis=0)]
        rows = np.zeros((len(places), len(self.names)))
        rows[:, places] = np.eye(len(places))
        if tied.size:
            rows = linalg.null_space((tied / np.linalg.norm(tied, axis=0)).T, 1e-9).T @ rows
        return rows[:, self.kept]
