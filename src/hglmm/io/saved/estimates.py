"""An estimate as JSON: an entry for each block of observations."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from hglmm.design.design import Design
from hglmm.estimators.bayes.cloning import ClonedEstimate
from hglmm.estimators.bayes.grid import IntegratedEstimate
from hglmm.estimators.bayes.runs import SampledEstimate
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate
from hglmm.estimators.glm import GlmEstimate
from hglmm.estimators.history import Attempt
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.quasi_likelihood import PqlEstimate, QuasiEstimate
from hglmm.estimators.record import Record
from hglmm.estimators.setup import model_problem
from hglmm.io.saved.codec import Codec
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.blocks import split_into_blocks
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.problem import Problem
from hglmm.solvers.choice import make_solver

_ESTIMATES: dict[str, Any] = {
    kind.estimator.name: kind
    for kind in (
        GlmEstimate,
        MaximumEstimate,
        IntegratedEstimate,
        PqlEstimate,
        QuasiEstimate,
        SampledEstimate,
        ClonedEstimate,
    )
}


def pack_estimate(estimate: Estimate, codec: Codec) -> list[dict[str, Any]]:
    return [_pack_block(one, codec) for one in estimate.block_estimates]


def unpack_estimate(packed: list[dict[str, Any]], codec: Codec, design: Design) -> Estimate:
    problem = model_problem(design)
    blocks = split_into_blocks(problem, full_rank=True)
    estimates = [_unpack_block(one, codec, block.problem) for one, block in zip(packed, blocks, strict=True)]
    return Estimate(problem, blocks, estimates)


def _pack_block(estimate: BlockEstimate, codec: Codec) -> dict[str, Any]:
    record = {
        name: codec.pack_pairs(value) if isinstance(value, dict) else codec.pack(value)
        for name, value in vars(estimate.record).items()
    }
    return {
        "basis": codec.put(estimate.problem.basis),
        "ridge": codec.put(estimate.problem.ridge),
        "floored": estimate.problem.floored,
        "estimator": estimate.estimator.name,
        "solver": estimate.solver.choice,
        "graphs": {label: list(map(codec.put, graph)) for label, graph in estimate.solver.graphs.items()},
        "starts": {item.name: item.start for item in estimate.parameters},
        "record": record,
        "arrays": {name: codec.put(array) for name, array in estimate.arrays.items()},
        "history": [codec.pack(list(astuple(attempt))) for attempt in estimate.history],
    }


def _unpack_block(packed: dict[str, Any], codec: Codec, plain: Problem) -> BlockEstimate:
    basis, ridge = codec.arrays[packed["basis"]], codec.arrays[packed["ridge"]]
    rows = replace(plain.rows, matrix=plain.rows.matrix @ basis)
    problem = Problem(plain.likelihood, plain.terms, rows, basis, ridge, packed["floored"] is True)
    record = Record(**{name: codec.unpack(one) for name, one in packed["record"].items()})
    parameters = tuple(replace(item, start=float(packed["starts"][item.name])) for item in problem.parameters)
    graphs = {label: tuple(codec.arrays[key] for key in keys) for label, keys in packed["graphs"].items()}
    solver = make_solver(packed["solver"] | {"graphs": graphs}, problem.terms, rows.sites, len(rows))
    arrays = {name: codec.arrays[key] for name, key in packed["arrays"].items()}
    history = [Attempt(*codec.unpack(attempt)) for attempt in packed["history"]]
    estimate = _ESTIMATES[packed["estimator"]](problem, solver, record, parameters, arrays, history or None)
    _check(estimate)
    return estimate


def _check(estimate: BlockEstimate) -> None:
    """Check that the pieces fit together, so that a damaged file fails here and not in some later use."""
    problem, record = estimate.problem, estimate.record
    size, count = len(problem.basis), len(problem.rows)
    shapes = [(record.beta, (size,)), (record.eta, (count,)), (problem.ridge, (size,)), (problem.basis, (size, size))]
    if not all(array.shape == shape and np.isfinite(array).all() for array, shape in shapes):
        raise ValueError("its estimates do not match its data")
    texts = [record.method, *record.notes, *record.free]
    numbers = [*record.shown.values(), record.llf or 0.0, *(record.values[item.name] for item in estimate.parameters)]
    if not (
        all(isinstance(one, str) for one in texts) and np.isfinite(numbers).all() and type(record.converged) is bool
    ):
        raise ValueError("its record is not whole")
    if record.approximation not in APPROXIMATIONS:
        raise ValueError("it names no approximation that there is")
    if (record.method in METHODS) == ("weights" in estimate.arrays):
        raise ValueError("its method is not one of its estimator's")
    if estimate.space.names != record.free or not set(record.free) <= set(record.shown):
        raise ValueError("its hyperparameters are not those of its formula")
    estimate.check_arrays()
