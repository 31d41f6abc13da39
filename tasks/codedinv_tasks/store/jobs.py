"""The orchestrator's side of a job in Redis."""

import contextlib
import threading
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from codedinv_tasks._errors import ClusterError, InputError, JobCancelled
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec, keys, matrices, roster
from codedinv_tasks.store.chunks import cut
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data import location
from codedinv_tasks.store.records import Ending, Event, JobLabels, JobSpec, Receipt
from codedinv_tasks.store.usage import Usage

_SLOW_TO_DELETE = 2**27


class PanelLost(ClusterError):
    """A chunk of a delivered panel is missing or fails its checksum."""


@dataclass(frozen=True)
class JobState:
    """What Redis believes about a job. All is empty if it has lost the job."""

    owner: str
    round: str
    events: int


@dataclass(frozen=True)
class JobSummary:
    spec: JobSpec
    state: str
    columns_done: int
    age: int
    progress: bytes | None
    """The encoded `Progress` that its orchestrator last noted. Release 0.1.0 notes none."""
    waits_for: tuple[str, ...] = ()
    """For a ``queued`` job, the IDs of those that are ahead. With none, there is no worker."""

    @property
    def is_wanted(self) -> bool:
        """Whether an orchestrator is waiting for its result."""
        return self.state in ("running", "queued")


class JobRecord:
    """One orchestrator's handle on a job. Whoever opened the latest round owns the job."""

    def __init__(self, store: Store, spec: JobSpec, labels: JobLabels) -> None:
        self._store = store
        self._spec = spec
        self._encoded = (codec.encode(spec), codec.encode(labels))
        self._position = b"0"
        self.owner = keys.new_id()

    def open(self, round_id: str, window: int, capped: bool) -> tuple[float, list[Receipt]]:
        """Start a round. Return the server's time and the receipts of earlier rounds."""
        reply = self._call("open", round_id, *self._encoded, window, int(capped))
        if reply is None:
            raise _cancelled(self._spec.id)
        self._position = b"0"
        self._renew_chunks(self._call("renew", 1))
        seconds, microseconds, receipts = reply
        now = int(seconds) + int(microseconds) / 1e6
        return now, [codec.decode(Receipt, receipt) for receipt in receipts]

    def offer(self, blocks: Sequence[Sequence[int]]) -> None:
        """Say which panels the replicas of each block may claim."""
        pairs = ((block, f"{panel:08}") for block, panels in enumerate(blocks) for panel in panels)
        self._call("offer", *(item for pair in pairs for item in pair))

    def events(self, wait: float) -> list[Event]:
        """Return all events since the last call, after waiting for one for up to `wait` seconds."""
        stream = {f"{keys.job(self._spec.id)}:events": self._position}
        with self._store.client() as client:
            reply = client.xread(stream, block=round(1000 * wait) or None)
        entries = reply[0][1] if reply else []
        if entries:
            self._position = entries[-1][0]
        return [_event(position, fields) for position, fields in entries]

    def chunks(self, receipt: Receipt) -> Iterator[tuple[int, Array]]:
        """Yield a panel's chunks, each as its first column and an array with a row per column."""
        spec = self._spec
        start, stop = spec.span(receipt.panel)
        height, step = spec.work.height - (start if receipt.symmetry else 0), receipt.chunk_columns
        dtype, data = spec.work.dtype.newbyteorder("<"), self._store.data
        for index, first in enumerate(range(start, stop, step)):
            columns = np.empty((min(step, stop - first), height), dtype)
            parts = cut(columns) if receipt.column_chunks > 1 else [columns]
            for number, part in enumerate(parts, index * receipt.column_chunks):
                name = keys.panel_chunk(spec.id, receipt.attempt, number)
                if not data.read_into(name, part, receipt.checksums[number]):
                    raise PanelLost(f"Panel {receipt.panel} in {data} is missing or corrupt.")
            yield first, columns

    def take(self, panels: Collection[int], how: Literal["keep", "release", "discard"]) -> None:
        if panels:
            released = self._call("take", how, *panels)
            if self._store.data.url:
                self._store.data.delete(name.decode(errors="replace") for name in released)

    def renew_lease(self) -> None:
        """Tell the workers that somebody still waits for the job. Any thread may call this."""
        self._call("lease")

    def note_progress(self, columns_done: int, capped: bool, progress: bytes) -> JobState:
        """Record how far the job is, and learn whether it was cancelled or taken over."""
        reply = self._call("progress", columns_done, int(capped), progress)
        status, owner, round_id, events = ((item or b"").decode() for item in reply)
        if status == "cancelled":
            raise _cancelled(self._spec.id)
        return JobState(owner, round_id, int(events or 0))

    def renew(self, *, pieces: bool) -> None:
        """Give the keys of the job and its matrices, and their `pieces`, a full lifetime again."""
        self._renew_chunks(self._call("renew", int(pieces)))
        for header in self._spec.inputs:
            matrices.hold(self._store, header, self._spec.id, pieces=pieces)

    def follow(self) -> bool:
        """Ask the owner to leave the result in Redis. Return whether it is still collecting."""
        return bool(self._call("follow"))

    def rest(self, state: Literal["paused", "complete"], columns_done: int) -> None:
        self._call("rest", state, columns_done)

    def cancel(self) -> None:
        self._call("cancel")

    def remove(self) -> None:
        if self._call("remove"):
            self._store.data.purge(f"{keys.job(self._spec.id)}:")
        if self._spec.matrix.nbytes < _SLOW_TO_DELETE:
            return matrices.evict(self._store)
        # Nobody should wait for a result while older matrices and their factors are deleted.
        threading.Thread(target=self._evict, name="codedinv-evict").start()

    def _evict(self) -> None:
        with contextlib.suppress(ClusterError):
            matrices.evict(self._store)

    def _renew_chunks(self, panels: Sequence[bytes]) -> None:
        if panels:
            self._store.data.renew(b" ".join(panels).decode(errors="replace").split())

    def _call(self, script: str, *arguments: Any) -> Any:
        return self._store.script(script, self._spec.id, self.owner, *arguments)


