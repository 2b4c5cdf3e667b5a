"""Searches from further starts, each given up as soon as it can no longer beat the best."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from hglmm.base import work
from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.search.trust_region import Function, Minimum, minimize

Anchor = TypeVar("Anchor")
Try = tuple[Iterable[Values], float]
"""Variants of one start, and a margin. The search is from the first whose value is within the margin of the best."""

_FIRST_RADIUS = 0.5
"""A further start is meant to explore its own basin, so its first step is short."""
_CLEARLY_LOWER = 2e-3
"""What a rival must gain on a search that converged."""
_AS_LOW = -1e-4
"""What a rival that converged must gain on a search that did not: it may be slightly higher."""
_SAME_POINT = 0.08
"""A distance, in each coordinate, within which a search is bound for the best point."""
_BOWL_DEPTH = 2.0
"""How far above the best point its quadratic model is trusted."""
_BOWL_AGREEMENT = 0.3
"""The relative error within which that model must predict a rival's height."""
_STALLED_SHARE = 0.003
"""A search has met a worse minimum if it promises less than this share of its lag, and less than `_STALLED_GAIN`."""
_STALLED_GAIN = 0.02


class Restartable(Function, Protocol[Anchor]):
    """A function with a state, such as an inner optimum, that the path of a search can change."""

    def place(self, values: Values) -> Array:
        """Return the coordinates of these named values."""

    def anchor(self, x: Array) -> Anchor:
        """Return the function's state at x."""

    def return_to(self, x: Array, anchor: Anchor) -> None:
        """Restore the state that `anchor` gave at x."""

    def is_degenerate(self, x: Array | None = None) -> bool:
        """Whether a search should be abandoned at x, or by default at the last point."""

    def is_spurious(self, x: Array) -> bool:
        """Whether a minimum at x must be refused, however low it is."""


def search_from_starts(function: Restartable[Anchor], best: Minimum, tries: Iterable[Try], tolerance: float) -> Minimum:
    """Search from each of the `tries`, and return the lowest minimum: `best` itself, unless one ends lower."""
    anchor = function.anchor(best.x)
    for forms, margin in tries:
        with suppress(InfeasibleError):
            x = next((x for x in map(function.place, forms) if function.value(x) < best.value + margin), None)
            if x is not None:
                rival = minimize(function, x, tolerance, _FIRST_RADIUS, partial(_is_hopeless, function, best))
                if rival.value < best.value - _required_gain(best, rival) and not function.is_spurious(rival.x):
                    best, anchor = rival, function.anchor(rival.x)
        function.return_to(best.x, anchor)
    return best


def _required_gain(best: Minimum, rival: Minimum) -> float:
    """Return how much lower than `best` a rival must be to replace it."""
    if best.converged:
        return _CLEARLY_LOWER
    if rival.converged:
        return _AS_LOW
    return 0.0


def _is_hopeless(function: Restartable[Anchor], best: Minimum, x: Array, value: float, gain: float) -> bool:
    """Whether a search is closing in on the best point, or on a worse one."""
    if function.is_degenerate() or work.has_run_out():
        return True
    gap, behind = x - best.x, value - best.value
    near = np.abs(gap)[: function.limited].max(initial=0) < _SAME_POINT
    # In the best point's own bowl, its curvature and this point's both predict the distance between them.
    guesses = gain, gap @ best.hessian @ gap / 2
    inside = 0 < behind < _BOWL_DEPTH and all(abs(guess / behind - 1) < _BOWL_AGREEMENT for guess in guesses)
    stalled = gain < min(_STALLED_SHARE * behind, _STALLED_GAIN)
    return best.converged and behind > -_CLEARLY_LOWER / 2 and bool(near or inside or stalled)
