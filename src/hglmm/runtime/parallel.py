"""Repeated work: in this process, on joblib's workers, or on the user's Dask client or executor.

Each task runs on one core and must depend on its item alone, so the results are the same however they are run.
"""

import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import numpy as np

from hglmm.base.errors import ConvergenceWarning, InputError, warn
from hglmm.runtime.progress import Progress
from hglmm.runtime.threads import blas_threads, first_then_in_threads, one_core

Work = Callable[[Any], object]
Batch = list[tuple[int, object]]
"""Items, or their results, each with its place."""

_BATCHES = 100
"""The most batches for workers that can keep the data between them."""
_PLAIN_BATCHES = 16
"""A plain executor has nowhere to keep the data, so it gets few batches, each with a copy."""
_LEAST_PIECE = 10_000
"""The fewest bytes in a piece of the data that is sent to Dask."""
_received = threading.local()


class Executor(Protocol):
    """A Dask client or a `concurrent.futures.Executor`."""

    @property
    def submit(self) -> Callable[..., Any]: ...


@dataclass(frozen=True)
class Failure:
    """The result of a task that failed on its model or its data."""

    reason: str


def _attempt(work: Work, item: object) -> object:
    with one_core():
        try:
            return work(item)
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Failure(str(error))


def _joined(*pieces: bytes) -> bytes:
    return b"".join(pieces)


def _run_batch(token: str, parcel: bytes | Path, batch: Batch) -> Batch:
    """Run a batch on a worker, which unpacks the work and its data only once."""
    if getattr(_received, "token", None) != token:
        _received.work = cloudpickle.loads(parcel.read_bytes() if isinstance(parcel, Path) else parcel)
        _received.token = token
    return [(place, _attempt(_received.work, item)) for place, item in batch]


@dataclass(frozen=True)
class Workers:
    """Where repeated tasks run, and whether their progress is shown."""

    n_jobs: int | None = 1
    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.n_jobs is not None and not (isinstance(self.n_jobs, int | np.integer) and self.n_jobs):
            raise InputError(f"n_jobs must be a number of processes, or -1 for one on each core, not {self.n_jobs!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a Dask client or a concurrent.futures.Executor.")

    def map(self, title: str, work: Work, items: Sequence[object]) -> list[Any]:
        """Run `work`, which carries the data, on each item. A task that fails gives a `Failure`."""
        results: list[object] = [None] * len(items)
        with Progress(title, self.progress, len(items)) as shown, one_core():
            for finished in self._finished(work, list(enumerate(items))):
                for place, result in finished:
                    results[place] = result
                shown.advance(steps=len(finished))
        return results

    def map_all(
        self, title: str, work: Work, items: Sequence[object], *, threaded: bool = False, side_by_side: bool = False
    ) -> list[Any]:
        """Run `work` on each item, and raise InputError if any task fails.

        If `threaded`, tasks that run in this process may use all cores, which can change their last digits. If
        `side_by_side`, they may also run at once, in threads.
        """
        if not self._is_serial:
            results = self.map(title, work, items)
            for result in results:
                if isinstance(result, Failure):
                    raise InputError(result.reason)
            return results
        results = []
        with Progress(title, self.progress, len(items)) as shown, blas_threads(threaded):
            for result in first_then_in_threads(work, items) if side_by_side else map(work, items):
                results.append(result)
                shown.advance()
        return results

    @property
    def _is_serial(self) -> bool:
        return self.executor is None and self.n_jobs in (None, 1)

    def _finished(self, work: Work, tasks: Batch) -> Iterator[Batch]:
        if self._is_serial:
            return ([(place, _attempt(work, item))] for place, item in tasks)
        run = self._on_joblib if self.executor is None else partial(self._on_executor, self.executor)
        keeps_data = self.executor is None or hasattr(self.executor, "scatter")
        count = min(len(tasks), _BATCHES if keeps_data else _PLAIN_BATCHES)
        return run(uuid.uuid4().hex, cloudpickle.dumps(work), [tasks[first::count] for first in range(count)])

    def _on_joblib(self, token: str, parcel: bytes, batches: list[Batch]) -> Iterator[Batch]:
        import joblib

        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / token
            file.write_bytes(parcel)
            calls = (joblib.delayed(_run_batch)(token, file, batch) for batch in batches)
            yield from joblib.Parallel(self.n_jobs, "loky", return_as="generator_unordered", batch_size=1)(calls)

    def _send_to_cluster(self, client: Executor, token: str, parcel: bytes) -> Any:
        """Send the data to Dask as a task's result, which, unlike scattered data, outlives a worker.

        The future that is returned stands for the parcel: Dask hands a task the bytes in its place.
        """
        import dask.config
        from dask.utils import parse_bytes

        # Dask warns of any one task above this size, so the data travel in pieces.
        large = parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold", "10MB"))
        size = max(large // 2, _LEAST_PIECE)
        pieces = [
            client.submit(bytes, parcel[first : first + size], key=f"hglmm-piece-{token}-{first}")
            for first in range(0, len(parcel), size)
        ]
        return client.submit(_joined, *pieces, key=f"hglmm-data-{token}")

    def _on_executor(self, executor: Executor, token: str, parcel: bytes, batches: list[Batch]) -> Iterator[Batch]:
        finishing: Callable[..., Iterator[Any]] = as_completed
        if hasattr(executor, "scatter"):
            import distributed

            finishing = partial(distributed.as_completed, loop=getattr(executor, "loop", None))
            parcel = self._send_to_cluster(executor, token, parcel)
        futures = [executor.submit(_run_batch, token, parcel, batch) for batch in batches]
        try:
            for future in finishing(futures):
                yield future.result()
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()


def count_failures(results: Sequence[object], what: str) -> int:
    """Warn of the tasks that failed, or raise if all did."""
    failed = [result for result in results if isinstance(result, Failure)]
    if failed and len(failed) == len(results):
        raise InputError(f"All {len(results)} {what} failed. The first: {failed[0].reason}")
    if failed:
        message = f"{len(failed)} of {len(results)} {what} failed, and are left out. The first: {failed[0].reason}"
        warn(message, ConvergenceWarning)
    return len(failed)
