"""Likelihoods with no maximum: where some rows are fitted exactly, their density grows for ever as their scale shrinks.

That happens with a `dispersion=` for a level of one row or of tied rows, with Student's t on many ties, and with
responses that are constant within each group. A scale of zero is harmless where latent effects take its place.
"""

import numpy as np

from hglmm.base.arrays import Array, Index
from hglmm.likelihood.approximation import Evaluation

COLLAPSED = "The likelihood has no maximum, since the scale of some rows collapses to zero."
TIGHT, VERY_TIGHT, TOO_TIGHT = 1e6, 1e8, 1e11
"""A row's curvature, in η's unit, from which it is suspected at the end of a search; from which a search stops; and
that no search may reach, since rounding would spoil the other rows."""
TIGHT_IF_STUCK = 1e4
"""The first of those, for a search that did not converge: a density with a sharp edge can stop one early."""
_ALIKE = 1e-3
"""Rows with this share of the greatest curvature are judged together, since a few may be fitted exactly by chance."""
_EXACT = 30.0
"""A row is fitted exactly if its residual is under so many times its variance, in η's unit. One with any noise of its
own would have a residual near its standard deviation, which is far larger."""
_RISING = 0.3
"""The slope of the log-likelihood in minus the log of the scale that shows it to have no bound. Each row that no other
effect absorbs adds 1."""


def collapsing_rows(evaluation: Evaluation, tightness: float = TIGHT) -> Index:
    """Return the rows whose scale is collapsing, if the likelihood is still rising with that."""
    likelihood, none = evaluation.problem.likelihood, np.zeros(0, np.intp)
    if likelihood.family.discrete or not likelihood.parameters:
        return none
    if evaluation.greatest_curvature * likelihood.unit**2 <= tightness:
        return none  # This spares a search for the mode, where the likelihood needs none.
    curvature = evaluation.mode.factor.weights[: len(likelihood.rows.y)]
    is_tight = curvature * likelihood.unit**2 > tightness
    tightest = np.flatnonzero(is_tight & (curvature > _ALIKE * curvature.max()))
    found = _rising(evaluation, tightest)
    if len(found) or len(tightest) == is_tight.sum():
        return found
    # Along a covariate in `dispersion=`, the few tightest rows are absorbed by the coefficients, and the next are not.
    return _rising(evaluation, np.flatnonzero(is_tight))


def _rising(evaluation: Evaluation, rows: Index) -> Index:
    """Return those of the `rows` with which the likelihood rises as their scale shrinks, if all are fitted exactly."""
    likelihood = evaluation.problem.likelihood
    score, curvature = evaluation.mode.slopes[0][rows], evaluation.mode.factor.weights[rows]
    if not len(rows) or not _are_fitted_exactly(evaluation, rows, score, curvature):
        return rows[:0]
    observations = likelihood.rows.weights[rows] if likelihood.counts_rows else np.ones(len(rows))
    left_over = observations - curvature * evaluation.variances[rows]
    return rows[left_over > _RISING / len(rows) / 2] if left_over.sum() > _RISING else rows[:0]


def _are_fitted_exactly(evaluation: Evaluation, rows: Index, score: Array, curvature: Array) -> bool:
    problem, roots = evaluation.problem, np.sqrt(curvature)
    if not evaluation.method.integrates:
        # The search has the coefficients only to within a share of these rows' tiny errors.
        matrix = roots[:, None] * problem.rows.matrix[rows]
        score = score - roots * (matrix @ np.linalg.lstsq(matrix, score / roots, rcond=1e-9)[0])
    # Rounding keeps the residuals of large responses from zero.
    rounding = 1e-14 * np.abs(evaluation.mode.point.eta[rows]) * curvature
    return bool((np.abs(score) < _EXACT / problem.likelihood.unit + rounding).all())
