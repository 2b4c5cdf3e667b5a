"""The functions that a formula may call. Nothing else is reachable from one, so a formula cannot run code."""

from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, quoted
from hglmm.design.formula import factors, formulaic_hooks
from hglmm.design.formula.bases import BASES

_LONGEST_LIST = 10_000
_NUMPY = (
    "abs arccos arcsin arcsinh arctan cbrt ceil cos cosh deg2rad exp exp2 expm1 floor log10 log1p log2 sign sin sinh "
    "sqrt square tan tanh trunc"
)
_OF_ONE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(special, name) for name in ("logit", "expit", "exp10", "gamma", "digamma")},
    "ceiling": np.ceil,
    "lgamma": special.gammaln,
    "factorial": lambda x: special.gamma(x + 1),
    "lfactorial": lambda x: special.gammaln(x + 1),
    "sinpi": lambda x: special.sindg(180 * x),
    "cospi": lambda x: special.cosdg(180 * x),
}


def _of_one(function: Callable[[Array], Any]) -> Callable[..., Array]:
    """Wrap a function so that it takes exactly one argument.

    A NumPy function would take a second argument as the array to write into.
    """
    return lambda x: function(x)


def _log(x: Array, base: Array | None = None) -> Array:
    if base is not None and np.ndim(base):
        raise InputError("The second argument of log is its base, which is one number.")
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _signif(x: Array, digits: Any = 6) -> Array:
    unit = 10.0 ** (digits - 1 - np.floor(np.log10(np.where(x == 0, 1, np.abs(x)))))
    return np.round(x * unit) / unit


ROW_BY_ROW: dict[str, Callable[..., Any]] = {name: _of_one(function) for name, function in _OF_ONE.items()} | {
    "log": _log,
    "logb": _log,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "signif": _signif,
    "clip": lambda x, a_min, a_max: np.clip(x, a_min, a_max),
    "arctan2": lambda y, x: np.arctan2(y, x),
    "atan2": lambda y, x: np.arctan2(y, x),
    "hypot": lambda x, y: np.hypot(x, y),
    "power": lambda x, y: np.power(x, y),
    "maximum": lambda x, y: np.maximum(x, y),
    "minimum": lambda x, y: np.minimum(x, y),
    "pmax": lambda *each: reduce(np.maximum, each),
    "pmin": lambda *each: reduce(np.minimum, each),
    "xor": lambda x, y: np.logical_xor(x, y),
    "choose": lambda n, k: special.binom(n, k),
    "qlogis": lambda p, location=0, scale=1: location + scale * special.logit(p),
    "plogis": lambda q, location=0, scale=1: special.expit((q - location) / scale),
    "qnorm": lambda p, mean=0, sd=1: mean + sd * special.ndtri(p),
    "pnorm": lambda q, mean=0, sd=1: special.ndtr((q - mean) / sd),
}
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: _of_one(getattr(np, name)) for name in ("mean", "median", "min", "max", "std", "sum")},
    "sd": _of_one(partial(np.std, ddof=1)),
    "var": _of_one(partial(np.var, ddof=1)),
    "range": lambda x: [x.min(), x.max()],
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs).tolist(),
}
"""Taken once, from the rows of the fit, and kept for new rows."""


def _joined(*items: Any) -> list[Any]:
    if any(hasattr(item, "iloc") for item in items):
        raise InputError("c() lists values, not columns. Put quotes around a level; or for two counts, use cbind.")
    return [one for item in items for one in (item if np.ndim(item) else [item])]


def _sequence(start: Any = 1, to: Any = 1, by: Any = None, length_out: Any = None, **named: Any) -> list[Any]:
    start = named.pop("from", start)
    if named or any(map(np.ndim, (start, to, by, length_out))):
        raise InputError("A sequence such as 1:5 or seq(0, 1, by=0.25) takes numbers. For factors, use interaction().")
    if by:
        step = by
    elif length_out:
        step = (to - start) / max(length_out - 1, 1)
    else:
        step = 1 if to >= start else -1
    count = length_out or int((to - start) / step + 1e-10) + 1
    if not 0 < count <= _LONGEST_LIST:
        raise InputError(f"A sequence has 1 to {_LONGEST_LIST:,} values.")
    return (start + step * np.arange(int(count))).tolist()


LISTS: dict[str, Callable[..., list[Any]]] = {"c": _joined, "seq": _sequence}
_CONTRAST_NAMES = (
    *("Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("contr.treatment", "contr.SAS", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"),
)
CONTRASTS: dict[str, type] = {name: formulaic_hooks.find_contrasts(name) for name in _CONTRAST_NAMES}
R_CONSTANTS: dict[str, object] = {"T": True, "F": False, "Inf": np.inf, "NA": np.nan, "NULL": None} | {
    name: CONTRASTS[f"contr.{name}"] for name in ("treatment", "sum", "helmert", "poly")
}
"""Their names are also those of many a column, so an expression that reads nothing else is taken to miss one."""
CONSTANTS: dict[str, object] = {"pi": np.pi, "np.pi": np.pi, "TRUE": True, "FALSE": False, **CONTRASTS, **R_CONSTANTS}
NAMES = (*ROW_BY_ROW, *SUMMARIES, *BASES, *CONTRASTS, *factors.FUNCTIONS, *LISTS, "C", "I", "Q", "where")

_AS_A_COLUMN = "It depends on other rows, so work it out as a column first."
_NO_EQUAL = {
    **dict.fromkeys(("lag", "lead", "diff", "cumsum", "rank", "ave", "rev", "sort", "length"), _AS_A_COLUMN),
    "is.na": "Rows with a missing value are dropped, so work it out as a column first.",
    "ti": "te(x, z) is the whole surface, with its main effects; there is no pure interaction.",
    "t2": "te(x, z) spans the same surfaces, with other penalties.",
    "rcs": "ns(x, knots=, Boundary.knots=) spans the same curves, given the same knots.",
    "Error": "Write each stratum as a grouping: (1 | block / plot).",
    "ar": "Use ar1(time, by=series), or arma(time, p=2, q=0, by=series).",
    "corAR1": "Use ar1(time, by=series).",
    "numFactor": "Give the coordinates to the field itself: exponential(x, y).",
}
_LONG_NAME = 6
_TYPO = 0.82
"""The least similarity, by difflib's ratio, at which a name is taken for a misspelling."""


def unknown_function(kind: str, name: str, terms: Collection[str] = ()) -> InputError:
    """Return the error for an unknown function, with a hint where there is one.

    Near names are other functions, as lag and log or matern32 and matern52 are. So only another letter case is
    suggested, or a long name with a slip in its letters.
    """
    every = [*terms, *NAMES]
    same = [one for one in every if one.casefold() == name.casefold()]
    long = [one for one in (*terms, *factors.FUNCTIONS) if len(one) >= _LONG_NAME and one[-1].isalpha()]
    close = same or get_close_matches(name[:200], long if name[-1:].isalpha() else [], 1, _TYPO)
    hint = _NO_EQUAL.get(name) or (f"Did you mean '{close[0]}'?" if close else "")
    if hint:
        hint += " "
    return InputError(f"Unknown {kind} {quoted([name])}. {hint}The choices are {quoted(every, 20)}.")
