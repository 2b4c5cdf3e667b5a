"""The way from several predictors to each kind of prediction: of the whole response, or of one part."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InputError
from hglmm.families import resolve
from hglmm.families.zeros import WithZeros
from hglmm.likelihood.conditional import Predictive
from hglmm.observations.censoring import uncensored
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import DISPERSION, MAIN, ZERO, parameter_of, value_of, varied
from hglmm.posterior import scales
from hglmm.posterior.moments import Joint

_NODES = {1: 15, 2: 7}
"""Of Gauss and Hermite's rule on each axis, by the number of predictors beside the main one."""
_STEP = 1e-4
_STAND_INS = {ZERO: "binomial", DISPERSION: "poisson"}
"""Families whose mean is a part's own inverse link."""


def of_part(likelihood: Likelihood, part: str | None) -> Likelihood:
    """The one whose mean is what `part` predicts. The main part is the response without its extra zeros."""
    family = uncensored(likelihood.family)
    if part in _STAND_INS:
        return Likelihood(*resolve(_STAND_INS[part], None), likelihood.rows)
    return replace(likelihood, family=family.rest) if part and isinstance(family, WithZeros) else likelihood


class Whole:
    """The response at some rows, under a `joint` distribution of its predictors whose first is its own η."""

    def __init__(self, likelihood: Likelihood, values: Values, joint: Joint) -> None:
        self.values, self.joint = values, joint
        self._names = {part: str(parameter_of(part, likelihood.family)) for part in joint.parts[1:]}
        self.likelihood = replace(likelihood, varying=self._varying(joint.means.T))

    @classmethod
    def of(cls, likelihood: Likelihood, values: Values, joint: Joint, part: str | None = None) -> "Whole":
        own = of_part(likelihood, part)
        return cls(own, values, joint.only(cls.parts_of(own, joint.parts, part)))

    @staticmethod
    def parts_of(own: Likelihood, parts: list[str], part: str | None) -> list[str]:
        """Those among `parts` that the likelihood `own` of a `part` has."""
        return [part or MAIN, *(one for one in parts[1:] if part in (None, MAIN) and parameter_of(one, own.family))]

    def _varying(self, predictors: Array) -> dict[str, Array]:
        return {
            name: value_of(part, own) for (part, name), own in zip(self._names.items(), predictors[1:], strict=True)
        }

    def _mean(self, predictors: Array, values: Values) -> Array:
        values = varied(self.likelihood.family, values, dict(zip(self._names, predictors[1:], strict=True)))
        return self.likelihood.mean(scales.inside(self.likelihood, predictors[0]), values)

    @cached_property
    def _slopes(self) -> Array:
        """Of the mean in each predictor, (n, m)."""
        means, values = self.joint.means.T, self.values
        steps = _STEP * np.eye(len(means))[1:, :, None]
        others = [(self._mean(means + step, values) - self._mean(means - step, values)) / (2 * _STEP) for step in steps]
        return np.column_stack([self.likelihood.mean_slope(scales.inside(self.likelihood, means[0]), values), *others])

    @cached_property
    def errors(self) -> Array:
        """The errors that all rows share, (n, m, moves). What the family's parameters do to the mean counts as a
        move of η."""
        errors, means = self.joint.shifts.copy(), self.joint.means.T
        if self.likelihood.family.has_own_mean and self.likelihood.parameters:
            centre = self._mean(means, self.values)
            slope = np.where(self._slopes[:, 0] == 0, np.inf, self._slopes[:, 0])
            for place, move in enumerate(self.joint.moves):
                errors[:, 0, place] += move.scale * (self._mean(means, {**self.values, **move.values}) - centre) / slope
        return errors

    def _covariance(self, errors: Array) -> Array:
        return self.joint.covariance + errors @ errors.mT

    def own(self, errors: Array) -> Predictive:
        """Of the first predictor alone."""
        deviations = np.sqrt(np.maximum(self._covariance(errors)[:, 0, :1], 0))
        return Predictive(np.ones(1), self.joint.means[:, :1], deviations, [dict(self.values)])

    @cached_property
    def mixture(self) -> Predictive:
        """Over nodes of the other predictors, given which η is normal."""
        if not (count := len(self._names)):
            return self.own(self.errors)
        covariance, (nodes, weights) = self._covariance(self.errors), special.roots_hermitenorm(_NODES[count])
        grid, shares = (np.array(list(product(each, repeat=count))) for each in (nodes, weights / weights.sum()))
        roots, vectors = np.linalg.eigh(covariance[:, 1:, 1:])
        roots = np.sqrt(np.maximum(roots, 1e-20))[:, None]
        loadings = np.concatenate([covariance[:, :1, 1:] @ vectors / roots * (roots > 1e-7), vectors * roots], axis=1)
        left = np.sqrt(np.maximum(covariance[:, 0, 0] - (loadings[:, 0] ** 2).sum(axis=1), 0))
        predictors = (self.joint.means[:, :, None] + loadings @ grid.T).transpose(1, 0, 2)
        values = [dict(self.values)] * len(grid)
        return Predictive(
            shares.prod(axis=1),
            predictors[0],
            np.tile(left[:, None], len(grid)),
            values,
            varying=self._varying(predictors),
        )

    def response(self, alpha: float | Array) -> scales.Summary:
        """The mean at the predictors' own, with limits that are symmetric on the family's scale."""
        if not (self._names and self.likelihood.family.has_own_mean):
            return scales.response(self.likelihood, self.values, self.own(self.errors), alpha)
        mean, scale = self._mean(self.joint.means.T, self.values), self.likelihood.family.scale_link
        error = np.sqrt(np.einsum("ij,ijk,ik->i", self._slopes, self._covariance(self.errors), self._slopes))
        centre = scale(mean)
        reach = special.ndtri(1 - alpha / 2) * np.nan_to_num(error / scale.slopes(centre)[0])
        return mean, error, scale.mean(centre - reach), scale.mean(centre + reach)

    def summary(self, kind: str, alpha: float) -> scales.Summary:
        if kind == "link":
            return scales.link(self.likelihood, self.values, self.own(self.joint.shifts), alpha)
        if kind == "response":
            return self.response(alpha)
        if kind == "expected":
            mean, variance = scales.moments(self.likelihood, self.mixture)
            return mean, np.sqrt(variance), *self.response(alpha)[2:]
        if self.joint.parts[0] != MAIN:
            raise InputError(f"The {self.joint.parts[0]} part is not observed. Use kind='response' or 'link'.")
        return scales.observation(self.likelihood, self.values, self.mixture, alpha)
