"""The estimate of a whole model, put together from those of its blocks of observations. Most models have one block."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, special

from hglmm.base.arrays import Array
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.block_estimate import BlockEstimate, unavailable
from hglmm.estimators.record import Record
from hglmm.families.continuous import KnownNoise
from hglmm.likelihood.blocks import Block
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import MAIN, values_by_row
from hglmm.posterior.block import BlockPosterior
from hglmm.posterior.posterior import Posterior
from hglmm.solvers.base import Solver

__all__ = ["Estimate", "FittedBlock", "Record"]

_BY_PRECEDENCE = ("ep", "quadrature", "laplace")
"""The approximation that is reported where blocks have different ones."""


@dataclass(frozen=True)
class FittedBlock:
    """A block with its estimate. Its coefficients stand at `span` among the model's, the side coefficients last."""

    block: Block
    estimate: BlockEstimate
    span: slice

    @property
    def own_span(self) -> slice:
        """The `span` without the side coefficients."""
        return slice(self.span.start, self.span.stop - len(self.block.sides))

    @property
    def basis(self) -> Array:
        """The matrix from this block's coefficients to the user's."""
        size, to_user = len(self.estimate.basis), self.block.to_user
        return np.hstack([to_user[:, :size] @ self.estimate.basis, to_user[:, size:]])


