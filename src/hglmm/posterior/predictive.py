"""The one way from the distribution of the predictors to the response: each kind of prediction, with its error.

A mean μ(η, φ) may depend on the family's own parameters φ, whose error then counts too. It is carried as an error of
the *equivalent* η′, for which μ(η′, φ̂) = μ(η, φ).
"""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN, likelihood_of_part, parameter_of, parts_read, value_of, values_by_row
from hglmm.posterior import scales
from hglmm.posterior.mixture import Mixture
from hglmm.posterior.moments import Moments
from hglmm.posterior.scales import Summary

KINDS = ("link", "response", "expected", "observation")
_NODES = {1: 15, 2: 7}
"""Of the Gauss–Hermite rule on each axis, by the number of further predictors."""
_STEP = 1e-4
"""For a central difference in a further predictor."""


class Predictive:
    """The response at some rows, or one `part` of it.

    `likelihood` has the rows' trials and weights, `values` are the estimates of the hyperparameters, and `moments` is
    the distribution of the model's predictors at the rows.
    """

    def __init__(self, likelihood: Likelihood, values: Values, moments: Moments, part: str | None = None) -> None:
        likelihood = likelihood_of_part(likelihood, part)
        self.values = values
        self.moments = moments.only(parts_read(likelihood.family, moments.parts, part))
        self._centre = self.moments.centre.T
        self._further = {name: str(parameter_of(name, likelihood.family)) for name in self.moments.parts[1:]}
        self.likelihood = replace(likelihood, varying=self._parameters_at(self._centre))

    def summary(self, kind: str, alpha: float) -> Summary:
        """Return the estimate, standard error and limits of one of the `KINDS`."""
        return getattr(self, kind)(alpha)

    def link(self, alpha: float | Array) -> Summary:
        """Summarize the first predictor, η."""
        counted = self.moments.shifts if self.moments.errors_widen_link else self._no_errors
        return scales.summarize(self._first(counted), alpha)

    def response(self, alpha: float | Array) -> Summary:
        """Summarize the mean at the estimates of the predictors, with an error by the delta method."""
        likelihood = self.likelihood
        if self._further and likelihood.family.has_own_mean:
            return self._response_of_several(alpha)
        eta = self._first(self.errors)
        if likelihood.mean_has_parameters and not eta.is_normal:
            eta = scales.equivalent_mixture(likelihood, self.values, eta)
        _, error, lower, upper = scales.from_link(likelihood, self.values, scales.summarize(eta, alpha))
        return scales.mean_or_nan(likelihood, self.values, self._centre[0]), error, lower, upper

    def expected(self, alpha: float) -> Summary:
        """Summarize the mean averaged over the predictors, E μ. Its limits are those of `response`."""
        return self.mean, np.sqrt(self._variance_of_mean), *self.response(alpha)[2:]

    def observation(self, alpha: float) -> Summary:
        """Summarize a new response."""
        mean, deviation = self.observation_moments()
        limits = scales.observation_limits(self.likelihood, self.values, self.mixture, mean, deviation, alpha)
        return mean, deviation, *limits

    def observation_moments(self) -> tuple[Array, Array]:
        """Return a new response's mean t·E μ and standard deviation t·√(var μ + E var(y/t | η)), for t trials."""
        if self.moments.parts[0] != MAIN:
            raise InputError(f"The {self.moments.parts[0]} part is not observed. Use kind='response' or 'link'.")
        likelihood, trials = self.likelihood, self.likelihood.rows.trials
        noise = scales.average(likelihood, self.mixture, likelihood.each_once().as_column().variance)
        return trials * self.mean, trials * np.sqrt(self._variance_of_mean + noise)

    def probabilities(self) -> Array:
        """Return the probability of each level of an ordered response, at the estimate of η: (levels, n)."""
        own = (self.values[name] for name in self.likelihood.names)
        return self.likelihood.family.probabilities(self._centre[0], *own)

    @cached_property
    def mean(self) -> Array:
        """E μ at each row."""
        return scales.average(self.likelihood, self.mixture, self.likelihood.as_column().mean)

    @cached_property
    def mixture(self) -> Mixture:
        """The distribution that means and new responses are averaged over."""
        return self._over_further(self.errors if self.moments.errors_are_averaged else self._no_errors)

    @cached_property
    def errors(self) -> Array:
        """How far each error that all rows share moves each predictor, (n, m, errors), with η as the equivalent one."""
        errors = self.moments.shifts.copy()
        if self.moments.errors and self.likelihood.family.has_own_mean and self.likelihood.parameters:
            centre = self._mean_at(self._centre, self.values)
            slope = np.where(self._slopes[:, 0] == 0, np.inf, self._slopes[:, 0])
            for place, error in enumerate(self.moments.errors):
                moved = self._mean_at(self._centre, {**self.values, **error.values})
                errors[:, 0, place] += error.scale * (moved - centre) / slope
        return errors

    @property
    def _no_errors(self) -> Array:
        return np.zeros((*self._centre.T.shape, 0))

    @cached_property
    def _variance_of_mean(self) -> Array:
        mean_of, eta, middle = self.likelihood.as_column().mean, self.mixture, self.mean
        if self.moments.errors and not self.moments.errors_are_averaged:
            eta = self._over_further(self.errors)
            middle = scales.average(self.likelihood, eta, mean_of)
        return scales.average(self.likelihood, eta, lambda at, values: (mean_of(at, values) - middle[:, None]) ** 2)

    def _parameters_at(self, predictors: Array) -> dict[str, Array]:
        """Return the family's parameters that follow the further ones among `predictors`, (m, ...)."""
        pairs = zip(self._further.items(), predictors[1:], strict=True)
        return {name: value_of(part, predictor) for (part, name), predictor in pairs}

    def _mean_at(self, predictors: Array, values: Values) -> Array:
        values = values_by_row(self.likelihood.family, values, dict(zip(self._further, predictors[1:], strict=True)))
        return self.likelihood.mean(scales.inside(self.likelihood, predictors[0]), values)

    @cached_property
    def _slopes(self) -> Array:
        """The derivatives of the mean in each predictor, (n, m)."""
        centre, values = self._centre, self.values
        slopes = [self.likelihood.mean_slope(scales.inside(self.likelihood, centre[0]), values)]
        for step in _STEP * np.eye(len(centre))[1:, :, None]:
            slopes.append((self._mean_at(centre + step, values) - self._mean_at(centre - step, values)) / (2 * _STEP))
        return np.column_stack(slopes)

    def _first(self, errors: Array) -> Mixture:
        """Return the distribution of η alone, with these shared errors."""
        moments = self.moments
        deviations = np.sqrt(np.maximum(moments.covariances[..., 0, 0], 0))
        return Mixture(moments.weights, moments.means[..., 0], deviations, moments.values).widened(errors[:, 0])

    def _covariance(self, errors: Array) -> Array:
        """Return the covariance of several predictors, which are normal, with these shared errors: (n, m, m)."""
        return self.moments.covariances[:, 0] + errors @ errors.mT

    def _over_further(self, errors: Array) -> Mixture:
        """Return the distribution of η as a mixture over quadrature nodes for any further predictors."""
        if not (count := len(self._further)):
            return self._first(errors)
        nodes, weights = special.roots_hermitenorm(_NODES[count])
        grid = np.array(list(product(nodes, repeat=count)))
        grid_weights = np.prod(list(product(weights / weights.sum(), repeat=count)), axis=1)
        covariance = self._covariance(errors)
        roots, vectors = np.linalg.eigh(covariance[:, 1:, 1:])
        roots = np.sqrt(np.maximum(roots, 1e-20))[:, None]
        # How far each predictor moves along each principal axis of the further ones, (n, m, count).
        moves = np.concatenate([covariance[:, :1, 1:] @ vectors / roots * (roots > 1e-7), vectors * roots], axis=1)
        unexplained = np.sqrt(np.maximum(covariance[:, 0, 0] - (moves[:, 0] ** 2).sum(axis=1), 0))
        predictors = self._centre[:, :, None] + (moves @ grid.T).transpose(1, 0, 2)
        deviations = np.tile(unexplained[:, None], len(grid))
        return Mixture(
            grid_weights, predictors[0], deviations, [self.values] * len(grid), self._parameters_at(predictors)
        )

    def _response_of_several(self, alpha: float | Array) -> Summary:
        """Summarize a mean that depends on several predictors, with limits that are symmetric on the family's scale."""
        mean, scale = self._mean_at(self._centre, self.values), self.likelihood.family.scale_link
        error = np.sqrt(np.einsum("ij,ijk,ik->i", self._slopes, self._covariance(self.errors), self._slopes))
        centre = scale(mean)
        reach = special.ndtri(1 - alpha / 2) * np.nan_to_num(error / scale.slopes(centre)[0])
        return mean, error, scale.mean(centre - reach), scale.mean(centre + reach)
