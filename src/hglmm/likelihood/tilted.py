"""Each row's posterior with its site replaced by its true density: N(η; m, v) · p(y | η) / site(η).

A site is exp(a·(η − m) − τ·(η − m)²/2), which is 1 at m. All arrays are (n,).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.observations.likelihood import Likelihood

_RULES = ((0.1, 6), (0.25, 10), (0.45, 14), (0.7, 21), (1.2, 33), (2.4, 65), (4.8, 129), (np.inf, 257))
"""The nodes that keep the error near 1e-7, for a standard deviation up to so many of the density's own scale."""
_MOST_HERMITE = 21
"""Beyond this an even grid is the better rule: Hermite's nodes grow dense only as the root of their number."""
_REACH = 9.0
"""Of that grid, in standard deviations. Where the density is flat, the tail is the cavity's, and so a long one."""
_POINT = 1e-7
"""A variance below this share of the density's own is as good as none, and 1/v′ − 1/v would be rounding."""
_MOST_CHANGE = 10.0
"""The factor by which one update may change a variance. Beyond it the nodes have missed the mass."""
_CELLS = 60_000
"""Rows times nodes in one pass, so that its arrays stay in the cache."""


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes z and log weights for the standard normal."""
    if count <= _MOST_HERMITE:
        nodes, weights = special.roots_hermitenorm(count)
        return nodes, np.log(weights / weights.sum())
    nodes = np.linspace(-_REACH, _REACH, count)
    return nodes, special.log_softmax(-(nodes**2) / 2)


@dataclass(frozen=True)
class Tilted:
    """`local` marks the rows that keep Laplace's expansion about m."""

    likelihood: Likelihood
    values: Values
    means: Array
    variances: Array
    score: Array
    curvature: Array
    local: Array

    @property
    def _is_local(self) -> Array:
        return self.local | ~(self.variances * np.maximum(self.curvature, self.likelihood.unit**-2) > _POINT)

    def _pieces(self) -> Iterator[tuple[Index, Likelihood, Array, Array, Array, Array]]:
        """For some rows at a time: their places and likelihood, the nodes z (k,), η there and its probabilities
        (rows, k), and the log of their mass Z."""
        deviations = np.sqrt(np.maximum(self.variances, 0))
        levels = np.searchsorted([reach for reach, _ in _RULES], deviations / self.likelihood.smoothness)
        levels[self._is_local] = -1
        for level in np.unique(levels[levels >= 0]):
            (nodes, log_weights), chosen = _rule(_RULES[level][1]), np.flatnonzero(levels == level)
            for rows in (chosen[part] for part in spans(len(chosen), _CELLS // len(nodes))):
                gaps, own = deviations[rows, None] * nodes, self.likelihood.take(rows).as_column()
                eta = self.means[rows, None] + gaps
                logs = own.log_density(eta, self.values) + log_weights
                logs -= gaps * (self.score[rows, None] - self.curvature[rows, None] / 2 * gaps)
                # A link may leave the range of the mean, where there is no mass.
                logs[np.isnan(logs)] = -np.inf
                top = logs.max(axis=1)
                weights = np.exp(logs - top[:, None], out=logs)
                total = weights.sum(axis=1)
                yield rows, own, nodes, eta, weights / total[:, None], top + np.log(total)

    def matched(self) -> tuple[Array, Array, Array]:
        """log Z, and the changes in a and in τ that give the site's posterior the tilted mean m′ and variance v′:
        (m′ − m)/v′ and 1/v′ − 1/v."""
        log_mass, push, bend = np.zeros((3, len(self.means)))
        for rows, _, nodes, _, weights, own in self._pieces():
            first, variances = weights @ nodes, self.variances[rows]
            ratio = np.clip(weights @ nodes**2 - first**2, 1 / _MOST_CHANGE, _MOST_CHANGE)
            log_mass[rows] = own
            push[rows] = first / ratio / np.sqrt(variances)
            bend[rows] = (1 / ratio - 1) / variances
        if len(rows := np.flatnonzero(self._is_local)):
            likelihood, means = self.likelihood.take(rows), self.means[rows]
            score, curvature, _ = likelihood.derivatives(means, self.values)
            log_mass[rows] = likelihood.log_density(means, self.values)
            push[rows], bend[rows] = score - self.score[rows], curvature - self.curvature[rows]
        return log_mass, push, bend

    def family_slopes(self) -> dict[str, float]:
        """Σ E′[∂ log p], for each parameter of the family."""
        local = np.flatnonzero(self._is_local)
        at_means = self.likelihood.take(local).parameter_scores(self.means[local], self.values)
        totals = {name: float(slopes.sum()) for name, slopes in at_means.items()}
        for _, own, _, eta, weights, _ in self._pieces() if totals else ():
            for name, slopes in own.parameter_scores(eta, self.values).items():
                totals[name] += float(np.sum(weights * slopes, where=weights > 0))
        return totals
