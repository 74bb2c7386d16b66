"""Warnings, and a way to hold ours back that no other thread can see."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from uqdesign.errors import UqDesignWarning

_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


def warn(message: str) -> None:
    """Warn at the first line of the stack that lies outside this package."""
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("uqdesign."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, UqDesignWarning, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn` in place of showing them.

    `warnings.catch_warnings` would swap the filters of the whole process.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
