"""Progress bars, which appear only once work has proved long."""

import contextlib
import math
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from uqdesign.support._interrupts import interruptible

if TYPE_CHECKING:
    from tqdm import tqdm

# Work that ends sooner than this needs no progress bar.
_DELAY_SECONDS = 3.0
# Between two updates on a screen.
_REFRESH_SECONDS = 0.2
# Between two lines in a log.
_LINE_SECONDS = 30.0


def progress_bar(total: int | None, description: str, unit: str) -> "tqdm":
    return _bar(total=total, desc=description, unit=f" {unit}", delay=_DELAY_SECONDS, miniters=1)


def _bar(**options: Any) -> "tqdm":
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if watched:
        return tqdm(mininterval=_REFRESH_SECONDS, leave=False, **options)
    plainly = {"bar_format": "{desc}: {n_fmt} of {total_fmt}{unit} [{elapsed}]"} | options
    return tqdm(mininterval=_DELAY_SECONDS, leave=False, file=_PlainLines(), **plainly)


class _PlainLines:
    """Stands for standard error where that is a log: an occasional line, and no redrawing."""

    def __init__(self) -> None:
        self._last = -math.inf

    def write(self, text: str) -> None:
        line = " ".join(re.sub(r"\x1b\[\d*[A-Za-z]", "", text).split())
        if line and sys.stderr is not None and time.monotonic() - self._last >= _LINE_SECONDS:
            self._last = time.monotonic()
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Each line has been flushed as it was written."""


class _Status:
    """A line with the stages under way. A thread draws it, as a solver may not return soon."""

    def __init__(self) -> None:
        self.stages: list[str] = []
        self.detail = ""
        self._began = time.monotonic()
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._over.set()
        self._thread.join()

    def _draw(self) -> None:
        if self._over.wait(_DELAY_SECONDS):
            return
        with _bar(desc=self._text(), bar_format="{desc}", miniters=0) as bar:
            while not self._over.wait(_REFRESH_SECONDS):
                bar.set_description_str(self._text(), refresh=False)
                bar.update(0)

    def _text(self) -> str:
        parts = filter(None, [*self.stages, self.detail])
        return f"{': '.join(parts) or 'Working'} [{time.monotonic() - self._began:.0f} s]"


_status: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Name a stage of the work, within any that is under way."""
    outer = _status.get()
    status = outer or _Status()
    token = _status.set(status)
    status.stages.append(name)
    try:
        with interruptible(at_once=True):
            yield
    finally:
        status.stages.pop()
        status.detail = ""
        _status.reset(token)
        if outer is None:
            status.close()


def show_progress(detail: str) -> None:
    """Say how far the innermost stage has come."""
    status = _status.get()
    if status is not None:
        status.detail = detail
