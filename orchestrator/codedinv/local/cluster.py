"""A Redis server and Celery workers on this machine."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from codedinv.local.server import SNAPSHOT, Server
from codedinv.local.storage import Storage, folder_url
from codedinv.local.supervisor import Process, Supervisor, inherited_environment
from codedinv.request.options import whole_number
from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import keys, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store, StoreUnavailable
from codedinv_tasks.store.data import location

_MOST_DEFAULT_WORKERS = 4
"""Workers repeat a factorisation or each read all of it, so further cores become threads."""
_START_SECONDS = 120.0


class LocalCluster:
    """A Redis server and Celery worker processes, for this user alone.

    The server listens on a Unix socket in a private folder. Everything is removed by `close`, at
    exit, or when this process is killed.

    Parameters
    ----------
    workers : int, optional
        The default is one for each core, up to four.
    threads : int, optional
        For each worker. The default shares the cores out.
    memory : int or str, optional
        What each worker may fill with matrices and factors: bytes, or a size such as ``"2G"``. The
        default is ``$CODEDINV_MEMORY``, or else a share of what is free.
    data_url : str, optional
        As for `Client`. Clients and workers that are given `url` find it by themselves. The
        default is ``$CODEDINV_DATA_URL``, or else a private folder in shared memory, or Redis on a
        machine that has too little of that.

    Attributes
    ----------
    url : str
        For `Client`, and for further workers on this machine.

    Examples
    --------
    >>> with codedinv.LocalCluster(2) as cluster, codedinv.Client(cluster.url) as client:
    ...     len(client.workers())
    2
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        threads: int | None = None,
        memory: int | str | None = None,
        data_url: str | None = None,
    ) -> None:
        self._launch(workers, threads, memory, Storage.for_any_job(data_url))

    @classmethod
    def _with_storage(cls, workers: int | None, storage: Storage) -> Self:
        cluster = cls.__new__(cls)
        cluster._launch(workers, None, None, storage)
        return cluster

    def __repr__(self) -> str:
        return f"<codedinv.LocalCluster {self.url}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers and the server, and remove their folders."""
        self._supervisor.close()

    def _require_running(self, grace: float) -> None:
        """Raise if the server or every worker has ended, since nothing starts them again.

        A server's sockets close a moment before it counts as ended, so it gets `grace` seconds.
        """
        with contextlib.suppress(subprocess.TimeoutExpired):
            raise _ended("The Redis server", self._server.wait(grace))
        if all(worker.poll() is not None for worker in self._workers.values()):
            raise _ended("Every worker", self._workers["worker-0"].returncode)

    def _launch(
        self, workers: int | None, threads: int | None, memory: int | str | None, storage: Storage
    ) -> None:
        cores = _machine.cores()
        workers = whole_number("workers", workers, 1) or min(cores, _MOST_DEFAULT_WORKERS)
        threads = whole_number("threads", threads, 1) or max(1, cores // workers)
        limit = _machine.memory_limit() if memory is None else _machine.parse_size("memory", memory)
        settings = {"CODEDINV_MEMORY": str(limit or "")}
        self._supervisor = Supervisor(storage.parent)
        try:
            folder = self._supervisor.data_folder
            url = folder_url(folder, storage.limit) if folder else storage.url
            data = None if url is None else location.Location.resolve(url)
            if data:
                with contextlib.closing(data.open(Timings.from_environment())) as opened:
                    opened.ping()
            server = _start_server(self._supervisor, storage.snapshots)
            self._server = server.process
            self.url = f"unix://{server.socket}"
            location.announce(server.socket, data)
            self._workers = {
                name: start_worker(self._supervisor, name, self.url, threads, settings)
                for name in (f"worker-{number}" for number in range(workers))
            }
            self._await_workers()
        except BaseException:
            self.close()
            raise

    def _await_workers(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        with contextlib.closing(Store(Address.resolve(self.url), Timings())) as store:
            while _count_workers(store) < len(self._workers):
                for name, process in {"redis": self._server, **self._workers}.items():
                    if process.poll() is not None:
                        log = self._supervisor.log(name)[-2000:]
                        raise ClusterError(f"The local cluster's {name} did not start:\n{log}")
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The local cluster did not start in {_START_SECONDS:g} s. Ask for fewer "
                        "workers, or pass workers=0."
                    )
                time.sleep(0.02)


def start_worker(
    supervisor: Supervisor,
    name: str,
    url: str,
    threads: int,
    extra: Mapping[str, str] | None = None,
    command: Sequence[str] = ("codedinv_tasks",),
) -> Process:
    """Start a worker that can import whatever this process can.

    `command` is the module to run, with the arguments that come before the worker's name.
    """
    environment = {
        **inherited_environment(),
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path if path),
        "CODEDINV_URL": url,
        "CODEDINV_THREADS": str(threads),
        "OPENBLAS_NUM_THREADS": str(threads),
        **(extra or {}),
    }
    return supervisor.start(name, [sys.executable, "-P", "-m", *command, name], environment)


def _start_server(supervisor: Supervisor, snapshots: Path | None) -> Server:
    server = Server(supervisor, snapshots=(snapshots, 1) if snapshots else None)
    try:
        server.wait_until_ready()
    except ClusterError:
        if not (snapshots and (snapshots / SNAPSHOT).is_file()):
            raise
        # It is damaged, or another release of the server wrote it.
        (snapshots / SNAPSHOT).unlink()
        return _start_server(supervisor, snapshots)
    if snapshots:
        # The workers in a snapshot died with their cluster.
        store = Store(Address(str(server.socket), None), Timings())
        with contextlib.closing(store), store.client() as client:
            client.delete(keys.WORKERS)
    return server


def _ended(what: str, code: int) -> ClusterError:
    how = f"exit code {code}" if code >= 0 else f"signal {-code}: {signal.strsignal(-code)}"
    return ClusterError(
        f"{what} that codedinv started on this machine has ended ({how}). If you did not end it, "
        "the machine may have run out of memory. Run the job again."
    )


def _count_workers(store: Store) -> int:
    try:
        return len(roster.read(store).workers)
    except StoreUnavailable:
        return 0
