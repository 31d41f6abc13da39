"""A worker process: the Celery app with its own queue, the replica task, and their hooks."""

import contextlib
import functools
import logging
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from celery import signals
from celery.worker import state
from threadpoolctl import threadpool_limits

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings, positive_setting
from codedinv_tasks.broker.celery_app import REPLICA_TASK, App, worker_queue
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.sparse import sparse_lu
from codedinv_tasks.store import codec, keys, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store, StoreUnavailable
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.records import Heartbeat, ReplicaSpec
from codedinv_tasks.worker.cache import PreparedCache
from codedinv_tasks.worker.heartbeat import HeartbeatThread
from codedinv_tasks.worker.replica import Replica, SolvingProcess

logger = logging.getLogger("codedinv.worker")

_ID = keys.new_id()
_ADDRESS = Address.resolve()
_DATA = Location.resolve(None, _ADDRESS)
_TIMINGS = Timings.from_environment()
_THREADS = max(1, int(positive_setting("threads") or _machine.cores()))
_MEMORY = _machine.memory_limit()
_HEARTBEAT_STORE = Store(_ADDRESS, _TIMINGS, timeout=_TIMINGS.silence / 2, data=_DATA)

app = App(_ADDRESS)
app.conf.update(
    task_queues=[worker_queue(_ID, _TIMINGS.keep)],
    task_default_queue=keys.queue(_ID),
    task_default_exchange="codedinv",
    include=[__name__],
)


class ReplicaFailed(Exception):
    """Shows a replica as failed in Flower. The collector has been told already."""


@app.task(name=REPLICA_TASK)  # type: ignore[untyped-decorator]
def replica(order: bytes) -> str:
    """Run one replica, and return a line for Flower."""
    running = Replica(_solving_process(), codec.decode(ReplicaSpec, order))
    ending = running.run()
    if ending.message:
        raise ReplicaFailed(ending.message)
    outcome = "not needed" if ending.outcome == "done" and not running.columns else ending.outcome
    return f"{outcome}: solved {running.columns} columns"


def serve(name: str | None = None, log_level: str = "warning") -> None:
    """Run a worker until it is told to stop. If Redis is not up yet, wait for it."""
    _wait_for_redis()
    node = name or f"worker-{_ID[:6]}"
    # Celery expands % in a node name, and takes what follows @ for the host.
    node = (node if "@" in node else f"{node}@{_machine.host_name()}").replace("%", "%%")
    flags = ["--without-mingle", "--without-gossip", f"--loglevel={log_level}"]
    app.worker_main(["--quiet", "worker", f"--hostname={node}", *flags])


def _wait_for_redis() -> None:
    told = False
    while True:
        try:
            _HEARTBEAT_STORE.ping()
            return _HEARTBEAT_STORE.data.ping()
        except StoreUnavailable as error:
            if not told:
                logger.warning("%s Waiting for it.", error)
            told = True
            time.sleep(_TIMINGS.beat / 5)


@functools.cache
def _solving_process() -> SolvingProcess:
    threadpool_limits(_THREADS)
    cache = PreparedCache(_MEMORY)
    threading.Thread(target=cache.expire_forever, daemon=True).start()
    return SolvingProcess(
        Store(_ADDRESS, _TIMINGS, data=_DATA), cache, ThreadPoolExecutor(1), _THREADS
    )


def _start_solving_process(**_: Any) -> None:
    _solving_process()
    threading.Thread(target=sparse_lu.warm_up, daemon=True).start()


def _children(pool: Any) -> list[int]:
    try:
        return list(pool.info.get("processes", ()))
    except AttributeError:  # Celery has taken the pool down, and the worker is about to exit.
        return []


def _start_heartbeat(sender: Any, **_: Any) -> None:
    solvers = tuple(registry.names())
    identity = Heartbeat(
        _ID, sender.hostname, _machine.host_name(), os.getpid(), _THREADS, solvers, 0, ()
    )
    heartbeat = HeartbeatThread(
        _HEARTBEAT_STORE,
        replace(identity, features=codec.FEATURES, memory_limit=_MEMORY),
        tasks=lambda: tuple(state.requests),
        children=lambda: _children(sender.pool),
    )

    def say_goodbye(**_: Any) -> None:
        heartbeat.leave()
        with contextlib.suppress(ClusterError):
            roster.leave(_HEARTBEAT_STORE, _ID)

    signals.worker_shutting_down.connect(lambda **_: heartbeat.leave(), weak=False)
    signals.worker_shutdown.connect(say_goodbye, weak=False)
    heartbeat.start()
    logger.info("Ready on %s with %d thread(s)", _ADDRESS, _THREADS)


signals.worker_process_init.connect(_start_solving_process)
signals.worker_ready.connect(_start_heartbeat)
