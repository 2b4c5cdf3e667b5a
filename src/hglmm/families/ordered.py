"""Families with cut points on the scale of η: ordered levels, and proportions that may be exactly 0 or 1."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index
from hglmm.base.parameters import Parameter
from hglmm.families.base import Distribution, Family, Fault, Response
from hglmm.families.continuous import Beta
from hglmm.families.links import LINKS, Link, Slopes, chain

_REACHES = {"logit": (-700.0, 700.0), "probit": (-35.0, 35.0), "cloglog": (-290.0, 60.0)}
"""For each link, the range of cut − η in which the log odds and their slopes still fit a float."""
_FAR_CUT = 40.0
"""Beyond it a cut gives its end no probability."""


class _Between:
    """The log probability of falling between two cuts, and its derivatives.

    ℓ = log(F(upper − t) − F(lower − t)), where F is the link's inverse and either cut may be infinite.
    With a and b the log odds of the two, ℓ = log expit(a) + log expit(−b) + log(1 − exp(b − a)). No tail is lost.
    """

    def __init__(self, link: Link, t: Array, lower: Array, upper: Array) -> None:
        self._has_upper, self._has_lower = np.isfinite(upper), np.isfinite(lower)
        has_both = self._has_upper & self._has_lower
        least, most = _REACHES[link.name]
        width = np.where(has_both, upper - lower, 0)
        top = np.clip(np.where(self._has_upper, upper, lower) - t, least + width, most)
        self._odds = [link.to_scale(LINKS["logit"], x) for x in (top, top - width)]
        self._gap = np.where(has_both, self._odds[0][0] - self._odds[1][0], np.inf)

    @property
    def log_mass(self) -> Array:
        (a, _), (b, _) = self._odds
        with np.errstate(divide="ignore"):
            between = np.log(np.maximum(-np.expm1(-self._gap), 0))
        return self._has_upper * special.log_expit(a) + self._has_lower * special.log_expit(-b) + between

    def slopes(self) -> tuple[Slopes, Slopes]:
        """Return the derivatives of ℓ, ∂ℓ/∂t and ∂²ℓ/∂t², in the upper cut and then in the lower."""
        inner = [slopes or (1.0, 0.0, 0.0) for _, slopes in self._odds]
        g1, g2 = inner[1][0] - inner[0][0], inner[0][1] - inner[1][1]
        h1 = 1 / np.expm1(np.minimum(self._gap, 700))
        h2 = -h1 * (1 + h1)
        h3 = -h2 * (1 + 2 * h1)
        has_cuts = self._has_upper, self._has_lower
        found = []
        for sign, has, (odds, _), (x1, x2, x3) in zip((1, -1), has_cuts, self._odds, inner, strict=True):
            rest, mean = special.expit(-sign * odds), special.expit(sign * odds)
            e1, e2, e3 = chain((sign * rest, -rest * mean, sign * rest * mean * (mean - rest)), (x1, x2, x3))
            shared = h1 * x1, h2 * g1 * x1 - h1 * x2, (h3 * g1 * g1 + h2 * g2) * x1 - 2 * h2 * g1 * x2 + h1 * x3
            found.append((has * (e1 + sign * shared[0]), has * (sign * shared[1] - e2), has * (e3 + sign * shared[2])))
        return found[0], found[1]

    def derivatives(self) -> Slopes:
        """Return the first three derivatives of ℓ in t. A rise in t is a fall in both cuts."""
        upper, lower = self.slopes()
        return -upper[0] - lower[0], -upper[1] - lower[1], -upper[2] - lower[2]


@dataclass(frozen=True)
class _Levels:
    """The distribution of an ordinal response.

    `below` and `above` have, along a first axis, the probabilities up to and beyond each score but the last.
    """

    scores: Array
    below: Array
    above: Array

    def _read(self, table: Array, y: Array, ends: tuple[float, float]) -> Array:
        places = np.searchsorted(self.scores, y, "right")
        found = np.where(places == 0, *ends) + 0 * table[0]
        for place, row in enumerate(table, 1):
            found = np.where(places == place, row, found)
        return found

    def cdf(self, y: Array) -> Array:
        return self._read(self.below, y, (0.0, 1.0))

    def sf(self, y: Array) -> Array:
        return self._read(self.above, y, (1.0, 0.0))

    def ppf(self, probability: Array | float) -> Array:
        return self.scores[sum(row < probability for row in self.below)]

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))


class Ordinal(Family):
    """The cumulative link model P(y ≤ k) = F(cutₖ − t).

    The first cut is 0, t has an intercept, and the parameters are the gaps between the cuts.

    A response is its level's score: the level itself if all are whole numbers, and otherwise its rank from 1.
    """

    name = "ordinal"
    effort = 5.0
    links = ("logit", "probit", "cloglog")
    discrete = True
    default_method = "ml"

    def __init__(self, labels: Sequence[Any] = (1, 2, 3), link: str = "logit") -> None:
        self.labels = list(labels)
        self.scale = link
        whole = all(type(label) is int for label in labels) and self.labels == sorted(labels)
        self.scores = np.array(labels, float) if whole else np.arange(1.0, len(labels) + 1)
        self.parameters = tuple(Parameter(f"gap[{label}]", limits=(1e-6, 1e2)) for label in self.labels[1:-1])
        self.locations = tuple(item.name for item in self.parameters)

    def level_codes(self, y: Array) -> Index | None:
        return None if self.labels == self.scores.tolist() else np.searchsorted(self.scores, y)

    def _places(self, rows: Response) -> Index:
        return np.searchsorted(self.scores, rows.y)

    def _between(self, rows: Response, t: Array, gaps: tuple[float, ...]) -> _Between:
        cuts = np.array([-np.inf, *np.cumsum([0, *gaps]), np.inf])
        places = self._places(rows)
        return _Between(self.scale_link, t, cuts[places], cuts[places + 1])

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return self._between(rows, t, values).log_mass

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        return self._between(rows, t, values).derivatives()

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        """Return the derivatives in each gap, which moves the upper cut of its level and both cuts of those above."""
        upper, lower = np.array(self._between(rows, t, values).slopes())
        places = self._places(rows)
        moved = (upper * (places >= level) + lower * (places > level) for level in range(1, len(values) + 1))
        return [(own, first, second) for own, first, second in moved]

    def _levels(self, t: Array, gaps: tuple[float, ...]) -> _Levels:
        x = np.array([sum(gaps[:count]) - t + 0 * sum(gaps) for count in range(len(gaps) + 1)])
        odds = self.scale_link.to_scale(LINKS["logit"], np.clip(x, *_REACHES[self.scale]))[0]
        return _Levels(self.scores, special.expit(odds), special.expit(-odds))

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return self._levels(t, values)

    def probabilities(self, t: Array, *values: float) -> Array:
        """Return the probability of each level, along a first axis."""
        levels = self._levels(t, values)
        zero = 0 * t[None]
        one = zero + 1
        rising = np.diff(levels.below, axis=0, prepend=zero, append=one)
        falling = -np.diff(levels.above, axis=0, prepend=one, append=zero)
        # Differences in the smaller tail keep their digits.
        return np.where(np.concatenate([levels.below, one]) < 0.5, rising, falling)

    def mean(self, t: Array, *values: float) -> Array:
        return self.scores[0] + np.tensordot(np.diff(self.scores), self._levels(t, values).above, 1)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        """Return Σⱼₖ sⱼsₖ P(y ≤ j) P(y > k) over j ≤ k, twice where they differ, for the steps s between scores."""
        levels = self._levels(t, values)
        steps = np.diff(self.scores)
        below = (levels.below.T * steps).T
        return np.tensordot(steps, (2 * below.cumsum(axis=0) - below) * levels.above, 1)

    def first_mean(self, rows: Response) -> Array:
        """Return the starting mean whose η is in the middle of the response's level, in a model without covariates."""
        shares = self._shares(rows)
        middles = self.scale_link((np.append(0, shares) + np.append(shares, 1)) / 2) - self.scale_link(shares[:1])
        return np.clip(self.scale_link.mean(middles[self._places(rows)]), 1e-9, 1 - 1e-9)

    def _shares(self, rows: Response) -> Array:
        """Return the smoothed cumulative share of the responses at each level but the last."""
        counts = np.bincount(self._places(rows).ravel(), rows.weights.ravel(), len(self.scores)) + 0.5
        return counts.cumsum()[:-1] / counts.sum()

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return tuple(np.diff(self.scale_link(self._shares(rows))))


