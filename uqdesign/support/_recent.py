"""A store of what was costly to make."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """Keeps the things that were used last. Threads may share it, and a copy of it is empty."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._things: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._most,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        thing = self._things.get(key)
        thing = make() if thing is None else thing
        with self._lock:
            self._things.pop(key, None)
            self._things[key] = thing
            if len(self._things) > self._most:
                del self._things[next(iter(self._things))]
        return thing
