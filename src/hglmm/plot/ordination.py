"""The biplot of a model with latent factors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError
from hglmm.plot.style import BLUE, GREY, ORANGE, axes, escape_label
from hglmm.results import effects, loadings
from hglmm.results.fit import Fit, checked


def ordination(fit: Fit, label: str | None = None, *, most_labels: int = 15, ax: Axes | None = None) -> Axes:
    """Plot the sites' scores as dots and the levels' loadings as lines, on the first two principal axes.

    Levels whose lines point the same way occur together. The `most_labels` longest lines are named.
    """
    term = loadings.term_with_loadings(checked(fit).design, label)
    root = term.amplitude.root(term.own(fit.estimate.record.values))[0]
    if root.shape[1] < 2:
        raise InputError(f"{term.text} has one factor, and a biplot needs two. Try plot.random_effects or plot.field.")
    points = term.pattern.support(fit.design.rows.sites[term.label].points)
    scores = effects.at_points(fit.estimate, term, points, 0.05)[:, 0].reshape(len(points), -1)
    _, sizes, turn = np.linalg.svd(root, full_matrices=False)
    # Each axis points towards the level that loads most on it.
    turn *= np.sign([column[np.abs(column).argmax()] for column in turn @ root.T])[:, None]
    root, scores = (one @ turn[:2].T for one in (root, scores))
    shares = sizes**2 / (sizes**2).sum()
    ax = axes(ax, *(f"axis {place + 1}: {shares[place]:.0%} of the term's variance" for place in range(2)))
    ax.axhline(0, color=GREY, linewidth=0.6, linestyle=":")
    ax.axvline(0, color=GREY, linewidth=0.6, linestyle=":")
    ax.plot(*scores.T, "o", color=BLUE, alpha=0.6, markersize=4 if len(scores) < 500 else 1.5, label="scores")
    lengths = np.linalg.norm(root, axis=1)
    stretch = np.linalg.norm(scores, axis=1).max() / lengths.max()
    ends = stretch * root
    lines = np.stack([0 * ends, ends, np.nan * ends], axis=1).reshape(-1, 2)
    ax.plot(*lines.T, color=ORANGE, linewidth=0.7, alpha=0.7, label=f"loadings × {stretch:.2g}")
    _name_levels(ax, term.amplitude.names, ends, most_labels)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.15)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _name_levels(ax: Axes, names: Sequence[str], ends: Array, most: int) -> None:
    """Name the longest lines. A name that would overlap another is moved down; or of many levels, left out."""
    lengths = np.linalg.norm(ends, axis=1)
    room, placed = lengths.max() * np.array([0.3, 0.07]), np.zeros((0, 2))
    for level in np.argsort(-lengths):
        at = ends[level].copy()
        while len(names) <= most and (np.abs(placed - at) < room).all(axis=1).any():
            at[1] -= room[1] / 2
        if len(placed) < most and not (np.abs(placed - at) < room).all(axis=1).any():
            placed, side = np.vstack([placed, at]), "left" if at[0] >= 0 else "right"
            ax.text(at[0], at[1], escape_label(names[level], 18), size="small", ha=side, va="center")
