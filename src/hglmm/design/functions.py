"""The functions that a formula may call. Nothing else is reachable from one, so a formula cannot run code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic import transforms
from scipy import special

MAX_BASIS = 500

_NUMPY = (
    "abs arccos arcsin arcsinh arctan arctan2 cbrt ceil clip cos cosh deg2rad exp exp2 expm1 floor hypot log log10 "
    "log1p log2 maximum minimum power round sign sin sinh sqrt square tan tanh"
)
ROW_BY_ROW: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "logit": special.logit,
    "expit": special.expit,
    "exp10": special.exp10,
}
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "std": np.std,
    "sd": partial(np.std, ddof=1),
}
"""Taken once, from the rows of the fit, and kept for new rows."""
BASES: dict[str, Callable[..., Any]] = {
    name: transforms.TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
}
CONTRASTS: dict[str, type] = {
    **{name: transforms.TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(transforms.ContrastsRegistry, name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")
    },
}
CONSTANTS: dict[str, object] = {"pi": np.pi, "np.pi": np.pi, "TRUE": True, "FALSE": False, **CONTRASTS}
NAMES = (*ROW_BY_ROW, *SUMMARIES, *BASES, *CONTRASTS, "C", "factor", "ordered", "I", "Q", "where")
