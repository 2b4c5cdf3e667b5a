"""Any family, for responses of which some are known only to lie between two ends."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array
from hglmm.families.base import STENCIL, Distribution, Family, Fault, Response, slopes_from_stencil
from hglmm.families.links import Slopes

_COPIED = (
    *("name", "scale", "links", "parameters", "label", "discrete", "has_trials", "weights_divide_dispersion"),
    *("special_cases", "special_cases_inside", "smoothness", "support", "atoms", "locations", "mean_needs_trials"),
    *(
        "default_method",
        "without_zeros",
        "has_hurdle",
        "zero_link",
        "is_truncated",
        "notes",
        "effort",
        "has_hazard_ratios",
    ),
)
_STEP = 0.03
"""The step of the finite differences in t, in the response's standard deviations there."""
_LOG_HALF = np.log(0.5)


class Censored(Family):
    """The family `base` with censored rows.

    A censored row has ℓ = log(F(high) − F(low⁻)), taken from whichever tail is the smaller.
    """

    def __init__(self, base: Family) -> None:
        self.base = base
        for name in _COPIED:
            setattr(self, name, getattr(base, name))

    def _log_mass(self, rows: Response, t: Array, *values: float) -> Array:
        """Return the log probability of each row's interval."""
        assert rows.ends is not None
        work.spend(10 * work.CALL)
        low, high = self.base.before(rows.ends[0]), rows.ends[1]
        least = self.support[0]
        if not self.atoms and not self.discrete:
            least += 1e-300  # The edge of a continuous support has no mass below it.
        has_low = (low >= least) & np.isfinite(low)
        has_high = high < self.support[1]

        def tail(y: Array, known: Array, upper: bool, otherwise: float) -> Array:
            if not known.any():
                return np.full(t.shape, otherwise)
            work.spend(self.base.effort * (8 * work.CALL + 100 * work.ENTRY * t.size))
            return np.where(known, self.base.log_tail(rows, t, np.where(known, y, rows.y), upper, *values), otherwise)

        with np.errstate(all="ignore"):
            below = tail(high, has_high, upper=False, otherwise=0.0)
            above = tail(low, has_low, upper=True, otherwise=0.0)
            found = np.minimum(below, above)
            # An interval with two ends loses what lies beyond its other end.
            closed = has_low & has_high
            under_low = tail(low, closed, upper=False, otherwise=-np.inf)
            over_high = tail(high, closed, upper=True, otherwise=-np.inf)
            lost = np.where(below < above, under_low, over_high)
            found = found + np.log(-np.expm1(lost - found))
            gone = ~np.isfinite(found)
            if gone.any():
                # Where a tail underflows, the density at its edge falls in the same way.
                edge = np.where(has_high & (below < _LOG_HALF), high, np.where(has_low, rows.ends[0], rows.y))
                found = np.where(gone, self.base.log_density(replace(rows, y=edge, ends=None), t, *values), found)
        return found

    def _log_mass_slopes(self, rows: Response, t: Array, *values: float) -> Slopes:
        _, first, second, third = self._log_mass_and_slopes(rows, t, *values)
        return first, second, third

    def _log_mass_and_slopes(self, rows: Response, t: Array, *values: float) -> Array:
        """Return `_log_mass` and its first three derivatives in t, by finite differences, along a first axis.

        The step comes from the spread at the row's typical value, and so is the same at every t.
        """
        work.spend(20 * work.CALL)
        typical = self.scale_link(self.base.first_mean(rows))
        with np.errstate(all="ignore"):
            own = self.base.information(rows, typical, *values)
            if own is None:
                own = self.scale_link.slopes(typical)[0] ** 2 / self.base.variance(rows, typical, *values)
        step = _STEP / np.sqrt(own if self.scale == "identity" else np.maximum(own, 1))
        # All the points are taken in one call, side by side, since a call of SciPy's has a large overhead.
        points = np.stack([t + shift * step for shift in STENCIL], axis=1)
        if t.ndim == 1:
            rows, values = rows.as_column(), tuple(np.asarray(one)[:, None] if np.ndim(one) else one for one in values)  # type: ignore[misc]
        values = tuple(np.tile(one, len(STENCIL)) if np.ndim(one) and np.shape(one)[1] > 1 else one for one in values)  # type: ignore[misc]
        found = np.moveaxis(self._log_mass(rows, points.reshape(len(t), -1), *values).reshape(points.shape), 1, 0)
        return np.array([found[len(STENCIL) // 2], *slopes_from_stencil(found, step)])

    def _joined(
        self,
        exact: Callable[..., Any],
        censored: Callable[..., Any],
        rows: Response,
        t: Array,
        values: tuple[float, ...],
    ) -> Array:
        """Return the results of `exact`, with those of `censored` in their place on the censored rows."""
        work.spend(8 * work.CALL)
        found = np.array(exact(rows, t, *values), float)
        chosen = np.flatnonzero(rows.is_censored)
        if len(chosen):
            own = [value[chosen] if np.ndim(value) else value for value in values]  # type: ignore[index]
            t = np.broadcast_to(t, np.broadcast_shapes(t.shape, rows.y.shape))
            np.moveaxis(found, -t.ndim, 0)[chosen] = np.moveaxis(
                np.asarray(censored(rows.take(chosen), t[chosen], *own)), -t.ndim, 0
            )
        return found

    def log_density(self, rows: Response, t: Array, *values: float) -> Array:
        return self._joined(self.base.log_density, self._log_mass, rows, t, values)

    def derivatives(self, rows: Response, t: Array, *values: float) -> Slopes:
        first, second, third = self._joined(self.base.derivatives, self._log_mass_slopes, rows, t, values)
        return first, second, third

    def parameter_derivatives(self, rows: Response, t: Array, *values: float) -> list[Slopes]:
        def censored(own: Response, at: Array, *given: float) -> list[Array]:
            return self.in_parameters(lambda *moved: self._log_mass_and_slopes(own, at, *moved)[:3], given)

        if not values:
            return []
        found = self._joined(self.base.parameter_derivatives, censored, rows, t, values)
        return [(own, first, second) for own, first, second in found]

    def parameter_scores(self, rows: Response, t: Array, *values: float) -> list[Array]:
        def censored(own: Response, at: Array, *given: float) -> list[Array]:
            return self.in_parameters(lambda *moved: self._log_mass(own, at, *moved), given)

        return list(self._joined(self.base.parameter_scores, censored, rows, t, values)) if values else []

    def variance(self, rows: Response, t: Array, *values: float) -> Array:
        return self.base.variance(rows, t, *values)

    def information(self, rows: Response, t: Array, *values: float) -> Array | None:
        return self.base.information(rows, t, *values)

    def mean_of(self, rows: Response, t: Array, *values: float) -> Array:
        return self.base.mean_of(rows, t, *values)

    @property
    def has_own_mean(self) -> bool:
        return self.base.has_own_mean

    @property
    def dispersion_moves_mean(self) -> bool:
        return self.base.dispersion_moves_mean

    @property
    def has_two_stages(self) -> bool:
        return self.base.has_two_stages

    @property
    def has_threshold(self) -> bool:
        return self.base.has_threshold

    def distribution(self, rows: Response, t: Array, *values: float) -> Distribution:
        return self.base.distribution(rows, t, *values)

    def faults(self, rows: Response) -> Iterator[Fault]:
        return self.base.faults(rows)

    def first_mean(self, rows: Response) -> Array:
        return self.base.first_mean(rows)

    def starts(self, rows: Response, noise: float) -> tuple[float, ...]:
        return self.base.starts(rows, noise)


def uncensored(family: Family) -> Family:
    return family.base if isinstance(family, Censored) else family


def between(family: Family, low: Array, high: Array, sizes: Response) -> Response:
    """Return censored responses from their ends. Each gets a typical value inside its interval and the support."""
    least = family.support[0]
    most = sizes.trials if family.has_trials else family.support[1]
    inner = np.maximum(low, least), np.minimum(high, most)
    with np.errstate(invalid="ignore"):
        typical = np.where(
            np.isfinite(inner[0]) & np.isfinite(inner[1]),
            (inner[0] + inner[1]) / 2,
            np.where(np.isfinite(inner[0]), *inner),
        )
    typical = np.where(low == high, low, np.ceil(typical) if family.discrete else typical)
    return Response(typical, sizes.trials, sizes.weights, np.array([low, high]))
