"""Keeps other libraries quiet on this thread, and on no other."""

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO

# All threads share `sys.stdout`, so only one at a time may replace it.
_LOCK = threading.RLock()


class _FromOtherThreads(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._silenced = threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        return record.thread != self._silenced


@contextlib.contextmanager
def unlogged(name: str) -> Iterator[None]:
    """Drop what this thread logs under that name."""
    logger: logging.Logger | None = logging.getLogger(name)
    handlers = [logging.lastResort] if logging.lastResort else []
    while logger is not None:
        handlers += logger.handlers
        logger = logger.parent if logger.propagate else None
    others = _FromOtherThreads()
    for handler in handlers:
        handler.addFilter(others)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(others)


class _ForOtherThreads:
    """Stands in for a stream, and passes on all but this thread's text."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._silenced = threading.get_ident()

    def write(self, text: str) -> int:
        if threading.get_ident() == self._silenced or self._stream is None:
            return len(text)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def unprinted() -> Iterator[None]:
    """Drop what this thread prints."""
    with _LOCK:
        stream = sys.stdout
        sys.stdout = stand_in = _ForOtherThreads(stream)
        try:
            yield
        finally:
            if sys.stdout is stand_in:
                sys.stdout = stream
