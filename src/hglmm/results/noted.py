"""A table that carries notes, and shows them beneath itself."""

import html
import textwrap
from collections.abc import Sequence

import pandas as pd


class NotedTable(pd.DataFrame):
    """A frame that prints its `attrs["notes"]`. Whatever is computed from it is a plain frame."""

    def __repr__(self) -> str:
        notes = (textwrap.fill(f"Note: {note}", 100) for note in self.attrs.get("notes", ()))
        return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = (f"<p>Note: {html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return None if table is None else "".join([table, *notes])


def with_notes(table: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """Return the table with these notes; or just the table, if there are none."""
    if not notes:
        return table
    noted = NotedTable(table)
    noted.attrs = {**table.attrs, "notes": list(notes), "note": " ".join(notes)}
    return noted
