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


def _is_orthogonal(matrix: Array, null: Array) -> Array:
    """Return which rows of `matrix` are orthogonal, up to rounding, to every column of `null`."""
    return (np.abs(matrix @ null) <= _ROUNDING * (np.abs(matrix) @ np.abs(null))).all(axis=1)


def prefix(part: str) -> str:
    """Return what goes before the names of a part's coefficients and terms."""
    return "" if part == MAIN else f"{part}."


class Columns(Protocol):
    """The columns of a predictor: those of its `coding`, and then the trends of its smooths."""

    coding: Coding
    names: list[str]


class Coefficients:
    """The names of all coefficients, and which of them are aliased.

    `kept` are the places among `names` of those that are not aliased, and `own` each part's among its columns.

    An ordinal model's `cuts` stand in place of the intercept, which its main part has as a column all the same.
    """

    def __init__(self, parts: Mapping[str, Columns], seen: Mapping[str, Array], cuts: Sequence[str] = ()) -> None:
        """Find the aliased columns. `seen` has each part's design matrix, on the rows that inform that part."""
        if cuts and parts[MAIN].names[:1] != ["Intercept"]:
            raise InputError(
                "An ordinal model's cuts are its intercept, so it cannot be without one. Remove the 0 or the -1."
            )
        self.names = list(cuts)
        self._places: dict[str, Index] = {}
        self._cuts = len(cuts)
        self.by_term: dict[str, list[int]] = {}
        self.trends: list[int] = []
        for part, one in parts.items():
            # The cuts take the place of the main part's intercept.
            hidden = 1 if cuts and part == MAIN else 0
            places = len(self.names) - hidden + np.arange(len(one.names))
            self._places[part] = places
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
        self.own = {part: independent for part, (independent, _) in found.items()}
        self._nulls = {part: null for part, (_, null) in found.items()}
        self.kept = np.unique(
            [*range(len(cuts)), *(k for part in parts for k in self._places[part][self.own[part]])]
        ).astype(np.intp)
        self._null = np.hstack([self.widened(part, null.T, cuts=True).T for part, null in self._nulls.items()])

    def widened(self, part: str, matrix: Array, cuts: bool = False) -> Array:
        """Return rows over one part's columns as rows over all `names`.

        With `cuts`, an ordinal model's cuts get minus the intercept's entry. Otherwise they get zero.
        """
        wide = np.zeros((len(matrix), len(self.names)))
        wide[:, self._places[part]] = matrix
        if self._cuts and part == MAIN:
            wide[:, : self._cuts] = -matrix[:, :1] if cuts else 0.0
        return wide

    def estimable(self, matrix: Array, part: str | None = None) -> Array:
        """Return which rows of `matrix` are estimable combinations of all coefficients, or of one part's.

        A combination is estimable if it does not depend on which aliased coefficients were dropped.
        """
        return _is_orthogonal(matrix, self._null if part is None else self._nulls[part])

    def testable(self, places: Sequence[int]) -> Array:
        """Return the estimable combinations of the coefficients at `places`, as rows over those that are kept."""
        tied = self._null[list(places)]
        tied = tied[:, tied.any(axis=0)]
        rows = np.zeros((len(places), len(self.names)))
        rows[:, places] = np.eye(len(places))
        if tied.size:
            rows = linalg.null_space((tied / np.linalg.norm(tied, axis=0)).T, 1e-9).T @ rows
        return rows[:, self.kept]
