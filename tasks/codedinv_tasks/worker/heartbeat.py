"""The thread in a worker's main process that says it is alive, and watches its solving process."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace

import psutil

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import roster
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import Heartbeat

logger = logging.getLogger("codedinv.worker")


class Watchdog:
    """Ends a solving process that is stopped or never runs, so that Celery starts another.

    Time is counted in calls, since it must not count while the whole worker is frozen.
    """

    def __init__(self, timings: Timings) -> None:
        self._timings = timings
        self._quiet: dict[int, tuple[object, int]] = {}

    def look(self, children: Iterable[int], *, busy: bool) -> None:
        before, self._quiet = self._quiet, {}
        for pid in children:
            with contextlib.suppress(psutil.Error):
                child = psutil.Process(pid)
                stopped = child.status() == psutil.STATUS_STOPPED
                if not (busy or stopped):
                    continue
                activity = (stopped, child.cpu_times(), child.num_ctx_switches())
                last, calls = before.get(pid, (None, 0))
                calls = calls + 1 if activity == last else 0
                self._quiet[pid] = activity, calls
                limit = self._timings.silence if stopped else self._timings.stall
                if calls * self._timings.beat > limit and child.ppid() == os.getpid():
                    logger.error("Ending solving process %d: it has not run for %g s", pid, limit)
                    child.kill()


class HeartbeatThread(threading.Thread):
    def __init__(
        self,
        store: Store,
        identity: Heartbeat,
        tasks: Callable[[], tuple[str, ...]],
        children: Callable[[], Iterable[int]],
    ) -> None:
        super().__init__(name="codedinv-heartbeat", daemon=True)
        self._store = store
        self._identity = identity
        self._tasks = tasks
        self._children = children
        self._wake = threading.Event()
        self.leaving = False

    def run(self) -> None:
        watchdog = Watchdog(self._store.timings)
        beat, trouble = 0, ""
        while True:
            beat += 1
            tasks = self._tasks()
            try:
                if self.leaving:
                    roster.leave(self._store, self._identity.id)
                else:
                    free = _machine.free_memory()
                    now = replace(self._identity, beat=beat, tasks=tasks, free_memory=free)
                    roster.beat(self._store, now)
                trouble = ""
            except ClusterError as error:
                if not trouble:
                    logger.warning("%s", error)
                trouble = str(error)
            watchdog.look(self._children(), busy=bool(tasks))
            self._wake.wait(self._store.timings.beat)
            self._wake.clear()

    def leave(self) -> None:
        """Go off the roster. Safe in a signal handler, since the thread does the talking."""
        self.leaving = True
        self._wake.set()
