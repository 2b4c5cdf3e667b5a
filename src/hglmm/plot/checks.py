"""Plots that show whether a fit can be trusted."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special
from scipy.interpolate import CubicSpline, RectBivariateSpline

from hglmm.analysis.profiles import profile
from hglmm.analysis.variogram import variogram as empirical_variogram
from hglmm.base.arrays import Array, generator
from hglmm.base.errors import UnavailableError, choose
from hglmm.base.kinds import Seed
from hglmm.plot.lines import positions
from hglmm.plot.outliers import mark_outliers
from hglmm.plot.style import BLUE, CYCLE, GREY, ORANGE, axes, escape_label, legend_label
from hglmm.results import left_out
from hglmm.results.fit import Fit, checked
from hglmm.tables.columns import Kind, kind_of


def residuals(
    fit: Fit, against: str = "fitted", *, kind: str | None = None, seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """Residuals against the "fitted" values, against "normal" quantiles, or against a column.

    By default they are leave-one-out residuals, which are standard normal under the model; the fitted values are then
    those from the other rows too. A fit with no distribution gets Pearson's."""
    estimate, rng = checked(fit).estimate, generator(seed)
    try:
        values, kind = fit.used_residuals(kind or "leave_one_out", rng), kind or "leave_one_out"
    except UnavailableError:
        values, kind = fit.used_residuals(kind or "pearson"), kind or "pearson"
    eta, label = estimate.record.eta, "fitted value"
    if kind == "leave_one_out" and against == "fitted":
        eta, label = np.full(len(values), np.nan), "prediction from the other rows"
        for rows, predictive in left_out.predictives(estimate):
            eta[rows] = predictive.mixture.mean
    size = 6 if len(values) < 1000 else 2
    dots: dict[str, Any] = {"color": BLUE, "alpha": 0.7, "markersize": size, "rasterized": len(values) > 1000}
    titles = {"normal": "normal quantile", "fitted": f"{label}, {fit.link} scale"}
    ax = axes(ax, titles.get(against, against), f"{kind.replace('_', '-')} residual")
    if against == "normal":
        ends = special.ndtri(0.5 / np.isfinite(values).sum()) * np.array([1, -1])
        ax.plot(ends, ends, color=GREY, linestyle="--")
        quantiles = np.zeros(len(values))
        for source in fit.design.likelihood.sources:
            own = pd.Series(values[source.rows])
            quantiles[source.rows] = special.ndtri((own.rank(method="first") - 0.5) / own.count())
        order = np.argsort(values)[: np.isfinite(values).sum()]
        _dots_by_source(ax, fit, pd.Series(quantiles).iloc[order], values[order], dots)
        return mark_outliers(ax, quantiles, values, keep=ends)
    x = pd.Series(eta) if against == "fitted" else fit.design.column(against, "against")
    ax.axhline(0, color=GREY, linestyle="--")
    places = x.astype(object).map(escape_label) if kind_of(x) in (Kind.FACTOR, Kind.BOOLEAN) else positions(x)
    places = np.asarray(places)
    _dots_by_source(ax, fit, pd.Series(places), values, dots)
    if against == "fitted":
        mark_outliers(ax, places, values, axis="x")
    return mark_outliers(ax, places, values)


def _dots_by_source(ax: Axes, fit: Fit, x: pd.Series, y: Array, dots: dict[str, Any]) -> Axes:
    """Draw the dots in a colour for each source, if there are a few. The index of `x` has their places among the
    rows."""
    sources = fit.design.likelihood.sources
    if not 1 < len(sources) <= len(CYCLE):
        ax.plot(x.to_numpy(), y, ".", **dots)
        return ax
    for colour, (label, rows, _) in zip(CYCLE, sources, strict=False):
        own = x.index.isin(np.asarray(rows))
        ax.plot(x.to_numpy()[own], y[own], ".", **dict[str, Any](dots, color=colour, label=legend_label(label)))
    ax.legend(frameon=False)
    return ax


