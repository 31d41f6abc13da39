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
from codedinv_tasks.store.chunks import cut, raw_bytes
from codedinv_tasks.store.connection import Store, StoreFull
from codedinv_tasks.store.matrices import InputLost


@dataclass(frozen=True)
class Step:
    """An entry in the log."""

    number: int
    attempt: str
    parts: tuple[tuple[str, tuple[int, ...], tuple[bytes, ...]], ...]
    """Each array's type, its shape in Fortran order, and the checksums of its pieces."""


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

    def wait(self, seconds: float) -> None:
        """Return when there is news since the last call, or after about so long."""
        with self._store.client() as client:
            reply = client.xread({f"{self._key}:news": self._news}, block=round(1000 * seconds))
        if reply:
            self._news = reply[0][1][-1][0]

    def announce(self) -> None:
        """Wake whoever waits."""
        self._store.script("log_announce", self._key, 0, "")

    def publish(self, number: int, arrays: Sequence[Array]) -> bool:
        """Offer a step. Return whether this copy is the one that counts."""
        if number in self.steps:
            return False
        pieces = [cut(np.asarray(array, _stored_type(array)).ravel(order="F")) for array in arrays]
        parts = tuple(
            (_stored_type(array), array.shape, tuple(codec.checksum(raw_bytes(p)) for p in some))
            for array, some in zip(arrays, pieces, strict=True)
        )
        step = Step(number, keys.new_id(), parts)
        names, store = self._names(step), self._store
        matrices.attach(store, self._digest, names, [self._key, f"{self._key}:news"])
        try:
            for name, piece in zip(names, (p for some in pieces for p in some), strict=True):
                store.data.put(name, raw_bytes(piece))
        except StoreFull:
            matrices.detach(store, self._digest, names)
            raise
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
        pieces = zip(self._names(step, part), cut(flat), checksums, strict=True)
        if not all(self._store.data.read_into(*piece) for piece in pieces):
            self.cut(number)
            raise InputLost(f"A step of the factors in {self._store.data} is missing or corrupt.")
        return flat.reshape(shape, order="F")

    def cut(self, number: int) -> None:
        """Remove a step and all that were published after it. This view is then of no more use."""
        place, attempt = list(self.steps).index(number) + 1, self.steps[number].attempt
        dropped = map(_step, self._store.script("log_cut", self._key, place, attempt))
        for step in dropped:
            matrices.detach(self._store, self._digest, self._names(step))

    def _exchange(self, script: str, *arguments: bytes) -> None:
        last = next(reversed(self.steps.values())).attempt if self.steps else ""
        fresh = self._store.script(script, self._key, len(self.steps), last, *arguments)
        if fresh is None:
            raise InputLost("Redis has lost steps of the factors.")
        # A new dict, since other threads go through the old one without the lock.
        if fresh:
            self.steps = self.steps | {step.number: step for step in map(_step, fresh)}

    def _names(self, step: Step, part: int | None = None) -> list[str]:
        return [
            f"{self._key}:{step.attempt}:{number}-{index}"
            for number, (*_, checksums) in enumerate(step.parts)
            if part in (None, number)
            for index in range(len(checksums))
        ]


def _stored_type(array: Array) -> str:
    return array.dtype.newbyteorder("<").str


def _step(entry: bytes) -> Step:
    return codec.decode(Step, entry.split(b" ", 2)[2])
