"""Sparse factors in the store, for workers to whom reading them is cheaper than making them.

They only ever save work. If they are missing, damaged or too large, the worker factorises.
"""

import contextlib
from dataclasses import replace

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.engine import Prepared
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec
from codedinv_tasks.store.caches import Caches
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import JobSpec

_COLUMNS_TO_PUBLISH = 160
"""Writing factors and reading them back costs about half as much as so many solves."""
_SELECTED_COST = 3.0
"""Every worker inverts the top of the elimination tree, which costs more than factorising it."""


class StoredFactors:
    """Keeps the arrays of `Prepared.export` as the only step of a `FactorLog`.

    That gives them checksums, the caches, and one copy that counts however many workers offer one.
    """

    def __init__(self, store: Store, spec: JobSpec, caches: Caches | None = None) -> None:
        self._store, self._spec = store, spec
        settings = codec.checksum(codec.encode(replace(spec.work.settings, solver="direct")))
        # Each version of the format has a log of its own, so a worker never meets a later one.
        names = (f"sparse{version}-{spec.work.transposed:d}-{settings.hex()}" for version in (2, 1))
        self._logs = [FactorLog(store, spec.matrix.digest, name, caches) for name in names]

    def fetch(self, room: int) -> list[Array] | None:
        with contextlib.suppress(ClusterError), self._store.usage.blocked("reading"):
            for log in () if self._spec.work.extended_fill else self._logs:
                if 0 < _stored_bytes(log) <= room:
                    return [log.read(0, part) for part in range(len(log.steps[0].parts))]
        return None

    def offer(self, prepared: Prepared) -> float:
        """Publish the factors if that pays, or if they are kept ones.

        Return the seconds that another worker would need.
        """
        work = self._spec.work
        if work.selected:
            return _SELECTED_COST * prepared.seconds
        with contextlib.suppress(ClusterError, MemoryError), self._store.usage.blocked("reading"):
            enough = (work.solves or work.count) >= _COLUMNS_TO_PUBLISH * (
                self._spec.stragglers + 1
            )
            if (enough or work.kept) and not self._stored_bytes():
                self._publish(prepared)
            if size := self._stored_bytes():
                return size / rates.STORE_BYTES
        return prepared.seconds

    def _publish(self, prepared: Prepared) -> None:
        if (arrays := prepared.export()) is None:
            return
        size, memory = sum(array.nbytes for array in arrays), self._store.data.memory()
        # The other s workers that factorise may be writing their copies at the same time.
        fits = memory is None or memory.takes_input(size * (self._spec.stragglers + 1))
        if fits and (self._spec.work.kept or 2 * size / rates.STORE_BYTES < prepared.seconds):
            self._logs[0].publish(0, arrays)

    def _stored_bytes(self) -> int:
        return max(map(_stored_bytes, self._logs))


def _stored_bytes(log: FactorLog) -> int:
    log.refresh()
    return sum(step.nbytes(part) for step in log.steps.values() for part in range(len(step.parts)))
