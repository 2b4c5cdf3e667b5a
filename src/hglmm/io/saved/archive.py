"""Saved fits: a zip of JSON and arrays, which docs/saved-fits.md describes. Loading runs no code from the file."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, quietly, quoted
from hglmm.base.version import __version__
from hglmm.design.design import Design
from hglmm.design.formula.parser import GRAPH_OPTIONS, Call
from hglmm.design.predictors import right_side
from hglmm.design.preparation import Reading
from hglmm.estimators.bayes.cloning import ClonedEstimate
from hglmm.estimators.bayes.grid import IntegratedEstimate
from hglmm.estimators.bayes.runs import SampledEstimate
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.estimate import Estimate, Record
from hglmm.estimators.glm import GlmEstimate
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.quasi_likelihood import PqlEstimate, QuasiEstimate
from hglmm.estimators.setup import model_problem
from hglmm.families.base import Family
from hglmm.io import files
from hglmm.io.saved.codec import Codec
from hglmm.likelihood.approximation import METHODS
from hglmm.likelihood.blocks import split_into_blocks
from hglmm.likelihood.choice import APPROXIMATIONS
from hglmm.likelihood.problem import Problem
from hglmm.observations.parts import DISPERSION, ZERO
from hglmm.results.fit import Fit, checked
from hglmm.runtime.memory import TooLargeError, require
from hglmm.solvers.choice import make_solver
from hglmm.tables import table
from hglmm.tables.columns import is_text

FORMAT_VERSION = 2
_SHORT = "Memory is short: free some, or use a larger machine."
_HEADER = 256
"""More than the bytes before an array in its file."""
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


class _MissingError(InputError):
    """The file is sound, but cannot be opened here as it stands."""


def save(fit: Fit, path: Any) -> None:
    """Write a fit, with the columns and the graphs that it uses. An earlier file is replaced only by a whole one."""
    design, estimate, codec = checked(fit).design, fit.estimate, Codec()
    context, needs = _pack_context(design, codec)
    positions = [name for name in table.position_columns(design.source) or () if name not in design.frame]
    try:
        data = codec.pack_frame(design.frame.assign(**{name: design.source[name].array for name in positions}))
    except TypeError as error:
        raise InputError(f"The data or their index hold {error} objects, which cannot be saved. Use text.") from None
    outcome, dots = design.outcome, (one.dot for one in design.formulas.values() if one.dot is not None)
    content = {
        "format": "hglmm",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "formula": fit.formula,
        **design.sides,
        "dot": next(dots, None),
        "legacy": design.formula.legacy,
        "formula_notes": design.formula.fixed.notes,
        "family_notes": design.family_notes,
        "family": fit.family,
        "own_family": not type(outcome.family).__module__.startswith("hglmm.families."),
        "link": fit.link,
        "trials": outcome.trials and outcome.trials.text,
        "weights": outcome.weights and outcome.weights.text,
        "data": data,
        "columns": list(design.frame.columns),
        "context": context,
        "needs": needs,
        "coefficients": design.names,
        "kept": design.kept.tolist(),
    }
    packed = [_pack_estimate(one, codec) for one in estimate.block_estimates]
    content |= {"pieces": packed} if not estimate.is_plain else packed[0]
    text = json.dumps(content, indent=1, allow_nan=False, default=int)
    _check_loadable(text, codec, design)
    with files.replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", text)
        for name, array in codec.arrays.items():
            with archive.open(f"arrays/{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def _pack_estimate(estimate: BlockEstimate, codec: Codec) -> dict[str, Any]:
    return {
        "basis": codec.put(estimate.problem.basis),
        "ridge": codec.put(estimate.problem.ridge),
        "floored": estimate.problem.floored,
        "estimator": estimate.estimator.name,
        "solver": estimate.solver.choice,
        "graphs": {label: list(map(codec.put, graph)) for label, graph in estimate.solver.graphs.items()},
        "starts": {item.name: item.start for item in estimate.parameters},
        "record": {item.name: _each(codec.pack, getattr(estimate.record, item.name)) for item in fields(Record)},
        "arrays": {name: codec.put(array) for name, array in estimate.arrays.items()},
    }


def _check_loadable(text: str, codec: Codec, design: Design) -> None:
    """A file that will not open is worse than an error now, while the fit is still at hand."""
    if (size := len(text) + sum(array.nbytes + _HEADER for array in codec.arrays.values())) > files.MAX_UNPACKED:
        raise TooLargeError(
            f"The fit would unpack to {size / 1e9:,.1f} GB, and a saved one may have {files.MAX_UNPACKED / 1e9:g} GB."
        )
    try:
        with quietly():
            again = _design(json.loads(text), codec, design.context | {"(family)": design.outcome.family})
        if not (
            np.array_equal(again.used, design.used) and np.allclose(again.rows.matrix, design.rows.matrix, 1e-9, 0)
        ):
            raise ValueError("its columns would be read in another way")
    except TooLargeError:
        raise
    except ValueError as error:
        raise InputError(f"This fit could not be opened again, so it is not saved: {error}") from None


def _each(convert: Any, value: Any) -> Any:
    """Dicts by hyperparameter become lists of pairs, since a dict in the JSON stands for one typed value."""
    return {"by_name": [[k, convert(v)] for k, v in value.items()]} if isinstance(value, dict) else convert(value)


def _unpack_each(codec: Codec, packed: Any) -> Any:
    if isinstance(packed, dict) and "by_name" in packed:
        return {name: codec.unpack(one) for name, one in packed["by_name"]}
    return codec.unpack(packed)


def _pack_context(design: Design, codec: Codec) -> tuple[dict[str, Any], list[str]]:
    """The entries that the formula names: those that are data, and the names of those that are code."""
    calls = [one for formula in design.formulas.values() for one in formula.latent if isinstance(one, Call)]
    options = [(option, value) for call in calls for option, value in call.options.items()]
    graphs = {name for option, value in options if option in GRAPH_OPTIONS for name in value.names()}
    expressions = [design.formula.response, *right_side(*design.formulas.values()), *(value for _, value in options)]
    named = {name for one in expressions for name in (*one.names(), *one.called())} | {call.function for call in calls}
    packed, needs = {}, []
    for name in sorted(named & set(design.context)):
        try:
            packed[name] = (codec.pack_graph if name in graphs else codec.pack)(design.context[name])
        except TypeError:
            needs.append(name)
    return packed, needs


def load(path: Any, context: Mapping[str, Any] | None = None) -> Fit:
    """Open a saved fit. Nothing is refitted.

    `context` supplies what a file cannot hold: the user's own kernels and functions, under the names that the
    formula uses, and the user's own family, under any name.
    """
    path = files.existing(path)
    try:
        with zipfile.ZipFile(path) as archive:
            files.check_unpacked(archive, path)
            unpacked = sum(member.file_size for member in archive.infolist())
            require(2.0 * unpacked, f"Opening '{path}'", _SHORT)
            content = json.loads(archive.read("fit.json"))
            _check_version(content, path)
            names = [name for name in archive.namelist() if name.startswith("arrays/")]
            codec = Codec({Path(name).stem: _array(archive.read(name)) for name in names})
        # What the data deserved to be told about was said when they were fitted, and stands in the notes.
        with quietly():
            return _rebuild(content, codec, dict(context or {}))
    except (_MissingError, TooLargeError, PermissionError):
        raise
    except MemoryError:
        raise TooLargeError(f"There is not enough memory to open '{path}'. {_SHORT}") from None
    except Exception as error:
        raise InputError(
            f"'{path}' is damaged, or is not a fit saved by hglmm: {str(error)[:300] or type(error).__name__}"
        ) from None


def _check_version(content: Any, path: Path) -> None:
    if content["format"] != "hglmm" or type(content["version"]) is not int or content["version"] < 1:
        raise ValueError("it names no format version")
    if content["version"] > FORMAT_VERSION:
        raise _MissingError(
            f"'{path}' has format version {content['version']}, newer than the {FORMAT_VERSION} that this release "
            "reads. Upgrade hglmm."
        )


def _array(data: bytes) -> Array:
    np.lib.format.read_magic(stream := io.BytesIO(data))
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiubmM":
        raise ValueError("an array holds objects")
    return np.frombuffer(data, dtype, math.prod(shape), stream.tell()).reshape(shape).copy()


def _family(content: dict[str, Any], context: Mapping[str, Any]) -> Any:
    if not content["own_family"]:
        return content["family"]
    for entry in context.values():
        if issubclass(entry if isinstance(entry, type) else type(entry), Family) and entry.name == content["family"]:
            return entry
    raise _MissingError(f"The fit uses your own family '{content['family']}'. Pass its class to load in context.")


def _design(content: dict[str, Any], codec: Codec, given: dict[str, Any]) -> Design:
    if absent := [name for name in content["needs"] if name not in given]:
        raise _MissingError(f"The formula uses your own {quoted(absent)}. Pass it to load in context, under that name.")
    context = {name: given[name] for name in content["needs"]}
    context |= {name: codec.unpack(packed) for name, packed in content["context"].items()}
    data, sizes = codec.unpack_frame(content["data"]), (content["trials"], content["weights"])
    columns, sides = data[content["columns"]], {part: content.get(part) for part in (ZERO, DISPERSION)}
    if content["version"] == 1:
        columns, saved = _as_first_read(columns, content["coefficients"])
    else:
        saved = Reading(content["dot"], content["legacy"] is True, [str(note) for note in content["formula_notes"]])
    design = Design(
        content["formula"], columns, _family(content, given), content["link"], *sizes, context, saved, sides
    )
    design.source, design.family_notes = data, [str(note) for note in content.get("family_notes", ())]
    design.notes[:0] = design.family_notes
    if design.names != content["coefficients"] or design.kept.tolist() != content["kept"]:
        raise ValueError("its coefficients are not those of its formula")
    return design


def _as_first_read(frame: pd.DataFrame, coefficients: list[str]) -> tuple[pd.DataFrame, Reading]:
    """Version 1 kept neither what a dot stood for, nor that Arrow's levels had been taken as numbers."""
    slopes = {part for name in coefficients for part in (name, *name.split(":"))}
    numeric = {name: pd.to_numeric(one) for name, one in frame.items() if name in slopes and is_text(one)}
    return frame.assign(**numeric), Reading([name for name in frame if name not in ("(trials)", "(weights)")], True)


