"""Population averages: the mean response if every row had each level of a variable, and its average slope."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hglmm.analysis.differences import SCALES, undone_transform
from hglmm.analysis.groups import BY_SOURCE, By, find_groups, mixes_families, names_of
from hglmm.analysis.multiplicity import adjusted, choose_adjustment, pair_labels
from hglmm.analysis.population import Averages, population_averages
from hglmm.analysis.reference_grid import factor_columns
from hglmm.base.arrays import Array, spans
from hglmm.base.errors import InputError, check_alpha, choose, rows_at
from hglmm.base.kinds import Table
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.families.links import LINKS, Link
from hglmm.observations.parts import DETECTION, MAIN, likelihood_of_part
from hglmm.results import new_rows
from hglmm.results.fit import Fit, checked
from hglmm.results.noted import with_notes
from hglmm.results.tidy import exponentiated
from hglmm.results.wald import Degrees, Wald, critical_value, two_sided
from hglmm.runtime import memory
from hglmm.runtime.threads import blas_threads
from hglmm.tables import table
from hglmm.tables.columns import Kind, numbers
from hglmm.tables.levels import Levels
from hglmm.terms.term import random_terms

_SLOPE_STEP = 1e-3
"""In standard deviations of the variable; or as a share of each value, if all are positive."""
_MOST_MEANS = 2000
_HEAVY, _HOPELESS_LOG, _HOPELESS = 2.0, 20.0, 100.0
"""The latent variance that gets a note under a log link; and that is refused, under that link and under others."""


def average_effects(
    fit: Fit,
    variable: str,
    *,
    by: By = None,
    at: Mapping[str, Any] | None = None,
    new: Table | None = None,
    contrast: str | None = None,
    adjust: str = "tukey",
    df: Degrees = None,
    alpha: float = 0.05,
    part: str | None = None,
    control: Any = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """The mean response in the population if every row had each level of `variable`; or for a number, the average
    slope.

    Random effects are integrated over their distribution, and the other columns keep their own values. Errors are by
    the delta method, and include those of the variances.

    Args:
        fit: Any fit.
        variable: A column of the fixed part.
        by: A column, or several. The rows of each of their groups are averaged apart.
        at: Values to give every row, by column: one, or a list. Those of `variable` become its levels.
        new: The rows to average over; by default those of the fit, each counted by its trials.
        contrast: Compare each pair of levels, as a "difference", a "ratio" or an "odds_ratio".
        adjust: For the pairs' p-values and limits: "tukey", "bonferroni", "holm" or "none".
        df: As in `marginal_means`.
        alpha: One minus the level of the limits.
        part: One part in place of the whole response, as in `predict`.
        control: Compare each other level with this one, by default as a difference and by Dunnett's method.
        cluster: A column, for cluster-robust errors. The model must have no latent terms.
    """
    design, estimate, at = checked(fit).design, fit.estimate, dict(at or {})
    contrast = contrast or (None if control is None else "difference")
    check_alpha(alpha)
    adjust = choose_adjustment(adjust, control)
    choose("column of the fixed part", variable, design.columns([]))
    own = likelihood_of_part(design.likelihood, new_rows.checked_part(design, part))
    unit = undone_transform(fit, contrast and choose("contrast", contrast, SCALES), part)
    if contrast == "odds_ratio" and own.family.scale != "logit" and not unit:
        raise InputError("Odds ratios are of probabilities. For these means use contrast='ratio'.")
    if random_terms(design.terms):
        estimate.require_distribution("distribution of latent effects to average over")
    notes = _notes_on_latent_variance(fit)
    levels = _levels_of(design, variable, at, must_have=contrast is not None)
    if new is None and part == DETECTION:
        new = design.source.iloc[design.read]
    population = _Population.of(design, variable, new, names_of(by), at)
    with blas_threads(estimate.posterior.parallel):
        found = (
            population.slopes(fit, variable, part) if levels is None else population.means(fit, variable, levels, part)
        )
    wald, groups = Wald(design, estimate, df, cluster), population.groups
    found = _with_robust_errors(fit, found, wald, part) if wald.is_robust else found
    if levels is None:
        return with_notes(
            _tested(found, wald, alpha).set_axis(pd.Index([variable]) if groups is None else groups), notes
        )
    labels = pd.Index(levels, name=variable)
    if contrast is None:
        scale = LINKS["identity"] if own.family.labels else own.family.scale_link
        return with_notes(_means_table(found, wald, scale, alpha).set_axis(_crossed(groups, labels)), notes)
    if contrast != "difference" and not unit and (found.estimates <= 0).any():
        raise InputError("A ratio needs means that are all positive. Use contrast='difference'.")
    found = (
        found.through(unit * found.estimates, unit * np.eye(len(found.estimates)))
        if unit
        else _on_scale(found, LINKS[SCALES[contrast]])
    )
    return with_notes(_contrasts_table(found, wald, groups, labels, contrast, control, adjust, alpha), notes)


def _with_robust_errors(fit: Fit, found: Averages, wald: Wald, part: str | None) -> Averages:
    """Return the averages with the cluster-robust covariance, which covers the coefficients and no variance."""
    if fit.design.terms or likelihood_of_part(fit.design.likelihood, part).mean_has_parameters:
        raise InputError(
            "These averages depend on hyperparameters, which have no robust errors. Leave out cluster=, or fit a model "
            "with no latent terms."
        )
    covariance, unknown = found.slopes @ wald.covariance @ found.slopes.T, wald.has_no_error(found.slopes)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return Averages(found.estimates, covariance, found.slopes)


def _notes_on_latent_variance(fit: Fit) -> list[str]:
    """Return a note if the averages rest heavily on the latent variance, and raise if they would be nothing else."""
    design, values = fit.design, fit.estimate.record.values
    terms = [term for term in random_terms(design.terms) if term.part == MAIN]
    variance = sum(float(term.variances(values, design.rows.sites[term.label]).mean()) for term in terms)
    instead = "For the mean of the sampled places or groups themselves, use aggregate(average=True)."
    if design.likelihood.link.whole_line and variance > (_HOPELESS_LOG if fit.link == "log" else _HOPELESS):
        raise InputError(
            f"The latent variance is {variance:,.0f}, as it may be under a field of very long range. An average over "
            f"effects so far beyond those in the data would mean nothing. {instead}"
        )
    if fit.link == "log" and variance > _HEAVY:
        return [
            f"The latent variance of {variance:.2g} multiplies these means by {np.exp(variance / 2):.2g}, so they rest "
            f"on the upper tail of its distribution. {instead}"
        ]
    return []


def _as_list(given: Any) -> list[Any]:
    return list(given) if np.ndim(given) or isinstance(given, range) else [given]


def _levels_of(design: Design, variable: str, at: dict[str, Any], *, must_have: bool) -> list[Any] | None:
    """Return the values that the variable is set to; None for a number that has a slope."""
    if variable in at:
        return _as_list(at[variable])
    column = design.frame[variable].iloc[design.places_of(variable)]
    if variable in factor_columns(design) or (must_have and column.nunique() == 2):
        return Levels.of(column).labels
    if must_have or design.predictors.schema.kinds[variable] is not Kind.NUMBER:
        raise InputError(f"'{variable}' has no levels to compare. Give its values, as in at={{'{variable}': [0, 1]}}.")
    return None


@dataclass(frozen=True)
class _Population:
    """The rows to average over, and the (groups, rows) `shares` that average them. `groups` is None if there is one."""

    frame: pd.DataFrame
    shares: sparse.csr_array
    groups: pd.Index | None

    @classmethod
    def of(cls, design: Design, variable: str, new: Table | None, by: list[str], at: dict[str, Any]) -> "_Population":
        if new is None:
            frame, response = design.source.iloc[design.used], design.likelihood.rows
            counts = response.trials * (response.weights if design.likelihood.counts_rows else 1)
        else:
            frame = _with_any_points(design, table.as_frame(new, "new rows"))
            counts = np.ones(len(frame))
        if not len(frame):
            raise InputError("There are no rows to average over.")
        others = {
            choose("column of the model", name, design.new_columns): _as_list(one)
            for name, one in at.items()
            if name != variable
        }
        copies = [frame.assign(**dict(zip(others, values, strict=True))) for values in product(*others.values())]
        frame, counts = pd.concat(copies), np.tile(counts, len(copies))
        names = list(dict.fromkeys([*by, *(name for name, values in others.items() if len(values) > 1)]))
        codes, groups = find_groups(frame, names, "")
        if variable not in (one.text for one in design.outcome.source_inputs) and mixes_families(design, frame, codes):
            raise InputError(f"An average would mix responses of different families. {BY_SOURCE}")
        shares = sparse.csr_array((counts / np.bincount(codes, counts)[codes], (codes, np.arange(len(codes)))))
        return cls(frame, shares, groups if names else None)

    def _encoded(self, fit: Fit, variable: str, settings: Sequence[Any], part: str | None) -> Rows:
        """Return the rows with the variable at each of the `settings` in turn."""
        design, count = fit.design, len(settings) * self.shares.shape[0]
        if count > _MOST_MEANS:
            raise InputError(f"There would be {count:,} averages. Choose fewer with at=, or fewer groups.")
        size = len(settings) * len(self.frame)
        memory.require(8.0 * size * (3 * len(design.names) + 100), f"Averaging {size:,} rows", "Give a sample as new=.")
        labels, found = new_rows.term_labels(design, None), []
        for setting in settings:
            frame = self.frame.copy(deep=False)
            frame[variable] = setting
            chunks = list(
                new_rows.chunks_to_predict(design, fit.estimate, frame, labels, "response", part, exact=False)
            )
            lost = frame.index.delete(np.concatenate([np.zeros(0, int), *(places for _, places in chunks)]))
            if len(lost):
                raise InputError(
                    f"There is no prediction for {rows_at(lost)} once '{variable}' is set, so there is no average. "
                    "Look "
                    "for missing values, or for a combination of levels that the data lack."
                )
            found += [rows for rows, _ in chunks]
        return Rows.joined(found)

    def means(self, fit: Fit, variable: str, levels: list[Any], part: str | None) -> Averages:
        """Return the averages by group, and within that by level."""
        weights = sparse.csr_array(sparse.kron(sparse.eye_array(len(levels)), self.shares))
        order = np.arange(weights.shape[0]).reshape(len(levels), -1).T.ravel()
        return population_averages(fit, self._encoded(fit, variable, levels, part), weights[order], part)

    def slopes(self, fit: Fit, variable: str, part: str | None) -> Averages:
        """Return each group's average slope, by a central difference."""
        values = numbers(table.select(self.frame, [variable])[variable])
        spread = float(numbers(fit.design.frame[variable].iloc[fit.design.used]).std()) or 1.0
        steps = _SLOPE_STEP * (np.minimum(values, spread) if (values > 0).all() else np.full(len(values), spread))
        # A root or a logarithm may not be defined below the least value.
        below = np.where(values >= 0, np.maximum(values - steps, 0), values - steps)
        weights = self.shares / (values + steps - below)
        rows = self._encoded(fit, variable, [values + steps, below], part)
        return population_averages(fit, rows, sparse.csr_array(sparse.hstack([weights, -weights])), part)


