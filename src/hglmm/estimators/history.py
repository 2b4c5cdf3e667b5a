"""The log of a fit: each attempt that was made, and why the next one followed."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace

import pandas as pd

from hglmm.base import work


@dataclass(frozen=True)
class Attempt:
    """One row of `Fit.history`, which describes the fields."""

    step: str
    approximation: str
    solver: str
    evaluations: int
    llf: float | None
    converged: bool
    next: str = ""
    work: float = 0.0


class History:
    """The attempts on one block of observations, in order."""

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []
        self.has_untried_starts = False
        """Whether the work ran out in the last round of further starts."""
        self._spent = work.spent()

    def add(self, attempt: Attempt) -> None:
        """Log an attempt, with the work since the last one."""
        before, self._spent = self._spent, work.spent()
        self.attempts.append(replace(attempt, work=(self._spent - before) / work.SECOND))

    def explain(self, reason: str) -> None:
        """Say why the fit goes on as it does after the last attempt."""
        if self.attempts:
            last = self.attempts[-1]
            self.attempts[-1] = replace(last, next=f"{last.next} {reason}".strip())


def as_frame(attempts_by_block: dict[str, Sequence[Attempt]]) -> pd.DataFrame:
    rows = [(block, *astuple(attempt)) for block, attempts in attempts_by_block.items() for attempt in attempts]
    table = pd.DataFrame(rows, columns=["part", *(item.name for item in fields(Attempt))])
    return table.astype({"evaluations": int, "llf": float, "converged": bool, "work": float})
