"""A pattern is a covariance between points, up to a variance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from operator import mul
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.parameters import Parameter
from hglmm.precisions.blocks import Blocks
from hglmm.precisions.form import Form
from hglmm.precisions.kronecker import Kronecker
from hglmm.precisions.markov import Independent
from hglmm.tables.levels import Levels

if TYPE_CHECKING:
    from hglmm.terms.clock import Clock
    from hglmm.terms.spatial import Spatial

Covariances = tuple[Array, dict[str, Array]]
"""Covariances, and their derivatives by parameter name."""
Separation: TypeAlias = Any
"""What a pattern's `separate` hands to its own `at`, such as distances or pairs of codes. Nothing else looks inside."""
Correlator = Callable[[Separation], Covariances]

ROW = "(row)"
"""The input that numbers the rows: from 0 for those of the fit, and negative for new ones."""
_PACES = 100.0
"""Bounds how far time may outweigh space, or space time, in the search for neighbours."""
_COPIES_APART = 1e4
"""In widths of the data: so far that no point's near neighbours are in another copy."""


class Pattern(ABC):
    """Points are rows of `width` floats, made from the columns that `inputs` names."""

    inputs: tuple[str, ...]
    width: int = 1
    parameters: tuple[Parameter, ...] = ()
    typical_variance: float = 1.0
    """The size of the diagonal at the starting values."""
    notes: tuple[str, ...] = ()
    repeats: bool = False
    """Whether each copy made by `by=` has the same form, whichever points it has data at."""
    dense_size: int = 0
    """The side of a dense matrix that `at` builds, however few the points."""
    time: "Clock | None" = None
    copies: "Groups | None" = None
    is_nugget: bool = False
    """Whether every row has an independent effect of its own."""
    is_smooth: bool = False
    """Whether it is part of the mean, and so kept where latent effects are left out or drawn afresh."""

    @property
    def base(self) -> "Pattern":
        """The pattern before the options `by` and `time`, which give `copies` and `time`."""
        return self

    @abstractmethod
    def encode(self, columns: Sequence[pd.Series]) -> Array:
        """Return the points, (n, width), for the columns that `inputs` names."""

    @abstractmethod
    def describe(self, points: Array) -> list[pd.Index]:
        """Return the values of the inputs that would give these points."""

    @abstractmethod
    def separate(self, left: Array, right: Array) -> Separation:
        """Return what the covariance of two broadcast sets of points needs and no parameter changes."""

    @abstractmethod
    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        """Return a function from separations to covariances and their `wanted` derivatives."""

    def variances(self, values: Values, points: Array) -> Array:
        """Return the variance, (n,), at each of the points (n, width)."""
        return np.ones(len(points))

    def support(self, points: Array) -> Array:
        """Return the points that have an effect to report, given those in the data."""
        return unique_rows(points)[0]

    def fix(self, name: str, value: object) -> None:
        """Hold a parameter at a value given in the formula."""
        self.parameters = tuple(
            replace(item, fixed=item.admit(value, "The formula's value")) if item.name == name else item
            for item in self.parameters
        )

    def further_starts(self) -> Iterator[dict[str, float]]:
        """Yield values for several parameters at once, near which a flat likelihood may have another maximum.

        Values to try for one parameter alone belong in its `others`.
        """
        return iter(())

    def copy_of(self, points: Array) -> Array:
        """Return the copy that each point belongs to. Points of different copies are independent."""
        return np.zeros(len(points))

    def without_time(self) -> "Pattern | None":
        """Return the pattern that gives this one when multiplied by `time`, if there is such a pattern."""
        return None

    def form(self, points: Array, whole: "Pattern") -> Form:
        """Return the exact sparse form over `points` of `whole`, which is this pattern or copies of it."""
        nodes = unique_rows(points)[0]
        return Blocks(whole, nodes, whole.copy_of(nodes))

    def position(self, values: Values | None = None) -> tuple[Callable[[Array], Array], float] | None:
        """Return a map from points to coordinates for the neighbour search, and a distance of independence.

        Near points in those coordinates are the most correlated. Without `values`, the map comes from the spacing of
        the points alone. A pattern that is no field returns None.
        """
        return None


class Groups(Pattern):
    """Independent effects for the combinations of some factors' levels."""

    def __init__(self, columns: Sequence[pd.Series], levels: Sequence[Levels] | None = None) -> None:
        """Without `levels`, they are learned from the `columns`."""
        self.inputs = tuple(str(column.name) for column in columns)
        self.width = len(columns)
        self._levels = list(levels or map(Levels.of, columns))
        self.notes = tuple(
            note for name, one in zip(self.inputs, self._levels, strict=True) for note in one.notes(name)
        )

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        codes = [levels.codes(column) for levels, column in zip(self._levels, columns, strict=True)]
        return np.column_stack(codes).astype(float)

    def describe(self, points: Array) -> list[pd.Index]:
        return [levels.take(codes) for levels, codes in zip(self._levels, points.T, strict=True)]

    def separate(self, left: Array, right: Array) -> Array:
        return reduce(np.logical_and, (left[..., axis] == right[..., axis] for axis in range(self.width)))

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        return lambda same: (same.astype(float), {})

    def form(self, points: Array, whole: Pattern) -> Form:
        return Independent(whole, unique_rows(points)[0])