def variogram(
    fit: Fit, coords: Sequence[str] | None = None, *, kind: str = "marginal", ax: Axes | None = None, **options: Any
) -> Axes:
    """The empirical variogram, with what the model expects. The options are those of `hglmm.variogram`."""
    found = empirical_variogram(fit, coords, kind=kind, **options)
    scale = f", {fit.link} scale" if kind == "marginal" else f" of {kind} residuals"
    ax, x = axes(ax, "distance", f"semivariance{scale}"), found["distance"]
    ax.scatter(x, found["semivariance"], 12 + 50 * found["pairs"] / found["pairs"].max(), BLUE, label="data")
    if "lower" in found:
        lower, upper = found["lower"], found["upper"]
        ax.fill_between(x, lower, upper, color=ORANGE, alpha=0.15, linewidth=0, label="95% of simulations")
    if "fitted" in found:
        ax.plot(x, found["fitted"], color=ORANGE, label="model")
        ax.legend(frameon=False, loc="lower right")
    ax.set(xlim=(0, None), ylim=(0, 1.1 * ax.dataLim.y1))
    return ax


def surface(fit: Fit, names: str | Sequence[str] | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The profile log-likelihood over one or two hyperparameters, by default the first free ones, with the 95%
    limit dashed. The options are those of `hglmm.profile`."""
    grid = profile(fit, checked(fit).estimate.record.free[:2] if names is None else names, surface=True, **options)
    names, drops = list(grid.columns[:-1]), grid["llf"] - fit.llf
    ax = axes(ax, names[0], (*names, "log-likelihood, less its maximum")[1])
    limit = -special.chdtri(len(names), 0.05) / 2
    if len(names) == 1:
        ax.plot(grid[names[0]], drops, color=BLUE)
        ax.axhline(limit, color=GREY, linestyle="--")
    else:
        image = _finer(grid.assign(llf=drops).pivot_table("llf", names[1], names[0]))
        filled = ax.contourf(image.columns, image.index, image, np.linspace(-10, 0, 11), cmap="viridis", extend="min")
        ax.contour(image.columns, image.index, image, [limit], colors="black", linestyles="--", linewidths=1)
        ax.plot(*fit.hyperparams[names], "o", color="white", markeredgecolor="black")
        ax.figure.colorbar(filled, ax=ax, label="log-likelihood, less its maximum")
    for name, set_scale in zip(names, (ax.set_xscale, ax.set_yscale), strict=False):
        if grid[name].max() > 15 * grid[name].min() > 1e-4 * grid[name].max():
            set_scale("log")
    return ax


def _finer(image: pd.DataFrame) -> pd.DataFrame:
    """Interpolated by cubics, since a narrow ridge on a coarse grid looks like a string of peaks."""
    if image.isna().any().any() or min(image.shape) < 4:
        return image
    steps = [np.arange(size) for size in image.shape]
    fine = [np.linspace(0, size - 1, 80) for size in image.shape]
    labels = [CubicSpline(*known)(at) for *known, at in zip(steps, (image.index, image.columns), fine, strict=True)]
    return pd.DataFrame(np.minimum(RectBivariateSpline(*steps, image)(*fine), 0), *labels)


def traces(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of one parameter; by default the one with the smallest effective sample size."""
    draws = dict(checked(fit).named_draws())
    name = fit.diagnostics["ess"].idxmin() if name is None else choose("parameter", name, draws)
    ax = axes(ax, "draw", name)
    for place, (chain, colour) in enumerate(zip(draws[name], cycle(CYCLE), strict=False)):
        ax.plot(chain, color=colour, linewidth=0.5, alpha=0.8, label=f"chain {place}")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def cloning(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The scaled largest eigenvalue by number of clones. It falls as 1/K where every parameter is estimable."""
    found = checked(fit).cloning_diagnostics
    ax = axes(ax, "clones, K", "scaled largest eigenvalue")
    ax.loglog(found.index, found["eigenvalue"], "o-", color=BLUE, label="posterior")
    ax.loglog(found.index, found["expected"], "--", color=ORANGE, label="1/K")
    ax.axhline(0.05, color=GREY, linestyle=":", label="0.05")
    ax.set_xticks(found.index, list(map(str, found.index)))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    return ax
