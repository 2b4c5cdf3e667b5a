"""A latent term. For rows that each lie at one point, the covariance of rows i and j is zᵢᵀ Γ zⱼ · pattern(pᵢ, pⱼ)."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.parameters import Parameter, prefixed
from hglmm.terms.amplitudes.base import Amplitude
from hglmm.terms.pattern import Groups, Pattern, Separation
from hglmm.terms.sites import Sites

Scaled = tuple[float, Array]
"""A number times a matrix, kept apart to save a pass over the matrix."""


@dataclass(frozen=True)
class Pairs:
    """Every pair of a `left` row and a `right` one, with all that no parameter changes."""

    separation: Separation
    left: Sites
    right: Sites
    plain: bool
    """Whether there is one loading, and it is 1 in every row."""

    def between_rows(self, between_points: Array) -> Array:
        """Return the covariances of the rows, given those of their points."""
        return self.right.to_rows(self.left.to_rows(between_points).T).T

    def scaled(self, gamma: Array, matrix: Array) -> Scaled:
        """Return zᵢᵀ Γ zⱼ times each entry of `matrix`."""
        if self.plain:
            return float(gamma[0, 0]), matrix
        return 1.0, self.left.loadings @ gamma @ self.right.loadings.T * matrix


@dataclass(frozen=True, eq=False)
class Term:
    """An amplitude Γ times a pattern. `text` is how the formula wrote it, and `label` starts its parameters' names."""

    label: str
    text: str
    amplitude: Amplitude
    pattern: Pattern
    part: str = "main"
    """The predictor that it adds to."""
    is_residual: bool = False
    """Whether it is the response's own noise, which the solvers take as they do any latent term."""
    ties: Mapping[str, str] = field(default_factory=dict)
    """The model's hyperparameters that take another's value, with that other."""

    @cached_property
    def all_parameters(self) -> tuple[Parameter, ...]:
        """Its `parameters`, and any that are tied to another term's."""
        return prefixed(self.label, (*self.amplitude.parameters, *self.pattern.parameters))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(item for item in self.all_parameters if item.name not in self.ties)

    @cached_property
    def names(self) -> dict[str, str]:
        """By its own name for each parameter, the name among the model's values. Terms may share one of those."""
        full = (item.name for item in self.all_parameters)
        return {name[len(self.label) + 1 :]: self.ties.get(name, name) for name in full}

    @property
    def variance_name(self) -> str:
        """The model's name for the variance of its first effect."""
        return next(iter(self.names.values()))

    @property
    def is_smooth(self) -> bool:
        return self.pattern.is_smooth

    @property
    def has_loadings(self) -> bool:
        """Whether the levels of a factor share a few latent processes, as in `rr` or with `loadings=`."""
        return self.all_parameters[0].is_loading

    def own(self, values: Values) -> dict[str, float]:
        """Return this term's values, without its label in their names."""
        return {own: values[name] for own, name in self.names.items()}

    def among(self, wanted: Collection[str]) -> dict[str, str]:
        """Return the full names among `wanted` that are this term's, keyed by its own names for them."""
        return {own: name for own, name in self.names.items() if name in wanted}

    def further_starts(self) -> Iterator[dict[str, float]]:
        """Yield the starting values that the pattern proposes for a flat likelihood, under their full names."""
        for start in self.pattern.further_starts():
            yield {self.names[name]: value for name, value in start.items()}

    def is_row_level(self, sites: Sites) -> bool:
        """Whether the term is independent noise on each of these rows."""
        if not (sites.is_direct and isinstance(self.pattern, Groups)):
            return False
        has_intercept = bool((sites.loadings == 1).all(axis=0).any())
        return has_intercept and len(unique_rows(sites.points)[0]) == len(sites)

    def pairs(self, left: Sites, right: Sites) -> Pairs:
        plain = self.amplitude.size == 1 and bool((left.loadings == 1).all() and (right.loadings == 1).all())
        return Pairs(self.pattern.separate(left.points[:, None], right.points[None]), left, right, plain)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Callable[[Pairs], tuple[Scaled, dict[str, Scaled]]]:
        """Return a function from pairs of rows to their covariances and the `wanted` derivatives of those."""
        own, names = self.own(values), self.among(wanted)
        gamma, gamma_slopes = self.amplitude.covariance(own)
        correlate = self.pattern.at(own, names)

        def covariances(pairs: Pairs) -> tuple[Scaled, dict[str, Scaled]]:
            matrix, pattern_slopes = correlate(pairs.separation)
            matrix = pairs.between_rows(matrix)
            slopes = {names[name]: pairs.scaled(one, matrix) for name, one in gamma_slopes.items() if name in names}
            for name, slope in pattern_slopes.items():
                slopes[names[name]] = pairs.scaled(gamma, pairs.between_rows(slope))
            return pairs.scaled(gamma, matrix), slopes

        return covariances

    def covariance(self, values: Values, left: Sites, right: Sites) -> Array:
        """Return the covariances of the `left` rows with the `right` ones, (len(left), len(right))."""
        (scale, matrix), _ = self.at(values)(self.pairs(left, right))
        return scale * matrix

    def variances(self, values: Values, sites: Sites) -> Array:
        """Return the variance of each row, (n,): |Λᵀzᵢ|² times its `pattern_variances`."""
        own = self.own(values)
        spread = ((sites.loadings @ self.amplitude.root(own)[0]) ** 2).sum(axis=1)
        return spread * self.pattern_variances(own, sites)

    def pattern_variances(self, own: Values, sites: Sites) -> Array:
        """Return each row's variance under the pattern alone, (n,)."""
        if sites.is_direct:
            return self.pattern.variances(own, sites.points)
        rows, first, second, weights = sites.pairs_within_rows()
        covariances = self.pattern.at(own)(self.pattern.separate(sites.points[first], sites.points[second]))[0]
        return np.bincount(rows, weights * covariances, len(sites))


def random_terms(terms: Iterable[Term]) -> list[Term]:
    """Return the terms whose effects would differ in another sample: all but the smooths."""
    return [term for term in terms if not term.is_smooth]
