"""Loops compiled by numba. Nothing imports this package until a model needs it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# Sums may be reordered, but NaN and infinity keep their meaning: failed pivots are found by them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_CACHE_METHODS = ("load_overload", "save_overload", "flush")
"""What `_Tolerant` needs of numba's cache."""


class _Tolerant:
    """A mixin for numba's cache. A cache only saves time, so a full disk or a damaged file must not stop a fit."""

    flush: Callable[[], None]

    def load_overload(self, *args: object, **kwargs: object) -> object:
        try:
            return super().load_overload(*args, **kwargs)  # type: ignore[misc]
        except Exception:  # A damaged pickle can raise anything.
            with suppress(Exception):
                self.flush()  # An empty index lets the next save mend the cache.
            return None

    def save_overload(self, *args: object, **kwargs: object) -> None:
        try:
            super().save_overload(*args, **kwargs)  # type: ignore[misc]
        except Exception:
            # The index is written first, and may now point to the code of an older source.
            with suppress(Exception):
                self.flush()


def _attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Do what `cache=True` does, with a cache that tolerates faults. All of this is private to numba."""
    from numba.core.caching import FunctionCache, NullCache

    has_methods = all(hasattr(FunctionCache, name) for name in _CACHE_METHODS)
    if has_methods and isinstance(dispatcher._cache, NullCache):
        tolerant_cache = type("TolerantCache", (_Tolerant, FunctionCache), {})
        dispatcher._cache = tolerant_cache(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, and cache the code on disk where that is possible."""
    dispatcher = numba.njit(function, **_OPTIONS)
    # With no writable directory, or a numba whose internals differ, each process compiles afresh.
    with suppress(Exception):
        _attach_cache(dispatcher, function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the body of each kernel that calls it.

    It must be in its callers' file, the only one that numba checks when it judges whether their cache is current.
    """
    # LLVM inlines it. numba's own inline="always" is up to a third slower in these kernels.
    return numba.njit(function, forceinline=True, **_OPTIONS)
