"""Fast generalized linear mixed models with any patterned covariance.

Names are imported on first use, so that the command line answers without loading the numeric stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hglmm.base.aliases import install
from hglmm.base.errors import ConvergenceWarning, DataWarning, InputError, UnavailableError
from hglmm.base.version import __version__

if TYPE_CHECKING:
    from hglmm import datasets, plot
    from hglmm.analysis.autocorrelation import moran
    from hglmm.analysis.averages import average_effects
    from hglmm.analysis.checks import check
    from hglmm.analysis.comparisons import anova
    from hglmm.analysis.contrasts import contrast
    from hglmm.analysis.derived import derive
    from hglmm.analysis.diagnostics import goodness_of_fit
    from hglmm.analysis.heterogeneity import heterogeneity
    from hglmm.analysis.integration import integrate
    from hglmm.analysis.means import marginal_means
    from hglmm.analysis.points import count_points
    from hglmm.analysis.pooling import pool
    from hglmm.analysis.profiles import profile
    from hglmm.analysis.resampling import bootstrap
    from hglmm.analysis.term_tests import drop1
    from hglmm.analysis.totals import aggregate
    from hglmm.analysis.validation import cross_validate
    from hglmm.analysis.variances import icc, r_squared, variance_shares
    from hglmm.analysis.variogram import variogram
    from hglmm.base.parameters import Parameter
    from hglmm.design.neighborhoods import neighbors
    from hglmm.families.base import Family
    from hglmm.io.maps.rasters import read_grid, write_grid
    from hglmm.io.saved.archive import load, save
    from hglmm.io.tables.reading import read_table
    from hglmm.model import Model, fit
    from hglmm.reporting.columns import side_by_side
    from hglmm.reporting.page import report
    from hglmm.results.fit import Fit
    from hglmm.simulation import simulate
    from hglmm.solvers.choice import Knots, Vecchia
    from hglmm.terms.kernels import Kernel

_HOMES = {
    "Family": "families.base",
    "Fit": "results.fit",
    "Kernel": "terms.kernels",
    "Knots": "solvers.choice",
    "Model": "model",
    "Parameter": "base.parameters",
    "Vecchia": "solvers.choice",
    "aggregate": "analysis.totals",
    "average_effects": "analysis.averages",
    "check": "analysis.checks",
    "derive": "analysis.derived",
    "anova": "analysis.comparisons",
    "bootstrap": "analysis.resampling",
    "count_points": "analysis.points",
    "contrast": "analysis.contrasts",
    "cross_validate": "analysis.validation",
    "drop1": "analysis.term_tests",
    "fit": "model",
    "goodness_of_fit": "analysis.diagnostics",
    "heterogeneity": "analysis.heterogeneity",
    "pool": "analysis.pooling",
    "icc": "analysis.variances",
    "integrate": "analysis.integration",
    "load": "io.saved.archive",
    "marginal_means": "analysis.means",
    "moran": "analysis.autocorrelation",
    "neighbors": "design.neighborhoods",
    "profile": "analysis.profiles",
    "r_squared": "analysis.variances",
    "read_grid": "io.maps.rasters",
    "read_table": "io.tables.reading",
    "report": "reporting.page",
    "save": "io.saved.archive",
    "side_by_side": "reporting.columns",
    "simulate": "simulation",
    "variance_shares": "analysis.variances",
    "variogram": "analysis.variogram",
    "write_grid": "io.maps.rasters",
}
_MOVED = {
    "errors": "base.errors",
    "io.archive": "io.saved.archive",
    "io.rasters": "io.maps.rasters",
    "likelihood.predictive": "likelihood.conditional",
    "neighborhoods": "design.neighborhoods",
    "parameters": "base.parameters",
    "version": "base.version",
}
_MODULES = ("datasets", "plot")
__all__ = ["ConvergenceWarning", "DataWarning", "InputError", "UnavailableError"]
__all__ += [*_HOMES, *_MODULES]

install({f"hglmm.{released}": f"hglmm.{home}" for released, home in _MOVED.items()})


def __getattr__(name: str) -> Any:
    if name in (*_MODULES, *_MOVED, "sklearn"):
        return import_module(f"hglmm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hglmm' has no attribute '{name}'")
    return getattr(import_module(f"hglmm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
