"""Tables, read from files and written to them."""

from hglmm.io.tables.reading import read_table

__all__ = ["read_table"]
