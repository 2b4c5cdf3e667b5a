"""Predictions averaged over the rows that a figure or a table shows as one, with the error of each average."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.analysis.totals import spread_of_draws
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import suppress_warnings
from hglmm.design.exposure import exposures_of
from hglmm.results.draws import Drawing
from hglmm.results.fit import Fit
from hglmm.results.prediction import PROBABILITY
from hglmm.runtime import memory
from hglmm.runtime.parallel import Workers

_DRAWS = (400, 4000)
"""The fewest and the most. They give a standard error to within about 4% and 1%."""
_CELLS = 2e7
"""The rows times draws that take a few seconds."""


@dataclass(frozen=True)
class Averaging:
    """What to predict at the `new` rows, or at the fit's own. The other fields are the arguments of `Fit.predict`."""

    fit: Fit
    new: pd.DataFrame | None
    kind: str = "response"
    alpha: float = 0.05
    terms: Sequence[str] | None = None
    part: str | None = None
    above: float | None = None
    per: float | None = None
    corrected: bool = True
    progress: bool | None = None

    def by_group(self, groups: Index, *, with_errors: bool = True) -> pd.DataFrame:
        """Return the columns of `predict` for the average of each group's rows, indexed by group.

        Rows with a negative group, or with no prediction, are left out. A rate is the group's total over its total
        exposure. Errors of rows are correlated, so those of an average come from joint draws, with a fixed seed.
        """
        names = ("alpha", "terms", "part", "above", "per", "corrected", "progress")
        predicted = self.fit.predict(self.new, self.kind, **{name: getattr(self, name) for name in names})
        rows = np.flatnonzero((groups >= 0) & np.isfinite(predicted["estimate"].to_numpy()))
        labels, firsts, codes, counts = np.unique(
            groups[rows], return_index=True, return_inverse=True, return_counts=True
        )
        exposures = self._exposures(len(groups))[rows]
        totals = np.bincount(codes, exposures)[codes]
        found = predicted.iloc[rows[firsts]].set_axis(labels)
        found["estimate"] = np.bincount(codes, predicted["estimate"].to_numpy()[rows] * exposures / totals)
        if not with_errors:
            return found[["estimate"]]
        if (counts > 1).any():
            sums = sparse.csr_array(((self.per or 1) / totals, (codes, rows)), (len(labels), len(groups)))
            self._replace_errors(found, labels[counts > 1], self._draws(sums[counts > 1]))
        return found

    def _exposures(self, count: int) -> Array:
        if self.per is None:
            return np.ones(count)
        return exposures_of(self.fit.design, self.fit.design.frame if self.new is None else self.new)

    def _draws(self, sums: sparse.csr_array) -> Array:
        """Return joint draws of these weighted sums of the rows: (sums, draws)."""
        kind = "response" if self.kind == "expected" else self.kind
        with suppress_warnings():  # `predict` has given them.
            drawing = Drawing(self.fit.design, self.fit.estimate, self.new, kind, self.terms, self.part)
        # A row that its frequency repeats is drawn several times, and counts once.
        is_first = ~pd.Index(drawing.places).duplicated()
        sums = sparse.csr_array(sums[:, drawing.places] * is_first)
        count = int(np.clip(_CELLS / len(drawing.places), *_DRAWS))
        memory.require(24.0 * sums.shape[0] * count, "Averaging these rows' errors", "Show fewer rows, or give by=.")
        workers = Workers(1, None, self.progress)
        return drawing.sums(sums, count, np.random.default_rng(0), workers)

    def _replace_errors(self, found: pd.DataFrame, labels: Index, drawn: Array) -> None:
        errors, lower, upper = spread_of_draws(drawn, self.alpha)
        # An average of plug-in means is too low under a log link, and may fall below the limits of the true one.
        estimates = found.loc[labels, "estimate"].to_numpy()
        spread = [errors, np.minimum(lower, estimates), np.maximum(upper, estimates)]
        found.loc[labels, ["se", "lower", "upper"]] = np.column_stack(spread)
        if self.above is not None:
            found.loc[labels, PROBABILITY] = (drawn > self.above).mean(axis=1)
