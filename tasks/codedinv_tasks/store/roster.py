"""Who is alive. Only the Redis server's clock decides."""

from collections.abc import Collection
from dataclasses import dataclass

from codedinv_tasks.store import codec
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import Heartbeat


@dataclass(frozen=True)
class Roster:
    workers: tuple[Heartbeat, ...]
    incompatible: tuple[str, ...]
    """A sentence about each live worker that speaks another format, or lacks a feature."""


def beat(store: Store, heartbeat: Heartbeat) -> None:
    store.script("beat", heartbeat.id, codec.encode(heartbeat))


def leave(store: Store, worker_id: str) -> None:
    """Take a worker off the roster, and stop its replica after the panel in hand."""
    store.script("leave", worker_id)


def read(store: Store, needs: Collection[str] = ()) -> Roster:
    """List the live workers that have the features in `needs`."""
    workers, incompatible = [], []
    for packed in store.script("roster"):
        try:
            worker = codec.decode(Heartbeat, packed)
        except codec.FormatError:
            content = codec.peek(packed)
            incompatible.append(
                f"Worker {content.get('name')} is left out: it speaks format "
                f"{content.get('format')}, and this codedinv format {codec.FORMAT}. "
                "Install the same release on both."
            )
            continue
        if lacking := sorted(set(needs) - set(worker.features)):
            incompatible.append(
                f"Worker {worker.name} is left out of this job: its release of codedinv lacks "
                f"{' and '.join(map(repr, lacking))}. Upgrade it."
            )
        else:
            workers.append(worker)
    workers.sort(key=lambda worker: (worker.host, worker.name, worker.id))
    return Roster(tuple(workers), tuple(sorted(incompatible)))
