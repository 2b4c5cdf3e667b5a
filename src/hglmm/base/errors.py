"""Errors and warnings, and the wording that their messages share."""

import difflib
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """The data, the formula or an option is at fault. The message names the cause and a remedy."""


class UnavailableError(InputError, AttributeError):
    """The estimator that made this fit cannot give what was asked for."""


class UnfittableError(InputError):
    """The model's likelihood cannot be evaluated on these data."""


class DataWarning(UserWarning):
    """Something about the data that the user should check."""


class ConvergenceWarning(UserWarning):
    """Some estimates may not be trustworthy."""


class InfeasibleError(ArithmeticError):
    """The model cannot be evaluated at these parameters; a search steps back from them."""


class RoughFactorError(InfeasibleError):
    """An incomplete factor broke down, or is too far from the matrix to stand for it."""


_INTERNAL_MODULES = ("hglmm.", "functools", "contextlib")
"""The modules whose frames lie between a user's call and a warning."""
_quiet = ContextVar("quiet", default=False)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Silence our own warnings in this thread alone. The filters of `warnings` belong to the whole process."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    if _quiet.get():
        return
    # Without this private function of CPython's, the warning points here.
    frame = sys._getframe() if hasattr(sys, "_getframe") else None
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def escape_unprintable(text: str) -> str:
    """Escape the characters that no font draws, and that SVG and HTML forbid."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def listing(items: Iterable[object], most: int = 5, width: int = 80) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item)[:width] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(items: Iterable[object], most: int = 5) -> str:
    return listing((f"'{item}'" for item in items), most)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_at(labels: Iterable[object]) -> str:
    labels = list(dict.fromkeys(labels))
    return f"row{'' if len(labels) == 1 else 's'} {listing(labels)}"


_SYNONYMS = {
    **dict.fromkeys(("nbinom2", "nbinomial", "negbin", "nb"), "negative_binomial"),
    "normal": "gaussian",
    "bernoulli": "binomial",
    "beta_family": "beta",
}
"""What other packages call things."""


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    names = [str(item) for item in valid]
    folded = {item.casefold(): item for item in names}
    folded |= {other: own for other, own in _SYNONYMS.items() if own in names}
    close = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1)
    hint = f" Did you mean '{folded[close[0]]}'?" if close else ""
    choices = f" The choices are {quoted(names, 20)}." if names else " There are none to choose from."
    return InputError(f"Unknown {kind} {quoted([name])}.{hint}{choices}")


def choose(kind: str, name: object, valid: Iterable[str]) -> str:
    """Return `name` if it is among the `valid` ones, or raise InputError."""
    valid = list(valid)
    if not isinstance(name, str) or name not in valid:
        raise unknown(kind, name, valid)
    return name


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}: 0.05 gives 95% limits.")


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise InputError with the `extra` that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This needs {module}. Install hglmm with its extra '{extra}', or 'all'.") from None
