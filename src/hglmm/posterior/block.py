"""The posterior of the predictors that one block of observations reads."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, zip_longest
from typing import Protocol, cast

import numpy as np

from hglmm.base.arrays import Array, Index, Values, spans
from hglmm.design.predictors import Rows
from hglmm.likelihood.blocks import Block, combine_predictors
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.problem import Problem
from hglmm.observations.stacked import Stacked
from hglmm.posterior.bins import into_bins
from hglmm.posterior.components import Components
from hglmm.posterior.draws import Batch, BlockSampler, JointDraws, PriorEffects
from hglmm.posterior.exact import ExactPosterior
from hglmm.posterior.moments import Moments, SharedError
from hglmm.runtime.progress import report_status
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Kriging, Shared, Solver
from hglmm.terms.term import random_terms

_OTHER_ROWS = 2000
"""Few enough to hold all their draws at once."""
_SIMULATED_CELLS = 2_000_000
"""Rows times simulations that are held at once, to bound memory."""
_WIDEST_SIDE_ERROR = 2.0
"""The largest standard error of a further predictor that draws and means take as normal."""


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

    def components(self, *, exact: bool) -> Components:
        """Return the `conditionals`; if `exact`, mended so that they respect every row's likelihood."""

    @property
    def exact(self) -> ExactPosterior | None:
        """What mends the `central` distribution; None if that needs no mending, or cannot have it."""

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's η given the other rows, under the normal distribution."""


