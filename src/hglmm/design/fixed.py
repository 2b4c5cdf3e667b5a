"""The columns of a linear predictor, with the coding that was learned from the rows of the fit."""

import math
from copy import copy
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, transforms

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, listing, quoted, rows_at
from hglmm.design.formula import formulaic_hooks
from hglmm.design.formula.algebra import GUARD, Linear
from hglmm.design.formula.expressions import Categorical, Expression, Scope, check_matrix
from hglmm.tables.columns import Kind, kind_of, refuse, refuse_stray_words
from hglmm.tables.levels import Levels

_ALIAS_TOLERANCE = 1e-11
_LARGEST_ENTRY = 1e150
"""Beyond this, the cross-products of a design matrix could overflow."""


class Coding:
    """Turns rows into the columns `names`. `levels` holds each factor's levels, by the factor's text."""

    def __init__(self, linear: Linear, scope: Scope, most_effects: int | None = None) -> None:
        """Learn the coding from the rows of `scope`. `most_effects` limits the columns of a grouping's effects."""
        self.linear = linear
        self.levels: dict[str, Levels] = {}
        self.booleans: set[str] = set()
        self._uses_sum_contrasts = False
        self.notes = list(linear.notes)
        self._spec = ModelSpec(formula=linear.terms, output="numpy", na_action="ignore")
        values = {name: factor.value(scope) for name, factor in linear.factors.items()}
        for name, value in values.items():
            self._learn_levels(name, value, scope)
        self._check_size(values, len(scope.frame), most_effects)
        self.matrix, self._spec = self._materialize(values, scope)
        self.names = [name.replace(GUARD + "1", "1") for name in self._spec.column_names]
        if len(set(self.names)) < max(len(self.names), self.matrix.shape[1]) or "Intercept" in linear.factors:
            raise InputError("Two coefficients would have the same name. Rename the column that clashes.")

    @property
    def columns_by_term(self) -> dict[str, list[int]]:
        return {
            ":".join(one.expr.removeprefix(GUARD) for one in term.factors) if term.degree else "Intercept": places
            for term, places in self._spec.term_indices.items()
        }

    @property
    def factors_by_term(self) -> dict[str, frozenset[str]]:
        terms = (frozenset(one.expr for one in term.factors if term.degree) for term in self._spec.term_indices)
        return dict(zip(self.columns_by_term, terms, strict=True))

    def sum_coded(self, scope: Scope) -> tuple[Array, dict[str, list[int]]]:
        """Return the matrix and `columns_by_term` under sum-to-zero contrasts for every factor."""
        other = copy(self)
        other._uses_sum_contrasts = True
        other._spec = ModelSpec(formula=self.linear.terms, output="numpy", na_action="ignore")
        matrix, other._spec = other._materialize({k: one.value(scope) for k, one in self.linear.factors.items()}, scope)
        return matrix, other.columns_by_term

    def _learn_levels(self, name: str, value: Any, scope: Scope) -> None:
        if _is_basis(value):
            return
        if isinstance(value, Categorical):
            column = value.column
            given = value.options.get("levels")
        else:
            column = self.linear.factors[name].as_series(value, scope)
            kind = kind_of(column)
            if kind is Kind.BOOLEAN and scope.learn("two levels", name, lambda: True):
                self.booleans.add(name)
            if kind is not Kind.FACTOR:
                return
            refuse_stray_words(column)
            given = None
        if given is not None and np.ndim(given) != 1:
            raise InputError(f"levels= in '{name}' must be a list.")
        self.levels[name] = scope.learn("levels", name, lambda: Levels.of(column) if given is None else Levels(given))
        self.notes += self.levels[name].notes(name)
        if given is None and isinstance(column.dtype, pd.CategoricalDtype):
            unused = column.cat.categories.difference(column.unique(), sort=False)
            if len(unused):
                self.notes.append(f"Dropped the unused levels of '{name}': {quoted(unused)}.")

    def _check_size(self, values: dict[str, Any], rows: int, most_effects: int | None) -> None:
        """Refuse a design matrix that would be too large, before it is built.

        A term spans the contrasts of each subset of its factors, and shares those with other terms.
        """
        contrasts = {name: len(levels) - 1 for name, levels in self.levels.items()} | dict.fromkeys(self.booleans, 1)
        widths = {name: _width(value) for name, value in values.items()} | contrasts
        spans = set()
        for names in self.linear.products:
            coded = [one for one in names if one in contrasts]
            plain = frozenset(names) - set(contrasts)
            spans |= {plain.union(some) for size in range(len(coded) + 1) for some in combinations(coded, size)}
        count = sum(math.prod(widths[name] for name in span) for span in spans)
        if most_effects and not 1 <= count <= most_effects:
            raise InputError(f"A grouping takes 1 to {most_effects} effects before the bar, not {count:,}.")
        widest = max(widths, key=lambda name: widths[name], default="")
        if widest in contrasts:
            remedy = (
                f"'{widest}' alone makes {widths[widest] + 1:,}: a grouping with so many levels belongs in a term "
                "such as (1 | g)."
            )
        else:
            remedy = f"'{widest}' alone makes {widths.get(widest, 0):,}."
        check_matrix(rows, count, "The formula", remedy)

    def encode(self, scope: Scope) -> Array:
        """Return the design matrix of new rows."""
        return self._materialize({name: item.value(scope) for name, item in self.linear.factors.items()}, scope)[0]

    def _prepare_factor(self, factor: Expression, value: Any, scope: Scope) -> Any:
        """Return a factor's value in the form that formulaic takes."""
        if factor.text in self.booleans:
            return formulaic_hooks.boolean_factor(
                factor.numbers(scope, value), centre=0.5 if self._uses_sum_contrasts else 0.0
            )
        if factor.text not in self.levels:
            return value if _is_basis(value) else factor.numbers(scope, value)
        levels = self.levels[factor.text]
        column = value.column if isinstance(value, Categorical) else factor.as_series(value, scope)
        codes = levels.codes(column)
        refuse(column, codes < 0, f"has a level that the fit does not know. Its levels are {quoted(levels.labels, 10)}")
        coded = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels.labels, dtype=object)))
        arguments: tuple[Any, ...] = ()
        options: dict[str, Any] = {}
        if self._uses_sum_contrasts:
            arguments = (formulaic_hooks.find_contrasts("contr.sum")(),)
        elif isinstance(value, Categorical):
            arguments, options = value.arguments, value.options
        formulaic_hooks.require_contrasts([*arguments, *options.values()])
        contrasted = transforms.C(coded, *arguments, **{**options, "levels": levels.labels})
        has_underscores = any(isinstance(label, str) and label.startswith("__") for label in levels.labels)
        if has_underscores and scope.learn("every level", factor.text, lambda: True):
            return formulaic_hooks.keep_every_level(contrasted)
        return contrasted

    def _materialize(self, values: dict[str, Any], scope: Scope) -> tuple[Array, ModelSpec]:
        try:
            ready = {
                name: self._prepare_factor(self.linear.factors[name], value, scope) for name, value in values.items()
            }
            if "1" in ready:
                ready[GUARD + "1"] = ready["1"]
            with np.errstate(all="ignore"):
                built = self._spec.get_model_matrix(pd.DataFrame(index=range(len(scope.frame))), context=ready)
            matrix = np.asarray(built, float).reshape(len(scope.frame), -1)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"Cannot build the columns for {quoted(values)}: {error}") from error
        bad = ~(np.abs(matrix) < _LARGEST_ENTRY)
        if bad.any():
            names = np.array(built.model_spec.column_names)[bad.any(axis=0)]
            raise InputError(
                f"{listing(names)} cannot be worked out in {rows_at(scope.frame.index[bad.any(axis=1)])}. "
                "The values are too large, or a basis or a scaling has too few distinct ones."
            )
        return matrix, built.model_spec


