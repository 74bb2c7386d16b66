"""Shares work that releases the GIL among this machine's cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
T = TypeVar("T")

_is_sharing: ContextVar[bool] = ContextVar("sharing the cores", default=False)
_BLAS_LOCK = threading.RLock()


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


@contextlib.contextmanager
def on_small_matrices() -> Iterator[None]:
    """BLAS keeps to one thread: with more, thousands of small products take several times as long.

    The setting is the whole process's, so only one thread at a time may hold it.
    """
    with _BLAS_LOCK, _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
