"""The one way from the distribution of the predictors to the response: each kind of prediction, with its error.

A mean μ(η, φ) may depend on the family's own parameters φ, whose error then counts too. It is carried as an error of
the *equivalent* η′, for which μ(η′, φ̂) = μ(η, φ).
"""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Index, Values
from hglmm.base.errors import InputError
from hglmm.families.links import Link
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN, ZERO, likelihood_of_part, parameter_of, parts_read, value_of, values_by_row
from hglmm.posterior import scales
from hglmm.posterior.mixture import Mixture
from hglmm.posterior.moments import Moments
from hglmm.posterior.scales import Summary

KINDS = ("link", "response", "expected", "observation")
_NODES, _NODES_IN_MIXTURE = {1: 15, 2: 7}, {1: 7, 2: 3}
"""Of the Gauss–Hermite rule on each axis, by the number of further predictors: for one component, and for each of
many."""
_WIDE = 1.5
"""A row whose predictors all have a smaller standard deviation, in η's unit, cannot be all tail."""
_NARROWEST_ALPHA = 0.2
"""Any skewed distribution may have its mean outside limits that are narrower than these."""
_CLEARLY_INSIDE = 1.1
"""A mean is within its limits if each tail beyond it has this multiple of theirs."""
_STEP = 1e-4
"""For a central difference in a further predictor."""


