"""A few latent processes that many levels share, each level with loadings of its own: Λ itself is estimated."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.errors import InputError, plural
from hglmm.base.parameters import COMPLEX_STEP, INF, JointScale, Parameter
from hglmm.terms.amplitudes.base import Amplitude, Matrices
from hglmm.terms.sites import Sites

MOST_LOADINGS = 1000
_UNSEEN_CORRELATION, _UNSEEN_WEIGHT = 0.5, 3.0
"""Levels that share few points start with this correlation, which counts for so many shared points."""
_MOST_COMMON = 0.8
"""The most of a level's variance that the factors explain at the start."""
_LEAST_START = 0.05
"""Of each factor, as a share of the first one's eigenvalue. At zero the likelihood would have no slope in it."""
_MOST_FURTHER_STARTS = 2
_LEAST_SPREAD = 0.25
"""In a further start, a level that loads weakly counts as loading this share of the typical one."""


class Factors(Amplitude):
    """Γ = ΛΛᵀ, where Λ (k, rank) is lower triangular and its diagonal is not negative.

    `typical` is the variance of the pattern.
    """

    def __init__(self, names: Sequence[str], rank: int, typical: float) -> None:
        self.names, self._rank, self._typical = tuple(names), rank, typical
        if rank > self.size:
            raise InputError(f"The rank is {rank}, above the {plural(self.size, 'level')} that load on it. Lower it.")
        self._entries = _lower_entries(self.size, rank)
        if len(self._entries[0]) > MOST_LOADINGS:
            raise InputError(
                f"There would be {len(self._entries[0]):,} loadings, and the limit is {MOST_LOADINGS:,}. Lower the "
                "rank, or leave out the rarest levels."
            )
        joint = Anchored(self.size, rank)
        # Unless the data give a start, the columns are like waves, and so independent of one another.
        first = np.cos(np.outer(np.arange(self.size), np.arange(rank)) * np.pi / self.size) / np.sqrt(rank * typical)
        first = triangular(first, range(rank))
        self.parameters = tuple(
            Parameter(
                f"loading[{names[level]}]" if rank == 1 else f"loading[{names[level]},{factor + 1}]",
                lower=0.0 if level == factor else -INF,
                start=first[level, factor],
                limits=(0.0 if level == factor else -INF, INF),
                knee=0.5,
                closed=(True, False),
                joint=joint,
                is_loading=True,
            )
            for level, factor in zip(*self._entries, strict=True)
        )
        units = np.zeros((len(self.parameters), self.size, rank))
        units[np.arange(len(units)), *self._entries] = 1
        self._slopes = {item.name: unit for item, unit in zip(self.parameters, units, strict=True)}

    @property
    def rank(self) -> int:
        return self._rank

    def root(self, values: Values) -> Matrices:
        root = np.zeros((self.size, self.rank))
        root[self._entries] = [values[name] for name in self._slopes]
        return root, self._slopes

    def includes(self, other: Amplitude) -> bool:
        return isinstance(other, Factors) and other.rank == self.rank

    def shown(self, values: Values) -> tuple[tuple[str, ...], Array]:
        """The scores of the factors."""
        return tuple(f"factor {place + 1}" for place in range(self.rank)), np.linalg.pinv(self.root(values)[0])

    def starts(self, sites: Sites, residuals: Array) -> dict[str, float]:
        """Return the loadings of a principal factor analysis of the residuals, by point and level."""
        if not sites.is_direct:
            return {}
        covariance = _covariance_of_levels(sites, residuals)
        deviations = np.sqrt(np.diag(covariance))
        matrix = covariance / np.outer(deviations, deviations)
        common = np.abs(matrix - np.eye(self.size)).max(axis=1)
        for _ in range(10):
            np.fill_diagonal(matrix, np.clip(common, _LEAST_START, _MOST_COMMON))
            roots, vectors = (one[..., ::-1][..., : self.rank] for one in np.linalg.eigh(matrix))
            root = vectors * np.sqrt(np.maximum(roots, _LEAST_START * roots[0]))
            common = (root**2).sum(axis=1)
        root = triangular(deviations[:, None] * root / np.sqrt(self._typical), range(self.rank))
        return dict(zip(self._slopes, root[self._entries].tolist(), strict=True))

    def further_starts(self, values: Values, sites: Sites, residuals: Array) -> Iterator[dict[str, float]]:
        """Yield the loadings with their weakest axis replaced by each pattern that is left in the residuals.

        Where the data hold more patterns than the rank allows, each choice among them is a maximum of its own.
        """
        if not sites.is_direct:
            return
        covariance = _covariance_of_levels(sites, residuals, unseen=0.0)
        deviations = np.sqrt(np.diag(covariance))
        strengths, patterns = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        # Marchenko and Pastur's bound on the eigenvalues of pure noise.
        noise = (1 + np.sqrt(self.size / len(unique_rows(sites.points)[0]))) ** 2
        axes, sizes, _ = np.linalg.svd(self.root(values)[0], full_matrices=False)
        spreads = np.linalg.norm(axes * sizes, axis=1)
        for pattern in patterns.T[strengths > noise][::-1][:_MOST_FURTHER_STARTS]:
            axis = pattern * np.maximum(spreads, _LEAST_SPREAD * np.median(spreads))
            axes[:, -1] = axis / (np.linalg.norm(axis) or 1)
            yield dict(zip(self._slopes, triangular(axes * sizes, range(self.rank))[self._entries], strict=True))


