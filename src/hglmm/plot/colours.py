"""The colour scale of a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, check_number, choose
from hglmm.plot.outliers import usual_range
from hglmm.plot.style import escape_label, plain_log_ticks
from hglmm.results.prediction import PROBABILITY

Limits = tuple[float, float] | None

_LOG_SPAN = 1e4
"""The most that the ends of a logarithmic scale differ by. Below that a value is as good as zero."""
_WIDEST_RATIO, _NARROWEST_RATIO = 100.0, 1.05
"""Bounds on the upper end of a scale of relative risks. Its lower end is the reciprocal."""


@dataclass(frozen=True)
class Colours:
    """A scale, and what it is of. `extend` says which ends of its bar get an arrow, for values beyond them."""

    label: str
    norm: Normalize
    palette: str
    extend: str

    @classmethod
    def of(
        cls,
        values: Array,
        label: str,
        *,
        column: str = "estimate",
        log: bool = False,
        is_relative: bool = False,
        limits: Limits = None,
    ) -> "Colours":
        """Choose the scale for one `column` of predictions. If they are relative risks, it diverges at 1."""
        values = values[np.isfinite(values)]
        if not len(values):
            raise InputError("There is no prediction to map: every row has a missing value.")
        if column == PROBABILITY:
            norm, palette = Normalize(0, 1), "RdYlBu_r"
        elif is_relative and column != "se":
            ratio = np.clip(np.exp(np.abs(usual_range(_logarithms(values))).max()), _NARROWEST_RATIO, _WIDEST_RATIO)
            norm, palette = LogNorm(1 / ratio, ratio, clip=True), "RdBu_r"
        else:
            norm, palette = _log_norm(values) if log else Normalize(*usual_range(values)), "viridis"
        if limits is not None:
            norm = _with_limits(norm, limits)
        return cls(label, norm, "magma" if column == "se" else palette, _ends_exceeded(norm, values))

    def in_palette(self, name: str | None) -> "Colours":
        """Return the same scale in another of matplotlib's colour maps, if one is named."""
        return self if name is None else replace(self, palette=choose("colour map", name, colormaps))

    def paint(self, values: Array) -> Array:
        """Return the colour of each value."""
        return ScalarMappable(self.norm, self.palette).to_rgba(values)

    def add_bar(self, panels: Sequence[Axes], location: str) -> None:
        """Add one colour bar for all the `panels`."""
        options: dict[str, Any] = {"shrink": 0.8} if len(panels) == 1 else {"shrink": 0.7, "panchor": False}
        bar = panels[0].figure.colorbar(
            ScalarMappable(self.norm, self.palette),
            ax=panels[0] if len(panels) == 1 else list(panels),
            label=escape_label(self.label),
            location=location,
            extend=self.extend,
            **options,
        )
        if isinstance(self.norm, LogNorm):
            plain_log_ticks(bar.ax.xaxis if location == "bottom" else bar.ax.yaxis)
        else:
            bar.ax.locator_params(nbins=5)


def _ends_exceeded(norm: Normalize, values: Array) -> str:
    """Return which ends of the scale have values beyond them, in matplotlib's words."""
    low, high = float(norm.vmin or 0), float(norm.vmax or 0)
    slack = 1e-9 * (high - low)
    is_below, is_above = values.min() < low - slack, values.max() > high + slack
    if is_below:
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


def _logarithms(values: Array) -> Array:
    if values.min() < 0 or not values.any():
        raise InputError(f"A logarithmic colour scale needs positive values, and these go down to {values.min():.3g}.")
    return np.log(values[values > 0])


def _log_norm(values: Array) -> LogNorm:
    low, high = np.exp(usual_range(_logarithms(values)))
    return LogNorm(max(low, high / _LOG_SPAN), high, clip=True)


def _with_limits(norm: Normalize, limits: Limits) -> Normalize:
    if limits is None or np.shape(limits) != (2,):
        raise InputError(f"limits= takes the two ends of the colour scale, such as (0, 100), not {limits!r}.")
    low, high = (check_number("limits", end) for end in limits)
    if not (0 if isinstance(norm, LogNorm) else -np.inf) < low < high < np.inf:
        raise InputError(f"The limits {limits!r} must rise, and on a logarithmic scale be above zero.")
    return type(norm)(low, high, clip=norm.clip)
