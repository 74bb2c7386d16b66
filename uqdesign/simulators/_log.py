"""The runs of a simulator, and the file that keeps them (docs/saving.md)."""

import json
import os
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from uqdesign._version import __version__
from uqdesign.errors import InputError
from uqdesign.support import listing

FORMAT = "uqdesign run log"
VERSION = 1
# What a run was made for. A fit may use all but the last.
FIRST, DESIGN, IMPORTED, OPERATION = "first", "design", "imported", "operation"
# Every log begins with these bytes, or with some of them if its writer was killed at once.
_OPENING = json.dumps({"format": FORMAT}).encode()[:-1]

Key = frozenset[tuple[str, float]]


class Run(NamedTuple):
    inputs: dict[str, float]
    """The variables and the parameters."""
    outputs: dict[str, float]
    """Empty if it failed."""
    error: str | None = None
    seconds: float = 0.0
    purpose: str = OPERATION
    study: str | None = None
    """What identifies the design that asked for it."""
    number: int | None = None
    """Its place among that design's runs."""


def key_of(inputs: Mapping[str, float]) -> Key:
    return frozenset(inputs.items())


class RunLog:
    """It is only ever appended to, by whole lines, so that several processes can share the file."""

    def __init__(self, path: str | os.PathLike[str] | None, variables: Iterable[str]) -> None:
        self.path = None if path is None else Path(path).expanduser().resolve()
        self._variables = sorted(variables)
        self._by_inputs: dict[Key, Run] = {}
        self._bytes_read = 0
        self._lock = threading.RLock()
        self.refresh()
        if self.path is not None:
            # An unwritable log must show before a run is paid for.
            self._append(b"")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def runs(self) -> list[Run]:
        """In the order in which they ended."""
        with self._lock:
            return list(self._by_inputs.values())

    def at(self, inputs: Mapping[str, float]) -> Run | None:
        return self._by_inputs.get(key_of(inputs))

    def add(self, *runs: Run) -> None:
        with self._lock:
            for run in runs:
                self._keep(run)
            if self.path is not None:
                self._append(b"".join(_line(run._asdict()) for run in runs))

    def refresh(self) -> None:
        """Take in what has been appended since the file was last read."""
        if self.path is None or not self.path.exists():
            return
        with self._lock:
            try:
                with self.path.open("rb") as file:
                    first = file.readline(len(_OPENING)).rstrip(b"\r\n")
                    file.seek(self._bytes_read)
                    added = file.read() if _OPENING.startswith(first) else None
            except OSError as error:
                raise InputError(f"Cannot read the log {self.path}: {error.strerror}.") from error
            if added is None or (added and not first):
                raise InputError(f"{self.path} is not a log of runs. Give log= another file.")
            for line in added.splitlines():
                self._take(line)
            # A last line that has no end may still be being written.
            self._bytes_read += added.rfind(b"\n") + 1

    def _take(self, line: bytes) -> None:
        try:
            entry = json.loads(line)
        except ValueError:
            # Its writer was killed part-way. That run is simply made again.
            return
        try:
            if "format" in entry:
                self._check_header(entry)
            else:
                self._keep(_as_run(entry))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The log {self.path} is damaged: this line is not a run: {line[:80]!r}"
            ) from error

    def _keep(self, run: Run) -> None:
        """A second run at the same inputs replaces only a failure."""
        known = self.at(run.inputs)
        if known is None or known.error:
            self._by_inputs[key_of(run.inputs)] = run

    def _check_header(self, header: dict[str, Any]) -> None:
        if header["version"] > VERSION:
            raise InputError(
                f"The log {self.path} has format version {header['version']}, from a newer "
                f"uqdesign than this one, which reads up to version {VERSION}. Upgrade uqdesign."
            )
        if sorted(header["variables"]) != self._variables:
            raise InputError(
                f"The log {self.path} is of the variables {listing(header['variables'])}, and this "
                f"simulator has {listing(self._variables)}. Give log= another file."
            )

    def _append(self, lines: bytes) -> None:
        header = {"format": FORMAT, "version": VERSION, "variables": self._variables}
        header["written_by"] = f"uqdesign {__version__}"
        try:
            with open(str(self.path), "a+b", buffering=0) as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(max(size - 1, 0))
                is_torn = file.read(1) not in (b"", b"\n")
                file.seek(0)
                if not file.readline().endswith(b"\n"):
                    lines = _line(header) + lines
                # One call, so that another process's line cannot come in between.
                file.write(b"\n" + lines if is_torn and lines else lines)
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write the log {self.path}: {error.strerror}.") from error


def _line(entry: Mapping[str, Any]) -> bytes:
    given = {name: value for name, value in entry.items() if value is not None}
    return json.dumps(given, allow_nan=False).encode() + b"\n"


def _as_run(entry: dict[str, Any]) -> Run:
    """Any key that a later release adds is passed over."""
    run = Run(**{name: entry[name] for name in Run._fields if name in entry})
    inputs, outputs = ({name: float(x) for name, x in part.items()} for part in run[:2])
    return run._replace(inputs=inputs, outputs=outputs)
