"""The grid of levels and typical values that marginal means are averaged over."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.families.base import Response
from hglmm.tables.columns import Kind, moments
from hglmm.tables.levels import Levels
from hglmm.terms.sites import Sites

_MAX_CELLS = 20_000_000
Curves = dict[str, dict[str, Sites]]
"""The sites of smooths, by part and label."""


def factor_columns(design: Design) -> list[str]:
    """Return the columns of the fixed effects that are averaged level by level."""
    kinds = design.predictors.schema.kinds
    parts = design.parts.values()
    coded = {name for one in parts for factor, _ in one.factors.values() for name in factor.names()}
    coded |= {one.text for one in design.outcome.source_inputs}
    walks = [one for part in parts for one in part.smooths.values() if one.term.pattern.copies]
    coded |= {name for one in walks for name in one.inputs[one.term.pattern.inputs[-1]].names()}
    return [one for one in design.columns([]) if one in coded or kinds[one] in (Kind.FACTOR, Kind.BOOLEAN)]


def typical_values(design: Design) -> dict[str, list[Any]]:
    """Return, for each column of the fixed effects and the offset, a factor's levels or a covariate's mean."""
    factors = factor_columns(design)
    found = {}
    for name in design.columns([]):
        column = design.frame[name].iloc[design.places_of(name)]
        kind = design.predictors.schema.kinds[name]
        if name in factors:
            found[name] = Levels.of(column).labels
        elif kind is Kind.TIME:
            # In microseconds, since a mean of whole seconds would be rounded.
            found[name] = [moments(column).dt.as_unit("us").mean()]
        elif kind is Kind.DURATION:
            found[name] = [pd.to_timedelta(column).mean()]
        else:
            found[name] = [column.astype(float).mean()]
    return found


def _find_nesting(design: Design, codes: pd.DataFrame) -> dict[str, list[str]]:
    """Return, for each nested factor, the factors that it is nested in.

    A factor is nested in another if it never enters the formula without it, or if its level determines the other's.
    """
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


def _grid_weights(design: Design, grid: pd.DataFrame, by: list[str]) -> Array:
    """Return the weight of each row of the grid. The levels that occur within a nest share its weight equally."""
    fitted = design.frame.iloc[design.read]
    levels = {name: Levels.of(fitted[name]) for name in factor_columns(design)}
    seen, asked = (pd.DataFrame({k: one.codes(rows[k]) for k, one in levels.items()}) for rows in (fitted, grid))
    seen = seen.drop_duplicates()
    shares = np.ones(len(grid))
    for inner, outer in _find_nesting(design, seen).items():
        cells, wanted = (pd.MultiIndex.from_frame(one[[*outer, inner]]) for one in (seen, asked))
        present = wanted.isin(cells)
        sizes = asked[inner].where(present).groupby([asked[name] for name in outer]).transform("nunique").to_numpy()
        shares *= present / (1 if inner in by else np.maximum(sizes, 1))
    return shares


def _typical_sizes(design: Design, grid: pd.DataFrame, count: int) -> Response:
    """Return the median trials for each of `count` means; with its family, if all its rows of the grid have one."""
    codes = design.outcome.details(grid)
    codes = None if codes is None or np.ptp(codes.reshape(count, -1), axis=1).any() else codes.reshape(count, -1)[:, 0]
    trials = np.round(np.median(design.likelihood.rows.trials))
    return Response(np.zeros(count), np.full(count, trials), np.ones(count), details=codes)


def averaged_rows(design: Design, by: list[str], at: dict[str, Any]) -> tuple[pd.Index, dict[str, Rows], Curves, Array]:
    """Average the design over the reference grid, for each combination of the levels of `by`.

    Returns:
        The labels of the means; by part, their rows of the design and offsets, which are NaN for a combination that
        the nesting rules out; the smooths' sites over the whole grid; and the weights (means, grid rows of each) that
        average those.
    """
    values = typical_values(design)
    schema = design.predictors.schema
    for name in (*by, *at):
        choose("column of the fixed part", name, values)
    if not by:
        raise InputError("by must name at least one column of the fixed part.")
    for name, given in at.items():
        values[name] = schema.column(pd.Series(list(given) if np.ndim(given) else [given], name=name)).tolist()
    values = {name: values[name] for name in (*by, *values)}
    size = math.prod(map(len, values.values()))
    if size * len(design.names) > _MAX_CELLS:
        raise InputError(f"The factors make {size:,} combinations to average over. Hold some at one level with at=.")
    grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
    cells = pd.MultiIndex.from_product([values[name] for name in by], names=by)
    shares = _grid_weights(design, grid, by).reshape(len(cells), -1)
    shares = shares / np.where(shares.any(axis=1), shares.sum(axis=1), np.nan)[:, None]
    each, sites, sizes = {}, {}, _typical_sizes(design, grid, len(cells))
    for part, predictors in design.parts.items():
        rows = predictors.encode(grid, [])
        sites[part] = rows.sites
        matrix = np.einsum("ij,ijk->ik", shares, rows.matrix.reshape(*shares.shape, -1))
        each[part] = Rows(matrix, (shares * rows.offset.reshape(len(cells), -1)).sum(axis=1), {}, sizes)
    labels = cells if len(by) > 1 else cells.get_level_values(0)
    return labels, each, sites, np.nan_to_num(shares)
