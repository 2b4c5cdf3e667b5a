"""Profile likelihoods of hyperparameters, and confidence intervals from the profiles of those and of coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.coefficient_profiles import CoefficientProfiler, LimitTask, locate_coefficients
from hglmm.base.arrays import Values
from hglmm.base.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InputError,
    check_alpha,
    check_count,
    choose,
    quoted,
    warn,
)
from hglmm.base.parameters import Space
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.maximum.optimizer import find_minimum
from hglmm.likelihood.objective import Objective
from hglmm.results.fit import Fit, checked
from hglmm.runtime.parallel import Failure, Workers, count_failures
from hglmm.search.trust_region import Minimum
from hglmm.solvers.base import Solver, retry_with_exact_factors
from hglmm.solvers.choice import make_solver

# Distances from the estimate, in the search's coordinates.
_DEFAULT_STEP = 0.3
"""The first step where there is no Wald limit to go by."""
_SHORTEST_STEP = 1e-3
_LONGEST_STEP = 1.5
_WIDEST_AXIS = 3.5
"""How far a surface reaches on each side."""

_OVERSHOOT = 1.1
"""Each step aims this far beyond the extrapolated limit, so as to bracket it."""
_LEAST_GROWTH = 1.2
_MOST_GROWTH = 3
_INFEASIBLE_EXCESS = 3.0
"""A value at which the likelihood cannot be evaluated counts as well beyond the limit."""
_SURFACE_ALPHA = 0.01
"""A surface spans the 99% confidence intervals."""
_NOTEWORTHY_RISE = 0.01
"""A profile that exceeds the fit's log-likelihood by this shows that the fit missed the maximum."""


class _Profiler:
    """Profiles the hyperparameters of one block of observations."""

    def __init__(self, estimate: BlockEstimate) -> None:
        self.problem = estimate.problem
        self.record = estimate.record
        self.space = estimate.space
        self.choice = estimate.solver.choice
        self.constraints = estimate.constraints
        self.approximation = estimate.approximation
        self.method = estimate.method
        # Where the penalty did not touch the estimate, that is the likelihood's own maximum, and has its profile.
        penalty = estimate.penalty
        self.penalty = penalty if penalty and penalty(self.record.values) else None
        self.max_llf = self.record.llf or 0.0
        if self.penalty:
            self.max_llf -= self.penalty(self.record.values)
        self.guess = self.approximation.guess_from(self.record.beta, self.record.eta, estimate.arrays)
        if estimate.estimator.is_classical and self.record.free:
            # A GLM reports Pearson's dispersion, which is not the maximum of its profile.
            minimum = self._search(self.space, self.record.values, self.solver, restarts=False)
            values = self.space.unpack(minimum.x[:1])
            self.record = replace(self.record, values=values, shown=values)

    @cached_property
    def solver(self) -> Solver:
        return make_solver(self.choice, self.problem.terms, self.problem.rows.sites, len(self.problem.rows))

    def _search(self, space: Space, start: Values, solver: Solver, *, restarts: bool) -> Minimum:
        approximation = self.approximation(self.problem, solver, self.method, self.guess)
        return find_minimum(Objective(approximation, space, None, self.penalty), start, restarts=restarts)

    def llf(self, held: dict[str, float]) -> float:
        """Return the highest log-likelihood with some hyperparameters held fixed."""
        record = self.record
        space = Space(self.space.parameters, replace(self.constraints, fix=self.space.fixed | held))
        # Other starts are worth trying where a term at zero may come back, or the likelihood is rugged.
        restarts = bool(self.space.at_edge(record.values)) or any(item.rugged for item in self.space.free)
        outcome = retry_with_exact_factors(
            partial(self._search, space, record.values | held, restarts=restarts), self.solver
        )
        if not outcome.converged:
            raise InputError(f"The search did not converge with {held} held.")
        return -outcome.value / 2

    def limit(self, drop: float, task: LimitTask) -> tuple[float, float]:
        """Return the value at which the profile has fallen by `drop`, and the highest log-likelihood on the way."""
        name, side, guess = task
        space = self.space
        place = space.names.index(name)
        item = space.free[place]
        scale = item.search_scale
        centre = float(scale.forward(self.record.values[name]))
        end = float(scale.forward(space.limits[place, side]))
        if item.period and name not in space.bounds:
            end = centre + (side - 0.5) * item.period
        direction = np.sign(end - centre)
        best = self.max_llf

        def excess(distance: float) -> float:
            """Return a nearly linear function of the distance, which is −1 at the estimate and 0 at the limit."""
            nonlocal best
            value = float(np.clip(scale.inverse(centre + direction * distance), *space.limits[place]))
            try:
                llf = self.llf({name: value})
            except InfeasibleError:
                return _INFEASIBLE_EXCESS
            best = max(best, llf)
            return float(np.sqrt(max(self.max_llf - llf, 0) / drop)) - 1

        # Step outwards until `near` and `far` bracket the limit.
        reach = abs(end - centre)
        first = abs(float(scale.forward(guess)) - centre) if np.isfinite(guess) else _DEFAULT_STEP
        first = np.clip(np.nan_to_num(first, nan=_DEFAULT_STEP), _SHORTEST_STEP, _LONGEST_STEP)
        near, far = 0.0, min(first, reach)
        known = {near: -1.0}
        if far:
            known[far] = excess(far)
        while known[far] < 0:
            if far >= reach:
                ends = space.bounds.get(name, (item.lower, item.upper))
                return (end if item.period else ends[side]), best
            growth = np.clip(_OVERSHOOT / max(known[far] + 1, 1e-9), _LEAST_GROWTH, _MOST_GROWTH)
            near, far = far, min(far * growth, reach)
            known[far] = excess(far)
        from scipy.optimize import brentq

        distance = brentq(lambda at: known[at] if at in known else excess(at), near, far, xtol=2e-4 * far)
        return float(scale.inverse(centre + direction * distance)), best


