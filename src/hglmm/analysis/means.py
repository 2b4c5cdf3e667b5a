"""Estimated marginal means, and their pairwise contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis import differences, tukey
from hglmm.analysis.reference_grid import Curves, averaged_rows
from hglmm.base.arrays import Array
from hglmm.base.errors import DataWarning, InputError, choose, quoted, warn
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.families.base import Response
from hglmm.observations.parts import MAIN, likelihood_of_part
from hglmm.posterior import scales
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS, checked_part, needed_parts, predicted_columns
from hglmm.results.tidy import exponentiated
from hglmm.results.wald import Wald, critical_value
from hglmm.terms.sites import Sites
from hglmm.terms.splines import Spline


def marginal_means(
    fit: Fit,
    by: str | Sequence[str],
    *,
    at: Mapping[str, Any] | None = None,
    kind: str = "response",
    pairwise: bool = False,
    contrast: str | None = None,
    adjust: str = "tukey",
    df: Any = None,
    cluster: Any = None,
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
        contrast: Compare the pairs on the response scale instead: as a "ratio", an "odds_ratio" or a "difference".
        adjust: For the pairs' p-values and limits: "tukey", "bonferroni", "holm" or "none".
        df: "satterthwaite", "kenward-roger", a number, or None for the fit's own degrees of freedom.
        cluster: A column, by name or as an array, for cluster-robust errors.
        alpha: One minus the level of the limits.
        part: One part in place of the whole response, as in `predict`. The link scale is by default the main part's.
    """
    design, by = checked(fit).design, [by] if isinstance(by, str) else list(dict.fromkeys(by))
    choose("kind", kind, ("response", "link"))
    choose("adjustment", adjust, ("tukey", "bonferroni", "holm", "none"))
    pairwise = pairwise or contrast is not None
    index, each, sites, shares = averaged_rows(design, by, dict(at or {}))
    part, wald = checked_part(design, part), Wald(design, fit.estimate, df, cluster)
    curved = contrast is not None and not differences.is_linear(
        fit, choose("contrast", contrast, differences.SCALES), part
    )
    transformed = kind == "response" and not pairwise
    parts = needed_parts(design, "response" if curved or transformed else "link", part)
    if wald.is_robust and (curved or transformed) and _has_further_errors(design, part):
        raise InputError(
            "With this family, robust errors serve the link scale of each part. Use kind='link' or pairwise=True."
        )
    known, means = ~np.isnan(each[MAIN].offset), index
    each = {k: Rows(np.nan_to_num(one.matrix), np.nan_to_num(one.offset), {}) for k, one in each.items()}
    linked = {name: differences.on_link(fit, name, each, sites, shares) for name in parts[: None if curved else 1]}
    found = differences.on_scale(fit, str(contrast), part, linked) if curved else linked[parts[0]]
    rows, offsets, further = found.rows, found.offsets, None if found.further is None else found.further.diagonal()
    matrices = {name: each[name].matrix for name in parts}
    if pairwise:
        if len(index) < 2:
            raise InputError("There is only one mean, so nothing to compare. Give a covariate's values with at=.")
        (first, second), sign = np.triu_indices(len(index), 1), "-" if contrast in (None, "difference") else "/"
        names = [", ".join(map(str, label)) if len(by) > 1 else str(label) for label in index]
        index = pd.Index([f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)])
        rows, offsets, further = found.between(first, second)
        if curved:
            known &= np.all([design.coefficients.estimable(one, name) for name, one in matrices.items()], axis=0)
        known, matrices = known[first] & known[second], {k: one[first] - one[second] for k, one in matrices.items()}
    table = wald.each(rows, -offsets, alpha, further).set_axis(index)
    table[["estimate", "lower", "upper"]] += offsets[:, None]
    if transformed:
        table[COLUMNS] = np.column_stack(
            _on_response_scale(fit, design.reduced(each), sites, shares, table, alpha, part)
        )
    known &= np.all([design.coefficients.estimable(one, name) for name, one in matrices.items()], axis=0)
    table.loc[~known] = np.nan
    compared = np.unique([first[known], second[known]]) if pairwise else np.flatnonzero(known)
    if not known.all():
        lost = means.delete(compared) if len(compared) < len(means) else index[~known]
        warn(
            f"The result for {quoted(lost)} is NaN: it needs a combination of levels that the data lack. Choose "
            "levels with at=, or drop the interaction.",
            DataWarning,
        )
    if not pairwise:
        return table.drop(columns=["statistic", "pvalue"])
    table = table if adjust == "none" or not known.any() else _adjusted(table, adjust, len(compared), alpha)
    return table if contrast in (None, "difference") else exponentiated(table)


def _has_further_errors(design: Design, part: str | None) -> bool:
    """Whether a mean depends on more than its own η."""
    likelihood = likelihood_of_part(design.likelihood, part)
    return likelihood.mean_has_parameters or likelihood.family.mean_needs_trials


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
    design, estimate = fit.design, fit.estimate if any(sites.values()) else fit.estimate.for_fixed_part()
    likelihood = likelihood_of_part(design.likelihood, part)
    if not _has_further_errors(design, part):
        centre, error, lower, upper = table[COLUMNS].to_numpy().T
        return scales.from_link(likelihood, estimate.record.values, (centre, error, lower, upper))
    level, trials = 2 * special.ndtr(-critical_value(alpha, table["df"].to_numpy())), np.median(likelihood.rows.trials)
    rows = replace(
        rows,
        sites=_mean_sites(design, sites, shares),
        sizes=Response(np.zeros(len(rows)), np.full(len(rows), np.round(trials)), np.ones(len(rows))),
    )
    return predicted_columns(design, estimate, rows, "response", level, part)


def _adjusted(table: pd.DataFrame, adjust: str, means: int, alpha: float) -> pd.DataFrame:
    """Holm's method has no limits of its own, so it takes Bonferroni's."""
    p, degrees, count = table["pvalue"].to_numpy(), table["df"].to_numpy(), max(int(table["pvalue"].count()), 1)
    critical = critical_value(alpha / count, degrees)
    if adjust == "tukey":
        degrees = np.minimum(np.nan_to_num(degrees, nan=np.nanmin(degrees)), 1e15)
        distinct, place = np.unique(degrees.round(4), return_inverse=True)
        critical = tukey.critical(alpha, means, distinct)[place] / np.sqrt(2)
        ranges = np.sqrt(2) * np.nan_to_num(table["statistic"].abs().to_numpy(), posinf=1e100)
        p = np.clip(tukey.tail(ranges, means, degrees), p, count * p)
    elif adjust == "holm":
        order, p = np.argsort(p), p.copy()
        p[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    else:
        p = count * p
    reach = critical * table["se"]
    return table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach, pvalue=np.minimum(p, 1))
