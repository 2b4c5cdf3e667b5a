"""Estimated marginal means, and their pairwise contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis import differences, roles
from hglmm.analysis.groups import names_of
from hglmm.analysis.multiplicity import adjusted, choose_adjustment, pair_labels
from hglmm.analysis.reference_grid import Curves, averaged_rows, factor_columns
from hglmm.base.arrays import Array, Index
from hglmm.base.errors import DataWarning, InputError, choose, quoted, warn
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.families.base import Response
from hglmm.observations.parts import MAIN, likelihood_of_part
from hglmm.posterior import scales
from hglmm.results.fit import Fit, checked
from hglmm.results.new_rows import checked_part, needed_parts
from hglmm.results.noted import with_notes
from hglmm.results.prediction import COLUMNS, as_users_link, has_exact_limits, predictive_at, with_exact_limits
from hglmm.results.tidy import exponentiated
from hglmm.results.wald import Wald, critical_value
from hglmm.tables.levels import Levels
from hglmm.terms.sites import Sites
from hglmm.terms.splines import Spline
from hglmm.terms.term import random_terms

_MOST_VALUES = 50
_CONDITIONAL = (
    "These are for a typical unit, whose latent effects are zero. They are not averages over the population; "
    "hglmm.average_effects gives those."
)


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
    within: str | Sequence[str] | None = None,
    control: Any = None,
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
        adjust: For the pairs' p-values and limits: "tukey", "dunnett", "bonferroni", "holm" or "none".
        df: "satterthwaite", "kenward-roger", a number, or None for the fit's own degrees of freedom.
        cluster: A column, by name or as an array, for cluster-robust errors.
        alpha: One minus the level of the limits.
        part: One part in place of the whole response, as in `predict`. The link scale is by default the main part's.
        within: A column, or several, within each level of which the means are given, compared and adjusted.
        control: Compare each other mean with this level of `by`. The default adjustment is then Dunnett's.
    """
    design, by, within = checked(fit).design, names_of(by if isinstance(by, str) else list(by)), names_of(within)
    if both := set(by) & set(within):
        raise InputError(f"{quoted(both)} cannot be both compared, in by, and held, in within.")
    choose("kind", kind, ("response", "link"))
    adjust = choose_adjustment(adjust, control)
    at = _values_seen(design, [name for name in within if name not in (at or {})]) | dict(at or {})
    grid = _Means(fit, *averaged_rows(design, by and [*within, *by], at))
    part, wald = checked_part(design, part), Wald(design, fit.estimate, df, cluster)
    pairwise = pairwise or control is not None
    if pairwise or contrast is not None:
        table = _pairs(grid, wald, _Comparisons(contrast, adjust, within, control), alpha, part)
    else:
        table = _means(grid, wald, kind, alpha, part, may_mend=df is None and cluster is None)
    on_response_scale = contrast is not None or (kind == "response" and not pairwise)
    is_curved = design.likelihood.link.name != "identity" or bool(design.rows.others)
    notes = [_CONDITIONAL] if on_response_scale and is_curved and random_terms(design.terms) else []
    return with_notes(table, notes + _notes_on_numbered_visits(design, within))


def _notes_on_numbered_visits(design: Design, within: Sequence[str]) -> list[str]:
    """Return a note if visits are levels in the residual covariance, but a number in the mean."""
    visits = {roles.levels_column(design, term) for term in design.terms if term.is_residual}
    return [
        f"'{name}' is a number in the formula, so these follow its fitted trend. For a separate estimate at each "
        f"visit, write C({name}) there."
        for name in within
        if name in visits and name not in factor_columns(design)
    ]


def _values_seen(design: Design, within: Sequence[str]) -> dict[str, Any]:
    """Return the distinct values of each covariate among `within`, which would otherwise stand at its mean."""
    covariates = set(design.columns([])) - set(factor_columns(design))
    found = {name: Levels.of(design.frame[name].iloc[design.used]).labels for name in within if name in covariates}
    for name, values in found.items():
        if len(values) > _MOST_VALUES:
            raise InputError(f"'{name}' has {len(values):,} values to compare within. Choose some with at=.")
    return found


