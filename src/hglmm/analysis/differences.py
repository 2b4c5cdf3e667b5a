"""Marginal means as linear combinations of the coefficients, on the link scale or, by the delta method, on another."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hglmm.analysis.reference_grid import Curves
from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.design.predictors import Rows
from hglmm.design.transforms import transform_of
from hglmm.estimators.estimate import Estimate
from hglmm.families.base import Response
from hglmm.families.links import LINKS
from hglmm.observations.parts import MAIN, likelihood_of_part, values_by_row
from hglmm.results import curves
from hglmm.results.fit import Fit

SCALES = {"difference": "identity", "ratio": "log", "odds_ratio": "logit"}
"""The scale on which each contrast is a difference."""
_STEP = 1e-5
"""The relative step of central differences."""


@dataclass(frozen=True)
class Combinations:
    """`rows`·β + `offsets`, for m means. Smooths and the family's parameters add `further` (m, m) to the covariance."""

    rows: Array
    offsets: Array
    further: Array | None = None

    def between(self, first: Index, second: Index) -> tuple[Array, Array, Array | None]:
        """Return the rows, offsets and further variances of the differences `first` − `second`."""
        more = self.further
        variances = None if more is None else more[first, first] + more[second, second] - 2 * more[first, second]
        return self.rows[first] - self.rows[second], self.offsets[first] - self.offsets[second], variances


def on_link(fit: Fit, part: str, each: dict[str, Rows], sites: Curves, shares: Array) -> Combinations:
    """Return one part's marginal means on its link scale. The arguments are those that `averaged_rows` returns."""
    design = fit.design
    rows = design.coefficients.widened(part, each[part].matrix)[:, design.kept]
    if not sites[part]:
        return Combinations(rows, each[part].offset)
    added, covariance = curves.smooths_in_combinations(
        fit.estimate, part, design.reduced(each), sites[part], linalg.block_diag(*shares)
    )
    return Combinations(rows, each[part].offset + added, covariance)


def undone_transform(fit: Fit, contrast: str | None, part: str | None) -> float | None:
    """Return the factor that takes a difference of means to the log of this ratio, where the formula has transformed
    the response; None where it has not. The ratio of a logged response is of geometric means."""
    response = fit.design.formula.response
    transform = transform_of(response)
    if transform.scale == "identity" or contrast in (None, "difference") or part not in (None, MAIN):
        return None
    if transform.scale != SCALES[str(contrast)] or fit.link != "identity" or fit.design.likelihood.family.has_own_mean:
        raise InputError(
            f"The response is {response.text}, so contrast='{contrast}' would not be that of the original values. Use "
            "contrast='difference'. A ratio needs log(y) or a log link, and an odds ratio logit(p) or a logit link."
        )
    return transform.unit


def is_linear(fit: Fit, contrast: str, part: str | None) -> bool:
    """Whether the contrast is a difference on the link scale, up to any `undone_transform`."""
    own = likelihood_of_part(fit.design.likelihood, part)
    if undone_transform(fit, contrast, part):
        return True
    if own.family.cut_names and (contrast, own.link.name) != ("odds_ratio", "logit"):
        raise InputError(
            "An ordinal model's contrasts are odds ratios under the logit link, or else on the link scale."
        )
    return SCALES[contrast] == own.link.name and (bool(own.family.cut_names) or not own.family.has_own_mean)


def on_scale(
    fit: Fit, contrast: str, part: str | None, linked: dict[str, Combinations], sizes: Response
) -> Combinations:
    """Return the means on the contrast's scale, linearized at the estimate, from each part's on its link scale."""
    estimate = fit.estimate
    own = likelihood_of_part(fit.design.likelihood, part)
    scale = LINKS[SCALES[contrast]]
    if contrast == "odds_ratio" and own.family.scale != "logit":
        raise InputError("Odds ratios are of probabilities. For these means use contrast='ratio'.")
    if len(linked) > len(estimate.blocks) and any(one.further is not None for one in linked.values()):
        raise InputError("With smooths, this model's means can be compared one part at a time. Give part=.")
    beta = estimate.coefficients
    values = estimate.record.values
    lead = next(iter(linked))
    centres = {name: one.rows @ beta + one.offsets for name, one in linked.items()}
    ones = np.ones(len(centres[lead]))
    own = replace(own, rows=sizes, varying={})

    def means(predictors: dict[str, Array], at: Values) -> Array:
        found = own.mean(predictors[lead], values_by_row(own.family, at, predictors) if lead == MAIN else at)
        if contrast != "difference" and (found <= 0).any():
            raise InputError("A ratio needs means that are all positive. Use contrast='difference'.")
        return scale(found)

    rows = np.zeros_like(linked[lead].rows)
    further = np.zeros((len(ones), len(ones)))
    for name, one in linked.items():
        step = _STEP * (own.unit if name == lead else 1)
        up, down = (means(centres | {name: centres[name] + move}, values) for move in (step, -step))
        slope = (up - down) / (2 * step)
        rows += slope[:, None] * one.rows
        if one.further is not None:
            further += one.further * np.outer(slope, slope)
    if items := [item for item in own.parameters if own.mean_has_parameters and item.name in estimate.record.free]:
        steps = {item.name: _STEP * float(item.scale.slope(values[item.name])) for item in items}
        further += _covariance_from_family(estimate, rows, lambda at: means(centres, at), steps)
    return Combinations(rows, means(centres, values) - rows @ beta, further if further.any() else None)


def _covariance_from_family(
    estimate: Estimate, rows: Array, means: Callable[[Values], Array], steps: dict[str, float]
) -> Array:
    """Return what the family's parameters add to the covariance of the means, by the delta method."""
    values = estimate.record.values
    size = len(estimate.coefficients)
    above = [means(values | {name: values[name] + step}) / step for name, step in steps.items()]
    below = [means(values | {name: values[name] - step}) / step for name, step in steps.items()]
    slopes = np.subtract(above, below).T / 2
    joint = estimate.covariance_with(list(steps))[:, size:]
    cross = rows @ estimate.basis @ joint[:size] @ slopes.T
    return cross + cross.T + slopes @ joint[size:] @ slopes.T
