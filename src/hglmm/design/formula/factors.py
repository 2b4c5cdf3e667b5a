"""R's functions that make factors, and take them apart. Each keeps in `state` what it learns from the fit's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Array, Index
from hglmm.base.errors import InputError, quoted
from hglmm.design.formula import formulaic_hooks
from hglmm.tables.columns import Kind, is_text, kind_of, numbers, refuse
from hglmm.tables.levels import Levels

State = dict[str, Any]
_MOST_INTERVALS = 5000
_POLYNOMIAL = (formulaic_hooks.find_contrasts("Poly"),)


@dataclass(frozen=True)
class Categorical:
    """The value of C(...): a column to be read as a factor, with formulaic's options for it."""

    column: pd.Series
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def declared(self) -> pd.Series:
        """Return the column as a pandas categorical with these levels, for another function to read."""
        given = self.options.get("levels")
        if given is None and isinstance(self.column.dtype, pd.CategoricalDtype):
            return self.column
        levels = Levels.of(self.column) if given is None else Levels(given)
        return _labelled(self.column, _codes(self.column, levels), levels.labels)


def _listed(given: Any) -> list[Any]:
    return list(given) if np.ndim(given) else [given]


def _codes(column: pd.Series, levels: Levels) -> Index:
    codes = levels.codes(column)
    refuse(column, codes < 0, f"is not among the levels given or met in the fit. Those are {quoted(levels.labels, 10)}")
    return codes


def _learn_levels(state: State, column: pd.Series, given: Any = None) -> tuple[Levels, Index]:
    if "levels" not in state:
        state["levels"] = Levels.of(column) if given is None else Levels(_listed(given))
    return state["levels"], _codes(column, state["levels"])


def _labelled(like: pd.Series, codes: Index, labels: Sequence[Any], ordered: bool = False) -> pd.Series:
    """Return a categorical column with the index and name of `like`. Levels that share a label are merged."""
    places, distinct = pd.factorize(pd.Index(labels, dtype=object))
    return pd.Series(pd.Categorical.from_codes(places[codes], distinct, ordered), like.index, name=like.name)


def _with_default_contrasts(column: pd.Series) -> Categorical:
    return Categorical(column, _POLYNOMIAL if column.cat.ordered else (), {})


def factor(state: State, x: pd.Series, levels: Any = None, labels: Any = None, ordered: bool = False) -> Categorical:
    if levels is None and labels is None and not ordered:
        return Categorical(x, (), {})
    known, codes = _learn_levels(state, x, levels)
    names = known.labels if labels is None else _listed(labels)
    if len(names) == 1 < len(known):
        names = [f"{names[0]}{place + 1}" for place in range(len(known))]
    if len(names) != len(known):
        raise InputError(f"'{x.name}' has {len(known)} levels, {quoted(known.labels)}, but {len(names)} labels.")
    return _with_default_contrasts(_labelled(x, codes, names, ordered=bool(ordered)))


def _ordered(state: State, x: pd.Series, levels: Any = None, labels: Any = None) -> Categorical:
    return factor(state, x, levels, labels, ordered=True)


def _place(levels: Levels, label: Any, of: pd.Series) -> int:
    if (place := int(levels.codes(pd.Series([label]))[0])) < 0:
        raise InputError(f"'{of.name}' has no level '{label}'. Its levels are {quoted(levels.labels, 10)}.")
    return place


def _relevel(state: State, x: pd.Series, ref: Any) -> Categorical:
    """Return the factor with `ref` as its first level.

    As in R, text names a level, and a number counts the levels from 1.
    """
    levels, codes = _learn_levels(state, x)
    counted = not isinstance(ref, str | bool)
    if counted and ref not in range(1, len(levels) + 1):
        raise InputError(f"ref={ref} counts the levels of '{x.name}', which has {len(levels)}. To name one, quote it.")
    first = int(ref) - 1 if counted else _place(levels, ref, x)
    order = np.append(first, np.delete(np.arange(len(levels)), first))
    return _with_default_contrasts(_labelled(x, np.argsort(order)[codes], [levels.labels[place] for place in order]))


def _text(column: pd.Series) -> pd.Series:
    levels = Levels.of(column)
    words = [str(one).upper() if isinstance(one, bool) else str(one) for one in levels.labels]
    return pd.Series(np.array(words, object)[levels.codes(column)], column.index, name=column.name)


def _paste(state: State, *columns: pd.Series, sep: str = " ") -> Categorical:
    return Categorical(_text(columns[0]).str.cat([_text(one) for one in columns[1:]], sep), (), {})


