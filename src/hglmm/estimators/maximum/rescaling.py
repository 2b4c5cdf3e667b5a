"""New scales for the search, where those from the raw scatter of the data were far too coarse.

Each variance's limits, its steps near zero and the test for its being zero are relative to its start. Beside a variance
of 1e8, one of 1 would be lost.
"""

from contextlib import suppress
from dataclasses import replace

from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Parameter
from hglmm.estimators.maximum.peak import Peak
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.run import Run
from hglmm.likelihood.laplace import Laplace


def rescaled(run: Run, peak: Peak) -> Run | None:
    """Return the run with finer scales, starting from this peak; None if the scales were good enough."""
    of_smooths = {item.name for term in peak.problem.terms if term.is_smooth for item in term.parameters}
    space, values = peak.objective.space, peak.values
    shares = {
        item.name: (values[item.name] / item.start) ** item.power
        for item in space.parameters
        if item.relative and values[item.name] > 0
    }
    tiny = [
        item
        for item in space.parameters
        if shares.get(item.name, 1) < POLICY.tiny_share and item.name not in of_smooths
    ]
    if not tiny or peak.minimum.exhausted or peak.has_collapsed:
        return None
    # Those at zero are many, and each would cost an evaluation. Only the family's noise can hide a finer scale there.
    edges, own = space.at_edge(values), {item.name for item in peak.problem.likelihood.parameters}
    resolved = [
        shares[item.name] for item in tiny if (item.name in own or item.name not in edges) and _is_resolved(peak, item)
    ]
    if not resolved:
        return None

    def with_new_scale(item: Parameter) -> Parameter:
        if not item.relative:
            return item
        share = max(min(resolved), shares.get(item.name, 0) / POLICY.widest_ratio)
        return replace(item, start=item.start * share**item.power)

    parameters = tuple(map(with_new_scale, space.parameters))
    # What was lost at zero starts again on the new scale, and with it any correlations.
    lost = {item.joint for item in space.free if item.name in edges} - {None}
    start = {item.name: values[item.name] for item in space.free if item.name not in edges and item.joint not in lost}
    return replace(
        run, start=replace(run.start, parameters=parameters), constraints=replace(run.constraints, start=start)
    )


def _is_resolved(peak: Peak, item: Parameter) -> bool:
    """Whether the likelihood tells this tiny value from one that gives four times the variance."""
    evaluation, values = peak.evaluation, peak.values
    near = Laplace(peak.problem, peak.solver, peak.objective.approximation.method, evaluation.mode.guess())
    with suppress(InfeasibleError):
        beta = None if near.method.integrates else evaluation.beta
        moved = near({**values, item.name: values[item.name] * 4**item.power}, beta)
        return bool(abs(moved.value - evaluation.value) > POLICY.resolved_change)
    return False
