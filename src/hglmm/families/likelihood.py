"""A family and a link, bound to a response: everything as a function of η."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.base.parameters import Parameter, prefixed
from hglmm.families.base import POSITIVE_SHARE, Distribution, Family, Response
from hglmm.families.links import Link, Slopes, chain

_SLOPE_STEP = 1e-5
"""For a central difference: near the cube root of the rounding error, where its two errors balance."""


@dataclass(frozen=True)
class Likelihood:
    """η is (n,), or (n, k) after `as_column`, and each function of it has its shape."""

    family: Family
    link: Link
    rows: Response

    def take(self, rows: Index | slice) -> "Likelihood":
        return replace(self, rows=self.rows.take(rows))

    def as_column(self) -> "Likelihood":
        return replace(self, rows=self.rows.as_column())

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return prefixed(self.family.label, self.family.parameters)

    @cached_property
    def _multiplier(self) -> Array | None:
        plain = self.family.weights_divide_dispersion or (self.rows.weights == 1).all()
        return None if plain else self.rows.weights

    @property
    def counts_rows(self) -> bool:
        """Whether some weights count a row as more or less than one observation, and leave its distribution alone."""
        return self._multiplier is not None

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
        return 1.0 if self.link.whole_line else float(self.first_eta.std()) or 1.0

    @cached_property
    def smoothness(self) -> float:
        """A change in η over which the density has no sharp turn. The logistic one's poles are twice as far from
        the real line as the edge beyond which the others blow up."""
        return self.unit * (1.7 if self.family.has_trials and self.link.name == "logit" else self.family.smoothness)

    @cached_property
    def is_binary(self) -> bool:
        return self.family.has_trials and bool((self.rows.trials == 1).all())

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the curvature is the same at every η."""
        return self.family.exponential and self.family.scale == self.link.name == "identity"

    def _own(self, values: Values) -> list[float]:
        return [values[parameter.name] for parameter in self.parameters]

    def _t(self, eta: Array) -> tuple[Array, Slopes | None]:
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
        for parameter, (own, first, second) in zip(self.parameters, slopes, strict=True):
            if inner is not None:
                first, second = first * inner[0], second * inner[0] * inner[0] + first * inner[1]
            found[parameter.name] = self._weighted(own), self._weighted(first), -self._weighted(second)
        return found

    def mean(self, eta: Array, values: Values) -> Array:
        if type(self.family).mean is Family.mean:
            return self.link.mean(eta)
        return self.family.mean(self._t(eta)[0], *self._own(values))

    @property
    def mean_has_parameters(self) -> bool:
        """Whether the mean depends on the family's own parameters, as it does on a share of extra zeros."""
        return type(self.family).mean is not Family.mean and bool(self.parameters)

    def mean_slope(self, eta: Array, values: Values) -> Array:
        """∂μ/∂η; by a central difference where the family has a mean of its own."""
        if type(self.family).mean is Family.mean:
            return self.link.slopes(eta)[0]
        step = _SLOPE_STEP * (1 if self.link.whole_line else np.abs(eta))
        return (self.mean(eta + step, values) - self.mean(eta - step, values)) / (2 * step)

    def variance(self, eta: Array, values: Values) -> Array:
        """The variance of the response over its trials, divided by its weight."""
        variance = self.family.variance(self.rows, self._t(eta)[0], *self._own(values))
        return variance if self._multiplier is None else variance / self._multiplier

    def information(self, eta: Array, values: Values) -> Array:
        """The working weight (∂μ/∂η)² / variance: the expected curvature, for an exponential family."""
        slope = self.mean_slope(eta, values)
        return slope * (slope / self.variance(eta, values))

    def working_residuals(self, eta: Array, values: Values) -> Array:
        """(y − μ) / (∂μ/∂η), with y over its trials."""
        slope = self.mean_slope(eta, values)
        return (self.rows.proportion - self.mean(eta, values)) / np.where(slope == 0, 1e-300, slope)

    def distribution(self, eta: Array, values: Values) -> Distribution:
        return self.family.distribution(self.rows, self._t(eta)[0], *self._own(values))

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """New responses. Those that rounding puts on the edge of the support are moved just inside."""
        distribution = self.distribution(eta, values)
        try:
            drawn = distribution.rvs(size=eta.shape, random_state=rng)
        except ValueError as error:
            reach = f"{eta.min():.3g} to {eta.max():.3g}"
            raise InputError(f"Cannot draw a {self.family.name} response for η from {reach}: {error}") from None
        if self.family.discrete:
            return np.asarray(drawn).astype(np.int64)
        if self.family.scale == "identity":
            return drawn
        return np.clip(drawn, 1e-300, 1 - 2**-53 if self.family.scale == "logit" else None)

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
        return (self.rows.proportion - self.mean(eta, values)) / np.sqrt(self.variance(eta, self.unscaled(values)))
