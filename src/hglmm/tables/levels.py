"""Labels of groups, areas and factor levels, matched the way a person would match them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Index
from hglmm.base.errors import listing, quoted

_WHOLE_NUMBER = re.compile(r"(-?)0*(\d+?)(?:\.0*)?")
_JOINER = re.compile(r"(?<=[^\W\d])[-_](?=[^\W\d])")


def _python_label(label: Any) -> Any:
    """Return a label as a Python value, with 1.0 as 1: ids turn into floats as soon as one of them is missing."""
    if type(label) in (int, str):
        return label
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _label_text(label: Any) -> str:
    """Return the text by which a label is matched."""
    if type(label) in (int, str):
        return str(label)
    if isinstance(label, date):
        stamp = pd.Timestamp(label)
        return (stamp.tz_convert("UTC") if stamp.tzinfo else stamp).isoformat().removesuffix("T00:00:00")
    return str(_python_label(label))


def _normalize_spelling(text: str) -> str:
    """Strip text of letter case, accents, character widths, extra spacing and closing punctuation."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKD", text))
    return " ".join(_JOINER.sub(" ", text.casefold()).rstrip(".,;: \t\r\n").split())


def _normalize_number(text: str) -> str:
    """Strip outer spaces, and write a whole number without leading zeros or a decimal point."""
    number = _WHOLE_NUMBER.fullmatch(text.strip())
    return number[1] + number[2] if number else text.strip()


class Levels:
    """Distinct labels in a fixed order.

    1, 1.0 and "1" are one label. "001" matches them too, unless both spellings are levels of their own.
    """

    def __init__(self, labels: Iterable[Any]) -> None:
        distinct: dict[str, Any] = {}
        for label in labels:
            distinct.setdefault(_label_text(label), _python_label(label))
        self.labels = list(distinct.values())
        self._places = {text: place for place, text in enumerate(distinct)}

    @classmethod
    def of(cls, column: pd.Series) -> "Levels":
        """Return the labels that occur in a column, sorted, or in a categorical column's own order."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(column.cat.remove_unused_categories().cat.categories)
        found = [_python_label(label) for label in column.dropna().unique().tolist()]
        try:
            return cls(sorted(found))
        except TypeError:
            return cls(sorted(found, key=_label_text))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _loose_places(self) -> dict[str, int]:
        spellings = Counter(_normalize_number(text) for text in self._places)
        return {
            _normalize_number(text): place
            for text, place in self._places.items()
            if spellings[_normalize_number(text)] == 1
        }

    def codes(self, column: pd.Series) -> Index:
        """Return each entry's index among the levels. Unseen labels get negative codes, one for each label."""
        entries, labels = pd.factorize(column)
        texts = [_label_text(label) for label in labels.tolist()]
        exact = {self._places[text] for text in texts if text in self._places}
        unseen: dict[str, int] = {}

        def place(text: str) -> int:
            if text in self._places:
                return self._places[text]
            near = self._loose_places.get(_normalize_number(text))
            # A column that spells both "1" and "01" means two things by them.
            if near is not None and near not in exact:
                return near
            return unseen.setdefault(text, -1 - len(unseen))

        return np.array([place(text) for text in texts], np.intp)[entries]

    def notes(self, name: str) -> tuple[str, ...]:
        """Return a note on labels that may be one thing typed in two ways, if there are any.

        They are not merged: aa and Aa may be genotypes.
        """
        spellings: dict[str, list[str]] = {}
        for label in self.labels:
            if isinstance(label, str):
                spellings.setdefault(_normalize_spelling(label), []).append(label)
        alike = [f"({quoted(labels, 8)})" for labels in spellings.values() if len(labels) > 1]
        if not alike:
            return ()
        note = f"'{name}' has levels that differ only in letter case, spacing or marks, and are kept apart: "
        return (f"{note}{listing(alike, width=400)}. If they mean the same, correct them.",)

    def take(self, codes: Index) -> pd.Index:
        """Return the labels that have these codes."""
        return pd.Index(self.labels).take(codes.astype(np.intp))
