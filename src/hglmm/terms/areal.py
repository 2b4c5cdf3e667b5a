"""Effects of areas. A is the adjacency matrix, D holds its row sums, and R = D⁻¹A."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hglmm.base.arrays import Index, Values
from hglmm.base.parameters import Parameter
from hglmm.precisions.weighted_sum import WeightedSum, constant
from hglmm.runtime import memory
from hglmm.terms.graphs import Graph
from hglmm.terms.kernels import INSIDE
from hglmm.terms.nodes import Structured

_INTRINSIC = "is at its limit of 1, where the term is all but intrinsic and the intercept poorly determined: try icar"
_UNMIXED = ("is estimated at 0: neighbours are no more alike", "is estimated at 1: all of it is spatial")
_BYTES_PER_ENTRY = 130
"""An entry of a sparse precision, with its copies in the pencil and the solver."""
_SAMPLE = 100
"""Areas whose second neighbours are counted, to foresee those of all."""
_CLOSEST, _CLOSEST_SQUARED = 1e-6, 1e-4
"""How near ρ may come to ±1, where the matrix is singular. SAR squares its condition, so it stops sooner."""
_NUDGE, _LEAST_NUDGE = 1e-8, 1e-12
"""Added to the diagonal of D − A, in mean degrees: the first over the number of areas, as the least eigenvalue falls
with it, but never so little that rounding would lose it."""


def _rho(closest: float, lower: float = -1.0) -> Parameter:
    limits = (lower + closest if lower else INSIDE, 1 - closest)
    others = (0.05, 0.98, -0.6, -0.97) if lower < 0 else (0.05, 0.98)
    edges = ("" if lower else "is estimated at zero", _INTRINSIC)
    closed = (not lower, False)
    return Parameter("rho", lower, 1, 0.7, limits, knee=closest / 10, closed=closed, others=others, edges=edges)


class Areal(Structured):
    def __init__(self, ids: pd.Series, given: object) -> None:
        graph = Graph.read(given, ids, "weight", islands=True)
        super().__init__(ids, graph.levels)
        self.notes, self.adjacency = (*graph.notes, *graph.one_way), graph.adjacency("weight")
        self.degrees = self.adjacency.sum(axis=1)
        self.identity = sparse.eye_array(len(self.degrees), format="csr")
        self.padded = sparse.diags_array(np.where(self.degrees > 0, self.degrees, 1), format="csr")
        self.averaging = sparse.diags_array(1 / self.padded.diagonal()) @ self.adjacency

    def require_second_neighbors(self) -> None:
        """For a term that links all the neighbours of an area to one another."""
        counts = np.diff(self.adjacency.indptr).astype(float)
        some = self.adjacency[np.random.default_rng(0).permutation(len(counts))[:_SAMPLE]]
        reached = (some @ self.adjacency).nnz * len(counts) / some.shape[0]
        what = f"Linking the neighbours of neighbours, where an area has up to {counts.max():,.0f},"
        memory.require(_BYTES_PER_ENTRY * reached / 2, what, "Use car or leroux, or a graph with fewer edges.")

    def intrinsic(self) -> tuple[sparse.csr_array, sparse.csr_array, Index]:
        """D − A with independent islands (m, m), a unit row for the sum of each component that is no island (c, m),
        and each area's component (m,).

        A tiny diagonal makes the matrix invertible; the constraints then remove the directions that it decides.
        """
        size, component = len(self.degrees), csgraph.connected_components(self.adjacency, directed=False)[1]
        members = np.bincount(component)
        sums = sparse.csr_array((members[component] ** -0.5, (component, np.arange(size))))[members > 1]
        nudge = max(_NUDGE / size, _LEAST_NUDGE) * self.degrees.mean()
        return self.padded - self.adjacency + nudge * self.identity, sums, component


class Car(Areal):
    """(D − ρA)⁻¹"""

    parameters = (_rho(_CLOSEST),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        self.define(WeightedSum(self, ([self.padded, self.adjacency], _one_and_minus_rho)))


def _one_and_minus_rho(values: Values) -> list[float]:
    return [1.0, -values["rho"]]


class Sar(Areal):
    """[(I − ρR)ᵀ(I − ρR)]⁻¹"""

    parameters = (_rho(_CLOSEST_SQUARED),)

    def __init__(self, ids: pd.Series, given: object, transpose: bool) -> None:
        super().__init__(ids, given)
        self.require_second_neighbors()
        r = self.averaging.T if transpose else self.averaging
        self.define(
            WeightedSum(self, ([self.identity, r + r.T, r.T @ r], lambda at: [1.0, -at["rho"], at["rho"] ** 2]))
        )


class Sma(Areal):
    """(I + ρR)(I + ρR)ᵀ"""

    parameters = (Parameter("rho", -1, 1, 0.4, (-1 + _CLOSEST, 1 - _CLOSEST), knee=0.05, others=(-0.5, 0.9)),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        self.require_second_neighbors()
        self.define(WeightedSum(self, constant(self.identity), ([self.identity, -self.averaging], _one_and_minus_rho)))


class Leroux(Areal):
    """[ρ(D − A) + (1 − ρ)I]⁻¹"""

    parameters = (_rho(_CLOSEST, 0.0),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        rough = sparse.diags_array(self.degrees) - self.adjacency
        self.define(WeightedSum(self, ([self.identity, self.identity - rough], _one_and_minus_rho)))


class Icar(Areal):
    """(D − A)⁺"""

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        matrix, sums, _ = self.intrinsic()
        self.define(WeightedSum(self, constant(matrix), None, sums))


class Bym2(Areal):
    """mixing·K + (1 − mixing)·I, where K is the ICAR scaled to a geometric mean variance of 1 in each component."""

    parameters = (Parameter("mixing", 0, 1, 0.5, (INSIDE, 1 - INSIDE), knee=0.05, closed=(True, True), edges=_UNMIXED),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        matrix, sums, component = self.intrinsic()
        plain = WeightedSum(self, constant(matrix), None, sums)
        variances = plain.plan.factor(plain.parts[0][0]).inverse()[plain.lower.diagonal]
        scales = np.exp(np.bincount(component, np.log(variances)) / np.bincount(component))[component]
        nothing, roots = sparse.csr_array(matrix.shape), sparse.diags_array(scales**-0.5)
        parts = [sparse.hstack([roots, nothing]), sparse.hstack([nothing, self.identity])]
        precision = constant(sparse.block_diag([matrix, self.identity], format="csr"))
        constraints = sparse.hstack([sums, sparse.csr_array(sums.shape)], format="csr")
        self.define(WeightedSum(self, precision, (parts, _mixing_roots), constraints))


def _mixing_roots(values: Values) -> list[float]:
    return [values["mixing"] ** 0.5, (1 - values["mixing"]) ** 0.5]
