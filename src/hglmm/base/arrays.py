"""Names for the kinds of array that the package passes around, and small tools for them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hglmm.base.errors import InputError

Array = NDArray[Any]
Index = NDArray[Any]
Values = Mapping[str, float]
"""Hyperparameters by name, on their natural scale."""


def generator(seed: Any) -> np.random.Generator:
    """Return a random generator for the user's `seed`, or raise InputError."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0, a NumPy Generator or None, not {seed!r}.") from None


def spans(size: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `size` items."""
    step = max(1, step)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def by_row(vector: Array, like: Array) -> Array:
    """`vector`, shaped to scale the rows of `like`, which may be a vector or a matrix."""
    return vector if like.ndim == 1 else vector[:, None]


def unique_rows(points: Array) -> tuple[Array, Index]:
    """The distinct rows in lexical order, and the place of each row among them."""
    if points.shape[1] == 1:
        distinct, place = np.unique(points[:, 0], return_inverse=True)
        return distinct[:, None], place
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    first = np.ones(len(points), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    place = np.empty(len(points), np.intp)
    place[order] = np.cumsum(first) - 1
    return ordered[first], place


def ranges(starts: Index, stops: Index) -> tuple[Index, Index]:
    """The integers from each start up to its stop, one run after another, and the run that each belongs to."""
    counts = stops - starts
    runs = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(runs)) + (starts - (np.cumsum(counts) - counts))[runs], runs


class RowFinder:
    """Finds rows of floats among distinct ones."""

    def __init__(self, known: Array) -> None:
        keys = self._keys(known)
        self._order = np.argsort(keys, kind="stable")
        self._sorted = keys[self._order]

    @staticmethod
    def _keys(rows: Array) -> Array:
        rows = np.ascontiguousarray(rows + 0.0)  # Adding zero turns −0.0 into 0.0, whose bytes differ.
        return rows[:, 0] if rows.shape[1] == 1 else rows.view(f"V{8 * rows.shape[1]}")[:, 0]

    def __call__(self, rows: Array) -> Index:
        """Each row's place, or −1."""
        keys = self._keys(rows)
        places = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


def complex_step(function: Callable[[Any], Any], values: Values, names: Iterable[str]) -> dict[str, Array]:
    """The derivatives of an analytic function of `values`, as Im f(v + iε) / ε: exact to rounding at a tiny ε."""
    return {name: np.imag(function({**values, name: values[name] + 1e-30j})) * 1e30 for name in names}


def chain_ends(links: Index) -> Index:
    """Where each chain of links ends: at an item that links to itself."""
    further = links[links]
    while not np.array_equal(further, links):
        links = further
        further = links[links]
    return links
