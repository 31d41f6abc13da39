"""A log of factors that is kept with its matrix: steps that any worker can write and all can read.

The first whole copy of a step counts. Copies may differ in rounding and pivots, so a step is taken
only from a writer whose view of the earlier ones is still the log's. The arrays are in the data
store, and the broker lists them.

Where workers have caches, the writer first cuts a step into slices, one for each of the *other*
machines' caches, then lists it, and only then copies it to the store. One machine's death cannot
lose it meanwhile. If a holder dies, the writer's copy reaches the store. If the writer dies, a
reader finishes that copy from the caches.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec, keys, matrices
from codedinv_tasks.store.caches import Caches, Slice
from codedinv_tasks.store.chunks import CHUNK_BYTES, cut, flat_range, raw_bytes, side_by_side, spans
from codedinv_tasks.store.connection import Store, StoreFull
from codedinv_tasks.store.matrices import InputLost

_LEAST_SLICE_BYTES = 2**18
"""A request for less would cost more than its bytes do."""
_POLL_SECONDS = 0.02
_CHUNKS_AT_ONCE = 3

Placement: TypeAlias = tuple[str, int, int, int, bytes]
"""A slice's holder, the index of its chunk, its offset and size in bytes, and its checksum."""


@dataclass(frozen=True)
class Step:
    """An entry in the log."""

    number: int
    attempt: str
    """A random ID that tells this copy of the step from any other."""
    parts: tuple[tuple[str, tuple[int, ...], tuple[bytes, ...]], ...]
    """Each array's type, its shape in Fortran order, and the checksums of its chunks."""
    cached: tuple[tuple[Placement, ...], ...] = ()
    """For each array, the slices that were sent to caches. Empty if there were no caches."""

    def nbytes(self, part: int) -> int:
        dtype, shape, _ = self.parts[part]
        return math.prod(shape) * np.dtype(dtype).itemsize


