"""Kenward and Roger's (1997) covariance of the coefficients, and their F test, for a Gaussian fit by REML.

V is the covariance of the response, Gᵢ its derivatives, Φ = (XᵀV⁻¹X)⁻¹ and P = V⁻¹ − V⁻¹XΦXᵀV⁻¹. Second derivatives of
V are left out: that is exact for variances and covariances, and makes the result the same in any parameters.
"""

from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from hglmm.base.arrays import Array, spans, unique_rows
from hglmm.base.errors import InputError, UnavailableError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.runtime import memory
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.row_blocks import RowBlocks, TermOnBlocks
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_MOST_DIMENSIONS = 8000
"""Here the dense algebra takes minutes, and the adjustment is seldom more than rounding."""
_LARGEST_BLOCK = 300
_PIECE_ENTRIES = 2_000_000
_NULL = 1e-11
"""An eigenvalue of a matrix with a unit diagonal that only rounding keeps from zero."""
_REMEDY = "Use df='satterthwaite'."


def needs_adjustment(estimate: Estimate) -> bool:
    """Whether Kenward–Roger changes anything: a linear model's tests are exact already. Raises if it does not apply."""
    problem = estimate.problem
    if not (estimate.is_plain and problem.likelihood.is_quadratic and estimate.estimator.maximizes_likelihood):
        raise UnavailableError(
            f"Kenward–Roger serves the gaussian family with one predictor, fitted by fit(). {_REMEDY}"
        )
    if any(term.is_smooth for term in problem.terms):
        raise UnavailableError(f"Kenward–Roger serves no model with smooths. {_REMEDY}")
    if problem.terms and estimate.record.method != "reml":
        raise UnavailableError("Kenward–Roger adjusts a fit by REML. Fit again with method='reml'.")
    return bool(problem.terms and estimate.record.free)


class _Piece(NamedTuple):
    """Some independent blocks of a model: X, (g, m, p); V⁻¹, (g, m, m); and each Gᵢ, (h, g, m, m)."""

    x: Array
    precision: Array
    derivatives: Array


def _with_linear_entries(term: Term, free: Collection[str]) -> bool:
    """Whether to differentiate in Γ's own entries. They still move it where a variance is zero, as its correlations
    then do not."""
    return term.amplitude.correlated and all(term.names[item.name] in free for item in term.amplitude.parameters)


def _gamma_slopes(term: Term, estimate: BlockEstimate) -> dict[str, Array]:
    """Return the derivatives of the term's Γ, under the names of the free parameters."""
    amplitude, free = term.amplitude, estimate.record.free
    slopes = amplitude.covariance(term.own(estimate.record.values))[1]
    if _with_linear_entries(term, free):
        pairs = [np.outer(a, b) for a, b in combinations_with_replacement(np.eye(amplitude.size), 2)]
        slopes = {name: pair + pair.T for name, pair in zip(slopes, pairs, strict=True)}
    return {term.names[name]: slope for name, slope in slopes.items() if term.names[name] in free}


def _noise(estimate: BlockEstimate) -> tuple[Array, float]:
    """Return the root of each row's precision without the residual variance; and that variance, or 1 if it has none."""
    likelihood, record = estimate.problem.likelihood, estimate.record
    variance = record.values[likelihood.names[0]] if likelihood.names else 1.0
    return np.sqrt(variance / likelihood.variance(record.eta, record.values)), variance


