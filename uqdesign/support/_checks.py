"""Checks of users' arguments, and the wording that messages share."""

import difflib
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from uqdesign.errors import InputError

# No count can be larger and fit in memory. Most have a lower limit, which depends on the problem.
_MOST_OF_ANYTHING = 10**15


def number(value: Any, what: str) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    if number(value, what) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")
    return float(value)


def not_negative(value: Any, what: str) -> float:
    if number(value, what) < 0:
        raise InputError(f"{what} must not be negative, but is {value!r}.")
    return float(value)


def count(value: Any, what: str, least: int = 1, most: float = _MOST_OF_ANYTHING) -> int:
    """`value` as an int from `least` to `most`. A whole float, such as 1e5, is accepted."""
    if not number(value, what).is_integer() or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{what} is {value:,.15g}, which is past the limit of {most:,}.")
    return int(value)


def instance(value: Any, kind: type | tuple[type, ...], what: str, expected: str) -> None:
    if not isinstance(value, kind):
        given = type(value).__name__
        if isinstance(value, type):
            given = f"the class {value.__name__} itself. Call it, as in {value.__name__}(...)"
        raise InputError(f"{what} must be {expected}, not {given}.")


def bounded_list(values: Any, what: str, expected: str, most: int) -> list[Any]:
    """A user's iterable as a list, refused before an endless one could fill the memory."""
    instance(values, Iterable, what, expected)
    items = list(itertools.islice(values, most + 1))
    if len(items) > most:
        raise InputError(f"{what} has more entries than the limit of {most:,}.")
    return items


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists a few."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Known names: {listing(names) or 'none'}."


def among(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Refuse any of the names that is not known. `what` is the sentence's start, up to the name."""
    known = dict.fromkeys(known)
    for name in names:
        if name not in known:
            raise InputError(f"{what} {name!r}. {suggestion(name, known)}")


def plural(amount: int, noun: str) -> str:
    """As in "1 point" or "1,024 points"."""
    return f"1 {noun}" if amount == 1 else f"{amount:,} {noun}s"


def listing(names: Iterable[object], most: int = 6) -> str:
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def abridged(names: Iterable[str], most: int = 30) -> str:
    """Names in a row. A long run of one component's members shows its ends."""
    parts: list[str] = []
    for _, group in itertools.groupby(names, lambda name: name.partition("[")[0]):
        run = list(group)
        parts += run if len(run) <= 6 else [f"{run[0]} … {run[-1]} ({len(run):,})"]
    return ", ".join(parts[:most]) + (", …" if len(parts) > most else "")


def assignments(values: Mapping[str, float], most: int = 12) -> str:
    """Parameter values as `a = 1, b = 2`."""
    pairs = [f"{name} = {value:.6g}" for name, value in values.items()]
    return ", ".join(pairs[:most]) + (", …" if len(pairs) > most else "")
