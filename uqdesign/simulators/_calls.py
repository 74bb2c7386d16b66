"""One call of the user's function: here, or in a process that may hang or die without harm."""

import contextlib
import math
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from uqdesign.errors import InputError
from uqdesign.support import Array, listing

# Waiting in short spells lets Ctrl-C through, and notices a death that a grandchild's copy of the
# pipe would hide.
_WAIT_SECONDS = 0.05
# What a fresh interpreter runs, where there is no safe fork. It says when it is ready to call.
_CHILD = """
import pickle, sys
with open(sys.argv[1] + "/call", "rb") as file:
    sys.path[:] = pickle.load(file)
    caller, inputs = pickle.load(file)
open(sys.argv[1] + "/ready", "wb").close()
ended = caller.call(inputs)
with open(sys.argv[1] + "/ended", "wb") as file:
    pickle.dump(ended, file)
"""


class Ended(NamedTuple):
    outputs: dict[str, float]
    error: str | None
    seconds: float
    traceback: str = ""


@dataclass(frozen=True)
class Caller:
    """It holds only what a worker needs."""

    function: Callable[[dict[str, Any]], Any]
    integers: frozenset[str]
    timeout: float | None
    is_isolated: bool
    """Whether each call gets a process of its own."""

    def call_rows(self, rows: Array, tick: object, names: list[str]) -> list[Ended]:
        return [self.call(dict(zip(names, row, strict=True))) for row in rows.tolist()]

    def call(self, inputs: dict[str, float]) -> Ended:
        if self.is_isolated:
            here = replace(self, is_isolated=False)
            return (_in_a_fork if sys.platform == "linux" else _in_an_interpreter)(here, inputs)
        given = {name: round(x) if name in self.integers else x for name, x in inputs.items()}
        began = time.perf_counter()
        try:
            returned = self.function(given)
        except (Exception, SystemExit) as error:
            # The first frame is this one.
            frames = error.__traceback__.tb_next if error.__traceback__ else None
            text = "".join(traceback.format_exception(type(error), error, frames))
            return Ended({}, f"{type(error).__name__}: {error}", time.perf_counter() - began, text)
        seconds = time.perf_counter() - began
        try:
            return Ended(flattened(returned, inputs), None, seconds)
        except InputError as error:
            return Ended({}, str(error), seconds)


def flattened(returned: object, inputs: Mapping[str, float]) -> dict[str, float]:
    """One finite number for each name. An input that is merely handed back is left out."""
    if not hasattr(returned, "items"):
        raise InputError(
            f"The function returned {type(returned).__name__}, and not a dict of outputs"
        )
    outputs: dict[str, float] = {}
    for name, given in returned.items():
        values = np.asarray(given, dtype=object if isinstance(given, str) else None)
        if values.dtype.kind not in "biuf":
            raise InputError(f"The output {name!r} is not a number or an array of them: {given!r}")
        for index, value in np.ndenumerate(values.astype(float)):
            label = f"{name}[{','.join(map(str, index))}]" if index else str(name)
            if label not in inputs:
                outputs[label] = float(value)
            elif value != inputs[label]:
                raise InputError(f"The output {label!r} has the name of an input")
    undefined = [name for name, value in outputs.items() if not math.isfinite(value)]
    if undefined:
        raise InputError(f"It returned NaN or infinity for {listing(undefined, 3)}")
    return outputs


def _in_a_fork(caller: Caller, inputs: dict[str, float]) -> Ended:
    """`multiprocessing` will not start a process from a Dask worker, so this forks by itself."""
    reading, writing = os.pipe()
    _flush()
    with warnings.catch_warnings():
        # The only other threads draw progress, or wait.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        try:
            # In a group of its own, so that any program that it starts ends with it.
            os.setpgid(0, 0)
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(caller.call(inputs), pipe)
                _flush()
        finally:
            os._exit(0)
    os.close(writing)
    began, status = time.perf_counter(), None
    try:
        with os.fdopen(reading, "rb") as pipe:
            while not select.select([pipe], [], [], _WAIT_SECONDS)[0]:
                if _is_late(caller, began):
                    return _late(caller)
                if os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                    break
            if select.select([pipe], [], [], 0)[0]:
                with contextlib.suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(pipe)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return _died(status, began)
    finally:
        if status is None:
            for kill in (os.killpg, os.kill):
                with contextlib.suppress(ProcessLookupError):
                    kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _in_an_interpreter(caller: Caller, inputs: dict[str, float]) -> Ended:
    import cloudpickle

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickle.dumps(sys.path) + cloudpickle.dumps((caller, inputs)))
        child = subprocess.Popen([sys.executable, "-c", _CHILD, name])
        began = time.perf_counter()
        try:
            while child.poll() is None:
                if not (folder / "ready").exists():
                    began = time.perf_counter()
                if _is_late(caller, began):
                    return _late(caller)
                time.sleep(_WAIT_SECONDS)
        finally:
            child.kill()
            child.wait()
        if (folder / "ended").exists():
            return pickle.loads((folder / "ended").read_bytes())
        return _died(child.returncode, began)


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()


def _is_late(caller: Caller, began: float) -> bool:
    return caller.timeout is not None and time.perf_counter() - began > caller.timeout


def _late(caller: Caller) -> Ended:
    return Ended({}, f"Timeout: it passed the timeout of {caller.timeout:g} s", caller.timeout or 0)


def _died(status: int, began: float) -> Ended:
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return Ended({}, f"Crash: its process {how}", time.perf_counter() - began)
