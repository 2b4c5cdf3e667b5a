"""Estimated marginal means, and their pairwise differences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from hglmm.analysis.wald import Wald
from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, InputError, choose, quoted, warn
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.families.base import Response
from hglmm.families.linked import MAIN
from hglmm.results import curves, scales
from hglmm.results.fit import Fit, checked, critical_value
from hglmm.results.prediction import COLUMNS, checked_part, needed_parts, summarized
from hglmm.results.wholes import of_part
from hglmm.tables.columns import Kind, moments
from hglmm.tables.levels import Levels
from hglmm.terms.splines import Spline
from hglmm.terms.term import Sites

_MAX_CELLS = 20_000_000
Curves = dict[str, dict[str, Sites]]
"""The sites of smooths, by part and label."""


def marginal_means(
    fit: Fit,
    by: str | Sequence[str],
    *,
    at: Mapping[str, Any] | None = None,
    kind: str = "response",
    pairwise: bool = False,
    adjust: str = "tukey",
    df: Any = None,
    alpha: float = 0.05,
    part: str | None = None,
) -> pd.DataFrame:
    """The fixed part at each level of `by`, with other factors weighted equally and covariates at their means.

    A factor made from a column, as in `C(t > 1)`, is averaged over that column's distinct values. A factor that is
    nested in another, as in `route / drug`, is averaged over the levels that each of the other's has.

    Args:
        fit: Any fit. Its smooths are kept, and its other latent effects set to zero.
        by: A column, or several.
        at: Values for covariates or levels for factors, by column: one, or a list.
        kind: "response" or "link". Averages are taken on the link scale.
        pairwise: Give the differences between the means, on the link scale.
        adjust: For the differences' p-values and limits: "tukey", "bonferroni", "holm" or "none".
        df: "satterthwaite", a number, or None for the fit's own degrees of freedom.
        alpha: One minus the level of the limits.
        part: One part in place of the whole response, as in `predict`. The link scale is by default the main part's.
    """
    design, by = checked(fit).design, [by] if isinstance(by, str) else list(dict.fromkeys(by))
    choose("kind", kind, ("response", "link"))
    choose("adjustment", adjust, ("tukey", "bonferroni", "holm", "none"))
    index, each, sites, shares = _averaged_rows(design, by, dict(at or {}))
    parts = needed_parts(design, "link" if pairwise else kind, checked_part(design, part))
    known, means, own = ~np.isnan(each[MAIN].offset), index, parts[0]
    each = {k: Rows(np.nan_to_num(one.matrix), np.nan_to_num(one.offset), {}) for k, one in each.items()}
    rows, offsets, further = each[own].matrix, each[own].offset, None
    if sites[own]:
        weights = linalg.block_diag(*shares)
        added, covariance = curves.shares(fit.estimate, own, design.reduced(each), sites[own], weights)
        offsets, further = offsets + added, covariance.diagonal()
    if pairwise:
        if len(index) < 2:
            raise InputError("There is only one mean, so nothing to compare. Give a covariate's values with at=.")
        first, second = np.array(list(combinations(range(len(index)), 2))).T
        names = [", ".join(map(str, label)) if len(by) > 1 else str(label) for label in index]
        index = pd.Index([f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)])
        rows, offsets = rows[first] - rows[second], offsets[first] - offsets[second]
        known = known[first] & known[second]
        further = None if further is None else further[first] + further[second] - 2 * covariance[first, second]
    combined = design.coefficients.widened(own, rows)[:, design.kept]
    table = Wald(fit, df).each(combined, -offsets, alpha, further).set_axis(index)
    table[["estimate", "lower", "upper"]] += offsets[:, None]
    if kind == "response" and not pairwise:
        table[COLUMNS] = np.column_stack(
            _on_response_scale(fit, design.reduced(each), sites, shares, table, alpha, part)
        )
    known &= np.all([design.coefficients.estimable(rows if k == own else each[k].matrix, k) for k in parts], axis=0)
    table.loc[~known] = np.nan
    compared = np.unique([first[known], second[known]]) if pairwise else np.flatnonzero(known)
    if not known.all():
        lost = means.delete(compared) if len(compared) < len(means) else index[~known]
        warn(
            f"The result for {quoted(lost)} is NaN: it needs a combination of levels that the data lack. Choose "
            "levels with at=, or drop the interaction.",
            DataWarning,
        )
    if pairwise:
        return table if adjust == "none" or not known.any() else _adjusted(table, adjust, len(compared), alpha)
    return table.drop(columns=["statistic", "pvalue"])


def _mean_sites(design: Design, sites: Curves, shares: Array) -> dict[str, Sites]:
    """One site for each mean. A spline's loadings can be averaged, and a walk's times cannot."""
    found = {}
    for term in (term for term in design.terms if term.is_smooth):
        own = sites[term.part][term.label]
        points, loadings = (one.reshape(*shares.shape, -1) for one in (own.points, own.loadings))
        if not isinstance(term.pattern, Spline) and np.ptp(points, axis=1).any():
            raise InputError(
                f"With this family a mean needs one time and copy of {term.text}. Give them in by= or at=, or use "
                "kind='link'."
            )
        found[term.label] = Sites(points[:, 0], np.einsum("ij,ijk->ik", shares, loadings))
    return found


def _on_response_scale(
    fit: Fit, rows: Rows, sites: Curves, shares: Array, table: pd.DataFrame, alpha: float, part: str | None
) -> Sequence[Array]:
    """From the `table` on the link scale. A mean that depends on more than one predictor needs all their errors."""
    design, estimate = fit.design, fit.estimate if any(sites.values()) else fit.estimate.fixed_part()
    if (
        not (likelihood := of_part(design.likelihood, part)).mean_has_parameters
        and not likelihood.family.mean_needs_trials
    ):
        centre, error, lower, upper = table[COLUMNS].to_numpy().T
        return scales.from_link(likelihood, estimate.record.values, (centre, error, lower, upper))
    level, trials = 2 * special.ndtr(-critical_value(alpha, table["df"].to_numpy())), np.median(likelihood.rows.trials)
    rows = replace(
        rows,
        sites=_mean_sites(design, sites, shares),
        sizes=Response(np.zeros(len(rows)), np.full(len(rows), np.round(trials)), np.ones(len(rows))),
    )
    return summarized(design, estimate, estimate.problem.in_basis(rows), "response", level, part)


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


def _averaged_rows(
    design: Design, by: list[str], at: dict[str, Any]
) -> tuple[pd.Index, dict[str, Rows], Curves, Array]:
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


def _adjusted(table: pd.DataFrame, adjust: str, means: int, alpha: float) -> pd.DataFrame:
    """Holm's method has no limits of its own, so it takes Bonferroni's."""
    p, degrees, count = table["pvalue"].to_numpy(), table["df"].to_numpy(), max(int(table["pvalue"].count()), 1)
    critical = critical_value(alpha / count, degrees)
    if adjust == "tukey":
        from scipy.stats import studentized_range

        degrees = np.nan_to_num(degrees, nan=np.nanmin(degrees), posinf=1e6)
        distinct, place = np.unique(np.minimum(degrees, 1e6).round(2), return_inverse=True)
        critical = studentized_range.ppf(1 - alpha, means, distinct)[place] / np.sqrt(2)
        tukey = studentized_range.sf(np.sqrt(2) * table["statistic"].abs(), means, np.minimum(degrees, 1e6))
        # The integral loses its digits in the far tail, where these bounds hold it.
        p = np.clip(tukey, p, count * p)
    elif adjust == "holm":
        order, p = np.argsort(p), p.copy()
        p[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    else:
        p = count * p
    reach = critical * table["se"]
    return table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach, pvalue=np.minimum(p, 1))
