"""The units of an occupancy model, each with its visits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, quoted, warn
from hglmm.design.fixed import orthonormal_basis
from hglmm.design.predictors import Rows
from hglmm.families.base import Family, Response
from hglmm.observations.detections import Detections
from hglmm.observations.likelihood import Likelihood
from hglmm.runtime import memory

OCCUPANCY_VARIES = (
    "A unit is occupied or not at all of its visits, so move that column to detection=, or use its mean for each unit. "
    "If a site was visited in several seasons, make each season a unit."
)
_ONE_VISIT = (
    "Every unit has one visit, so only the shapes of the two formulas tell absence from a miss, and the estimates of "
    "both may be far off. Use repeated visits, or the binomial family for the chance of a detection."
)


def check_options(family: Family, given: Mapping[str, Any]) -> None:
    """Raise InputError unless the options that are `given` suit a family with visits, or one without."""
    named = [name for name, one in given.items() if one is not None]
    if not family.has_visits:
        for name in {"unit", "detection"} & set(named):
            raise InputError(f"{name}= belongs to the occupancy family.")
        return
    if not isinstance(given["unit"], str):
        raise InputError("The occupancy family needs unit=, the name of the column that says which site a visit is to.")
    for name in {"trials", "weights", "frequencies"} & set(named):
        raise InputError(f"The occupancy family takes a row for each visit, and no {name}=.")


@dataclass(frozen=True)
class Units:
    """`visits` are the places of the visits in the table, unit by unit. `sizes` counts each unit's."""

    name: str
    labels: Array
    visits: Index
    sizes: Index

    @classmethod
    def of(cls, frame: pd.DataFrame, rows: Index, name: str) -> "Units":
        codes, labels = pd.factorize(frame[name].iloc[rows])
        return cls(name, np.asarray(labels, object), rows[np.argsort(codes, kind="stable")], np.bincount(codes))

    @property
    def firsts(self) -> Index:
        """The place of each unit's first visit among the `visits`."""
        return self.sizes.cumsum() - self.sizes

    def require_constant(self, frame: pd.DataFrame, columns: Iterable[str], remedy: str) -> None:
        for name in columns:
            codes = pd.factorize(frame[name].iloc[self.visits])[0]
            if (varies := codes != np.repeat(codes[self.firsts], self.sizes)).any():
                where = quoted(dict.fromkeys(np.repeat(self.labels, self.sizes)[varies].tolist()))
                raise InputError(f"'{name}' varies within the units {where} of '{self.name}'. {remedy}")

    def notes(self) -> list[str]:
        if self.sizes.max() > 1:
            return []
        warn(_ONE_VISIT, DataWarning)
        return [_ONE_VISIT]

    def _padded(self, by_visit: Array, fill: float = 0.0) -> Array:
        """Return the values as (units, most visits, ...)."""
        is_made = np.arange(self.sizes.max()) < self.sizes[:, None]
        found = np.full((*is_made.shape, *by_visit.shape[1:]), fill)
        found[is_made] = by_visit
        return found

    def likelihood(self, by_visit: Likelihood, detection: Rows) -> Detections:
        """Return the likelihood of the units, from the responses and the rows of detection at the visits."""
        if by_visit.rows.ends is not None or (by_visit.rows.trials != 1).any():
            raise InputError("The occupancy family takes a row for each visit, with a response of 0 or 1.")
        what = f"Up to {self.sizes.max():,} visits to each of {len(self.sizes):,} units"
        cells = len(self.sizes) * self.sizes.max() * (detection.matrix.shape[1] + 10)
        memory.require(16.0 * cells, what, "Pool the visits to the units that have most.")
        history, ones = self._padded(by_visit.rows.y, np.nan), np.ones(len(self.sizes))
        basis = orthonormal_basis(detection.matrix)
        return Detections(
            by_visit.family,
            by_visit.link,
            Response(np.nanmax(history, axis=1), ones, ones, details=history),
            matrix=self._padded(detection.matrix @ basis),
            offset=self._padded(detection.offset),
            basis=basis,
        )
