"""The matrices that a worker has prepared."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from codedinv_tasks._work import Work
from codedinv_tasks.solvers.engine import Prepared
from codedinv_tasks.solvers.interface import Settings
from codedinv_tasks.store.records import JobSpec

_MOST_ENTRIES = 8
_OLDER_BYTES = 64 * 2**20
_IDLE_SECONDS = 600.0


@dataclass(frozen=True)
class Key:
    """All that decides how a matrix is prepared."""

    digest: str
    transposed: bool
    settings: Settings
    size: int
    """The number of columns steers ``auto``, so a job of quite another size prepares again."""
    selected: bool
    extension: str
    """The digest of the right-hand sides by which the pattern was extended, if it was."""

    @classmethod
    def of(cls, spec: JobSpec, columns: int) -> "Key":
        work = spec.work
        columns, selected = work.preparation(columns)
        extension = spec.rhs.digest if spec.rhs and work.extended_fill else ""
        digest, size = spec.matrix.digest, columns.bit_length() // 4
        return cls(digest, work.transposed, work.settings, size, selected, extension)

    def has_factors_for(self, other: "Key", work: Work) -> bool:
        """Say whether a factorisation that was made for this key is as good for another."""
        settings = self.settings
        # Factors that ``direct`` asked for serve an ``auto`` job too. Not so the reverse: ``auto``
        # may replace its factors by an iterative method later on, unless a determinant is wanted.
        if settings.solver == "direct" or work.kind == "slogdet":
            settings = replace(settings, solver=other.settings.solver)
        same = (self.digest, self.transposed) == (other.digest, other.transposed)
        wanted = settings == other.settings and settings.solver in ("auto", "direct")
        # Factors for selected inversion are not laid out for many solves.
        enough = other.selected or other.size <= (min(1, self.size) if self.selected else self.size)
        return same and wanted and enough and other.extension in ("", self.extension)


class PreparedMatrices:
    """Holds the latest matrix whatever its size, a few small ones beside it, and none for long."""

    def __init__(self, memory_limit: int | None = None) -> None:
        self._older_bytes = min(_OLDER_BYTES, memory_limit // 32) if memory_limit else _OLDER_BYTES
        self._entries: dict[Key, Prepared] = {}
        self._lock = threading.Lock()
        self._used = time.monotonic()

    @contextmanager
    def use(self, key: Key, work: Work, make: Callable[[], Prepared]) -> Iterator[Prepared]:
        with self._lock:
            factorised = [held for held, entry in self._entries.items() if entry.is_factorised]
            key = next((held for held in factorised if held.has_factors_for(key, work)), key)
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
