"""Refusing work that would not fit in memory, before any of it is allocated."""

import ctypes
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from hglmm.base.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16e9
"""The memory of a machine that does not report its own."""
_USABLE_SHARE = 0.8
"""The rest is left to the interpreter and to other programs."""


class TooLargeError(InputError):
    """A model or a file would not fit in this machine's memory."""


def _from_sysconf() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _from_windows() -> int:
    # MEMORYSTATUSEX is eight 64-bit words. The first begins with its own length, and the second is the physical memory.
    status = (ctypes.c_uint64 * 8)(64)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # type: ignore[attr-defined]
        raise OSError
    return int(status[1])


def _from_proc() -> int:
    return 1024 * int(Path("/proc/meminfo").read_text().split("MemTotal:")[1].split()[0])


@cache
def _installed() -> float:
    limits = []
    for ask in (_from_sysconf, _from_windows, _from_proc):
        with suppress(AttributeError, ValueError, OSError, IndexError):
            limits.append(ask())
            break
    for file in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def _left_under_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` leave, beyond what the process has already taken."""
    try:
        import resource
    except ImportError:
        return math.inf
    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left


def budget() -> float:
    """The bytes that one fit may use: most of what the machine, its container and the process's limits allow."""
    return _USABLE_SHARE * min(_installed(), _left_under_ulimit())


def require(size: float, what: str, remedy: str) -> None:
    """Raise TooLargeError unless `size` bytes fit in the budget."""
    if size > budget():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {budget() / 1e9:,.1f} GB are available. "
            + remedy
        )
