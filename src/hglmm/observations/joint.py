"""A likelihood in which each row follows the family of its source."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.base.parameters import Parameter, prefixed
from hglmm.families.base import Distribution
from hglmm.families.links import Slopes
from hglmm.families.sources import Sources
from hglmm.observations.likelihood import FEW_ROWS, Likelihood, Source


@dataclass(frozen=True)
class Joint(Likelihood):
    """`rows.details` has each row's place among the family's `members`. Every function of η is that of the row's
    own."""

    family: Sources

    @cached_property
    def sources(self) -> list[Source]:
        if self.rows.details is None:
            raise InputError(
                f"Each level of '{self.family.column}' has its own family, so a mean belongs to one level. Name that "
                "column in by= or at=, or use kind='link'."
            )
        found = []
        for code, (label, (family, link)) in enumerate(self.family.members.items()):
            if len(rows := np.flatnonzero(self.rows.details == code)):
                found.append(Source(label, rows, Likelihood(family, link, self.rows.take(rows))))
        return found

    def _gather(self, function: Callable[[Likelihood, Array], Any], at: Array, *leading: int) -> Array:
        """Return function(source, its rows of `at`), put together. Each result has these `leading` axes."""
        found = np.empty((*leading, *np.shape(at)))
        for _, rows, own in self.sources:
            found[*(slice(None) for _ in leading), rows] = function(own, at[rows])
        return found

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        families = (family for family, _ in self.family.members.values())
        return tuple(item for family in families for item in prefixed(family.label, family.parameters))

    @cached_property
    def names(self) -> list[str]:
        return [item.name for item in self.parameters]

    @property
    def locations(self) -> list[str]:
        return [f"{family.label}.{name}" for family, _ in self.family.members.values() for name in family.locations]

    @property
    def mean_has_parameters(self) -> bool:
        return any(family.has_own_mean and family.parameters for family, _ in self.family.members.values())

    def starts(self, noise: float) -> dict[str, float]:
        """Sources may have very different units, so each one's noise is judged by its own scatter."""
        found = {item.name: item.start for item in self.parameters}
        for _, _, own in self.sources:
            scatter = float(own.family.scale_link(own.family.first_mean(own.rows)).var()) / 2 or noise
            found |= own.starts(scatter if own.family.scale == "identity" else min(noise, scatter))
        return found

    @cached_property
    def first_eta(self) -> Array:
        return self._gather(lambda own, _: own.first_eta, self.rows.y)

    @cached_property
    def unit(self) -> float:
        if any(link.whole_line for _, link in self.family.members.values()):
            return 1.0
        return min((own.unit for _, _, own in self.sources), default=1.0)

    @cached_property
    def smoothness(self) -> float:
        return min((own.smoothness for _, _, own in self.sources), default=1.0)

    @cached_property
    def one_sided(self) -> Array:
        return self._gather(lambda own, _: own.one_sided, self.rows.y) > 0

    @cached_property
    def says_little(self) -> bool:
        are_few = self.family.scale != "identity" and (~self.one_sided).sum() <= min(FEW_ROWS, len(self.one_sided) / 2)
        return bool(are_few or all(own.says_little for _, _, own in self.sources))

    def before(self, y: Array) -> Array:
        return self._gather(Likelihood.before, y)

    def log_density(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.log_density(at, values), eta)

    def derivatives(self, eta: Array, values: Values) -> Slopes:
        first, second, third = self._gather(lambda own, at: np.broadcast_arrays(*own.derivatives(at, values)), eta, 3)
        return first, second, third

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        found = {name: np.zeros((3, *eta.shape)) for name in self.names}
        for _, rows, own in self.sources:
            for name, slopes in own.parameter_derivatives(eta[rows], values).items():
                found[name][:, rows] = np.broadcast_arrays(*slopes)
        return {name: (a, b, c) for name, (a, b, c) in found.items()}

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        found = {name: np.zeros(eta.shape) for name in self.names}
        for _, rows, own in self.sources:
            for name, scores in own.parameter_scores(eta[rows], values).items():
                found[name][rows] = scores
        return found

    def mean(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.mean(at, values), eta)

    def mean_slope(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.mean_slope(at, values), eta)

    def variance(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.variance(at, values), eta)

    def information(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.information(at, values), eta)

    def unit_deviances(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.unit_deviances(at, values), eta)

    def pearson_residuals(self, eta: Array, values: Values) -> Array:
        return self._gather(lambda own, at: own.pearson_residuals(at, values), eta)

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        drawn = self._gather(lambda own, at: own.draw(at, values, rng), eta)
        return drawn.astype(np.int64) if self.family.discrete else drawn

    def distribution(self, eta: Array, values: Values) -> Distribution:
        return _Together(eta.shape, [(rows, own.distribution(eta[rows], values)) for _, rows, own in self.sources])


@dataclass(frozen=True)
class _Together:
    """The distributions of some rows each, as one of this `shape`."""

    shape: tuple[int, ...]
    parts: list[tuple[Any, Distribution]]

    def _each(self, method: str, given: Array | float) -> Array:
        found = np.empty(np.broadcast_shapes(self.shape, np.shape(given)))
        for rows, distribution in self.parts:
            has_rows = np.ndim(given) == len(self.shape) and np.shape(given)[0] == self.shape[0]
            found[rows] = getattr(distribution, method)(np.asarray(given)[rows] if has_rows else given)
        return found

    def cdf(self, y: Array, /) -> Array:
        return self._each("cdf", y)

    def sf(self, y: Array, /) -> Array:
        return self._each("sf", y)

    def ppf(self, probability: Array | float, /) -> Array:
        return self._each("ppf", probability)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        found = np.empty(size)
        for rows, distribution in self.parts:
            found[rows] = distribution.rvs(size=found[rows].shape, random_state=random_state)
        return found
