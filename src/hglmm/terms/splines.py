"""A penalized spline: one basis, or the tensor product of several.

All rows share one vector of effects, and the basis functions are their loadings. Those are turned so that every penalty
is diagonal, and made orthogonal over the rows to the functions that have no roughness.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.base.errors import InputError, quoted
from hglmm.precisions.form import Form
from hglmm.precisions.markov import Independent
from hglmm.tables.schema import Schema
from hglmm.terms.bases.basis import Basis, Limits
from hglmm.terms.pattern import Correlator, Pattern
from hglmm.terms.smooth import Smooth

_UNSEEN = 1e-20
"""The share of the largest mean square under which a function is zero at every row."""


@dataclass(frozen=True)
class Margin:
    """A basis as it was asked for, over the `variables` at these places."""

    kind: type[Basis]
    variables: slice
    size: int
    limits: Limits = None


class _Diagonalized:
    """A margin's functions, in order of their `roughness`, which is 1 for the smoothest that has any."""

    def __init__(self, margin: Margin, distinct: Array, in_product: bool) -> None:
        self.margin = margin
        self.basis = margin.kind(distinct, margin.size, margin.limits)
        self.powers = margin.kind.powers(distinct.shape[1])
        turn = np.eye(len(self.basis.penalty))
        if in_product and not margin.kind.by_values:
            turn = np.linalg.inv(self.basis(np.linspace(distinct[0], distinct[-1], len(turn))))
        roots, vectors = np.linalg.eigh(turn.T @ self.basis.penalty @ turn)
        self.turn = turn @ vectors
        free = len(self.powers)
        self.roughness = np.append(np.zeros(free), np.abs(roots[free:] / roots[free]))
        # An eigenvector's sign is arbitrary, and draws must not depend on the machine's.
        some = self.basis(distinct[:: len(distinct) // 50 + 1]) @ self.turn
        self.turn *= np.where(np.sin(1.0 + np.arange(len(some))) @ some < 0, -1, 1)

    def __call__(self, points: Array) -> Array:
        return self.basis(points[:, self.margin.variables]) @ self.turn


class _OneEffect(Independent):
    def find(self, points: Array) -> Index:
        return np.zeros(len(points), np.intp)


class Spline(Smooth):
    """A penalized spline of one or more variables.

    Points are the variables' values, with dates in days. `penalties` (margins, k) are the diagonals, scaled so that
    variances of 1 give the curve a mean square of 1 about its trend.
    """

    def __init__(self, columns: Sequence[pd.Series], schema: Schema, margins: Sequence[Margin], centred: bool) -> None:
        self.inputs = tuple(str(column.name) for column in columns)
        self.width = len(columns)
        self.data = list(columns)
        self.schema = schema
        self.centred = centred
        points = self.encode(columns)
        self._fitted_points = points
        self._centre, self._spread = points.mean(axis=0), points.std(axis=0)
        self._margins = [self._build_margin(margin, in_product=len(margins) > 1) for margin in margins]
        self._powers = [sum(each, ()) for each in product(*(one.powers for one in self._margins))]
        # The first monomial is the constant, which a centred spline leaves to the intercept.
        trend_powers = self._powers[1:] if centred else self._powers
        self.trend_names = [self._name(powers) for powers in trend_powers]
        penalties = np.array(list(product(*(one.roughness for one in self._margins)))).T
        self._rough = np.flatnonzero(penalties.any(axis=0))
        raw, plain = self._penalized_columns(points), self._monomials(points)
        self._means = plain.mean(axis=0)
        self._overlap = np.linalg.lstsq(plain.T @ plain, plain.T @ raw, rcond=1e-12)[0]
        raw -= plain @ self._overlap
        squares = np.einsum("ij,ij->j", raw, raw) / len(raw)
        self._scales = 1 / np.sqrt(np.maximum(squares, _UNSEEN * squares.max()))
        self.penalties = penalties[:, self._rough] * self._scales**2
        self.penalties *= (1 / self.penalties.sum(axis=0)).sum()
        self._fitted_columns = np.multiply(raw, self._scales, out=raw)

    def _build_margin(self, margin: Margin, in_product: bool) -> _Diagonalized:
        distinct = unique_rows(self._fitted_points[:, margin.variables])[0]
        names = quoted(self.inputs[margin.variables])
        least = margin.kind.sizes(distinct.shape[1])[0]
        most = len(distinct)
        if margin.limits and np.ptp(distinct) < np.ptp(margin.limits):
            # A cycle's two ends are one point, which has one value.
            most += 1
        if most < least or not np.ptp(distinct, axis=0).all():
            raise InputError(
                f"{names} has {min(map(len, map(np.unique, distinct.T)))} distinct values, which are too few for a "
                "curve. Use a plain term, or C() for a factor."
            )
        if most < margin.size:
            self.notes += (f"The smooth of {names} has k={most}, since there are {len(distinct)} distinct values.",)
            margin = Margin(margin.kind, margin.variables, most, margin.limits)
        if margin.kind.periodic and not margin.limits:
            self.notes += (
                f"The cyclic smooth of {names} takes its least and its greatest value as the same point of the cycle. "
                "If they are not, give the cycle's ends, as in limits=[0.5, 12.5] for months.",
            )
        return _Diagonalized(margin, distinct, in_product)

    @property
    def margins(self) -> list[Margin]:
        """The margins, with the sizes that the data allowed."""
        return [one.margin for one in self._margins]

    def _name(self, powers: Sequence[int]) -> str:
        names = [name for name, power in zip(self.inputs, powers, strict=True) for _ in range(power)]
        if not names:
            return "level"
        return "trend" if self.width == 1 else f"trend[{':'.join(names)}]"

    def _penalized_columns(self, points: Array) -> Array:
        def paired(left: Array, right: Array) -> Array:
            return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

        return reduce(paired, (one(points) for one in self._margins)).take(self._rough, axis=1)

    def _monomials(self, points: Array) -> Array:
        """Return the unpenalized monomials of the standardized variables."""
        axes = ((points - self._centre) / self._spread).T
        ones = np.ones(len(points))
        return np.column_stack([reduce(np.multiply, axes.repeat(powers, axis=0), ones) for powers in self._powers])

    def trend(self, points: Array) -> Array:
        """Return the unpenalized columns, in the variables' own units.

        A coefficient is then the slope of the straight line nearest the curve.
        """
        units = (self._spread ** np.array(self._powers)).prod(axis=1)
        if self.centred:
            return ((self._monomials(points) - self._means) * units)[:, 1:]
        return self._monomials(points) * units

    def columns(self, points: Array) -> Array:
        if np.array_equal(points, self._fitted_points):
            return self._fitted_columns
        return (self._penalized_columns(points) - self._monomials(points) @ self._overlap) * self._scales

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        return np.column_stack([self.schema.numbers(column) for column in columns])

    def describe(self, points: Array) -> list[pd.Index]:
        found = []
        for column, own, wanted in zip(self.data, self._fitted_points.T, points.T, strict=True):
            distinct, rows = np.unique(own, return_index=True)
            found.append(pd.Index(column.iloc[rows[np.searchsorted(distinct, wanted)]].array))
        return found

    def separate(self, left: Array, right: Array) -> tuple[int, ...]:
        return np.broadcast_shapes(left.shape[:-1], right.shape[:-1])

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        return lambda shape: (np.ones(shape), {})

    def form(self, points: Array, whole: Pattern) -> Form:
        return _OneEffect(whole, points[:1])
