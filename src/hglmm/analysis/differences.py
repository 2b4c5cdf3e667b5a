"""Marginal means as linear combinations of the coefficients, on the link scale or, by the delta method, on another."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hglmm.analysis.reference_grid import Curves
from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.design.predictors import Rows
from hglmm.families.base import Response
from hglmm.families.links import LINKS
from hglmm.observations.parts import MAIN, likelihood_of_part, values_by_row
from hglmm.results import curves
from hglmm.results.fit import Fit

SCALES = {"difference": "identity", "ratio": "log", "odds_ratio": "logit"}
"""The scale on which each contrast is a difference."""
_LOGARITHM = re.compile(r"(np\.)?log\(\s*([\w.]+|`[^`]+`)\s*\)")
_STEP = 1e-5


@dataclass(frozen=True)
class Combinations:
    """`rows`·β + `offsets`, for m means. Smooths and the family's parameters add `further` (m, m) to the covariance."""

    rows: Array
    offsets: Array
    further: Array | None = None

    def between(self, first: Index, second: Index) -> tuple[Array, Array, Array | None]:
        """The rows, offsets and further variances of differences."""
        more = self.further
        variances = None if more is None else more[first, first] + more[second, second] - 2 * more[first, second]
        return self.rows[first] - self.rows[second], self.offsets[first] - self.offsets[second], variances


def on_link(fit: Fit, part: str, each: dict[str, Rows], sites: Curves, shares: Array) -> Combinations:
    design = fit.design
    rows = design.coefficients.widened(part, each[part].matrix)[:, design.kept]
    if not sites[part]:
        return Combinations(rows, each[part].offset)
    added, covariance = curves.smooths_in_combinations(
        fit.estimate, part, design.reduced(each), sites[part], linalg.block_diag(*shares)
    )
    return Combinations(rows, each[part].offset + added, covariance)


def is_linear(fit: Fit, contrast: str, part: str | None) -> bool:
    """Whether the contrast is a difference on the link scale. That of a logged response is of geometric means."""
    own = likelihood_of_part(fit.design.likelihood, part)
    if own.link.name == "identity" and _LOGARITHM.fullmatch(fit.design.formula.response.text):
        return contrast != "odds_ratio"
    if own.family.cut_names and (contrast, own.link.name) != ("odds_ratio", "logit"):
        raise InputError(
            "An ordinal model's contrasts are odds ratios under the logit link, or else on the link scale."
        )
    return SCALES[contrast] == own.link.name and (bool(own.family.cut_names) or not own.family.has_own_mean)


def on_scale(fit: Fit, contrast: str, part: str | None, linked: dict[str, Combinations]) -> Combinations:
    """The tangents at the estimate to the means on the contrast's scale, from each part's on its link."""
    estimate, own, scale = fit.estimate, likelihood_of_part(fit.design.likelihood, part), LINKS[SCALES[contrast]]
    if contrast == "odds_ratio" and own.family.scale != "logit":
        raise InputError("Odds ratios are of probabilities. For these means use contrast='ratio'.")
    if len(linked) > len(estimate.blocks) and any(one.further is not None for one in linked.values()):
        raise InputError("With smooths, this model's means can be compared one part at a time. Give part=.")
    beta, values, lead = estimate.coefficients, estimate.record.values, next(iter(linked))
    centres = {name: one.rows @ beta + one.offsets for name, one in linked.items()}
    ones = np.ones(len(centres[lead]))
    own = replace(own, rows=Response(0 * ones, np.round(np.median(own.rows.trials)) * ones, ones), varying={})

    def means(predictors: dict[str, Array], at: Values) -> Array:
        found = own.mean(predictors[lead], values_by_row(own.family, at, predictors) if lead == MAIN else at)
        if contrast != "difference" and (found <= 0).any():
            raise InputError("A ratio needs means that are all positive. Use contrast='difference'.")
        return scale(found)

    rows, further = np.zeros_like(linked[lead].rows), np.zeros((len(ones),) * 2)
    for name, one in linked.items():
        step = _STEP * (own.unit if name == lead else 1)
        up, down = (means(centres | {name: centres[name] + move}, values) for move in (step, -step))
        slope = (up - down) / (2 * step)
        rows += slope[:, None] * one.rows
        further += 0 if one.further is None else one.further * np.outer(slope, slope)
    if items := [item for item in own.parameters if own.mean_has_parameters and item.name in estimate.record.free]:
        steps = {item.name: _STEP * float(item.scale.slope(values[item.name])) for item in items}
        above, below = (
            [means(centres, values | {k: values[k] + sign * h}) / h for k, h in steps.items()] for sign in (1, -1)
        )
        slopes, joint = np.subtract(above, below).T / 2, estimate.covariance_with(list(steps))[:, len(beta) :]
        cross = rows @ estimate.basis @ joint[: len(beta)] @ slopes.T
        further += cross + cross.T + slopes @ joint[len(beta) :] @ slopes.T
    return Combinations(rows, means(centres, values) - rows @ beta, further if further.any() else None)
