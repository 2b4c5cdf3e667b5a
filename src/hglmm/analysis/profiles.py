"""Profile likelihoods of the hyperparameters, and limits for those and for coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglmm.analysis.coefficient_profiles import CoefficientProfiler, places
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


class _Profiler:
    """Profiles the hyperparameters of one block of observations."""

    def __init__(self, estimate: BlockEstimate) -> None:
        self.problem, self.record, self.space = estimate.problem, estimate.record, estimate.space
        self.choice, self.constraints = estimate.solver.choice, estimate.constraints
        self.approximation, self.method = estimate.approximation, estimate.method
        # Where the penalty did not touch the estimate, that is the likelihood's own maximum, and has its profile.
        penalty = estimate.penalty
        self.penalty = penalty if penalty and penalty(self.record.values) else None
        self.top = (self.record.llf or 0.0) - (self.penalty(self.record.values) if self.penalty else 0.0)
        self.guess = self.approximation.guess_from(self.record.beta, self.record.eta, estimate.arrays)
        if estimate.estimator.is_classical and self.record.free:
            # A GLM reports Pearson's dispersion, which is not the top of its profile.
            top = self.space.unpack(self._search(self.space, self.record.values, self.solver, restarts=False).x[:1])
            self.record = replace(self.record, values=top, shown=top)

    @cached_property
    def solver(self) -> Solver:
        return make_solver(self.choice, self.problem.terms, self.problem.rows.sites, len(self.problem.rows))

    def _search(self, space: Space, start: Values, solver: Solver, *, restarts: bool) -> Minimum:
        approximation = self.approximation(self.problem, solver, self.method, self.guess)
        return find_minimum(Objective(approximation, space, None, self.penalty), start, restarts=restarts)

    def llf(self, held: dict[str, float]) -> float:
        """The highest log-likelihood with some hyperparameters held."""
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

    def limit(self, drop: float, task: tuple[str, int, float]) -> tuple[float, float]:
        """Where the profile has fallen by `drop` on one side, and the highest log-likelihood met on the way."""
        name, side, guess = task
        place, space = self.space.names.index(name), self.space
        item, scale, top = space.free[place], space.free[place].search_scale, self.top
        centre, end = (float(scale.forward(value)) for value in (self.record.values[name], space.limits[place, side]))
        end = centre + (side - 0.5) * item.period if item.period and name not in space.bounds else end
        best = top

        def excess(distance: float) -> float:
            nonlocal best
            value = float(np.clip(scale.inverse(centre + np.sign(end - centre) * distance), *space.limits[place]))
            try:
                best = max(best, llf := self.llf({name: value}))
            except InfeasibleError:
                return 3.0
            return float(np.sqrt(max(top - llf, 0) / drop)) - 1

        reach = abs(end - centre)
        first = abs(float(scale.forward(guess)) - centre) if np.isfinite(guess) else 0.3
        near, far = 0.0, min(np.clip(np.nan_to_num(first, nan=0.3), 1e-3, 1.5), reach)
        found = {near: -1.0}
        while found.setdefault(far, excess(far) if far else -1.0) < 0:
            if far >= reach:
                ends = space.bounds.get(name, (item.lower, item.upper))
                return end if item.period else ends[side], best
            near, far = far, min(far * np.clip(1.1 / max(found[far] + 1, 1e-9), 1.2, 3), reach)
        from scipy.optimize import brentq

        distance = brentq(lambda at: found[at] if at in found else excess(at), near, far, xtol=2e-4 * far)
        return float(scale.inverse(centre + np.sign(end - centre) * distance)), best


class _Profilers:
    """One for each block of a model. Their log-likelihoods are counted from the top."""

    def __init__(self, estimate: Estimate) -> None:
        self.each = list(map(_Profiler, estimate.block_estimates))
        self.of = {name: one for one in self.each for name in one.space.names}

    def limit(self, drop: float, task: tuple[str, int, float]) -> tuple[float, float]:
        found, best = self.of[task[0]].limit(drop, task)
        return found, best - self.of[task[0]].top

    def llf(self, held: dict[str, float]) -> float:
        shares = [(one, {name: value for name, value in held.items() if self.of[name] is one}) for one in self.each]
        return sum(one.llf(own) - one.top for one, own in shares if own)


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
    """Likelihood intervals for hyperparameters and coefficients: `estimate`, `lower` and `upper` by name.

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
    estimate, workers = checked(fit).estimate, Workers(n_jobs, executor, progress)
    check_alpha(alpha)
    if estimate.record.llf is None:
        raise estimate.lacks("likelihood to profile")
    free, held = estimate.record.free, list(places(fit))
    names = free if names is None else [names] if isinstance(names, str) else list(names)
    names = [*(name for name in held if coefficients), *names]
    names = list(dict.fromkeys(choose("free hyperparameter or coefficient", name, [*free, *held]) for name in names))
    if surface and (len(names) not in (1, 2) or not set(names) <= set(free)):
        raise InputError(f"A surface is over one or two hyperparameters, not {quoted(names) or 'none'}. Name them.")
    profiler, level = _Profilers(estimate), 0.01 if surface else alpha
    fixed = CoefficientProfiler(fit) if set(names) - set(free) else None
    guesses, drop = estimate.hyper_limits(level), float(special.chdtri(1, level)) / 2
    tasks = [(name, side, guesses[name][side] if name in free else np.nan) for name in names for side in (0, 1)]
    results = workers.map(
        "Profiling", lambda task: (fixed if fixed and task[0] not in free else profiler).limit(drop, task), tasks
    )
    count_failures(results, "profile limits")
    found = np.array([(np.nan, -np.inf) if isinstance(one, Failure) else one for one in results]).reshape(-1, 2, 2)
    if found[..., 1].max(initial=-np.inf) > 0.01:
        warn(
            "The profile met a higher likelihood than the fit's. Fit again with other start values.", ConvergenceWarning
        )
    centres = [fixed.estimates[k] if fixed and k not in free else profiler.of[k].record.shown[k] for k in names]
    limits = pd.DataFrame({"estimate": centres, "lower": found[:, 0, 0], "upper": found[:, 1, 0]}, names, dtype=float)
    if not surface:
        return limits
    axes = [
        _axis(estimate, name, limits.loc[name, ["lower", "upper"]].to_numpy(), check_count("points", points, 2))
        for name in names
    ]
    grid = pd.DataFrame(product(*axes), columns=names)
    results = workers.map("Profiling", profiler.llf, grid.to_dict("records"))
    count_failures(results, "points of the surface")
    return grid.assign(llf=[np.nan if isinstance(one, Failure) else one + fit.llf for one in results])


def _axis(estimate: Estimate, name: str, found: Any, points: int) -> Any:
    place = estimate.space.names.index(name)
    scale, limits = estimate.space.free[place].search_scale, estimate.space.limits[place]
    centre = scale.forward(estimate.record.values[name])
    ends = scale.forward(np.clip(np.where(np.isnan(found), limits, found), *limits))
    low, high = np.clip(ends, centre - 3.5, centre + 3.5)
    return np.clip(scale.inverse(np.linspace(low, high, points)), *limits)