def load(store: Store, job_id: str) -> tuple[JobSpec, JobLabels]:
    with store.client() as client:
        status, spec, labels = client.hmget(keys.job(job_id), "status", "spec", "labels")
    if status == b"cancelled":
        raise _cancelled(job_id)
    if spec is None:
        raise _unknown(job_id)
    return codec.decode(JobSpec, spec), codec.decode(JobLabels, labels)


def require_data(store: Store, spec: JobSpec) -> None:
    """See that a stored job's bulk data are in this process's data store."""
    data = store.data
    if spec.data_url != data.url and not data.is_at(spec.data_url, spec.data_marks):
        raise InputError(
            f"Job {spec.id} has its data in {location.describe(spec.data_url)}, and this client "
            f"in {location.describe(data.url)}. Give it the job's {location.SETTING}."
        )


def cancel(store: Store, job_id: str) -> None:
    prefix = f"{keys.job(job_id)}:"
    if not store.script("cancel", job_id, ""):
        raise _unknown(job_id)
    with contextlib.suppress(ClusterError):  # What is left expires.
        store.data.purge(prefix)


def summaries(store: Store) -> list[JobSummary]:
    """List the jobs of this format, oldest first."""
    found, workers = [], roster.read(store).workers
    for stored, status, done, age, leased, delivered, progress in store.script("list", "", ""):
        state = "abandoned" if status == b"running" and not leased else status.decode()
        with contextlib.suppress(codec.FormatError):
            spec = codec.decode(JobSpec, stored)
            # Workers go on delivering for a while after the orchestrator has stopped counting.
            columns = max(int(done), sum(spec.width(int(panel)) for panel in delivered))
            ahead = roster.waits_for(workers, spec.id) if state == "running" else None
            state = state if ahead is None else "queued"
            found.append(JobSummary(spec, state, columns, age, progress, ahead or ()))
    return sorted(found, key=lambda job: -job.age)


def _event(position: bytes, fields: dict[bytes, bytes]) -> Event:
    kind: Any = fields[b"kind"].decode()
    return Event(
        number=int(fields[b"number"]),
        time=int(position.partition(b"-")[0]) / 1000,
        kind=kind,
        round=fields[b"round"].decode(),
        replica=int(fields[b"replica"]),
        panel=int(fields[b"panel"]),
        receipt=codec.decode(Receipt, fields[b"data"]) if kind == "delivered" else None,
        ending=codec.decode(Ending, fields[b"data"]) if kind == "ended" else None,
        usage=codec.decode(Usage, fields[b"usage"]) if b"usage" in fields else None,
    )


def _cancelled(job_id: str) -> JobCancelled:
    return JobCancelled(f"Job {job_id} was cancelled. Submit it again if it is still wanted.")


def _unknown(job_id: str) -> InputError:
    return InputError(
        f"There is no job {job_id} in this Redis: its result was taken, it was cancelled, it "
        "expired, or the ID is wrong. `codedinv status` lists the jobs."
    )