def _rebuild(content: dict[str, Any], codec: Codec, given: dict[str, Any]) -> Fit:
    design = _design(content, codec, given)
    problem = model_problem(design)
    blocks = split_into_blocks(problem, full_rank=True)
    estimates = [
        _estimate(one, codec, block.problem)
        for one, block in zip(content.get("pieces", [content]), blocks, strict=True)
    ]
    return Fit(design, Estimate(problem, blocks, estimates))


def _estimate(content: dict[str, Any], codec: Codec, plain: Problem) -> BlockEstimate:
    basis, ridge = codec.arrays[content["basis"]], codec.arrays[content["ridge"]]
    rows = replace(plain.rows, matrix=plain.rows.matrix @ basis)
    problem = Problem(plain.likelihood, plain.terms, rows, basis, ridge, content["floored"] is True)
    record = Record(**{name: _unpack_each(codec, one) for name, one in content["record"].items()})
    parameters = tuple(replace(item, start=float(content["starts"][item.name])) for item in problem.parameters)
    graphs = {label: tuple(codec.arrays[key] for key in keys) for label, keys in content.get("graphs", {}).items()}
    solver = make_solver(content["solver"] | {"graphs": graphs}, problem.terms, rows.sites, len(rows))
    arrays = {name: codec.arrays[key] for name, key in content["arrays"].items()}
    estimate = _ESTIMATES[content["estimator"]](problem, solver, record, parameters, arrays)
    _check(estimate)
    return estimate


def _check(estimate: BlockEstimate) -> None:
    """That the parts fit together, so that a damaged file fails here and not in some later use."""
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
