"""Keeps other libraries quiet on this thread, and on no other."""

import contextlib
import logging
import threading
from collections.abc import Iterator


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
