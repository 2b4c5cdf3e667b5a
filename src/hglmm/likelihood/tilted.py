"""The tilted distributions of expectation propagation, and their moments by quadrature.

A row's tilted distribution is its posterior with its site replaced by its true density:
N(η; m, v) · p(y | η) / site(η). A site is exp(a·(η − m) − τ·(η − m)²/2), which is 1 at m. All arrays are (n,).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.observations.likelihood import Likelihood

_NODE_COUNTS = {0.1: 6, 0.25: 10, 0.45: 14, 0.7: 21, 1.2: 33, 2.4: 65, 4.8: 129, np.inf: 257}
"""The number of nodes that keeps the error near 1e-7, by the largest standard deviation that it serves. That is in
multiples of the density's own scale."""
_MOST_HERMITE = 21
"""Beyond this an even grid is the better rule: Hermite's nodes grow dense only as the root of their number."""
_GRID_HALF_WIDTH = 9.0
"""In standard deviations. Where the density is flat, the tail is the cavity's, and so a long one."""
_NEGLIGIBLE_VARIANCE = 1e-7
"""A variance below this share of the density's own is as good as none, and 1/v′ − 1/v would be rounding."""
_MOST_CHANGE = 10.0
"""The factor by which one update may change a variance. Beyond it the nodes have missed the mass."""
_NEGLIGIBLE_MEAN = 1e-10
"""The complement of a probability has no digits left below this."""
_CELLS = 60_000
"""Rows times nodes in one pass, so that its arrays stay in the cache."""


@cache
def _normal_quadrature(count: int) -> tuple[Array, Array]:
    """Return the nodes z and the log weights of a quadrature rule for the standard normal."""
    if count <= _MOST_HERMITE:
        nodes, weights = special.roots_hermitenorm(count)
        return nodes, np.log(weights / weights.sum())
    nodes = np.linspace(-_GRID_HALF_WIDTH, _GRID_HALF_WIDTH, count)
    return nodes, special.log_softmax(-(nodes**2) / 2)


class _Batch(NamedTuple):
    """The tilted distributions of some rows, on the nodes of one quadrature rule."""

    rows: Index
    likelihood: Likelihood
    nodes: Array
    """In standard deviations from m, (k,)."""
    eta: Array
    """η at the nodes, (rows, k)."""
    probabilities: Array
    """Of the nodes, (rows, k)."""
    log_mass: Array
    """The log of the normalizing constant Z, (rows,)."""


@dataclass(frozen=True)
class Tilted:
    """The tilted distribution of every row.

    `means` and `variances` are m and v, and `score` and `curvature` the sites' a and τ. `local` marks the rows that
    keep Laplace's expansion about m.
    """

    likelihood: Likelihood
    values: Values
    means: Array
    variances: Array
    score: Array
    curvature: Array
    local: Array

    @property
    def _is_local(self) -> Array:
        return self.local | ~(
            self.variances * np.maximum(self.curvature, self.likelihood.unit**-2) > _NEGLIGIBLE_VARIANCE
        )

    def _batches(self) -> Iterator[_Batch]:
        """Yield the rows that need quadrature, in batches that share a rule."""
        deviations = np.sqrt(np.maximum(self.variances, 0))
        levels = np.searchsorted(list(_NODE_COUNTS), deviations / self.likelihood.smoothness)
        levels[self._is_local] = -1
        counts = list(_NODE_COUNTS.values())
        for level in np.unique(levels[levels >= 0]):
            nodes, log_weights = _normal_quadrature(counts[level])
            chosen = np.flatnonzero(levels == level)
            for span in spans(len(chosen), _CELLS // len(nodes)):
                rows = chosen[span]
                likelihood = self.likelihood.take(rows).as_column()
                gaps = deviations[rows, None] * nodes
                eta = self.means[rows, None] + gaps
                logs = likelihood.log_density(eta, self.values) + log_weights
                logs -= gaps * (self.score[rows, None] - self.curvature[rows, None] / 2 * gaps)
                # A link may leave the range of the mean, where there is no mass.
                logs[np.isnan(logs)] = -np.inf
                top = logs.max(axis=1)
                weights = np.exp(logs - top[:, None], out=logs)
                total = weights.sum(axis=1)
                yield _Batch(rows, likelihood, nodes, eta, weights / total[:, None], top + np.log(total))

    def matched(self) -> tuple[Array, Array, Array]:
        """Match moments: return log Z, and the changes in a and in τ that give the tilted mean m′ and variance v′.

        The changes are (m′ − m)/v′ and 1/v′ − 1/v.
        """
        log_mass, score_change, curvature_change = np.zeros((3, len(self.means)))
        for batch in self._batches():
            rows = batch.rows
            variances = self.variances[rows]
            shift = batch.probabilities @ batch.nodes
            ratio = np.clip(batch.probabilities @ batch.nodes**2 - shift**2, 1 / _MOST_CHANGE, _MOST_CHANGE)
            log_mass[rows] = batch.log_mass
            score_change[rows] = shift / ratio / np.sqrt(variances)
            curvature_change[rows] = (1 / ratio - 1) / variances
        rows = np.flatnonzero(self._is_local)
        if len(rows):
            likelihood, means = self.likelihood.take(rows), self.means[rows]
            score, curvature, _ = likelihood.derivatives(means, self.values)
            log_mass[rows] = likelihood.log_density(means, self.values)
            score_change[rows] = score - self.score[rows]
            curvature_change[rows] = curvature - self.curvature[rows]
        return log_mass, score_change, curvature_change

    def mean_errors(self) -> Array:
        """Return how far off each row's mean response is under N(m, v), as a share of its tilted expectation.

        The share of a probability is taken of it or of its complement, whichever is the smaller.
        """
        errors, family = np.zeros(len(self.means)), self.likelihood.family
        for batch in self._batches() if family.scale != "identity" else ():
            means = batch.likelihood.mean(batch.eta, self.values)
            normal = means @ np.exp(_normal_quadrature(len(batch.nodes))[1])
            tilted = np.sum(means * batch.probabilities, axis=1, where=batch.probabilities > 0)
            size = np.minimum(tilted, 1 - tilted) if family.scale == "logit" and not family.labels else tilted
            errors[batch.rows] = np.abs(normal - tilted) / np.maximum(size, _NEGLIGIBLE_MEAN * np.abs(tilted) + 1e-300)
        return errors

    def family_slopes(self) -> dict[str, float]:
        """Return, for each parameter of the family, the sum of its scores' tilted expectations: Σ E′[∂ log p]."""
        local = np.flatnonzero(self._is_local)
        at_means = self.likelihood.take(local).parameter_scores(self.means[local], self.values)
        totals = {name: float(slopes.sum()) for name, slopes in at_means.items()}
        if not totals:
            return totals
        for batch in self._batches():
            for name, slopes in batch.likelihood.parameter_scores(batch.eta, self.values).items():
                totals[name] += float(np.sum(batch.probabilities * slopes, where=batch.probabilities > 0))
        return totals
