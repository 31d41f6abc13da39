"""Where a job runs when the user has made no client."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Literal

from codedinv._client import Client
from codedinv._job import Job, start_here
from codedinv.local.cluster import LocalCluster
from codedinv.local.storage import Storage
from codedinv.request import estimates
from codedinv.request.options import whole_number
from codedinv.request.request import Request
from codedinv.run.clock import Clock
from codedinv_tasks._errors import ClusterError, InputError

_START_SECONDS = 1.0
"""A local cluster takes at least this long to start."""
_CLUSTER_VARIABLES = ("CODEDINV_DATA_URL", "CODEDINV_MEMORY")


_lock = threading.Lock()
_clients: dict[tuple[str, str | None], Client] = {}
_clusters: dict[tuple[int | None, Storage], tuple[LocalCluster, Client]] = {}


def start(
    request: Request,
    clock: Clock,
    workers: int | None,
    url: str | None = None,
    data_url: str | None = None,
) -> Job:
    """Start a job in this process, on the cluster at `url` or ``$CODEDINV_URL``, or a local one."""
    return starter_for(request, workers, url, data_url)(request, clock)


def starter_for(
    request: Request, workers: int | None, url: str | None = None, data_url: str | None = None
) -> Callable[..., Job]:
    """Return the `Client._start` of the cluster for a request, or its like for this process."""
    place = choose_place(request, workers, url, data_url)
    if place == "process":
        return start_here
    if place == "remote":
        return remote(url, data_url)._start
    with _lock:
        return _local(workers, Storage.for_request(request, data_url))._start


def choose_place(
    request: Request, workers: int | None, url: str | None, data_url: str | None
) -> Literal["process", "local", "remote"]:
    """Choose between this process, a cluster of its own, and the cluster at a URL."""
    workers = whole_number("workers", workers, 0)
    if workers == 0 and request.options.stragglers:
        raise InputError("workers=0 computes in this process, so there can be no stragglers.")
    if workers == 0 and data_url:
        raise InputError("--workers 0 computes in this process, so there is no use for --data-url.")
    if workers == 0 or request.is_empty:
        return "process"
    if workers is None and (url or os.environ.get("CODEDINV_URL")):
        return "remote"
    return "process" if workers is None and not data_url and _is_small(request) else "local"


def _is_small(request: Request) -> bool:
    """Say whether nothing asks for a cluster, and the job would gain nothing from one."""
    options = request.options
    if options.stragglers is not None or options.scheme != "shared":
        return False
    if any(map(os.environ.get, _CLUSTER_VARIABLES)):
        return False
    # Kept factors are for many short jobs, which a cluster on this machine would only slow down.
    is_kept = request.work.kept
    return is_kept or estimates.ends_within(request, _START_SECONDS) or estimates.is_short(request)


def remote(url: str | None, data_url: str | None) -> Client:
    """Return a client of the cluster at `url` or ``$CODEDINV_URL``, which is kept until exit."""
    key = url or os.environ["CODEDINV_URL"], data_url or os.environ.get("CODEDINV_DATA_URL")
    with _lock:
        if key not in _clients:
            _clients[key] = Client(key[0], data_url=key[1])
        return _clients[key]


def _local(workers: int | None, storage: Storage) -> Client:
    """Return a client of a local cluster, which is kept until exit."""
    key = workers, storage
    if key in _clusters:
        cluster, client = _clusters[key]
        with contextlib.suppress(ClusterError):
            cluster._require_running(0)  # The roster lists dead workers for a while.
            if client.workers():
                return client
        cluster.close()
    cluster = LocalCluster._with_storage(workers, storage)
    client = Client(cluster.url)
    client._store.require_running = cluster._require_running
    # This cluster dies with us, so a second copy of each result in it would serve no resume.
    client._resumable = False
    _clusters[key] = cluster, client
    return client


def _forget_after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    _clients.clear()
    _clusters.clear()


os.register_at_fork(after_in_child=_forget_after_fork)
