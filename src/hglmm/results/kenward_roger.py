"""Kenward and Roger's (1997) covariance of the coefficients, and their F test, for a Gaussian fit by REML.

V is the covariance of the response, Gᵢ its derivatives, Φ = (XᵀV⁻¹X)⁻¹ and P = V⁻¹ − V⁻¹XΦXᵀV⁻¹. Second derivatives of
V are left out: that is exact for variances and covariances, and makes the result the same in any parameters.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from hglmm.base.arrays import Array, unique_rows
from hglmm.base.errors import InputError, UnavailableError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.runtime import memory
from hglmm.runtime.threads import blas_threads
from hglmm.terms.sites import Sites
from hglmm.terms.term import Term

_MOST_DIMENSIONS = 8000
"""Here the dense algebra takes minutes, and the adjustment is seldom more than rounding."""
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


def _distinct_effects(term: Term, sites: Sites) -> tuple[Sites, sparse.csr_array]:
    """Return the term's q distinct effects, and the matrix Z, (n, q), that takes them to the rows."""
    points, place = unique_rows(sites.points)
    size = term.amplitude.size
    columns = (size * place[:, None] + np.arange(size)).ravel()
    matrix = sparse.csr_array((sites.loadings.ravel(), columns, np.arange(0, len(columns) + 1, size)))
    return Sites(np.repeat(points, size, axis=0), np.tile(np.eye(size), (len(points), 1))), matrix


def _covariances(term: Term, effects: Sites, estimate: BlockEstimate) -> tuple[Array, list[Array]]:
    """Return the covariance of the effects, with its derivatives in the free parameters."""
    values = estimate.record.values
    free = estimate.record.free
    amplitude = term.amplitude
    block = term.pairs(effects, effects)
    own = [item.name for item in term.parameters[: len(amplitude.parameters)]]
    # Γ's own entries still move it where a variance is zero, as its correlations then do not.
    linear = amplitude.correlated and set(own) <= set(free)
    wanted = [name for name in free if not (linear and name in own)]
    (scale, matrix), slopes = term.at(values, wanted)(block)
    derivatives = [size * slope for size, slope in slopes.values()]
    if linear:
        pattern = term.pattern.at(term.own(values))(block.separation)[0]
        pairs = (np.outer(a, b) for a, b in combinations_with_replacement(effects.loadings.T, 2))
        derivatives += [(pair + pair.T) * pattern for pair in pairs]
    return scale * matrix, derivatives


def _compressed(columns: sparse.csr_array) -> Array:
    """Return R with RᵀR = AᵀA, and no more rows than A has columns: A in an orthonormal basis of its own span."""
    if columns.shape[0] <= columns.shape[1]:
        return columns.toarray()
    gram = (columns.T @ columns).toarray()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = eigenvalues > _NULL
    return (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * lengths


def _reduced_model(estimate: BlockEstimate) -> tuple[Array, Array, list[Array]]:
    """Return X, V and each Gᵢ on the span of the weighted X and Z.

    Outside that span V is the residual variance alone. If that variance is free, its derivative comes last.
    """
    problem, record = estimate.problem, estimate.record
    by_term = [_distinct_effects(term, problem.rows.sites[term.label]) for term in problem.terms]
    effects, matrices = zip(*by_term, strict=True)
    columns = sparse.hstack([sparse.csr_array(problem.rows.matrix), *matrices], format="csr")
    size = max(min(columns.shape), *map(len, effects))
    if size > _MOST_DIMENSIONS:
        raise InputError(f"Kenward–Roger serves up to {_MOST_DIMENSIONS:,} latent effects, not {size:,}. {_REMEDY}")
    memory.require(8.0 * (3 * len(record.free) + 6) * size**2, f"Kenward–Roger, on {size:,} effects,", _REMEDY)
    reduced = _compressed(sparse.diags_array(np.sqrt(problem.likelihood.rows.weights)) @ columns)
    x, *loadings = np.split(reduced, np.cumsum([len(problem.basis), *map(len, effects)])[:-1], axis=1)
    (noise,) = problem.likelihood.names
    total = record.values[noise] * np.eye(len(x))
    derivatives = []
    for term, sites, z in zip(problem.terms, effects, loadings, strict=True):
        covariance, slopes = _covariances(term, sites, estimate)
        total += z @ covariance @ z.T
        derivatives += [z @ slope @ z.T for slope in slopes]
    if noise in record.free:
        derivatives.append(np.eye(len(x)))
    return x, total, derivatives


class KenwardRoger:
    """The adjusted covariance of a fit's coefficients, and what its F tests need.

    `slopes` (h, p, p) are the derivatives of Φ, and `among` (h, h) is W, the inverse of the information ½ tr(PGᵢPGⱼ).

    `covariance` is Φ + 2 Σ Wᵢⱼ BᵢᵀPBⱼ, where Bᵢ = GᵢV⁻¹XΦ.
    """

    def __init__(self, estimate: BlockEstimate) -> None:
        record = estimate.record
        (noise,) = estimate.problem.likelihood.names
        with blas_threads(parallel=True):
            x, total, derivatives = _reduced_model(estimate)
            inverse = linalg.cho_solve(linalg.cho_factor(total), np.eye(len(x)))
            self._unadjusted = np.linalg.inv(x.T @ inverse @ x)  # Φ
            weights = inverse @ x @ self._unadjusted
            projection = inverse - weights @ (x.T @ inverse)  # P
            b = np.array([derivative @ weights for derivative in derivatives])
            products = [projection @ derivative for derivative in derivatives]
            information = np.array([[np.einsum("ij,ji->", one, other) for one in products] for other in products]) / 2
        if noise in record.free:
            information[-1, -1] += (len(estimate.problem.rows) - len(x)) / (2 * record.values[noise] ** 2)
        scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
        scales = np.outer(scale, scale)
        self.among = np.linalg.pinv(information / scales, _NULL, hermitian=True) / scales
        self.slopes = weights.T @ b
        self.covariance = self._unadjusted + 2 * (b.mT @ np.tensordot(self.among, projection @ b, 1)).sum(axis=0)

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
