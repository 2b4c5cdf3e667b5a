"""Effects of areas. A is the adjacency matrix, D holds its row sums, and R = D⁻¹A."""

from dataclasses import replace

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
_CLOSEST = 1e-6
"""How near ρ may come to ±1, where the matrix is singular."""
_CLOSEST_SQUARED = 1e-4
"""The same for SAR, which squares the condition number and so must stop sooner."""
_JITTER = 1e-8
"""Added to the diagonal of D − A, in mean degrees. It is divided by the number of areas, as the least eigenvalue falls
with that number."""
_LEAST_JITTER = 1e-12
"""The least that is added, so that rounding does not lose it."""


def _rho(closest: float, *, allow_negative: bool = True) -> Parameter:
    """Return the autocorrelation parameter, which a search keeps `closest` away from ±1."""
    rho = Parameter(
        "rho",
        lower=-1.0,
        upper=1,
        start=0.7,
        limits=(-1.0 + closest, 1 - closest),
        knee=closest / 10,
        closed=(False, False),
        others=(0.05, 0.98, -0.6, -0.97),
        edges=("", _INTRINSIC),
    )
    if allow_negative:
        return rho
    return replace(
        rho,
        lower=0.0,
        limits=(INSIDE, 1 - closest),
        closed=(True, False),
        others=(0.05, 0.98),
        edges=("is estimated at zero", _INTRINSIC),
    )


class Areal(Structured):
    """A pattern over areas, with the matrices of their neighbourhood graph."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        graph = Graph.read(given, ids, "weight", islands=True)
        super().__init__(ids, graph.levels)
        self.notes = (*graph.notes, *graph.one_way)
        self.adjacency = graph.adjacency("weight")
        self.degrees = self.adjacency.sum(axis=1)
        self.identity = sparse.eye_array(len(self.degrees), format="csr")
        # D, with a 1 for each island so that it can be inverted.
        self.padded_degrees = sparse.diags_array(np.where(self.degrees > 0, self.degrees, 1), format="csr")
        self.averaging = sparse.diags_array(1 / self.padded_degrees.diagonal()) @ self.adjacency

    def require_second_neighbors(self) -> None:
        """Raise an error if a matrix that links the neighbours of neighbours would not fit in memory."""
        counts = np.diff(self.adjacency.indptr).astype(float)
        sample = self.adjacency[np.random.default_rng(0).permutation(len(counts))[:_SAMPLE]]
        reached = (sample @ self.adjacency).nnz * len(counts) / sample.shape[0]
        what = f"Linking the neighbours of neighbours, where an area has up to {counts.max():,.0f},"
        memory.require(_BYTES_PER_ENTRY * reached / 2, what, "Use car or leroux, or a graph with fewer edges.")

    def intrinsic(self) -> tuple[sparse.csr_array, sparse.csr_array, Index]:
        """Return the intrinsic CAR's precision matrix, its sum-to-zero constraints, and each area's component.

        The precision is D − A with independent islands, (m, m). The constraints are a unit row for each component that
        is no island, (c, m). A tiny diagonal makes the matrix invertible; the constraints then remove the directions
        that it decides.
        """
        size = len(self.degrees)
        component = csgraph.connected_components(self.adjacency, directed=False)[1]
        members = np.bincount(component)
        sums = sparse.csr_array((members[component] ** -0.5, (component, np.arange(size))))[members > 1]
        jitter = max(_JITTER / size, _LEAST_JITTER) * self.degrees.mean()
        return self.padded_degrees - self.adjacency + jitter * self.identity, sums, component


class Car(Areal):
    """The conditional autoregression, with the covariance (D − ρA)⁻¹."""

    parameters = (_rho(_CLOSEST),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        self.define(WeightedSum(self, ([self.padded_degrees, self.adjacency], _one_and_minus_rho)))


def _one_and_minus_rho(values: Values) -> list[float]:
    return [1.0, -values["rho"]]


class Sar(Areal):
    """The simultaneous autoregression, with the covariance [(I − ρR)ᵀ(I − ρR)]⁻¹."""

    parameters = (_rho(_CLOSEST_SQUARED),)

    def __init__(self, ids: pd.Series, given: object, transpose: bool) -> None:
        super().__init__(ids, given)
        self.require_second_neighbors()
        r = self.averaging.T if transpose else self.averaging
        self.define(
            WeightedSum(self, ([self.identity, r + r.T, r.T @ r], lambda at: [1.0, -at["rho"], at["rho"] ** 2]))
        )


class Sma(Areal):
    """The spatial moving average, with the covariance (I + ρR)(I + ρR)ᵀ."""

    parameters = (
        Parameter(
            "rho", lower=-1, upper=1, start=0.4, limits=(-1 + _CLOSEST, 1 - _CLOSEST), knee=0.05, others=(-0.5, 0.9)
        ),
    )

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        self.require_second_neighbors()
        self.define(WeightedSum(self, constant(self.identity), ([self.identity, -self.averaging], _one_and_minus_rho)))


class Leroux(Areal):
    """Leroux's conditional autoregression, with the covariance [ρ(D − A) + (1 − ρ)I]⁻¹."""

    parameters = (_rho(_CLOSEST, allow_negative=False),)

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        laplacian = sparse.diags_array(self.degrees) - self.adjacency
        self.define(WeightedSum(self, ([self.identity, self.identity - laplacian], _one_and_minus_rho)))


class Icar(Areal):
    """The intrinsic conditional autoregression, with the covariance (D − A)⁺."""

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        matrix, sums, _ = self.intrinsic()
        self.define(WeightedSum(self, constant(matrix), None, sums))


class Bym2(Areal):
    """The Besag–York–Mollié model in its scaled form.

    mixing·K + (1 − mixing)·I, where K is the ICAR scaled to a geometric mean variance of 1 in each component.
    """

    parameters = (
        Parameter(
            "mixing",
            lower=0,
            upper=1,
            start=0.5,
            limits=(INSIDE, 1 - INSIDE),
            knee=0.05,
            closed=(True, True),
            edges=_UNMIXED,
        ),
    )

    def __init__(self, ids: pd.Series, given: object) -> None:
        super().__init__(ids, given)
        matrix, sums, component = self.intrinsic()
        unscaled = WeightedSum(self, constant(matrix), None, sums)
        variances = unscaled.plan.factor(unscaled.parts[0][0]).inverse()[unscaled.lower.diagonal]
        scales = np.exp(np.bincount(component, np.log(variances)) / np.bincount(component))[component]
        zeros = sparse.csr_array(matrix.shape)
        rescaling = sparse.diags_array(scales**-0.5)
        loadings = [sparse.hstack([rescaling, zeros]), sparse.hstack([zeros, self.identity])]
        precision = constant(sparse.block_diag([matrix, self.identity], format="csr"))
        constraints = sparse.hstack([sums, sparse.csr_array(sums.shape)], format="csr")
        self.define(WeightedSum(self, precision, (loadings, _mixing_roots), constraints))


def _mixing_roots(values: Values) -> list[float]:
    return [values["mixing"] ** 0.5, (1 - values["mixing"]) ** 0.5]
