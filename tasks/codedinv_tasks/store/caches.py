"""The workers' caches: small servers that take over from the store what many workers read.

A cache is never the record. Whatever it holds is in the store too, or on its way there, and the
checksums come from the broker. So a cache may lose anything, and one that is wrong, late or out of
reach is simply left alone for a while.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import codec, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data import redis_values
from codedinv_tasks.store.records import Heartbeat
from codedinv_tasks.store.usage import Route

logger = logging.getLogger("codedinv.worker")

_LATE = 3.0
"""A cache is late once it has taken this many times as long as most others, for each byte."""
_LEAST_BYTES_A_SECOND = 3e7
"""Until most caches have answered, lateness is measured against a link of this speed."""
_MOST_THREADS = 256


@dataclass(frozen=True, eq=False)
class Slice:
    """Some bytes of a chunk, with the ID of the worker whose cache holds them or is to."""

    holder: str
    chunk: str
    offset: int
    content: memoryview
    checksum: bytes

    @property
    def key(self) -> str:
        return f"{self.chunk}@{self.offset}"


class _Cache:
    """The connections to one cache, and whether it is in use."""

    def __init__(self, worker: Heartbeat, timings: Timings) -> None:
        assert worker.cache is not None
        address = Address(worker.cache.host, worker.cache.port, password=worker.cache.password)
        self.name, self.host = f"{worker.name} at {address.place}", worker.host
        self.full_credit = self.credit = timings.silence / 10
        """The seconds by which it may yet be late. Being early earns them back."""
        self.server = Store(address, timings, timings.silence, connect_seconds=1.5 * self.credit)
        self._lock, self._failures = threading.Lock(), 0
        self.retry_at: float | None = None
        """When to ask whether it is back. None while it is in use."""

    def get(self, share: Sequence[Slice]) -> Iterator[Slice]:
        """Fill slices, and yield those that were found."""
        with self.server.client() as client:
            for one in share:
                if self.retry_at is None and redis_values.receive(client, one.key, one.content):
                    if codec.checksum(one.content) != one.checksum:
                        raise ClusterError("it returned wrong bytes")
                    yield one

    def put(self, share: Sequence[Slice]) -> Sequence[Slice]:
        values = {one.key: one.content for one in share}
        with self.server.client() as client:
            redis_values.send(client, values, self.server.timings.keep)
        return share

    def fail(self, reason: object) -> None:
        """Leave it alone, for longer than the last time, and break off its transfers."""
        with self._lock:
            if self.retry_at is None:
                if not self._failures:
                    message = "The cache of %s is left alone (%s). The store serves in its place."
                    logger.warning(message, self.name, str(reason).rstrip("."))
                self._failures += 1
                rest = self.server.timings.silence * 2 ** min(self._failures, 5)
                self.retry_at = time.monotonic() + rest
        self.server.close()

    def retry(self) -> None:
        """Use it again if it answers. This runs in the background, so that nobody waits for it."""
        self.server.ping()
        self.credit, self.retry_at = self.full_credit, None


class Caches:
    """The caches of the live workers, as one process sees them. Threads may share it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._threads = ThreadPoolExecutor(_MOST_THREADS, "codedinv-cache")
        self._lock = threading.Lock()
        self._workers: dict[str, Heartbeat] = {}
        self._known: dict[str, _Cache] = {}
        self._next_look = 0.0
        self.worker = ""
        """The ID of the worker that this process belongs to."""

    def begin_task(self, worker: str) -> None:
        self.worker, self._next_look = worker, 0.0

    def usable(self) -> list[str]:
        """List the workers whose caches are in use."""
        with self._lock:
            if time.monotonic() >= self._next_look and not self._store.uses_tls:
                self._read_roster()
            return [key for key, cache in self._known.items() if cache.retry_at is None]

    def of_others(self) -> list[str]:
        """List the usable caches that would outlive this machine, or else this worker."""
        others = [key for key in self.usable() if key != self.worker]
        return self._remote(others) or others

    @property
    def known_to_all(self) -> bool:
        """Whether no live worker is of a release from before caches."""
        return all("caches" in worker.features for worker in self._workers.values())

    def get(self, slices: Sequence[Slice]) -> list[Slice]:
        """Fill slices from their holders. Return those that must come from the store."""
        return self._transfer(slices, _Cache.get, "from_caches")

    def put(self, slices: Sequence[Slice]) -> list[Slice]:
        """Send slices to their holders. Return those that did not arrive."""
        return self._transfer(slices, _Cache.put, "to_caches")

    def _read_roster(self) -> None:
        timings, before = self._store.timings, self._known
        self._workers = {worker.id: worker for worker in roster.read(self._store, ()).workers}
        self._known = {
            key: before.get(key) or _Cache(worker, timings)
            for key, worker in self._workers.items()
            if worker.cache
        }
        self._next_look = (now := time.monotonic()) + timings.silence / 5
        for cache in self._known.values():
            if cache.retry_at is not None and cache.retry_at <= now:
                cache.retry_at = now + 2 * timings.silence
                self._threads.submit(cache.retry)

    def _remote(self, holders: Sequence[str]) -> list[str]:
        hosts = {key: worker.host for key, worker in self._workers.items()}
        return [key for key in holders if hosts.get(key) != hosts.get(self.worker)]

    def _transfer(
        self,
        slices: Sequence[Slice],
        move: Callable[[_Cache, Sequence[Slice]], Iterable[Slice]],
        route: Route,
    ) -> list[Slice]:
        """Move slices to or from all of their holders at once, with a thread for each."""
        usable, known = set(self.usable() if slices else ()), self._known
        shares: dict[str, list[Slice]] = defaultdict(list)
        for one in slices:
            if one.holder in usable and one.holder in known:
                shares[one.holder].append(one)
        moved: set[Slice] = set()

        def move_share(cache: _Cache, share: Sequence[Slice]) -> bool:
            try:
                moved.update(move(cache, share))
            except Exception as error:  # redis-py raises all kinds if its socket is closed.
                cache.fail(error.__cause__ or error)
            return moved.issuperset(share)

        peers = self._remote(list(shares)) or list(shares)
        _await_shares(
            {
                self._threads.submit(move_share, known[holder], share): _Share(
                    known[holder], sum(one.content.nbytes for one in share), holder in peers
                )
                for holder, share in shares.items()
            }
        )
        self._store.usage.count(route, sum(one.content.nbytes for one in moved))
        return [one for one in slices if one not in moved]