class _ModelProfiler:
    """Profiles the hyperparameters of all of a model's blocks. Log-likelihoods are relative to the maximum."""

    def __init__(self, estimate: Estimate) -> None:
        self.blocks = list(map(_Profiler, estimate.block_estimates))
        self.block_of = {name: block for block in self.blocks for name in block.space.names}

    def limit(self, drop: float, task: LimitTask) -> tuple[float, float]:
        block = self.block_of[task.name]
        found, best = block.limit(drop, task)
        return found, best - block.max_llf

    def llf(self, held: dict[str, float]) -> float:
        changes = []
        for block in self.blocks:
            if own := {name: value for name, value in held.items() if self.block_of[name] is block}:
                changes.append(block.llf(own) - block.max_llf)
        return sum(changes)


def profile(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    *,
    coefficients: bool = False,
    surface: bool = False,
    points: int = 15,
    alpha: float = 0.05,
    n_jobs: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Return profile-likelihood confidence intervals: `estimate`, `lower` and `upper` for each parameter.

    A limit that the likelihood never reaches is the end of the parameter's range, such as 0 or infinity.
    A GLM's dispersion is given at its maximum likelihood value, where the fit has Pearson's. Coefficients are profiled
    under ML, since a restricted likelihood has none.

    Args:
        fit: A fit by `Model.fit`.
        names: The hyperparameters or coefficients; by default all free hyperparameters.
        coefficients: Profile all the coefficients too, but for cuts.
        surface: Give the profile itself, over a grid of one or two hyperparameters: a column for each, and `llf`.
        points: The grid's size on each axis.
        alpha: One minus the level of the intervals.
        n_jobs: The number of processes for the refits.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
    """
    estimate = checked(fit).estimate
    workers = Workers(n_jobs, executor, progress)
    check_alpha(alpha)
    if estimate.record.llf is None:
        raise estimate.lacks("likelihood to profile")
    free = estimate.record.free
    names = _choose_names(fit, names, coefficients=coefficients)
    if surface and (len(names) not in (1, 2) or not set(names) <= set(free)):
        raise InputError(f"A surface is over one or two hyperparameters, not {quoted(names) or 'none'}. Name them.")
    profiler = _ModelProfiler(estimate)
    limits = _find_limits(fit, profiler, names, _SURFACE_ALPHA if surface else alpha, workers)
    if not surface:
        return limits
    axes = [
        _grid_axis(estimate, name, limits.loc[name, ["lower", "upper"]].to_numpy(), check_count("points", points, 2))
        for name in names
    ]
    grid = pd.DataFrame(product(*axes), columns=names)
    results = workers.map("Profiling", profiler.llf, grid.to_dict("records"))
    count_failures(results, "points of the surface")
    return grid.assign(llf=[np.nan if isinstance(one, Failure) else one + fit.llf for one in results])


def _choose_names(fit: Fit, names: str | Sequence[str] | None, *, coefficients: bool) -> list[str]:
    """Return the checked names of the parameters to profile, each once."""
    free = fit.estimate.record.free
    coefficient_names = list(locate_coefficients(fit))
    if names is None:
        names = free
    elif isinstance(names, str):
        names = [names]
    if coefficients:
        names = [*coefficient_names, *names]
    known = [*free, *coefficient_names]
    return list(dict.fromkeys(choose("free hyperparameter or coefficient", name, known) for name in names))


def _find_limits(fit: Fit, profiler: _ModelProfiler, names: list[str], alpha: float, workers: Workers) -> pd.DataFrame:
    """Return the table of estimates and confidence limits. A limit whose search failed is NaN."""
    free = fit.estimate.record.free
    coefficients = CoefficientProfiler(fit) if set(names) - set(free) else None
    guesses = fit.estimate.hyper_limits(alpha)
    drop = float(special.chdtri(1, alpha)) / 2

    def find_limit(task: LimitTask) -> tuple[float, float]:
        if coefficients and task.name not in free:
            return coefficients.limit(drop, task)
        return profiler.limit(drop, task)

    tasks = [
        LimitTask(name, side, guesses[name][side] if name in free else np.nan) for name in names for side in (0, 1)
    ]
    results = workers.map("Profiling", find_limit, tasks)
    count_failures(results, "profile limits")
    found = np.array([(np.nan, -np.inf) if isinstance(one, Failure) else one for one in results]).reshape(-1, 2, 2)
    limits, rises = found[..., 0], found[..., 1]
    if rises.max(initial=-np.inf) > _NOTEWORTHY_RISE:
        warn(
            "The profile met a higher likelihood than the fit's. Fit again with other start values.", ConvergenceWarning
        )
    centres = []
    for name in names:
        if coefficients and name not in free:
            centres.append(coefficients.estimates[name])
        else:
            centres.append(profiler.block_of[name].record.shown[name])
    return pd.DataFrame({"estimate": centres, "lower": limits[:, 0], "upper": limits[:, 1]}, names, dtype=float)


def _grid_axis(estimate: Estimate, name: str, found: Any, points: int) -> Any:
    """Return values between the confidence limits `found`, evenly spaced in the search's coordinates."""
    place = estimate.space.names.index(name)
    scale = estimate.space.free[place].search_scale
    limits = estimate.space.limits[place]
    centre = scale.forward(estimate.record.values[name])
    ends = scale.forward(np.clip(np.where(np.isnan(found), limits, found), *limits))
    low, high = np.clip(ends, centre - _WIDEST_AXIS, centre + _WIDEST_AXIS)
    return np.clip(scale.inverse(np.linspace(low, high, points)), *limits)
