"""Starting values for the hyperparameters, and the coefficients that diverge, from a fit of the fixed part alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError, UnfittableError
from hglmm.base.parameters import Parameter
from hglmm.likelihood.mode import Guess, Mode, find_mode
from hglmm.likelihood.problem import Problem
from hglmm.observations.linked import Linked
from hglmm.observations.parts import MAIN, link_of
from hglmm.solvers.base import Empty

_RIDGE = 1e-8
"""The prior precision that gives a diverging coefficient a mode, where its rows' likelihood is all but 1."""
_NO_NOISE = 1e-6
"""The variance that a discrete family's parameters explain at first, so that all of the excess shows."""
_PROBE = 1e-11
"""A ridge, as a share of the total information, that stops divergence and is felt by nothing else."""
_LEAST_SCATTER = 1e-20
"""As a share of the target's variance, so that an exact fit still has a scale."""
_LEAST_EXCESS = 0.3
"""A starting variance is at least this share of a row's noise 1/W, since the likelihood is flat near zero."""
_HIGHEST_FLOOR = 0.6
"""The cap on that lower limit."""
_MOST_EXCESS = 5
"""The largest starting variance, since Laplace's approximation is poor at a huge one."""
_SIDE_VARIANCE = 0.3
"""Where the latent terms of the zeros or of the dispersion start."""
_SETTLED = 1e-3
"""A row with a score and a curvature under this is fitted perfectly."""
_PROBE_MULTIPLE = 300
"""A direction whose curvature is under so many probes is held by the probe alone."""
_UNSEEN = 1e-12
"""The mean square, over rows, under which the unsettled ones do not move along a direction."""
_INVOLVED = 1e-6
"""A coefficient with less than this share in the diverging directions has it from rounding."""
_BUDGET, _SMALL_ROWS = 2 * work.SECOND, 500
"""The work that a start may take, for every so many rows."""


@dataclass(frozen=True)
class Start:
    """Where every estimator starts.

    `parameters` have their starts and limits in the data's units. `diverging` marks those of the user's coefficients
    that have no finite estimate.
    """

    problem: Problem
    parameters: tuple[Parameter, ...]
    guess: Guess
    diverging: Array


def fixed_mode(problem: Problem, values: Values, guess: Guess) -> Mode:
    """Fit the model without its latent terms, by iteratively reweighted least squares with step halving."""
    return find_mode(problem, Empty((), {}, len(problem.rows)), values, guess)


def _try_fixed_mode(problem: Problem, values: Values, guess: Guess, probe: float) -> Mode | None:
    """Fit the fixed part under the ridge `probe`. Return None if that fails but the whole model may still fit."""
    likelihood = problem.likelihood
    may_fail = likelihood.is_unbounded and not likelihood.family.exponential
    budget = _BUDGET * max(len(problem.rows) / _SMALL_ROWS, 1) if may_fail else np.inf
    try:
        with work.metered(), work.limited_to(budget):
            return fixed_mode(replace(problem, ridge=problem.ridge + probe), values, guess)
    except InfeasibleError as error:
        if not likelihood.is_unbounded:
            raise InputError(
                f"With the {likelihood.link.name} link the likelihood has no maximum at which every mean is positive. "
                "Use the log link."
            ) from None
        if likelihood.family.exponential:
            raise UnfittableError(f"The fixed part cannot be fitted: {error}. Check the offset and the link.") from None
        return None


def find_start(problem: Problem) -> Start:
    """Fit the fixed part, and share the variance that it leaves between the family's own noise and the terms."""
    likelihood, rows = problem.likelihood, problem.rows
    if likelihood.has_sides:
        return _start_with_sides(problem, cast(Linked, likelihood))
    family = likelihood.family
    t = likelihood.link.to_scale(family.scale_link, likelihood.first_eta)[0]
    is_own_scale = likelihood.link.name == family.scale
    # The offset is on the link's scale, so it can only be taken from a t on that scale.
    scatter = _scatter(rows.matrix, t - rows.offset if is_own_scale else t)
    values = likelihood.starts(_NO_NOISE if family.discrete else scatter)
    guess = Guess((likelihood.level - rows.offset) @ rows.matrix / len(rows), likelihood.first_eta)
    can_diverge = family.discrete or bool(family.atoms) or likelihood.rows.ends is not None
    probe = _PROBE * likelihood.information(guess.eta, values).sum() if can_diverge else 0.0
    mode = _try_fixed_mode(problem, values, guess, probe)
    if mode is not None:
        guess = Guess(mode.point.beta, mode.point.eta)
    diverging = np.zeros(len(problem.basis), bool)
    if mode is not None and probe:
        problem, guess, diverging = _hold_diverging(problem, mode, probe)
    total = _excess(problem, guess.eta, values) if family.discrete else scatter
    # The terms together take one share of that variance, and the family's own parameters another.
    shares = 1 if problem.terms else 0
    if likelihood.names and family.has_likelihood:
        shares += 1
    values = likelihood.starts(total / max(shares, 1))
    each = total / max(shares * len(problem.terms), 1)
    if not family.discrete and not is_own_scale:
        each *= _scatter(rows.matrix, likelihood.first_eta - rows.offset) / scatter
    residuals = _unexplained(rows.matrix, likelihood.first_eta - rows.offset) / np.sqrt(max(len(problem.terms), 1))
    for term in problem.terms:
        own = term.amplitude.starts(rows.sites[term.label], residuals)
        values |= {term.names[name]: start for name, start in own.items()}
    parameters = tuple(_calibrated(parameter, each, values) for parameter in problem.parameters)
    return Start(problem, parameters, guess, diverging)


