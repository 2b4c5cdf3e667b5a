"""A latent term: the covariance of rows i and j is zᵢᵀ Γ zⱼ · pattern(pᵢ, pⱼ)."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Index, Values, unique_rows
from hglmm.base.parameters import Parameter, prefixed
from hglmm.terms.amplitudes.unstructured import Amplitude
from hglmm.terms.pattern import Groups, Pattern, Separation

Scaled = tuple[float, Array]
"""A number times a matrix, kept apart to save a pass over the matrix."""


@dataclass(frozen=True)
class Sites:
    """Where some rows meet a term: each row's point p, (n, width), and loadings z, (n, k)."""

    points: Array
    loadings: Array

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Index | slice) -> "Sites":
        return Sites(self.points[rows], self.loadings[rows])

    def silenced(self) -> "Sites":
        return Sites(self.points, 0 * self.loadings)

    def join(self, other: "Sites") -> "Sites":
        return Sites(np.vstack([self.points, other.points]), np.vstack([self.loadings, other.loadings]))


@dataclass(frozen=True)
class Pairs:
    """Rows against rows, with all that no parameter changes."""

    separation: Separation
    left: Array
    right: Array
    plain: bool
    """Whether there is one loading, and it is 1 in every row."""


@dataclass(frozen=True, eq=False)
class Term:
    label: str
    text: str
    amplitude: Amplitude
    pattern: Pattern
    part: str = "main"
    """The predictor that it adds to."""

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return prefixed(self.label, (*self.amplitude.parameters, *self.pattern.parameters))

    @property
    def is_smooth(self) -> bool:
        return self.pattern.is_smooth

    def own(self, values: Values) -> dict[str, float]:
        """This term's values, without its label."""
        return {item.name[len(self.label) + 1 :]: values[item.name] for item in self.parameters}

    def among(self, wanted: Collection[str]) -> dict[str, str]:
        """This term's share of `wanted`: full names, keyed by its own."""
        return {item.name[len(self.label) + 1 :]: item.name for item in self.parameters if item.name in wanted}

    def is_row_level(self, sites: Sites) -> bool:
        """Whether this is plain independent noise on each of these rows."""
        plain = isinstance(self.pattern, Groups) and bool((sites.loadings == 1).all(axis=0).any())
        return plain and len(unique_rows(sites.points)[0]) == len(sites)

    def pairs(self, left: Sites, right: Sites) -> Pairs:
        plain = self.amplitude.size == 1 and bool((left.loadings == 1).all() and (right.loadings == 1).all())
        separation = self.pattern.separate(left.points[:, None], right.points[None])
        return Pairs(separation, left.loadings, right.loadings, plain)

    def at(self, values: Values, wanted: Collection[str] = ()) -> Callable[[Pairs], tuple[Scaled, dict[str, Scaled]]]:
        """A function from pairs of rows to their covariances and their `wanted` derivatives."""
        own, names = self.own(values), self.among(wanted)
        gamma, moves = self.amplitude.covariance(own)
        moves = {name: move for name, move in moves.items() if name in names}
        correlate = self.pattern.at(own, names)

        def covariances(pairs: Pairs) -> tuple[Scaled, dict[str, Scaled]]:
            def scaled(middle: Array, matrix: Array) -> Scaled:
                if pairs.plain:
                    return float(middle[0, 0]), matrix
                return 1.0, pairs.left @ middle @ pairs.right.T * matrix

            matrix, slopes = correlate(pairs.separation)
            return scaled(gamma, matrix), {
                **{names[name]: scaled(move, matrix) for name, move in moves.items()},
                **{names[name]: scaled(gamma, slope) for name, slope in slopes.items()},
            }

        return covariances

    def covariance(self, values: Values, left: Sites, right: Sites) -> Array:
        """zᵢᵀ Γ zⱼ · pattern(pᵢ, pⱼ), (len(left), len(right))."""
        (scale, matrix), _ = self.at(values)(self.pairs(left, right))
        return scale * matrix

    def variances(self, values: Values, sites: Sites) -> Array:
        """|Λᵀzᵢ|² · pattern(pᵢ, pᵢ), (n,), where ΛΛᵀ = Γ."""
        own = self.own(values)
        spread = ((sites.loadings @ self.amplitude.root(own)[0]) ** 2).sum(axis=1)
        return spread * self.pattern.variances(own, sites.points)


def random_terms(terms: Iterable[Term]) -> list[Term]:
    """Those that another sample would have other effects of: all but the smooths."""
    return [term for term in terms if not term.is_smooth]
