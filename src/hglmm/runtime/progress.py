"""A progress line on standard error, for work that turns out to be long."""

import sys
import time
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_PATIENCE = 2.0
"""The seconds before a progress line appears unasked."""
_current: ContextVar["Progress | None"] = ContextVar("current", default=None)


def report_status(status: str) -> None:
    """Show how far a long step has come, if some progress line is watching this thread."""
    if watching := _current.get():
        watching.advance(status, 0)


class Progress:
    """A progress line. With `shown=None` it appears on a terminal after a couple of seconds; with True, at once."""

    def __init__(self, title: str, shown: bool | None = None, total: int | None = None) -> None:
        self._title = title
        self._total = total
        self._done = 0
        self._enabled = bool(sys.stderr and sys.stderr.isatty()) if shown is None else shown
        self._from = time.monotonic() + (0 if shown else _PATIENCE)
        self._display: rich.progress.Progress | None = None

    def __enter__(self) -> "Progress":
        self._token = _current.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._token)
        if self._display:
            self._display.stop()

    def advance(self, status: str = "", steps: int = 1) -> None:
        self._done += steps
        if not self._enabled or time.monotonic() < self._from:
            return
        if self._display is None:
            from rich import console, progress

            screen = console.Console(stderr=True)
            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(20),
                progress.TextColumn("{task.completed:,}" + (f" of {self._total:,}" if self._total else "")),
                progress.TimeElapsedColumn(),
                console=screen,
                transient=screen.is_terminal,
                redirect_stdout=False,
            )
            self._display.add_task(self._title, total=self._total)
            self._display.start()
        description = f"{self._title}: {status}" if status else self._title
        self._display.update(self._display.task_ids[0], completed=self._done, description=description)
