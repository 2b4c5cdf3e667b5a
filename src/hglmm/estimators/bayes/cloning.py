"""Maximum likelihood by data cloning: the posterior of K copies of the data shrinks onto the estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import quoted
from hglmm.base.parameters import Constraints
from hglmm.estimators.bayes import diagnostics
from hglmm.estimators.bayes.priors import NormalPriors, PriorDistribution, Priors
from hglmm.estimators.bayes.runs import Run, SampledEstimate, Settings, summed_up
from hglmm.estimators.bayes.target import Target
from hglmm.estimators.block_estimate import Estimator, wald_limits
from hglmm.estimators.starts import Start
from hglmm.solvers.base import Solver

COLUMNS = ("clones", "eigenvalue", "expected", "zeta", "zeta_limit", "r2", "r2_limit", "r_hat", "ess")
_LADDER = (10, 40, 80, 160, 320)
"""The numbers of clones that are tried in turn, after one."""
_SMALL = 0.05
"""The share of one clone's posterior variance under which the prior has lost its say."""
_SURELY_STUCK = 160
"""With fewer clones, a weakly determined parameter can pass for one that is not estimable."""
_SCOUTING_DRAWS = 300
"""For a run that cannot be the last, and only gives a spread and a start."""
_TAILS = (0.05, 0.95)
"""The quantiles that draws are clipped to for a spread."""
_LAG, _LEAST_FALL = 6, 0.3
"""A variance is stuck if it is so many times what 1/K predicts, and over this share of that at the ladder's foot."""
_MOST_SIMULATED = 4000
"""Bounds the time that simulating the limits of normality takes."""


def _spread(run: Run, basis: Array) -> Array:
    """The covariance of the user's parameters, with their far tails drawn in: one clone leaves those heavy."""
    draws = np.concatenate(np.concatenate([run.kept["betas"] @ basis.T, run.values], axis=2))
    return np.atleast_2d(np.cov(np.clip(draws, *np.quantile(draws, _TAILS, axis=0)).T))


def _row(run: Run, spread: Array, first: Array) -> list[float]:
    """The diagnostics of one number of clones. Each parameter is in units of its spread under a single clone."""
    units = np.sqrt(np.outer(np.diag(first), np.diag(first)))
    eigenvalue = np.linalg.eigvalsh(spread / units)[-1] / np.linalg.eigvalsh(first / units)[-1]
    draws, clones = run.unconstrained, run.target.clones
    size = diagnostics.effective_sizes(draws).min()
    statistics = diagnostics.normality(np.concatenate(draws))
    limits = diagnostics.normality_limits(int(min(size, _MOST_SIMULATED)), draws.shape[2])
    pairs = np.column_stack([statistics, limits]).ravel()
    return [clones, eigenvalue, 1 / clones, *pairs, diagnostics.r_hats(draws).max(), size]


def _stuck(spreads: dict[int, Array], count: int) -> Array:
    """The parameters whose variance has not fallen as 1/K: neither since one clone, nor since a few."""
    fallen = {earlier: np.diag(spreads[count]) / np.diag(spread) for earlier, spread in spreads.items()}
    return (fallen[1] > max(_SMALL, _LAG / count)) & (fallen.get(_LADDER[0], 1) > _LEAST_FALL)


def _climb(
    start: Start, solver: Solver, priors: Priors, settings: Settings, clones: int | None
) -> tuple[Run, list[list[float]], Array]:
    """Runs with ever more clones: the last, the diagnostics of all, and which parameters are not estimable."""
    basis, scouting = start.problem.basis, replace(settings, draws=_SCOUTING_DRAWS, chains=2)
    ladder = [1, *_LADDER] if clones is None else sorted({1, min(_LADDER[0], clones), clones})
    rows, spreads, shift, values = [], dict[int, Array](), 0.0, priors.space.start
    for count in ladder:
        may_end = count > 1 / _SMALL if clones is None else count == clones
        target = Target(start.problem, solver.choice, priors, start.guess, count)
        run = Run(target, settings if may_end else scouting, values, shift)
        spreads[count] = _spread(run, basis)
        rows.append(_row(run, spreads[count], spreads[1]))
        stuck = _stuck(spreads, count)
        if may_end and (count >= _SURELY_STUCK if stuck.any() else _settled(rows[-1])):
            break
        if count > 1:
            mean = run.kept["x"].mean(axis=(0, 1))
            shift, values = mean - run.laplace, priors.space.unpack(mean)
    if not stuck.any():
        run.lengthen(basis)
        rows[-1] = _row(run, _spread(run, basis), spreads[1])
    return run, rows, stuck