def _start_with_sides(problem: Problem, likelihood: Linked) -> Start:
    """Return the start of a model with `zero=` or `dispersion=`, from that of the model in which they are constant."""
    rows = problem.rows.take(slice(len(likelihood.rows.y)))
    copies = likelihood.sums[:, 0]
    plain = find_start(
        Problem.orthonormal(likelihood.plain, tuple(one for one in problem.terms if one.part == MAIN), rows)
    )
    starts = {item.name: item.start for item in plain.parameters}
    for side in likelihood.sides:
        starts |= side.constant(float(link_of(side.part, likelihood.family)(np.array(starts[side.name]))))
    stacked = replace(problem.rows, matrix=np.kron(copies[:, None], plain.problem.rows.matrix))
    problem = replace(problem, rows=stacked, basis=problem.basis @ plain.problem.basis, ridge=plain.problem.ridge)
    parameters = tuple(_calibrated(item, _SIDE_VARIANCE, starts) for item in problem.parameters)
    held = problem.basis[:, problem.ridge > 0]
    diverging = np.linalg.norm(held, axis=1) > _INVOLVED * np.linalg.norm(problem.basis, axis=1)
    return Start(problem, parameters, Guess(plain.guess.beta, np.kron(copies, plain.guess.eta)), diverging)


def _calibrated(parameter: Parameter, share: float, family: Mapping[str, float]) -> Parameter:
    """Return `parameter` with its start from `family`, or else its own, which for a variance is scaled by `share`."""
    start = family.get(parameter.name, parameter.start * (share if parameter.is_variance else 1))
    return replace(parameter, start=float(start))


def _unexplained(matrix: Array, target: Array) -> Array:
    """Return the residuals of `target` (n,) from its least squares fit on `matrix` (n, p), whose columns are
    orthogonal with a mean square of 1."""
    return target - matrix @ (target @ matrix) / len(target)


def _scatter(matrix: Array, target: Array) -> float:
    """Return the variance of `target` (n,) about its least squares fit on `matrix` (n, p): ‖residuals‖² / (n − p)."""
    residuals = target - matrix @ np.linalg.lstsq(matrix, target)[0]
    return max(
        float(residuals @ residuals) / max(len(target) - matrix.shape[1], 1), _LEAST_SCATTER * target.var(), 1e-200
    )


def _excess(problem: Problem, eta: Array, values: Values) -> float:
    """Return a moment estimate of the variance in η that the family's own noise leaves unexplained.

    It is log(1 + Σ W(r² − 1) / Σ W²) within limits, with r Pearson's residuals and W the working weights.
    """
    likelihood = problem.likelihood
    weights = likelihood.information(eta, values)
    excess = weights @ (likelihood.pearson_residuals(eta, values) ** 2 - 1) / max(weights @ weights, 1e-300)
    floor = min(_LEAST_EXCESS / max(weights.mean(), 1e-300), _HIGHEST_FLOOR)
    return float(np.clip(np.log1p(max(excess, 0)), floor, _MOST_EXCESS))


def _hold_diverging(problem: Problem, mode: Mode, probe: float) -> tuple[Problem, Guess, Array]:
    """Give each direction in which the likelihood rises for ever a coefficient of its own, under a tiny ridge.

    Along such a direction the data's curvature at the probe's mode is of the order of the probe itself.
    """
    matrix = problem.rows.matrix
    score, curvature, _ = mode.slopes
    roots, vectors = np.linalg.eigh(matrix.T @ (curvature[:, None] * matrix))
    unit = 1.0 if problem.likelihood.family.discrete else problem.likelihood.unit
    settled = (np.abs(score) * unit < _SETTLED) & (np.abs(curvature) * unit**2 < _SETTLED)
    count = int((roots < _PROBE_MULTIPLE * probe).sum()) if settled.any() else 0
    if not count:
        return problem, Guess(mode.point.beta, mode.point.eta), np.zeros(len(roots), bool)
    spans, others = np.linalg.eigh(matrix[~settled].T @ matrix[~settled])
    # Directions that move no unsettled row are known exactly, so they are preferred.
    blind = int((spans < _UNSEEN * len(matrix)).sum())
    if blind:
        count, vectors = blind, others
    turned, basis = matrix @ vectors, problem.basis @ vectors
    if blind:
        turned[~settled, :count] = 0
    diverging = np.linalg.norm(basis[:, :count], axis=1) > _INVOLVED * np.linalg.norm(basis, axis=1)
    basis[~diverging, :count] = 0
    ridge = np.zeros(len(roots))
    ridge[:count] = _RIDGE / unit**2
    held = replace(problem, rows=replace(problem.rows, matrix=turned), basis=basis, ridge=ridge)
    return held, Guess(mode.point.beta @ vectors, mode.point.eta), diverging
