"""A stacked likelihood as a function of each row of η apart, which is what expectation propagation needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hglmm.base.arrays import Array, Index, Values
from hglmm.families.links import Slopes
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.stacked import Stacked


@dataclass(frozen=True)
class MainOnly(Likelihood):
    """Exact in the main predictor, with the further ones at their modes; and quadratic in all else.

    For each stacked row, `given` is the likelihood of its observation's main predictor, and `terms` holds: whether the
    row is that predictor; its mode; and the score and the curvature of the quadratic about that mode.
    """

    given: Likelihood = field(kw_only=True)
    terms: Array = field(kw_only=True)

    @classmethod
    def of(cls, stacked: Stacked, eta: Array, values: Values, score: Array, curvature: Array) -> "MainOnly":
        """Return the likelihood that has this `score` and `curvature` at the mode `eta`."""
        given, main = stacked.given(eta)
        is_main = np.arange(len(eta)) < len(main)
        own_score, own_curvature, _ = np.pad(given.derivatives(main, values), ((0, 0), (0, len(eta) - len(main))))
        given = given.take(np.arange(len(eta)) % len(main))
        terms = np.array([is_main, eta, score - own_score, curvature - own_curvature])
        return cls(given.family, given.link, given.rows, given=given, terms=terms)

    def take(self, rows: Index | slice) -> "MainOnly":
        return replace(self, rows=self.rows.take(rows), given=self.given.take(rows), terms=self.terms[:, rows])

    def as_column(self) -> "MainOnly":
        return replace(self, rows=self.rows.as_column(), given=self.given.as_column(), terms=self.terms[..., None])

    @cached_property
    def is_quadratic(self) -> bool:
        return False

    def _main(self, eta: Array) -> Array:
        """Return η on the main rows, and on the others a harmless value."""
        return np.where(self.terms[0], eta, self.given.level)

    def log_density(self, eta: Array, values: Values) -> Array:
        is_main, mode, score, curvature = self.terms
        own = np.where(is_main, self.given.log_density(self._main(eta), values), 0)
        return own + (eta - mode) * (score - curvature * (eta - mode) / 2)

    def derivatives(self, eta: Array, values: Values) -> Slopes:
        is_main, mode, score, curvature = self.terms
        first, second, third = np.where(is_main, self.given.derivatives(self._main(eta), values), 0)
        return first + score - curvature * (eta - mode), second + curvature, third

    def mean(self, eta: Array, values: Values) -> Array:
        return self.given.mean(self._main(eta), values)