class Predictive:
    """The response at some rows, or one `part` of it.

    `likelihood` has the rows' trials and weights, `values` are the estimates of the hyperparameters, and `moments` is
    the distribution of the model's predictors at the rows. Those include any `offset`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        values: Values,
        moments: Moments,
        part: str | None = None,
        offset: Array | None = None,
    ) -> None:
        self._given, self.offset = (likelihood, part), offset
        likelihood = likelihood_of_part(likelihood, part)
        self.values = values
        self._robust: dict[float, tuple[Array, Array, Array]] = {}
        self.moments = moments.only(parts_read(likelihood.family, moments.parts, part))
        self._centre = self.moments.centre.T
        self._further = {name: str(parameter_of(name, likelihood.family)) for name in self.moments.parts[1:]}
        self.likelihood = replace(likelihood, varying=self._parameters_at(self._centre))

    def summary(self, kind: str, alpha: float | Array) -> Summary:
        """Return the estimate, standard error and limits of one of the `KINDS`."""
        return getattr(self, kind)(alpha)

    def link(self, alpha: float | Array) -> Summary:
        """Summarize the first predictor, η."""
        return scales.summarize(self._link, alpha)

    def response(self, alpha: float | Array) -> Summary:
        """Summarize the mean at the estimates of the predictors, with an error by the delta method."""
        if self._has_several:
            mean = self._mean_at(self._centre, self.values)
            error = self._on_family_scale.deviation * self._scale.slopes(self._scale(mean))[0]
            return mean, error, self._mean_quantile(alpha / 2), self._mean_quantile(1 - alpha / 2)
        _, error, lower, upper = scales.from_link(
            self.likelihood, self.values, scales.summarize(self._equivalent, alpha)
        )
        return scales.mean_or_nan(self.likelihood, self.values, self._centre[0]), error, lower, upper

    def expected(self, alpha: float) -> Summary:
        """Summarize the mean averaged over the predictors, E μ. Its limits are those of `response`."""
        mean, deviation, _ = self.robust_moments(alpha)
        return mean, deviation, *self.response(alpha)[2:]

    def observation(self, alpha: float) -> Summary:
        """Summarize a new response."""
        mean, deviation = self.observation_moments(alpha)
        limits = scales.observation_limits(self.likelihood, self.values, self.mixture, mean, deviation, alpha)
        return mean, deviation, *limits

    def observation_moments(self, alpha: float) -> tuple[Array, Array]:
        """Return a new response's mean t·E μ and standard deviation t·√(var μ + E var(y/t | η)), for t trials."""
        self._require_observed()
        likelihood, trials = self.likelihood.each_once(), self.likelihood.rows.trials
        mean, deviation, is_all_tail = self.robust_moments(alpha)
        noise = scales.average(likelihood, self.mixture, likelihood.as_column().variance)
        if is_all_tail.any():
            noise = np.where(is_all_tail, likelihood.variance(self.mixture.quantile(0.5), self.values), noise)
        return trials * mean, trials * np.sqrt(deviation**2 + noise)

    def robust_moments(self, alpha: float) -> tuple[Array, Array, Array]:
        """Return E μ and the standard deviation of μ; and which rows are *all tail*.

        Such a row's E μ lies outside its own limits, since it comes from values that are all but impossible. It gets
        the median in its place, and a standard error from the width of the limits.
        """
        alpha = min(alpha, _NARROWEST_ALPHA)
        if alpha not in self._robust:
            self._robust[alpha] = self._find_robust_moments(alpha)
        return self._robust[alpha]

    def _find_robust_moments(self, alpha: float) -> tuple[Array, Array, Array]:
        mean, deviation = self.mean.copy(), np.sqrt(self._variance_of_mean)
        is_all_tail = np.zeros(len(mean), bool)
        spread = np.max([self._spread_of(place) for place in range(len(self._centre))], axis=0)
        if len(wide := np.flatnonzero(spread > _WIDE)):
            # One probability takes a tenth of the time of two limits, and clears most rows.
            above = self.take(wide).probability_above("expected", mean[wide])
            wide = wide[~(np.minimum(above, 1 - above) > _CLEARLY_INSIDE * alpha / 2)]
        if len(wide):
            some = self.take(wide)
            lower, upper = some.response(alpha)[2:]
            outside = ~((lower <= mean[wide]) & (mean[wide] <= upper))
            rows = wide[outside]
            is_all_tail[rows], mean[rows] = True, some.response(1.0)[2][outside]
            deviation[rows] = (upper - lower)[outside] / (2 * special.ndtri(1 - alpha / 2))
        return mean, deviation, is_all_tail

    def probability_above(self, kind: str, threshold: float | Array) -> Array:
        """Return the probability that the value which `kind` predicts is above `threshold`."""
        thresholds = np.full(len(self._centre[0]), threshold, float)
        if kind == "link":
            return self._link.above(thresholds)
        if kind == "observation":
            self._require_observed()
            return scales.observation_tails(self.likelihood, self.values, self.mixture, thresholds)[1]
        if self._has_several:
            most = 1.0 if self.likelihood.family.scale == "logit" else np.inf
            least = -np.inf if self.likelihood.family.scale == "identity" else 0.0
            return self._on_family_scale.above(self._scale(thresholds.clip(least, most)))
        return scales.mean_above(self.likelihood, self.values, self._equivalent, thresholds)

    def take(self, rows: Index) -> "Predictive":
        likelihood, part = self._given
        return Predictive(likelihood.take(rows), self.values, self.moments.take(rows), part)

    def _require_observed(self) -> None:
        if self.moments.parts[0] != MAIN:
            raise InputError(f"The {self.moments.parts[0]} part is not observed. Use kind='response' or 'link'.")

    def probabilities(self) -> Array:
        """Return the probability of each level of an ordered response, at the estimate of η: (levels, n)."""
        own = (self.values[name] for name in self.likelihood.names)
        return self.likelihood.family.probabilities(self._centre[0], *own)

    @cached_property
    def _mean_and_variance(self) -> tuple[Array, Array]:
        if self.moments.blocks and self.likelihood.family.has_hurdle:
            return self._product_of_stages()
        return scales.mean_and_variance(self.likelihood, self.mixture)

    def _product_of_stages(self) -> tuple[Array, Array]:
        """Return the mean and variance of a hurdle's (1 − π)·m from those of its two factors, which are independent.

        That spares a quadrature over every pair of their components.
        """
        positive, zero = (
            Predictive(
                self._given[0], self.values, replace(block, errors_are_averaged=self.moments.errors_are_averaged), part
            )
            for block, part in zip(self.moments.blocks, (MAIN, ZERO), strict=True)
        )
        amount, amount_variance = positive._mean_and_variance
        # The logit of 1 − π is −ζ, which keeps the digits of a small probability of presence.
        presence, presence_variance = scales.mean_and_variance(zero.likelihood, zero.mixture.negated())
        return presence * amount, presence_variance * (amount**2 + amount_variance) + presence**2 * amount_variance

    @property
    def mean(self) -> Array:
        """E μ at each row."""
        return self._mean_and_variance[0]

    @property
    def link_errors(self) -> Array:
        """The shared errors that count in the predictors themselves, (n, m, errors)."""
        return self.moments.shifts if self.moments.errors_widen_link else self._no_errors

    @property
    def _link(self) -> Mixture:
        return self._first(self.link_errors)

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
        """With the shared errors that were not averaged over, by the delta method."""
        mean, variance = self._mean_and_variance
        if self.moments.errors_are_averaged or not self.moments.errors:
            return variance
        moves = np.einsum("ij,ijk->ik", self._slopes, self.errors)
        if scales.is_exponential(self.likelihood, self.mixture):
            moves *= (mean / np.maximum(self._mean_at(self._centre, self.values), 1e-300))[:, None]
        return variance + (moves**2).sum(axis=1)

    def _spread_of(self, place: int) -> Array:
        """Return the standard deviation of one predictor: in η's unit if it is η."""
        moments = self.moments
        gaps = moments.means[..., place] - self._centre[place][:, None]
        deviation = np.sqrt(np.abs((moments.covariances[..., place, place] + gaps**2) @ moments.weights))
        return deviation if place else deviation / self.likelihood.unit

    @property
    def _has_several(self) -> bool:
        """Whether the mean depends on a further predictor."""
        return bool(self._further) and self.likelihood.family.has_own_mean

    @property
    def _scale(self) -> Link:
        return self.likelihood.family.scale_link

    @cached_property
    def _equivalent(self) -> Mixture:
        """The distribution of the equivalent η, where the mean depends on no further predictor."""
        eta = self._first(self.errors)
        if self.likelihood.mean_has_parameters and any(values is not eta.values[0] for values in eta.values):
            return scales.equivalent_mixture(self.likelihood, self.values, eta)
        return eta

    def _parameters_at(self, predictors: Array) -> dict[str, Array]:
        """Return the family's parameters that follow the further ones among `predictors`, (m, ...)."""
        pairs = zip(self._further.items(), predictors[1:], strict=True)
        return {name: value_of(part, self._given[0].family, predictor) for (part, name), predictor in pairs}

    def _mean_at(self, predictors: Array, values: Values) -> Array:
        """Return the mean at `predictors`, which are (m, n), or (m, n, K) for each component."""
        likelihood = self.likelihood if predictors.ndim == 2 else self.likelihood.as_column()
        values = values_by_row(likelihood.family, values, dict(zip(self._further, predictors[1:], strict=True)))
        return likelihood.mean(scales.inside(likelihood, predictors[0]), values)

    def _slopes_at(self, predictors: Array) -> Array:
        """Return the derivatives of the mean in each of the `predictors`, along a last axis."""
        slopes = []
        for place in range(len(predictors)):
            step = np.zeros(predictors.shape)
            step[place] = _STEP * (1 if place or self.likelihood.link.whole_line else np.abs(predictors[0]))
            rise = self._mean_at(predictors + step, self.values) - self._mean_at(predictors - step, self.values)
            slopes.append(rise / (2 * step[place]))
        return np.stack(slopes, axis=-1)

    @cached_property
    def _slopes(self) -> Array:
        """The derivatives of the mean at the estimates of the predictors, (n, m)."""
        return self._slopes_at(self._centre)

    def _first(self, errors: Array) -> Mixture:
        """Return the distribution of η alone, with these shared errors."""
        moments = self.moments
        deviations = np.sqrt(np.maximum(moments.covariances[..., 0, 0], 0))
        return Mixture(moments.weights, moments.means[..., 0], deviations, moments.values).widened(errors[:, 0])

    def _covariances(self, errors: Array) -> Array:
        """Return each component's covariance with these shared errors, (n, K, m, m)."""
        return self.moments.covariances + (errors @ errors.mT)[:, None]

    def _over_further(self, errors: Array) -> Mixture:
        """Return the distribution of η, with each component split over quadrature nodes for any further predictors."""
        if not (count := len(self._further)):
            return self._first(errors)
        moments, covariances = self.moments, self._covariances(errors)
        order = (_NODES if len(moments.weights) == 1 else _NODES_IN_MIXTURE)[count]
        nodes, weights = special.roots_hermitenorm(order if covariances[..., 1:, 1:].any() else 1)
        grid = np.array(list(product(nodes, repeat=count)))
        grid_weights = np.prod(list(product(weights / weights.sum(), repeat=count)), axis=1)
        roots, vectors = np.linalg.eigh(covariances[..., 1:, 1:])
        roots = np.sqrt(np.maximum(roots, 1e-20))[..., None, :]
        # How far each predictor moves along each principal axis of the further ones, (n, K, m, count).
        moves = np.concatenate([covariances[..., :1, 1:] @ vectors / roots * (roots > 1e-7), vectors * roots], axis=2)
        unexplained = np.sqrt(np.maximum(covariances[..., 0, 0] - (moves[:, :, 0] ** 2).sum(axis=2), 0))
        all_weights = np.outer(moments.weights, grid_weights).ravel()
        predictors = np.moveaxis(moments.means[..., None] + moves @ grid.T, 2, 0).reshape(
            count + 1, -1, len(all_weights)
        )
        deviations = np.repeat(unexplained, len(grid), axis=1)
        return Mixture(
            all_weights, predictors[0], deviations, [self.values] * len(all_weights), self._parameters_at(predictors)
        )

    @cached_property
    def _on_family_scale(self) -> Mixture:
        """The distribution of a mean that depends on several predictors, on the family's scale. Each component is taken
        there by the delta method."""
        predictors = np.moveaxis(self.moments.means, 2, 0)
        slopes = self._slopes_at(predictors)
        errors = np.sqrt(np.einsum("nkj,nkjl,nkl->nk", slopes, self._covariances(self.errors), slopes))
        centres = np.clip(self._scale(self._mean_at(predictors, self.values)), -1e100, 1e100)
        return Mixture(self.moments.weights, centres, np.nan_to_num(errors / self._scale.slopes(centres)[0]))

    def _mean_quantile(self, probability: float | Array) -> Array:
        return self._scale.mean(self._on_family_scale.quantile(probability))