class Nugget(Groups):
    """An independent effect for every row."""

    is_nugget = True

    def __init__(self, index: pd.Index) -> None:
        self.inputs = (ROW,)
        self._index = index

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        return columns[0].to_numpy(float)[:, None]

    def describe(self, points: Array) -> list[pd.Index]:
        return [self._index.to_flat_index().take(points[:, 0].astype(np.intp))]


class Product(Pattern):
    """A base pattern times a correlation in time, or in independent copies, or both."""

    def __init__(self, base: Pattern, time: "Clock | None" = None, copies: Groups | None = None) -> None:
        self.time = time
        self.copies = copies
        self.dense_size = base.dense_size
        factors = tuple(factor for factor in (base, time, copies) if factor)
        self.factors = factors
        self.inputs = tuple(name for factor in factors for name in factor.inputs)
        self.parameters = tuple(parameter for factor in factors for parameter in factor.parameters)
        self.notes = tuple(note for factor in factors for note in factor.notes)
        self.typical_variance = base.typical_variance * (time.typical_variance if time else 1)
        self.width = sum(factor.width for factor in factors)

    @property
    def base(self) -> Pattern:
        return self.factors[0]

    def split(self, points: Array) -> list[Array]:
        """Return each factor's own columns of the points."""
        return np.split(points, list(accumulate(factor.width for factor in self.factors))[:-1], axis=-1)

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        remaining = iter(columns)
        return np.hstack([factor.encode([next(remaining) for _ in factor.inputs]) for factor in self.factors])

    def describe(self, points: Array) -> list[pd.Index]:
        pairs = zip(self.factors, self.split(points), strict=True)
        return [index for factor, own in pairs for index in factor.describe(own)]

    def separate(self, left: Array, right: Array) -> list[Separation]:
        return [f.separate(a, b) for f, a, b in zip(self.factors, self.split(left), self.split(right), strict=True)]

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        """Return the product of the factors' covariances. Each parameter belongs to just one factor."""
        functions = [factor.at(values, wanted) for factor in self.factors]

        def covariances(separations: list[Separation]) -> Covariances:
            results = [function(separation) for function, separation in zip(functions, separations, strict=True)]
            matrices = [matrix for matrix, _ in results]
            slopes = {}
            for place, (_, own_slopes) in enumerate(results):
                for name, slope in own_slopes.items():
                    slopes[name] = reduce(mul, matrices[:place] + matrices[place + 1 :], slope)
            return reduce(mul, matrices), slopes

        return covariances

    def variances(self, values: Values, points: Array) -> Array:
        pairs = zip(self.factors, self.split(points), strict=True)
        return reduce(mul, (factor.variances(values, own) for factor, own in pairs))

    def support(self, points: Array) -> Array:
        if not self.base.repeats:
            return unique_rows(points)[0]
        nodes = self.base.support(points[:, : self.base.width])
        rest = unique_rows(points[:, self.base.width :])[0]
        return np.hstack([np.repeat(nodes, len(rest), axis=0), np.tile(rest, (len(nodes), 1))])

    def further_starts(self) -> Iterator[dict[str, float]]:
        for factor in self.factors:
            yield from factor.further_starts()

    def copy_of(self, points: Array) -> Array:
        return points[:, -1] if self.copies else np.zeros(len(points))

    def without_time(self) -> Pattern | None:
        if not self.time:
            return None
        return Product(self.base, None, self.copies) if self.copies else self.base

    def form(self, points: Array, whole: Pattern) -> Form:
        base, width = self.base, self.base.width
        if not (self.time or base.repeats):
            return base.form(points, self)
        outer = Product(self.time, None, self.copies) if self.time and self.copies else self.factors[1]
        grid = Kronecker(self, base.form(points[:, :width], base), outer.form(points[:, width:], outer), width)
        # Scattered points fill so little of the grid that their own covariance can be the smaller matrix.
        return grid if base.repeats else min(grid, super().form(points, self), key=lambda form: form.count)

    def position(self, values: Values | None = None) -> tuple[Callable[[Array], Array], float] | None:
        if self.base.position() is None:
            return None
        space = cast("Spatial", self.base)
        scales = [1.0] * space.width
        apart = _COPIES_APART * space.extent
        if self.time:
            # A step in time counts as the step to a nearest neighbour, unless time would then outweigh space.
            pace = min(space.spacing / self.time.step, space.extent / self.time.extent)
            if values:
                pace = space.fading_distance(values) / self.time_scale(values)
                pace = min(
                    max(pace, space.spacing / self.time.extent / _PACES), _PACES * space.extent / self.time.extent
                )
            scales.append(pace)
        within = space.position(values)[0]
        stretch = np.array([*scales, apart] if self.copies else scales)

        def placed(points: Array) -> Array:
            return np.hstack([within(points[:, : space.width]), points[:, space.width :]]) * stretch

        return placed, apart / 2 if self.copies else np.inf

    def time_scale(self, values: Values) -> float:
        """Return the lag at which the correlation in time has fallen to 1/e."""
        assert self.time
        return self.time.fading_lag(values)
