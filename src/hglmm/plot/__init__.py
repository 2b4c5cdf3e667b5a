"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

A plot with several panels returns a list of their axes, which also has a `figure`.
"""

from hglmm.plot.checks import cloning, residuals, surface, traces, variogram
from hglmm.plot.estimates import coefficients, effect, random_effects
from hglmm.plot.forest import forest
from hglmm.plot.indices import index
from hglmm.plot.maps import field, map
from hglmm.plot.matrices import correlation
from hglmm.plot.ordination import ordination
from hglmm.plot.over_time import series
from hglmm.plot.smooths import smooth

__all__ = [
    "cloning",
    "coefficients",
    "correlation",
    "effect",
    "field",
    "forest",
    "index",
    "map",
    "ordination",
    "random_effects",
    "residuals",
    "series",
    "smooth",
    "surface",
    "traces",
    "variogram",
]
