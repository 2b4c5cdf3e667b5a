"""The kinds of residual, given the fitted latent effects."""

from collections.abc import Callable

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.estimators.estimate import Estimate
from hglmm.observations.likelihood import Likelihood
from hglmm.results import left_out


def _response(likelihood: Likelihood, eta: Array, values: Values) -> Array:
    return likelihood.observed(eta, values) - likelihood.mean(eta, values)


def _deviance(likelihood: Likelihood, eta: Array, values: Values) -> Array:
    """sign(y − μ) · √(unit deviance), (n,)."""
    return np.sign(_response(likelihood, eta, values)) * np.sqrt(likelihood.unit_deviances(eta, values))


def _normal_scores(below: Array, above: Array, rng: np.random.Generator) -> Array:
    """Return Φ⁻¹ of a probability drawn between each response's two ends, whose tails are (2, n)."""
    share = rng.random(below.shape[1])
    # Each tail is taken from its own end, where it keeps its digits.
    below, above = (share * tail[1] + (1 - share) * tail[0] for tail in (below, above))
    return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))


def quantile(likelihood: Likelihood, eta: Array, values: Values, rng: np.random.Generator) -> Array:
    """Return the normal score of each response: Φ⁻¹(F(y)), or for a count Φ⁻¹(uF(y) + (1 − u)F(y − 1)), u uniform.

    A censored response is drawn between its ends in the same way.
    """
    distribution, rows = likelihood.distribution(eta, values), likelihood.rows
    low, high = (rows.y, rows.y) if rows.ends is None else rows.ends
    ends = likelihood.before(low), high
    below, above = (np.array([tail(end) for end in ends]) for tail in (distribution.cdf, distribution.sf))
    return _normal_scores(below, above, rng)


def leave_one_out(estimate: Estimate, rng: np.random.Generator) -> Array:
    """Return the `quantile` residual of each response under its prediction from the other rows; NaN if it has none."""
    found = np.full(len(estimate.problem.rows), np.nan)
    with np.errstate(all="ignore"):
        for rows, predictive in left_out.predictives(estimate):
            found[rows] = _normal_scores(*left_out.tails_at_ends(predictive), rng)
    return found


PLAIN: dict[str, Callable[[Likelihood, Array, Values], Array]] = {
    "response": _response,
    "pearson": Likelihood.pearson_residuals,
    "deviance": _deviance,
    "working": Likelihood.working_residuals,
}
