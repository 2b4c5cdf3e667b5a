"""The slope of each row's log density, interpolated in a table, for families that sum a series to find it."""

from collections.abc import Callable

import numpy as np

from hglmm.base.arrays import Array

_REACH = 6.0
"""The table spans so many standard deviations on each side. Beyond that, its end pieces go on as straight lines."""
_NODES = 257


class SlopeTable:
    """Stands for `slopes`, a function of deviations (n, k) from the rows' means. Those have the `spreads` (n,)."""

    def __init__(self, slopes: Callable[[Array], Array], spreads: Array) -> None:
        self._step = 2 * _REACH * np.maximum(spreads, 1e-150)[:, None] / (_NODES - 1)
        with np.errstate(all="ignore"):
            self._table = slopes(self._step * (np.arange(_NODES) - _NODES // 2))

    def __call__(self, deviations: Array) -> Array:
        position = deviations / self._step + _NODES // 2
        left = np.clip(np.nan_to_num(position), 0, _NODES - 2).astype(np.intp)
        below, above = (np.take_along_axis(self._table, node, axis=1) for node in (left, left + 1))
        return below + (position - left) * (above - below)
