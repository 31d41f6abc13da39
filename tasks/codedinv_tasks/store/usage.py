"""Where a worker's time goes during one task, and how many bytes it moves."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Activity: TypeAlias = Literal["computing", "reading", "waiting"]
Route: TypeAlias = Literal["from_store", "to_store", "from_caches", "to_caches"]


@dataclass(frozen=True)
class Usage:
    """Where a worker's time went, and how many bytes it moved.

    Attributes
    ----------
    computing : float
        The seconds in which it was neither reading nor waiting.
    reading : float
        The seconds in which it stood still for a transfer, in either direction. A transfer that
        ran beside its arithmetic does not count.
    waiting : float
        The seconds in which it stood still for another worker's step, or for work.
    from_store, to_store, from_caches, to_caches : int
        The bytes of matrices, factors and results that it read and wrote.
    """

    computing: float = 0.0
    reading: float = 0.0
    waiting: float = 0.0
    from_store: int = 0
    to_store: int = 0
    from_caches: int = 0
    to_caches: int = 0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(**{name: value + vars(other)[name] for name, value in vars(self).items()})


class UsageCounter:
    """Counts the bytes of every thread, and the seconds of the one that called `restart`."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.restart()

    def restart(self) -> None:
        with self._lock:
            self._totals: dict[str, Any] = defaultdict(int)
            self._solving_thread = threading.get_ident()
            self._activity: Activity = "computing"
            self._since = time.monotonic()

    def count(self, route: Route, size: int) -> None:
        with self._lock:
            self._totals[route] += size

    @contextmanager
    def blocked(self, activity: Activity) -> Iterator[None]:
        """Count the time in a block as `activity`, if this is the solving thread."""
        if threading.get_ident() != self._solving_thread:
            yield
            return
        before = self._activity
        self._switch(activity)
        try:
            yield
        finally:
            self._switch(before)

    def totals(self) -> Usage:
        with self._lock:
            self._switch(self._activity)
            return Usage(**self._totals)

    def _switch(self, activity: Activity) -> None:
        with self._lock:
            now = time.monotonic()
            self._totals[self._activity] += now - self._since
            self._activity, self._since = activity, now
