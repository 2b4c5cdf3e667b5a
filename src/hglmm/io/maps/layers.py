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

from hglmm.base.errors import import_optional
from hglmm.io.files import UnwritableError, is_stream, path_for_gdal, replacing
from hglmm.io.tables.values import cells, distinct, fits_a_float, is_nested, natural, texts, unused

_RESULTS = {"estimate", "se", "lower", "upper"}
_SIDE_FILES = ("-wal", "-shm", "-journal")
_ZONE_STEP = timedelta(minutes=15)
"""GDAL counts offsets from UTC in steps of this size."""


def _is_stored_exactly(stamp: object, driver: str) -> bool:
    """Whether GDAL stores this timestamp exactly. It keeps milliseconds, and in a GeoPackage no zone but UTC."""
    if not isinstance(stamp, datetime):
        return stamp is None
    offset = stamp.utcoffset() or timedelta(0)
    is_finer = stamp.microsecond % 1000 or getattr(stamp, "nanosecond", 0)
    loses_offset = offset if driver == "GPKG" else offset % _ZONE_STEP
    return not (is_finer or loses_offset)


def _convert_column(column: pd.Series, driver: str, kept: tuple[str, ...]) -> pd.Series:
    """Convert a column to a type that GDAL stores exactly, or to text. `kept` names the object types it takes."""
    column = natural(column)
    if column.dtype.kind == "u":
        return texts(column) if (column >= 2**63).any() else column.astype("Int64")
    if column.dtype.kind == "f":
        return column if column.dtype.itemsize > 2 else column.astype(float)
    if column.dtype.kind in "ib":
        return column
    values = cells(column)
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "M":
        return column if all(_is_stored_exactly(one, driver) for one in values) else texts(column)
    if kind == "decimal" and all(fits_a_float(one) for one in values if isinstance(one, Decimal)):
        return column.astype(float)
    if kind in kept and not any(isinstance(one, datetime) for one in values):
        return column
    return texts(column)


def _should_detect_json(frame: pd.DataFrame) -> bool:
    """Whether GDAL should write bracketed text as JSON: there are lists or records, and no label looks like one."""
    values = [one for _, column in frame.items() if column.dtype.kind in "OU" for one in cells(column)]
    return any(map(is_nested, values)) and not any(
        isinstance(one, str) and one.startswith(("[", "{")) for one in values
    )


def _write_layer(frame: pd.DataFrame, target: Path | io.BytesIO, layer: str, driver: str) -> None:
    # Dates and bytes reach GDAL as such only through Arrow.
    kept: tuple[str, ...] = ()
    if find_spec("pyarrow"):
        kept = ("date", "bytes") if driver == "GPKG" else ("date",)
    shapes = frame.geometry
    others = pd.DataFrame(frame.drop(columns=shapes.name))
    names = distinct(others.columns, str.casefold)  # GDAL and SQLite ignore the case of names.
    fields = {
        name: _convert_column(column, driver, kept) for name, (_, column) in zip(names, others.items(), strict=True)
    }
    taken = {name.casefold() for name in names}
    key, geometry = (unused(name, taken.__contains__, "{name} (own{count})") for name in ("fid", "geom"))
    if driver == "GPKG":
        options = {"FID": key, "GEOMETRY_NAME": geometry}
    else:
        has_option = import_optional("pyogrio", "geo").__gdal_version__ >= (3, 8)
        options = {"AUTODETECT_JSON_STRINGS": "NO"} if has_option and not _should_detect_json(others) else {}
    import_optional("pyogrio", "geo").write_dataframe(
        type(frame)(fields | {geometry: shapes.rename(geometry)}, geometry=geometry),
        target,
        layer=layer,
        driver=driver,
        layer_options=options,
        use_arrow=any(one.dtype == object and pd.api.types.infer_dtype(one) in kept for one in fields.values()),
    )


