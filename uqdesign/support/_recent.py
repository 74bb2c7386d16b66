"""A store of what was costly to make."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """Keeps the things that were used last. Threads may share it, and a copy of it is empty."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._lock = threading.Lock()
        self._things: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Recent"], tuple[int]]:
        return Recent, (self._most,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what is kept under this key, or make it and drop the least recently used."""
        thing = self._things.get(key)
        if thing is None:
            thing = make()
        with self._lock:
            self._things.pop(key, None)
            self._things[key] = thing
            if len(self._things) > self._most:
                del self._things[next(iter(self._things))]
        return thing
