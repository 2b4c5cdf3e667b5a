"""Ranges of axes and of colours that a few wild values cannot flatten. What lies beyond a range is always marked."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import blended_transform_factory
from numpy.typing import ArrayLike

from hglmm.base.arrays import Array
from hglmm.plot.style import ORANGE

_FEW = 0.02
"""At most this share of the values, or else one, is wild at each end."""
_LEAST_COUNT = 8
_FENCE = 1.0
"""A value is wild if it lies beyond the others by this multiple of their whole range."""
_WILD_LIMIT = 3.0
"""A confidence limit is wild if it lies beyond the estimates and the usual limits by this multiple of their range."""
_MARGIN = 0.07


def usual_range(values: Array) -> tuple[float, float]:
    """Return the least and the greatest of the finite values that are not wild."""
    ordered = np.sort(values[np.isfinite(values)])
    few = max(int(_FEW * len(ordered)), 1)
    if len(ordered) >= _LEAST_COUNT:
        low, high = ordered[few], ordered[-1 - few]
        if high > low:
            ordered = ordered[(ordered >= low - _FENCE * (high - low)) & (ordered <= high + _FENCE * (high - low))]
    return float(ordered[0]), float(ordered[-1])


def mark_outliers(ax: Axes, x: Array, y: Array, *, axis: str = "y", keep: ArrayLike = ()) -> Axes:
    """Narrow an axis to the usual range of the points, and to the values to `keep` in view.

    Each point beyond it becomes an arrowhead on the edge, and the wildest gets its value.
    """
    values, across = (y, x) if axis == "y" else (x, y)
    if not np.isfinite(values).any():
        return ax
    ends = [*usual_range(values), *np.ravel(keep)]
    low, high = np.nanmin(ends), np.nanmax(ends)
    if not ((values < low) | (values > high)).any():
        return ax
    margin = _MARGIN * (high - low)
    getattr(ax, f"set_{axis}lim")(low - margin, high + margin)
    order = slice(None) if axis == "y" else slice(None, None, -1)
    on_edge = blended_transform_factory(*[ax.transData, ax.transAxes][order])
    markers = "v^" if axis == "y" else "<>"
    for edge, marker, is_beyond in zip((0, 1), markers, (values < low - margin, values > high + margin), strict=True):
        if not is_beyond.any():
            continue
        style: dict[str, Any] = {"color": ORANGE, "transform": on_edge, "clip_on": False, "linestyle": ""}
        ax.plot(*[across[is_beyond], np.full(is_beyond.sum(), edge)][order], marker=marker, **style)
        if across.dtype.kind == "f":
            wildest = np.argmax(np.where(is_beyond, np.abs(values - low), 0))
            at: Any = (across[wildest], edge)[order]
            text = f"{values[wildest]:.3g}"
            ax.annotate(text, at, (5, 6 - 18 * edge), on_edge, "offset points", color=ORANGE, size=8)
    return ax


def cut_wild_limits(ax: Axes, table: pd.DataFrame) -> None:
    """Let confidence intervals that would dwarf all the estimates run off the y axis."""
    table = table[np.isfinite(table["estimate"])]
    if len(table) < 3 or ax.get_yscale() != "linear":
        return
    low = min(table["estimate"].min(), table["lower"].quantile(0.25, interpolation="higher"))
    high = max(table["estimate"].max(), table["upper"].quantile(0.75, interpolation="lower"))
    reach = high - low
    if not (np.isfinite(reach) and reach > 0):
        return
    is_wild_below = table["lower"].min() < low - _WILD_LIMIT * reach
    is_wild_above = table["upper"].max() > high + _WILD_LIMIT * reach
    if is_wild_below or is_wild_above:
        bottom = low - reach if is_wild_below else table["lower"].min() - _MARGIN * reach
        top = high + reach if is_wild_above else table["upper"].max() + _MARGIN * reach
        ax.set_ylim(bottom, top)
