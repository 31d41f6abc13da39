"""Turning heartbeats into events: who came, who went, and whose replica is no more."""

from collections.abc import Iterable, Iterator, Mapping

from codedinv.collector.messages import Event, Joined, Lost, Vanished
from codedinv_tasks.store.records import Heartbeat, ReplicaSpec

_MISSES = 3
"""A replica has vanished once this many heartbeats of its worker have not listed it.

One is not enough, since a heartbeat may have been sent before the task's message arrived.
"""


class FailureDetector:
    def __init__(self, workers: Iterable[Heartbeat]) -> None:
        self.known = {worker.id: worker for worker in workers}
        """Every worker seen in this round."""
        self._live = set(self.known)
        self._missed: dict[int, set[int]] = {}

    def forget(self, worker: str) -> None:
        self._live.discard(worker)

    def changes(
        self, workers: Iterable[Heartbeat], sent: Mapping[int, ReplicaSpec]
    ) -> Iterator[Event]:
        """Compare the roster with the last one, and with the replicas that are still out."""
        present = {worker.id: worker for worker in workers}
        self.known.update(present)
        yield from (Joined(key, present[key].name) for key in sorted(present.keys() - self._live))
        yield from map(Lost, sorted(self._live - present.keys()))
        self._live = set(present)
        before, self._missed = self._missed, {}
        for number, order in sent.items():
            worker = present.get(order.worker)
            if worker and order.task_id not in worker.tasks:
                self._missed[number] = before.get(number, set()) | {worker.beat}
                if len(self._missed[number]) >= _MISSES:
                    yield Vanished(number)
