"""Walk a formula's text with an eye on brackets and quotes."""

import re
from collections.abc import Iterator

from hglmm.base.errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 30

QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def outline(text: str) -> str:
    """Return `text` with all that is inside brackets or quotes blanked out, so a search sees only its top level."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    masked = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    if stray := re.search("[`\"']", masked):
        raise InputError(f"The formula has a {stray[0]} that is never closed.")
    expected: list[str] = []
    shown = []
    for character in masked:
        if character in ")]}" and (not expected or expected.pop() != character):
            raise InputError(f"The formula has a '{character}' that closes nothing. Check its brackets.")
        shown.append("_" if expected else character)
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
            if len(expected) > MAX_NESTING:
                raise InputError(f"The formula's brackets nest more than {MAX_NESTING} deep, which is the limit.")
    if expected:
        raise InputError(f"The formula lacks a closing '{expected[-1]}'. Check its brackets.")
    return "".join(shown)


def split(text: str, separator: str) -> Iterator[tuple[str, str]]:
    """Yield the top-level pieces of `text`, each after the match of the pattern `separator` that preceded it."""
    start, before = 0, ""
    for match in re.finditer(separator, outline(text)):
        yield before, text[start : match.start()].strip()
        start, before = match.end(), match[0]
    yield before, text[start:].strip()


def inside(text: str) -> str | None:
    """Return the text within one pair of parentheses around the whole of `text`, or None if there is no such pair."""
    return text[1:-1].strip() if re.fullmatch(r"\(_*\)", outline(text)) else None
