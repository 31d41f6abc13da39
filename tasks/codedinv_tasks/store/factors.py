"""A log of factors that is kept with its matrix: steps that any worker can write and all can read.

The first whole copy of a step counts. Copies may differ in rounding and pivots, so a step is taken
only from a writer whose view of the earlier ones is still the log's. The arrays are in the data
store, and the broker lists them.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec, keys, matrices
from codedinv_tasks.store.chunks import cut, flat_range, raw_bytes, spans
from codedinv_tasks.store.connection import Store, StoreFull
from codedinv_tasks.store.matrices import InputLost


@dataclass(frozen=True)
class Step:
    """An entry in the log."""

    number: int
    attempt: str
    parts: tuple[tuple[str, tuple[int, ...], tuple[bytes, ...]], ...]
    """Each array's type, its shape in Fortran order, and the checksums of its pieces."""

    @property
    def chunks(self) -> list[int]:
        """How many pieces each array has."""
        return [len(checksums) for *_, checksums in self.parts]


class FactorLog:
    """One process's view of a log, which threads may share. `name` is of letters, digits and "-".

    Its methods raise `InputLost` once steps that it has seen are no longer the log's.
    """

    def __init__(self, store: Store, digest: str, name: str) -> None:
        self._store, self._digest = store, digest
        self._key = f"{keys.MATRIX}{digest}:factors:{name}"
        self._lock = threading.Lock()
        self._news = b"0"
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

    def publish(self, number: int, arrays: Sequence[Array]) -> bool:
        """Offer a step. Return whether this copy is the one that counts."""
        if number in self.steps:
            return False
        store, attempt, parts = self._store, keys.new_id(), []
        names = self._names(attempt, [len(spans(array)) for array in arrays])
        matrices.attach(store, self._digest, names, [self._key, f"{self._key}:news"])
        try:
            unused = iter(names)
            for array in arrays:
                stored, checksums = array.dtype.newbyteorder("<"), []
                for span in spans(array):
                    piece = raw_bytes(np.asarray(flat_range(array.T, *span), stored))
                    checksums.append(codec.checksum(piece))
                    store.data.put(next(unused), piece)
                parts.append((stored.str, array.shape, tuple(checksums)))
        except StoreFull:
            matrices.detach(store, self._digest, names)
            raise
        step = Step(number, attempt, tuple(parts))
        with self._lock:
            if number not in self.steps:
                self._exchange(
                    "log_append", f"{number} {step.attempt} ".encode() + codec.encode(step)
                )
        if self.steps[number].attempt == step.attempt:
            return True
        matrices.detach(store, self._digest, names)
        return False

    def read(self, number: int, part: int, buffer: Array | None = None) -> Array:
        """Return an array of a step, in the flat `buffer` if one of its type is given.

        A damaged step is cut from the log with all after it, so that it is computed again.
        """
        step = self.steps[number]
        dtype, shape, checksums = step.parts[part]
        size = math.prod(shape)
        fits = buffer is not None and buffer.dtype == dtype and buffer.size >= size
        flat = buffer[:size] if buffer is not None and fits else np.empty(size, dtype)
        names = self._names(step.attempt, step.chunks, part)
        pieces = zip(names, cut(flat), checksums, strict=True)
        if not all(self._store.data.read_into(*piece) for piece in pieces):
            self.cut(number)
            raise InputLost(f"A step of the factors in {self._store.data} is missing or corrupt.")
        return flat.reshape(shape, order="F")

    def cut(self, number: int) -> None:
        """Remove a step and all that were published after it. This view is then of no more use."""
        place, attempt = list(self.steps).index(number) + 1, self.steps[number].attempt
        dropped = map(_step, self._store.script("log_cut", self._key, place, attempt))
        for step in dropped:
            matrices.detach(self._store, self._digest, self._names(step.attempt, step.chunks))

    def _exchange(self, script: str, *arguments: bytes) -> None:
        last = next(reversed(self.steps.values())).attempt if self.steps else ""
        fresh = self._store.script(script, self._key, len(self.steps), last, *arguments)
        if fresh is None:
            raise InputLost("Redis has lost steps of the factors.")
        # A new dict, since other threads go through the old one without the lock.
        if fresh:
            self.steps = self.steps | {step.number: step for step in map(_step, fresh)}

    def _names(self, attempt: str, chunks: Sequence[int], part: int | None = None) -> list[str]:
        return [
            f"{self._key}:{attempt}:{number}-{index}"
            for number, count in enumerate(chunks)
            if part in (None, number)
            for index in range(count)
        ]


def _step(entry: bytes) -> Step:
    return codec.decode(Step, entry.split(b" ", 2)[2])