def fit_cloning(
    start: Start,
    solver: Solver,
    constraints: Constraints,
    names: Sequence[str],
    given: Mapping[str, PriorDistribution] | None,
    settings: Settings,
    clones: int | None,
) -> "ClonedEstimate":
    """`clones=None` raises their number until the diagnostics are met."""
    problem, priors = start.problem, Priors(start.problem, start.parameters, constraints, names, given)
    run, rows, stuck = _climb(start, solver, priors, settings, clones)
    count, space = run.target.clones, priors.space
    notes = [f"{count} clones, in {settings.chains} chains of {settings.draws:,} draws."]
    if stuck.any():
        alarms = [
            f"Not estimable from these data: {quoted(np.array([*names, *space.names])[stuck], 10)}. The posterior "
            "variance does not fall as clones are added, so the estimates follow the prior. Simplify the model."
        ]
    else:
        alarms = run.alarms(names, problem.basis)
        notes += [
            f"With {count} clones the posterior is not yet both narrow and normal, so the standard errors are rough. "
            "That is usual for an estimate on a boundary; otherwise use more clones. See cloning_diagnostics."
        ] * (not _settled(rows[-1]))
    draws = np.concatenate(run.unconstrained)
    sampling = NormalPriors(space, draws.mean(axis=0), count * np.atleast_2d(np.cov(draws.T)))
    values = space.unpack(run.kept["x"].mean(axis=(0, 1)))
    effects = Run(Target(problem, solver.choice, sampling, start.guess, 1), settings, values)
    record, arrays = summed_up(run, effects.parts(), notes, alarms)
    return ClonedEstimate(problem, solver, record, start.parameters, arrays | {"cloning": np.array(rows)})


def _settled(row: list[float]) -> bool:
    """Whether a row of diagnostics shows a posterior that is both narrow and normal."""
    found = dict(zip(COLUMNS, row, strict=True))
    return found["eigenvalue"] < _SMALL and found["zeta"] < found["zeta_limit"] and found["r2"] < found["r2_limit"]


class ClonedEstimate(SampledEstimate):
    """Its mixture is the posterior of one copy of the data, under the estimate's sampling distribution as a prior."""

    estimator = Estimator("cloning", "model.fit_cloning({})")
    title = "data cloning"
    shapes: ClassVar = SampledEstimate.shapes | {"cloning": "ab"}

    @property
    def clones(self) -> float:
        return float(self.arrays["cloning"][-1, 0])

    @property
    def inflation(self) -> float:  # type: ignore[override]
        return self.clones

    @property
    def covariance(self) -> Array:
        """K times the posterior covariance under K clones, (p, p)."""
        return self.clones * super().covariance

    def for_fixed_part(self) -> "ClonedEstimate":
        """With the coefficients' sampling distribution: the mixture has met the data twice, and halves its variance."""
        picked = np.linspace(0, math.prod(self.arrays["beta_draws"].shape[:2]) - 1, len(self.weights)).astype(np.intp)
        betas, drawn = (np.concatenate(self.arrays[name])[picked] for name in ("beta_draws", "value_draws"))
        values = self.arrays["values"].copy()

        def spread(some: Array) -> Array:
            return np.sqrt(self.clones) * (some - some.mean(axis=0))

        for item in (one for one in self.problem.likelihood.parameters if one.name in self.record.free):
            place, scale = self.record.free.index(item.name), item.scale
            centre = scale.forward(self.record.values[item.name])
            values[:, place] = scale.inverse(centre + spread(scale.forward(drawn[:, place])))
        arrays = self.arrays | {"betas": self.record.beta + spread(betas), "values": values}
        return ClonedEstimate(self.problem, self.solver, self.record, self.parameters, arrays, self.history)

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        errors = np.sqrt(self.clones) * self.arrays["value_draws"].std(axis=(0, 1))
        return {
            item.name: wald_limits(item, self.record.values[item.name], error, alpha)
            for item, error in zip(self.space.free, errors, strict=True)
        }
