"""The log of a fit: each attempt that was made, and why the next one followed."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace

import pandas as pd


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


class History:
    """The attempts on one block of observations, in order."""

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []

    def add(self, attempt: Attempt) -> None:
        self.attempts.append(attempt)

    def explain(self, reason: str) -> None:
        """Say why the fit goes on as it does after the last attempt."""
        if self.attempts:
            last = self.attempts[-1]
            self.attempts[-1] = replace(last, next=f"{last.next} {reason}".strip())


def as_frame(attempts_by_block: dict[str, Sequence[Attempt]]) -> pd.DataFrame:
    rows = [(block, *astuple(attempt)) for block, attempts in attempts_by_block.items() for attempt in attempts]
    table = pd.DataFrame(rows, columns=["part", *(item.name for item in fields(Attempt))])
    return table.astype({"evaluations": int, "llf": float, "converged": bool})
