"""What a reader must be warned of, whichever estimator ran: numbers that the data do not determine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hglmm.base.errors import quoted, rows_at
from hglmm.base.parameters import Constraints, Space
from hglmm.design.design import Design
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.record import Record
from hglmm.estimators.starts import Start
from hglmm.likelihood import determinacy
from hglmm.likelihood.blocks import Block
from hglmm.likelihood.collapse import COLLAPSED
from hglmm.observations.parts import DETECTION, DISPERSION
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import Solver

_MEANINGLESS, _MEANINGLESS_AT_LIMIT = 10.0, 2.0
"""The error of the fixed part, in spreads of the data, beyond which it says nothing; and the same with a hyperparameter
at a limit of the search, where the error would grow further."""


def find_undetermined(start: Start, estimate: BlockEstimate) -> determinacy.Verdict:
    """Return the hyperparameters that the data cannot determine: by the design, or else as they were estimated."""
    problem, solver, space = estimate.problem, estimate.solver, estimate.space
    if not (estimate.is_suspect or determinacy.unseen_variances(problem, space)):
        return determinacy.Verdict()
    with blas_threads(solver.parallel):
        verdict = determinacy.by_design(problem, solver, space, start.guess.eta)
        if verdict.absorbed or verdict.confounded:
            return verdict
        return determinacy.at_estimate(problem, solver, space, estimate.record.values, estimate.record.eta)


def prior_alarms(start: Start, solver: Solver, constraints: Constraints) -> list[str]:
    """Return the warnings for a posterior, in which the prior decides what the data cannot."""
    space = Space(start.parameters, constraints)
    return determinacy.by_design(start.problem, solver, space, start.guess.eta).alarms(by_prior=True)


def side_notes(block: Block, estimate: BlockEstimate, names: Sequence[str]) -> list[str]:
    """Return a note if side coefficients have run off towards infinity. `names` are those of the user's
    coefficients."""
    count = len(block.sides)
    if not count or not estimate.record.llf or len(estimate.collapsed):
        return []
    # The sides' design is orthonormal, so an eigenvalue of their covariance is a mean squared error over the rows.
    roots, vectors = np.linalg.eigh(estimate.covariance_with(block.sides)[-count:, -count:])
    shares = (block.to_user[:, -count:] @ vectors) ** 2 * roots
    lost = shares[:, roots > _MEANINGLESS**2].sum(axis=1) > shares.sum(axis=1) / 2
    if not lost.any():
        return []
    cause = "some rows show no extra zeros, or no variation beyond that of the other terms"
    if DETECTION in block.parts:
        cause = "some kind of visit always or never found the units that are occupied"
    return [
        f"The data put no finite limit on {quoted(np.array(names)[lost], 10)}: {cause}. Those estimates and their "
        "errors mean nothing; the others hold."
    ]


def with_collapse_explained(design: Design, block: Block, estimate: BlockEstimate) -> Record:
    """Return the estimate's record, with its warning of a collapsing scale made to name the rows or the level."""
    rows = block.rows[estimate.collapsed]
    frame = design.frame.iloc[design.used]
    where = "every row" if len(rows) == len(block.rows) > 5 else rows_at(frame.index[rows])
    factors = design.columns([], [DISPERSION]) if DISPERSION in block.parts else ()
    for name in factors:
        column = frame[name]
        levels = column.iloc[rows].unique()
        if column.iloc[block.rows].isin(levels).sum() == len(rows) and column.nunique() < len(column) / 2:
            where = f"{quoted(levels)} of '{name}' ({where})"
            break
    remedy = (
        "Merge or drop that level, or simplify dispersion="
        if DISPERSION in block.parts
        else "Look for tied or repeated responses; if they are rounded, give them as interval(low, high)"
    )
    alarm = (
        f"The likelihood has no maximum: the scale collapses to zero on {where}, which the model fits exactly. The "
        f"standard errors, the tests and the likelihood mean nothing. {remedy}."
    )
    record = estimate.record
    notes, alarms = ([alarm if one == COLLAPSED else one for one in each] for each in (record.notes, record.alarms))
    return replace(record, notes=notes, alarms=alarms)


def coefficient_alarms(start: Start, estimate: BlockEstimate, names: Sequence[str]) -> list[str]:
    """Return a warning if some coefficients diverge, or are too vague to mean anything."""
    if start.diverging.any():
        is_sampled = estimate.draws is not None and not estimate.estimator.has_tests
        verdict = "follow their prior" if is_sampled else "and their standard errors mean nothing"
        return [
            f"Separation: the data put no finite limit on {quoted(np.array(names)[start.diverging], 10)}, as when a "
            f"level has only zeros. Those estimates {verdict}; the others hold."
        ]
    if len(estimate.weights) > 1 or estimate.estimator.is_classical or not names or estimate.record.alarms:
        return []
    return _vague_coefficient_alarms(estimate, names)


def _vague_coefficient_alarms(estimate: BlockEstimate, names: Sequence[str]) -> list[str]:
    problem, record, space = estimate.problem, estimate.record, estimate.space
    edges = space.at_edge(record.values)
    at_limits = [item for item in space.free if item.name in edges and not item.closed[edges[item.name]]]
    # A field with the shortest range is noise, which hides no coefficient.
    stopped = [item.name for item in at_limits if edges[item.name] or not item.is_range]
    if not (stopped or estimate.is_suspect):
        return []
    own = slice(len(problem.likelihood.rows.y))
    with np.errstate(all="ignore"):
        noise = np.median(1 / problem.likelihood.information(record.eta, record.values)[own])
    spread = np.var((record.eta - problem.rows.offset)[own]) + min(noise, (3 * problem.likelihood.unit) ** 2)
    # The basis is orthonormal, so an eigenvalue of the covariance is a mean squared error of η over the rows.
    roots, vectors = np.linalg.eigh(estimate.covariance)
    vague = roots > (_MEANINGLESS_AT_LIMIT if stopped else _MEANINGLESS) ** 2 * spread
    if not vague.any():
        return []
    variances = np.diag(problem.basis @ estimate.covariance @ problem.basis.T)
    shares = ((problem.basis @ vectors) ** 2 * roots)[:, vague].sum(axis=1) / variances
    cause = f", which goes with {quoted(stopped)} at a limit" if stopped else ""
    return [
        f"The data cannot determine {quoted(np.array(names)[shares > min(0.5, shares.max() / 2)], 10)}{cause}: the "
        "standard error is beyond the whole spread of the data, so the estimate means nothing. Other coefficients, "
        "and predictions among the data, hold."
    ]
