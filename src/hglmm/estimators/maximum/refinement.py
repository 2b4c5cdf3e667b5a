"""The error of an approximate solver at an estimate, and a better solver where that error matters."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Space
from hglmm.base.work import CALL
from hglmm.estimators.maximum.peak import Peak
from hglmm.likelihood.approximation import Approximation
from hglmm.runtime.memory import TooLargeError
from hglmm.search.trust_region import newton_step
from hglmm.solvers.base import Solver, with_fit_solver
from hglmm.solvers.choice import make_solver

MOST_SHIFT = 0.25
"""Neighbours are added while an estimate would move by so many standard errors."""
GROWTH, MOST_NEIGHBORS = 1.5, 70
_HARMLESS = 0.04
"""An expected loss under this times √n is not measured. It biases a score by about its own size, and the score's
standard deviation is about a third of √n, so that an estimate moves by half of `MOST_SHIFT` at most."""
_GROSS = 0.5
"""From this times √n, a search would end too far off to be worth finishing."""
_SHIFT_PER_LOSS = 3.0
"""In standard errors, for an expected loss of √n."""
_MOST_WORK = 200_000 * CALL
"""Where an evaluation takes more, further neighbours are left to the user, since each step up doubles that."""
_WORTHWHILE = 0.85
"""The share of the expected loss that must be left, at most, for neighbours chosen by correlation to be taken up."""
_MOST_UNSEEN = 2.5
"""The whole error is at most this many times the part that further neighbours remove."""
_GRID = 0.25
"""Neighbours are chosen at values rounded to this in the search's coordinates, so that no last digit matters."""
_NOTEWORTHY = 1.0


def suited(solver: Solver, space: Space, values: Values, weights: Array) -> Solver:
    """To search with: `solver`, unless at these first values better neighbours would take away most of a large loss."""
    if not solver.neighbors or (loss := solver.expected_loss(values, weights)) < _GROSS * math.sqrt(solver.count):
        return solver
    with suppress(TooLargeError, InfeasibleError):
        if solver.expected_loss(values, weights, anew=True) < loss / 2:
            return _with_choice(solver, {"tuned": _rounded(space, space.pack(values))})
    return solver


def refined(peak: Peak, adds_neighbors: bool) -> Peak:
    """`peak` with its error, or that of a solver with better or more neighbours."""
    peak = _with_neighbors(peak, adds_neighbors)
    return replace(peak, error=(peak.error or 0.0) + peak.evaluation.mode.factor.error / 2)


def _with_neighbors(peak: Peak, adds_neighbors: bool) -> Peak:
    if not _solver(peak).neighbors:
        return replace(peak, error=0.0)
    loss, shift = _loss(peak, _solver(peak)), 0.0
    error = loss + math.sqrt(loss)
    with suppress(TooLargeError, InfeasibleError):
        if loss > _HARMLESS * math.sqrt(_solver(peak).count):
            if tunes := _should_tune(peak, loss, adds_neighbors):
                peak = _moved(peak, _remade(peak, _solver(peak).neighbors, tunes))
            while True:
                if _solver(peak).cost > _MOST_WORK:
                    loss = _loss(peak, _solver(peak))
                    error, shift = loss + math.sqrt(loss), _SHIFT_PER_LOSS * loss / math.sqrt(_solver(peak).count)
                    break
                finer = _remade(peak, math.ceil(GROWTH * _solver(peak).neighbors), tunes)
                error, shift = _measured(peak, finer)
                if shift < MOST_SHIFT or not adds_neighbors or finer.neighbors > MOST_NEIGHBORS:
                    break
                peak = _moved(peak, finer)
                if not finer.neighbors:
                    return replace(peak, error=0.0)
    note = f"Vecchia's approximation may put the log-likelihood off by about {error:.2g}"
    note += f", and an estimate by {shift:.2g} standard errors" * (shift >= MOST_SHIFT)
    note += ". More neighbours would lessen that; anova() allows for it."
    return replace(peak, error=error, notes=peak.notes + (note,) * bool(error > _NOTEWORTHY or shift >= MOST_SHIFT))


def _should_tune(peak: Peak, loss: float, adds_neighbors: bool) -> bool:
    """Choosing neighbours by correlation is dear, so more of the nearest are preferred where they do as well."""
    solver = _solver(peak)
    if (left := _loss(peak, solver, anew=True)) >= _WORTHWHILE * loss:
        return False
    if not adds_neighbors or solver.choice["tuned"] or solver.cost > _MOST_WORK:
        return True
    return left < _loss(peak, _remade(peak, math.ceil(GROWTH * solver.neighbors), False))


def _solver(peak: Peak) -> Solver:
    return peak.objective.approximation.solver


def _loss(peak: Peak, solver: Solver, anew: bool = False) -> float:
    return solver.expected_loss(peak.values, peak.evaluation.mode.factor.weights, anew)


def _remade(peak: Peak, neighbors: int, tunes: bool) -> Solver:
    """If it `tunes`, with neighbours that are chosen by their correlation at the peak."""
    tuned: dict[str, object] = {"tuned": _rounded(peak.objective.space, peak.outcome.x)} if tunes else {}
    return _with_choice(_solver(peak), {"neighbors": neighbors} | tuned)


def _rounded(space: Space, x: Array) -> Values:
    first = space.pack(space.start)
    return space.unpack((first + _GRID * np.round((x[: len(first)] - first) / _GRID)).clip(space.lower, space.upper))


def _with_choice(solver: Solver, changes: dict[str, object]) -> Solver:
    return make_solver(solver.choice | changes, solver.terms, solver.sites, solver.count)


def _on(peak: Peak, solver: Solver) -> Approximation:
    """The peak's own approximation, starting from its η."""
    old, normal = peak.objective.approximation, peak.evaluation.normal
    guess = old.guess_from(normal.mode.point.beta, normal.mode.point.eta, normal.arrays)
    return type(old)(old.problem, solver, old.method, guess)


def _moved(peak: Peak, solver: Solver) -> Peak:
    return with_fit_solver(lambda one: peak.again(_on(peak, one)), solver)


def _measured(peak: Peak, finer: Solver) -> tuple[float, float]:
    """The error of llf, and the largest shift of an estimate in standard errors, from one evaluation by `finer`.

    That removes only a part of either, which the two expected losses tell.
    """
    x, outcome, before = peak.outcome.x, peak.outcome, peak.evaluation

    def look(solver: Solver) -> tuple[float, float]:
        other = peak.objective.of(_on(peak, solver))
        change = abs(other.value(x) - peak.objective.value(x)) / 2
        steps = (
            newton_step(other, x, other.gradient(), outcome.hessian) / np.maximum(outcome.errors, 1e-300)
            if len(x)
            else x
        )
        moved = other.at(x).mode.point.beta - before.mode.point.beta
        return change, float(np.abs([*steps, *moved / np.sqrt(np.diag(before.projection.covariance))]).max(initial=0))

    (change, shift), own, left = with_fit_solver(look, finer), _loss(peak, _solver(peak)), _loss(peak, finer)
    whole = min(own / max(own - left, 1e-300), _MOST_UNSEEN) if left else 1.0
    return float(whole * change + math.sqrt(left)), whole * shift
