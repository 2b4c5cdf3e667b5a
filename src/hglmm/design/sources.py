"""Responses of several kinds in one column, with another that says which family each row follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, quoted
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.design.response import ResponseReader
from hglmm.families import resolve
from hglmm.families.base import Family, Response
from hglmm.families.links import Link
from hglmm.families.sources import OwnLinks, Sources
from hglmm.observations.joint import Joint
from hglmm.observations.likelihood import Likelihood
from hglmm.tables import table
from hglmm.tables.columns import refuse
from hglmm.tables.levels import Levels


def resolve_by(family: Any, link: Any, family_by: Any, data: Any, others: Mapping[str, Any]) -> tuple[Family, Link]:
    """Return the family and the link that a user named. With `family_by`, either may be a dict by level.

    `others` are the user's other options, by name.
    """
    if family_by is None:
        if isinstance(family, Mapping) or isinstance(link, Mapping):
            raise InputError("A dict of families or links needs family_by=, the column whose levels are its keys.")
        return resolve(family, link)
    if not isinstance(family_by, str):
        raise InputError("family_by must be the name of a column.")
    for name in ("weights", "zero", "dispersion", "residual", "se"):
        if others.get(name) is not None:
            raise InputError(f"family_by= and {name}= do not combine. Fit the levels apart, or leave {name}= out.")
    frame = table.select(table.as_frame(data), [family_by])
    levels = Levels.of(frame[family_by][table.complete(frame)])
    families, links = (
        _by_level(given, levels, family_by, what) for given, what in ((family, "family"), (link, "link"))
    )
    if lacking := [level for level, one in families.items() if one is None]:
        raise InputError(
            f"The level {quoted(lacking)} of '{family_by}' has no family. Give one, or leave out its rows."
        )
    return Sources(family_by, {level: (families[level], links[level]) for level in families}), OwnLinks()


def _by_level(given: Any, levels: Levels, column: str, what: str) -> dict[str, Any]:
    texts = list(map(str, levels.labels))
    if not isinstance(given, Mapping):
        return dict.fromkeys(texts, given)
    codes = levels.codes(pd.Series(list(given), dtype=object))
    if unknown := [key for key, code in zip(given, codes, strict=True) if code < 0]:
        raise InputError(
            f"There is a {what} for {quoted(unknown)}, but the levels of '{column}' are {quoted(texts, 10)}."
        )
    return dict.fromkeys(texts) | {texts[code]: one for code, one in zip(codes, given.values(), strict=True)}


@dataclass(frozen=True)
class SourceReader(ResponseReader):
    """Reads each level's responses as its own family does. Only the binomial levels need their trials."""

    family: Sources

    def __post_init__(self) -> None:
        if self.pair or self.limits:
            raise InputError("With family_by=, the response is one column. Give any binomial trials with trials=.")
        if self.trials and not any(family.has_trials for family, _ in self.family.members.values()):
            raise InputError("Trials belong to the binomial family, and no level has that.")

    @property
    def source_inputs(self) -> list[Expression]:
        return [Expression.column(self.family.column)]

    def for_rows(self, scope: Scope) -> "SourceReader":
        return self

    def _codes(self, column: pd.Series) -> Array:
        return Levels(self.family.members).codes(column.astype(object).map(_as_text))

    def details(self, frame: pd.DataFrame) -> Array:
        if self.family.column not in frame:
            raise InputError(f"The new rows need the column '{self.family.column}', which gives each its family.")
        column = frame[self.family.column]
        codes, is_given = np.full(len(frame), -1), table.complete(column.to_frame())
        codes[is_given] = self._codes(column[is_given])
        refuse(column, is_given & (codes < 0), f"has no family. The levels are {quoted(self.family.members, 10)}")
        return codes

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self.trials:
            return frame
        name, codes = self.trials.text, self.details(frame)
        needs_trials = np.array([family.has_trials for family, _ in self.family.members.values()])[codes]
        if name in frame:
            return frame.assign(**{name: frame[name].where(needs_trials, 1)})
        return frame if needs_trials.any() else frame.assign(**{name: 1})

    def sizes(self, scope: Scope) -> Response:
        return replace(super().sizes(scope), details=self.details(scope.frame))

    def read(self, scope: Scope, link: Link) -> tuple[Likelihood, str | None]:
        sizes = self.sizes(scope)
        y = np.zeros(len(sizes.y))
        for code, (level, (family, own_link)) in enumerate(self.family.members.items()):
            rows = np.flatnonzero(sizes.details == code)
            reader = ResponseReader(family, self.response, self.trials if family.has_trials else None, None)
            try:
                if not len(rows):
                    raise InputError("No rows are left. Leave out that level.")
                own = reader.read(replace(scope, frame=scope.frame.iloc[rows]), own_link)[0]
                if own.rows.ends is not None:
                    raise InputError("Censored responses do not combine with family_by=.")
            except InputError as error:
                raise InputError(f"For '{level}' of '{self.family.column}': {error}") from None
            y[rows] = own.rows.y
        return Joint(self.family, link, replace(sizes, y=y)), None


def _as_text(label: object) -> object:
    return label if isinstance(label, int | float | np.number) and not isinstance(label, bool) else str(label)


def reader_for(family: Family) -> type[ResponseReader]:
    return SourceReader if isinstance(family, Sources) else ResponseReader
