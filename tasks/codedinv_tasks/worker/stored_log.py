"""Gives the numerics the matrix and its log from the store, with transfers beside the arithmetic.

Reading runs a few arrays ahead on threads, and writing a few steps behind. Both retry through a
short outage. With too little memory for that, the solving thread does its own transfers.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from codedinv_tasks.solvers.distributed_dense.log import PANEL, Part
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import MatrixHeader
from codedinv_tasks.worker.held_arrays import Arena, HeldArrays
from codedinv_tasks.worker.pace import Gauges

TRANSFER_PANELS = 10
"""Transfers have no use for more memory than this many panels of the matrix take."""
_SIDE_THREADS = 4


class LogOwner(Protocol):
    """What the log needs from the replica that it belongs to."""

    def persist(self, call: Callable[..., Any], *arguments: object) -> Any:
        """Make a call, again and again through a short outage."""

    def write_behind(self, call: Callable[..., Any], *arguments: object) -> Future[Any]:
        """Make a call on another thread. The replica ends with its error, if it has one."""

    def await_step(self, step: int) -> None:
        """Return once a step is published, having done other work meanwhile."""

    def published(self, step: int) -> None:
        """Note that this worker's copy of a step is the one that counts."""


class StoredLog:
    """A `Log` whose transfers take at most `memory` bytes. `held` may be given more to keep."""

    def __init__(
        self,
        store: Store,
        header: MatrixHeader,
        plan: FactorPlan,
        factors: FactorLog,
        owner: LogOwner,
        gauges: Gauges,
        memory: int,
    ) -> None:
        self._store, self._header, self._plan, self._factors = store, header, plan, factors
        self._owner, self._gauges = owner, gauges
        # Of every five panels' worth, three are for reading. Two are for one step that is being
        # written, with the copy that cutting it into chunks may take.
        self.held = HeldArrays(self._begin_read, self._size, 3 * memory // 5)
        self._most_writes = memory // (5 * plan.panel_bytes)
        self._writes: deque[Future[bool]] = deque()
        self._stocked = 0
        self.arena = Arena(0)
        self._awaited: deque[Part] = deque(maxlen=2 * _SIDE_THREADS)
        # Large arrays of steps come one at a time, so that the first one needed has the whole link.
        self._main_reader = ThreadPoolExecutor(1, "codedinv-read")
        self._side_readers = ThreadPoolExecutor(_SIDE_THREADS, "codedinv-read")
        self.offered: set[int] = set()
        """The steps that this worker is writing, and that others cannot read yet."""

    def close(self) -> None:
        """Stop reading, and free the arrays now: a cycle of references would keep them."""
        self.held.clear()
        self.arena = Arena(0)
        for pool in (self._main_reader, self._side_readers):
            pool.shutdown(wait=False, cancel_futures=True)

    def columns(self, start: int, out: Array) -> Array:
        with self._gauges.reading():
            if ahead := self.held.take((self._plan.edges.index(start), PANEL)):
                out[:] = ahead.result()
            else:
                self._read_columns(start, out)
        return out

    def has(self, step: int) -> bool:
        return step in self._factors.steps and step not in self.offered

    def expect(self, parts: Iterable[Part]) -> bool:
        return self.held.read_ahead(part for part in parts if self._is_readable(part))

    def notice_steps(self, *, stock_up: bool) -> None:
        """Begin to read what was expected before it was published. Any thread may call this.

        To `stock_up` is to read all else in the log after that, provided that it can all be kept.
        """
        self.expect([self._awaited.popleft() for _ in range(len(self._awaited))])
        while stock_up and self.arena.size and self.has(self._stocked):
            for part in range(len(self._factors.steps[self._stocked].parts)):
                self.held.get((self._stocked, part))
            self._stocked += 1

    def read(self, step: int, part: int, buffer: Array | None = None) -> Array:
        if not self.has(step):
            self._owner.await_step(step)
        if not self.has(step):
            raise matrices.InputLost("Redis has lost steps of the factors.")
        with self._gauges.reading():
            future = self.held.get((step, part))
            return future.result() if future else self._read_part((step, part), buffer)

    def publish(self, step: int, parts: Sequence[Array]) -> None:
        self.offered.add(step)
        # Copying is quicker here than on the writing thread, which competes with further updates.
        parts = [self._contiguous(part) for part in parts]
        self._writes.append(self._owner.write_behind(self._write, step, parts))
        with self._gauges.reading():
            while len(self._writes) > self._most_writes:
                self._writes.popleft().result()

    def _write(self, step: int, parts: Sequence[Array]) -> None:
        def listed() -> None:
            for number, array in enumerate(parts):
                future: Future[Array] = Future()
                future.set_result(array)
                self.held.put((step, number), future)
            self._owner.published(step)

        self._owner.persist(self._factors.publish, step, parts, listed)
        self.offered.discard(step)

    def _contiguous(self, array: Array) -> Array:
        if array.flags.f_contiguous:
            return array
        copy = self.arena.allocate(array.nbytes).view(array.dtype).reshape(array.shape, order="F")
        copy[:] = array
        return copy

    def _is_readable(self, part: Part) -> bool:
        """Say whether a part can be read now. If not, remember it if it is among the next few."""
        if part[1] == PANEL or self.has(part[0]):
            return True
        if part[0] < len(self._factors.steps) and part not in self._awaited.copy():
            self._awaited.append(part)
        return False

    def _begin_read(self, part: Part) -> Future[Array]:
        if part[1] == PANEL:
            start, stop = self._plan.span(part[0])
            out = np.empty((self._plan.height, stop - start), self._plan.dtype, order="F")
            return self._side_readers.submit(self._read_columns, start, out)
        if not self._is_large(part):
            return self._side_readers.submit(self._read_part, part)
        dtype = self._factors.steps[part[0]].parts[part[1]][0]
        buffer = self.arena.allocate(self._size(part)).view(dtype)
        return self._main_reader.submit(self._read_part, part, buffer)

    def _read_columns(self, start: int, out: Array) -> Array:
        stop = start + out.shape[1]
        self._owner.persist(matrices.fetch_lines, self._store, self._header, start, stop, out.T)
        return out

    def _read_part(self, part: Part, buffer: Array | None = None) -> Array:
        if is_timed := self._is_large(part):
            self._gauges.link.begin(self._size(part))
        array: Array = self._owner.persist(self._factors.read, *part, buffer)
        if is_timed:
            self._gauges.link.rest()
        return array

    def _is_large(self, part: Part) -> bool:
        """Say whether the time to read a part depends on bandwidth more than on latency."""
        return 8 * self._size(part) > self._plan.panel_bytes

    def _size(self, part: Part) -> int:
        if part[1] == PANEL:
            return self._plan.panel_bytes
        return self._factors.steps[part[0]].nbytes(part[1])
