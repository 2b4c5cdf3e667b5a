"""Joint draws of the predictors at any rows, from their posterior."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from hglmm.base.arrays import Array, Values, spans
from hglmm.design.predictors import Rows
from hglmm.estimators.composite import Composite, Fitted
from hglmm.estimators.estimate import Estimate
from hglmm.likelihood.blocks import summed
from hglmm.likelihood.conditional import Conditional
from hglmm.solvers.base import Kriging
from hglmm.solvers.choice import for_drawing
from hglmm.terms.sites import Sites

_CELLS, _LEAST_BATCH = 5_000_000, 8
"""Rows times draws that are held at once, to bound memory; and the fewest draws that are worth a pass."""
_KEPT_CHUNKS = 16
"""Chunks of rows whose kriging weights are kept between batches; all of them might not fit in memory."""


def joint_draws(estimate: Estimate, rows: Rows, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
    """Draws of η at `rows`, in batches (rows, draws), with the hyperparameters that go with them.

    A draw's error is that of kriging effects drawn from the prior, at the data and at `rows` together, from
    pseudo-data with the noise that the curvature implies.
    """
    fitted, sites = estimate.problem.rows, {}
    for label, own in fitted.sites.items():
        other = rows.sites.get(label) or own.take(np.zeros(len(rows), int)).times(0)
        sites[label] = Sites.joined([own, other])
    solvers = [
        for_drawing(term, sites, len(fitted) + len(rows), estimate.record.values) for term in estimate.problem.terms
    ]
    weights = estimate.weights
    shares = np.diff(np.floor(count * np.append(0, weights.cumsum() / weights.cumsum()[-1]) + rng.random())).astype(int)
    for part, share in zip(estimate.conditionals(), shares, strict=True):
        if not share:
            continue
        priors, kriged = [solver.at(part.values) for solver in solvers], _kriger(part, rows, estimate.solver.chunk)
        scale, curvature = part.scales(rows)[:, None], part.factor.weights[:, None]
        centre = (rows.offset + rows.matrix @ part.beta)[:, None] + scale * kriged(part.state[:, None])
        left_over = None
        if part.projection:
            roots, vectors = np.linalg.eigh(part.projection.covariance)
            left_over = (rows.matrix - scale * kriged(part.projection.shift.state)) @ (vectors * np.sqrt(abs(roots)))
        for batch in spans(share, max(_CELLS // (len(fitted) + len(rows)), _LEAST_BATCH)):
            size = batch.stop - batch.start
            effects = sum((prior.draw(size, rng) for prior in priors), np.zeros((len(fitted) + len(rows), size)))
            at_data, at_rows = np.split(effects, [len(fitted)])
            pull = curvature * at_data + estimate.problem.likelihood.noise(part.factor.weights, size, rng)
            error = scale * (at_rows - kriged(part.factor.solve(part.prior.lift(pull))))
            if left_over is not None:
                error += left_over @ rng.standard_normal((left_over.shape[1], size))
            yield centre + error, part.values


def _kriger(part: Conditional, rows: Rows, chunk: int) -> Callable[[Array], Array]:
    """From states to their effects at `rows`. The first chunks are kept, and the rest made anew, to bound memory."""

    def made(span: slice) -> Kriging:
        return part.prior.kriging(rows.take(span).sites, span.stop - span.start)

    chunks = list(spans(len(rows), chunk))
    kept = [made(span) for span in chunks[:_KEPT_CHUNKS]]
    return lambda state: np.concatenate([one.effect(state) for one in chain(kept, map(made, chunks[_KEPT_CHUNKS:]))])


def _piece_draws(fitted: Fitted, rows: Rows, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Values]]:
    each = fitted.rows_of(rows)
    for drawn, values in joint_draws(fitted.estimate, summed(each, np.eye(len(each))), count, rng):
        yield drawn.reshape(len(each), len(rows), -1) + fitted.piece.from_sides(rows, values).T[:, :, None], values


def composite_draws(
    estimate: Composite, rows: Rows, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Values]]:
    """Batches (predictors, rows, draws), in the order of the estimate's `joint`. Its pieces are independent."""
    streams = [_piece_draws(one, rows, count, rng) for one in estimate.fitted]
    batches = [next(stream) for stream in streams]
    while count:
        size = min(drawn.shape[2] for drawn, _ in batches)
        yield (
            np.concatenate([drawn[..., :size] for drawn, _ in batches]),
            {k: v for _, own in batches for k, v in own.items()},
        )
        count -= size
        batches = [
            next(stream) if count and drawn.shape[2] == size else (drawn[..., size:], values)
            for (drawn, values), stream in zip(batches, streams, strict=True)
        ]
