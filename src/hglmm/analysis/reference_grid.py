"""The grid of levels and typical values that marginal means are averaged over."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.tables.columns import Kind, moments
from hglmm.tables.levels import Levels
from hglmm.terms.sites import Sites

_MAX_CELLS = 20_000_000
Curves = dict[str, dict[str, Sites]]
"""The sites of smooths, by part and label."""


def factor_columns(design: Design) -> list[str]:
    """The columns of the fixed part that are averaged level by level."""
    kinds, parts = design.predictors.schema.kinds, design.parts.values()
    coded = {name for one in parts for factor, _ in one.factors.values() for name in factor.names()}
    walks = [one for part in parts for one in part.smooths.values() if one.term.pattern.copies]
    coded |= {name for one in walks for name in one.inputs[one.term.pattern.inputs[-1]].names()}
    return [one for one in design.columns([]) if one in coded or kinds[one] in (Kind.FACTOR, Kind.BOOLEAN)]


def typical_values(design: Design) -> dict[str, list[Any]]:
    """For each column of the fixed part and the offset: a factor's levels, or a covariate's mean."""
    frame, factors, found = design.frame.iloc[design.used], factor_columns(design), {}
    for name in design.columns([]):
        column, kind = frame[name], design.predictors.schema.kinds[name]
        if name in factors:
            found[name] = Levels.of(column).labels
        elif kind is Kind.TIME:
            # In microseconds, since a mean of whole seconds would be rounded.
            found[name] = [moments(column).dt.as_unit("us").mean()]
        else:
            found[name] = [pd.to_timedelta(column).mean() if kind is Kind.DURATION else column.astype(float).mean()]
    return found


def _nests(design: Design, codes: pd.DataFrame) -> dict[str, list[str]]:
    """For each nested factor, those that hold it: it never enters the formula without them, or it determines them."""
    linears = [one.coding.linear for one in design.parts.values()]
    terms = [
        {name for text in product for name in one.factors[text].names()} for one in linears for product in one.products
    ]

    def within(inner: str, outer: str) -> bool:
        own = [term for term in terms if inner in term]
        determines = {outer} in terms and codes.groupby(inner)[outer].nunique().max() == 1
        return bool(own) and (all(outer in term for term in own) or determines)

    pairs = {(inner, outer) for inner in codes for outer in codes if inner != outer and within(inner, outer)}
    found = {inner: [one for one in codes if (inner, one) in pairs and (one, inner) not in pairs] for inner in codes}
    return {inner: outer for inner, outer in found.items() if outer}


def _shares(design: Design, grid: pd.DataFrame, by: list[str]) -> Array:
    """The weight of each row of the grid: within each nest, the levels that it has share equally."""
    fitted = design.frame.iloc[design.used]
    levels = {name: Levels.of(fitted[name]) for name in factor_columns(design)}
    seen, asked = (pd.DataFrame({k: one.codes(rows[k]) for k, one in levels.items()}) for rows in (fitted, grid))
    shares = np.ones(len(grid))
    for inner, outer in _nests(design, seen := seen.drop_duplicates()).items():
        cells, wanted = (pd.MultiIndex.from_frame(one[[*outer, inner]]) for one in (seen, asked))
        present = wanted.isin(cells)
        sizes = asked[inner].where(present).groupby([asked[name] for name in outer]).transform("nunique").to_numpy()
        shares *= present / (1 if inner in by else np.maximum(sizes, 1))
    return shares


def averaged_rows(design: Design, by: list[str], at: dict[str, Any]) -> tuple[pd.Index, dict[str, Rows], Curves, Array]:
    """The labels of the means, and by part their rows of the design and offsets: NaN for a cell that no nest has. Then
    the smooths' sites over the whole grid, and the weights (means, rows of each) that average those."""
    values, schema = typical_values(design), design.predictors.schema
    for name in (*by, *at):
        choose("column of the fixed part", name, values)
    if not by:
        raise InputError("by must name at least one column of the fixed part.")
    for name, given in at.items():
        values[name] = schema.column(pd.Series(list(given) if np.ndim(given) else [given], name=name)).tolist()
    values = {name: values[name] for name in (*by, *values)}
    if (size := math.prod(map(len, values.values()))) * len(design.names) > _MAX_CELLS:
        raise InputError(f"The factors make {size:,} combinations to average over. Hold some at one level with at=.")
    grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
    each, sites, cells = {}, {}, pd.MultiIndex.from_product([values[n] for n in by], names=by)
    shares = _shares(design, grid, by).reshape(len(cells), -1)
    shares = shares / np.where(shares.any(axis=1), shares.sum(axis=1), np.nan)[:, None]
    for part, predictors in design.parts.items():
        rows = predictors.encode(grid, [])
        sites[part] = rows.sites
        matrix = np.einsum("ij,ijk->ik", shares, rows.matrix.reshape(*shares.shape, -1))
        each[part] = Rows(matrix, (shares * rows.offset.reshape(len(cells), -1)).sum(axis=1), {})
    return cells if len(by) > 1 else cells.get_level_values(0), each, sites, np.nan_to_num(shares)
