"""Multiple membership: (1 | mm(first, second, weights=[w1, w2])) gives a row a weighted sum of levels' effects."""

import ast
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, rows_at
from hglmm.design.formula.expressions import Expression, Scope
from hglmm.design.formula.parser import Call, Grouping
from hglmm.tables import table
from hglmm.tables.columns import refuse
from hglmm.tables.levels import Levels
from hglmm.terms.pattern import Groups
from hglmm.terms.sites import Sites


@dataclass(frozen=True)
class Members:
    """The `columns` that name a row's levels of one grouping, and their `weights`, if those are not equal."""

    columns: list[Expression]
    weights: list[Expression]

    @classmethod
    def of(cls, written: Grouping | Call, context: Collection[str]) -> "Members | None":
        """Return the memberships of a term, or None if it has one level for each row."""
        calls = [group.call for group in written.groups] if isinstance(written, Grouping) else []
        found = [call for call in calls if call and call[0] == "mm" and "mm" not in context]
        if not found:
            return None
        _, columns, options = found[0]
        listed = options.get("weights", Expression(ast.List([])))
        if listed.call and listed.call[0] in ("cbind", "c"):
            weights = listed.call[1]
        else:
            weights = [Expression(node) for node in getattr(listed.node, "elts", [listed.node])]
        if len(calls) > 1 or len(columns) < 2 or set(options) - {"weights"} or len(weights) not in (0, len(columns)):
            raise InputError(
                "Write multiple membership as (1 | mm(first, second)), with two columns or more; or with a weight for "
                "each, as mm(first, second, weights=[w1, w2])."
            )
        return cls(columns, weights)

    @property
    def label(self) -> str:
        return f"mm({','.join(column.text for column in self.columns)})"

    def _named(self, scope: Scope) -> tuple[pd.Series, Array]:
        """Return the cells that are not empty, column after column; and which those are, (columns, rows)."""
        each = [column.series(scope) for column in self.columns]
        is_member = np.array([table.complete(column.to_frame()) for column in each])
        cells = [column[own].astype(object) for column, own in zip(each, is_member, strict=True)]
        return pd.concat(cells).rename(self.label), is_member

    def pattern(self, scope: Scope) -> Groups:
        cells = self._named(scope)[0]
        levels = scope.learn("groups", self.label, lambda: Levels.of(cells))
        if len(levels) < 2:
            raise InputError(
                f"'{self.label}' has only one level, so its variance cannot be estimated. Remove the term."
            )
        return Groups([cells], [levels])

    def sites(self, pattern: Groups, scope: Scope, loadings: Array) -> Sites:
        """Return the rows' sites, with weights that add up to 1. A row with no level at all takes nothing."""
        cells, is_member = self._named(scope)
        shares = 1.0 * is_member
        for share, weight, own in zip(shares, self.weights, is_member, strict=False):
            column = weight.series(scope)[own]
            refuse(column, ~table.complete(column.to_frame()), "is missing beside a membership. Give it a weight")
            share[own] = weight.numbers(Scope(scope.frame[own], scope.context)) if own.any() else 0
            refuse(column, share[own] < 0, "is negative. A membership's weight must be zero or more")
        totals = shares.sum(axis=0)
        if (weightless := is_member.any(axis=0) & (totals == 0)).any():
            raise InputError(f"The weights of {self.label} add up to zero in {rows_at(scope.frame.index[weightless])}.")
        rows = np.nonzero(is_member)[1]
        points, places = np.unique(pattern.encode([cells])[:, 0], return_inverse=True)
        weights = sparse.csr_array((shares[is_member] / totals[rows], (rows, places)), (len(totals), len(points)))
        return Sites(points[:, None], loadings, weights)
