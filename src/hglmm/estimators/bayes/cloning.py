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
"""The share of one clone's posterior variance under which the prior no longer matters."""
_SURELY_STUCK = 160
"""With fewer clones, a weakly determined parameter can pass for one that is not estimable."""
_SCOUTING_DRAWS = 300
"""For a run that cannot be the last, and only gives a spread and a start."""
_TAILS = (0.05, 0.95)
"""The quantiles that draws are clipped to for a spread."""
_LAG = 6
_LEAST_FALL = 0.3
"""A variance is stuck if it is `_LAG` times what 1/K predicts, and over this share of its value at ten clones."""
_MOST_SIMULATED = 4000
"""Bounds the time that simulating the limits of normality takes."""


def _spread(run: Run, basis: Array) -> Array:
    """Return the posterior covariance of the user's parameters, with their tails clipped: one clone's are heavy."""
    draws = np.concatenate(np.concatenate([run.kept["betas"] @ basis.T, run.values], axis=2))
    return np.atleast_2d(np.cov(np.clip(draws, *np.quantile(draws, _TAILS, axis=0)).T))


def _diagnose(run: Run, spread: Array, first: Array) -> list[float]:
    """Return a run's diagnostics, as in `COLUMNS`. Each parameter is scaled by its spread `first` under one clone."""
    units = np.sqrt(np.outer(np.diag(first), np.diag(first)))
    eigenvalue = np.linalg.eigvalsh(spread / units)[-1] / np.linalg.eigvalsh(first / units)[-1]
    draws = run.unconstrained
    clones = run.target.clones
    size = diagnostics.effective_sizes(draws).min()
    statistics = diagnostics.normality(np.concatenate(draws))
    limits = diagnostics.normality_limits(int(min(size, _MOST_SIMULATED)), draws.shape[2])
    pairs = np.column_stack([statistics, limits]).ravel()
    return [clones, eigenvalue, 1 / clones, *pairs, diagnostics.r_hats(draws).max(), size]


def _find_stuck(spreads: dict[int, Array], count: int) -> Array:
    """Mark the parameters whose variance has not fallen as 1/K, either since one clone or since ten."""
    fallen = {earlier: np.diag(spreads[count]) / np.diag(spread) for earlier, spread in spreads.items()}
    return (fallen[1] > max(_SMALL, _LAG / count)) & (fallen.get(_LADDER[0], 1) > _LEAST_FALL)


def _add_clones(
    start: Start, solver: Solver, priors: Priors, settings: Settings, clones: int | None
) -> tuple[Run, list[list[float]], Array]:
    """Sample with more and more clones, until the diagnostics are met or `clones` is reached.

    Returns the last run, the diagnostics of every run, and which parameters are not estimable.
    """
    basis = start.problem.basis
    scouting = replace(settings, draws=_SCOUTING_DRAWS, chains=2)
    ladder = [1, *_LADDER] if clones is None else sorted({1, min(_LADDER[0], clones), clones})
    rows = []
    spreads: dict[int, Array] = {}
    shift = 0.0
    values = priors.space.start
    for count in ladder:
        may_end = count > 1 / _SMALL if clones is None else count == clones
        target = Target(start.problem, solver.choice, priors, start.guess, count)
        run = Run(target, settings if may_end else scouting, values, shift)
        spreads[count] = _spread(run, basis)
        rows.append(_diagnose(run, spreads[count], spreads[1]))
        stuck = _find_stuck(spreads, count)
        is_decided = count >= _SURELY_STUCK if stuck.any() else _is_settled(rows[-1])
        if may_end and is_decided:
            break
        if count > 1:
            mean = run.kept["x"].mean(axis=(0, 1))
            shift = mean - run.laplace
            values = priors.space.unpack(mean)
    if not stuck.any():
        run.lengthen(basis)
        rows[-1] = _diagnose(run, _spread(run, basis), spreads[1])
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
    """Estimate by data cloning. With `clones=None`, their number grows until the diagnostics are met."""
    problem = start.problem
    priors = Priors(start.problem, start.parameters, constraints, names, given)
    run, rows, stuck = _add_clones(start, solver, priors, settings, clones)
    count = run.target.clones
    space = priors.space
    notes = [f"{count} clones, in {settings.chains} chains of {settings.draws:,} draws."]
    if stuck.any():
        alarms = [
            f"Not estimable from these data: {quoted(np.array([*names, *space.names])[stuck], 10)}. The posterior "
            "variance does not fall as clones are added, so the estimates follow the prior. Simplify the model."
        ]
    else:
        alarms = run.alarms(names, problem.basis)
        if not _is_settled(rows[-1]):
            notes.append(
                f"With {count} clones the posterior is not yet both narrow and normal, so the standard errors are "
                "rough. That is usual for an estimate on a boundary; otherwise use more clones. See "
                "cloning_diagnostics."
            )
    draws = np.concatenate(run.unconstrained)
    sampling = NormalPriors(space, draws.mean(axis=0), count * np.atleast_2d(np.cov(draws.T)))
    values = space.unpack(run.kept["x"].mean(axis=(0, 1)))
    effects = Run(Target(problem, solver.choice, sampling, start.guess, 1), settings, values)
    record, arrays = summed_up(run, effects.components(), notes, alarms)
    return ClonedEstimate(problem, solver, record, start.parameters, arrays | {"cloning": np.array(rows)})


def _is_settled(row: list[float]) -> bool:
    """Whether a row of diagnostics shows a posterior that is both narrow and normal."""
    found = dict(zip(COLUMNS, row, strict=True))
    return found["eigenvalue"] < _SMALL and found["zeta"] < found["zeta_limit"] and found["r2"] < found["r2_limit"]


class ClonedEstimate(SampledEstimate):
    """A maximum likelihood estimate by data cloning.

    Its mixture is the posterior of one copy of the data, with the estimate's sampling distribution as the prior.
    """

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
        """Return the estimate with components that follow the coefficients' sampling distribution.

        The usual mixture has used the data twice, which halves the coefficients' variance.
        """
        picked = np.linspace(0, math.prod(self.arrays["beta_draws"].shape[:2]) - 1, len(self.weights)).astype(np.intp)
        betas, drawn = (np.concatenate(self.arrays[name])[picked] for name in ("beta_draws", "value_draws"))
        values = self.arrays["values"].copy()

        def spread(some: Array) -> Array:
            return np.sqrt(self.clones) * (some - some.mean(axis=0))

        for item in self.problem.likelihood.parameters:
            if item.name not in self.record.free:
                continue
            place = self.record.free.index(item.name)
            scale = item.scale
            centre = scale.forward(self.record.values[item.name])
            values[:, place] = scale.inverse(centre + spread(scale.forward(drawn[:, place])))
        betas = self.record.beta + spread(betas)
        etas = self.arrays["etas"] + (betas - self.arrays["betas"]) @ self.problem.rows.matrix.T
        arrays = self.arrays | {"betas": betas, "etas": etas, "values": values}
        return ClonedEstimate(self.problem, self.solver, self.record, self.parameters, arrays, self.history)

    def hyper_limits(self, alpha: float) -> dict[str, tuple[float, float]]:
        errors = np.sqrt(self.clones) * self.arrays["value_draws"].std(axis=(0, 1))
        return {
            item.name: wald_limits(item, self.record.values[item.name], error, alpha)
            for item, error in zip(self.space.free, errors, strict=True)
        }
