"""What every store of bulk data offers. It keeps named pieces of a few megabytes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store.data.marks import Marks

RENEWALS = 4
"""How often in a lifetime pieces outside the broker are renewed. They get one such period extra."""


@dataclass(frozen=True)
class Memory:
    """How full a store is. For a Redis without ``maxmemory``, the limit is its machine's memory."""

    used: int
    limit: int
    capped: bool
    most_reserve: int | None = None

    @property
    def reserve(self) -> int:
        """What inputs leave free, so that results can always flow."""
        return min(self.limit // 4, self.most_reserve or self.limit)

    @property
    def input_limit(self) -> int:
        return self.limit - self.reserve

    @property
    def panel_limit(self) -> int:
        # The rest is for Celery's messages, the buffers of clients and panels on their way.
        return self.limit - int(0.6 * self.reserve)

    def takes_input(self, size: int) -> bool:
        return self.used + size <= self.input_limit

    def takes_panel(self, size: int) -> bool:
        return self.used + size <= self.panel_limit

    @property
    def roomy(self) -> bool:
        """Whether panels that have been collected may stay, for the sake of a resume."""
        return self.used <= (0.5 if self.capped else 0.25) * self.limit


class DataStore(ABC):
    """Threads may share a store. Names come from `keys`, and a name's content never changes.

    Any method may raise `StoreUnavailable`, and `put` may raise `StoreFull`.
    """

    url = ""
    """The data URL without its secrets, or nothing for the broker's Redis."""
    remedy = "Raise its maxmemory"
    """How to get more room."""
    is_local = False
    """Whether it is known to be on this machine, so that reading is no more than copying."""

    def __init__(self, keep: float) -> None:
        self.keep = keep
        """The seconds that a piece lives after it was written or renewed."""
        self._marks = Marks(self._read_marks)

    @abstractmethod
    def __str__(self) -> str:
        """Name the store in a message."""

    @abstractmethod
    def put(self, name: str, piece: memoryview) -> None:
        """Write a piece whole, or not at all. The caller keeps its `codec.checksum`."""

    @abstractmethod
    def read_into(
        self, name: str, target: Array, checksum: bytes, offset: int | None = None
    ) -> bool:
        """Fill a C-contiguous array. Return False if the piece is missing or is not what it was.

        With an `offset`, `target` and `checksum` are for only some of its bytes, from there on.
        """

    @abstractmethod
    def delete(self, names: Iterable[str]) -> None:
        """Remove those of the pieces that are there."""

    @abstractmethod
    def renew(self, names: Sequence[str]) -> list[str]:
        """Give pieces a full lifetime again, and list those that are missing."""

    @abstractmethod
    def memory(self) -> Memory | None:
        """Say how full the store is. Some access rules and hosted services do not tell."""

    def expect(self, size: int) -> None:  # noqa: B027
        """Get ready for about so many bytes that others will write, if that saves them time."""

    def ping(self) -> None:
        """See that the store can be used."""
        self._marks.require()

    def marks(self) -> tuple[str, ...]:
        """Identify the store, however it was reached. Two that share a mark are the same.

        Only the first call waits for the store. There are no marks until it has answered.
        """
        return self._marks.get() if self.url else ()

    def is_at(self, url: str, marks: Sequence[str]) -> bool:
        """Say whether another process's store, of this URL and these marks, is this one."""
        return not set(marks).isdisjoint(self.marks()) if url else not self.url

    def purge(self, prefix: str) -> None:  # noqa: B027
        """Remove every piece under a prefix, even if its writer died before it told the broker."""

    def close(self) -> None:  # noqa: B027
        """Let go of connections."""

    @property
    def lifetime(self) -> float:
        return self.keep * (1 + 1 / RENEWALS) if self.url else self.keep

    def _read_marks(self) -> tuple[str, ...]:
        """Ask the store for its `marks`. The broker's Redis needs none."""
        return ()
