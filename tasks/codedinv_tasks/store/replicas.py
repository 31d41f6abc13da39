"""A replica's side of a job in Redis."""

import contextlib
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.solvers.interface import CheckedPanel
from codedinv_tasks.store import codec, keys
from codedinv_tasks.store.chunks import CHUNK_BYTES, cut, raw_bytes
from codedinv_tasks.store.connection import Store, StoreFull
from codedinv_tasks.store.records import Ending, JobSpec, Receipt, ReplicaSpec

Refusal = Literal["done", "not needed", "leaving", "wait"]

_MOST_BYTES = 64 * 2**20
"""Of one value or one transaction. Redis refuses a value of 512 MB, and a transaction of 1 GB."""


@dataclass(frozen=True)
class Claim:
    panel: int
    time: float
    capped: bool
    """Whether the data store has a limit, so that room must be looked for before writing."""


@dataclass(frozen=True)
class PackedPanel:
    """A panel that is ready to be sent. Sending it twice does no harm."""

    receipt: Receipt
    chunks: tuple[memoryview, ...]

    @property
    def nbytes(self) -> int:
        return sum(chunk.nbytes for chunk in self.chunks)


class ReplicaRecord:
    """What one replica reads from its job and writes to it."""

    def __init__(self, store: Store, order: ReplicaSpec) -> None:
        keys.job(order.job)
        self._store = store
        self._order = order
        self._identity = (order.job, order.round, order.replica, order.worker)

    def begin(self) -> JobSpec | None:
        """Announce the replica, and return its job unless that is over."""
        reply = self._call("begin")
        if reply is None:
            return None
        self._store.data.keep = int(reply[1]) / 1000  # What is written lives as long as its job.
        return codec.decode(JobSpec, reply[0])

    def progress(self, fraction: float) -> None:
        self._call("note", "progress", "", int(100 * fraction))

    def ready(self, joining_seconds: float | None = None) -> None:
        """Say that the matrix is prepared and, if known, how long another worker would need."""
        milliseconds = -1 if joining_seconds is None else 1 + int(1000 * joining_seconds)
        self._call("note", "ready", "", milliseconds)

    def published(self, step: int) -> None:
        self._call("note", "published", "", step)

    def end(self, ending: Ending) -> None:
        self._call("note", "ended", codec.encode(ending), -1)

    def wanted(self, panel: int | None) -> bool:
        """Say whether the job goes on and, if a panel is named, still lacks that one."""
        return bool(self._call("wanted", -1 if panel is None else panel))

    def claim(self, panel: int | None, *, again: bool) -> Claim | Refusal:
        """Take `panel`, or the block's next. With `again`, take it even if it was delivered."""
        reply = self._call("claim", self._order.block, -1 if panel is None else panel, int(again))
        if reply[0] != b"claimed":
            refusal: Refusal = reply[0].decode()
            return refusal
        return Claim(reply[1], int(reply[2].partition(b"-")[0]) / 1000, bool(reply[3]))

    def pack(
        self, spec: JobSpec, claim: Claim, solved: CheckedPanel, seconds: float
    ) -> PackedPanel:
        symmetry = solved.symmetry if spec.mirror else None
        columns = solved.values.T[:, spec.edges[claim.panel] if symmetry else 0 :]
        columns = np.ascontiguousarray(columns, spec.work.dtype.newbyteorder("<"))
        step = max(1, CHUNK_BYTES // columns[0].nbytes)
        runs = [columns[start : start + step] for start in range(0, len(columns), step)]
        parts = [cut(run) if run.nbytes > _MOST_BYTES else [run] for run in runs]
        chunks = tuple(raw_bytes(chunk) for run in parts for chunk in run)
        receipt = Receipt(
            panel=claim.panel,
            attempt=keys.new_id(),
            checksums=tuple(map(codec.checksum, chunks)),
            chunk_columns=step,
            symmetry=symmetry,
            worker=self._order.worker,
            name=self._order.name,
            solver=solved.solver,
            residual=float(solved.residual),
            iterations=int(solved.iterations),
            rank=None if solved.rank is None else int(solved.rank),
            any_rank=solved.any_rank,
            warning=solved.warning,
            claimed=claim.time,
            seconds=seconds,
            column_chunks=len(parts[0]),
        )
        return PackedPanel(receipt, chunks)

    def deliver(self, packed: PackedPanel) -> None:
        """Write a panel's chunks and then its receipt, so that only a whole one ever counts."""
        receipt, store = packed.receipt, self._store
        names = [
            keys.panel_chunk(self._order.job, receipt.attempt, index)
            for index in range(len(packed.chunks))
        ]
        store.usage.count("to_store", packed.nbytes)
        arguments = self._arguments(receipt.panel, codec.encode(receipt), " ".join(names))
        if not store.data.url and packed.nbytes <= _MOST_BYTES:
            # In one transaction, a death on the way leaves nothing behind.
            with store.client() as client, client.pipeline() as transaction:
                for name, chunk in zip(names, packed.chunks, strict=True):
                    transaction.set(name, chunk, px=round(1000 * store.data.lifetime))
                transaction.execute_command(*store.script_command("deliver", *arguments))
                transaction.execute()
            return
        try:
            for name, chunk in zip(names, packed.chunks, strict=True):
                store.data.put(name, chunk)
        except StoreFull:
            # Parts of several workers' panels could fill the store, with none ever whole.
            with contextlib.suppress(ClusterError):
                store.data.delete(names)
            raise
        if store.script("deliver", *arguments):
            store.data.delete(names)

    def _call(self, script: str, *arguments: Any) -> Any:
        return self._store.script(script, *self._arguments(*arguments))

    def _arguments(self, *arguments: Any) -> tuple[Any, ...]:
        return (*self._identity, *arguments, codec.encode(self._store.usage.totals()))
