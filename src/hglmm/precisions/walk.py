"""A random walk as a Markov chain of states: its level, and for order 2 its slope.

Over h steps a state becomes F(h)·state, plus noise with the covariance V(h). For order 1 these are 1 and h. For order
2, F = [[1, h], [0, 1]] and V = [[h³/3 + h/6, h²/2], [h²/2, h]]: the h/6 makes second differences at whole steps
independent, with a variance of 1.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Values
from hglmm.linalg.lower import Lower, Outline
from hglmm.linalg.plans import exact_plan
from hglmm.precisions.form import Covariance, Form, Loadings, Precision

_VAGUE = 1e7
"""The variance of a copy's first state, in multiples of the whole walk's. It needs a proper prior for Q to have a
Cholesky factor, though the constraints remove it."""
_VAGUEST = 1e12
"""The largest such variance, beyond which rounding cannot tell it from infinite."""


def _transition(lags: Array, order: int) -> tuple[Array, Array]:
    """F and V, each (m, order, order)."""
    one = np.ones(len(lags))
    h = lags
    if order == 1:
        return one[:, None, None], h[:, None, None]
    step = [[one, h], [0 * h, one]]
    noise = [[h**3 / 3 + h / 6, h**2 / 2], [h**2 / 2, h]]
    return np.transpose(step, (2, 0, 1)), np.transpose(noise, (2, 0, 1))


class WalkForm(Form):
    """The form of a random walk. `nodes` are times and copies, sorted by copy and time.

    Each copy's levels are constrained to be orthogonal to its rows of `weights` (m, order), whose columns are
    orthogonal to the trends that they are not for.
    """

    def __init__(self, pattern: Covariance, nodes: Array, weights: Array) -> None:
        self.pattern = pattern
        self.nodes = nodes
        self.weights = weights
        self.order = weights.shape[1]
        self.size = weights.size
        self.count = 2.0 * weights.size * self.order
        self.spread = 2 * self.order
        self.first = np.append(True, np.diff(nodes[:, 1]) != 0)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Q = DᵀV⁻¹D, where D takes the states to their innovations."""
        times = self.nodes[:, 0]
        count = len(self.nodes)
        order = self.order
        steps, noise = _transition(np.where(self.first, 1, np.diff(times, prepend=0)), order)
        span = max(np.ptp(times), 1)
        noise[self.first] = np.diag(min(_VAGUE * span ** (2 * order - 1), _VAGUEST) / span ** (2 * np.arange(order)))
        later = np.flatnonzero(~self.first)
        shape = (self.size, self.size)
        before = sparse.bsr_array((steps[later], later - 1, np.append(0, (~self.first).cumsum())), shape)
        inverse = sparse.bsr_array((np.linalg.inv(noise), np.arange(count), np.arange(count + 1)), shape)
        innovations = sparse.eye_array(self.size) - before
        return sparse.csr_array(innovations.T @ inverse @ innovations)

    @cached_property
    def lower(self) -> Lower:
        stored = self.matrix.tocoo()
        return Lower.of(stored.row, stored.col, self.size)

    @cached_property
    def outline(self) -> Outline:
        return Outline(np.arange(len(self.nodes) + 1), self.order * np.arange(len(self.nodes)), self.size)

    @cached_property
    def constraints(self) -> sparse.csr_array:
        copy = self.first.cumsum() - 1
        columns = self.weights.T.copy()
        for k, column in enumerate(columns):
            for other in columns[:k]:
                column -= np.bincount(copy, column * other)[copy] * other
            column /= np.sqrt(np.bincount(copy, column**2))[copy]
        rows = self.order * copy + np.arange(self.order)[:, None]
        places = rows.ravel(), np.tile(self.outline.columns, self.order)
        return sparse.csr_array((columns.ravel(), places), (rows.max() + 1, self.size))

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _WalkPrecision(self, values)


class _WalkPrecision(Precision):
    form: WalkForm

    def __init__(self, form: WalkForm, values: Values) -> None:
        super().__init__(form, values)
        self.entries = form.lower.entries(form.matrix)
        self._factor = exact_plan(form.lower, form.constraints).factor(self.entries)
        self.logdet = self._factor.logdet

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def colour(self, noise: Array) -> Array:
        return self._factor.colour(noise)

    def extend(self, points: Array) -> Loadings:
        """Predict by F from the state before a point, or else from the one after.

        Between two states, the later one's innovation is shared out by the gain K = V(h₁)F(h₂)ᵀV(h₁ + h₂)⁻¹.
        """
        nodes = self.form.nodes
        order = self.form.order
        times, copies = points.T
        # Complex numbers sort by their real part first: by copy, and then by time.
        after = np.searchsorted(nodes[:, 1] + 1j * nodes[:, 0], copies + 1j * times)
        near = np.array([after - 1, after]).clip(0, len(nodes) - 1)
        has_before, has_after = (nodes[near, 1] == copies) & [after > 0, after < len(nodes)]
        near[0] = np.where(has_before, near[0], near[1])
        lags = times - nodes[near[0], 0]
        both = np.flatnonzero(has_before & has_after)
        weights = np.zeros((len(points), 2, order))
        noise = _transition(np.abs(lags), order)[1]
        weights[:, 0] = _transition(lags, order)[0][:, 0]
        left = noise[:, 0, 0].copy()
        rest = nodes[near[1, both], 0] - times[both]
        shared = _transition(rest, order)[0] @ noise[both, :, :1]
        whole, total = _transition(lags[both] + rest, order)
        gain = np.linalg.solve(total, shared).mT
        weights[both, 1] = gain[:, 0]
        weights[both, 0] -= (gain @ whole)[:, 0]
        left[both] -= (gain @ shared)[:, 0, 0]
        met = has_before | has_after
        places = np.repeat(np.arange(len(points)), 2 * order), (order * near.T[..., None] + np.arange(order)).ravel()
        weights[~met] = 0
        rows = sparse.csr_array((weights.ravel(), places), (len(points), self.form.size))
        return rows, np.where(met, left, self.form.pattern.variances({}, points))
