"""Tables and the objects of a formula's context, as JSON and plain arrays."""

from collections.abc import Mapping
from datetime import date, timedelta, tzinfo
from decimal import Decimal
from numbers import Number
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array
from hglmm.runtime import memory
from hglmm.tables import dates
from hglmm.terms.graphs import ORDERED, edge_table, is_square, square_matrix


def zone_name(zone: tzinfo) -> str | None:
    """Return the name of a zone from zoneinfo, pytz or dateutil. Times in a zone with no name are saved with their
    offsets."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    name = str(name).rpartition("zoneinfo/")[2]
    return name if name in available_timezones() else None


def _pack_scalar(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    if value is None or isinstance(value, str | bool | int):
        return value
    if type(value) is date:
        return {"day": value.isoformat()}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, date | np.datetime64):
        return {"date": pd.Timestamp(value).isoformat()}
    if isinstance(value, timedelta):
        return {"duration": pd.Timedelta(value).value}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, Number):
        number = float(value)  # type: ignore[arg-type]
        return number if np.isfinite(number) else {"float": str(number)}
    raise TypeError(type(value).__name__)


class Codec:
    """Arrays are kept apart by name, and the JSON refers to them."""

    def __init__(self, arrays: dict[str, Array] | None = None) -> None:
        self.arrays = arrays or {}

    def put(self, array: Array) -> str:
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(array)
        return name

    def pack(self, value: Any) -> Any:
        """Return plain data as JSON, in which a dict with one key is a typed value. Raises TypeError for the rest."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            return {"array": self.put(value)}
        if isinstance(value, tuple):
            return {"tuple": [self.pack(item) for item in value]}
        if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
            return [self.pack(item) for item in value]
        if isinstance(value, pd.Interval):
            return {"interval": [self.pack(value.left), self.pack(value.right), value.closed]}
        return _pack_scalar(value)

    def pack_pairs(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return a dict of plain data as JSON."""
        pairs = (
            (name, self.pack_pairs(one) if isinstance(one, dict) else self.pack(one)) for name, one in values.items()
        )
        return {"by_name": list(map(list, pairs))}

    def unpack(self, packed: Any) -> Any:
        if isinstance(packed, list):
            return [self.unpack(item) for item in packed]
        if not isinstance(packed, dict):
            return packed
        ((kind, content),) = packed.items()
        return {
            "day": date.fromisoformat,
            "decimal": Decimal,
            "date": pd.Timestamp,
            "duration": pd.Timedelta,
            "period": lambda pair: pd.Period(*pair),
            "interval": lambda parts: pd.Interval(*self.unpack(parts)),
            "float": float,
            "array": self.arrays.__getitem__,
            "tuple": lambda items: tuple(self.unpack(items)),
            "by_name": lambda pairs: {name: self.unpack(one) for name, one in pairs},
            "table": self.unpack_frame,
            "matrix": self._unpack_matrix,
        }[kind](content)

    def _pack_column(self, column: Any) -> dict[str, Any]:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubmM":
            return {"values": self.put(column.to_numpy())}
        if isinstance(column.dtype, pd.CategoricalDtype):
            own = column.array
            return {"codes": self.put(own.codes), "labels": self.pack(own.categories), "ordered": bool(own.ordered)}
        if isinstance(column.dtype, pd.DatetimeTZDtype) and (zone := zone_name(column.dtype.tz)):
            return {"values": self.put(dates.instants(pd.Series(column))), "zone": zone}
        codes, labels = pd.factorize(column)
        return {"codes": self.put(codes), "labels": self.pack(pd.Index(labels, dtype=object, tupleize_cols=False))}

    def _unpack_column(self, packed: dict[str, Any]) -> Any:
        if "zone" in packed:
            return pd.array(self.arrays[packed["values"]]).tz_localize("UTC").tz_convert(ZoneInfo(packed["zone"]))
        if "values" in packed:
            return self.arrays[packed["values"]]
        codes, labels = self.arrays[packed["codes"]], self.unpack(packed["labels"])
        if "ordered" in packed:
            return pd.Categorical.from_codes(codes, labels, packed["ordered"])
        # Whole numbers stay objects beside a gap: as floats, long ids would lose digits.
        column = pd.Series([*labels, None], dtype=object).take(codes)
        return (
            column.infer_objects().array
            if codes.min(initial=0) >= 0 or not any(type(x) is int for x in labels)
            else column.to_numpy()
        )

    def pack_frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        return {
            "columns": [{"name": name, **self._pack_column(column)} for name, column in frame.items()],
            "index": [{"name": self.pack(level.name), **self._pack_column(level)} for level in levels],
        }

    def unpack_frame(self, packed: dict[str, Any]) -> pd.DataFrame:
        levels = [pd.Index(self._unpack_column(one), name=self.unpack(one["name"])) for one in packed["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return pd.DataFrame({one["name"]: self._unpack_column(one) for one in packed["columns"]}, index)

    def pack_graph(self, given: Any) -> dict[str, Any]:
        """A graph in any form, or a labelled matrix."""
        if is_square(given):
            levels, matrix = square_matrix(given)
            found = matrix.tocoo()
            return {"matrix": [self.pack(levels.labels), *map(self.put, (found.row, found.col, found.data))]}
        edges, declared = edge_table(given)
        edges = edges[[name for name in ("from", "to", "weight", "length", ORDERED) if name in edges]]
        ends = {"from": [*edges["from"], *declared], "to": [*edges["to"], *[None] * len(declared)]}
        whole = edges.reset_index(drop=True).reindex(range(len(edges) + len(declared)))
        return {"table": self.pack_frame(whole.assign(**{k: pd.Series(v, dtype=object) for k, v in ends.items()}))}

    def _unpack_matrix(self, packed: list[Any]) -> pd.DataFrame:
        labels, (rows, columns, entries) = self.unpack(packed[0]), (self.arrays[name] for name in packed[1:])
        matrix = sparse.csc_array((entries, (rows, columns)), (len(labels),) * 2)
        if len(entries) < len(labels) ** 2 / 10:
            return pd.DataFrame.sparse.from_spmatrix(sparse.csc_matrix(matrix), labels, labels)
        memory.require(8.0 * len(labels) ** 2, "The saved matrix", "Open the file on a larger machine.")
        return pd.DataFrame(matrix.toarray(), labels, labels)