@dataclass(frozen=True)
class _WithEnds:
    """A beta distribution, beside the probabilities `none` of 0 and `full` of 1."""

    inner: Any
    none: Array
    full: Array

    def cdf(self, y: Array) -> Array:
        return np.where(y >= 1, 1.0, (y >= 0) * (self.none + (1 - self.none - self.full) * self.inner.cdf(y)))

    def sf(self, y: Array) -> Array:
        return np.where(y < 0, 1.0, (y < 1) * (self.full + (1 - self.none - self.full) * self.inner.sf(y)))

    def ppf(self, probability: Array | float) -> Array:
        share = (probability - self.none) / np.maximum(1 - self.none - self.full, 1e-300)
        inside = np.clip(self.inner.ppf(np.clip(share, 0, 1)), 1e-300, 1 - 2**-53)
        return np.where(share <= 0, 0.0, np.where(share >= 1, 1.0, inside))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        uniform = random_state.random(size)
        inside = np.clip(self.inner.rvs(size=size, random_state=random_state), 1e-300, 1 - 2**-53)
        return np.where(uniform < self.none, 0.0, np.where(1 - uniform < self.full, 1.0, inside))


class OrderedBeta(Family):
    """Kubinec's family on [0, 1]: an ordinal choice among 0, between and 1, and between them a beta with the same t."""

    name = "ordered_beta"
    effort = 10.0
    scale = "logit"
    links = ("logit",)
    support = atoms = (0.0, 1.0)
    locations = ("lower_cut", "upper_cut")
    parameters = (*Beta.parameters, *(Parameter(name, -np.inf, limits=(-_FAR_CUT, _FAR_CUT)) for name in locations))
    _beta = Beta()

    @staticmethod
    def _split(rows: Response, t: Array, lower: float, upper: float) -> tuple[_Between, Response, Array]:
        """Return the ordinal choice, the responses with 0.5 in place of 0 and 1, and which rows are inside (0, 1)."""
        inside = (rows.y > 0) & (rows.y < 1)
        places = (rows.y > 0).astype(np.intp) + (rows.y >= 1)
        cuts = np.array([-np.inf, lower, upper, np.inf])
        between = _Between(LINKS["logit"], t, cuts[places], cuts[places + 1])
        return between, replace(rows, y=np.where(inside, rows.y, 0.5)), inside

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        between, own, inside = self._split(rows, t, *values[1:])
        return between.log_mass + inside * self._beta.log_density(own, t, values[0])

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        between, own, inside = self._split(rows, t, *values[1:])
        beta = np.array(self._beta.derivatives(own, t, values[0]))
        first, second, third = np.array(between.derivatives()) + inside * beta
        return first, second, third

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        between, own, inside = self._split(rows, t, *values[1:])
        upper, lower = np.array(between.slopes())
        (beta,) = self._beta.parameter_derivatives(own, t, values[0])
        moved = (
            inside * np.array(beta),
            np.where(inside, lower, upper * (rows.y == 0)),
            np.where(inside, upper, lower * (rows.y == 1)),
        )
        return [(first, second, third) for first, second, third in moved]

    def mean(self, t: Array, *values: float) -> Array:
        full = special.expit(t - values[2])
        return full + (special.expit(t - values[1]) - full) * special.expit(t)

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        none, full = special.expit(values[1] - t), special.expit(t - values[2])
        mean = self.mean(t, *values)
        inner = self._beta.variance(rows, t, values[0]) + (special.expit(t) - mean) ** 2
        return np.maximum(none * mean**2 + full * (1 - mean) ** 2 + (1 - none - full) * inner, 1e-300)

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return _WithEnds(
            self._beta.distribution(rows, t, values[0]), special.expit(values[1] - t), special.expit(t - values[2])
        )

    def faults(self, rows: Response) -> Iterator[Fault]:
        yield (rows.y < 0) | (rows.y > 1), "is not from 0 to 1. Divide percentages by 100"
        ends = np.isin(rows.y, self.atoms)
        yield ends & ends.all(), "is 0 or 1, and nowhere between. Use the binomial family"

    def adapted(self, rows: Response) -> Family:
        """Return the family with a cut fixed far away if no response lies beyond it."""
        family = copy(self)
        parameters = list(self.parameters)
        for place, end in enumerate(self.atoms, 1):
            if not (rows.y == end).any():
                parameters[place] = replace(parameters[place], fixed=-_FAR_CUT if end == 0 else _FAR_CUT)
                family.notes += (
                    f"No response is {end:g}, so family.{parameters[place].name} is held where none can be.",
                )
        family.parameters = tuple(parameters)
        return family

    def first_mean(self, rows: Response) -> Array:
        inside = rows.y[(rows.y > 0) & (rows.y < 1)]
        middle = np.median(inside) if len(inside) else 0.5
        return np.clip(rows.y, middle / 5, 1 - (1 - middle) / 5)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        mean = self.first_mean(rows)
        centre = special.logit(mean).mean()
        ends = [(np.sum(rows.y == end) + 0.5) / (len(rows.y) + 2) for end in self.atoms]
        cuts = centre + special.logit([ends[0], 1 - ends[1]])
        held = [cut if item.fixed is None else item.fixed for item, cut in zip(self.parameters[1:], cuts, strict=True)]
        return *self._beta.starts(replace(rows, y=mean), noise), *held
