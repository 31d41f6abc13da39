"""The store as the numerics of a distributed factorisation see it, through short outages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import MatrixHeader


@dataclass(frozen=True)
class StoredLog:
    store: Store
    header: MatrixHeader
    factors: FactorLog
    persist: Callable[..., Any]
    published: Callable[[int], None]
    await_step: Callable[[int], None] | None = None

    def columns(self, start: int, out: Array) -> Array:
        stop = start + out.shape[1]
        self.persist(matrices.fetch_lines, self.store, self.header, start, stop, out.T)
        return out

    def has(self, step: int) -> bool:
        return step in self.factors.steps

    def read(self, step: int, part: int, buffer: Array | None = None) -> Array:
        if self.await_step and not self.has(step):
            self.await_step(step)
        if not self.has(step):
            raise matrices.InputLost("Redis has lost steps of the factors.")
        array: Array = self.persist(self.factors.read, step, part, buffer)
        return array

    def publish(self, step: int, parts: Sequence[Array]) -> bool:
        counts: bool = self.persist(self.factors.publish, step, parts)
        if counts:
            self.published(step)
        return counts
