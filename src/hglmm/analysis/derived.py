"""Any function of the predictions, with its uncertainty."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hglmm.analysis.groups import By, WholeRows, find_groups, names_of
from hglmm.base.arrays import Array, Index, generator
from hglmm.base.errors import DataWarning, InputError, check_alpha, check_count, quoted, warn
from hglmm.base.kinds import Seed
from hglmm.results.fit import Fit, checked
from hglmm.results.prediction import COLUMNS
from hglmm.runtime import memory
from hglmm.runtime.parallel import Executor, Workers

Function = Callable[[Array, pd.DataFrame], Any]
Names = tuple[object, ...] | None
"""The keys of a function's result; None if it is one number."""


@dataclass(frozen=True)
class _Group:
    """The user's `rows` in one group, and their `places` in each draw. `title` names the group in a message."""

    title: str
    places: Index
    rows: pd.DataFrame

    def evaluate(self, function: Function, values: Array) -> tuple[Names, list[float]]:
        """Return the function's result for one draw."""
        try:
            result = function(values, self.rows)
        except Exception as error:
            raise InputError(f"The function failed for {self.title}: {type(error).__name__}: {error}") from error
        if not isinstance(result, Mapping):
            return None, [self._number(result, "It")]
        if not result:
            raise InputError(f"The function returned an empty dict for {self.title}.")
        return tuple(result), [self._number(value, f"Its '{key}'") for key, value in result.items()]

    def _number(self, value: Any, what: str) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Real | np.bool_):
            return float(value)
        shape = f" of shape {value.shape}" if hasattr(value, "shape") else ""
        raise InputError(
            f"The function must return a number or a dict of numbers. {what} was of type {type(value).__name__}{shape} "
            f"for {self.title}."
        )

    def require_same(self, names: Names, first: Names) -> None:
        if names != first:
            now, before = ("one number" if one is None else f"the keys {quoted(one, 10)}" for one in (names, first))
            raise InputError(
                f"The function returned {now} for {self.title}, but {before} before. They must not change."
            )


@dataclass(frozen=True)
class _Reducer:
    """Takes a batch of draws (rows, draws) to the names of the results, and their values (groups, names, draws)."""

    function: Function
    groups: Sequence[_Group]

    def __call__(self, drawn: Array) -> tuple[Names, Array]:
        results = [
            [group.evaluate(self.function, values) for values in np.ascontiguousarray(drawn[group.places].T)]
            for group in self.groups
        ]
        first = results[0][0][0]
        for group, own in zip(self.groups, results, strict=True):
            for names, _ in own:
                group.require_same(names, first)
        return first, np.array([[values for _, values in own] for own in results]).transpose(0, 2, 1)


def derive(
    fit: Fit,
    function: Function,
    new: Any = None,
    by: By = None,
    *,
    kind: str = "response",
    terms: Sequence[str] | None = None,
    part: str | None = None,
    draws: int = 1000,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Any quantity that follows from the predictions: its median as `estimate`, with `se`, `lower` and `upper`.

    Args:
        fit: Any fit.
        function: Called as `function(values, rows)` with one joint draw at a group's rows, as an array, and those rows
            as a frame. It returns a number; or a dict of numbers, whose keys become a level of the result's index.
        new: The rows, as a table or a grid; by default those of the fit.
        by: A column of `new`, or several. Without it, all rows are one group.
        kind: "link", "response" or "observation", as in `Fit.predict_draws`.
        terms: The latent terms to keep, as in `predict`.
        part: One part in place of the whole response, as in `predict`.
        draws: The number of joint draws.
        alpha: One minus the level of the limits.
        seed: For the draws.
        n_jobs: The number of processes for the draws and the function.
        executor: A Dask client or a `concurrent.futures.Executor` to run them on.
    """
    checked(fit)
    rng, workers, names = generator(seed), Workers(n_jobs, executor, progress), names_of(by)
    if not callable(function):
        raise InputError(f"function must be a function of the values and the rows, not a {type(function).__name__}.")
    check_alpha(alpha)
    check_count("draws", draws, 2)
    whole = WholeRows.of(fit, new, kind, terms, part)
    rows = whole.rows
    codes, index = find_groups(rows, names, "value")
    memory.require(24.0 * len(index) * draws, f"{draws:,} draws for {len(index):,} groups", "Ask for fewer of either.")
    members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    titles = [f"the group {quoted([label])}" for label in index] if names else ["the one group of all rows"]
    groups = [_Group(title, places, rows.iloc[places]) for title, places in zip(titles, members, strict=True)]

    batches = whole.drawing.map(_Reducer(function, groups), draws, rng, workers)
    keys = batches[0][0]
    for later, _ in batches:
        groups[0].require_same(later, keys)
    drawn = np.concatenate([values for _, values in batches], axis=2).reshape(-1, draws)
    return _summarize(
        drawn, _with_keys(index, keys) if names or keys is None else pd.Index(keys, name="quantity"), alpha
    )


def _with_keys(index: pd.Index, keys: Names) -> pd.Index:
    if keys is None:
        return index
    levels = [index.get_level_values(level).repeat(len(keys)) for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(keys * len(index), name="quantity")])


def _summarize(drawn: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Return the table, from the draws (quantities, draws). One with any draw that is NaN is NaN."""
    if (lost := np.isnan(drawn).any(axis=1)).any():
        warn(f"The function gave NaN in some draws for {quoted(index[lost])}, so that result is NaN.", DataWarning)
    with np.errstate(all="ignore"):
        median, lower, upper = np.quantile(drawn, [0.5, alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")
        return pd.DataFrame(np.column_stack([median, drawn.std(axis=1, ddof=1), lower, upper]), index, COLUMNS)