class FactorLog:
    """One process's view of a log, which threads may share. `name` is of letters, digits and "-".

    Its methods raise `InputLost` once steps that it has seen are no longer the log's.
    """

    def __init__(self, store: Store, digest: str, name: str, caches: Caches | None = None) -> None:
        self._store, self._digest, self._caches = store, digest, caches
        self._key = f"{keys.MATRIX}{digest}:factors:{name}"
        self._unstored = f"{self._key}:unstored"
        self._lock = threading.Lock()
        self._news = b"0"
        self._next_adoption = 0.0
        self.steps: dict[int, Step] = {}
        """What was published when the log was last looked at, in order."""

    def refresh(self) -> None:
        with self._lock:
            self._exchange("log_read")

    def wait(self, seconds: float) -> bool:
        """Return True when there is news since the last call, or False after about so long."""
        milliseconds = max(1, round(1000 * seconds))  # 0 would be for ever.
        with self._store.client() as client:
            reply = client.xread({f"{self._key}:news": self._news}, block=milliseconds)
        if reply:
            self._news = reply[0][1][-1][0]
        return bool(reply)

    def announce(self) -> None:
        """Wake whoever waits."""
        self._store.script("log_announce", self._key, 0, "")

    def publish(
        self, number: int, arrays: Sequence[Array], listed: Callable[[], object] = lambda: None
    ) -> bool:
        """Offer a step. Return whether this copy is the one that counts.

        If it is, `listed` is called as soon as others can read it, and the store has it on return.
        """
        if number in self.steps:
            return False
        step, is_in_caches = self._spread(number, arrays)
        names = self._names(step)
        broker_keys = [self._key, f"{self._key}:news", self._unstored]
        matrices.attach(self._store, self._digest, names, broker_keys)
        if not is_in_caches:
            self._write(step, arrays, is_listed=False)
        entry = f"{number} {step.attempt} ".encode() + codec.encode(step)
        with self._lock:
            if number not in self.steps:
                self._exchange("log_append", entry, int(not is_in_caches))
        if self.steps[number].attempt != step.attempt:
            matrices.detach(self._store, self._digest, names)
            return False
        listed()
        if is_in_caches:
            # A caller that tried again would find the step listed, so the copy must persist here.
            self._store.patiently(lambda: self._write(step, arrays, is_listed=True))
        return True

    def read(self, number: int, part: int, buffer: Array | None = None) -> Array:
        """Return an array of a step, in the flat `buffer` if one of its type is given.

        A damaged step is cut from the log with all after it, so that it is computed again.
        """
        self._adopt_orphans()
        step = self.steps[number]
        return self._read(step, part, buffer, patient=bool(step.cached))

    def cut(self, number: int) -> None:
        """Remove a step and all that were published after it. This view is then of no more use."""
        place, attempt = list(self.steps).index(number) + 1, self.steps[number].attempt
        for step in map(_step, self._store.script("log_cut", self._key, place, attempt)):
            matrices.detach(self._store, self._digest, self._names(step))

    def _spread(self, number: int, arrays: Sequence[Array]) -> tuple[Step, bool]:
        """Describe a step, and send it to the caches. Say whether every reader can get it there."""
        holders = self._caches.of_others() if self._caches else []
        attempt, parts, cached, slices = keys.new_id(), [], [], []
        for part, array in enumerate(arrays):
            checksums, placements = [], []
            for index, chunk in enumerate(_chunks(array)):
                checksums.append(codec.checksum(chunk))
                for share, start, stop in _shares(array.nbytes, index, len(holders)):
                    # Arrays too small for all the holders begin at a different one each.
                    holder, content = (
                        holders[(number + part + share) % len(holders)],
                        chunk[start:stop],
                    )
                    name, checksum = self._name(attempt, part, index), codec.checksum(content)
                    slices.append(Slice(holder, name, start, content, checksum))
                    placements.append((holder, index, start, stop - start, checksum))
            parts.append((array.dtype.newbyteorder("<").str, array.shape, tuple(checksums)))
            cached.append(tuple(placements))
        step = Step(number, attempt, tuple(parts), tuple(cached) if slices else ())
        caches = self._caches if slices else None
        return step, bool(caches and not caches.put(slices) and caches.known_to_all)

    def _write(self, step: Step, arrays: Sequence[Array], *, is_listed: bool) -> None:
        """Put a step's chunks in the store."""
        store, names = self._store, self._names(step)

        def put(named: tuple[str, memoryview]) -> None:
            # A listed step may have been cut from the log meanwhile, or copied by another worker.
            if not is_listed or store.script("log_copying", self._key, 0, step.attempt):
                store.data.put(*named)
                store.usage.count("to_store", len(named[1]))

        chunks = zip(names, itertools.chain(*map(_chunks, arrays)), strict=True)
        try:
            # Nobody waits for a listed step, whose copy leaves the link to more urgent ones.
            side_by_side(put, chunks, 1 if is_listed else _threads(sum(a.nbytes for a in arrays)))
        except StoreFull:
            if is_listed:
                self.cut(step.number)
            matrices.detach(store, self._digest, names)
            raise
        if is_listed:
            with store.client() as client:
                client.zrem(self._unstored, step.attempt)

    def _read(self, step: Step, part: int, buffer: Array | None, *, patient: bool) -> Array:
        """Gather an array. If `patient`, wait for a copy that is on its way to the store."""
        dtype, shape, checksums = step.parts[part]
        size = math.prod(shape)
        fits = buffer is not None and buffer.dtype == dtype and buffer.size >= size
        flat = buffer[:size] if buffer is not None and fits else np.empty(size, dtype)
        names, chunks = self._names(step, part), [raw_bytes(chunk) for chunk in cut(flat)]
        placements = step.cached[part] if step.cached else ()
        slices = [
            Slice(holder, names[index], offset, chunks[index][offset : offset + length], checksum)
            for holder, index, offset, length, checksum in placements
        ]
        missing = self._caches.get(slices) if self._caches else slices
        # A chunk of which no cache gave anything is read whole, and any other slice by slice.
        begun = {one.chunk for one in set(slices) - set(missing)}
        requests: list[tuple[str, memoryview, bytes, int | None]] = [
            (one.chunk, one.content, one.checksum, one.offset)
            for one in missing
            if one.chunk in begun
        ]
        whole = zip(names, chunks, checksums, itertools.repeat(None))
        requests += [request for request in whole if request[0] not in begun]

        def get(request: tuple[str, memoryview, bytes, int | None]) -> bool:
            (name, content, checksum, offset), is_coming = request, patient
            while not self._store.data.read_into(name, np.asarray(content), checksum, offset):
                if not is_coming:
                    return False
                is_coming = self._await_copy(step)
            self._store.usage.count("from_store", len(content))
            return True

        if not all(side_by_side(get, requests, _threads(sum(len(r[1]) for r in requests)))):
            self.cut(step.number)
            raise InputLost(f"A step of the factors in {self._store.data} is missing or corrupt.")
        return flat.reshape(shape, order="F")

    def _await_copy(self, step: Step) -> bool:
        """Wait a little. Return False if nobody is copying a step to the store any more."""
        time.sleep(_POLL_SECONDS)
        self._adopt_orphans()
        with self._store.client() as client:
            return client.zscore(self._unstored, step.attempt) is not None

    def _adopt_orphans(self) -> None:
        """Now and then, copy to the store any step whose writer died before it had done so."""
        if time.monotonic() < self._next_adoption:
            return
        self._next_adoption = time.monotonic() + self._store.timings.silence / 4
        if orphans := self._store.script("log_adopt", self._key, 0, ""):
            self.refresh()
            for step in self.steps.values():
                if step.attempt.encode() in orphans:
                    parts = range(len(step.parts))
                    arrays = [self._read(step, part, None, patient=False) for part in parts]
                    self._write(step, arrays, is_listed=True)

    def _exchange(self, script: str, *arguments: bytes | int) -> None:
        last = next(reversed(self.steps.values())).attempt if self.steps else ""
        fresh = self._store.script(script, self._key, len(self.steps), last, *arguments)
        if fresh is None:
            raise InputLost("Redis has lost steps of the factors.")
        # A new dict, since other threads go through the old one without the lock.
        if fresh:
            self.steps = self.steps | {step.number: step for step in map(_step, fresh)}

    def _names(self, step: Step, only: int | None = None) -> list[str]:
        """Name the chunks of a step, or those of one of its arrays."""
        return [
            self._name(step.attempt, part, index)
            for part, (*_, checksums) in enumerate(step.parts)
            if only in (None, part)
            for index in range(len(checksums))
        ]

    def _name(self, attempt: str, part: int, index: int) -> str:
        return f"{self._key}:{attempt}:{part}-{index}"


def _threads(size: int) -> int:
    """Move a few chunks at once, so that the link does not stand idle between two of them."""
    return min(_CHUNKS_AT_ONCE, -(-size // CHUNK_BYTES))


def _chunks(array: Array) -> Iterator[memoryview]:
    """Yield an array's bytes as they are stored: little-endian, and in Fortran order."""
    stored = array.dtype.newbyteorder("<")
    return (raw_bytes(np.asarray(flat_range(array.T, *span), stored)) for span in spans(array))


def _shares(size: int, index: int, holders: int) -> list[tuple[int, int, int]]:
    """Cut `size` bytes into equal shares. List each one's number and range within chunk `index`."""
    first, length = index * CHUNK_BYTES, max(_LEAST_SLICE_BYTES, -(-size // max(1, holders)))
    end = min(CHUNK_BYTES, size - first)
    edges = sorted({0, *range(-first % length, end, length), end}) if holders else []
    return [((first + start) // length, start, stop) for start, stop in itertools.pairwise(edges)]


def _step(entry: bytes) -> Step:
    return codec.decode(Step, entry.split(b" ", 2)[2])
