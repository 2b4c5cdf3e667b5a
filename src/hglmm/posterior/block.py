"""The posterior of the predictors that one block of observations reads."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Protocol, cast

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.design.predictors import Rows
from hglmm.likelihood.blocks import Block, combine_predictors
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.problem import Problem
from hglmm.observations.stacked import Stacked
from hglmm.posterior.draws import Batch, PriorEffects, joint_draws
from hglmm.posterior.moments import Moments, SharedError
from hglmm.runtime.progress import report_status
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Shared, Solver
from hglmm.terms.term import random_terms

_SIMULATED_CELLS = 2_000_000
"""Rows times simulations that are held at once, to bound memory."""


class Source(Protocol):
    """What an estimator supplies for a block: its η as a mixture of normal distributions."""

    problem: Problem
    solver: Solver

    @property
    def values(self) -> Values:
        """The estimates of the hyperparameters."""

    @property
    def eta(self) -> Array:
        """The estimate of η at the rows of the `problem`."""

    @property
    def weights(self) -> Array:
        """Of the `conditionals`."""

    @property
    def central(self) -> Conditional:
        """The distribution of η at `values`."""

    @property
    def covers_family(self) -> bool:
        """Whether the coefficients' covariance allows for the error of the family's own parameters."""

    def conditionals(self, *, corrected: bool = True) -> Iterator[Conditional]:
        """Yield the components of the mixture."""

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's η given the other rows."""


