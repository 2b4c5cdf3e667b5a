"""A family and a link, bound to a response: everything as a function of η."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.base.parameters import Parameter, prefixed
from hglmm.families.base import POSITIVE_SHARE, Distribution, Family, Response
from hglmm.families.links import Link, Slopes, chain

_SLOPE_STEP = 1e-5
"""For a central difference: near the cube root of the rounding error, where its two errors balance."""
_QUANTILES = 48
"""They give the mean of an open tail to a part in a thousand of its spread."""
FEW_ROWS = 40
"""More rows than this that bound η on both sides hold a latent variance by themselves."""


class Source(NamedTuple):
    """The `rows` that follow one family, and their own likelihood. The `label` is empty where there is only one."""

    label: str
    rows: Index | slice
    likelihood: "Likelihood"


@dataclass(frozen=True)
class Likelihood:
    """η is (n,), or (n, k) after `as_column`, and each function of it has its shape.

    `varying` has a value for each row of any parameter that follows a formula. One among a call's `values` wins.
    """

    family: Family
    link: Link
    rows: Response
    varying: Mapping[str, Array] = field(default_factory=dict)

    @property
    def has_sides(self) -> bool:
        """Whether it holds the design matrices of further predictors, whose coefficients are among its parameters."""
        return False

    @property
    def side_bases(self) -> Mapping[str, Array]:
        """For any further predictor that it holds from the start: the matrix from its parameters to the
        coefficients."""
        return {}

    @property
    def sources(self) -> list[Source]:
        """The rows of each family. Whatever depends on the kind of response, as on its being a count, goes by these."""
        return [Source("", slice(None), self)]

    @property
    def predicted(self) -> "Likelihood":
        """The likelihood whose mean is what `predict` gives."""
        return self

    @property
    def latent(self) -> tuple[str, ...]:
        """The further predictors that have latent terms."""
        return ()

    @property
    def is_stacked(self) -> bool:
        """Whether an observation has several rows of η, as it has where a further predictor has latent terms."""
        return bool(self.latent)

    @cached_property
    def sums(self) -> Array:
        """Which of the m predictors with latent terms each of an observation's rows of η adds up: (rows, m)."""
        alone = np.eye(1 + len(self.latent))
        return np.array([*alone, *(first + second for first, second in combinations(alone, 2))])

    @property
    def predictor_units(self) -> Array:
        """What each of those m predictors is multiplied by in η, so that all have η's `unit`."""
        return np.append(1.0, np.full(len(self.latent), self.unit)) if self.latent else np.ones(1)

    def predictors(self, eta: Array) -> Array:
        """Return the m predictors, (m, n), from all the rows of η."""
        return eta.reshape(len(self.sums), -1)[: self.sums.shape[1]]

    def take(self, rows: Index | slice) -> "Likelihood":
        return replace(self, rows=self.rows.take(rows), varying={k: one[rows] for k, one in self.varying.items()})

    def as_column(self) -> "Likelihood":
        return replace(self, rows=self.rows.as_column(), varying={k: one[:, None] for k, one in self.varying.items()})

    @cached_property
    def names(self) -> list[str]:
        """Of all the family's parameters, the varying ones too."""
        return [f"{self.family.label}.{item.name}" for item in self.family.parameters]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that have one value for all rows."""
        return tuple(
            item for item in prefixed(self.family.label, self.family.parameters) if item.name not in self.varying
        )

    @property
    def locations(self) -> list[str]:
        """The parameters that act as coefficients do."""
        return [f"{self.family.label}.{name}" for name in self.family.locations]

    @cached_property
    def _multiplier(self) -> Array | None:
        plain = self.family.weights_divide_dispersion or (self.rows.weights == 1).all()
        return None if plain else self.rows.weights

    @property
    def counts_rows(self) -> bool:
        """Whether some weights count a row as more or less than one observation, and leave its distribution alone."""
        return self._multiplier is not None

    @cached_property
    def observations(self) -> float:
        """The number of rows, with each counted as often as whole weights repeat it."""
        weights = self.rows.weights
        repeats = self.counts_rows and self.family.has_likelihood and bool((weights % 1 == 0).all())
        return float(weights.sum() if repeats else len(weights))

    def each_once(self) -> "Likelihood":
        """Of a single observation at each row."""
        if not self.counts_rows:
            return self
        return replace(self, rows=replace(self.rows, weights=np.ones_like(self.rows.weights)))

    @cached_property
    def first_eta(self) -> Array:
        """An η close to each response, to start from."""
        mean = self.family.first_mean(self.rows)
        if self.link.name != "identity" and (mean <= 0).any():
            mean = np.maximum(mean, POSITIVE_SHARE * np.abs(mean).mean())
        return self.link(mean)

    @property
    def level(self) -> Array:
        """The η of the average first mean, (1,)."""
        return self.link(np.mean(self.link.mean(self.first_eta), keepdims=True))

    @cached_property
    def unit(self) -> float:
        """A large change in η: 1 on a log or logit scale, and the response's spread on the others."""
        return 1.0 if self.link.whole_line or not len(self.rows.y) else float(self.first_eta.std()) or 1.0

    @cached_property
    def smoothness(self) -> float:
        """A change in η over which the density has no sharp turn. The logistic one's poles are twice as far from
        the real line as the edge beyond which the others blow up."""
        return self.unit * (1.7 if self.family.has_trials and self.link.name == "logit" else self.family.smoothness)

    @cached_property
    def is_binary(self) -> bool:
        return self.family.has_trials and bool((self.rows.trials == 1).all())

    @property
    def is_categorical(self) -> bool:
        """Whether each response is one of a few levels, and so says nothing of the scale of η."""
        return self.is_binary or bool(self.family.labels)

    @cached_property
    def one_sided(self) -> Array:
        """Which rows bound η on one side only, as a count of zero says that η is low, and not how low."""
        family, y = self.family, self.rows.y
        found = np.isin(y, family.atoms) | self.rows.is_censored
        if family.labels:
            return found | (y == y.min()) | (y == y.max())
        if family.discrete:
            found |= y <= (1 if family.is_truncated else 0)
        return found | (y >= self.rows.trials) if family.has_trials else found

    @cached_property
    def says_little(self) -> bool:
        """Whether the rows cannot rule out a huge latent variance: nearly all of them would look the same under one.

        That is so where most rows are one-sided, and either the others are few or they are a few trials each.
        """
        if self.is_categorical:
            return True
        if not (self.family.discrete or self.family.atoms):
            return False
        counts = self.rows.weights if self.counts_rows else np.ones(len(self.rows.y))
        others = counts[~self.one_sided].sum()
        return bool(others < counts.sum() / 2 and (self.family.has_trials or others <= FEW_ROWS))

    @property
    def is_unbounded(self) -> bool:
        """Whether every η gives a mean that the family can have."""
        return self.link.whole_line or self.link.name == self.family.scale

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the curvature is the same at every η."""
        return self.family.exponential and self.family.scale == self.link.name == "identity"

    def starts(self, noise: float) -> dict[str, float]:
        """Return starting values for the `parameters`, when they should explain a variance of `noise` in t."""
        return dict(zip(self.names, self.family.starts(self.rows, noise), strict=True))

    def before(self, y: Array) -> Array:
        """Return the value whose cdf is the probability of less than y."""
        return self.family.before(y)

    def with_responses(self, drawn: Array, values: Values, rng: np.random.Generator) -> Response:
        """Return the rows with the result of `draw` as their responses."""
        return replace(self.rows, y=drawn.astype(float))

    def by_row(self, drawn: Array, values: Values, rng: np.random.Generator) -> Array:
        """Return the results of `draw`, (n, k), for each of the table's rows that the likelihood reads."""
        return drawn

    def _own(self, values: Values) -> list[Any]:
        return [values[name] if name in values else self.varying[name] for name in self.names]

    def _t(self, eta: Array) -> tuple[Array, Slopes | None]:
        work.spend(self.family.effort * (4 * work.CALL + 20 * work.ENTRY * np.size(eta)))
        return self.link.to_scale(self.family.scale_link, eta)

    def _weighted(self, array: Array) -> Array:
        return array if self._multiplier is None else array * self._multiplier

    def log_density(self, eta: Array, values: Values) -> Array:
        return self._weighted(self.family.log_density(self.rows, self._t(eta)[0], *self._own(values)))

    def derivatives(self, eta: Array, values: Values) -> Slopes:
        """The score d = ∂ℓ/∂η, the curvature W = −∂²ℓ/∂η², and ∂W/∂η."""
        t, inner = self._t(eta)
        slopes = self.family.derivatives(self.rows, t, *self._own(values))
        first, second, third = slopes if inner is None else chain(slopes, inner)
        return self._weighted(first), -self._weighted(second), -self._weighted(third)

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        """∂ℓ, ∂d and ∂W in each parameter of the family."""
        t, inner = self._t(eta)
        found = {}
        slopes = self.family.parameter_derivatives(self.rows, t, *self._own(values))
        for name, (own, first, second) in zip(self.names, slopes, strict=True):
            if inner is not None:
                first, second = first * inner[0], second * inner[0] * inner[0] + first * inner[1]
            found[name] = self._weighted(own), self._weighted(first), -self._weighted(second)
        return found

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        """∂ℓ alone."""
        scores = self.family.parameter_scores(self.rows, self._t(eta)[0], *self._own(values))
        return dict(zip(self.names, map(self._weighted, scores), strict=True))

    def floored(self, curvature: Array) -> Array:
        """Without its negative part; the very same array if it has none."""
        return np.maximum(curvature, 0) if (curvature < 0).any() else curvature

    def substitute(self, eta: Array, values: Values, curvature: Array) -> Array:
        """A curvature to step by, where the true one is negative."""
        return np.where(curvature < 0, self.information(eta, values), curvature)

    def through_floor(self, variances: Array, curvature: Array) -> Array:
        """From the derivative of something in the `floored` curvature, to that in the true one."""
        return variances * (curvature > 0)

    def through_curvature(self, variances: Array, rise: Array) -> Array:
        """The derivative in η of Σ variances·W, from the last of `derivatives`."""
        return variances * rise

    def equivalent_move(self, eta: Array, values: Values, curvature: Array, push: Array) -> Array:
        """About the change in η that would undo a `push` on the score."""
        return -push / np.maximum(np.maximum(self.information(eta, values), np.abs(curvature)), 1e-300)

    def noise(self, curvature: Array, count: int, rng: np.random.Generator) -> Array:
        """Scores (n, count) whose covariance is the `floored` curvature."""
        return np.sqrt(np.maximum(curvature, 0))[:, None] * rng.standard_normal((len(curvature), count))

    def mean(self, eta: Array, values: Values) -> Array:
        if not self.family.has_own_mean:
            return self.link.mean(eta)
        return self.family.mean_of(self.rows, self._t(eta)[0], *self._own(values))

    @property
    def mean_has_parameters(self) -> bool:
        """Whether the mean depends on the family's own parameters, as it does on a share of extra zeros."""
        return self.family.has_own_mean and bool(self.names)

    def mean_slope(self, eta: Array, values: Values) -> Array:
        """∂μ/∂η; by a central difference where the family has a mean of its own."""
        if not self.family.has_own_mean:
            return self.link.slopes(eta)[0]
        step = _SLOPE_STEP * (1 if self.link.whole_line else np.abs(eta))
        return (self.mean(eta + step, values) - self.mean(eta - step, values)) / (2 * step)

    def variance(self, eta: Array, values: Values) -> Array:
        """The variance of the response over its trials, divided by its weight."""
        variance = self.family.variance(self.rows, self._t(eta)[0], *self._own(values))
        return variance if self._multiplier is None else variance / self._multiplier

    def information(self, eta: Array, values: Values) -> Array:
        """The working weight (∂μ/∂η)² / variance: the expected curvature, for an exponential family."""
        t, inner = self._t(eta)
        if (own := self.family.information(self.rows, t, *self._own(values))) is not None:
            return self._weighted(own if inner is None else own * inner[0] ** 2)
        slope = self.mean_slope(eta, values)
        return slope * (slope / self.variance(eta, values))

    def observed(self, eta: Array, values: Values) -> Array:
        """The response over its trials. A censored one counts as its mean between its ends."""
        if self.rows.ends is None:
            return self.rows.proportion
        chosen, found = np.flatnonzero(self.rows.is_censored), self.rows.y.copy()
        ends = self.rows.ends[:, chosen, None]
        distribution = self.take(chosen).as_column().distribution(eta[chosen, None], values)
        low, high = distribution.cdf(self.family.before(ends[0])), distribution.cdf(ends[1])
        nodes, weights = np.polynomial.legendre.leggauss(_QUANTILES)
        between = np.clip(low + (high - low) * (nodes + 1) / 2, 1e-300, 1 - 2**-53)
        found[chosen] = np.clip(distribution.ppf(between), *ends) @ weights / 2
        return found / self.rows.trials

    def working_residuals(self, eta: Array, values: Values) -> Array:
        """(y − μ) / (∂μ/∂η), with y over its trials."""
        slope = self.mean_slope(eta, values)
        return (self.observed(eta, values) - self.mean(eta, values)) / np.where(slope == 0, 1e-300, slope)

    def distribution(self, eta: Array, values: Values) -> Distribution:
        return self.family.distribution(self.rows, self._t(eta)[0], *self._own(values))

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """New responses. Those that rounding puts on the edge of the support are moved just inside."""
        try:
            with np.errstate(all="ignore"):
                drawn = self.distribution(eta, values).rvs(size=eta.shape, random_state=rng)
            if self.family.discrete and not (np.abs(drawn) < 2.0**62).all():
                raise ValueError("a count is too large to hold")
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"Cannot draw a {self.family.name} response, since η runs from {eta.min():.3g} to {eta.max():.3g}. "
                "Look for a huge latent variance, or for rows far beyond the data."
            ) from error
        if self.family.discrete:
            return np.asarray(drawn).astype(np.int64)
        if self.family.scale == "identity":
            return drawn
        inside = np.clip(drawn, 1e-300, 1 - 2**-53 if self.family.scale == "logit" else None)
        return np.where(np.isin(drawn, self.family.atoms), drawn, inside)

    def unscaled(self, values: Values) -> Values:
        """`values` with a classical family's dispersion at 1, as deviance and Pearson's statistic have it."""
        if not self.family.exponential:
            return values
        return {**values, **{parameter.name: 1.0 for parameter in self.parameters}}

    def unit_deviances(self, eta: Array, values: Values) -> Array:
        """2(ℓ at its peak − ℓ(η)), at the `unscaled` values."""
        values = self.unscaled(values)
        own = self._own(values)
        best = self._weighted(self.family.log_density(self.rows, self.family.saturated(self.rows, *own), *own))
        if self.family.exponential and self.family.scale == "identity":
            # Beside the density's constant, the squares of a response in small units would round away.
            return self.pearson_residuals(eta, values) ** 2
        return np.maximum(2 * (best - self.log_density(eta, values)), 0)

    def pearson_residuals(self, eta: Array, values: Values) -> Array:
        """(y − μ) / √variance, with y over its trials and the variance at the `unscaled` values."""
        return (self.observed(eta, values) - self.mean(eta, values)) / np.sqrt(
            self.variance(eta, self.unscaled(values))
        )
