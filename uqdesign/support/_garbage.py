"""A pause in Python's search for garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """For work that makes many small objects and no garbage, such as writing a graph.

    Each search would scan the user's whole model again. Pyomo pauses it likewise, but its own
    `PauseGC` raises an error when two threads use it.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
