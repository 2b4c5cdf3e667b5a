"""The thin plate regression spline of Wood (2003).

The full spline is Σ δᵢ r(‖x − xᵢ‖) + Tα, where T holds the monomials and Tᵀδ = 0. Its roughness is δᵀEδ, with
Eᵢⱼ = r(‖xᵢ − xⱼ‖). δ is confined to the k eigenvectors of E whose eigenvalues are largest in size.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

from hglmm.base.arrays import Array, spans, unique_rows
from hglmm.base.errors import InputError
from hglmm.linalg.power_sums import PowerSums
from hglmm.runtime.threads import in_threads
from hglmm.terms.bases.basis import Basis, Interpolants, Limits

_MOST_KNOTS = 2000
_DEFAULT_SIZES = {1: 10, 2: 30, 3: 110}
"""The default k, by the number of variables."""
_DENSE_UP_TO = 8
"""Knots for each eigenvector, up to which all eigenvectors cost no more than Lanczos's few."""
_SAME = 1e-9
"""Knots closer than this share of the data's width are one."""
_FLAT = 1e-9
"""The least spread of the monomials in any direction, as a share of the greatest."""
_STRETCH = 1e-5
"""Each further axis is stretched by this share. On a square grid eigenvalues come in pairs, and without it rounding
would choose between the two at the cut, so that a saved fit could get another basis."""
_CELLS = 100_000
"""Points times knots in one pass, so that its arrays stay in the cache."""


class ThinPlate(Basis):
    """A thin plate spline of one to three variables, truncated to k functions."""

    most_variables = 3
    by_values = False

    def __init__(self, distinct: Array, size: int, limits: Limits) -> None:
        self._variables = variables = distinct.shape[1]
        self._centre = distinct.mean(axis=0)
        self._scales = (1 + _STRETCH * np.arange(variables)) / np.ptp(distinct, axis=0).max()
        self._knots = knots = _choose_knots((distinct - self._centre) * self._scales, size)
        roots, vectors = self._leading_eigenpairs(size)
        monomials = self._monomials(knots)
        spreads = np.linalg.svd(monomials, compute_uv=False)
        if spreads[-1] < _FLAT * spreads[0]:
            raise InputError(
                "Its variables are tied to one another, as points on a straight transect are, so they span no surface. "
                "Smooth fewer of them, such as the distance along the transect."
            )
        free = linalg.null_space(monomials.T @ vectors)
        free = free[:, : size - monomials.shape[1]]
        self._weights = vectors @ free
        self.penalty = linalg.block_diag(free.T @ (roots[:, None] * free), np.zeros((size - free.shape[1],) * 2))
        # On a line the spline is the natural cubic one through its values at the knots, which needs no sum over them.
        self._line = Interpolants(knots[:, 0], vectors * roots @ free) if variables == 1 else None

    def _radial(self, points: Array) -> Array:
        """r(‖x − xᵢ‖), (n, m), up to a positive factor: r³, but r² log r in the plane.

        That logarithm is in the data's own units, as mgcv's is. The units change the truncated basis slightly.
        """
        squares = cdist(points, self._knots, "sqeuclidean")
        return squares * (np.log(squares / self._scales[0] ** 2 + 1e-300) if self._variables == 2 else np.sqrt(squares))

    def _leading_eigenpairs(self, size: int) -> tuple[Array, Array]:
        count = len(self._knots)
        if count <= _DENSE_UP_TO * size:
            roots, vectors = np.linalg.eigh(self._radial(self._knots))
        else:
            operator = LinearOperator((count, count), self._product(), dtype=float)
            roots, vectors = eigsh(operator, size, v0=np.sin(1 + np.arange(count) ** 2.0))
        kept = np.argsort(-np.abs(roots))[:size]
        return roots[kept], vectors[:, kept]

    def _product(self) -> Callable[[Array], Array]:
        """Return the function that multiplies a vector by E."""
        if self._variables > 1:
            return self._radial(self._knots).__matmul__
        line, places = self._knots[:, 0], np.arange(len(self._knots))
        return lambda v: PowerSums(line, v.reshape(-1, 1), 3)(line, places, 0, len(line))[:, 0]

    def _monomials(self, points: Array) -> Array:
        return np.column_stack([(points**exponents).prod(axis=1) for exponents in self.powers(self._variables)])

    def __call__(self, points: Array) -> Array:
        points = (points - self._centre) * self._scales
        if self._line:
            return np.column_stack([self._line(points[:, 0]), np.ones(len(points)), points])
        distinct, place = unique_rows(points)
        chunks = list(spans(len(distinct), _CELLS // len(self._knots)))
        found = np.vstack(in_threads(lambda chunk: self._radial(distinct[chunk]) @ self._weights, chunks))
        return np.hstack([found[place], self._monomials(points)])

    @classmethod
    def powers(cls, variables: int) -> list[tuple[int, ...]]:
        degree = 1 if variables < 3 else 2
        return sorted((one[::-1] for one in product(range(3), repeat=variables) if sum(one) <= degree), key=sum)

    @classmethod
    def sizes(cls, variables: int) -> tuple[int, int]:
        return len(cls.powers(variables)) + 1, _DEFAULT_SIZES[variables]


def _choose_knots(points: Array, least: int) -> Array:
    """Return an evenly spread subset of the points, which does not depend on the order of the rows."""
    apart = np.append(True, np.abs(np.diff(points, axis=0)).max(axis=1) > _SAME)
    if apart.sum() >= least:
        points = points[apart]
    most = max(_MOST_KNOTS, least)
    if len(points) <= most:
        return points
    if points.shape[1] == 1:
        return points[np.linspace(0, len(points) - 1, most).round().astype(np.intp)]
    # Multiples of the golden ratio spread evenly, and keep in step with no grid.
    return points[np.sort(np.argsort(np.arange(len(points)) * (5**0.5 - 1) / 2 % 1)[:most])]
