"""The time limit of the work on this thread."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

from uqdesign.errors import SolveError
from uqdesign.support._checks import positive

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(SolveError):
    """The time limit passed before there was anything to return."""

    def __str__(self) -> str:
        return (
            "The time limit passed before a feasible design was found. Raise time_limit, or any "
            "limit among the options of your solver."
        )


@contextlib.contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """`seconds` is a user's `time_limit`. A limit that is already running stays in force."""
    allowed = math.inf if seconds in (None, math.inf) else positive(seconds, "time_limit")
    with _until(min(_deadline.get(), time.monotonic() + allowed)):
        yield


def within_share(share: float) -> contextlib.AbstractContextManager[None]:
    """For a part of the work that may take only this share of the time that is left."""
    return _until(time.monotonic() + share * time_left())


def untimed() -> contextlib.AbstractContextManager[None]:
    """For work whose result would be wrong, and not just poorer, if it were cut short."""
    return _until(math.inf)


def time_left() -> float:
    """In seconds, and never negative."""
    return max(_deadline.get() - time.monotonic(), 0.0)


@contextlib.contextmanager
def _until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)