def _lower_entries(size: int, rank: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a lower triangle's entries, column by column."""
    return np.triu_indices(rank, m=size)[::-1]


def _covariance_of_levels(sites: Sites, residuals: Array, unseen: float = _UNSEEN_CORRELATION) -> Array:
    """Return the covariance (k, k) between the levels' mean residuals, over the points that each pair shares."""
    points = unique_rows(sites.points)[1]
    sums = sparse.csr_array((np.ones(len(points)), (points, np.arange(len(points)))))
    sizes = sums @ sites.loadings**2
    seen = 1.0 * (sizes > 0)
    means = sums @ (sites.loadings * residuals[:, None]) / np.where(seen, sizes, 1)
    counts = np.maximum(seen.sum(axis=0), 1)
    means -= seen * means.sum(axis=0) / counts
    deviations = np.sqrt((means**2).sum(axis=0) / counts)
    deviations = np.where(deviations > 1e-8 * residuals.std(), deviations, residuals.std() or 1.0)
    scores = means / deviations
    correlations = (scores.T @ scores + _UNSEEN_WEIGHT * unseen) / (seen.T @ seen + _UNSEEN_WEIGHT)
    np.fill_diagonal(correlations, 1)
    return correlations * np.outer(deviations, deviations)


def triangular(root: Array, anchors: Sequence[int]) -> Array:
    """Rotate Λ so that its rows `anchors` are lower triangular, with a positive diagonal.

    This is Gram and Schmidt's process with no conjugates, so that complex steps give its derivatives. A stack of
    matrices must have one real part.
    """
    rank = root.shape[-1]
    axes = np.zeros((*root.shape[:-2], 0, rank), root.dtype)
    for anchor in anchors:
        row = root[..., [anchor], :]
        rest = row - row @ axes.mT @ axes
        if not (rest.real**2).sum() > 1e-24 * (row.real**2).sum():
            # This row adds no direction, so any other will do.
            rest = 0 * rest + linalg.null_space(axes.real[(0,) * (root.ndim - 2)])[:, 0]
        rest = rest - rest @ axes.mT @ axes
        axes = np.concatenate([axes, rest / np.sqrt(rest @ rest.mT)], axis=-2)
    return root @ axes.mT


class Anchored(JointScale):
    """Coordinates for loadings: Λ in the rotation that makes the strongest levels, its `anchors`, triangular.

    The user's Λ is triangular in the first levels. If those load weakly, a slight change in them turns all the others,
    and a search in those terms would have to follow a curved valley.
    """

    def __init__(self, size: int, rank: int) -> None:
        self._shape, self._entries = (size, rank), _lower_entries(size, rank)
        self._order, self._scales = np.arange(size), np.ones((size, 1))

    def _as_matrix(self, entries: Array) -> Array:
        matrix = np.zeros((*entries.shape[:-1], *self._shape), entries.dtype)
        matrix[..., *self._entries] = entries
        return matrix

    def around(self, starts: Array) -> "Anchored":
        other, root = Anchored(*self._shape), self._as_matrix(starts)
        sizes = np.linalg.norm(root, axis=1, keepdims=True)
        other._order = linalg.qr(root.T, pivoting=True, mode="r")[1]
        other._scales = np.maximum(sizes, np.median(sizes) or 1.0)
        return other

    def expand(self, x: Array, unit: float) -> Array:
        root = self._scales * self._as_matrix(x)[..., np.argsort(self._order), :]
        return triangular(root, range(self._shape[1]))[..., *self._entries]

    def jacobian(self, x: Array, unit: float) -> Array:
        return self.expand(x + 1j * COMPLEX_STEP * np.eye(len(x)), unit).imag.T / COMPLEX_STEP

    def reduce(self, values: Array, unit: float) -> Array:
        root = triangular(self._as_matrix(values), self._order[: self._shape[1]].tolist())
        return (root / self._scales)[self._order][self._entries]

    def box(self) -> tuple[Array, Array]:
        upper = np.full(len(self._entries[0]), 1e4)
        return -upper, upper

    def remark(self, values: Array) -> tuple[int, str] | None:
        sizes = np.linalg.svd(self._as_matrix(values) / self._scales, compute_uv=False)
        if sizes[-1] > 1e-2:
            return None
        last = int(np.flatnonzero(self._entries[0] == self._entries[1])[-1])
        return last, "belongs to a factor that is estimated at zero: the data need a lower rank, or no such term"
