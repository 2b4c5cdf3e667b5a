"""Mean responses with the random effects integrated out, averaged over rows, with their covariance by the delta
method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from hglmm.base.arrays import Array, Values
from hglmm.design.predictors import Rows
from hglmm.posterior.moments import Moments
from hglmm.posterior.predictive import Predictive
from hglmm.results import curves
from hglmm.results.fit import Fit
from hglmm.results.new_rows import likelihood_at
from hglmm.terms.term import random_terms

_STEP = 1e-4
"""For central differences: in η's unit, or on a hyperparameter's unconstrained scale."""


@dataclass(frozen=True)
class Averages:
    """m `estimates` with their `covariance`. `slopes`, (m, p), are in the coefficients, in the estimate's own basis."""

    estimates: Array
    covariance: Array
    slopes: Array

    def through(self, estimates: Array, jacobian: Array) -> "Averages":
        """Return a function of these averages, given its value and its derivatives."""
        return Averages(estimates, jacobian @ self.covariance @ jacobian.T, jacobian @ self.slopes)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))


class _PopulationMeans:
    """The mean response at each of some rows, over the distribution of the random effects."""

    def __init__(self, fit: Fit, rows: Rows, part: str | None) -> None:
        self._rows, self._part = rows, part
        # The rows have no sites for the terms of a part that the mean does not read.
        self._terms = [term for term in random_terms(fit.design.terms) if term.label in rows.sites]
        self._likelihood = likelihood_at(fit.design, rows)
        self.fixed: dict[str, Array] = {}
        for block, posterior in zip(fit.estimate.blocks, fit.estimate.posterior.blocks, strict=True):
            self.fixed |= posterior.fixed_predictors(rows, block.estimate.record.beta)

    def __call__(self, fixed: dict[str, Array], values: Values) -> Array:
        parts = list(fixed)
        covariances = np.zeros((len(self._rows), len(parts), len(parts)))
        for term in self._terms:
            place = parts.index(term.part)
            covariances[:, place, place] += term.variances(values, self._rows.sites[term.label])
        moments = Moments.normal(parts, np.column_stack(list(fixed.values())), covariances, values)
        with np.errstate(all="ignore"):
            return Predictive(self._likelihood, values, moments, self._part).mean


def population_averages(fit: Fit, rows: Rows, weights: sparse.csr_array, part: str | None) -> Averages:
    """Return the combinations `weights`, (m, rows), of the population's mean responses at `rows`."""
    estimate, values, means = fit.estimate, fit.estimate.record.values, _PopulationMeans(fit, rows, part)
    size, count = len(estimate.record.beta), weights.shape[0]
    slopes, from_smooths = np.zeros((count, size)), np.zeros((count, count))
    for block in estimate.blocks:
        for name, columns in block.block.columns.items():
            step = _STEP * block.estimate.problem.likelihood.unit
            up, down = (means(means.fixed | {name: means.fixed[name] + move}, values) for move in (step, -step))
            in_eta = weights * ((up - down) / (2 * step))
            to_own = linalg.block_diag(block.estimate.basis, np.eye(len(block.block.sides)))
            slopes[:, block.span] += in_eta @ rows.part(name).matrix @ columns @ to_own
            from_smooths += _covariance_from_smooths(fit, name, rows, in_eta)

    # The gaps between an ordinal family's cuts are among the coefficients, but act through the family.
    places = {name: one.own_span.stop + k for one in estimate.blocks for k, name in enumerate(one.block.sides)}
    in_values = _slopes_in_values(fit, means, weights, [*estimate.record.free, *fit.design.likelihood.locations])
    for name in set(in_values) & set(places):
        slopes[:, places[name]] += in_values.pop(name)
    gradient = np.column_stack([slopes, *in_values.values()])
    covariance = gradient @ estimate.covariance_with(list(in_values)) @ gradient.T + from_smooths
    return Averages(weights @ means(means.fixed, values), covariance, slopes)


def _slopes_in_values(
    fit: Fit, means: _PopulationMeans, weights: sparse.csr_array, names: Sequence[str]
) -> dict[str, Array]:
    """Return the derivatives of the averages in those of the named hyperparameters that move them."""
    values, found = fit.estimate.record.values, {}
    for block in fit.estimate.block_estimates:
        edges = block.space.at_edge(block.values)
        for item in block.space.free:
            if item.name in names and item.name not in edges:
                step = _STEP * float(item.scale.slope(values[item.name]))
                up, down = (
                    means(means.fixed, values | {item.name: values[item.name] + move}) for move in (step, -step)
                )
                found[item.name] = weights @ (up - down) / (2 * step)
    return {name: slopes for name, slopes in found.items() if slopes.any()}


def _covariance_from_smooths(fit: Fit, part: str, rows: Rows, weights: sparse.csr_array) -> Array | float:
    """Return what a part's smooths add to the covariance of the combinations `weights` of its predictor."""
    sites = {term.label: rows.sites[term.label] for term in fit.design.terms if term.is_smooth and term.part == part}
    if not sites:
        return 0.0
    combined = {
        name: Rows(weights @ rows.part(name).matrix, np.zeros(weights.shape[0]), {}) for name in fit.design.parts
    }
    return curves.smooths_in_combinations(fit.estimate, part, Rows.of_parts(combined), sites, weights.toarray())[1]
