"""Distributions that scipy lacks or is slow at: counts from a table of their masses, and quantiles by a search."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hglmm.base.arrays import Array, Index, spans

_CELLS, _KEPT_CELLS = 500_000, 20_000_000
"""Entries of a table in one pass; and the most that are kept between calls."""
_MOST_STEPS, _PRECISION = 200, 1e-10
"""Of the search for a root, and the width of its bracket at the end, as a share of the first."""


class Tabulated:
    """Counts whose `log_mass(y, *arguments)` leaves next to nothing outside `low` to `high`. All arrays broadcast.

    Outside that window a tail is summed as a geometric series, so that it keeps its order of magnitude.
    """

    def __init__(
        self, log_mass: Callable[..., Array], low: Array, high: Array, arguments: Sequence[Array | float]
    ) -> None:
        arrays = np.broadcast_arrays(np.floor(low), np.ceil(high), *arguments)
        self._log_mass, self._shape = log_mass, arrays[0].shape
        self._low, self._high, *self._arguments = (array.ravel() for array in arrays)
        self._kept = list(self._made()) if (self._high - self._low).sum() < _KEPT_CELLS / 4 else None

    def _masses(self, places: Index, y: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = self._log_mass(np.maximum(y, 0), *(one[places, None] for one in self._arguments))
        return np.where(y < 0, 0, np.exp(np.nan_to_num(logs, nan=-np.inf)))

    def _beyond(self, places: Index, y: Array, step: int) -> Array:
        """The mass of y, and of all counts further in the direction of `step`."""
        near, far = self._masses(places, y[:, None] + np.array([0, step])).T
        return near / (1 - np.minimum(far / np.maximum(near, 1e-300), 1 - 1e-6))

    def _made(self) -> Iterator[tuple[Index, Array, Array]]:
        """Some places, with the masses up to and above each count of their windows."""
        levels = np.ceil(2 * np.log2(self._high - self._low + 2))
        for level in np.unique(levels):
            chosen, width = np.flatnonzero(levels == level), int(2 ** (level / 2))
            for places in (chosen[part] for part in spans(len(chosen), _CELLS // width)):
                low = self._low[places]
                masses = self._masses(places, low[:, None] + np.arange(width))
                above = np.column_stack([masses[:, 1:], self._beyond(places, low + width, 1)])
                below = masses.cumsum(axis=1) + self._beyond(places, low - 1, -1)[:, None]
                yield places, np.minimum(below, 1), np.minimum(above[:, ::-1].cumsum(axis=1)[:, ::-1], 1)

    def _each(self, given: Array | float, read: Callable[[Index, Array, Array, Array], Array]) -> Array:
        """`given` may have more columns than the distribution has."""
        shape = np.broadcast_shapes(np.shape(given), self._shape)
        flat = np.broadcast_to(given, shape).reshape(len(self._low), -1)
        found = np.empty(flat.shape)
        for places, below, above in self._kept or self._made():
            for column in range(flat.shape[1]):
                found[places, column] = read(places, below, above, flat[places, column])
        return found.reshape(shape)

    def _tail(self, y: Array, upper: bool) -> Array:
        def read(places: Index, below: Array, above: Array, y: Array) -> Array:
            steps, table = np.floor(y) - self._low[places], above if upper else below
            found = table[np.arange(len(y)), np.clip(steps, 0, table.shape[1] - 1).astype(np.intp)]
            for outside, step in ((steps < 0, -1), (steps >= table.shape[1], 1)):
                if outside.any():
                    tail = self._beyond(places[outside], np.floor(np.clip(y[outside], -1, 1e15)) + (step > 0), step)
                    found[outside] = tail if upper == (step > 0) else 1 - tail
            return found

        return self._each(y, read)

    def cdf(self, y: Array) -> Array:
        return self._tail(y, False)

    def sf(self, y: Array) -> Array:
        return self._tail(y, True)

    def _count(self, places: Index, short: Array) -> Array:
        return np.minimum(self._low[places] + short.sum(axis=1), self._high[places])

    def ppf(self, probability: Array | float) -> Array:
        return self._each(probability, lambda places, below, _, p: self._count(places, below < p[:, None]))

    def isf(self, tail: Array) -> Array:
        return self._each(tail, lambda places, _, above, p: self._count(places, above > p[:, None]))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))


def root(excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where an increasing function of each entry crosses zero. The bracket is widened until it holds that point, and
    then closed by the Illinois rule."""
    width, under, over = high - low, excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        down, up = under >= 0, over < 0
        if not (down | up).any():
            break
        probe = np.where(down, low - 2 * (high - low), np.where(up, high + 2 * (high - low), high))
        found = excess(probe)
        low, under, high, over = np.where(
            down, [probe, found, low, under], np.where(up, [high, over, probe, found], [low, under, high, over])
        )
    last = np.zeros(np.shape(low))
    for _ in range(_MOST_STEPS):
        if not ((high - low > _PRECISION * width) & (over > _PRECISION)).any():
            break
        middle = np.clip(np.nan_to_num((low * over - high * under) / (over - under), nan=0), low, high)
        found = excess(middle)
        side = np.where(found >= -_PRECISION, 1.0, -1.0)
        kept = np.where(side == last, 0.5, 1.0)
        low, under, high, over = np.where(
            side > 0, [low, kept * under, middle, found], [middle, found, high, kept * over]
        )
        last = side
    return high
