"""The components of a posterior that is a mixture over values of the hyperparameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hglmm.base.arrays import Array
from hglmm.likelihood.conditional import Conditional


@dataclass(frozen=True)
class Components:
    """`make` gives the component with each of the `weights`, and may build it anew each time.

    If some components hold `sample_size` draws each (`Conditional.shifts`), all the weights are equal.
    """

    weights: Array
    make: Callable[[int], Conditional]
    sample_size: int = 0

    @classmethod
    def of(cls, conditionals: Sequence[Conditional]) -> "Components":
        """Return these as equally likely components."""
        sample_size = max(len(one.shifts or ()) for one in conditionals)
        return cls(np.full(len(conditionals), 1 / len(conditionals)), conditionals.__getitem__, sample_size)

    def __len__(self) -> int:
        return len(self.weights)

    def __iter__(self) -> Iterator[Conditional]:
        return map(self.make, range(len(self)))


def systematic_sample(weights: Array, count: int, start: float) -> Array:
    """Return `count` places in order, each as often as its weight calls for, to within one. `start` is in [0, 1)."""
    ends = weights.cumsum()
    return np.minimum(np.searchsorted(ends, (np.arange(count) + start) / count * ends[-1], "right"), len(weights) - 1)
