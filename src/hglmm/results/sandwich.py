"""Cluster-robust standard errors, by the sandwich estimator."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from hglmm.base.arrays import Array, Index, unique_rows
from hglmm.base.errors import InfeasibleError, InputError, UnavailableError
from hglmm.design.design import Design
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.mode import Guess
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.choice import make_solver
from hglmm.tables.levels import Levels
from hglmm.terms.pattern import Groups

_ROUNDING = 1e-9


def clusters_of(design: Design, cluster: Any) -> Index:
    """Return each row's cluster, numbered from 0. Clusters must be independent under the model."""
    if isinstance(cluster, list | tuple) and len(cluster) != len(design.frame) and len(cluster) != len(design.used):
        raise InputError("cluster takes one column, by name or as an array with a value for each row.")
    column = design.column(cluster, "cluster")
    clusters = np.unique(Levels.of(column).codes(column), return_inverse=True)[1]
    if not clusters.max():
        raise InputError(f"'{column.name}' has one level, and robust errors need several clusters.")
    for term in design.terms:
        points = design.rows.sites[term.label].points
        # The term's effects are independent between these groups, so each group must lie within one cluster.
        groups = points if isinstance(term.pattern, Groups) else term.pattern.copy_of(points)[:, None]
        if term.is_smooth or len(unique_rows(np.column_stack([groups, clusters]))[0]) > len(unique_rows(groups)[0]):
            raise InputError(
                f"{term.text} ties together rows of different levels of '{column.name}', and robust errors need "
                "independent clusters. Choose clusters that hold its groups whole, or remove the term."
            )
    return clusters


def _cluster_score(estimate: BlockEstimate, rows: Index) -> Array:
    """Return the gradient of these rows' log-likelihood in the p coefficients and then the h free hyperparameters."""
    problem = estimate.problem.take(rows)
    record = estimate.record
    solver = make_solver("auto", problem.terms, problem.rows.sites, len(rows))
    approximation = estimate.approximation(problem, solver, METHODS["ml"], Guess(record.beta, record.eta[rows]))
    try:
        evaluation = approximation(record.values, record.beta, record.free)
        while finer := approximation.finer(evaluation):
            approximation = finer
            evaluation = approximation(record.values, record.beta, record.free)
        with np.errstate(all="ignore"):
            # The gradient is of −2 llf, and has the coefficients last.
            return np.roll(evaluation.gradient(record.free), len(record.beta)) / -2
    except InfeasibleError as error:
        raise InputError(f"A cluster's score cannot be worked out: {error}.") from None


def _influences(estimate: BlockEstimate, clusters: Index, count: int, sides: list[str]) -> Array:
    """Return how far each of `count` clusters moves the coefficients and then the `sides`, (count, p + s)."""
    problem, record = estimate.problem, estimate.record
    size = len(estimate.basis)
    if problem.likelihood.is_stacked:
        raise UnavailableError("Robust errors serve no latent terms in dispersion=, or in a zero-inflated zero=.")
    sums = sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))), (count, len(clusters)))
    scores = sums @ (estimate.working.score[:, None] * problem.rows.matrix)
    if not sides and (estimate.estimator.is_classical or problem.likelihood.is_quadratic or not estimate.covers_family):
        # The coefficients solve Xᵀd = 0, whatever the hyperparameters are.
        assert estimate.central.projection
        return scores @ estimate.central.projection.covariance
    if problem.terms:
        members = np.split(sums.indices, sums.indptr[1:-1])
        scores = np.array(
            [_cluster_score(estimate, rows) if len(rows) else np.zeros(size + len(record.free)) for rows in members]
        )
    else:
        own = problem.likelihood.parameter_scores(record.eta, record.values)
        scores = np.column_stack([scores, *(sums @ own[name] for name in record.free)])
    wanted = [*range(size), *(size + record.free.index(name) for name in sides)]
    return (scores - scores.mean(axis=0)) @ estimate.covariance_with(record.free)[:, wanted]


def robust_covariance(estimate: Estimate, clusters: Index) -> Array:
    """Return G/(G − 1) · Σ ψψᵀ over the influences ψ of G clusters, (p, p).

    A linear model's is (n − 1)/(n − p) times that.
    """
    if not estimate.estimator.maximizes_likelihood or METHODS[estimate.record.method].substitutes:
        raise estimate.lacks("cluster-robust errors")
    count = int(clusters.max()) + 1
    with blas_threads(parallel=False):
        each = (_influences(one.estimate, clusters[one.block.rows], count, one.block.sides) for one in estimate.blocks)
        influences = np.hstack(list(each))
    is_linear = estimate.estimator.is_classical and estimate.problem.likelihood.is_quadratic
    inflation = (len(clusters) - 1) / (len(clusters) - len(estimate.basis)) if is_linear else 1.0
    return inflation * count / (count - 1) * influences.T @ influences


def blind_directions(estimate: Estimate, clusters: Index) -> Array:
    """Return the directions of the coefficients, (p, k), that move the rows of one cluster alone.

    The fit sets that cluster's score along such a direction to zero, so the sandwich cannot see the error there.
    """
    size, found = len(estimate.record.beta), []
    for one in estimate.blocks:
        own, to_own = clusters[one.block.rows], linalg.block_diag(one.estimate.basis, np.eye(len(one.block.sides)))
        members = np.split(np.argsort(own, kind="stable"), np.bincount(own).cumsum()[:-1])
        for part, columns in one.block.columns.items():
            matrix = estimate.problem.rows.part(part).matrix[one.block.rows] @ columns @ to_own
            left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
            kept = sizes > _ROUNDING * sizes.max(initial=0)
            for rows in (left[rows][:, kept] for rows in members):
                # A singular value of 1 is a combination of the columns that is zero outside the cluster.
                if (rows**2).sum() > 1 - _ROUNDING:
                    _, shares, axes = np.linalg.svd(rows, full_matrices=False)
                    directions = np.zeros((size, (shares > 1 - _ROUNDING).sum()))
                    directions[one.span] = right[kept].T @ (axes[shares > 1 - _ROUNDING] / sizes[kept]).T
                    found.append(directions)
    blind = np.hstack([np.zeros((size, 0)), *found])
    return blind / np.linalg.norm(blind, axis=0)