@contextmanager
def _report_gdal_errors(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and GDAL into an UnwritableError."""
    errors = import_optional("pyogrio.errors", "geo")
    try:
        yield
    except (sqlite3.Error, errors.DataSourceError, errors.DataLayerError) as error:
        why = str(error).rpartition("failed: ")[2].rstrip(".")
        raise UnwritableError(f"Cannot write '{path}': {why}. It is as it was; check the space on its disk.") from None


def write_geojson(frame: pd.DataFrame, path: Path) -> None:
    """Write rows with shapes as a GeoJSON file."""
    # In memory first: GDAL does not report every write that fails.
    buffer = io.BytesIO()
    # The format can name only a system that has a code. A reader takes any other for WGS 84.
    if frame.crs is not None and frame.crs.to_epsg(min_confidence=100) is None:
        frame = frame.to_crs(4326)
    with _report_gdal_errors(path):
        _write_layer(frame, buffer, path.stem, "GeoJSON")
    with replacing(path) as draft:
        draft.write_bytes(buffer.getvalue())


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _object_names(database: sqlite3.Connection, but_for: str | None = None) -> set[str]:
    """Return the names of the tables, views, indexes and triggers, except those of the layer `but_for`."""
    found = database.execute("SELECT name, tbl_name FROM sqlite_master")
    return {
        name.casefold()
        for name, table in found
        if not (but_for and (table == but_for or table.startswith(f"rtree_{but_for}_")))
    }


def check_package(path: Path) -> None:
    """Raise unless a modified copy of the GeoPackage can safely replace it."""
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


def _choose_layer_name(database: sqlite3.Connection, stem: str) -> str:
    """Name the layer after the file, unless something other than earlier predictions has that name."""
    names = _object_names(database)

    def is_taken(name: str) -> bool:
        tables = database.execute("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?", [name]).fetchall()
        columns = {column for (column,) in database.execute("SELECT name FROM pragma_table_info(?)", [name])}
        return name.casefold() in names and not (tables and columns >= _RESULTS)

    is_reserved = stem.casefold().startswith(("gpkg", "sqlite_")) or not (stem[0].isalnum() or stem[0] == "_")
    return unused(f"layer_{stem}" if is_reserved else stem, is_taken, "{name} (predicted{count})")


def _check_complete(draft: Path, layer: str, rows: int, names: set[str]) -> None:
    """Raise unless the draft has all the new rows, their index, and everything that the original had.

    GDAL does not report a failure as it closes a file, and pyogrio starts afresh on one that it cannot open.
    """
    with closing(sqlite3.connect(draft)) as database:
        escaped = layer.replace('"', '""')
        count = database.execute(f'SELECT count(*) FROM "{escaped}"').fetchone()[0]
        lost = names - _object_names(database)
        indexed = any(name.startswith(f"rtree_{layer.casefold()}_") for name in _object_names(database))
        if lost or count != rows or not indexed or database.execute("PRAGMA quick_check").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("the new file is not whole")


def write_package(frame: pd.DataFrame, path: Path) -> str:
    """Add a layer to a GeoPackage and return its name. It is written to a copy, which then replaces the file."""
    with _report_gdal_errors(path), replacing(path) as draft:
        try:
            with closing(sqlite3.connect(draft if _is_database(path) else ":memory:")) as copy:
                if _is_database(path):
                    with closing(sqlite3.connect(path)) as original:
                        original.backup(copy)
                layer = _choose_layer_name(copy, path.stem)
                names = _object_names(copy, but_for=layer)
            with path_for_gdal(draft, write=True) as plain:
                _write_layer(frame, plain, layer, "GPKG")
            _check_complete(draft, layer, len(frame), names)
            check_package(path)
        finally:
            for ending in _SIDE_FILES:
                Path(f"{draft}{ending}").unlink(missing_ok=True)
        # What a deleted file left behind would be played back into this one.
        if not path.exists():
            for ending in _SIDE_FILES:
                Path(f"{path.resolve()}{ending}").unlink(missing_ok=True)
    return layer
