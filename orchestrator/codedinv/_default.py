"""Where a job runs when the user has made no client."""

import os
import threading
from dataclasses import dataclass

from codedinv._client import Client
from codedinv._job import Job
from codedinv.local.cluster import LocalCluster
from codedinv.request import estimates
from codedinv.request.options import whole_number
from codedinv.request.request import Request
from codedinv.run.clock import Clock
from codedinv.run.in_process import InProcess
from codedinv_tasks._errors import ClusterError, InputError

_START_SECONDS = 1.0
"""A local cluster takes at least this long to start."""
_CLUSTER_VARIABLES = ("CODEDINV_DATA_URL", "CODEDINV_MEMORY")


@dataclass(frozen=True)
class _Local:
    cluster: LocalCluster
    client: Client

    def is_alive(self) -> bool:
        try:
            return bool(self.client.workers())
        except ClusterError:
            return False


_lock = threading.Lock()
_clients: dict[str, Client] = {}
_clusters: dict[int | None, _Local] = {}


def start(request: Request, clock: Clock, workers: int | None, url: str | None = None) -> Job:
    """Start a job in this process, on the cluster at `url` or ``$CODEDINV_URL``, or a local one."""
    workers = whole_number("workers", workers, 0)
    if workers == 0 and request.options.stragglers:
        raise InputError("workers=0 computes in this process, so there can be no stragglers.")
    url = url or os.environ.get("CODEDINV_URL")
    if workers == 0 or request.is_empty or (workers is None and not url and _is_small(request)):
        clock.timeout = request.options.timeout
        return Job(InProcess(request, clock), progress=request.options.progress)
    with _lock:
        client = _remote(url) if url and workers is None else _local(workers)
    return client._start(request, clock)


def _is_small(request: Request) -> bool:
    """Say whether nothing asks for a cluster, and the job would end before one had started."""
    options = request.options
    if options.stragglers is not None or options.scheme != "shared":
        return False
    if any(map(os.environ.get, _CLUSTER_VARIABLES)):
        return False
    return estimates.ends_within(request, _START_SECONDS)


def _remote(url: str) -> Client:
    if url not in _clients:
        _clients[url] = Client(url)
    return _clients[url]


def _local(workers: int | None) -> Client:
    """Return a client of a local cluster, which is kept until exit."""
    if workers in _clusters and not _clusters[workers].is_alive():
        _clusters.pop(workers).cluster.close()
    if workers not in _clusters:
        cluster = LocalCluster(workers)
        client = Client(cluster.url)
        # This cluster dies with us, so a second copy of each result in it would serve no resume.
        client._resumable = False
        _clusters[workers] = _Local(cluster, client)
    return _clusters[workers].client


def _forget_after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    _clients.clear()
    _clusters.clear()


os.register_at_fork(after_in_child=_forget_after_fork)
