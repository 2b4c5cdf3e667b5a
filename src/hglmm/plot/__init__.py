"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from hglmm.plot.checks import cloning, residuals, surface, traces, variogram
from hglmm.plot.estimates import coefficients, effect, random_effects, series
from hglmm.plot.forest import forest
from hglmm.plot.maps import field, map
from hglmm.plot.ordination import ordination
from hglmm.plot.smooths import smooth

__all__ = [
    "cloning",
    "coefficients",
    "effect",
    "field",
    "forest",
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