def _with_any_points(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with those of the groups and coordinates that they lack. These are integrated out, so any do."""
    fixed, first = design.columns([]), design.frame.iloc[design.used[0]]
    names = [name for term in random_terms(design.terms) for name in design.point_columns(term)]
    return frame.assign(**{name: first[name] for name in names if name not in frame and name not in fixed})


def _crossed(groups: pd.Index | None, labels: pd.Index) -> pd.Index:
    if groups is None:
        return labels
    levels = [groups.get_level_values(level).repeat(len(labels)) for level in range(groups.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, labels[np.tile(np.arange(len(labels)), len(groups))]])


def _tested(found: Averages, wald: Wald, alpha: float) -> pd.DataFrame:
    """Return the table of the averages, with symmetric limits and the test that each is zero."""
    centre, errors, degrees = found.estimates, found.errors, wald.degrees(found.slopes)
    reach = critical_value(alpha, degrees) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = centre / errors
    columns = {"estimate": centre, "se": errors, "lower": centre - reach, "upper": centre + reach}
    return pd.DataFrame(columns | {"statistic": statistic, "df": degrees, "pvalue": two_sided(statistic, degrees)})


def _on_scale(found: Averages, scale: Link) -> Averages:
    with np.errstate(all="ignore"):
        values: Array = scale(found.estimates)
        return found.through(values, np.diag(1 / scale.slopes(values)[0]))


def _means_table(found: Averages, wald: Wald, scale: Link, alpha: float) -> pd.DataFrame:
    """Return the table of the means, whose limits are symmetric on the `scale`."""
    table = _tested(_on_scale(found, scale), wald, alpha).drop(columns=["statistic", "pvalue"])
    with np.errstate(over="ignore"):
        ends = {end: scale.mean(table[end].to_numpy()) for end in ("lower", "upper")}
    return table.assign(estimate=found.estimates, se=found.errors, **ends)


def _contrasts_table(
    found: Averages,
    wald: Wald,
    groups: pd.Index | None,
    levels: pd.Index,
    contrast: str,
    control: Any,
    adjust: str,
    alpha: float,
) -> pd.DataFrame:
    """Return the table of the pairs of levels within each group, from the averages on the contrast's scale."""
    if len(levels) < 2:
        raise InputError("There is only one mean, so nothing to compare. Give two values or more with at=.")
    first, second, labels = pair_labels(levels, contrast, control)
    count = 1 if groups is None else len(groups)
    between = linalg.block_diag(*[np.eye(len(levels))[first] - np.eye(len(levels))[second]] * count)
    pairs = found.through(between @ found.estimates, between)
    table = _tested(pairs, wald, alpha)
    families = spans(len(table), len(labels))
    table = pd.concat(
        [adjusted(table[own], adjust, len(levels), alpha, pairs.covariance[own, own]) for own in families]
    )
    table = table.set_axis(_crossed(groups, labels.rename("contrast")))
    return table if contrast == "difference" else exponentiated(table)
