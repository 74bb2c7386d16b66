"""How Ipopt is watched, and stopped by Ctrl-C."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import casadi as ca

from uqdesign.support import interruptible, show_progress


class Pulse(ca.Callback):
    """A callback that runs at each of Ipopt's iterations, to show progress and heed Ctrl-C.

    It passes one number through unchanged. Made part of the Hessian, it is called whenever that is.
    """

    def __init__(self) -> None:
        super().__init__()
        self._iterations = 0
        self._pressed = threading.Event()
        self.construct("pulse", {})

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Within this, Ctrl-C makes each pulse fail, which ends the solve."""
        with interruptible() as self._pressed:
            self._iterations = 0
            yield

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        """Pass the number on. Return 1, which CasADi takes as a failure, to end the solve."""
        self._iterations += 1
        show_progress(f"Ipopt, iteration {self._iterations:,}")
        results[0][:] = arguments[0]
        return int(self._pressed.is_set())
