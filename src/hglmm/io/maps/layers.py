"""Rows with shapes as GeoJSON, or as one layer of a GeoPackage whose other contents stay."""

import io
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from hglmm.base.errors import needing
from hglmm.io.files import UnwritableError, is_stream, replacing
from hglmm.io.tables.values import cells, distinct, fits_a_float, is_nested, natural, texts, unused

_RESULTS = {"estimate", "se", "lower", "upper"}
_SIDE_FILES = ("-wal", "-shm", "-journal")
_ZONE_STEP = timedelta(minutes=15)
"""GDAL counts offsets from UTC in these."""


def _is_held(stamp: object, driver: str) -> bool:
    """GDAL keeps milliseconds, and a GeoPackage's timestamps may have no zone but UTC."""
    if not isinstance(stamp, datetime):
        return stamp is None
    offset = stamp.utcoffset() or timedelta(0)
    is_finer = stamp.microsecond % 1000 or getattr(stamp, "nanosecond", 0)
    return not (is_finer or (offset if driver == "GPKG" else offset % _ZONE_STEP))


def _field(column: pd.Series, driver: str, kept: tuple[str, ...]) -> pd.Series:
    """In a type that GDAL holds exactly, or as text. `kept` names the kinds of objects that it will take."""
    column = natural(column)
    if column.dtype.kind == "u":
        return texts(column) if (column >= 2**63).any() else column.astype("Int64")
    if column.dtype.kind == "f":
        return column if column.dtype.itemsize > 2 else column.astype(float)
    if column.dtype.kind in "ib":
        return column
    values, kind = cells(column), pd.api.types.infer_dtype(column)
    if column.dtype.kind == "M":
        return column if all(_is_held(one, driver) for one in values) else texts(column)
    if kind == "decimal" and all(fits_a_float(one) for one in values if isinstance(one, Decimal)):
        return column.astype(float)
    return column if kind in kept and not any(isinstance(one, datetime) for one in values) else texts(column)


def _may_spot_json(frame: pd.DataFrame) -> bool:
    """GDAL can write text in brackets as JSON, which suits lists and records, unless a label looks like one."""
    values = [one for _, column in frame.items() if column.dtype.kind in "OU" for one in cells(column)]
    return any(map(is_nested, values)) and not any(
        isinstance(one, str) and one.startswith(("[", "{")) for one in values
    )


def _write(frame: pd.DataFrame, target: Path | io.BytesIO, layer: str, driver: str) -> None:
    # Dates and bytes reach GDAL as such only through Arrow.
    kept = () if not find_spec("pyarrow") else ("date", "bytes") if driver == "GPKG" else ("date",)
    shapes, others = frame.geometry, pd.DataFrame(frame.drop(columns=frame.geometry.name))
    names = distinct(others.columns, str.casefold)  # GDAL and SQLite ignore the case of names.
    fields = {name: _field(column, driver, kept) for name, (_, column) in zip(names, others.items(), strict=True)}
    taken = {name.casefold() for name in names}
    key, geometry = (unused(name, taken.__contains__, "{name} (own{count})") for name in ("fid", "geom"))
    if driver == "GPKG":
        options = {"FID": key, "GEOMETRY_NAME": geometry}
    else:
        known = needing("pyogrio", "geo").__gdal_version__ >= (3, 8)
        options = {"AUTODETECT_JSON_STRINGS": "NO"} if known and not _may_spot_json(others) else {}
    needing("pyogrio", "geo").write_dataframe(
        type(frame)(fields | {geometry: shapes.rename(geometry)}, geometry=geometry),
        target,
        layer=layer,
        driver=driver,
        layer_options=options,
        use_arrow=any(one.dtype == object and pd.api.types.infer_dtype(one) in kept for one in fields.values()),
    )


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    errors = needing("pyogrio.errors", "geo")
    try:
        yield
    except (sqlite3.Error, errors.DataSourceError, errors.DataLayerError) as error:
        why = str(error).rpartition("failed: ")[2].rstrip(".")
        raise UnwritableError(f"Cannot write '{path}': {why}. It is as it was; check the space on its disk.") from None


