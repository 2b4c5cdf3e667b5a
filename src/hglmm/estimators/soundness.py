"""What a reader must be warned of, whichever estimator ran: numbers that the data do not determine."""

from collections.abc import Callable, Sequence

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import quoted
from hglmm.base.parameters import Constraints, Space
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.starts import Start
from hglmm.likelihood import determinacy
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver

_MEANINGLESS = (2.0, 10.0)
"""The error of the fixed part, in spreads of the data, beyond which it says nothing: with a hyperparameter on a limit
of the search, where the error would grow further, and with none."""


def determined(start: Start, constraints: Constraints, run: Callable[[Constraints], Estimate]) -> Estimate:
    """The estimate that `run` gives, made again without any term that the fixed part absorbs."""
    estimate = run(constraints)
    if not (estimate.is_suspect or determinacy.unseen_variances(estimate.problem, estimate.space)):
        return estimate
    problem, solver, space = estimate.problem, estimate.solver, estimate.space
    with blas_threads(solver.parallel):
        verdict = determinacy.by_design(problem, solver, space, start.guess.eta)
        if not (verdict.absorbed or verdict.confounded):
            verdict = determinacy.at_estimate(problem, solver, space, estimate.record.values, estimate.record.eta)
    if verdict.absorbed:
        estimate = run(constraints.holding(verdict.absorbed))
    estimate.record = estimate.record.alarmed(verdict.alarms(), verdict.confounded)
    return estimate


def prior_alarms(start: Start, solver: Solver, constraints: Constraints) -> list[str]:
    """For a posterior, in which the prior decides what the data cannot."""
    space = Space(start.parameters, constraints)
    return determinacy.by_design(start.problem, solver, space, start.guess.eta).alarms(by_prior=True)


def side_notes(estimate: Estimate, sides: Sequence[str], turn: Array, names: Sequence[str]) -> list[str]:
    """Of coefficients of the zeros or the dispersion that have run off. `turn` takes the `sides`, whose design is
    orthonormal, to the user's `names`."""
    if not sides or not estimate.record.llf:
        return []
    roots, vectors = np.linalg.eigh(estimate.covariance_with(sides)[-len(sides) :, -len(sides) :])
    shares = (turn @ vectors) ** 2 * roots
    lost = shares[:, roots > _MEANINGLESS[1] ** 2].sum(axis=1) > shares.sum(axis=1) / 2
    return [
        f"The data put no finite limit on {quoted(np.array(names)[lost], 10)}: some rows show no extra zeros, or no "
        "variation beyond that of the other terms. Those estimates and their errors mean nothing; the others hold."
    ] * bool(lost.any())


def coefficient_alarms(start: Start, estimate: Estimate, names: Sequence[str]) -> list[str]:
    if start.diverging.any():
        verdict = "follow their prior" if estimate.estimator == "mcmc" else "and their standard errors mean nothing"
        return [
            f"Separation: the data put no finite limit on {quoted(np.array(names)[start.diverging], 10)}, as when a "
            f"level has only zeros. Those estimates {verdict}; the others hold."
        ]
    if estimate.parts > 1 or estimate.estimator == "glm" or not names or estimate.record.alarms:
        return []
    problem, record, space = estimate.problem, estimate.record, estimate.space
    edges = space.at_edge(record.values)
    stopped = [item.name for item in space.free if item.name in edges and not item.closed[edges[item.name]]]
    if not (stopped or estimate.is_suspect):
        return []
    # The basis is orthonormal, so an eigenvalue of the covariance is a mean squared error of η over the rows.
    with np.errstate(all="ignore"):
        own = slice(len(problem.likelihood.rows.y))
        noise = np.median(1 / problem.likelihood.information(record.eta, record.values)[own])
    spread = np.var((record.eta - problem.rows.offset)[own]) + min(noise, (3 * problem.likelihood.unit) ** 2)
    limit = _MEANINGLESS[not stopped] ** 2
    roots, vectors = np.linalg.eigh(estimate.covariance)
    if roots[-1] <= limit * spread:
        return []
    vague = roots > limit * spread
    shares = ((problem.basis @ vectors) ** 2 * roots)[:, vague].sum(axis=1) / np.diag(
        problem.basis @ estimate.covariance @ problem.basis.T
    )
    cause = f", which goes with {quoted(stopped)} at a limit" if stopped else ""
    return [
        f"The data cannot determine {quoted(np.array(names)[shares > min(0.5, shares.max() / 2)], 10)}{cause}: the "
        "standard error is beyond the whole spread of the data, so the estimate means nothing. Other coefficients, "
        "and predictions among the data, hold."
    ]