@dataclass(frozen=True)
class BlockPosterior:
    """Its methods take the rows of the whole model, and give the block's m predictors there."""

    block: Block
    source: Source

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """Return the rows of each predictor, as the `source` takes them."""
        return [self.block.rows_of(part, rows, self.source.problem.basis) for part in self.block.parts]

    def moments(self, rows: Rows, *, corrected: bool = True) -> Moments:
        """Return the distribution of the predictors at each row.

        An ordinary GLMM keeps its mixture over the hyperparameters. Any other gets the normal distribution with the
        same mean and covariance, since the way to its response already integrates over its further predictors.
        """
        by_part, is_mixture = self.rows_by_part(rows), len(self.source.weights) > 1
        shared: Shared = {} if is_mixture and len(by_part) == 1 else None
        means, covariances, values = [], [], []
        for conditional in self.source.conditionals(corrected=corrected):
            mean, covariance = self._normal(conditional, rows, by_part, shared)
            means.append(mean)
            covariances.append(covariance)
            values.append(conditional.values)
            if is_mixture:
                report_status(f"part {len(means):,}")
        errors = tuple(
            SharedError(moved.values, (self._means(moved, rows) - means[0]) / size, 1 / size)
            for moved, size in conditional.perturbed
        )
        found = Moments(
            self.block.parts, self.source.weights, np.stack(means, 1), np.stack(covariances, 1), values, errors
        )
        if self.block.is_plain:
            return replace(found, errors_widen_link=self.source.covers_family, errors_are_averaged=False)
        return found.as_normal(self.source.values)

    def moments_at_estimate(self, rows: Rows) -> Moments:
        """Return `moments` with the hyperparameters taken as known."""
        found = self._normal(self.source.central, rows, self.rows_by_part(rows))
        return Moments.normal(self.block.parts, *found, self.source.values)

    def _means(self, conditional: Conditional, rows: Rows) -> Array:
        means = np.column_stack([conditional.mean(own) for own in self.rows_by_part(rows)])
        return means + self.block.from_sides(rows, conditional.values)

    def _normal(
        self, conditional: Conditional, rows: Rows, by_part: list[Rows], shared: Shared = None
    ) -> tuple[Array, Array]:
        """Return one component's means (n, m) and covariances (n, m, m)."""
        means, variances = np.transpose([conditional.moments(own, shared) for own in by_part], (1, 2, 0))
        covariances = variances[:, :, None] * np.eye(len(by_part))
        for j, k in combinations(range(len(by_part)), 2):
            if by_part[k].sites:
                # A covariance comes from the variance of a sum, whose terms are scaled to be alike in size.
                scale = 1.0 if j else self.source.problem.likelihood.unit
                total = conditional.moments(combine_predictors([by_part[j], by_part[k]], np.array([[1, scale]])))[1]
                cross = (total - variances[:, j] - scale**2 * variances[:, k]) / (2 * scale)
                covariances[:, j, k] = covariances[:, k, j] = cross
        return means + self.block.from_sides(rows, conditional.values), covariances

    @property
    def _stacked(self) -> Index:
        """The places, among the block's predictors, of those that have rows in the problem's η."""
        return np.array([0, *map(self.block.parts.index, self.source.problem.likelihood.latent)])

    def _from_eta(self, rows: Rows, stacked: Array) -> Array:
        """Return the predictors (n, m) at the block's own rows, from the `stacked` ones that its η holds."""
        own = rows if len(rows) == len(self.block.rows) else rows.take(self.block.rows)
        found = self.block.from_sides(own, self.source.values)
        for place, part in enumerate(self.block.parts[1:], 1):
            found[:, place] += own.part(part).offset
        found[:, self._stacked] += stacked / self.source.problem.likelihood.predictor_units
        return found

    def _other_rows(self, rows: Rows) -> Iterator[Index]:
        """Yield the places of the model's `rows` that the block has no observation at, a chunk at a time."""
        if len(rows) > len(self.block.rows):
            others = np.delete(np.arange(len(rows)), self.block.rows)
            yield from (others[span] for span in spans(len(others), self.source.solver.chunk))

    def fitted_predictors(self, rows: Rows) -> Array:
        """Return the estimates of the predictors at all the `rows` of the fit, (n, m)."""
        found = np.empty((len(rows), len(self.block.parts)))
        found[self.block.rows] = self._from_eta(rows, self.source.problem.likelihood.predictors(self.source.eta).T)
        for some in self._other_rows(rows):
            with blas_threads(self.source.solver.parallel):
                found[some] = self._means(self.source.central, rows.take(some))
        return found

    def left_out(self, rows: Rows) -> Moments:
        """Return the distribution at each of the `rows` of the fit, given the others."""
        source, problem, size = self.source, self.source.problem, len(self.block.parts)
        if problem.likelihood.is_stacked:
            weights, variances = source.central.factor.weights, source.central.variances(problem)
            stacked = cast(Stacked, problem.likelihood)
            own_means, own_covariances = stacked.without_own_rows(source.eta, source.values, weights, variances)
        else:
            mean, variance = source.leave_one_out()
            own_means, own_covariances = mean[:, None], variance[:, None, None]
        means, covariances = np.empty((len(rows), size)), np.zeros((len(rows), size, size))
        units = problem.likelihood.predictor_units
        means[self.block.rows] = self._from_eta(rows, own_means)
        covariances[np.ix_(self.block.rows, self._stacked, self._stacked)] = own_covariances / np.outer(units, units)
        for some in self._other_rows(rows):
            found = self.moments_at_estimate(rows.take(some))
            means[some], covariances[some] = found.means[:, 0], found.covariances[:, 0]
        return Moments.normal(self.block.parts, means, covariances, source.values)

    def draws(self, rows: Rows, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield joint draws of the predictors at `rows`, in batches."""
        source, by_part = self.source, self.rows_by_part(rows)
        stacked = by_part[0] if len(by_part) == 1 else combine_predictors(by_part, np.eye(len(by_part)))
        drawn = joint_draws(
            source.problem, source.solver, source.values, source.conditionals(), source.weights, stacked, count, rng
        )
        for eta, values in drawn:
            predictors = eta.reshape(len(by_part), len(rows), -1) + self.block.from_sides(rows, values).T[:, :, None]
            yield Batch(dict(zip(self.block.parts, predictors, strict=True)), values)

    def means_with(self, conditional: Conditional, rows: Rows, *, random_effects: bool) -> dict[str, Array]:
        """Return each predictor's mean under one component, with its smooths, and with or without its other terms."""
        terms = self.block.problem.terms
        kept = {term.label for term in terms if random_effects or term.is_smooth}
        sides, found = self.block.from_sides(rows, conditional.values), {}
        for part, own, side in zip(self.block.parts, self.rows_by_part(rows), sides.T, strict=True):
            sites = {label: one for label, one in own.sites.items() if label in kept}
            effect = conditional.effect(sites, len(rows), self.source.solver.chunk)
            found[part] = own.offset + own.matrix @ conditional.beta + side + effect
        return found

    def fixed_predictors(self, rows: Rows, beta: Array) -> dict[str, Array]:
        """Return each predictor at the coefficients `beta`, with its smooths and without its other terms."""
        smooths = {term.label for term in self.block.problem.terms if term.is_smooth}
        sides, found = self.block.from_sides(rows, self.source.values), {}
        for part, own, side in zip(self.block.parts, self.rows_by_part(rows), sides.T, strict=True):
            found[part] = own.offset + own.matrix @ beta + side
            if sites := {label: one for label, one in own.sites.items() if label in smooths}:
                for conditional in self.source.conditionals():
                    found[part] += conditional.weight * conditional.effect(sites, len(rows), self.source.solver.chunk)
        return found

    def prior_effects(self, rows: Rows) -> PriorEffects:
        """Return a source of fresh random effects at the `rows` of the fit."""
        solver = self.source.solver if self.block.is_plain else None
        return PriorEffects(random_terms(self.block.problem.terms), rows, solver)

    def replicates(self, rows: Rows, count: int, rng: np.random.Generator, *, fresh: bool) -> Iterator[Batch]:
        """Yield the predictors of `count` further samples at the `rows` of the fit, with `fresh` random effects or
        with the fitted ones."""
        weights = self.source.weights
        effects = self.prior_effects(rows) if fresh else PriorEffects([], rows)
        shares = rng.multinomial(count, weights / weights.sum())
        for conditional, share in zip(self.source.conditionals(), shares, strict=True):
            if not share:
                continue
            centres = self.means_with(conditional, rows, random_effects=not fresh)
            for batch in spans(share, _SIMULATED_CELLS // len(rows) + 1):
                yield Batch(
                    effects.added_to(centres, conditional.values, batch.stop - batch.start, rng), conditional.values
                )
