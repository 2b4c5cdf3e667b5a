"""The correlations between a term's levels, such as species or visits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from scipy.cluster import hierarchy

from hglmm.base.errors import InputError
from hglmm.plot.colours import Colours
from hglmm.plot.style import axes, escape_label
from hglmm.results.fit import Fit, checked

_MOST_LABELS = 40
_MOST_WITH_NUMBERS = 8


def correlation(fit: Fit, label: str | None = None, *, cluster: bool = False, ax: Axes | None = None) -> Axes:
    """Draw `fit.correlation(label)` as a heat map. `cluster` puts levels that go together side by side."""
    matrix = checked(fit).correlation(label)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"Each arm has its own matrix. Name one, such as 'residual[{matrix.index[0][0]}]'.")
    if len(matrix) < 2:
        raise InputError("The term has one effect, and so no correlations.")
    if cluster:
        order = hierarchy.leaves_list(hierarchy.linkage(matrix.fillna(0), "average", optimal_ordering=True))
        matrix = matrix.iloc[order, order]
    ax, colours = axes(ax), Colours("correlation", Normalize(-1, 1), "RdBu_r", "neither")
    ax.imshow(matrix, norm=colours.norm, cmap=colours.palette, interpolation="nearest")
    names = [escape_label(name, 16) for name in matrix.index] if len(matrix) <= _MOST_LABELS else []
    size = min(10, 190 / len(matrix))
    ax.set_xticks(range(len(names)), names, rotation=90 if len(names) > 4 else 0, size=size)
    ax.set_yticks(range(len(names)), names, size=size)
    if len(matrix) <= _MOST_WITH_NUMBERS:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size="small")
    colours.add_bar([ax], "right")
    return ax