def write_geojson(frame: pd.DataFrame, path: Path) -> None:
    # In memory first: GDAL does not report every write that fails.
    with _reported(path):
        _write(frame, buffer := io.BytesIO(), path.stem, "GeoJSON")
    with replacing(path) as draft:
        draft.write_bytes(buffer.getvalue())


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _names(database: sqlite3.Connection, but_for: str | None = None) -> set[str]:
    """Of tables, views, indexes and triggers, but for those of one layer."""
    found = database.execute("SELECT name, tbl_name FROM sqlite_master")
    return {
        name.casefold()
        for name, table in found
        if not (but_for and (table == but_for or table.startswith(f"rtree_{but_for}_")))
    }


def check_package(path: Path) -> None:
    """That a copy of it can take its place."""
    if is_stream(path):
        raise UnwritableError(f"Cannot write '{path}': a GeoPackage must be an ordinary file.")
    if not _is_database(path):
        return
    try:
        # As the last connection closes, SQLite moves what its side files hold into the file, and removes them.
        with closing(sqlite3.connect(path, timeout=1, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("SELECT count(*) FROM gpkg_contents").fetchall()
    except sqlite3.Error as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise UnwritableError(f"Cannot add a layer to '{path}': {error}. Choose another name.") from None
    else:
        if not Path(f"{path.resolve()}-wal").exists():
            return
    raise UnwritableError(
        f"Cannot write '{path}': another program has it open. Close it there, or choose another name."
    )


def _layer_name(database: sqlite3.Connection, stem: str) -> str:
    """The file's own name, unless something other than earlier predictions has it."""
    names = _names(database)

    def is_taken(name: str) -> bool:
        tables = database.execute("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?", [name]).fetchall()
        columns = {column for (column,) in database.execute("SELECT name FROM pragma_table_info(?)", [name])}
        return name.casefold() in names and not (tables and columns >= _RESULTS)

    is_reserved = stem.casefold().startswith(("gpkg", "sqlite_")) or not (stem[0].isalnum() or stem[0] == "_")
    return unused(f"layer_{stem}" if is_reserved else stem, is_taken, "{name} (predicted{count})")


def _check_whole(draft: Path, layer: str, rows: int, names: set[str]) -> None:
    """GDAL does not report a failure as it closes a file, and pyogrio starts afresh on one that it cannot open."""
    with closing(sqlite3.connect(draft)) as database:
        escaped = layer.replace('"', '""')
        count = database.execute(f'SELECT count(*) FROM "{escaped}"').fetchone()[0]
        lost = names - _names(database)
        indexed = any(name.startswith(f"rtree_{layer.casefold()}_") for name in _names(database))
        if lost or count != rows or not indexed or database.execute("PRAGMA quick_check").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("the new file is not whole")


def write_package(frame: pd.DataFrame, path: Path) -> str:
    """Into a copy, which then takes the file's place. The name of the layer is returned."""
    with _reported(path), replacing(path) as draft:
        try:
            with closing(sqlite3.connect(draft if _is_database(path) else ":memory:")) as copy:
                if _is_database(path):
                    with closing(sqlite3.connect(path)) as original:
                        original.backup(copy)
                layer = _layer_name(copy, path.stem)
                names = _names(copy, but_for=layer)
            _write(frame, draft, layer, "GPKG")
            _check_whole(draft, layer, len(frame), names)
            check_package(path)
        finally:
            for ending in _SIDE_FILES:
                Path(f"{draft}{ending}").unlink(missing_ok=True)
        # What a deleted file left behind would be played back into this one.
        for ending in () if path.exists() else _SIDE_FILES:
            Path(f"{path.resolve()}{ending}").unlink(missing_ok=True)
    return layer
