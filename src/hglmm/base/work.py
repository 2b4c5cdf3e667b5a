"""Counted work: its units, and the meter that lets a fit keep to a budget.

No choice of a method rests on a clock, so the same data give the same fit on a fast machine and on a slow one. The
weights need only be right to a factor of two or so, as they are on any cached processor.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from hglmm.base.errors import InfeasibleError

MULTIPLY = 1.0
"""A multiplication and an addition inside a dense matrix product."""
ENTRY = 20 * MULTIPLY
"""Reading or writing a number in a pass over memory, or over a sparse matrix."""
CALL = 10_000 * ENTRY
"""A step of Python that makes a few calls to NumPy, however small the arrays."""
SECOND = 1e9 * ENTRY
"""About what one core does in a second."""


@dataclass
class Meter:
    """The work that a fit has `spent`. Past the `limit`, its inner loops give up."""

    spent: float = 0.0
    limit: float = math.inf


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered() -> Iterator[None]:
    """Count the work that is done within, from zero."""
    token = _meter.set(Meter())
    try:
        yield
    finally:
        _meter.reset(token)


@contextmanager
def limited_to(limit: float) -> Iterator[None]:
    """Have inner loops give up once the work since `metered` passes `limit`."""
    meter = _meter.get() or Meter()
    before, meter.limit = meter.limit, limit
    try:
        yield
    finally:
        meter.limit = before


def spend(work: float) -> None:
    if meter := _meter.get():
        meter.spent += work


def spent() -> float:
    meter = _meter.get()
    return meter.spent if meter else 0.0


def has_run_out() -> bool:
    meter = _meter.get()
    return bool(meter and meter.spent > meter.limit)


def require_more() -> None:
    """Raise InfeasibleError if the work has run out. A search then ends at the best point that it has."""
    if has_run_out():
        raise InfeasibleError("the budget of work ran out")