def _by_subject(estimate: BlockEstimate, blocks: RowBlocks) -> Iterator[_Piece]:
    """Yield the model a few blocks of rows at a time."""
    problem, record, (roots, noise) = estimate.problem, estimate.record, _noise(estimate)
    each = len(record.free) * blocks.width * (blocks.width + len(problem.basis))
    for span in spans(len(blocks), _PIECE_ENTRIES // each + 1):
        some = blocks.some(span)
        own = some.gather(roots)
        scales, identity = own[:, :, None] * own[:, None], np.eye(some.width) * (own > 0)[:, None]
        total, derivatives = noise * np.eye(some.width), np.zeros((len(record.free), *scales.shape))
        for term in problem.terms:
            found = TermOnBlocks(term, problem.rows.sites[term.label], some).at(record.values, record.free)
            total, pattern = total + scales * found.matrix, scales * found.pattern
            for name, slope in _gamma_slopes(term, estimate).items():
                derivatives[record.free.index(name)] += pattern * found.on_blocks.sandwiched(slope)
            for name, slope in found.in_pattern.items():
                derivatives[record.free.index(name)] += scales * slope
        for name in set(problem.likelihood.names) & set(record.free):
            derivatives[record.free.index(name)] = identity
        yield _Piece(own[..., None] * some.gather(problem.rows.matrix), np.linalg.inv(total), derivatives)


def _distinct_effects(term: Term, sites: Sites) -> tuple[Sites, sparse.csr_array]:
    """Return the term's q distinct effects, and the matrix Z, (n, q), that takes them to the rows."""
    points, place = unique_rows(sites.points)
    size = term.amplitude.size
    to_points = sites.to_rows(sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place))))
    by_effect = [sparse.diags_array(loading) @ to_points for loading in sites.loadings.T]
    effects = Sites(np.tile(points, (size, 1)), np.repeat(np.eye(size), len(points), axis=0))
    return effects, sparse.hstack(by_effect, format="csr")


def _covariances(term: Term, effects: Sites, estimate: BlockEstimate) -> tuple[Array, dict[str, Array]]:
    """Return the covariance of the effects, with its derivatives in the free parameters."""
    own, names = term.own(estimate.record.values), term.among(estimate.record.free)
    pattern, in_pattern = term.pattern.at(own, names)(term.pairs(effects, effects).separation)
    scales = effects.loadings @ term.amplitude.covariance(own)[0] @ effects.loadings.T
    slopes = {
        k: effects.loadings @ one @ effects.loadings.T * pattern for k, one in _gamma_slopes(term, estimate).items()
    }
    return scales * pattern, slopes | {names[name]: scales * slope for name, slope in in_pattern.items()}