@dataclass(frozen=True)
class _Share:
    """One cache's part in a transfer."""

    cache: _Cache
    size: int
    sets_pace: bool
    """False for a cache on this machine, if there are others: it is far quicker than they."""


def _await_shares(pending: dict[Future[bool], _Share]) -> None:
    """Wait for a transfer, and give up any cache that has used up its credit by being late.

    Caches are compared with each other, so a slow link of our own is held against none of them.
    The credit lasts from one transfer to the next, which catches one that is always a little late.
    """
    began, paces = time.monotonic(), []
    middle = sum(share.sets_pace for share in pending.values()) // 2
    usual = len(pending) / _LEAST_BYTES_A_SECOND  # The seconds for each byte of a share.
    while pending:
        finished = wait(pending, 0.05, FIRST_COMPLETED).done
        taken = time.monotonic() - began
        whole = [pending[future] for future in finished if future.result()]
        paces += [taken / share.size for share in whole if share.sets_pace]
        usual = sorted(paces)[middle] if len(paces) > middle else usual
        for future, share in list(pending.items()):
            credit = share.cache.credit + _LATE * usual * share.size - taken
            if credit < 0:
                share.cache.fail("it answers late, or not at all")
            if future in finished:
                share.cache.credit = min(credit, share.cache.full_credit)
                del pending[future]
