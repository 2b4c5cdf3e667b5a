"""Distributions that scipy lacks or is slow at: counts from a table of their masses, and quantiles by a search."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Index, spans

_CELLS = 500_000
"""Entries of a table in one pass, to bound memory."""
_KEPT_CELLS = 20_000_000
"""The most entries that are cached between calls."""
_MOST_STEPS = 200
"""The limit on each stage of the search for a root."""
_PRECISION = 1e-10
"""The search ends when its bracket is this share of its first width, or the function is this near zero."""


class Tabulated:
    """A distribution of counts, computed from a table of its probabilities.

    `log_mass(y, *arguments)` must leave next to nothing outside the window from `low` to `high`. Outside it a tail is
    summed as a geometric series, so that it keeps its order of magnitude. All arrays broadcast, and a "place" is an
    index into their flattened form.
    """

    def __init__(
        self, log_mass: Callable[..., Array], low: Array, high: Array, arguments: Sequence[Array | float]
    ) -> None:
        arrays = np.broadcast_arrays(np.floor(low), np.ceil(high), *arguments)
        self._log_mass = log_mass
        self._shape = arrays[0].shape
        self._low, self._high, *self._arguments = (array.ravel() for array in arrays)
        self._cached_tables = list(self._build_tables()) if (self._high - self._low).sum() < _KEPT_CELLS / 4 else None

    def _masses(self, places: Index, y: Array) -> Array:
        """Return P(Y = y) for the counts y, (places, k)."""
        with np.errstate(all="ignore"):
            logs = self._log_mass(np.maximum(y, 0), *(one[places, None] for one in self._arguments))
        return np.where(y < 0, 0, np.exp(np.nan_to_num(logs, nan=-np.inf)))

    def _mass_beyond(self, places: Index, y: Array, step: int) -> Array:
        """Return the probability of y and of all counts further in the direction of `step`, as a geometric series."""
        near, far = self._masses(places, y[:, None] + np.array([0, step])).T
        return near / (1 - np.minimum(far / np.maximum(near, 1e-300), 1 - 1e-6))

    def _build_tables(self) -> Iterator[tuple[Index, Array, Array]]:
        """Yield batches of places, with P(Y ≤ y) and P(Y > y) for each count y of their windows."""
        levels = np.ceil(2 * np.log2(self._high - self._low + 2))
        for level in np.unique(levels):
            chosen = np.flatnonzero(levels == level)
            width = int(2 ** (level / 2))
            for batch in spans(len(chosen), _CELLS // width):
                places = chosen[batch]
                low = self._low[places]
                work.spend(10 * work.CALL + 60 * work.ENTRY * len(places) * width)
                masses = self._masses(places, low[:, None] + np.arange(width))
                above = np.column_stack([masses[:, 1:], self._mass_beyond(places, low + width, 1)])
                below = masses.cumsum(axis=1) + self._mass_beyond(places, low - 1, -1)[:, None]
                yield places, np.minimum(below, 1), np.minimum(above[:, ::-1].cumsum(axis=1)[:, ::-1], 1)

    def _look_up(self, given: Array | float, read: Callable[[Index, Array, Array, Array], Array]) -> Array:
        """Apply `read` to the tables and the `given` values, which may have more columns than the distribution has."""
        shape = np.broadcast_shapes(np.shape(given), self._shape)
        flat = np.broadcast_to(given, shape).reshape(len(self._low), -1)
        found = np.empty(flat.shape)
        for places, below, above in self._cached_tables or self._build_tables():
            for column in range(flat.shape[1]):
                found[places, column] = read(places, below, above, flat[places, column])
        return found.reshape(shape)

    def _tail(self, y: Array, *, upper: bool) -> Array:
        """Return P(Y > y) if `upper`, or else P(Y ≤ y)."""

        def read(places: Index, below: Array, above: Array, y: Array) -> Array:
            table = above if upper else below
            columns = np.floor(y) - self._low[places]
            found = table[np.arange(len(y)), np.clip(columns, 0, table.shape[1] - 1).astype(np.intp)]
            before = columns < 0
            if before.any():
                tail = self._mass_beyond(places[before], _whole_count(y[before]), step=-1)
                found[before] = 1 - tail if upper else tail
            after = columns >= table.shape[1]
            if after.any():
                tail = self._mass_beyond(places[after], _whole_count(y[after]) + 1, step=1)
                found[after] = tail if upper else 1 - tail
            return found

        return self._look_up(y, read)

    def cdf(self, y: Array) -> Array:
        return self._tail(y, upper=False)

    def sf(self, y: Array) -> Array:
        return self._tail(y, upper=True)

    def _quantile(self, places: Index, too_small: Array) -> Array:
        """Return the first count of each window that is not marked as `too_small`."""
        return np.minimum(self._low[places] + too_small.sum(axis=1), self._high[places])

    def ppf(self, probability: Array | float) -> Array:
        return self._look_up(probability, lambda places, below, _, p: self._quantile(places, below < p[:, None]))

    def isf(self, tail: Array) -> Array:
        return self._look_up(tail, lambda places, _, above, p: self._quantile(places, above > p[:, None]))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))


def _whole_count(y: Array) -> Array:
    """Round y down to a finite count, or to −1 if it is negative."""
    return np.floor(np.clip(y, -1, 1e15))


def root(excess: Callable[[Array], Array], low: Array, high: Array, precision: float = _PRECISION) -> Array:
    """Return the point at which an increasing function crosses zero, for each entry.

    The bracket is widened until it holds that point, and then closed by the Illinois rule. Entries that are done
    are NaN in what the function gets, so that it can skip them.
    """
    width = high - low
    under, over = excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        down, up = under >= 0, over < 0
        if not (down | up).any():
            break
        probe = np.where(down, low - 2 * (high - low), np.where(up, high + 2 * (high - low), np.nan))
        found = excess(probe)
        low, under, high, over = np.where(
            down, [probe, found, low, under], np.where(up, [high, over, probe, found], [low, under, high, over])
        )
    last_side = np.zeros(np.shape(low))
    for _ in range(_MOST_STEPS):
        is_open = (high - low > precision * width) & (over > precision)
        if not is_open.any():
            break
        middle = np.clip(np.nan_to_num((low * over - high * under) / (over - under), nan=0), low, high)
        found = excess(np.where(is_open, middle, np.nan))
        side = np.where(found >= -precision, 1.0, -1.0)
        # The value at an end that stays twice running is halved, so that both ends converge.
        damping = np.where(side == last_side, 0.5, 1.0)
        closer = np.where(side > 0, [low, damping * under, middle, found], [middle, found, high, damping * over])
        low, under, high, over = np.where(is_open, closer, [low, under, high, over])
        last_side = side
    return high