class _Means:
    """The rows of the design that the means stand for. The arguments after `fit` are what `averaged_rows` returns."""

    def __init__(self, fit: Fit, labels: pd.Index, each: dict[str, Rows], sites: Curves, shares: Array) -> None:
        self.fit, self.labels, self.sites, self.shares = fit, labels, sites, shares
        self.exist = ~np.isnan(each[MAIN].offset)
        """Which means the nesting of the factors allows."""
        self.sizes = cast(Response, each[MAIN].sizes)
        self.each = {k: Rows(np.nan_to_num(one.matrix), np.nan_to_num(one.offset), {}) for k, one in each.items()}

    def on_link(self, part: str) -> differences.Combinations:
        return differences.on_link(self.fit, part, self.each, self.sites, self.shares)

    def estimable(self, parts: Sequence[str], first: Index | slice = slice(None), second: Index | None = None) -> Array:
        """Return which means the data determine in these parts; or which differences between pairs of them."""
        found = []
        for part in parts:
            matrix = self.each[part].matrix
            rows = matrix[first] if second is None else matrix[first] - matrix[second]
            found.append(self.fit.design.coefficients.estimable(rows, part))
        return np.all(found, axis=0)

    @property
    def has_one_site_each(self) -> bool:
        """Whether each mean is a prediction at one site. A spline's loadings can be averaged, and a walk's times
        not."""
        walks = [term for term in self.fit.design.terms if term.is_smooth and not isinstance(term.pattern, Spline)]
        points = (self.sites[term.part][term.label].points.reshape(*self.shares.shape, -1) for term in walks)
        return not any(np.ptp(one, axis=1).any() for one in points)

    def as_rows(self) -> Rows:
        """Return the means as rows to predict, with the median number of trials."""
        design, sites = self.fit.design, {}
        if not self.has_one_site_each:
            raise InputError(
                "With this family a mean needs one time and copy of each random walk. Give them in by= or at=, or use "
                "kind='link'."
            )
        for label, own in (item for of_part in self.sites.values() for item in of_part.items()):
            points, loadings = (one.reshape(*self.shares.shape, -1) for one in (own.points, own.loadings))
            sites[label] = Sites(points[:, 0], np.einsum("ij,ijk->ik", self.shares, loadings))
        return replace(design.reduced(self.each), sites=sites, sizes=self.sizes)


def _tested(wald: Wald, rows: Array, offsets: Array, further: Array | None, alpha: float) -> pd.DataFrame:
    table = wald.each(rows, -offsets, alpha, further)
    table[["estimate", "lower", "upper"]] += offsets[:, None]
    return table


def _means(grid: _Means, wald: Wald, kind: str, alpha: float, part: str | None, *, may_mend: bool) -> pd.DataFrame:
    """Return the table of the means. If it `may_mend`, the limits respect one-sided rows as those of `predict` do."""
    design, estimate = grid.fit.design, grid.fit.estimate
    parts = needed_parts(design, kind, part)
    if kind == "response":
        _require_own_errors(design, wald, part)
    found = grid.on_link(parts[0])
    further = None if found.further is None else found.further.diagonal()
    table = _tested(wald, found.rows, found.offsets, further, alpha).set_axis(grid.labels)
    # This alpha gives a normal distribution the limits of each mean's own t distribution.
    alphas = 2 * special.ndtr(-critical_value(alpha, table["df"].to_numpy()))
    summary = cast(scales.Summary, tuple(table[COLUMNS].to_numpy().T))
    if kind == "response":
        summary = _on_response_scale(grid, summary, alphas, part)
    if (
        may_mend
        and any(grid.sites.values())
        and grid.has_one_site_each
        and not estimate.diverges
        and has_exact_limits(estimate)
    ):
        rows = as_users_link(design, grid.as_rows()) if kind == "link" else grid.as_rows()
        with np.errstate(all="ignore"):
            summary = with_exact_limits(
                summary, predictive_at(design, estimate, rows, part, exact=True).summary(kind, alphas)
            )
    table[COLUMNS] = np.column_stack(summary)
    known = grid.exist & grid.estimable(parts)
    table.loc[~known] = np.nan
    _warn_of_unknown(grid.labels[~known])
    return table.drop(columns=["statistic", "pvalue"])


