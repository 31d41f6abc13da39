"""Keep Flower's unfinished tasks true to the workers' heartbeats.

Flower knows only Celery's events, and a worker that is killed or frozen sends none. So its task
would stay STARTED for ever, like that of a healthy worker.
"""

from typing import Any

from codedinv.cli.overview import Overview, WorkerStatus
from codedinv_tasks.store import keys

_LOOKS_UNTIL_LOST = 3
"""A task that no worker holds may just have ended, with its event still on the way."""


class TaskStates:
    """Gives tasks the states LAGGING, SILENT and LOST, and their progress as their result."""

    def __init__(self, flower: Any) -> None:
        self._flower, self._state = flower, flower.events.state
        self._misses: dict[str, int] = {}
        """For each unfinished task, the looks in a row at which no worker held it."""

    def update(self, overview: Overview) -> None:
        """Call this on Flower's own thread, about once a second."""
        live = [(worker, worker.heartbeat) for worker in overview.workers if worker.heartbeat]
        holders = {task: worker for worker, beat in live for task in beat.tasks}
        queues = {keys.queue(beat.id): worker for worker, beat in live}
        for task in list(self._state.tasks.values()):
            if not (task.succeeded or task.failed or task.revoked):
                # A task that no heartbeat lists may be in its queue, or on a frozen worker.
                owner = queues.get(task.routing_key)
                waiting = (
                    owner if owner and (owner.state == "silent" or not task.received) else None
                )
                self._describe(task, holders.get(task.uuid, waiting))
            elif self._misses.pop(task.uuid, None) is not None and not task.succeeded:
                self._show(task, "FAILURE" if task.failed else "REVOKED", None)
        names = {worker.name for worker, _ in live}
        for name, worker in list(self._state.workers.items()):
            if worker.active and not worker.alive and name not in names:
                worker.active = 0
                self._state.metrics.worker_online.labels(name).set(0)
                self._state.metrics.worker_number_of_currently_executing_tasks.labels(name).set(0)
                self._flower.workers.get(name, {}).update(active=[], reserved=[])

    def _describe(self, task: Any, worker: WorkerStatus | None) -> None:
        self._misses[task.uuid] = 0 if worker else self._misses.get(task.uuid, 0) + 1
        if worker is None:
            if self._misses[task.uuid] >= _LOOKS_UNTIL_LOST:
                self._show(task, "LOST", "Its worker is gone.")
        elif worker.state == "silent":
            self._show(task, "SILENT", f"No heartbeat for {worker.heartbeat_age:.0f} s.")
        elif not task.started:
            self._show(task, "RECEIVED" if task.received else "PENDING", None)
        elif worker.job == keys.job_of_task(task.uuid):
            state = "LAGGING" if worker.state == "lagging" else "STARTED"
            self._show(task, state, " at ".join(filter(None, worker.cells[-2:])))
        else:  # It is a short job, beside the long one that `worker` describes.
            self._show(task, "STARTED", None)

    def _show(self, task: Any, state: str, result: str | None) -> None:
        if (task.state, task.result) != (state, result):
            task.state, task.result = state, result
            self._state.search_engine.upsert(task)
