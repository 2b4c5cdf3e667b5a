"""The forest plot of a meta-analysis."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from hglmm.base.errors import InputError, check_alpha
from hglmm.base.kinds import PerRow
from hglmm.plot.style import BLUE, GREY, ORANGE, axes, escape_label, plain_log_ticks, response_name
from hglmm.results.fit import Fit, checked
from hglmm.terms.term import random_terms

_MOST_LABELS = 200
_INCHES_PER_ROW, _INCHES_PER_LABEL = 0.2, 0.16


def forest(
    fit: Fit, labels: PerRow | None = None, *, exponentiate: bool = False, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot each row of a model with `se=`, with its confidence interval, as a square whose area is its weight.

    A diamond spans the limits of the model's mean: at the bottom, or beside each row if there are covariates. `labels`
    is a column that names the rows. `exponentiate` shows logarithms as ratios.
    """
    design = checked(fit).design
    check_alpha(alpha)
    if not design.outcome.errors:
        raise InputError("A forest plot needs the known errors of a model with se=. Try plot.random_effects.")
    rows, values = design.likelihood.rows, fit.estimate.record.values
    names = list(design.frame.index[design.used] if labels is None else design.column(labels, "labels"))
    shown = np.exp if exponentiate else np.asarray
    name = f"exp({response_name(fit)})" if exponentiate else response_name(fit)
    is_own_figure = ax is None
    ax = axes(ax, f"{name}, with {100 * (1 - alpha):g}% limits")
    if is_own_figure and len(names) <= _MOST_LABELS:
        cast(Figure, ax.figure).set_figheight(max(1 + _INCHES_PER_ROW * len(names), 3))
    places, reach = np.arange(len(names)), special.ndtri(1 - alpha / 2) / np.sqrt(rows.weights)
    between = sum(term.variances(values, design.rows.sites[term.label]) for term in random_terms(design.terms))
    weights = 1 / (1 / rows.weights + between)
    ax.axvline(float(shown(0)), color=GREY, linewidth=0.8, linestyle=":")
    ax.hlines(places, shown(rows.y - reach), shown(rows.y + reach), color=BLUE, linewidth=1)
    largest = min(90, 1500 / len(names))
    ax.scatter(shown(rows.y), places, largest * weights / weights.max(), BLUE, marker="s", zorder=3)

    means = (
        fit.predict(kind="link", terms=[], alpha=alpha)
        .iloc[design.used][["lower", "estimate", "upper"]]
        .to_numpy(copy=True)
    )
    is_one_mean = np.allclose(means, means[0])
    if is_one_mean and list(fit.params.index) == ["Intercept"]:
        # A lone mean has the limits of the summary's table, which allow for few studies.
        means[0, [0, 2]] = fit.conf_int(alpha).iloc[0] + means[0, 1] - fit.params.iloc[0]
    for place, (lower, centre, upper) in [(len(names), means[0])] if is_one_mean else enumerate(means):
        corners = shown([lower, centre, upper, centre]), place + np.array([0, 0.35, 0, -0.35])
        ax.fill(*corners, color=ORANGE, alpha=1 if is_one_mean else 0.35, linewidth=0)
    if not is_one_mean:
        ax.set_title("diamonds: the model's mean for each row", fontsize="medium")
    names = [*names, "mean"] if is_one_mean else names
    labelled = range(len(names)) if len(names) <= ax.figure.bbox.height / ax.figure.dpi / _INCHES_PER_LABEL else []
    ax.set_yticks(labelled, [escape_label(names[place], 28) for place in labelled])
    ax.set_ylim(len(names) - 0.3, -0.7)
    if exponentiate:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    return ax
