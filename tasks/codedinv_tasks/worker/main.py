"""A worker process: the Celery app with its own queue, the replica task, and their hooks."""

import contextlib
import functools
import logging
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NoReturn

from celery import signals
from celery.exceptions import WorkerLostError
from threadpoolctl import threadpool_limits

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings, positive_setting
from codedinv_tasks.broker.celery_app import REPLICA_TASK, App, worker_queue
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.sparse.warm_up import warm_up
from codedinv_tasks.store import codec, keys, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.caches import Caches
from codedinv_tasks.store.connection import Store, StoreUnavailable
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.records import CacheAddress, Heartbeat, ReplicaSpec
from codedinv_tasks.worker.distributed_replica import DistributedReplica
from codedinv_tasks.worker.heartbeat import HeartbeatThread
from codedinv_tasks.worker.pool import Pool
from codedinv_tasks.worker.prepared_matrices import PreparedMatrices
from codedinv_tasks.worker.replica import Replica, SolvingProcess
from codedinv_tasks.worker.side_process import SideProcesses
from codedinv_tasks.worker.watchdog import START_SECONDS, Watchdog

logger = logging.getLogger("codedinv.worker")

_ID = keys.new_id()
_ADDRESS = Address.resolve()
_DATA = Location.resolve(None, _ADDRESS)
_TIMINGS = Timings.from_environment()
_THREADS = max(1, int(positive_setting("threads") or _machine.cores()))
_MEMORY = _machine.memory_limit()
_HEARTBEAT_STORE = Store(_ADDRESS, _TIMINGS, timeout=_TIMINGS.silence / 2, data=_DATA)


class _WorkerApp(App):
    cache: CacheAddress | None = None

    def __reduce__(self) -> str:
        """Have a spawned solving process import this module, and take the app from there."""
        return "app"


app = _WorkerApp(_ADDRESS)
app.conf.update(
    task_queues=[worker_queue(_ID, _TIMINGS.keep)],
    task_default_queue=keys.queue(_ID),
    task_default_exchange="codedinv",
    worker_pool=f"{Pool.__module__}:{Pool.__name__}",
    worker_proc_alive_timeout=2 * START_SECONDS,  # The watchdog acts first, and says why.
)


class ReplicaFailed(Exception):
    """Shows a replica as failed in Flower. The collector has been told already."""


@app.task(name=REPLICA_TASK)  # type: ignore[untyped-decorator]
def replica(order: bytes) -> str:
    """Run one replica, and return a line for Flower."""
    return _run(codec.decode(ReplicaSpec, order), is_side=False)


def _run(spec: ReplicaSpec, *, is_side: bool) -> str:
    kind = DistributedReplica if spec.method else Replica
    running = kind(_solving_process(is_side), spec)
    ending = running.run()
    if ending.message and ending.outcome != "unsuited":
        raise ReplicaFailed(ending.message)
    return running.summary(ending.outcome)


def serve(
    name: str | None = None, log_level: str = "warning", cache: CacheAddress | None = None
) -> NoReturn:
    """Run a worker until it is told to stop. If Redis is not up yet, wait for it.

    `cache` is that of a server which the caller has started for it.
    """
    _wait_for_redis()
    app.cache = cache
    node = name or f"worker-{_ID[:6]}"
    # Not through Celery's command line, which takes APP and other variables for its options.
    worker = app.Worker(
        hostname=node if "@" in node else f"{node}@{_machine.host_name()}",
        loglevel=log_level.upper(),
        quiet=True,
        without_gossip=True,
        without_mingle=True,
    )
    stopped = threading.Event()
    signals.worker_shutting_down.connect(lambda **_: stopped.set(), weak=False)
    worker.start()
    sys.exit(0 if stopped.is_set() else worker.exitcode)  # Celery takes Ctrl-C for a failure.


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
def _solving_process(is_side: bool) -> SolvingProcess:
    # More threads than cores would slow BLAS down far more than their number says.
    threads = 1 if is_side else _THREADS
    threadpool_limits(threads)
    prepared = PreparedMatrices(_MEMORY)
    threading.Thread(target=prepared.expire_forever, daemon=True).start()
    store = Store(_ADDRESS, _TIMINGS, data=_DATA)
    return SolvingProcess(store, prepared, ThreadPoolExecutor(1), threads, Caches(store), is_side)


def _start_solving_process(**_: Any) -> None:
    try:
        _solving_process(False)
    except Exception:
        # Celery would log this and carry on, with a process that fails every task.
        logger.exception("The solving process could not be set up")
        os._exit(1)
    threading.Thread(target=warm_up, daemon=True).start()


def _start_heartbeat(sender: Any, **_: Any) -> None:
    solvers = tuple(registry.names())
    identity = Heartbeat(
        _ID, sender.hostname, _machine.host_name(), os.getpid(), _THREADS, solvers, 0, ()
    )
    heartbeat = HeartbeatThread(
        _HEARTBEAT_STORE,
        replace(identity, features=codec.FEATURES, memory_limit=_MEMORY, cache=app.cache),
        Watchdog(_HEARTBEAT_STORE, sender.pool),
    )

    def say_goodbye(**_: Any) -> None:
        heartbeat.leave()
        with contextlib.suppress(ClusterError):
            roster.leave(_HEARTBEAT_STORE, _ID)

    signals.worker_shutting_down.connect(lambda **_: heartbeat.leave(), weak=False)
    signals.worker_shutdown.connect(say_goodbye, weak=False)
    heartbeat.start()
    if isinstance(sender.pool, Pool):
        SideProcesses(_HEARTBEAT_STORE, sender.pool, functools.partial(_run, is_side=True)).start()


def _is_news(record: logging.LogRecord) -> bool:
    """Drop Celery's traceback for a solving process that was killed. It has logged that already."""
    return not any(isinstance(argument, WorkerLostError) for argument in record.args or ())


logging.getLogger("celery.worker.request").addFilter(_is_news)
signals.worker_process_init.connect(_start_solving_process)
signals.worker_ready.connect(_start_heartbeat)
