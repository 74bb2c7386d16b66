"""Shares work that releases the GIL among this machine's cores."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
T = TypeVar("T")

_is_sharing: ContextVar[bool] = ContextVar("sharing the cores", default=False)


def thread_count() -> int:
    """The cores that this process may run on, but no more than OMP_NUM_THREADS says."""
    if _is_sharing.get():
        return 1
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    # The variable may list a count for each level of nesting.
    stated = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if stated.isdecimal() and int(stated) > 0:
        return min(cores, int(stated))
    return cores


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """For one of several workers that already share the cores."""
    token = _is_sharing.set(True)
    try:
        yield
    finally:
        _is_sharing.reset(token)


def on_threads(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Return the result for each item, in their order.

    No thread outlives the call, so a process may safely fork afterwards.
    """
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [work(item) for item in items]

    def alone(item: Item) -> T:
        with on_one_thread():
            return work(item)

    with ThreadPoolExecutor(threads, "uqdesign") as pool:
        return list(pool.map(alone, items))
