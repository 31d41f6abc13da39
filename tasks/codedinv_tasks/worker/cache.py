"""The matrices that a worker has prepared."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from codedinv_tasks.solvers.engine import Prepared

_MOST_ENTRIES = 8
_OLDER_BYTES = 64 * 2**20
_IDLE_SECONDS = 600.0


class PreparedCache:
    """Holds the latest matrix whatever its size, a few small ones beside it, and none for long."""

    def __init__(self, memory_limit: int | None = None) -> None:
        self._older_bytes = min(_OLDER_BYTES, memory_limit // 32) if memory_limit else _OLDER_BYTES
        self._entries: dict[Hashable, Prepared] = {}
        self._lock = threading.Lock()
        self._used = time.monotonic()

    @contextmanager
    def use(self, key: Hashable, make: Callable[[], Prepared]) -> Iterator[Prepared]:
        with self._lock:
            found = self._entries.pop(key, None)
            if found is None:
                self._trim()
                found = make()
            self._entries[key] = found
            try:
                yield found
            except Exception:
                # It may have failed for a reason that will pass, such as a lack of memory.
                del self._entries[key]
                raise
            finally:
                self._used = time.monotonic()

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def expire_forever(self) -> None:
        """Give the memory back whenever nothing has been asked for in a while."""
        while True:
            time.sleep(_IDLE_SECONDS / 2)
            with self._lock:
                if time.monotonic() - self._used > _IDLE_SECONDS:
                    self._entries.clear()

    def _trim(self) -> None:
        entries = self._entries
        while (
            len(entries) >= _MOST_ENTRIES
            or sum(entry.nbytes for entry in entries.values()) > self._older_bytes
        ):
            del entries[next(iter(entries))]
