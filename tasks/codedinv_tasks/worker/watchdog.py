"""Ending a solving process that is hung or whose job is over, so that Celery starts another.

Time is counted in heartbeats, since it must not count while the whole worker is frozen.
"""

import contextlib
import logging
import os
import signal
from collections import Counter
from typing import Any

import psutil
from celery.worker import state

from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks.store import job_standing, keys
from codedinv_tasks.store.connection import Store
from codedinv_tasks.worker.pool import starts

logger = logging.getLogger("codedinv.worker")

START_SECONDS = 60.0
_UNWIND_SECONDS = 2.0
"""How long a task has to end by itself once its job is over, which keeps its prepared matrices."""


class Watchdog:
    """Watches the processes of a Celery pool. Call `look` once a heartbeat."""

    def __init__(self, store: Store, pool: Any) -> None:
        self._store = store
        self._timings = store.timings
        self._pool = pool
        self._quiet: dict[int, tuple[object, int]] = {}
        self._unwanted: Counter[tuple[str, str]] = Counter()
        self._doubtful_beats = 0
        self._starting_beats = 0

    def can_solve(self) -> bool:
        """Say whether a solving process is up. Celery's other pools have none to wait for."""
        return not starts.watched or any(map(starts.is_up, self._processes()))

    def look(self, *, connected: bool, leaving: bool) -> None:
        """`connected` says whether Redis took the last heartbeat."""
        self._end_unstarted(leaving)
        self._end_hung()
        if not connected:
            self._doubt()
        elif self._doubtful_beats > 0:
            self._doubtful_beats -= 1
        else:
            try:
                self._end_unwanted()
            except ClusterError:
                self._doubt()

    def _doubt(self) -> None:
        """Give clients the time to put back the jobs that Redis may have lost."""
        self._unwanted.clear()
        self._doubtful_beats = round(self._timings.silence / self._timings.beat)

    def _end_unstarted(self, leaving: bool) -> None:
        self._starting_beats = 0 if self.can_solve() else self._starting_beats + 1
        limit = min(START_SECONDS, self._timings.stall)
        if self._starting_beats * self._timings.beat > limit:
            starts.give_up(f"it was not up after {limit:g} s")
        if leaving and starts.watched:  # Celery would wait for it for ever.
            for pid in self._processes():
                with contextlib.suppress(psutil.Error):
                    if not starts.is_up(pid):
                        _descendant(pid).kill()

    def _end_hung(self) -> None:
        before, self._quiet = self._quiet, {}
        for pid in self._processes():
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                stopped = process.status() == psutil.STATUS_STOPPED
                if not (state.requests or stopped):
                    continue
                activity = (stopped, process.cpu_times(), process.num_ctx_switches())
                last, beats = before.get(pid, (None, 0))
                beats = beats + 1 if activity == last else 0
                self._quiet[pid] = activity, beats
                limit = self._timings.silence if stopped else self._timings.stall
                if beats * self._timings.beat > limit:
                    logger.error("Ending solving process %d: it has not run for %g s", pid, limit)
                    _descendant(pid).kill()

    def _end_unwanted(self) -> None:
        """Free the worker from a call that has no checkpoint, such as LAPACK's or SuperLU's."""
        limits = {"over": _UNWIND_SECONDS, "abandoned": self._timings.patience}
        before, self._unwanted = self._unwanted, Counter()
        for task in tuple(state.requests.values()):
            if task.worker_pid not in self._processes():
                continue
            job = keys.job_of_task(task.id)
            try:
                standing = job_standing.read(self._store, job)
            except InputError:
                continue
            beats = before[task.id, standing]
            self._unwanted[task.id, standing] = beats + 1
            if standing in limits and beats * self._timings.beat >= limits[standing]:
                self._end_task(task, f"job {job} is {standing}")

    def _end_task(self, task: Any, reason: str) -> None:
        with contextlib.suppress(psutil.Error):
            process = _descendant(task.worker_pid)
            # Celery gives the process no new task while this one is in `state.requests`. If it is
            # still there once the process is suspended, killing the process harms no other task.
            process.suspend()
            if task.id in state.requests:
                logger.info("Replacing solving process %d: %s", process.pid, reason)
                self._pool.terminate_job(process.pid, signal.SIGKILL)
            else:
                process.resume()

    def _processes(self) -> list[int]:
        try:
            return [pid for pid in self._pool.info.get("processes", ()) if pid]
        except AttributeError:  # Celery has taken the pool down, and the worker is about to exit.
            return []


def _descendant(pid: int) -> psutil.Process:
    """Return one of our descendants, so that a reused PID never gets a signal from us."""
    process = psutil.Process(pid)
    if all(parent.pid != os.getpid() for parent in process.parents()):
        raise psutil.NoSuchProcess(pid)
    return process
