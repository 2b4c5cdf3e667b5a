"""Searches from further starts, each given up as soon as it can no longer beat the best."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError
from hglmm.search.trust_region import Function, Minimum, minimize

Anchor = TypeVar("Anchor")
Try = tuple[Iterable[Values], float]
"""Forms of one start, and a margin. The search is from the first form whose value is within that of the best."""

_FIRST_RADIUS = 0.5
"""A further start is meant to explore its own basin, so its first step is short."""
_CLEARLY_LOWER, _AS_LOW = 2e-3, -1e-4
"""What a rival must gain on a search that converged, and on one that did not."""
_SAME_POINT = 0.08
"""A distance, in each coordinate, within which a search is bound for the best point."""
_BOWL_DEPTH, _BOWL_AGREEMENT = 2.0, 0.3
"""How far above the best point its quadratic bowl is trusted, and how well it must predict the height."""
_STALLED = (0.003, 0.02)
"""A search that promises less than this share of its lag, and less than this outright, has met a worse minimum."""


class Restartable(Function, Protocol[Anchor]):
    """A function with a state, such as an inner optimum, that the path of a search can change."""

    def place(self, values: Values) -> Array: ...

    def anchor(self, x: Array) -> Anchor: ...

    def return_to(self, x: Array, anchor: Anchor) -> None: ...

    def is_degenerate(self, x: Array | None = None) -> bool: ...

    def is_spurious(self, x: Array) -> bool: ...


def improved(function: Restartable[Anchor], best: Minimum, tries: Iterable[Try], tolerance: float) -> Minimum:
    """`best` itself, unless a search from one of the `tries` ends lower."""
    anchor = function.anchor(best.x)
    for forms, margin in tries:
        with suppress(InfeasibleError):
            x = next((x for x in map(function.place, forms) if function.value(x) < best.value + margin), None)
            if x is not None:
                rival = minimize(function, x, tolerance, _FIRST_RADIUS, partial(_is_hopeless, function, best))
                needed = _CLEARLY_LOWER if best.converged else _AS_LOW * rival.converged
                if rival.value < best.value - needed and not function.is_spurious(rival.x):
                    best, anchor = rival, function.anchor(rival.x)
        function.return_to(best.x, anchor)
    return best


def _is_hopeless(function: Restartable[Anchor], best: Minimum, x: Array, value: float, gain: float) -> bool:
    """Whether a search is closing in on the best point, or on a worse one."""
    if function.is_degenerate():
        return True
    gap, behind = x - best.x, value - best.value
    near = np.abs(gap)[: function.limited].max(initial=0) < _SAME_POINT
    # In the best point's own bowl, its curvature and this point's both predict the distance between them.
    guesses = gain, gap @ best.hessian @ gap / 2
    inside = 0 < behind < _BOWL_DEPTH and all(abs(guess / behind - 1) < _BOWL_AGREEMENT for guess in guesses)
    stalled = gain < min(_STALLED[0] * behind, _STALLED[1])
    return best.converged and behind > -_CLEARLY_LOWER / 2 and bool(near or inside or stalled)
