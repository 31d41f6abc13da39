"""Running a short job at once, beside the long one that has the worker's solving process.

A task that is marked as short, and has waited for a moment, is taken out of Celery's queue and run
in a *side process*: a process with one thread, which is started for that task alone. The long job
is not interrupted, wherever it is. It only shares the cores for a few seconds.

If the side process takes too long or too much memory, it is killed, and its replica ends as
``deferred``. The orchestrator then sends the rest of the job as ordinary tasks, which wait their
turn. The panels that were delivered and the steps that were published are kept.
"""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import billiard
import psutil
from billiard.einfo import ExceptionInfo
from celery import platforms
from celery.concurrency import prefork
from celery.worker import state

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import codec, job_standing, keys
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import Ending, ReplicaSpec
from codedinv_tasks.store.replicas import ReplicaRecord
from codedinv_tasks.worker.pool import Pool, starts

logger = logging.getLogger("codedinv.worker")

_AT_ONCE = 2
"""So one job that only seems short holds up no other, and the long one keeps a third of a core."""
_WAIT_SECONDS = 0.5
"""A task waits so long first. The solving process is quicker, and may hold its factors."""
_IDLE_SECONDS = 1.0
"""Once the solving process has been free for so long, the task is better off there."""
_WATCH_SECONDS = 0.02
_CODE_BYTES = 2**27
"""A side process may take this much beyond ``--memory``, which does not count compiled code."""


class SideProcesses:
    """Threads of the worker's main process, each of which looks after one side process at a time.

    `run` is called there with the replica's order, and returns the task's result.
    """

    def __init__(self, store: Store, pool: Pool, run: Callable[[ReplicaSpec], str]) -> None:
        self._store, self._pool, self._run = store, pool, run

    def start(self) -> None:
        for _ in range(_AT_ONCE):
            threading.Thread(target=self._serve, name="codedinv-side", daemon=True).start()

    def _serve(self) -> None:
        while True:
            waiting = [task for task in tuple(state.requests.values()) if not task.worker_pid]
            time.sleep(_WAIT_SECONDS)
            for task in waiting:
                with contextlib.suppress(ClusterError):  # A task that is left is run in its turn.
                    order = codec.decode(ReplicaSpec, task.args[0])
                    if order.short and self._is_held_up(order) and self._pool.withdraw(task):
                        self._run_aside(task, order)

    def _is_held_up(self, order: ReplicaSpec) -> bool:
        """Say whether the solving process has another job, and not one that it is about to drop."""
        jobs = {keys.job_of_task(task.id) for task in _in_solving_process()} - {order.job}
        return any(job_standing.read(self._store, job) != "over" for job in jobs)

    def _run_aside(self, task: Any, order: ReplicaSpec) -> None:
        """Run a task, and tell Celery of it as its pool would have."""
        began = time.monotonic()
        try:
            result = self._supervise(task, order)
        except Exception:
            # Unless the replica has said why it ended, the orchestrator finds it gone, and retries.
            task.on_failure(ExceptionInfo())
        else:
            task.on_success((False, result, time.monotonic() - began))

    def _supervise(self, task: Any, order: ReplicaSpec) -> str:
        results, sender = billiard.Pipe(duplex=False)
        process = billiard.Process(target=_run_and_send, args=(self._run, order, sender))
        room = _room(order.neighbours)
        self._store.usage.restart()  # The ending of a deferred replica reports it.
        with results, sender:
            process.start()
            try:
                task.on_accepted(process.pid, time.monotonic())
                if not (reason := self._watch(process, results, room)):
                    result: str | Exception = results.recv()
                    if isinstance(result, Exception):
                        raise result
                    return result
            finally:
                if process.is_alive():
                    os.kill(process.pid, signal.SIGKILL)
                process.join()
        logger.info("Job %s must wait its turn: %s", order.job, reason)
        ReplicaRecord(self._store, order).end(Ending("deferred"))
        return f"deferred: {reason}"

    def _watch(self, process: Any, results: Any, room: int) -> str | None:
        """Wait for a side process's result. If it should not go on, return the reason."""
        began = last_busy = time.monotonic()
        while not results.poll(_WATCH_SECONDS):
            if not process.is_alive() and not results.poll():
                raise ClusterError(f"The side process ended with exit code {process.exitcode}.")
            now = time.monotonic()
            last_busy = now if _in_solving_process() else last_busy
            if now - last_busy > _IDLE_SECONDS:
                return "the solving process is free for it"
            if now - began > self._store.timings.short:
                return f"it takes more than {self._store.timings.short:g} s"
            if _growth(process.pid) > room:
                return f"it needs more than the {_machine.size_text(room)} that are spare"
        return None


def _run_and_send(run: Callable[[ReplicaSpec], str], order: ReplicaSpec, sender: Any) -> None:
    """This is the side process. It takes signals as Celery's own processes do."""
    platforms.set_pdeathsig("SIGKILL")
    platforms.signals.reset(*prefork.WORKER_SIGRESET)
    platforms.signals.ignore(*prefork.WORKER_SIGIGNORE)
    try:
        sender.send(run(order))
    except Exception as error:
        sender.send(ClusterError(str(error)))


def _in_solving_process() -> list[Any]:
    return [task for task in tuple(state.requests.values()) if starts.is_up(task.worker_pid)]


def _room(neighbours: int) -> int:
    """Count the bytes that one side process may take, of what the solving process has left."""
    room = _machine.memory_share(_machine.free_memory(), neighbours) // _AT_ONCE
    if limit := _machine.memory_limit():
        held = sum(_growth(task.worker_pid) for task in _in_solving_process())
        return min(room, max(0, limit - held) // _AT_ONCE + _CODE_BYTES)
    return room


def _growth(pid: int) -> int:
    """Count the bytes that a process holds beyond those of this one, from which it began."""
    with contextlib.suppress(psutil.Error):
        return int(psutil.Process(pid).memory_info().rss - psutil.Process().memory_info().rss)
    return 0
