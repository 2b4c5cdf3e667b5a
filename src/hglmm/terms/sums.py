"""Several fields taken as one, whose covariance is the sum of theirs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Values
from hglmm.base.parameters import Parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices
from hglmm.terms.pattern import Correlator, Covariances, Pattern, Separation
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term


def can_be_summed(term: Term, sites: Sites) -> bool:
    """Whether the term is a field that every row takes whole, at one point."""
    is_plain = term.amplitude.size == 1 and sites.is_direct and bool((sites.loadings == 1).all())
    return is_plain and term.pattern.position() is not None


class SumOfFields(Pattern):
    """Its points are those of the `fields` side by side, and its parameters are theirs, under their full names."""

    def __init__(self, fields: Sequence[Term]) -> None:
        self.fields = fields
        self.inputs = tuple(name for term in fields for name in term.pattern.inputs)
        named = (zip(term.names.values(), term.all_parameters, strict=True) for term in fields)
        self.parameters = tuple({name: replace(item, name=name) for own in named for name, item in own}.values())
        self.width = sum(term.pattern.width for term in fields)

    def split(self, points: Array) -> list[Array]:
        """Return each field's own columns of the points."""
        return np.split(points, list(accumulate(term.pattern.width for term in self.fields))[:-1], axis=-1)

    def encode(self, columns: Sequence[pd.Series]) -> Array:
        remaining = iter(columns)
        return np.hstack([term.pattern.encode([next(remaining) for _ in term.pattern.inputs]) for term in self.fields])

    def describe(self, points: Array) -> list[pd.Index]:
        pairs = zip(self.fields, self.split(points), strict=True)
        return [index for term, own in pairs for index in term.pattern.describe(own)]

    def separate(self, left: Array, right: Array) -> list[Separation]:
        ends = zip(self.fields, self.split(left), self.split(right), strict=True)
        return [term.pattern.separate(ours, theirs) for term, ours, theirs in ends]

    def at(self, values: Values, wanted: Collection[str] = ()) -> Correlator:
        each = []
        for term in self.fields:
            own, names = term.own(values), term.among(wanted)
            each.append((names, *term.amplitude.covariance(own), term.pattern.at(own, names)))

        def covariances(separations: list[Separation]) -> Covariances:
            total, slopes = np.zeros(()), dict[str, Array]()
            for (names, variance, variance_slopes, correlate), separation in zip(each, separations, strict=True):
                matrix, pattern_slopes = correlate(separation)
                total = total + variance[0, 0] * matrix
                own = {name: one[0, 0] * matrix for name, one in variance_slopes.items() if name in names}
                own |= {name: variance[0, 0] * one for name, one in pattern_slopes.items()}
                for name, slope in own.items():
                    slopes[names[name]] = slopes[names[name]] + slope if names[name] in slopes else slope
            return total, slopes

        return covariances

    def variances(self, values: Values, points: Array) -> Array:
        ones = np.ones((len(points), 1))
        pairs = zip(self.fields, self.split(points), strict=True)
        return np.sum([term.variances(values, Sites(own, ones)) for term, own in pairs], axis=0)

    def metrics(self, values: Values, points: Array) -> list[tuple[Array, float]]:
        """Return each field's `position` of the points, with its reach. Those with the most coordinates come first."""
        found = []
        for term, own in zip(self.fields, self.split(points), strict=True):
            geometry = term.pattern.position(term.own(values))
            assert geometry
            found.append((geometry[0](own), geometry[1]))
        return sorted(found, key=lambda metric: -metric[0].shape[1])

    def position(self, values: Values | None = None) -> tuple[Callable[[Array], Array], float]:
        values = values or {item.name: item.start for item in self.parameters}
        return (lambda points: self.metrics(values, points)[0][0]), np.inf


class _One(Amplitude):
    names = ("",)
    parameters = ()

    def root(self, values: Values) -> Matrices:
        return np.ones((1, 1)), {}


class Total(Term):
    """The term that stands for several fields within a solver."""

    pattern: SumOfFields

    @classmethod
    def of(cls, fields: Sequence[Term]) -> "Total":
        label, text = (" + ".join(one) for one in zip(*((term.label, term.text) for term in fields), strict=True))
        return cls(label, text, _One(), SumOfFields(fields), fields[0].part)

    @cached_property
    def all_parameters(self) -> tuple[Parameter, ...]:
        return self.pattern.parameters

    @cached_property
    def names(self) -> dict[str, str]:
        return {item.name: item.name for item in self.parameters}

    def sites(self, by_label: Mapping[str, Sites]) -> Sites:
        """Return its sites, from those of its fields."""
        points = np.hstack([by_label[term.label].points for term in self.pattern.fields])
        return Sites(points, np.ones((len(points), 1)))
