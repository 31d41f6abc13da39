"""The thread in a worker's main process that says it is alive, for as long as it can solve."""

import logging
import threading
from dataclasses import replace

from celery.worker import state

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import roster
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import Heartbeat
from codedinv_tasks.worker.pool import starts
from codedinv_tasks.worker.watchdog import Watchdog

logger = logging.getLogger("codedinv.worker")

_CLUSTER_TROUBLE = 4
"""The exit code."""


class HeartbeatThread(threading.Thread):
    def __init__(self, store: Store, identity: Heartbeat, watchdog: Watchdog) -> None:
        super().__init__(name="codedinv-heartbeat", daemon=True)
        self._store = store
        self._identity = identity
        self._watchdog = watchdog
        self._wake = threading.Event()
        self._beats = 0
        self._announced = False
        self.leaving = False
        starts.on_up = self._wake.set

    def run(self) -> None:
        trouble = ""
        while True:
            if starts.failure and not self.leaving:
                logger.critical("%s", starts.failure)
                self.leaving = True
                state.should_stop = _CLUSTER_TROUBLE
            try:
                if self.leaving:
                    roster.leave(self._store, self._identity.id)
                elif self._watchdog.can_solve():
                    self._beat()
                trouble = ""
            except ClusterError as error:
                if not (trouble or self.leaving):
                    logger.warning("%s", error)
                trouble = str(error)
            self._watchdog.look(connected=not trouble, leaving=self.leaving)
            self._wake.wait(self._store.timings.beat)
            self._wake.clear()

    def leave(self) -> None:
        """Go off the roster. Safe in a signal handler, since the thread does the talking."""
        self.leaving = True
        self._wake.set()

    def _beat(self) -> None:
        tasks, free = dict(state.requests), _machine.free_on_machine()
        started = tuple(key for key, task in tasks.items() if task.worker_pid)
        self._beats += 1
        now = replace(
            self._identity, beat=self._beats, tasks=tuple(tasks), started=started, free_memory=free
        )
        roster.beat(self._store, replace(now, free_under_ulimit=_machine.free_under_ulimit()))
        if not self._announced:
            self._announced = True
            logger.info("Ready on %s with %d thread(s)", self._store.address, now.threads)
