"""The kinds of residual, given the fitted latent effects."""

from collections.abc import Callable

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.observations.likelihood import Likelihood


def _response(likelihood: Likelihood, eta: Array, values: Values) -> Array:
    return likelihood.observed(eta, values) - likelihood.mean(eta, values)


def _deviance(likelihood: Likelihood, eta: Array, values: Values) -> Array:
    """sign(y − μ) · √(unit deviance), (n,)."""
    return np.sign(_response(likelihood, eta, values)) * np.sqrt(likelihood.unit_deviances(eta, values))


def quantile(likelihood: Likelihood, eta: Array, values: Values, rng: np.random.Generator) -> Array:
    """The normal score of each response, (n,): Φ⁻¹(F(y)), or for a count Φ⁻¹(uF(y) + (1 − u)F(y − 1)), u uniform.
    A censored response is drawn between its ends in the same way."""
    distribution, rows = likelihood.distribution(eta, values), likelihood.rows
    low, y = (rows.y, rows.y) if rows.ends is None else rows.ends
    before, share = likelihood.family.before(low), rng.random(len(y))
    # Each tail is taken from its own end, where it keeps its digits.
    below, above = (share * tail(y) + (1 - share) * tail(before) for tail in (distribution.cdf, distribution.sf))
    return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))


PLAIN: dict[str, Callable[[Likelihood, Array, Values], Array]] = {
    "response": _response,
    "pearson": Likelihood.pearson_residuals,
    "deviance": _deviance,
    "working": Likelihood.working_residuals,
}
