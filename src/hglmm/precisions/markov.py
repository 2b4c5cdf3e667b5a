"""Forms in which each effect depends on a few before it, so that Q = BᵀB with B sparse and lower triangular."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InfeasibleError
from hglmm.linalg.lower import Lower, Outline
from hglmm.precisions.form import Covariance, Form, Loadings, Precision, neighbor_rows


class Triangular(Form):
    """A form with Q = BᵀB, for a sparse lower triangular B."""

    root: Outline
    """The structure of B; each row ends with its diagonal."""

    @cached_property
    def lower(self) -> Lower:
        return Lower.of(*self.root.pair_columns, self.size)

    @cached_property
    def places(self) -> Index:
        return self.lower.places(*self.root.pair_columns)


class Rooted(Precision):
    """A precision built from the entries `root` of B and their derivatives `moves`.

    Q = BᵀB, ∂Q = ∂BᵀB + Bᵀ∂B and log|Q| = 2 Σ log Bᵢᵢ.
    """

    def __init__(self, form: Triangular, values: Values, root: Array, moves: dict[str, Array]) -> None:
        super().__init__(form, values)
        first, second = form.root.pairs
        last = form.root.starts[1:] - 1
        if not np.isfinite(root).all():
            raise InfeasibleError("a correlation is too close to 1")
        self._root = form.root.matrix(root)
        self.entries = np.bincount(form.places, root[first] * root[second])
        self.logdet = 2 * float(np.log(root[last]).sum())
        for name, move in moves.items():
            entries = np.bincount(form.places, move[first] * root[second] + root[first] * move[second])
            self.slopes[name] = entries, 2 * float((move[last] / root[last]).sum())

    def solve(self, right: Array) -> Array:
        return self.colour(sparse.linalg.spsolve_triangular(self._root.T, right, lower=False))

    def colour(self, noise: Array) -> Array:
        return sparse.linalg.spsolve_triangular(self._root, noise)


class Markov(Triangular):
    """The form of a Markov correlation on a chain or a tree.

    Each node, given its parents, is independent of the nodes before it, and its parents are independent of one
    another. `blanket` gives, for other points, the nodes that screen off the rest.
    """

    def __init__(
        self,
        pattern: Covariance,
        nodes: Array,
        children: Index,
        parents: Index,
        blanket: Callable[[Array], Index] | None = None,
    ) -> None:
        self.pattern = pattern
        self.nodes = nodes
        self.size = len(nodes)
        self.blanket = blanket
        self._children, self._parents = children, parents
        self._separation = pattern.separate(nodes[children], nodes[parents])
        own = np.arange(self.size)
        self.root, self._order = Outline.sorting(np.append(own, children), np.append(own, parents), (self.size,) * 2)
        self.count = self.size + float((np.bincount(children) ** 2).sum())
        self.spread = 2 if blanket else self.size

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        """Build B. A node of variance v has covariances c with its parents, and the weights w = c / their variances.

        Its row is s = (v − Σwc)^−½, and −sw at them.
        """
        covariances, slopes = self.pattern.at(values, wanted)(self._separation)
        children, variances = self._children, self.pattern.variances(values, self.nodes)
        weights = covariances / variances[self._parents]
        with np.errstate(invalid="ignore", divide="ignore"):
            scale = (variances - np.bincount(children, weights * covariances, self.size)) ** -0.5
        moves = {}
        for name, slope in slopes.items():
            move = scale**3 * np.bincount(children, weights * slope, self.size)
            at_parents = -slope / variances[self._parents] * scale[children] - weights * move[children]
            moves[name] = np.append(move, at_parents)[self._order]
        return _MarkovPrecision(self, values, np.append(scale, -weights * scale[children])[self._order], moves)


class _MarkovPrecision(Rooted):
    form: Markov

    def extend(self, points: Array) -> Loadings:
        """Kriging from the blanket alone: the weights R⁻¹c leave v − cᵀR⁻¹c, with R the covariances within it."""
        form = self.form
        if form.blanket is None:
            return super().extend(points)
        neighbors = form.blanket(points)
        correlate = form.pattern.at(self.values)
        near = form.nodes[neighbors]
        real = neighbors >= 0
        cross = np.where(real, correlate(form.pattern.separate(points[:, None], near))[0], 0.0)
        among = correlate(form.pattern.separate(near[:, :, None], near[:, None]))[0]
        among = np.where(real[:, :, None] & real[:, None], among, np.eye(real.shape[1]))
        weights = np.linalg.solve(among, cross[..., None])[..., 0]
        variances = form.pattern.variances(self.values, points)
        return neighbor_rows(weights, neighbors, form.size), variances - (weights * cross).sum(axis=1)


class Independent(Form):
    """The form of independent effects: Q = I."""

    def __init__(self, pattern: Covariance, nodes: Array) -> None:
        self.pattern = pattern
        self.nodes = nodes
        self.size = len(nodes)
        self.count = len(nodes)

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _Identity(self, values)


class _Identity(Precision):
    logdet = 0.0

    def __init__(self, form: Form, values: Values) -> None:
        super().__init__(form, values)
        self.entries = np.ones(form.size)

    def solve(self, right: Array) -> Array:
        return right

    def colour(self, noise: Array) -> Array:
        return noise

    def extend(self, points: Array) -> Loadings:
        return sparse.csr_array((len(points), self.form.size)), np.ones(len(points))
