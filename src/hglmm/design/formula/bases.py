"""Bases of several columns, under R's names for their options. Each keeps in `_state` what it learns from the fit."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.design.formula.formulaic_hooks import stateful_transform

MAX_BASIS = 500
MAX_DEGREE = 25


def _ns(
    x: Array, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None, *, _state: Any
) -> dict[int, Array]:
    """Return a natural spline basis: cubic B-splines that are straight beyond the boundary knots.

    The constraint is absorbed by a QR factorization, so the coefficients are R's.
    """
    from scipy.interpolate import BSpline

    if not _state:
        ends = np.sort(Boundary_knots or [x.min(), x.max()])
        if knots is None:
            count = max(int(df or 1) - (2 if intercept else 1), 0)
            knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], np.arange(1, count + 1) / (count + 1))
        inner = np.sort(np.ravel(knots))
        if len(ends) != 2 or not ends[0] < ends[1] or ((inner <= ends[0]) | (inner >= ends[1])).any():
            raise InputError("The knots of ns must lie inside its boundary. Use a smaller df, or give knots=.")
        _state["knots"] = np.concatenate([[ends[0]] * 4, inner, [ends[1]] * 4])
    every = _state["knots"]
    splines = BSpline(every, np.eye(len(every) - 4)[:, (0 if intercept else 1) :], 3)
    free = np.linalg.qr(splines(every[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    near = x.clip(every[0], every[-1])
    return dict(enumerate(((splines(near) + (x - near)[:, None] * splines(near, 1)) @ free).T, 1))


def _bs(x: Array, *rest: Any, intercept: bool | None = None, Boundary_knots: Any = None, **options: Any) -> Any:
    """Return formulaic's B-splines, with R's names for the options translated."""
    if intercept is not None:
        options["include_intercept"] = intercept
    if Boundary_knots:
        options["lower_bound"] = min(Boundary_knots)
        options["upper_bound"] = max(Boundary_knots)
    if options.get("knots") is not None:
        options["knots"] = np.ravel(options["knots"]).tolist()
    # Extrapolation is formulaic's seventh argument after x, so it may have been given by position.
    extended = {"extrapolation": "extend"} if len(rest) < 7 else {}
    return stateful_transform("bs")(x, *rest, **extended | options)


def polynomials(*columns: Array, degree: int = 1, raw: bool = False, _state: Any) -> dict[str, Array]:
    """Return the products of the columns' polynomials, up to a total `degree`.

    The first column's power varies fastest.
    """
    if (int(degree) + 1) ** len(columns) > 20 * MAX_BASIS:
        raise InputError("A polynomial of this degree in so many columns is too large.")
    each = [
        np.insert(np.asarray(BASES["poly"](one, int(degree), raw, _state=_state.setdefault(place, {}))), 0, 1, axis=1)
        for place, one in enumerate(columns)
    ]
    powers = (one[::-1] for one in product(range(int(degree) + 1), repeat=len(columns)) if 0 < sum(one) <= degree)
    return {
        ".".join(map(str, own)): np.prod([one[:, power] for one, power in zip(each, own, strict=True)], axis=0)
        for own in powers
    }


BASES: dict[str, Callable[..., Any]] = {
    name: stateful_transform(name) for name in ("cc", "cr", "cs", "center", "poly", "scale", "standardize")
} | {"bs": _bs, "ns": _ns}
