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


def _plain(label: Any) -> Any:
    """1.0 as 1: a column of ids turns into floats as soon as one of them is missing."""
    if type(label) in (int, str):
        return label
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _text(label: Any) -> str:
    if type(label) in (int, str):
        return str(label)
    if isinstance(label, date):
        stamp = pd.Timestamp(label)
        return (stamp.tz_convert("UTC") if stamp.tzinfo else stamp).isoformat().removesuffix("T00:00:00")
    return str(_plain(label))


def _gist(text: str) -> str:
    """What is left without letter case, accents, widths, spacing and a closing mark."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKD", text))
    return " ".join(_JOINER.sub(" ", text.casefold()).rstrip(".,;: \t\r\n").split())


def _loose(text: str) -> str:
    number = _WHOLE_NUMBER.fullmatch(text.strip())
    return number[1] + number[2] if number else text.strip()


class Levels:
    """Distinct labels in a fixed order.

    1, 1.0 and "1" are one label. "001" matches them too, unless both spellings are levels of their own.
    """

    def __init__(self, labels: Iterable[Any]) -> None:
        distinct: dict[str, Any] = {}
        for label in labels:
            distinct.setdefault(_text(label), _plain(label))
        self.labels = list(distinct.values())
        self._places = {text: place for place, text in enumerate(distinct)}

    @classmethod
    def of(cls, column: pd.Series) -> "Levels":
        """The labels that occur, sorted, or in a categorical column's own order."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(column.cat.remove_unused_categories().cat.categories)
        found = [_plain(label) for label in column.dropna().unique().tolist()]
        try:
            return cls(sorted(found))
        except TypeError:
            return cls(sorted(found, key=_text))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _loose_places(self) -> dict[str, int]:
        spellings = Counter(_loose(text) for text in self._places)
        return {_loose(text): place for text, place in self._places.items() if spellings[_loose(text)] == 1}

    def codes(self, column: pd.Series) -> Index:
        """Each entry's place among the levels. Unseen labels get negative codes, one for each label."""
        entries, labels = pd.factorize(column)
        texts = [_text(label) for label in labels.tolist()]
        exact = {self._places[text] for text in texts if text in self._places}
        unseen: dict[str, int] = {}

        def place(text: str) -> int:
            if text in self._places:
                return self._places[text]
            near = self._loose_places.get(_loose(text))
            # A column that spells both "1" and "01" means two things by them.
            if near is not None and near not in exact:
                return near
            return unseen.setdefault(text, -1 - len(unseen))

        return np.array([place(text) for text in texts], np.intp)[entries]

    def notes(self, name: str) -> tuple[str, ...]:
        """Of labels that may be one thing typed in two ways. They are not merged: aa and Aa may be genotypes."""
        spellings: dict[str, list[str]] = {}
        for label in self.labels:
            if isinstance(label, str):
                spellings.setdefault(_gist(label), []).append(label)
        alike = [f"({quoted(labels, 8)})" for labels in spellings.values() if len(labels) > 1]
        note = f"'{name}' has levels that differ only in letter case, spacing or marks, and are kept apart: "
        return (f"{note}{listing(alike, width=400)}. If they mean the same, correct them.",) * bool(alike)

    def take(self, codes: Index) -> pd.Index:
        return pd.Index(self.labels).take(codes.astype(np.intp))