class _Comparisons(NamedTuple):
    """The arguments of `marginal_means` that say which means to compare, and how."""

    contrast: str | None
    adjust: str
    within: list[str]
    control: object


def _pairs(grid: _Means, wald: Wald, asked: _Comparisons, alpha: float, part: str | None) -> pd.DataFrame:
    """Return the table of the contrasts between pairs of means."""
    fit, exist, contrast = grid.fit, grid.exist, asked.contrast
    is_linear = contrast is None or differences.is_linear(fit, choose("contrast", contrast, differences.SCALES), part)
    parts = needed_parts(fit.design, "link" if is_linear else "response", part)
    if is_linear:
        found = grid.on_link(parts[0])
    else:
        _require_own_errors(fit.design, wald, part)
        found = differences.on_scale(fit, str(contrast), part, {name: grid.on_link(name) for name in parts}, grid.sizes)
        exist = exist & grid.estimable(parts)
    held = grid.labels.droplevel(list(range(len(asked.within), grid.labels.nlevels))).unique() if asked.within else [0]
    count = len(grid.labels) // len(held)
    if count < 2:
        raise InputError("There is only one mean, so nothing to compare. Give a covariate's values with at=.")
    first, second, labels = pair_labels(grid.labels[:count].droplevel(asked.within), contrast, asked.control)
    tables = []
    for start in range(0, len(grid.labels), count):
        ours, theirs, means = start + first, start + second, grid.labels[start : start + count]
        table = _tested(wald, *found.between(ours, theirs), alpha).set_axis(labels)
        known = exist[ours] & exist[theirs] & grid.estimable(parts, ours, theirs)
        table.loc[~known] = np.nan
        compared = np.unique([first[known], second[known]])
        _warn_of_unknown(means.delete(compared) if len(compared) < count else labels[~known])
        covariance = _covariance_of_pairs(fit, wald, found, ours, theirs) if asked.adjust == "dunnett" else None
        tables.append(adjusted(table, asked.adjust, len(compared), alpha, covariance))
    table = pd.concat(tables, keys=list(held), names=[*asked.within, "contrast"]) if asked.within else tables[0]
    if contrast in (None, "difference"):
        return table
    table[COLUMNS] *= differences.undone_transform(fit, contrast, part) or 1.0
    return exponentiated(table)


def _covariance_of_pairs(fit: Fit, wald: Wald, means: differences.Combinations, first: Index, second: Index) -> Array:
    signs = np.eye(len(means.rows))[first] - np.eye(len(means.rows))[second]
    rows = signs @ means.rows @ fit.estimate.basis
    return rows @ wald.covariance @ rows.T + (0 if means.further is None else signs @ means.further @ signs.T)


def _warn_of_unknown(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"The result for {quoted(labels)} is NaN: it needs a combination of levels that the data lack. Choose "
            "levels with at=, or drop the interaction.",
            DataWarning,
        )


def _require_own_errors(design: Design, wald: Wald, part: str | None) -> None:
    if wald.is_robust and _has_further_errors(design, part):
        raise InputError(
            "With this family, robust errors serve the link scale of each part. Use kind='link' or pairwise=True."
        )


def _has_further_errors(design: Design, part: str | None) -> bool:
    """Whether a mean depends on more than its own η."""
    likelihood = likelihood_of_part(design.likelihood, part)
    return likelihood.mean_has_parameters or likelihood.family.mean_needs_trials


def _on_response_scale(grid: _Means, on_link: scales.Summary, alphas: Array, part: str | None) -> scales.Summary:
    """Return the means on the response scale. One that depends on more than one predictor needs all their errors."""
    design, estimate = grid.fit.design, grid.fit.estimate
    if not _has_further_errors(design, part):
        return scales.from_link(likelihood_of_part(design.likelihood, part), estimate.record.values, on_link)
    estimate = estimate if any(grid.sites.values()) else estimate.for_fixed_part()
    return predictive_at(design, estimate, grid.as_rows(), part, exact=False).response(alphas)
