"""A design as JSON: its parsed formulas, its rows, what it learned from them, and the objects that it names."""

from collections.abc import Mapping, Sequence
from typing import Any

from hglmm.base.errors import InputError, quoted
from hglmm.design.areas import areas_of
from hglmm.design.design import Design
from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.parser import GRAPH_OPTIONS, Call
from hglmm.design.predictors import right_side
from hglmm.design.preparation import Prepared
from hglmm.families import resolve
from hglmm.families.base import Family
from hglmm.families.links import Link
from hglmm.families.sources import OwnLinks, Sources
from hglmm.io.saved.codec import Codec
from hglmm.io.saved.encodings import pack_encodings, unpack_encodings
from hglmm.io.saved.formulas import pack_formula, unpack_formula
from hglmm.io.saved.shapes import pack_shapes, unpack_shapes
from hglmm.observations.parts import FURTHER_PARTS
from hglmm.tables import table


class MissingError(InputError):
    """The file is sound, but cannot be opened here as it stands."""


def pack_design(design: Design, codec: Codec, keep: Sequence[str] = ()) -> dict[str, Any]:
    """Return the design, with the columns that the model reads, those that place its rows, and those to `keep`."""
    context, needs = _pack_context(design, codec)
    areas = areas_of(design)
    others = [*(table.position_columns(design.source) or ()), *([areas.key] if areas else []), *keep]
    further = table.select(design.source, [name for name in dict.fromkeys(others) if name not in design.frame])
    try:
        data = codec.pack_frame(design.frame.assign(**{name: one.array for name, one in further.items()}))
    except TypeError as error:
        raise InputError(f"The data or their index hold {error} objects, which cannot be saved. Use text.") from None
    try:
        formulas = {part: pack_formula(formula, codec) for part, formula in design.formulas.items()}
    except TypeError as error:
        raise InputError(f"The formula holds a {error} expression, which cannot be saved. Remove it.") from None
    reader = design.outcome
    return {
        "formula": design.formula.text,
        **design.sides,
        "family": design.likelihood.family.name,
        "own_family": _is_users_own(reader.family),
        "family_notes": design.family_notes,
        "link": design.likelihood.link.name,
        "trials": reader.trials and reader.trials.text,
        "weights": reader.weights and reader.weights.text,
        "frequencies": design.frequencies and design.frequencies.text,
        "se": reader.errors and reader.errors.text,
        "crs": design.crs if design.crs is None or isinstance(design.crs, str) else design.crs.to_wkt(),
        "ties": design.ties,
        "inference": {name: codec.pack(one) for name, one in design.inference.items()},
        "unit": design.unit,
        "sources": _pack_sources(reader.family),
        "formulas": formulas,
        "encodings": {part: pack_encodings(one.encodings, codec) for part, one in design.parts.items()},
        "data": data,
        "columns": list(design.frame.columns),
        "shapes": pack_shapes(design, codec),
        "context": context,
        "needs": needs,
        "coefficients": design.names,
        "kept": design.kept.tolist(),
    }


def _pack_sources(family: Family) -> dict[str, Any] | None:
    if not isinstance(family, Sources):
        return None
    members = [
        {"level": level, "family": own.name, "own_family": _is_users_own(own), "link": link.name}
        for level, (own, link) in family.members.items()
    ]
    return {"column": family.column, "members": members}


def _is_users_own(family: Family) -> bool:
    return not type(family).__module__.startswith("hglmm.families.")


def _pack_context(design: Design, codec: Codec) -> tuple[dict[str, Any], list[str]]:
    """Return the entries that the formula names: those that are data, and the names of those that are code."""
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


def unpack_context(content: dict[str, Any], codec: Codec, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the objects that the formula names: data from the file, and code from what the user has `given`."""
    if absent := [name for name in content["needs"] if name not in given]:
        raise MissingError(f"The formula uses your own {quoted(absent)}. Pass it to load in context, under that name.")
    context = {name: given[name] for name in content["needs"]}
    return context | {name: codec.unpack(packed) for name, packed in content["context"].items()}


def unpack_design(content: dict[str, Any], codec: Codec, given: Mapping[str, Any]) -> Design:
    """Return the design, with no formula parsed and no saved encoding learned again."""
    data = codec.unpack_frame(content["data"])
    trials, weights, frequencies, errors = (
        None if content[key] is None else Expression.column(content[key])
        for key in ("trials", "weights", "frequencies", "se")
    )
    prepared = Prepared(
        formulas={part: unpack_formula(packed, codec) for part, packed in content["formulas"].items()},
        sides={part: content[part] for part in FURTHER_PARTS},
        frame=table.as_frame(data[content["columns"]]),
        context=unpack_context(content, codec, given),
        trials=trials,
        weights=weights,
        frequencies=frequencies,
        errors=errors,
        unit=content["unit"],
        encodings={part: unpack_encodings(packed, codec) for part, packed in content["encodings"].items()},
    )
    family, link = _family_and_link(content, given)
    design = Design(prepared, family, link, [str(note) for note in content["family_notes"]])
    design.source, design.areas = unpack_shapes(content["shapes"], codec, data)
    design.crs = content["crs"]
    design.inference = {
        name: codec.unpack(content["inference"][name]) for name in content["inference"].keys() & {"df", "cluster"}
    }
    if design.names != content["coefficients"] or design.kept.tolist() != content["kept"]:
        raise ValueError("its coefficients are not those of its formula")
    return design.tied(content["ties"]) if content["ties"] else design


def _family_and_link(content: dict[str, Any], context: Mapping[str, Any]) -> tuple[Family, Link]:
    if not (sources := content["sources"]):
        return resolve(_family(content, context), content["link"])
    members = {str(one["level"]): (_family(one, context), one["link"]) for one in sources["members"]}
    return Sources(str(sources["column"]), members), OwnLinks()


def _family(content: dict[str, Any], context: Mapping[str, Any]) -> Any:
    if not content["own_family"]:
        return content["family"]
    for entry in context.values():
        if issubclass(entry if isinstance(entry, type) else type(entry), Family) and entry.name == content["family"]:
            return entry
    raise MissingError(f"The fit uses your own family '{content['family']}'. Pass its class to load in context.")
