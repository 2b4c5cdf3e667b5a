"""The estimate of a model with several predictors, or with cuts, put together from those of its pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np
from scipy import linalg, special

from hglmm.base.arrays import Array, Values, spans
from hglmm.base.errors import UnavailableError
from hglmm.base.parameters import Constraints
from hglmm.design.predictors import Rows
from hglmm.estimators.estimate import Estimate, Record
from hglmm.estimators.recipe import Recipe
from hglmm.estimators.soundness import side_notes
from hglmm.families.ordered import Ordinal
from hglmm.likelihood.blocks import Piece, split, summed
from hglmm.likelihood.conditional import Conditional
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.linked import MAIN, varied
from hglmm.observations.stacked import Stacked
from hglmm.posterior.moments import Joint, Move
from hglmm.runtime.threads import blas_threads


@dataclass(frozen=True)
class Fitted:
    """A piece with its estimate."""

    piece: Piece
    estimate: Estimate

    def rows_of(self, rows: Rows) -> list[Rows]:
        return [self.piece.rows_of(part, rows, self.estimate.problem.basis) for part in self.piece.parts]

    def means(self, conditional: Conditional, rows: Rows) -> Array:
        own = np.column_stack([conditional.mean(one) for one in self.rows_of(rows)])
        return own + self.piece.from_sides(rows, conditional.values)

    def _moments(self, conditional: Conditional, rows: Rows) -> tuple[Array, Array]:
        """A covariance comes from the variance of a sum, taken in units that make its terms alike in size."""
        each, unit = self.rows_of(rows), self.estimate.problem.likelihood.unit
        means, variances = np.transpose([conditional.moments(one) for one in each], (1, 2, 0))
        covariance = variances[:, :, None] * np.eye(len(each))
        for j, k in combinations(range(len(each)), 2):
            if each[k].sites:
                scale = 1.0 if j else unit
                total = conditional.moments(summed([each[j], each[k]], np.array([[1, scale]])))[1]
                covariance[:, j, k] = covariance[:, k, j] = (total - variances[:, j] - scale**2 * variances[:, k]) / (
                    2 * scale
                )
        return means + self.piece.from_sides(rows, conditional.values), covariance

    def joint(self, rows: Rows, corrected: bool = True) -> Joint:
        """A mixture over the hyperparameters is taken as the normal with its mean and covariance."""
        found = [
            (one.weight, one.values, one.nudged, *self._moments(one, rows))
            for one in self.estimate.conditionals(corrected)
        ]
        weights, values, nudged, means, covariances = zip(*found, strict=True)
        centre, covariance = (np.tensordot(weights, np.array(each), 1) for each in (means, covariances))
        if len(found) > 1:
            moves = [
                Move(own, (mean - centre) * w**0.5, w**0.5) for w, own, mean in zip(weights, values, means, strict=True)
            ]
        else:
            moves = [
                Move(one.values, (self.means(one, rows) - centre) / one.weight, 1 / one.weight) for one in nudged[0]
            ]
        return Joint(self.piece.parts, centre, covariance, tuple(moves))

    def at_estimate(self, rows: Rows) -> Joint:
        """With the hyperparameters taken as known."""
        return Joint(self.piece.parts, *self._moments(self.estimate.central, rows))

    def _with_sides(self, rows: Rows, latent: Array) -> Array:
        """The predictors (n, m) at the piece's own rows, from the engine's (n, 1 + the stacked ones)."""
        likelihood, parts = self.estimate.problem.likelihood, self.piece.parts
        found = self.piece.from_sides(rows, self.estimate.record.values)
        found[:, 1:] += np.reshape([rows.part(part).offset for part in parts[1:]], (-1, len(rows))).T
        found[:, self._stacked] += latent / [1, *[likelihood.unit] * (latent.shape[1] - 1)]
        return found

    @property
    def _stacked(self) -> list[int]:
        return [0, *map(self.piece.parts.index, getattr(self.estimate.problem.likelihood, "latent", ()))]

    def predictors(self, rows: Rows) -> Array:
        """At all of the model's `rows`, (n, m). Those that the piece lacks are predicted."""
        chosen, found = self.piece.chosen, np.empty((len(rows), len(self.piece.parts)))
        own = self.estimate.record.eta.reshape(-1, len(chosen))[: len(self._stacked)].T
        found[chosen] = self._with_sides(rows.take(chosen), own)
        others = np.delete(np.arange(len(rows)), chosen)
        with blas_threads(self.estimate.solver.parallel):
            for some in (others[span] for span in spans(len(others), self.estimate.solver.chunk)):
                found[some] = self.means(self.estimate.central, rows.take(some))
        return found

    def left_out(self, rows: Rows) -> Joint:
        """At each of the model's `rows`, given the others. For a block A, the covariance V becomes V(I − AV)⁻¹."""
        estimate, chosen, at = self.estimate, self.piece.chosen, np.array(self._stacked)
        likelihood, size = estimate.problem.likelihood, len(self.piece.parts)
        if isinstance(likelihood, Stacked):
            central, eta = estimate.central, estimate.record.eta
            spread = likelihood.covariances(central.variances(estimate.problem))
            spread = spread @ np.linalg.inv(np.eye(len(at)) - likelihood.blocks(central.factor.weights) @ spread)
            score = likelihood.predictors(likelihood.derivatives(eta, estimate.record.values)[0])
            own = likelihood.predictors(eta).T - np.einsum("ijk,ki->ij", spread, score)
            own[~(np.linalg.eigvalsh(spread)[:, 0] > -1e-9 * likelihood.unit**2)] = np.nan
        else:
            own, spread = (array.reshape(len(chosen), *[1] * k) for k, array in enumerate(estimate.leave_one_out(), 1))
        means, covariance = np.empty((len(rows), size)), np.zeros((len(rows), size, size))
        units = np.array([1, *[likelihood.unit] * (len(at) - 1)])
        means[chosen] = self._with_sides(rows.take(chosen), own)
        covariance[np.ix_(chosen, at, at)] = spread / np.outer(units, units)
        others = np.delete(np.arange(len(rows)), chosen)
        for some in (others[span] for span in spans(len(others), estimate.solver.chunk)):
            means[some], covariance[some] = self._moments(estimate.central, rows.take(some))
        return Joint(self.piece.parts, means, covariance)


