"""The form that every pattern has: the inverse of its covariance over the distinct points of each copy."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from scipy import linalg

from hglmm.base.arrays import Array, Index, Values, ranges
from hglmm.base.errors import InfeasibleError
from hglmm.base.work import MULTIPLY
from hglmm.linalg.lower import Lower
from hglmm.precisions.form import JITTER, Covariance, Form, Precision, Separation


class Blocks(Form):
    """A block-diagonal precision, with one dense block for each copy."""

    def __init__(self, pattern: Covariance, nodes: Array, copies: Array) -> None:
        self.pattern = pattern
        self.nodes = nodes[np.argsort(copies, kind="stable")]
        self.size = len(nodes)
        self.sizes = np.unique(copies, return_counts=True)[1]
        self.count = float(self.sizes @ (self.sizes + 1.0)) / 2
        self.work = 5 * MULTIPLY * float((self.sizes**3.0).sum())
        self.spread = self.size

    @cached_property
    def lower(self) -> Lower:
        own = np.arange(self.size)
        stops = np.repeat(self.sizes.cumsum(), self.sizes)
        return Lower(np.append(0, (stops - own).cumsum()), ranges(own, stops)[0])

    @cached_property
    def stacks(self) -> list[tuple[Index, Index, Separation]]:
        """For the blocks of each size: their nodes, the places of their triangles, and their separations."""
        stacks = []
        starts = self.sizes.cumsum() - self.sizes
        for size in np.unique(self.sizes):
            first = starts[self.sizes == size, None]
            members = first + np.arange(size)
            places = self.lower.starts[first] + np.arange(size * (size + 1) // 2)
            points = self.nodes[members]
            stacks.append((members, places, self.pattern.separate(points[:, :, None], points[:, None])))
        return stacks

    def _at(self, values: Values, wanted: Collection[str]) -> Precision:
        return _BlocksPrecision(self, values, wanted)


class _BlocksPrecision(Precision):
    """The inverse of each block's covariance Σ = LLᵀ: Q = L⁻ᵀL⁻¹, ∂Q = −Q ∂Σ Q and ∂log|Q| = −tr(Q ∂Σ).

    Blocks of one size are stacked, (blocks, size, size); `root` is the Cholesky factor L and `whitening` is L⁻¹.
    """

    def __init__(self, form: Blocks, values: Values, wanted: Collection[str]) -> None:
        super().__init__(form, values)
        self.entries = np.empty(len(form.lower))
        self.logdet = 0.0
        self._roots = []
        covariances = form.pattern.at(values, wanted)
        for members, places, separation in form.stacks:
            matrix, slopes = covariances(separation)
            identity = np.eye(members.shape[1])
            upper = np.triu(np.ones(matrix.shape[1:], bool))
            try:
                root = np.linalg.cholesky(matrix + JITTER * (matrix.max() or 1) * identity)
            except np.linalg.LinAlgError:
                raise InfeasibleError("a covariance is not positive definite") from None
            whitening = linalg.lapack.dtrtri(root[0].T)[0].T[None] if len(root) == 1 else np.linalg.inv(root)
            inverse = whitening.mT @ whitening
            self._roots.append((members, root, whitening))
            self.entries[places] = inverse[:, upper]
            self.logdet -= 2 * float(np.log(root.diagonal(axis1=1, axis2=2)).sum())
            for name, slope in slopes.items():
                entries, trace = self.slopes.get(name, (np.empty_like(self.entries), 0.0))
                moved = inverse @ slope @ inverse
                entries[places] = (moved + moved.mT)[:, upper] / -2
                self.slopes[name] = entries, trace - float(np.vdot(inverse, slope))

    def _blockwise(self, right: Array, apply: Callable[[Array, Array, Array], Array]) -> Array:
        columns = right.reshape(len(right), -1)
        result = np.empty_like(columns)
        for members, root, whitening in self._roots:
            result[members] = apply(root, whitening, columns[members])
        return result.reshape(right.shape)

    def multiply(self, u: Array) -> Array:
        return self._blockwise(u, lambda root, whitening, x: whitening.mT @ (whitening @ x))

    def solve(self, right: Array) -> Array:
        return self._blockwise(right, lambda root, whitening, x: root @ (root.mT @ x))

    def colour(self, noise: Array) -> Array:
        return self._blockwise(noise, lambda root, whitening, x: root @ x)