def _is_basis(value: Any) -> bool:
    return isinstance(value, FactorValues | dict) or getattr(value, "ndim", 1) == 2


def _width(value: Any) -> int:
    if isinstance(value, dict):
        return len(value)
    return value.shape[1] if getattr(value, "ndim", 1) == 2 else 1


def independent_columns(matrix: Array) -> tuple[Index, Array]:
    """Return the indices of the columns that are not aliased with earlier ones, and a basis of the null space."""
    count = matrix.shape[1]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    triangle: Any = np.linalg.qr(matrix / norms, mode="r")
    if len(triangle) == count and (np.abs(np.diag(triangle)) > _ALIAS_TOLERANCE).all():
        return np.arange(count), np.zeros((count, 0))
    basis = np.zeros((len(triangle), count))
    kept: list[int] = []
    for place, column in enumerate(triangle.T):
        spanned = basis[:, : len(kept)]
        # Gram–Schmidt needs a second pass to stay orthogonal under rounding.
        for _ in range(2):
            column = column - spanned @ (spanned.T @ column)
        if (length := np.linalg.norm(column)) > _ALIAS_TOLERANCE:
            basis[:, len(kept)] = column / length
            kept.append(place)
    null = np.delete(np.eye(count), kept, axis=1)
    null[kept] = -np.linalg.lstsq(triangle[:, kept], np.delete(triangle, kept, axis=1), rcond=1e-15)[0]
    null[np.abs(null) < 1e-9] = 0
    return np.array(kept, np.intp), null / norms[:, None]


def orthonormal_basis(matrix: Array) -> Array:
    """Return the matrix B that makes the columns of `matrix`·B orthogonal, each with a mean square of 1."""
    kept = np.eye(matrix.shape[1])[:, independent_columns(matrix)[0]]
    triangle = np.linalg.qr(matrix @ kept, mode="r")
    return kept @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)) * np.sqrt(len(matrix))
