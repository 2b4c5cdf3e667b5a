"""An ARMA series as a moving average T of an autoregression u, which runs over every whole step of each copy."""

from collections.abc import Collection
from functools import cached_property
from typing import Protocol

import numpy as np

from hglmm.base.arrays import Array, Index, RowFinder, Values, complex_step, ranges
from hglmm.linalg.lower import Outline
from hglmm.precisions.form import Covariance, Loadings, Precision, neighbor_rows
from hglmm.precisions.markov import Rooted, Triangular


class Process(Protocol):
    """An ARMA process. p and q are the orders of the autoregression and of the moving average."""

    p: int
    q: int

    def regressions(self, values: Values) -> Array:
        """Row k holds the weights that whiten u given its k last values, for lags 0 to p."""

    def average(self, values: Values) -> Array:
        """The weights of u at lags 0 to q."""

    def inner_correlations(self, values: Values, lags: int) -> Array:
        """The correlations of u at lags 0 to `lags`."""


class Autoregressive(Triangular):
    """The form of an ARMA series. A point is a whole time, and then any columns that tell its copy."""

    def __init__(self, pattern: Covariance, process: Process, points: Array, copies: Array) -> None:
        self.pattern = pattern
        self.process = process
        self.spread = max(process.p, process.q)
        labels, place = np.unique(copies, return_inverse=True)
        self._copy = RowFinder(labels[:, None])
        self.first = np.full(len(labels), np.inf)
        self.last = np.full(len(labels), -np.inf)
        np.minimum.at(self.first, place, points[:, 0])
        np.maximum.at(self.last, place, points[:, 0])
        self.last = np.maximum(self.last, self.first + process.p)
        self.lengths = (self.last - self.first).astype(np.int64) + 1
        self.output_at = self.lengths.cumsum() - self.lengths
        self.size = int(self.lengths.sum()) + process.q * len(labels)
        self.count = self.size * (1.0 + self.spread)

    def copy_of(self, points: Array) -> Index:
        return self._copy(points[:, 1:]) if points.shape[1] > 1 else np.zeros(len(points), np.intp)

    def find(self, points: Array) -> Index:
        copy = self.copy_of(points)
        step = (points[:, 0] - self.first[copy]).astype(np.intp)
        return np.where((copy >= 0) & (step >= 0) & (step < self.lengths[copy]), self.output_at[copy] + step, -1)

    def _banded(self, newest: Index, depths: Index) -> Outline:
        """Rows with entries in the columns from `newest` − `depths` to `newest`."""
        return Outline(np.append(0, (depths + 1).cumsum()), ranges(newest - depths, newest + 1)[0], self.size)

    @cached_property
    def _depths(self) -> Index:
        """How many earlier values each of u is regressed on: p, or as many as its copy has so far."""
        return np.minimum(ranges(np.zeros_like(self.lengths), self.lengths + self.process.q)[0], self.process.p)

    @cached_property
    def root(self) -> Outline:  # type: ignore[override]
        return self._banded(np.arange(self.size), self._depths)

    @cached_property
    def outline(self) -> Outline:
        outputs, copy = ranges(self.output_at, self.output_at + self.lengths)
        return self._banded(outputs + (copy + 1) * self.process.q, np.full(len(outputs), self.process.q))

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        process = self.process
        names = [item.name for item in self.pattern.parameters if item.name in wanted]
        cell = self._depths[self.root.rows], self.root.rows - self.root.columns
        moves = {name: slope[cell] for name, slope in complex_step(process.regressions, values, names).items()}
        precision = _ArmaPrecision(self, values, process.regressions(values)[cell], moves)
        outputs = self.outline.shape[0]
        precision.gains = np.tile(process.average(values)[::-1], outputs)
        for name, slope in complex_step(process.average, values, names).items():
            precision.gain_slopes[name] = np.tile(slope[::-1], outputs)
        return precision


class _ArmaPrecision(Rooted):
    form: Autoregressive

    def extend(self, points: Array) -> Loadings:
        """Predict beyond either end of a series from the few values of u at that end, which screen off the rest."""
        form = self.form
        q = self.form.process.q
        copy = form.copy_of(points)
        steps = np.arange(form.spread)
        inset = np.where(points[:, 0] > form.last[copy], form.lengths[copy] + q - form.spread, 0)[:, None] + steps
        lags = ((points[:, 0] - form.first[copy] + q)[:, None] - inset).astype(np.intp)[..., None] - np.arange(q + 1)
        inner = form.process.inner_correlations(self.values, int(np.abs(lags).max()) + form.spread)
        cross = inner[np.abs(lags)] @ form.process.average(self.values)
        cross[copy < 0] = 0  # A new copy is independent of the known ones.
        weights = np.linalg.solve(inner[np.abs(steps[:, None] - steps)], cross.T).T
        neighbors = np.where(copy[:, None] >= 0, (form.output_at[copy] + q * copy)[:, None] + inset, -1)
        return neighbor_rows(weights, neighbors, form.size), 1 - (weights * cross).sum(axis=1)
