"""Who may use the cores: NumPy's BLAS, SciPy's BLAS, or our own loops."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

import threadpoolctl

if TYPE_CHECKING:
    from threadpoolctl import LibController

Item = TypeVar("Item")
Result = TypeVar("Result")

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)
_lock = threading.RLock()


def _choose_setter(library: "LibController") -> Callable[[int], object]:
    """Return a function that sets the library's limit on threads.

    For OpenBLAS, threadpoolctl 3.8's public setter heeds only the first thread that ever called it. So the private
    one is preferred, if it exists and takes a limit.
    """
    limit = library.get_num_threads()
    with suppress(Exception):
        library._real_set_num_threads(limit)
        if library.get_num_threads() == limit:
            return library._real_set_num_threads
    library.set_num_threads(limit)  # If this fails too, it must do so now and not within a fit.
    return library.set_num_threads


class _Blas:
    """One library, and the limits that threads have asked of it. Hold `_lock` to use it.

    Where one limit serves the whole process, the lowest that any thread asks for holds, and the last thread to leave
    restores the user's own.
    """

    def __init__(self, library: "LibController", spare: bool) -> None:
        self.spare = spare
        """Whether this is NumPy's own BLAS, loaded beside SciPy's."""
        self._get: Callable[[], int] = library.get_num_threads
        self._set = _choose_setter(library)
        one_pool = library.internal_api == "openblas" and getattr(library, "threading_layer", None) != "openmp"
        self._shared = one_pool or self._limit_crosses_threads()
        self._asked: dict[int, list[int]] = {}
        """For each thread, its nested limits."""
        self._before: dict[int | None, int] = {}
        """The user's own limit: for each thread, or under None for the process."""

    def _limit_crosses_threads(self) -> bool:
        """Whether a limit set in one thread holds in another. It is tried, since builds and versions differ."""
        before = self._get()
        other = threading.Thread(target=self._set, args=(2 if before == 1 else 1,))
        other.start()
        other.join()
        crosses = self._get() != before
        if crosses:
            self._set(before)
        return crosses

    def users_limit(self, thread: int) -> int:
        return self._before.get(None if self._shared else thread) or self._get()

    def enter(self, thread: int, limit: int) -> None:
        self._before[None if self._shared else thread] = self.users_limit(thread)
        self._asked.setdefault(thread, []).append(limit)
        self._apply(thread)

    def leave(self, thread: int) -> None:
        self._asked[thread].pop()
        if not self._asked[thread]:
            del self._asked[thread]
        self._apply(thread)

    def keep_only(self, thread: int) -> None:
        self._asked = {one: limits for one, limits in self._asked.items() if one == thread}
        self._before = {one: limit for one, limit in self._before.items() if one in (thread, None)}
        if self._before:
            self._apply(thread)

    def _apply(self, thread: int) -> None:
        limits = [asked[-1] for one, asked in self._asked.items() if self._shared or one == thread]
        self._set(min(limits) if limits else self._before.pop(None if self._shared else thread))


@cache
def _libraries() -> list[_Blas]:
    """Return the BLAS libraries that can be controlled. With none, BLAS keeps its own limit."""
    import_module("scipy.linalg")  # The controller sees only libraries that are loaded.

    # A change in threadpoolctl's controllers can raise anything, and must cost only speed.
    try:
        found = list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)
    except Exception:
        return []
    libraries = []
    for library in found:
        with suppress(Exception):
            is_numpys = "numpy" in os.path.basename(os.path.dirname(library.filepath))
            if library.get_num_threads() >= 1:
                libraries.append(_Blas(library, spare=len(found) > 1 and is_numpys))
    return libraries


def _after_fork() -> None:
    """Drop the limits of the other threads, which do not survive a fork."""
    global _lock
    _lock = threading.RLock()
    if _libraries.cache_info().currsize:
        for library in _libraries():
            library.keep_only(threading.get_ident())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_after_fork
    )


@cache
def _cores_without_blas() -> int:
    """Return the cores of this machine or container, or the user's own limit, where no BLAS can say."""
    import joblib

    asked = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    return min([joblib.cpu_count(), *(int(one) for one in asked if one.isdecimal() and int(one))])


def cores() -> int:
    """The threads that a computation may use. It follows the user's own limit on BLAS."""
    if allowed := _allowed.get():
        return allowed
    with _lock:
        return (
            max((library.users_limit(threading.get_ident()) for library in _libraries()), default=0)
            or _cores_without_blas()
        )


@contextmanager
def blas_threads(parallel: bool) -> Iterator[None]:
    """Give the cores to SciPy's BLAS or to none: NumPy brings a second BLAS, and two pools fight."""
    count = cores()
    thread = threading.get_ident()
    with _lock:
        libraries = _libraries()
        for library in libraries:
            library.enter(thread, count if parallel and not library.spare else 1)
    token = _allowed.set(count)
    try:
        yield
    finally:
        with _lock:
            for library in libraries:
                library.leave(thread)
        _allowed.reset(token)


@contextmanager
def one_core() -> Iterator[None]:
    """Limit BLAS and our own loops to one thread, for work that already runs once on every core."""
    token = _allowed.set(1)
    try:
        with blas_threads(parallel=False):
            yield
    finally:
        _allowed.reset(token)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. Threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="hglmm")


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], parallel: bool = True) -> list[Result]:
    """Return the result of `work` on each item, in order, using threads. It must release the GIL to gain anything."""
    count = min(cores(), len(items)) if parallel else 1
    if count <= 1:
        return [work(item) for item in items]

    def share(first: int) -> list[Result]:
        with one_core():
            return [work(item) for item in items[first::count]]

    others = [_pool(os.getpid()).submit(copy_context().run, share, first) for first in range(1, count)]
    try:
        own = share(0)
    finally:
        wait(others)
    shares = [own, *(other.result() for other in others)]
    return [shares[place % count][place // count] for place in range(len(items))]


def first_then_in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield the result of `work` on each item, in order. The first runs alone, and so fills any caches of the rest."""
    yield from map(work, items[:1])
    for start in range(1, len(items), cores()):
        yield from in_threads(work, items[start : start + cores()])
