"""Work on rows in fixed chunks, here or on any `concurrent.futures` executor."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from functools import partial
from typing import Any, TypeVar

from uqdesign.errors import InputError
from uqdesign.support._arrays import Array
from uqdesign.support._budget import (
    as_executor,
    check_time,
    current_executor,
    on_a_worker,
    time_left,
)
from uqdesign.support._progress import progress_bar
from uqdesign.support._threads import on_one_thread
from uqdesign.support._warnings import warn

T = TypeVar("T")
# More chunks than this at once would only fill the executor's queue with copies of the rows.
_MOST_IN_FLIGHT = 256
# Waiting in short spells lets Ctrl-C and the time limit through on every platform.
_WAIT_SECONDS = 0.2
_on_this_thread = threading.local()


def map_chunks(
    worker: object, method: str, rows: Array, size: int, executor: Executor | None, *arguments: Any
) -> Generator[tuple[slice, Any], None, None]:
    """Yield each chunk's slice with `worker.method(chunk, tick, *arguments)`, in any order.

    The method may call `tick(n)` to report n rows done. A chunk that the executor loses is
    worked here instead. Raises OutOfTimeError if time runs out while it waits for the executor.
    """
    chunks = [slice(start, min(start + size, len(rows))) for start in range(0, len(rows), size)]
    with progress_bar(len(rows), "Evaluating", "samples") as bar:
        if executor is not None:
            call: Any = partial(_call, worker, method, arguments)
            # Threads can share the worker itself, which may hold what cannot be pickled.
            if not isinstance(executor, ThreadPoolExecutor):
                call = _Pickled(call)
            left = {chunk.start: chunk for chunk in chunks}
            for chunk, result in _on_executor(as_executor(executor), call, rows, chunks):
                del left[chunk.start]
                bar.update(chunk.stop - chunk.start)
                yield chunk, result
            chunks = list(left.values())
            if chunks:
                lost = sum(chunk.stop - chunk.start for chunk in chunks)
                warn(f"The executor lost its workers, so {lost:,} samples are being run locally.")
        for chunk in chunks:
            before = bar.n
            result = getattr(worker, method)(rows[chunk], bar.update, *arguments)
            bar.update(before + chunk.stop - chunk.start - bar.n)
            yield chunk, result


def results_of(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each call, in their order, from the budget's executor if it has one.

    Each call must hold all that it needs, and little more.
    """
    found: dict[int, T] = {}
    executor = current_executor()
    if executor is not None:
        each = [slice(k, k + 1) for k in range(len(calls))]
        done = _on_executor(executor, _call_first, calls, each)
        found = {chunk.start: result for chunk, result in done}
        if len(found) < len(calls):
            warn("The executor lost its workers, so its work is being done locally.")
    return [found[k] if k in found else call() for k, call in enumerate(calls)]


def _call_first(calls: Sequence[Callable[[], T]]) -> T:
    return calls[0]()


def _call(worker: object, method: str, arguments: tuple[Any, ...], rows: Array) -> Any:
    return getattr(worker, method)(rows, int, *arguments)


def _within(seconds: float, call: Callable[[Any], T], rows: Any) -> T:
    with on_a_worker(seconds), on_one_thread():
        return call(rows)


class _Pickled:
    """A call that each worker thread unpickles, and so compiles, only once."""

    def __init__(self, call: Any) -> None:
        import cloudpickle

        try:
            self._key, self._payload = uuid.uuid4(), cloudpickle.dumps(call)
        except Exception as error:
            raise InputError(f"This work cannot be sent to another process: {error}.") from error

    def __call__(self, rows: Array) -> Any:
        if getattr(_on_this_thread, "key", None) != self._key:
            _on_this_thread.call = pickle.loads(self._payload)
            _on_this_thread.key = self._key
        return _on_this_thread.call(rows)


def _on_executor(
    executor: Executor, call: Callable[[Any], Any], rows: Any, chunks: list[slice]
) -> Iterator[tuple[slice, Any]]:
    waiting = iter(chunks)
    running: dict[Future[Any], slice] = {}
    try:
        while True:
            for chunk in itertools.islice(waiting, _MOST_IN_FLIGHT - len(running)):
                try:
                    running[executor.submit(_within, time_left(), call, rows[chunk])] = chunk
                except BrokenExecutor:
                    break
                except RuntimeError as error:
                    raise InputError(f"The executor takes no work: {error}.") from error
            if not running:
                return
            done = wait(running, timeout=_WAIT_SECONDS, return_when=FIRST_COMPLETED).done
            if not done:
                check_time()
            for future in done:
                chunk = running.pop(future)
                if not _was_lost(future):
                    yield chunk, future.result()
    finally:
        for future in running:
            future.cancel()


def _was_lost(future: Future[Any]) -> bool:
    error = CancelledError() if future.cancelled() else future.exception()
    killed = type(error).__name__ in ("KilledWorker", "CommClosedError")
    return killed or isinstance(error, BrokenExecutor | CancelledError)