class Composite(Estimate):
    """Its coefficients are the user's own, of all parts. `problem` is the whole model, which no engine takes."""

    def __init__(self, problem: Problem, pieces: Sequence[Piece], estimates: Sequence[Estimate]) -> None:
        self.fitted = [Fitted(*pair) for pair in zip(pieces, estimates, strict=True)]
        self.problem, self._hidden = problem, {name for piece in pieces for name in piece.sides}
        self.estimator, self.has_tests = estimates[0].estimator, estimates[0].has_tests
        self.parts, self.covers_family = sum(one.parts - 1 for one in estimates) + 1, True
        titles = list(dict.fromkeys(one.title for one in estimates))
        self.title = titles[0] if len(titles) == 1 else "{}, and for the zeros {}".format(*titles)
        self.predictors = {
            part: column
            for one in self.fitted
            for part, column in zip(one.piece.parts, one.predictors(problem.rows).T, strict=True)
        }
        parameters = {item.name: item for one in estimates for item in one.parameters if item.name not in self._hidden}
        ordered = tuple(parameters[item.name] for item in problem.parameters if item.name in parameters)
        solver = max((one.solver for one in estimates), key=lambda solver: solver.cost)
        arrays = {key: one.arrays[key] for key in ["cloning"] for one in estimates[::-1] if key in one.arrays}
        super().__init__(problem, solver, self._record([item.name for item in ordered]), ordered, arrays)

    def _record(self, names: Sequence[str]) -> Record:
        records = [one.record for one in self.components]
        values, shown, bounds = (
            {k: v for one in records for k, v in getattr(one, key).items()} for key in ("values", "shown", "bounds")
        )
        notes, alarms, free, undetermined = (
            list(dict.fromkeys(item for one in records for item in getattr(one, key)))
            for key in ("notes", "alarms", "free", "undetermined")
        )
        approximations = [one.approximation for one in records]
        return Record(
            records[0].method,
            values,
            {name: shown[name] for name in names},
            [name for name in names if name in free],
            np.sum(
                [turn @ one.piece.coefficients(one.estimate.record.beta, values) for one, turn in self.turned], axis=0
            ),
            self.predictors[MAIN],
            None if records[0].llf is None else sum(one.llf or 0.0 for one in records),
            all(one.converged for one in records),
            notes,
            alarms,
            bounds,
            sum(one.evaluations for one in records),
            next(name for name in ("ep", "quadrature", "laplace") if name in approximations),
            any(one.penalized for one in records),
            None,
            undetermined,
        )

    @cached_property
    def turned(self) -> list[tuple[Fitted, Array]]:
        """Each piece, with the matrix from its coefficients in its estimate's basis to ours."""
        rows, turns = self.problem.rows, []
        for one in self.fitted:
            columns, sides = one.piece.columns, len(one.piece.sides)
            width = len(one.piece.problem.basis) + sides
            turn = np.vstack(
                [columns.get(part, np.zeros((rows.part(part).matrix.shape[1], width))) for part in (MAIN, *rows.others)]
            )
            if isinstance(self.problem.likelihood.family, Ordinal):
                gaps = np.pad(np.tri(sides + 1, sides, -1), ((0, 0), (width - sides, 0)))
                turn = np.vstack([gaps - turn[0], turn[1:]])
            turns.append((one, turn @ linalg.block_diag(one.estimate.problem.basis, np.eye(sides))))
        return turns

    @property
    def components(self) -> list[Estimate]:
        return [one.estimate for one in self.fitted]

    def of_components(self, estimates: Sequence[Estimate]) -> Estimate:
        same = all(new is old for new, old in zip(estimates, self.components, strict=True))
        return self if same else Composite(self.problem, [one.piece for one in self.fitted], estimates)

    def fixed_part(self) -> Estimate:
        return self.of_components([one.fixed_part().with_full_errors() for one in self.components])

    @property
    def basis(self) -> Array:
        return np.eye(len(self.record.beta))

    @property
    def constraints(self) -> Constraints:
        return replace(
            super().constraints,
            fix={name: self.record.values[name] for name in self.record.shown if name not in self.record.free},
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        own = self.problem.likelihood
        return replace(own, varying=cast(dict[str, Array], varied(own.family, {}, self.predictors)))

    @cached_property
    def fixed_predictors(self) -> dict[str, Array]:
        rows, found = self.problem.rows, dict[str, Array]()
        for one in self.fitted:
            own = one.piece.coefficients(one.estimate.problem.basis @ one.estimate.record.beta, self.record.values)
            found |= {
                k: rows.part(k).offset + rows.part(k).matrix @ (columns @ own) + one.estimate.curves(each)
                for (k, columns), each in zip(one.piece.columns.items(), one.rows_of(rows), strict=True)
            }
        return found

    @property
    def degrees_of_freedom(self) -> float:
        return super().degrees_of_freedom if np.isfinite(self.components[0].degrees_of_freedom) else np.inf

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_with([])

    def covariance_with(self, names: Sequence[str]) -> Array:
        found = []
        for one, turn in self.turned:
            own = [name for name in names if name in one.estimate.record.free]
            turn = linalg.block_diag(turn, np.eye(len(names))[:, [names.index(name) for name in own]])
            found.append(turn @ one.estimate.covariance_with([*one.piece.sides, *own]) @ turn.T)
        return np.sum(found, axis=0)

    def combination_limits(self, rows: Array, alpha: float) -> Array | None:
        """A posterior's own quantiles, for the rows within the main coefficients of one piece."""
        if self.estimator == "mcmc" and self.draws:
            return np.quantile(np.concatenate(self.draws[0]) @ rows.T, [alpha / 2, 1 - alpha / 2], axis=0)
        if self.estimator != "integrated":
            return None
        reach = special.ndtri(1 - alpha / 2) * np.sqrt(np.einsum("ij,ij->i", rows @ self.covariance, rows))
        limits = rows @ self.record.beta + np.array([-reach, reach])
        for one, turn in self.turned:
            size = len(one.estimate.basis)
            within = ~rows[:, turn[:, size:].any(axis=1) | ~turn.any(axis=1)].any(axis=1)
            if within.any():
                limits[:, within] = one.estimate.combination_limits(rows[within] @ turn[:, :size], alpha)
        return limits

    def covariance_slopes(self) -> tuple[Array, Array] | None:
        slopes, among = [], []
        for one, turn in ((fitted.estimate, turn) for fitted, turn in self.turned):
            if found := one.covariance_slopes():
                slopes.append(turn[:, : len(one.basis)] @ found[0] @ turn[:, : len(one.basis)].T)
                among.append(found[1])
        return (np.concatenate(slopes), linalg.block_diag(*among)) if slopes else None

    @property
    def draws(self) -> tuple[Array, Array] | None:
        betas, values = [], dict[str, Array]()
        for one, turn in self.turned:
            if one.estimate.draws is None:
                return None
            own, drawn = one.estimate.draws
            values |= dict(zip(one.estimate.record.free, np.moveaxis(drawn, 2, 0), strict=True))
            betas.append(np.dstack([own, *(values[name] for name in one.piece.sides)]) @ turn.T)
        return np.sum(betas, axis=0), np.dstack([betas[0][..., :0], *(values[name] for name in self.record.free)])

    def side_notes(self, names: Sequence[str]) -> list[str]:
        return [
            note
            for one, turn in self.turned
            for note in side_notes(one.estimate, one.piece.sides, turn[:, len(one.estimate.basis) :], names)
        ]

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        return {
            k: ends for one in self.components for k, ends in one.hyper_limits(alpha).items() if k not in self._hidden
        }

    @property
    def naive_covariance(self) -> Array:
        raise UnavailableError("A model with cuts or with several predictors has no naive standard errors. Use bse.")

    def conditionals(self, corrected: bool = True) -> Iterator[Conditional]:
        raise self.lacks("single linear predictor")

    def joint(self, rows: Rows, corrected: bool = True) -> Joint:
        return Joint.independent([one.joint(rows, corrected) for one in self.fitted])

    def left_out(self) -> Joint:
        with blas_threads(self.solver.parallel):
            return Joint.independent([one.left_out(self.problem.rows) for one in self.fitted])

    def values_at(self, predictors: dict[str, Array]) -> Values:
        return varied(self.problem.likelihood.family, self.record.values, predictors)


@dataclass(frozen=True)
class CompositeRecipe:
    """How to fit the whole model again, on other rows or responses: with a recipe for each piece."""

    problem: Problem
    recipes: list[Recipe]

    def run(self, problem: Problem) -> Composite:
        pieces = split(problem)
        estimates = [
            replace(one, classical=False).run(piece.problem) for one, piece in zip(self.recipes, pieces, strict=True)
        ]
        return Composite(problem, pieces, estimates)


def recipe_of(estimate: Estimate, purpose: str, method: str | None = None) -> Recipe | CompositeRecipe:
    recipes = [replace(Recipe.of(one, purpose), method=method or one.record.method) for one in estimate.components]
    return CompositeRecipe(estimate.problem, recipes) if isinstance(estimate, Composite) else recipes[0]
