"""Likelihood limits for coefficients: each is held, as an offset, while all else is fitted again by ML."""

from dataclasses import replace

import numpy as np

from hglmm.base.errors import InputError
from hglmm.design.coefficients import prefix
from hglmm.design.predictors import Rows
from hglmm.estimators.recipe import Recipe
from hglmm.observations.parts import MAIN
from hglmm.results.fit import Fit

_FIRST_MOVE, _FARTHEST = 8.0, 300.0
"""In a predictor's spread: the most that the first step may move it, and a move beyond which there is no limit."""
_CLOSE = 1e-3
"""Of the signed root of the likelihood ratio, as a share of its critical value."""
_MOST_STEPS = 40


def places(fit: Fit) -> dict[str, tuple[str, int]]:
    """The part and the column of each coefficient that can be held. A cut cannot."""
    design = fit.design
    found = {
        prefix(part) + one.names[own]: (part, column)
        for part, one in design.parts.items()
        for column, own in enumerate(design.coefficients.own[part])
    }
    return {name: place for name, place in found.items() if name in design.names}


class CoefficientProfiler:
    def __init__(self, fit: Fit) -> None:
        self._rows, self._places = fit.design.rows, places(fit)
        recipe = Recipe.of(fit.estimate, "refits", "ml")
        top = fit.estimate if fit.method == "ml" else recipe.refit()
        recipe = recipe.started_at(top)
        best = Fit(fit.design, top)
        self._recipe, self._top, self.estimates, self._errors = recipe, best.llf, best.params, best.bse

    def _llf(self, name: str, value: float) -> float:
        (part, column), rows = self._places[name], self._rows
        own = rows.part(part)
        own = replace(
            own, matrix=np.delete(own.matrix, column, axis=1), offset=own.offset + value * own.matrix[:, column]
        )
        held: Rows = own if part == MAIN else replace(rows, others=rows.others | {part: own})
        return self._recipe.refit(rows=held).record.llf or 0.0

    def limit(self, drop: float, task: tuple[str, int, float]) -> tuple[float, float]:
        """Where the profile has fallen by `drop` on one side, and how far above the top it was seen to rise.

        The root of its fall is nearly linear, so secants find that in a few steps.
        """
        name, sign, (part, column) = task[0], 2 * task[1] - 1, self._places[task[0]]
        centre, values = self.estimates[name], self._rows.part(part).matrix[:, column]
        spread = self._recipe.problem.likelihood.unit / (np.ptp(values) or np.abs(values).max())
        wald = np.sqrt(2 * drop) * self._errors[name]
        distance, farthest = min(wald, max(_FIRST_MOVE * spread, abs(centre))), _FARTHEST * spread + 10 * abs(centre)
        near, far, last, least = 0.0, np.inf, (0.0, -1.0), 0.0
        for _ in range(_MOST_STEPS):
            least = min(least, fall := self._top - self._llf(name, centre + sign * distance))
            excess = np.sqrt(max(fall, 0) / drop) - 1
            near, far = (distance, far) if excess < 0 else (near, distance)
            rise = (excess - last[1]) / (distance - last[0])
            last, distance = (distance, excess), distance - excess / rise if rise > 0 else np.inf
            if abs(excess) < _CLOSE or far - near < 1e-6 * near:
                return centre + sign * np.clip(distance, near, min(far, 1.01 * last[0])), -least
            if far == np.inf and near >= farthest:
                return sign * np.inf, -least
            if not near < distance < min(far, 3 * near or np.inf):
                distance = 3 * near if far == np.inf else (near + far) / 2
        raise InputError(f"The search for a limit of '{name}' did not converge.")
