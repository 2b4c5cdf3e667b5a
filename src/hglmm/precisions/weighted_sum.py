"""The form of a pattern over a fixed set of nodes, whose Q and T are weighted sums of fixed sparse matrices."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from hglmm.base.arrays import Array, Index, Values, complex_step
from hglmm.linalg.cholesky import Cholesky, FactorPlan
from hglmm.linalg.lower import Lower, Outline
from hglmm.linalg.plans import exact_plan
from hglmm.precisions.form import Covariance, Form, Precision

Sum = tuple[Sequence[sparse.sparray], Callable[[Values], Sequence[float] | Array]]
"""Matrices, and their weights as an analytic function of the parameters."""


def constant(matrix: sparse.sparray) -> Sum:
    """Return the `Sum` that is this matrix at any values."""
    return [matrix], lambda values: [1.0]


def _support(matrices: Sequence[sparse.sparray]) -> tuple[Index, Index]:
    return reduce(add, map(abs, matrices)).nonzero()


class WeightedSum(Form):
    """A form whose `precision` Q and `loadings` T are each a `Sum`. By default T is the identity."""

    def __init__(
        self,
        pattern: Covariance,
        precision: Sum,
        loadings: Sum | None = None,
        constraints: sparse.csr_array | None = None,
    ) -> None:
        self.pattern = pattern
        self.precision = precision
        self.constraints = constraints
        self.size = precision[0][0].shape[0]
        self.loadings = loadings or constant(sparse.eye_array(self.size, format="csr"))
        self.count = (max(matrix.nnz for matrix in precision[0]) + self.size) / 2

    @cached_property
    def lower(self) -> Lower:
        return Lower.of(*_support(self.precision[0]), self.size)

    @cached_property
    def outline(self) -> Outline:
        return Outline.sorting(*_support(self.loadings[0]), self.loadings[0][0].shape)[0]

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The entries of each of the matrices of Q, and of T."""
        at = self.outline.rows, self.outline.columns
        gains = np.array([matrix.tocsr()[at] for matrix in self.loadings[0]])
        return np.array([self.lower.entries(matrix) for matrix in self.precision[0]]), gains

    @cached_property
    def plan(self) -> FactorPlan:
        return exact_plan(self.lower, self.constraints)

    @cached_property
    def fixed_factor(self) -> Cholesky | None:
        return self.plan.factor(self.parts[0][0]) if len(self.precision[0]) == 1 else None

    def find(self, points: Array) -> Index:
        return points[:, 0].astype(np.intp)

    def _at(self, values: Values, wanted: Collection[str]) -> "SumPrecision":
        return SumPrecision(self, values, wanted)


class SumPrecision(Precision):
    """Q = Σ wₖQₖ, so ∂Q = Σ ∂wₖQₖ and ∂log|Q| = tr(Q⁻¹∂Q); T and ∂T likewise."""

    def __init__(self, form: WeightedSum, values: Values, wanted: Collection[str]) -> None:
        super().__init__(form, values)
        names = [parameter.name for parameter in form.pattern.parameters if parameter.name in wanted]
        entries, gains = form.parts
        weigh = form.precision[1]
        load = form.loadings[1]
        self.entries, self.gains = np.dot(weigh(values), entries), np.dot(load(values), gains)
        self.factor = form.fixed_factor or form.plan.factor(self.entries)
        self.logdet = self.factor.logdet
        if len(gains) > 1:
            self.gain_slopes = {name: slope @ gains for name, slope in complex_step(load, values, names).items()}
        if len(entries) > 1 and names:
            inverse = self.factor.inverse()
            for name, slope in complex_step(weigh, values, names).items():
                moved = slope @ entries
                self.slopes[name] = moved, form.lower.inner(moved, inverse)

    def solve(self, right: Array) -> Array:
        return self.factor.solve(right)

    def colour(self, noise: Array) -> Array:
        return self.factor.colour(noise)

    @cached_property
    def covariances(self) -> tuple[Array, dict[str, Array]]:
        """TQ⁻¹Tᵀ in full, (nodes, nodes), and its derivatives ∂T·G + (∂T·G)ᵀ − Gᵀ∂Q·G, with G = Q⁻¹Tᵀ."""
        form = self.form
        loadings = form.outline.matrix(self.gains)
        half = self.solve(loadings.T.toarray())
        slopes = {name: -half.T @ form.lower.operator(entries)(half) for name, (entries, _) in self.slopes.items()}
        for name, slope in self.gain_slopes.items():
            moved = form.outline.matrix(slope) @ half
            slopes[name] = slopes.get(name, 0) + moved + moved.T
        return loadings @ half, slopes
