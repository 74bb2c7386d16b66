"""Ctrl-C during calls into solvers, which swallow exceptions or turn them into failures."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class _Handler:
    def __init__(self, at_once: bool) -> None:
        self.pressed = threading.Event()
        self._at_once = at_once

    def __call__(self, *_: object) -> None:
        self.pressed.set()
        if self._at_once:
            raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible(at_once: bool = False) -> Iterator[threading.Event]:
    """Raise KeyboardInterrupt at the end if Ctrl-C came, which sets the event.

    With `at_once` it is raised as usual too. A handler of the user's own is left alone.
    """
    handler = _Handler(at_once)
    before = signal.getsignal(signal.SIGINT)
    ours = before is signal.default_int_handler or isinstance(before, _Handler)
    if not ours or threading.current_thread() is not threading.main_thread():
        yield handler.pressed
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield handler.pressed
    finally:
        signal.signal(signal.SIGINT, before)
        if handler.pressed.is_set():
            raise KeyboardInterrupt from None
