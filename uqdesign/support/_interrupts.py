"""Signals during calls into solvers, which swallow exceptions, or fail or crash on them."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

# Those for which programs set a handler that raises: Ctrl-C, timeouts and requests to end.
_NAMES = "SIGINT SIGBREAK SIGALRM SIGVTALRM SIGPROF SIGTERM SIGHUP SIGQUIT SIGUSR1 SIGUSR2"
_SIGNALS = [getattr(signal, name) for name in _NAMES.split() if hasattr(signal, name)]


class _Caught:
    """The first exception that any handler has raised."""

    def __init__(self) -> None:
        self.event = threading.Event()
        self.exception: BaseException | None = None


class _Deferring:
    """Runs a signal's own handler on time, and keeps what it raises."""

    def __init__(self, handler: Callable[..., object], caught: _Caught, at_once: bool) -> None:
        self.handler: Callable[..., object] = (
            handler.handler if isinstance(handler, _Deferring) else handler
        )
        self._caught = caught
        self._at_once = at_once

    def __call__(self, *arguments: object) -> None:
        try:
            self.handler(*arguments)
        except BaseException as exception:
            self._caught.exception = self._caught.exception or exception
            self._caught.event.set()
            if self._at_once:
                raise


@contextlib.contextmanager
def interruptible(at_once: bool = False) -> Iterator[threading.Event]:
    """Raise at the end what a signal's handler raised meanwhile, such as Ctrl-C's interrupt.

    That sets the event, on which the solver is to stop. With `at_once` it is raised as usual too.
    """
    caught = _Caught()
    replaced = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        replaced = {number: handler for number, handler in handlers.items() if callable(handler)}
    stand_ins = {number: _Deferring(replaced[number], caught, at_once) for number in replaced}
    try:
        for number, stand_in in stand_ins.items():
            signal.signal(number, stand_in)
        yield caught.event
    finally:
        for number, handler in replaced.items():
            # A handler may have set another in its own place.
            if signal.getsignal(number) is stand_ins[number]:
                signal.signal(number, handler)
        if caught.exception is not None:
            raise caught.exception from None
