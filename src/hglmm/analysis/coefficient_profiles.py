"""Profile-likelihood confidence limits for coefficients: each is held, as an offset, while the rest is fitted by ML."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hglmm.base.errors import InputError
from hglmm.design.coefficients import prefix
from hglmm.estimators.recipe import Recipe
from hglmm.results.fit import Fit

_FIRST_MOVE = 8.0
"""The most that the first step may change the linear predictor over a column's range, in the predictor's unit."""
_FARTHEST = 300.0
"""A change, in the same unit, beyond which the limit is taken to be infinite."""
_CLOSE = 1e-3
"""The tolerance on the root of the likelihood-ratio statistic, as a share of its critical value."""
_MOST_GROWTH = 3
"""The factor by which one step may lengthen the distance from the estimate."""
_MOST_STEPS = 40


class LimitTask(NamedTuple):
    """One confidence limit to find. `side` is 0 for the lower and 1 for the upper; `guess` is Wald's limit, or NaN."""

    name: str
    side: int
    guess: float


def locate_coefficients(fit: Fit) -> dict[str, tuple[str, int]]:
    """Return the part and the column of each coefficient that can be held fixed. An ordinal model's cuts cannot."""
    design = fit.design
    found = {
        prefix(part) + one.names[own]: (part, column)
        for part, one in design.parts.items()
        for column, own in enumerate(design.coefficients.own[part])
    }
    return {name: place for name, place in found.items() if name in design.names}


class CoefficientProfiler:
    """Profiles the likelihood in one coefficient at a time. `estimates` are those by ML."""

    def __init__(self, fit: Fit) -> None:
        self._design, own = fit.design, fit.design.coefficients.own
        self._rows = {k: replace(one.rows, matrix=one.rows.matrix[:, own[k]]) for k, one in fit.design.parts.items()}
        self._places = locate_coefficients(fit)
        recipe = Recipe.of(fit.estimate, "refits", "ml")
        maximum = fit.estimate if fit.method == "ml" else recipe.refit()
        self._recipe = recipe.started_at(maximum)
        best = Fit(fit.design, maximum)
        self._max_llf = best.llf
        self.estimates = best.params
        self._errors = best.bse

    def _llf(self, name: str, value: float) -> float:
        """Return the highest log-likelihood with the coefficient held at `value`."""
        part, column = self._places[name]
        own = self._rows[part]
        own = replace(
            own, matrix=np.delete(own.matrix, column, axis=1), offset=own.offset + value * own.matrix[:, column]
        )
        return self._recipe.refit(**self._design.with_predictors(self._rows | {part: own})).record.llf or 0.0

    def _search_range(self, name: str, drop: float) -> tuple[float, float]:
        """Return the first distance from the estimate to try, and the farthest."""
        part, column = self._places[name]
        values = self._rows[part].matrix[:, column]
        unit = self._recipe.problem.likelihood.unit / (np.ptp(values) or np.abs(values).max())
        size = abs(self.estimates[name])
        wald = np.sqrt(2 * drop) * self._errors[name]
        return min(wald, max(_FIRST_MOVE * unit, size)), _FARTHEST * unit + 10 * size

    def limit(self, drop: float, task: LimitTask) -> tuple[float, float]:
        """Return the value at which the profile has fallen by `drop`, and the most that it rose above the maximum.

        The square root of the fall is nearly linear, so the secant method needs few steps.
        """
        sign = 1 if task.side else -1
        centre = self.estimates[task.name]
        distance, farthest = self._search_range(task.name, drop)
        near, far = 0.0, np.inf  # These distances bracket the limit.
        last_distance, last_excess = 0.0, -1.0
        least_fall = 0.0
        for _ in range(_MOST_STEPS):
            fall = self._max_llf - self._llf(task.name, centre + sign * distance)
            least_fall = min(least_fall, fall)
            excess = np.sqrt(max(fall, 0) / drop) - 1
            if excess < 0:
                near = distance
            else:
                far = distance
            slope = (excess - last_excess) / (distance - last_distance)
            last_distance, last_excess = distance, excess
            distance = distance - excess / slope if slope > 0 else np.inf
            if abs(excess) < _CLOSE or far - near < 1e-6 * near:
                return centre + sign * np.clip(distance, near, min(far, 1.01 * last_distance)), -least_fall
            if far == np.inf and near >= farthest:
                return sign * np.inf, -least_fall
            if not near < distance < min(far, _MOST_GROWTH * near or np.inf):
                distance = _MOST_GROWTH * near if far == np.inf else (near + far) / 2
        raise InputError(f"The search for a limit of '{task.name}' did not converge.")