class Estimate:
    """What every analysis reads, whichever estimator ran and however many predictors the model has.

    `problem` is the whole model, with its design matrices as the user wrote them. `record.beta` and `covariance` are
    in a well-conditioned basis, and the user's coefficients are `basis` times them. `posterior` predicts, and
    `estimator` says what kind of estimate this is.
    """

    def __init__(self, problem: Problem, blocks: Sequence[Block], estimates: Sequence[BlockEstimate]) -> None:
        self.problem, self.estimator = problem, estimates[0].estimator
        self.blocks: list[FittedBlock] = []
        start = 0
        for block, estimate in zip(blocks, estimates, strict=True):
            stop = start + len(estimate.basis) + len(block.sides)
            self.blocks.append(FittedBlock(block, estimate, slice(start, stop)))
            start = stop
        self.posterior = Posterior(problem.rows, [BlockPosterior(one.block, one.estimate) for one in self.blocks])
        self.predictors = self.posterior.fitted_predictors()
        """The estimate of each predictor at the rows of the fit."""
        sides = {name for block in blocks for name in block.sides}
        calibrated = {item.name: item for one in estimates for item in one.parameters if item.name not in sides}
        self.parameters = tuple(calibrated[item.name] for item in problem.parameters if item.name in calibrated)
        self.record = self._merged_record()

    def _merged_record(self) -> Record:
        records = [one.record for one in self.block_estimates]
        values = {name: value for one in records for name, value in one.values.items()}
        shown = {name: value for one in records for name, value in one.shown.items()}
        free = {name for one in records for name in one.free}
        names = [item.name for item in self.parameters if item.name in shown]
        coefficients = [
            np.append(one.estimate.record.beta, [values[name] for name in one.block.sides]) for one in self.blocks
        ]
        return Record(
            method=records[0].method,
            values=values,
            shown={name: shown[name] for name in names},
            free=[name for name in names if name in free],
            beta=np.concatenate(coefficients),
            eta=self.predictors[MAIN],
            llf=None if records[0].llf is None else sum(one.llf or 0.0 for one in records),
            converged=all(one.converged for one in records),
            notes=list(dict.fromkeys(note for one in records for note in one.notes)),
            alarms=list(dict.fromkeys(alarm for one in records for alarm in one.alarms)),
            bounds={name: ends for one in records for name, ends in one.bounds.items()},
            evaluations=sum(one.evaluations for one in records),
            approximation=min((one.approximation for one in records), key=_BY_PRECEDENCE.index),
            penalized=any(one.penalized for one in records),
            undetermined=[name for one in records for name in one.undetermined],
            corrects_limits=records[0].corrects_limits,
            adjusts_df=records[0].adjusts_df,
        )

    @property
    def block_estimates(self) -> list[BlockEstimate]:
        return [one.estimate for one in self.blocks]

    def with_estimates(self, estimates: Sequence[BlockEstimate]) -> "Estimate":
        """Return the estimate with these for its blocks; itself, if they are the ones that it has."""
        if all(new is old for new, old in zip(estimates, self.block_estimates, strict=True)):
            return self
        return Estimate(self.problem, [one.block for one in self.blocks], estimates)

    @property
    def is_plain(self) -> bool:
        """Whether the model is an ordinary GLMM, with one predictor and no cuts."""
        return self.blocks[0].block.is_plain

    @property
    def title(self) -> str:
        """The estimator in words."""
        titles = dict.fromkeys(one.title for one in self.block_estimates)
        return ", and for the zeros ".join(titles)

    @property
    def solver(self) -> Solver:
        """The solver of the block that takes the most work."""
        return max((one.solver for one in self.block_estimates), key=lambda solver: solver.cost)

    @property
    def diverges(self) -> bool:
        """Whether some coefficient has run off towards infinity, as that of a level with only zeros does."""
        return any(one.problem.ridge.any() for one in self.block_estimates)

    @property
    def llf_error(self) -> float:
        return sum(one.llf_error for one in self.block_estimates)

    # The hyperparameters.

    @cached_property
    def space(self) -> Space:
        record = self.record
        fix = {item.name: record.values[item.name] for item in self.parameters if item.name not in record.free}
        return Space(self.parameters, Constraints(fix, None, record.bounds))

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return confidence limits for the free hyperparameters."""
        limits = {name: ends for one in self.block_estimates for name, ends in one.hyper_limits(alpha).items()}
        return {name: limits[name] for name in self.record.free if name in limits}

    # The coefficients.

    @cached_property
    def basis(self) -> Array:
        return np.hstack([one.basis for one in self.blocks])

    @property
    def coefficients(self) -> Array:
        """The user's, without those that are aliased."""
        return self.basis @ self.record.beta

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_with([])

    def covariance_with(self, names: Sequence[str]) -> Array:
        """Return the covariance of the coefficients and then of these free hyperparameters."""
        size = len(self.record.beta)
        covariance = np.zeros((size + len(names),) * 2)
        for one in self.blocks:
            own = [name for name in names if name in one.estimate.record.free]
            places = np.array([*range(size)[one.span], *(size + names.index(name) for name in own)], np.intp)
            covariance[places[:, None], places] = one.estimate.covariance_with([*one.block.sides, *own])
        return covariance

    @property
    def naive_covariance(self) -> Array:
        if not self.is_plain:
            raise UnavailableError(
                "A model with cuts or with several predictors has no naive standard errors. Use bse."
            )
        return self.blocks[0].estimate.naive_covariance

    @property
    def degrees_of_freedom(self) -> float:
        """For the coefficients' t statistics; infinite for z."""
        if np.isinf(self.blocks[0].estimate.degrees_of_freedom):
            return np.inf
        return self.problem.likelihood.observations - len(self.record.beta)

    def combination_limits(self, rows: Array, alpha: float) -> Array | None:
        """Return a posterior's limits (2, k) for k linear combinations of the coefficients; or None for Wald limits.

        Without draws, a combination that involves side coefficients or several blocks is taken as normal.
        """
        if self.estimator.has_tests:
            return None
        if draws := self.draws:
            return np.quantile(np.concatenate(draws[0]) @ rows.T, [alpha / 2, 1 - alpha / 2], axis=0)
        reach = special.ndtri(1 - alpha / 2) * np.sqrt(np.einsum("ij,ij->i", rows @ self.covariance, rows))
        limits = rows @ self.record.beta + np.array([-reach, reach])
        for one in self.blocks:
            within = ~np.delete(rows, one.own_span, axis=1).any(axis=1)
            if within.any():
                limits[:, within] = one.estimate.combination_limits(rows[within, one.own_span], alpha)
        return limits

    @cached_property
    def slopes_without_smooths(self) -> tuple[Array, Array] | None:
        """The `covariance_slopes`, with the smoothness of each smooth taken as known."""
        return self.covariance_slopes(
            [item.name for term in self.problem.terms if term.is_smooth for item in term.parameters]
        )

    def covariance_slopes(self, known: Collection[str] = ()) -> tuple[Array, Array] | None:
        """Return the derivatives of `covariance` along k coordinates, (k, p, p), and those coordinates' covariance.

        The hyperparameters that are `known` have none.
        """
        slopes, covariances = [], []
        for one in self.blocks:
            if found := one.estimate.covariance_slopes(known):
                slopes.append(np.zeros((len(found[0]), *self.covariance.shape)))
                slopes[-1][:, one.own_span, one.own_span] = found[0]
                covariances.append(found[1])
        return (np.concatenate(slopes), linalg.block_diag(*covariances)) if slopes else None

    @property
    def draws(self) -> tuple[Array, Array] | None:
        """A sampler's coefficients (chain, draw, p) and free hyperparameters (chain, draw, h)."""
        coefficients, by_name = [], dict[str, Array]()
        for one in self.blocks:
            if one.estimate.draws is None:
                return None
            own, hyperparameters = one.estimate.draws
            by_name |= dict(zip(one.estimate.record.free, np.moveaxis(hyperparameters, 2, 0), strict=True))
            coefficients += [own, *(by_name[name] for name in one.block.sides)]
        return np.dstack(coefficients), np.dstack([own[..., :0], *(by_name[name] for name in self.record.free)])

    @property
    def cloning_table(self) -> Array | None:
        """The diagnostics of data cloning, for the first block."""
        return self.blocks[0].estimate.arrays.get("cloning")

    # The predictors at the data.

    @cached_property
    def likelihood(self) -> Likelihood:
        """The model's, at the fitted values of any parameter that follows a formula, and of a residual covariance."""
        own = self.problem.likelihood
        if residual := [term for term in self.problem.terms if term.is_residual]:
            variances = sum(
                term.variances(self.record.values, self.problem.rows.sites[term.label]) for term in residual
            )
            return replace(own, family=KnownNoise(), rows=replace(own.rows, weights=1 / np.asarray(variances)))
        if not own.varying:
            return own
        return replace(own, varying=cast(dict[str, Array], values_by_row(own.family, {}, self.predictors)))

    @cached_property
    def fixed_predictors(self) -> dict[str, Array]:
        """Each predictor at the rows of the fit, with its smooths and without its other latent effects."""
        found: dict[str, Array] = {}
        for one, posterior in zip(self.blocks, self.posterior.blocks, strict=True):
            found |= posterior.fixed_predictors(self.problem.rows, one.estimate.record.beta)
        return found

    def for_fixed_part(self) -> "Estimate":
        """Return the estimate to predict from when no latent term is included."""
        estimates = [one.for_fixed_part() for one in self.block_estimates]
        return self.with_estimates(estimates if self.is_plain else [one.with_full_errors() for one in estimates])

    def require_distribution(self, what: str) -> None:
        if not self.estimator.has_distribution:
            raise self.lacks(what)

    def lacks(self, what: str) -> UnavailableError:
        return unavailable(self.title, what)
