"""Points and polygons in a GeoDataFrame. geopandas is imported only by whoever made one."""

import sys
from typing import Any


def has_shapes(frame: Any) -> bool:
    """By type, since any column can be reached as an attribute."""
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name in frame
