"""A table as Parquet, in which every column keeps its type."""

import io

import pandas as pd

from hglmm.base.errors import import_optional
from hglmm.io.tables.values import cells, distinct, nullable, texts


def as_parquet(frame: pd.DataFrame) -> bytes:
    """Return the bytes of a Parquet file of the frame."""
    arrow = import_optional("pyarrow", "parquet")
    parquet = import_optional("pyarrow.parquet", "parquet")
    frame = frame.set_axis(distinct(frame.columns), axis=1)
    arrays = {}
    for place, (name, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.ArrowDtype):
            array = column.array.__arrow_array__()
        elif column.dtype == object:
            try:
                array = arrow.array(cells(column)) if _is_of_one_type(column) else arrow.array(texts(column), "string")
            except (arrow.ArrowException, OverflowError, TypeError):
                array = arrow.array(texts(column), "string")
        else:
            continue
        # pandas cannot read back its own notes on Arrow's nested types, so it is given stand-ins to describe.
        dtype = pd.ArrowDtype(array.type)
        described = nullable(dtype.numpy_dtype) if dtype.kind in "iub" and array.null_count else object
        frame.isetitem(place, pd.Series([None] * len(frame), frame.index, described))
        arrays[name] = array
    stand_ins = io.BytesIO()
    frame.to_parquet(stand_ins, index=False)
    table = parquet.ParquetFile(stand_ins).read()
    for name, array in arrays.items():
        table = table.set_column(table.schema.get_field_index(name), name, array)
    buffer = io.BytesIO()
    parquet.write_table(table, buffer)
    return buffer.getvalue()


def _is_of_one_type(column: pd.Series) -> bool:
    """Whether the cells share one type and zone. If not, Arrow would cut times to dates, or move them to one zone."""
    kinds = {(type(one), str(getattr(one, "tzinfo", None))) for one in cells(column) if one is not None}
    return len(kinds) <= 1 or {kind for kind, _ in kinds} == {int, float}