def _interaction(
    state: State, *columns: pd.Series, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> Categorical:
    """Return the factor whose levels are the combinations of the columns' levels.

    The first factor varies fastest. Combinations that never occur are dropped, as R's model fitting does.
    """
    codes = np.column_stack([Levels.of(one).codes(one) for one in (columns if lex_order else columns[::-1])])
    _, first, cells = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    labels = _paste(state, *(one.iloc[first].reset_index(drop=True) for one in columns), sep=sep).column
    if labels.duplicated().any():
        raise InputError(f"Two combinations would both be called '{labels[labels.duplicated()].iloc[0]}'. Give sep=.")
    return _with_default_contrasts(_labelled(columns[0], cells.ravel(), labels.tolist()))


def _dummy(state: State, f: pd.Series, levelsToKeep: Any = None) -> Any:
    levels, codes = _learn_levels(state, f)
    kept = range(1, len(levels)) if levelsToKeep is None else [_place(levels, one, f) for one in _listed(levelsToKeep)]
    columns = {levels.labels[place]: 1.0 * (codes == place) for place in kept}
    return next(iter(columns.values())) if len(columns) == 1 else columns


def _breaks(values: Array, given: Any) -> Array:
    """Return the breaks for cut. A number of intervals spans the range, and 0.1% more at either end."""
    if np.size(given) > 1:
        breaks = np.sort(np.asarray(given, float))
        if (np.diff(breaks) <= 0).any():
            raise InputError("The breaks of cut are not all different.")
        return breaks
    count = int(np.ravel(given)[0])
    if not 2 <= count <= _MOST_INTERVALS:
        raise InputError(f"cut takes 2 to {_MOST_INTERVALS:,} intervals, or their breaks, as in c(0, 10, Inf).")
    breaks = np.linspace(values.min(), values.max(), count + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * (np.ptp(values) or 1) / 1000
    return breaks


def _interval_labels(breaks: Array, right: bool, closed: bool, digits: int) -> list[str]:
    """Return labels such as (0,10], with as many digits as it takes to tell the breaks apart."""
    each = ([f"{one:.{more}g}".replace("inf", "Inf") for one in breaks] for more in range(digits, max(digits, 17) + 1))
    ends = next(words for words in each if len(set(words)) == len(words))
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        outer = 0 if right else -1
        labels[outer] = f"[{labels[outer][1:-1]}]"
    return labels


def _cut(
    state: State,
    x: pd.Series,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Any:
    values = numbers(x)
    right = bool(right)
    if "breaks" not in state:
        state["breaks"] = _breaks(values, breaks)
    ends = state["breaks"]
    codes = np.searchsorted(ends, values, "left" if right else "right") - 1
    if include_lowest and right:
        codes[values == ends[0]] = 0
    elif include_lowest:
        codes[values == ends[-1]] = len(ends) - 2
    refuse(
        x,
        (codes < 0) | (codes > len(ends) - 2),
        "is outside the intervals of cut. Widen the breaks, give include.lowest=TRUE, or remove such rows",
    )
    if labels is False:
        return codes + 1.0
    if labels is None:
        names = _interval_labels(ends, right=right, closed=include_lowest, digits=int(dig_lab))
    else:
        names = _listed(labels)
    if len(names) != len(ends) - 1:
        raise InputError(f"cut makes {len(ends) - 1} intervals, but has {len(names)} labels.")
    return _with_default_contrasts(_labelled(x, codes, names, ordered=bool(ordered_result)))


def _as_number(state: State, x: pd.Series) -> Array:
    """Return a column as numbers.

    As in R, a declared factor gives the places of its levels, and text is read as numbers.
    """
    if state.setdefault("declared", isinstance(x.dtype, pd.CategoricalDtype)):
        return _learn_levels(state, x, x.cat.categories if "levels" not in state else None)[1] + 1.0
    return numbers(x)


def _ifelse(state: State, test: pd.Series, yes: pd.Series, no: pd.Series) -> Array:
    """Return `yes` where the test holds, and `no` elsewhere.

    The side that is not chosen may be undefined, as log(x) is in ifelse(x > 0, log(x), 0).
    """
    chosen = numbers(test) != 0
    if is_text(yes) or is_text(no):
        return np.where(chosen, _text(yes), _text(no))
    found = np.zeros(len(chosen), bool if kind_of(yes) is kind_of(no) is Kind.BOOLEAN else float)
    found[chosen], found[~chosen] = _numbers_or_open(yes[chosen]), _numbers_or_open(no[~chosen])
    return found


def _numbers_or_open(column: pd.Series) -> Array:
    """Return numbers that may be infinite or NA, as the end of an interval may. Any other use refuses those later."""
    return column.to_numpy(float) if column.dtype.kind == "f" else numbers(column)


FUNCTIONS: dict[str, tuple[Callable[..., Any], tuple[str, ...] | None]] = {
    "factor": (factor, ("x",)),
    "as.factor": (lambda state, x: factor(state, x), ("x",)),
    "droplevels": (lambda state, x: factor(state, x), ("x",)),
    "ordered": (_ordered, ("x",)),
    "as.ordered": (_ordered, ("x",)),
    "relevel": (_relevel, ("x",)),
    "interaction": (_interaction, None),
    "paste": (_paste, None),
    "paste0": (lambda state, *columns: _paste(state, *columns, sep=""), None),
    "dummy": (_dummy, ("f",)),
    "cut": (_cut, ("x",)),
    "ifelse": (_ifelse, ("test", "yes", "no")),
    "as.numeric": (_as_number, ("x",)),
    "as.double": (_as_number, ("x",)),
    "as.integer": (lambda state, x: np.trunc(_as_number(state, x)), ("x",)),
    "as.logical": (lambda state, x: numbers(x) != 0, ("x",)),
    "as.character": (lambda state, x: _text(x), ("x",)),
}
"""Each with the names of its leading arguments that are columns; or None, if all that have no name are."""
