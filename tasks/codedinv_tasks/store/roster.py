"""Who is alive. Only the Redis server's clock decides."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from codedinv_tasks.store import codec, keys
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data import location
from codedinv_tasks.store.data.interface import DataStore
from codedinv_tasks.store.records import Heartbeat


@dataclass(frozen=True)
class Roster:
    workers: tuple[Heartbeat, ...]
    incompatible: tuple[str, ...]
    """Sentences about the live workers that are left out."""


def beat(store: Store, heartbeat: Heartbeat) -> None:
    heartbeat = replace(heartbeat, data_url=store.data.url, data_marks=store.data.marks())
    store.script("beat", heartbeat.id, codec.encode(heartbeat))


def leave(store: Store, worker_id: str) -> None:
    """Take a worker off the roster, and stop its replica after the panel in hand."""
    store.script("leave", worker_id)


def read(store: Store, needs: Collection[str] | None = None) -> Roster:
    """List the live workers, or with `needs` those that have these features and our data store."""
    workers, incompatible = [], []
    elsewhere: dict[str, list[str]] = {}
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
        if needs is not None and not store.data.is_at(worker.data_url, worker.data_marks):
            elsewhere.setdefault(_other_data(worker, store.data), []).append(worker.name)
        elif lacking := sorted(set(needs or ()) - set(worker.features)):
            incompatible.append(
                f"Worker {worker.name} is left out of this job: its release of codedinv lacks "
                f"{' and '.join(map(repr, lacking))}. Upgrade it."
            )
        else:
            workers.append(worker)
    for reason, names in elsewhere.items():
        others = f" (with {len(names) - 1} more)" if names[1:] else ""
        incompatible.append(
            f"Worker {min(names)}{others} is left out: {reason} {location.SETTING}."
        )
    workers.sort(key=lambda worker: (worker.host, worker.name, worker.id))
    return Roster(tuple(workers), tuple(sorted(incompatible)))


def waits_for(workers: Collection[Heartbeat], job_id: str) -> tuple[str, ...] | None:
    """Return the IDs of the jobs that are ahead of a queued one, or None if it is not queued.

    A job is queued if no worker runs it, and either some hold it or there is no worker at all.
    """
    ahead: dict[str, None] = {}
    for worker in workers:
        if job_id in map(keys.job_of_task, worker.running):
            return None
        jobs = list(map(keys.job_of_task, worker.tasks))
        if job_id in jobs:
            ahead |= dict.fromkeys(jobs[: jobs.index(job_id)])
    return tuple(ahead) if ahead or not workers else None


def describe_wait(ahead: Sequence[str]) -> str:
    """Put what `waits_for` returns into words."""
    if not ahead:
        return "queued for a worker"
    return f"queued behind job {ahead[0]}" + (f" and {len(ahead) - 1} more" if ahead[1:] else "")


def heartbeat_ages(store: Store) -> dict[str, float]:
    """Return the seconds since each worker was heard, by ID. Those of release 0.1.0 are absent."""
    return {worker.decode(): age / 1000 for worker, age in store.script("heartbeat_ages")}


def _other_data(worker: Heartbeat, data: DataStore) -> str:
    theirs, ours = map(location.describe, (worker.data_url, data.url))
    if worker.data_url and not worker.data_marks:
        return f"it cannot use its data store, {theirs}. Its log says why. Check its"
    if theirs == ours:
        return f"its {theirs} is not the one seen here. Name a store that all hosts share with"
    return f"its data are in {theirs}, and this job's in {ours}. Give both the same"
