"""What a design learned from its rows, as JSON: levels, knots, summaries, and how times are counted."""

from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from hglmm.design.formula.expressions import Encodings
from hglmm.io.saved.codec import Codec, zone_name
from hglmm.tables.levels import Levels
from hglmm.tables.timeline import Timeline
from hglmm.terms.clock import Counting


def pack_encodings(encodings: Encodings, codec: Codec) -> list[list[Any]]:
    """Return each encoding as [what, name, value].

    One that plain data cannot hold exactly is left out, and is learned again from the saved rows: the levels of dates,
    which have one order, or times in a zone that has no name.
    """
    packed = []
    for (what, name), value in encodings.items():
        with suppress(TypeError):
            packed.append([what, name, _pack(value, codec)])
    return packed


def unpack_encodings(packed: list[list[Any]], codec: Codec) -> Encodings:
    return {(what, name): _unpack(value, codec) for what, name, value in packed}


def _pack(value: Any, codec: Codec) -> Any:
    if isinstance(value, Levels):
        if not all(isinstance(label, str | int | float) for label in value.labels):
            raise TypeError("labels")
        return {"levels": codec.pack(value.labels)}
    if isinstance(value, Timeline):
        anchor = None if value.anchor is None else codec.put(np.array(value.anchor))
        return {"timeline": codec.pack([_pack_zone(value.zone), value.calendar, anchor, value.slack])}
    if isinstance(value, Counting):
        return {"counting": [_pack(value.timeline, codec), codec.pack(value.step), value.may_change_unit]}
    if isinstance(value, dict):
        return {"state": [[codec.pack(key), _pack(one, codec)] for key, one in value.items()]}
    return codec.pack(value)


def _unpack(packed: Any, codec: Codec) -> Any:
    match packed:
        case {"levels": labels}:
            return Levels(codec.unpack(labels))
        case {"timeline": fields}:
            zone, calendar, anchor, slack = codec.unpack(fields)
            return Timeline(
                _unpack_zone(zone), calendar, None if anchor is None else codec.arrays[anchor].flat[0], slack
            )
        case {"counting": [timeline, step, may_change_unit]}:
            return Counting(_unpack(timeline, codec), codec.unpack(step), bool(may_change_unit))
        case {"state": pairs}:
            return {codec.unpack(key): _unpack(one, codec) for key, one in pairs}
    return codec.unpack(packed)


def _pack_zone(zone: tzinfo | None) -> str | timedelta | None:
    """Return a zone's name, or its constant offset."""
    if zone is None:
        return None
    if name := zone_name(zone):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError("zone")
    return offset


def _unpack_zone(packed: str | timedelta | None) -> tzinfo | None:
    if isinstance(packed, str):
        return ZoneInfo(packed)
    return None if packed is None else timezone(packed)
