"""Random walks of order 1 and 2, less their mean over the rows, and for order 2 less their trend.

A walk has no covariance of its own, but its contrasts have the generalized one g(h) = −h/2, or (h³ − h)/12, at a lag
of h steps. With N the functions that are taken out, orthonormal over the rows, and a(t) the mean of N·g(|t − tᵢ|):

    cov(s, t) = g(|s − t|) − a(s)ᵀN(t) − N(s)ᵀa(t) + N(s)ᵀ K N(t),   where K is the mean of N·aᵀ.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, Values, ranges, unique_rows
from hglmm.base.errors import InputError
from hglmm.linalg.power_sums import PowerSums
from hglmm.precisions.form import Form
from hglmm.precisions.walk import WalkForm
from hglmm.terms.clock import Clock, Times
from hglmm.terms.pattern import Correlator, Groups, Pattern
from hglmm.terms.smooth import Smooth

_GENERALIZED = {1: {1: -1 / 2}, 2: {1: -1 / 12, 3: 1 / 12}}
"""g by order, as the coefficient of each power."""
_MOST_STEPS = 20_000
"""Over more, a walk of order 2 varies by 10¹² of its steps, and rounding swamps them."""
_FINEST = 0.01
"""Irregular times are rounded to this share of a step for order 2, since closer ones would cost digits."""


class Walk(Clock, Smooth):
    """A centred random walk of order 1 or 2.

    Points are a time in steps and a copy. A copy that the fit has not met is centred as all the rows are.
    """

    width = 2

    def __init__(self, times: Times, order: int, by: pd.Series | None) -> None:
        self.order = order
        self._rounds = order == 2 and not times.step
        default_unit = 1.0 if order == 1 else float(np.median(times.lags))
        super().__init__(times, times.step or default_unit)
        self.copies = None if by is None else Groups([by])
        if self.copies:
            self.inputs = (*self.inputs, *self.copies.inputs)
            self.notes = self.copies.notes
        if order == 2 and self.extent > _MOST_STEPS:
            raise InputError(f"The times span over {_MOST_STEPS:,} steps, too many for order=2. Use s({times.name}).")
        points = self.encode([times.column] if by is None else [times.column, by])
        self.count = int(points[:, 1].max()) + 1
        self._centre(np.vstack([points, points * [1, 0] + [0, self.count]]))
        if order == 2 and (np.diff(self._starts) < 3).all():
            raise InputError(f"'{times.name}' needs at least 3 distinct values for order=2. Use a plain term.")
        if order == 2 and (np.diff(self._starts) < 2).any():
            raise InputError(f"For order=2 each level of '{self.inputs[1]}' needs two times. Use order=1.")
        labels = self.describe(np.tile(np.arange(self.count)[:, None], 2) * [0, 1])[1:]
        if order == 1:
            self.trend_names = []
        elif labels:
            self.trend_names = [f"trend[{one}]" for one in labels[0]]
        else:
            self.trend_names = ["trend"]
        self.typical_variance = float(self.variances({}, points).mean())

    def _in_units(self, lags: Array) -> Array:
        steps = super()._in_units(lags)
        return np.round(steps / _FINEST) * _FINEST if self._rounds else steps

    def _centre(self, points: Array) -> None:
        nodes, place = unique_rows(points[:, ::-1])
        copies = nodes[:, 0].astype(np.intp)
        times = nodes[:, 1]
        rows = np.bincount(place)
        # Complex numbers sort by their real and then their imaginary value: here by copy and then by time.
        self._keys = copies + 1j * times
        self._starts = np.searchsorted(copies, np.arange(self.count + 2))
        shares = rows / np.bincount(copies, rows)[copies]
        self._means = np.bincount(copies, shares * times)
        spreads = np.sqrt(np.bincount(copies, shares * (times - self._means[copies]) ** 2))
        self._spreads = np.where(np.diff(self._starts) > 1, spreads, 1)
        scaled = (times - self._means[copies]) / self._spreads[copies]
        self._weights = shares[:, None] * scaled[:, None] ** np.arange(self.order)
        self._sums = {power: PowerSums(scaled, self._weights, power) for power in _GENERALIZED[self.order]}
        self._among = np.zeros((self.count + 1, self.order, self.order))
        np.add.at(self._among, copies, self._weights[:, :, None] * self._centring_terms(nodes[:, ::-1])[1][:, None])

    def _copy(self, points: Array) -> Index:
        return np.where(points[..., 1] < 0, self.count, points[..., 1]).astype(np.intp)

    def _centring_terms(self, points: Array) -> tuple[Array, Array]:
        """Return N and a of the module's formula, each with a last axis of the length `order`."""
        copy = self._copy(points)
        time = points[..., 0]
        spread = self._spreads[copy]
        places = np.searchsorted(self._keys, copy + 1j * time)
        scaled = (time - self._means[copy]) / spread
        ends = (self._starts[copy], self._starts[copy + 1])
        means = [
            share * spread[..., None] ** power * self._sums[power](scaled, places, *ends)
            for power, share in _GENERALIZED[self.order].items()
        ]
        return scaled[..., None] ** np.arange(self.order), np.sum(means, axis=0)

    def separate(self, left: Array, right: Array) -> Array:
        """Return the covariance itself, which has no parameter."""
        ours, our_means = self._centring_terms(left)
        theirs, their_means = self._centring_terms(right)
        our_means -= np.einsum("...i,...ij->...j", ours, self._among[self._copy(left)])
        lags = np.abs(left[..., 0] - right[..., 0])
        found = np.sum([share * lags**power for power, share in _GENERALIZED[self.order].items()], axis=0)
        for k in range(self.order):
            found -= our_means[..., k] * theirs[..., k] + ours[..., k] * their_means[..., k]
        return np.where(left[..., 1] == right[..., 1], found, 0.0)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        return lambda covariances: (covariances, {})

    def variances(self, values: Values, points: Array) -> Array:
        return np.maximum(self.separate(points, points), 0)

    def trend(self, points: Array) -> Array:
        if self.order == 1:
            return np.zeros((len(points), 0))
        in_copy = points[:, 1:] == np.arange(self.count)
        return np.where(in_copy, points[:, :1] - self._means[:-1], 0.0)

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        times = super().encode(columns)
        return np.hstack([times, self.copies.encode(columns[1:]) if self.copies else 0 * times])

    def describe(self, points: Array) -> list[pd.Index]:
        return [*super().describe(points), *(self.copies.describe(points[:, 1:]) if self.copies else ())]

    def copy_of(self, points: Array) -> Array:
        return points[:, 1]

    def scale_words(self, label: str, values: Values) -> str | None:
        named = self.times.dated or self.unit != 1
        return f"{label}.variance is that of a step of {self.times.length(self.unit)}" if named else None

    def form(self, points: Array, whole: Pattern) -> Form:
        """Return the sparse form over these points, and over those that their copies are centred on."""
        codes = np.unique(points[:, 1])
        copies = self._copy(np.column_stack([codes, codes]))
        own, which = ranges(self._starts[copies], self._starts[copies + 1])
        centred = np.column_stack([codes[which], self._keys[own].imag])
        nodes, place = unique_rows(np.vstack([centred, points[:, ::-1]]))
        weights = np.zeros((len(nodes), self.order))
        weights[place[: len(own)]] = self._weights[own]
        return WalkForm(whole, nodes[:, ::-1], weights)
