"""The arrays that a worker has read ahead, has just used, or keeps in order to read them once."""

import mmap
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future

import numpy as np

from codedinv_tasks.solvers.distributed_dense.log import Part
from codedinv_tasks.solvers.interface import Array

_ALIGNMENT = 64
_TOUCH_BYTES = 2**21


class HeldArrays:
    """Holds arrays that are in memory or on their way there. Threads may share it.

    The most recently wanted ones fill a *window* of so many bytes. One that drops out of the window
    is kept if there is `room`, and is otherwise forgotten. Kept arrays are not replaced by newer
    ones: each pass reads the log in the same order, so that would discard each before its next use.
    """

    def __init__(
        self, fetch: Callable[[Part], Future[Array]], size: Callable[[Part], int], window: int
    ) -> None:
        self._fetch, self._size, self._window = fetch, size, window
        self._recent: dict[Part, Future[Array]] = {}
        self._kept: dict[Part, Future[Array]] = {}
        self._lock = threading.RLock()
        self._kept_bytes = self.room = 0

    @property
    def nbytes(self) -> int:
        with self._lock:
            return self._kept_bytes + sum(map(self._size, self._recent))

    def set_room(self, room: int) -> None:
        """Allow so many bytes of kept arrays, beside the window."""
        with self._lock:
            self.room = max(0, room)
            while self._kept_bytes > self.room:
                self._kept_bytes -= self._size(self._kept.popitem()[0])

    def read_ahead(self, parts: Iterable[Part]) -> bool:
        """Begin to fetch the first few of these. Return whether the first is still on its way."""
        total, futures = 0, []
        for part in parts:
            if 2 * (total := total + self._size(part)) > self._window:
                break  # Half the window is left to what was just used.
            futures.append(self.get(part))
        return any(future and not future.done() for future in futures[:1])

    def get(self, part: Part) -> Future[Array] | None:
        """Return an array, fetching it if need be. Return None if the window is too small."""
        with self._lock:
            if part in self._kept or self._size(part) > self._window:
                return self._kept.get(part)
            self.put(part, future := self._recent.pop(part, None) or self._fetch(part))
            return future

    def put(self, part: Part, future: Future[Array]) -> None:
        with self._lock:
            self._recent[part] = future
            excess = sum(map(self._size, self._recent)) - self._window
            while excess > 0:
                size = self._size(oldest := next(iter(self._recent)))
                dropped, excess = self._recent.pop(oldest), excess - size
                if self._kept_bytes + size <= self.room:
                    self._kept[oldest] = dropped
                    self._kept_bytes += size

    def clear(self) -> None:
        """Free every array, and hold no more."""
        with self._lock:
            self._recent, self._kept, self._window, self._kept_bytes, self.room = {}, {}, 0, 0, 0

    def take(self, part: Part) -> Future[Array] | None:
        """Hand over an array that was read ahead and will not be wanted again."""
        with self._lock:
            return self._recent.pop(part, None) or self._kept.get(part)


class Arena:
    """Memory for a log that is kept whole. Threads may share it.

    A fresh page can cost more than the bytes that are read into it. So a worker touches these pages
    while it is idle, and not when everyone is waiting for it.
    """

    def __init__(self, size: int) -> None:
        self._bytes, self.size = np.empty(size, np.uint8), size
        self._lock, self._used, self._touched = threading.Lock(), 0, 0

    def allocate(self, size: int) -> Array:
        """Return so many bytes, which come from elsewhere once the arena is full."""
        with self._lock:
            start = self._used
            if start + size > self.size:
                return np.empty(size, np.uint8)
            self._used += size + -size % _ALIGNMENT
            return self._bytes[start : start + size]

    def touch(self) -> bool:
        """Touch the next few unused pages. Return False if none was left."""
        with self._lock:
            start = max(self._used, self._touched)
            self._touched = start + _TOUCH_BYTES
            self._bytes[start : self._touched : mmap.PAGESIZE] = 0
            return start < self.size