@dataclass(frozen=True)
class BlockPosterior:
    """Its methods take the rows of the whole model, and give the block's m predictors there."""

    block: Block
    source: Source

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """Return the rows of each predictor, as the `source` takes them."""
        return [self.block.rows_of(part, rows, self.source.problem.basis) for part in self.block.parts]

    def moments(self, rows: Rows, *, exact: bool, corrected: bool = True) -> Moments:
        """Return the distribution of the predictors at each row.

        An ordinary GLMM keeps its mixture over the hyperparameters. Any other gets the normal distribution with the
        same mean and covariance, since the way to its response already integrates over its further predictors.
        """
        components = self.source.components(exact=exact)
        conditionals = components if corrected else self.source.conditionals(corrected=False)
        if components.sample_size:
            found = self._binned(components, rows)
        else:
            found = self._mixture(conditionals, components.weights, rows)
        if len(self.source.weights) == 1:
            found = replace(found, errors=self._shared_errors(rows, exact=exact, corrected=corrected))
        if self.block.is_plain:
            # The errors of loadings alone are those of a normal η, and are averaged over as its own are.
            are_of_loadings = bool(found.errors) and not self.source.problem.likelihood.mean_has_parameters
            return replace(found, errors_widen_link=self.source.covers_family, errors_are_averaged=are_of_loadings)
        found = found if components.sample_size else found.as_normal(self.source.values)
        return replace(found, errors_are_averaged=True)

    def moments_at_estimate(self, rows: Rows, *, exact: bool) -> Moments:
        """Return `moments` with the hyperparameters taken as known."""
        conditional = self.source.exact.conditional if exact and self.source.exact else self.source.central
        if conditional.shifts:
            return self._binned(Components.of([conditional]), rows)
        return Moments.normal(
            self.block.parts, *self._normal(conditional, rows, self.rows_by_part(rows)), self.source.values
        )

    def _mixture(self, conditionals: Iterable[Conditional], weights: Array, rows: Rows) -> Moments:
        by_part = self.rows_by_part(rows)
        shared: Shared = {} if len(weights) > 1 and len(by_part) == 1 else None
        means, covariances, values = [], [], []
        for conditional in conditionals:
            mean, covariance = self._normal(conditional, rows, by_part, shared)
            means.append(mean)
            covariances.append(covariance)
            values.append(conditional.values)
            if len(weights) > 1:
                report_status(f"component {len(means):,}")
        return Moments(self.block.parts, weights, np.stack(means, 1), np.stack(covariances, 1), values)

    def _binned(self, components: Components, rows: Rows) -> Moments:
        """Return a small mixture for the first predictor, from equally likely components that hold draws. Any further
        predictors are taken as normal."""
        by_part, count = self.rows_by_part(rows), components.sample_size
        draws = np.empty((len(by_part), len(rows), len(components) * count))
        each = []
        for place, conditional in enumerate(components):
            krigings = [conditional.prior.kriging(own.sites, len(rows)) for own in by_part]
            mean, covariance = self._normal(conditional, rows, by_part, krigings=krigings)
            each.append(covariance)
            own_draws = draws[..., place * count : (place + 1) * count]
            own_draws[:] = mean.T[..., None]
            for own, own_rows, kriging in zip(own_draws, by_part, krigings, strict=True):
                if conditional.shifts and (own_rows.sites or own_rows is by_part[0]):
                    own += conditional.shifts_at(own_rows, kriging)
        by_component = np.stack(each, 1)
        variances = by_component[..., 0, 0]
        variances = variances if len(components) == 1 else np.repeat(variances, count, axis=1)
        weights, first_means, first_variances = into_bins(draws[0], variances, self.source.problem.likelihood)
        means = np.repeat(draws.mean(axis=2).T[:, None], len(weights), axis=1)
        covariances = np.repeat(by_component.mean(axis=1, keepdims=True), len(weights), axis=1)
        for place in range(1, len(by_part)):
            covariances[..., place, place] += draws[place].var(axis=1)[:, None]
        means[..., 0], covariances[..., 0, 0] = first_means, first_variances
        return Moments(self.block.parts, weights, means, covariances, [self.source.values] * len(weights))

    def _shared_errors(self, rows: Rows, *, exact: bool, corrected: bool) -> tuple[SharedError, ...]:
        """Return the errors of the family's parameters and of the side coefficients.

        Those are normal only near their estimates. One that has run off, as the logit of no extra zeros does, has an
        error that reaches far into what the data rule out. So for an `exact` posterior they are limited row by row.
        """
        central = next(self.source.conditionals(corrected=corrected))
        if not central.perturbed:
            return ()
        centre = self._means(central, rows)
        shifts = np.array([(self._means(moved, rows) - centre) / size for moved, size in central.perturbed])
        if exact:
            most = np.append(self.source.problem.likelihood.unit, np.full(centre.shape[1] - 1, _WIDEST_SIDE_ERROR))
            shifts /= np.maximum(np.linalg.norm(shifts, axis=0) / most, 1)
        pairs = zip(central.perturbed, shifts, strict=True)
        return tuple(SharedError(moved.values, shift, 1 / size) for (moved, size), shift in pairs)

    def _means(self, conditional: Conditional, rows: Rows) -> Array:
        means = np.column_stack([conditional.mean(own) for own in self.rows_by_part(rows)])
        return means + self.block.from_sides(rows, conditional.values)

    def _normal(
        self,
        conditional: Conditional,
        rows: Rows,
        by_part: list[Rows],
        shared: Shared = None,
        krigings: Sequence[Kriging] = (),
    ) -> tuple[Array, Array]:
        """Return one component's means (n, m) and covariances (n, m, m)."""
        each = [conditional.moments(own, shared, kriging) for own, kriging in zip_longest(by_part, krigings)]
        means, variances = np.transpose(each, (1, 2, 0))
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
            yield from (others[span] for span in spans(len(others), min(self.source.solver.chunk, _OTHER_ROWS)))

    def fitted_predictors(self, rows: Rows) -> Array:
        """Return the estimates of the predictors at all the `rows` of the fit, (n, m)."""
        found = np.empty((len(rows), len(self.block.parts)))
        found[self.block.rows] = self._from_eta(rows, self.source.problem.likelihood.predictors(self.source.eta).T)
        if residual := {term.label: rows.sites[term.label] for term in self.block.problem.terms if term.is_residual}:
            found[:, 0] -= self.source.central.effect(residual, len(rows), self.source.solver.chunk)
        for some in self._other_rows(rows):
            with blas_threads(self.source.solver.parallel):
                found[some] = self._means(self.source.central, rows.take(some))
        return found

    def left_out(self, rows: Rows, *, exact: bool) -> Moments:
        """Return the distribution at each of the `rows` of the fit, given the others."""
        weights, own_means, own_covariances = self._own_rows_left_out(exact=exact)
        problem, size, count = self.source.problem, len(self.block.parts), len(weights)
        others = [(some, self.moments_at_estimate(rows.take(some), exact=exact)) for some in self._other_rows(rows)]
        if others and len(others[0][1].weights) > count:
            weights = others[0][1].weights
        means, covariances = np.empty((len(rows), len(weights), size)), np.zeros((len(rows), len(weights), size, size))
        means[self.block.rows] = np.stack([self._from_eta(rows, own_means[:, k]) for k in range(count)], axis=1)
        units, own = problem.likelihood.predictor_units, np.zeros((len(own_means), count, size, size))
        own[:, :, self._stacked[:, None], self._stacked] = own_covariances / np.outer(units, units)
        covariances[self.block.rows] = own
        for some, found in others:
            means[some], covariances[some] = found.means, found.covariances
        return Moments(self.block.parts, weights, means, covariances, [self.source.values] * len(weights))

    def _own_rows_left_out(self, *, exact: bool) -> tuple[Array, Array, Array]:
        """Return the weights, means and covariances of a mixture for the stacked predictors at the block's rows."""
        source, problem = self.source, self.source.problem
        if problem.likelihood.is_stacked:
            weights, variances = source.central.factor.weights, source.central.variances(problem)
            stacked = cast(Stacked, problem.likelihood)
            means, covariances = stacked.without_own_rows(source.eta, source.values, weights, variances)
            return np.ones(1), means[:, None], covariances[:, None]
        if not (exact and source.exact):
            mean, variance = source.leave_one_out()
            return np.ones(1), mean[:, None, None], variance[:, None, None, None]
        mean, variance, sampled, draws = source.exact.left_out()
        weights, means, variances = np.ones(1), mean[:, None], variance[:, None]
        if len(sampled):
            weights, *binned = into_bins(draws, np.zeros((len(draws), 1)), problem.likelihood)
            means, variances = np.tile(means, len(weights)), np.tile(variances, len(weights))
            means[sampled], variances[sampled] = binned
        return weights, means[..., None], variances[..., None, None]

    def sampler(self, rows: Rows, chunks: Sequence[Index], count: int, rng: np.random.Generator) -> BlockSampler:
        """Return a source of `count` joint draws of the predictors at `rows`, which are kriged by `chunks`."""
        by_part, source = self.rows_by_part(rows), self.source
        stacked = by_part[0] if len(by_part) == 1 else combine_predictors(by_part, np.eye(len(by_part)))
        chunks = [np.add.outer(len(rows) * np.arange(len(by_part)), chunk).ravel() for chunk in chunks]
        draws = JointDraws(source.problem, source.values, source.components(exact=True), stacked, chunks, count, rng)
        return BlockSampler(self.block, rows, draws)

    def means_with(self, conditional: Conditional, rows: Rows, *, random_effects: bool) -> dict[str, Array]:
        """Return each predictor's mean under one component, with its smooths, and with or without its other terms."""
        terms = self.block.problem.terms
        kept = {term.label for term in terms if (random_effects and not term.is_residual) or term.is_smooth}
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
        """Return a source of fresh random effects at `rows`."""
        is_own = self.block.is_plain and all(
            rows.sites.get(k) is one for k, one in self.block.problem.rows.sites.items()
        )
        solver = self.source.solver if is_own else None
        return PriorEffects(random_terms(self.block.problem.terms), rows, solver)

    def replicates(self, rows: Rows, count: int, rng: np.random.Generator, *, fresh: bool) -> Iterator[Batch]:
        """Yield the predictors of `count` further samples at `rows`, with `fresh` random effects or the fitted ones."""
        weights = self.source.weights
        residual = [term for term in self.block.problem.terms if term.is_residual]
        effects = self.prior_effects(rows) if fresh else PriorEffects(residual, rows)
        shares = rng.multinomial(count, weights / weights.sum())
        for conditional, share in zip(self.source.conditionals(), shares, strict=True):
            if not share:
                continue
            centres = self.means_with(conditional, rows, random_effects=not fresh)
            for batch in spans(share, _SIMULATED_CELLS // len(rows) + 1):
                yield Batch(
                    effects.added_to(centres, conditional.values, batch.stop - batch.start, rng), conditional.values
                )
