"""Coordinates for the hyperparameters in which their prior is standard normal.

A posterior that the data barely move then looks normal too, and not like the long tail of a log variance.
"""

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.estimators.bayes.priors import Priors

_KNOTS = 801
"""Any number gives an exact sampler; more only make the prior more nearly normal."""
_LOG_DEPTH = 60
"""How far under its peak the log prior is floored, so that every cell has some mass and the map rises."""
_FAR_OUT = 3.5
"""A centre beyond this score is where the data overrule the prior, and its scores would not help."""


class NormalScores:
    """The map from the hyperparameters x to their normal scores y under the prior.

    y = Φ⁻¹(F(x)) at the knots, with F each coordinate's prior distribution function. It is linear between them, so that
    its Jacobian is exact.
    """

    def __init__(self, priors: Priors, centre: Array) -> None:
        """Tabulate the map. A coordinate is left as it is if it has no bounds, or its `centre` is far in the prior's
        tail.
        """
        ends = np.array([priors.space.lower, priors.space.upper])
        bounded = np.isfinite(ends).all(axis=0)
        ends = np.where(bounded, ends, [[-1.0], [1.0]])
        centre = np.where(bounded, centre, np.nan)
        self._x = np.linspace(ends[0], ends[1], _KNOTS).T
        with np.errstate(all="ignore"):
            logs = np.array([priors.hyper(x) for x in (self._x[:, 1:] + self._x[:, :-1]).T / 2]).T
        self._y = self._x.copy()
        for x, y, log_prior, middle in zip(self._x, self._y, np.nan_to_num(logs, nan=-1e300), centre, strict=True):
            mass = special.softmax(np.maximum(log_prior, log_prior.max() - _LOG_DEPTH))
            # Each tail is summed from its own end, so that neither is rounded away.
            below = np.append(mass[0] / 2, mass.cumsum())
            above = np.append(mass[::-1].cumsum()[::-1], mass[-1] / 2)
            scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            if abs(np.interp(middle, x, scores)) < _FAR_OUT and (np.diff(scores) > 0).all():
                y[:] = scores

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return y and ∂y/∂x, both (h,)."""
        return _interpolate(x, self._x, self._y)

    def back(self, y: Array) -> tuple[Array, Array]:
        """Return x and ∂x/∂y, both (h,)."""
        return _interpolate(y, self._y, self._x)


def _interpolate(point: Array, knots: Array, images: Array) -> tuple[Array, Array]:
    """Return the value and slope at `point` (h,) of the piecewise linear maps from `knots` to `images`, (h, knots)."""
    axes = np.arange(len(point))
    cell = (knots[:, 1:-1] <= point[:, None]).sum(axis=1)
    slopes = (images[axes, cell + 1] - images[axes, cell]) / (knots[axes, cell + 1] - knots[axes, cell])
    return images[axes, cell] + slopes * (point - knots[axes, cell]), slopes
