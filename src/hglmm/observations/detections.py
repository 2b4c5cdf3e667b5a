"""Occupancy with imperfect detection: each unit's history of visits is one observation, with one predictor.

A unit is occupied with the probability ψ = expit η, and then each visit detects it with a probability p of its own.
With h the log probability of the unit's history if it is occupied, and y whether it was ever detected,

    ℓ = log ψ + h  if y,  and otherwise  log(ψ·exp h + 1 − ψ).

Residuals, checks and cross-validation are of y. Shapes: n units, at most J visits, q coefficients of detection.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from hglmm.base import work
from hglmm.base.arrays import Array, Index, Values
from hglmm.base.parameters import INF, Parameter
from hglmm.families.base import Distribution, Response, ScipyDistribution
from hglmm.families.links import Slopes
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import DETECTION

_FIRST_DETECTION = (0.1, 0.8)
"""The range of a starting probability of detection."""


@dataclass(frozen=True)
class Detections(Likelihood):
    """`rows.details`, (n, J), has each visit's result, and NaN beyond a unit's last.

    The logit of p is `offset` (n, J) plus `matrix` (n, J, q) times the parameters. `basis` takes those to the user's
    coefficients.
    """

    matrix: Array = field(kw_only=True)
    offset: Array = field(kw_only=True)
    basis: Array = field(kw_only=True)

    def take(self, rows: Index | slice) -> "Detections":
        return replace(self, rows=self.rows.take(rows), matrix=self.matrix[rows], offset=self.offset[rows])

    @property
    def side_bases(self) -> Mapping[str, Array]:
        return {DETECTION: self.basis}

    @property
    def predicted(self) -> Likelihood:
        return Likelihood(self.family, self.link, self.rows)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, -INF, start=0.0) for name in self.locations)

    @property
    def locations(self) -> list[str]:
        return [f"{DETECTION}[{place}]" for place in range(self.matrix.shape[2])]

    @property
    def mean_has_parameters(self) -> bool:
        return True

    @cached_property
    def _made(self) -> Array:
        """Which visits were made, (n, J)."""
        return ~np.isnan(self._history)

    @property
    def _history(self) -> Array:
        assert self.rows.details is not None
        return self.rows.details

    def starts(self, noise: float) -> dict[str, float]:
        """Start from the share of visits that detect a unit which is known to be occupied."""
        share = np.clip(np.nanmean(self._history[self.rows.y > 0]), *_FIRST_DETECTION) if self.rows.y.any() else 0.5
        target = special.logit(share) - self.offset[self._made]
        return dict(zip(self.locations, np.linalg.lstsq(self.matrix[self._made], target)[0].tolist(), strict=True))

    def _logits(self, values: Values) -> Array:
        """Return the logit of each p, (n, J); or (n, k, J), against a matrix of η."""
        work.spend(8 * work.CALL + 20 * work.ENTRY * self.offset.size)
        if not self.locations:
            return self._aligned(self.offset)
        coefficients = np.array(np.broadcast_arrays(*(values[name] for name in self.locations)))
        if self.rows.y.ndim == 1:
            return self.offset + self.matrix @ coefficients.reshape(len(self.locations))
        return self.offset[:, None] + (self.matrix @ coefficients.reshape(len(self.locations), -1)).mT

    def _aligned(self, by_visit: Array) -> Array:
        return by_visit if self.rows.y.ndim == 1 else by_visit[:, None]

    def _log_chance(self, values: Values, history: Array) -> Array:
        """Return h for these histories."""
        logs = special.log_expit(self._logits(values) * self._aligned(np.where(history == 1, 1.0, -1.0)))
        return (logs * self._aligned(self._made)).sum(axis=-1)

    def _is_occupied(self, eta: Array, values: Values) -> Array:
        """Return the probability that each unit is occupied, given its history."""
        return np.where(self.rows.y > 0, 1.0, special.expit(eta + self._log_chance(values, self._history)))

    def log_density(self, eta: Array, values: Values) -> Array:
        work.spend(4 * work.CALL + 30 * work.ENTRY * np.size(eta))
        occupied = eta + self._log_chance(values, self._history)
        return special.log_expit(-eta) + np.where(self.rows.y > 0, occupied, -special.log_expit(-occupied))

    def derivatives(self, eta: Array, values: Values) -> Slopes:
        before, after = special.expit(eta), self._is_occupied(eta, values)
        spreads = before * special.expit(-eta), after * (1 - after)
        rise = spreads[0] * (1 - 2 * before) - spreads[1] * (1 - 2 * after)
        return after - before, spreads[0] - spreads[1], rise

    def _slopes_of_chance(self, values: Values) -> dict[str, Array]:
        """Return the derivative of h in each parameter."""
        gaps = np.nan_to_num(self._aligned(self._history) - special.expit(self._logits(values)))
        return dict(zip(self.locations, np.einsum("i...j,ijq->qi...", gaps, self.matrix), strict=True))

    def parameter_derivatives(self, eta: Array, values: Values) -> dict[str, Slopes]:
        after = self._is_occupied(eta, values)
        spread = after * (1 - after)
        return {
            name: (after * slope, spread * slope, spread * (2 * after - 1) * slope)
            for name, slope in self._slopes_of_chance(values).items()
        }

    def parameter_scores(self, eta: Array, values: Values) -> dict[str, Array]:
        after = self._is_occupied(eta, values)
        return {name: after * slope for name, slope in self._slopes_of_chance(values).items()}

    def _is_found(self, values: Values) -> Array:
        """Return the probability that an occupied unit is ever detected."""
        return -np.expm1(self._log_chance(values, 0 * self.offset))

    def mean(self, eta: Array, values: Values) -> Array:
        return special.expit(eta) * self._is_found(values)

    def mean_slope(self, eta: Array, values: Values) -> Array:
        return self.mean(eta, values) * special.expit(-eta)

    def variance(self, eta: Array, values: Values) -> Array:
        mean = self.mean(eta, values)
        return np.maximum(mean * (1 - mean), 1e-300)

    def information(self, eta: Array, values: Values) -> Array:
        return self.mean_slope(eta, values) ** 2 / self.variance(eta, values)

    def unit_deviances(self, eta: Array, values: Values) -> Array:
        mean = self.mean(eta, values)
        return -2 * np.log(np.maximum(np.where(self.rows.y > 0, mean, 1 - mean), 1e-300))

    def distribution(self, eta: Array, values: Values) -> Distribution:
        return ScipyDistribution("binom", 1, self.mean(eta, values))

    def _histories(self, detected: Array, values: Values, rng: np.random.Generator) -> Array:
        """Return histories, (n, J), of which those of the `detected` units have at least one detection."""
        chances = special.expit(self._logits(values)) * self._made
        missed_before = np.cumprod(np.column_stack([np.ones(len(chances)), 1 - chances[:, :-1]]), axis=1)
        by_then = np.cumsum(chances * missed_before, axis=1)
        first = (by_then < rng.random((len(chances), 1)) * by_then[:, -1:]).sum(axis=1, keepdims=True)
        visits = np.arange(chances.shape[1])
        found = (visits == first) | ((visits > first) & (rng.random(chances.shape) < chances))
        return np.where(self._made, found & (detected[:, None] > 0), np.nan)

    def with_responses(self, drawn: Array, values: Values, rng: np.random.Generator) -> Response:
        return replace(self.rows, y=drawn.astype(float), details=self._histories(drawn, values, rng))

    def by_row(self, drawn: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.column_stack([self._histories(one, values, rng)[self._made] for one in drawn.T]).astype(np.int64)
