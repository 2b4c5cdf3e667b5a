"""What a fit of the fixed part alone says: which coefficients diverge, and where the hyperparameters start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, InputError
from hglmm.base.parameters import Parameter
from hglmm.likelihood.mode import Guess, Mode, find_mode
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Empty

_RIDGE = 1e-8


@dataclass(frozen=True)
class Start:
    """`parameters` have their starts and limits in the data's units. `diverging` marks the user's coefficients."""

    problem: Problem
    parameters: tuple[Parameter, ...]
    guess: Guess
    diverging: Array


def fixed_mode(problem: Problem, values: Values, guess: Guess) -> Mode:
    """Iteratively reweighted least squares with step halving, for the model without its latent terms."""
    return find_mode(problem, Empty((), {}, len(problem.rows)), values, guess)


def first_look(problem: Problem) -> Start:
    likelihood, rows = problem.likelihood, problem.rows
    family = likelihood.family
    names = [parameter.name for parameter in likelihood.parameters]
    t = likelihood.link.to_scale(family.scale_link, likelihood.first_eta)[0]
    scatter = _scatter(rows.matrix, t - rows.offset * (likelihood.link.name == family.scale))
    values = dict(zip(names, family.starts(likelihood.rows, 1e-6 if family.discrete else scatter), strict=True))
    level = likelihood.link(np.mean(likelihood.link.mean(likelihood.first_eta), keepdims=True))
    guess = Guess((level - rows.offset) @ rows.matrix / len(rows), likelihood.first_eta)
    probe = 1e-11 * likelihood.information(guess.eta, values).sum() * family.discrete
    try:
        mode = fixed_mode(replace(problem, ridge=problem.ridge + probe), values, guess)
    except InfeasibleError as error:
        if not likelihood.link.whole_line and not likelihood.is_quadratic:
            raise InputError(
                f"With the {likelihood.link.name} link the likelihood has no maximum at which every mean is positive. "
                "Use the log link."
            ) from None
        if family.exponential:
            raise InputError(f"The fixed part cannot be fitted: {error}. Check the offset and the link.") from None
        mode = None
    if mode is not None:
        guess = Guess(mode.point.beta, mode.point.eta)
    diverging = np.zeros(len(problem.basis), bool)
    if mode is not None and probe:
        problem, guess, diverging = _hold_diverging(problem, mode, probe)
    total = _excess(problem, guess.eta, values) if family.discrete else scatter
    shares = bool(problem.terms) + bool(names and family.has_likelihood)
    values = dict(zip(names, family.starts(likelihood.rows, total / max(shares, 1)), strict=True))
    each = total / max(shares * len(problem.terms), 1)
    if not family.discrete and likelihood.link.name != family.scale:
        each *= _scatter(rows.matrix, likelihood.first_eta - rows.offset) / scatter
    parameters = tuple(_calibrated(parameter, each, values) for parameter in problem.parameters)
    return Start(problem, parameters, guess, diverging)


def _calibrated(parameter: Parameter, share: float, family: Mapping[str, float]) -> Parameter:
    start = family.get(parameter.name, parameter.start * (share if parameter.is_variance else 1))
    return replace(parameter, start=float(start))


def _scatter(matrix: Array, target: Array) -> float:
    """The variance of `target` about its least squares fit."""
    residuals = target - matrix @ np.linalg.lstsq(matrix, target)[0]
    return max(float(residuals @ residuals) / max(len(target) - matrix.shape[1], 1), 1e-20 * target.var(), 1e-200)


def _excess(problem: Problem, eta: Array, values: Values) -> float:
    """A moment estimate of the variance in η that the family's own noise leaves unexplained."""
    likelihood = problem.likelihood
    weights = likelihood.information(eta, values)
    excess = weights @ (likelihood.pearson_residuals(eta, values) ** 2 - 1) / max(weights @ weights, 1e-300)
    floor = min(0.3 / max(weights.mean(), 1e-300), 0.6)
    return float(np.clip(np.log1p(max(excess, 0)), floor, 5))


def _hold_diverging(problem: Problem, mode: Mode, probe: float) -> tuple[Problem, Guess, Array]:
    """Give each direction in which the likelihood rises for ever a coefficient of its own, under a tiny ridge.

    Along such a direction the data's curvature at the probe's mode is of the order of the probe itself.
    """
    matrix, (score, curvature, _) = problem.rows.matrix, mode.slopes
    roots, vectors = np.linalg.eigh(matrix.T @ (curvature[:, None] * matrix))
    settled = (np.abs(score) < 1e-3) & (np.abs(curvature) < 1e-3)
    count = int((roots < 300 * probe).sum()) if settled.any() else 0
    if not count:
        return problem, Guess(mode.point.beta, mode.point.eta), np.zeros(len(roots), bool)
    spans, others = np.linalg.eigh(matrix[~settled].T @ matrix[~settled])
    if blind := int((spans < 1e-12 * len(matrix)).sum()):
        count, vectors = blind, others
    turned, basis = matrix @ vectors, problem.basis @ vectors
    if blind:
        turned[~settled, :count] = 0
    diverging = np.linalg.norm(basis[:, :count], axis=1) > 1e-6 * np.linalg.norm(basis, axis=1)
    basis[~diverging, :count] = 0
    ridge = _RIDGE * (np.arange(len(roots)) < count)
    held = replace(problem, rows=replace(problem.rows, matrix=turned), basis=basis, ridge=ridge)
    return held, Guess(mode.point.beta @ vectors, mode.point.eta), diverging