def _compressed(columns: sparse.csr_array) -> Array:
    """Return R with RᵀR = AᵀA, and no more rows than A has columns: A in an orthonormal basis of its own span."""
    if columns.shape[0] <= columns.shape[1]:
        return columns.toarray()
    gram = (columns.T @ columns).toarray()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = eigenvalues > _NULL
    return (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * lengths


def _reduced_model(estimate: BlockEstimate) -> _Piece:
    """Return the model as one block, on the span of the weighted X and Z. Outside that, V is the residual variance."""
    problem, record = estimate.problem, estimate.record
    by_term = [_distinct_effects(term, problem.rows.sites[term.label]) for term in problem.terms]
    effects, matrices = zip(*by_term, strict=True)
    columns = sparse.hstack([sparse.csr_array(problem.rows.matrix), *matrices], format="csr")
    size = max(min(columns.shape), *map(len, effects))
    if size > _MOST_DIMENSIONS:
        raise InputError(f"Kenward–Roger serves up to {_MOST_DIMENSIONS:,} latent effects, not {size:,}. {_REMEDY}")
    memory.require(8.0 * (3 * len(record.free) + 6) * size**2, f"Kenward–Roger, on {size:,} effects,", _REMEDY)
    roots, noise = _noise(estimate)
    reduced = _compressed(sparse.diags_array(roots) @ columns)
    x, *loadings = np.split(reduced, np.cumsum([len(problem.basis), *map(len, effects)])[:-1], axis=1)
    total, derivatives = noise * np.eye(len(x)), np.zeros((len(record.free), len(x), len(x)))
    for term, sites, z in zip(problem.terms, effects, loadings, strict=True):
        covariance, slopes = _covariances(term, sites, estimate)
        total += z @ covariance @ z.T
        for name, slope in slopes.items():
            derivatives[record.free.index(name)] += z @ slope @ z.T
    for name in set(problem.likelihood.names) & set(record.free):
        derivatives[record.free.index(name)] = np.eye(len(x))
    return _Piece(x[None], linalg.cho_solve(linalg.cho_factor(total), np.eye(len(x)))[None], derivatives[:, None])


def _pairwise(first: Array, second: Array) -> Array:
    """Return the inner product of each of the `first` arrays with each of the `second`, (h, h)."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


class KenwardRoger:
    """The adjusted covariance of a fit's coefficients, and what its F tests need.

    `slopes` (h, p, p) are the derivatives of Φ, and `among` (h, h) is W, the inverse of the information ½ tr(PGᵢPGⱼ).

    `covariance` is Φ + 2 Σ Wᵢⱼ BᵢᵀPBⱼ, where Bᵢ = GᵢV⁻¹XΦ. All are sums over independent blocks of rows, so the work is
    linear in the subjects.
    """

    def __init__(self, estimate: BlockEstimate) -> None:
        problem, record = estimate.problem, estimate.record
        blocks = RowBlocks.of(problem.terms, problem.rows.sites, len(problem.rows), _LARGEST_BLOCK)
        with blas_threads(parallel=not blocks):
            whole = [] if blocks else [_reduced_model(estimate)]
            pieces = partial(_by_subject, estimate, blocks) if blocks else whole.copy
            self._unadjusted = estimate.covariance  # Φ
            root = np.linalg.cholesky(self._unadjusted)
            information, moved = self._information(pieces(), root)
            for name in set(problem.likelihood.names) & set(record.free) if whole else ():
                place, outside = record.free.index(name), len(problem.rows) - whole[0].x.shape[1]
                information[place, place] += outside / (2 * record.values[name] ** 2)
            scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
            scales = np.outer(scale, scale)
            self.among = np.linalg.pinv(information / scales, _NULL, hermitian=True) / scales
            self.slopes = root @ moved @ root.T
            added = -(moved @ np.tensordot(self.among, moved, 1)).sum(axis=0)
            for x, precision, derivatives in pieces():
                b = derivatives @ (precision @ x @ root)
                added += np.tensordot(b, precision @ np.tensordot(self.among, b, 1), ((0, 1, 2), (0, 1, 2)))
            self.covariance = self._unadjusted + 2 * root @ added @ root.T

    @staticmethod
    def _information(pieces: Iterable[_Piece], root: Array) -> tuple[Array, Array]:
        """Return ½ tr(PGᵢPGⱼ), and each YᵀGᵢY, where Y = V⁻¹XR and RRᵀ = Φ. P is V⁻¹ − YYᵀ."""
        traces, moved = np.zeros(()), np.zeros(())
        for x, precision, derivatives in pieces:
            y, products = precision @ x @ root, precision @ derivatives
            b = derivatives @ y
            traces = traces + _pairwise(products, products.mT) - 2 * _pairwise(b, precision @ b)
            moved = moved + y.reshape(-1, len(root)).T @ b.reshape(len(b), -1, len(root))
        return (traces + _pairwise(moved, moved)) / 2, moved

    def matched(self, rows: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom of the F test of `rows` (k, p), and the factor for its statistic.

        They match the statistic's mean and variance. The rows must be independent. The symbols are the paper's.
        """
        k = len(rows)
        slopes = np.linalg.solve(rows @ self._unadjusted @ rows.T, rows @ self.slopes @ rows.T)
        traces = np.trace(slopes, axis1=1, axis2=2)
        a1 = float(traces @ self.among @ traces)
        a2 = float(np.einsum("ij,iab,jba->", self.among, slopes, slopes))
        if np.isclose(a1, k * a2, rtol=1e-7, atol=0):  # The test is exact, and the rest may be 0/0.
            return 2 * k / max(a2, 1e-300), 1.0
        b = (a1 + 6 * a2) / (2 * k)
        g = ((k + 1) * a1 - (k + 4) * a2) / ((k + 2) * a2)
        c1, c2, c3 = np.array([g, k - g, k + 2 - g]) / (3 * k + 2 * (1 - g))
        rho = ((1 - a2 / k) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (k * (1 - c3 * b))
        degrees = float(4 + (k + 2) / (k * rho - 1))
        if degrees > 0:
            scale = degrees * (1 - a2 / k) / (degrees - 2)
            if scale > 0:
                return degrees, scale
        raise InputError(f"The data say too little of the variances for Kenward–Roger's F test. {_REMEDY}")
