"""A smooth's curve at any points, and the smooths' share in combinations of predictions."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from hglmm.base.arrays import Array, spans
from hglmm.design.design import Design
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate
from hglmm.results.prediction import Request
from hglmm.runtime.threads import blas_threads
from hglmm.terms.sites import Sites
from hglmm.terms.smooth import Smooth
from hglmm.terms.splines import Spline
from hglmm.terms.term import Term

_CELLS = 4_000_000
"""The most covariances between new rows and the data that are held at once."""


def curve(design: Design, estimate: Estimate, term: Term, points: Array, alpha: float) -> Array:
    """Return a smooth's estimate, standard error and confidence limits at `points`, as (points, 4).

    The curve includes the smooth's trend, and comes before any `by` or `slope`.
    """
    pattern = cast(Smooth, term.pattern)
    trend = design.parts[term.part].trends[term.label]
    request, found = Request("link", alpha, term.part), []
    for some in (
        points[span] for span in spans(len(points), estimate.posterior.chunk_size(exact=request.reads_exact(estimate)))
    ):
        each = {
            k: Rows(np.zeros((len(some), len(one.names))), np.zeros(len(some)), {}) for k, one in design.parts.items()
        }
        each[term.part].matrix[:, trend.places] = pattern.trend(some)[:, trend.kept]
        each[term.part].sites[term.label] = Sites(some, pattern.columns(some))
        rows = design.reduced(each)
        with blas_threads(estimate.posterior.parallel), np.errstate(all="ignore"):
            found.append(request.answer(design, estimate, rows)[0])
    return np.vstack(found)


def smooths_in_combinations(
    estimate: Estimate, part: str, rows: Rows, sites: Mapping[str, Sites], weights: Array
) -> tuple[Array, Array]:
    """Return what a part's smooths add to the means (r,) and the covariance (r, r) of the predictors at `rows`.

    The rows have no sites of their own. Each is the combination of `sites` (m,) that its row of `weights` (r, m) gives.
    For covariances c with the data, the smooths' error is K − cᵀMc + kᵀCk less xᵀCx, where k = x − XᵀMc.
    """
    block = estimate.posterior.block_of(part)
    source = block.source
    matrix = block.block.rows_of(part, rows, source.problem.basis).matrix
    own = [term for term in source.problem.terms if term.label in sites]
    fitted = source.problem.rows
    own_covariance = next(one.estimate.covariance for one in estimate.blocks if part in one.block.parts)
    reduced = {term.label: _reduce_sites(term, sites[term.label], weights) for term in own}
    found = []
    for one in source.conditionals():
        cross = np.zeros((len(fitted), len(rows)))
        prior = np.zeros((len(rows), len(rows)))
        mean = np.zeros(len(rows))
        left_over = matrix.copy()
        for term in own:
            at, mixing = reduced[term.label]
            kriging = one.prior.kriging({term.label: at}, len(at))
            for span in spans(len(fitted), _CELLS // len(at)):
                cross[span] += term.covariance(one.values, fitted.sites[term.label].take(span), at) @ mixing.T
            prior += mixing @ term.covariance(one.values, at, at) @ mixing.T
            mean += mixing @ kriging.effect(one.state)
            if one.projection:
                left_over -= mixing @ kriging.effect(one.projection.shift.state)
        # The combinations span few dimensions, and each dimension costs a solve.
        roots, axes = np.linalg.eigh(cross.T @ cross)
        axes = axes[:, roots > 1e-15 * roots[-1]]
        covariance = prior - axes @ one.factor.project(one.prior, cross @ axes)[1] @ axes.T
        if one.projection:
            # The smooths make up for a change in the coefficients, whether or not the hyperparameters cause it.
            of_beta = one.projection.covariance if len(source.weights) > 1 else own_covariance
            covariance += left_over @ of_beta @ left_over.T - matrix @ of_beta @ matrix.T
        found.append((one.weight, mean, matrix @ one.beta, covariance))
    weight, means, fixed, covariances = map(np.array, zip(*found, strict=True))
    # The spread between the conditionals, less what the coefficients' own covariance already has of it.
    whole, alone = (each - weight @ each for each in (means + fixed, fixed))
    between = whole.T @ (weight[:, None] * whole) - alone.T @ (weight[:, None] * alone)
    return weight @ means, np.tensordot(weight, covariances, 1) + between


def _reduce_sites(term: Term, sites: Sites, weights: Array) -> tuple[Sites, Array]:
    """Return fewer sites, with the weights that give the same combinations."""
    if isinstance(term.pattern, Spline):
        size = term.amplitude.size
        return Sites(sites.points[:1].repeat(size, axis=0), np.eye(size)), weights @ sites.loadings
    points, place = np.unique(sites.points, axis=0, return_inverse=True)
    mixing = np.zeros((len(points), len(weights)))
    np.add.at(mixing, place.ravel(), sites.loadings * weights.T)
    return Sites(points, np.ones((len(points), 1))), mixing.T
