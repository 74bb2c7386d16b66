"""How the bundled solvers are watched, and stopped by Ctrl-C or a time limit."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator
from typing import Any

import casadi as ca

from uqdesign.support import interruptible, show_progress

# These get and set the process's own signal handler. The `signal` module sees only Python's.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class Pulse(ca.Callback):
    """A callback that runs at each of a solver's iterations, to show progress and heed Ctrl-C.

    It passes one number through unchanged. Made part of the Hessian, it is called whenever that is.

    Bonmin puts in a handler of its own for Ctrl-C, and never takes it out. That handler would make
    every later solve fail, and end the process the second time. So each pulse restores Python's.
    """

    def __init__(self, solver: str) -> None:
        super().__init__()
        self._solver = solver
        self._iterations = 0
        self._handler = None
        self._pressed = threading.Event()
        self.construct("pulse", {})

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Within this, Ctrl-C makes each pulse fail, which ends the solve."""
        with interruptible() as self._pressed:
            self._iterations = 0
            self._handler = _get_handler(signal.SIGINT)
            try:
                yield
            finally:
                self._restore()

    def get_n_in(self) -> int:
        """There are two inputs: the number to pass on, and whether the solve may be ended here."""
        return 2

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        """Pass the number on. Return 1, which CasADi takes as a failure, to end the solve."""
        self._restore()
        self._iterations += 1
        show_progress(f"{self._solver}, iteration {self._iterations:,}")
        results[0][:] = arguments[0]
        return int(self._pressed.is_set() and any(arguments[1]))

    def _restore(self) -> None:
        if self._solver == "Bonmin":
            _set_handler(signal.SIGINT, self._handler)
