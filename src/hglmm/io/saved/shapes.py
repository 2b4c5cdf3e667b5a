"""A design's shapes as well-known binary (WKB). A shape that many rows share is kept once."""

from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import import_optional
from hglmm.design.design import Design
from hglmm.io.saved.codec import Codec
from hglmm.tables.areas import Areas, distinct_shapes, with_shapes
from hglmm.tables.levels import Levels
from hglmm.tables.shapes import has_shapes


def pack_shapes(design: Design, codec: Codec) -> dict[str, Any] | None:
    """Return the shapes of the rows, and those of any areas that were given apart; or None if there are none."""
    if not has_shapes(design.source):
        return None
    own, areas = design.source.geometry, design.areas
    given = own[:0] if areas is None else areas.shapes
    if given.crs != own.crs and None not in (given.crs, own.crs):
        given = given.to_crs(own.crs)
    shapes, codes = distinct_shapes(type(own)(np.concatenate([own.to_numpy(), given.to_numpy()])))
    binaries = shapes.to_wkb().tolist()
    return {
        "crs": own.crs and own.crs.to_wkt(),
        "wkb": codec.put(np.frombuffer(b"".join(binaries), np.uint8)),
        "ends": codec.put(np.cumsum([0, *map(len, binaries)])),
        "rows": codec.put(codes[: len(own)]),
        "areas": areas and {"key": areas.key, "ids": codec.pack(areas.ids.labels), "of": codec.put(codes[len(own) :])},
    }


def unpack_shapes(packed: dict[str, Any] | None, codec: Codec, data: pd.DataFrame) -> tuple[pd.DataFrame, Areas | None]:
    """Return the data with their shapes, and any areas. Without geopandas the fit opens with neither."""
    if packed is None or not find_spec("geopandas"):
        return data, None
    content = codec.arrays[packed["wkb"]].tobytes()
    binaries = [content[start:end] for start, end in pairwise(codec.arrays[packed["ends"]].tolist())]
    shapes = import_optional("geopandas", "geo").GeoSeries.from_wkb(binaries, crs=packed["crs"])
    areas = None
    if given := packed["areas"]:
        own = shapes.iloc[codec.arrays[given["of"]]].reset_index(drop=True)
        areas = Areas(str(given["key"]), Levels(codec.unpack(given["ids"])), own)
    return with_shapes(data, shapes, codec.arrays[packed["rows"]]), areas
