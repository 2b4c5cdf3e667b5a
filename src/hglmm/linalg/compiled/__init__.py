"""Loops compiled by numba. Nothing imports this package until a model needs it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache only saves time, so a full disk or a damaged file must not stop a fit."""

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()  # An empty index lets the next save mend the cache.
            return None

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now point to the code of an older source.
            with suppress(OSError):
                self.flush()


def compiled(function: Callable[..., Any]) -> Any:
    """Compiled on first call and cached on disk, where some directory can be written to."""
    # Sums may be reordered, but NaN and infinity keep their meaning: failed pivots are found by them.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    dispatcher: Any = numba.njit(function, **options)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _OptionalCache(function)  # What cache=True does, which takes no class of ours.
    return dispatcher
