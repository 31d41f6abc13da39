"""Bulk data as keys of a Redis or Valkey Cluster, which spreads them over its nodes."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from redis import exceptions
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.retry import Retry

from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.data import redis_values
from codedinv_tasks.store.data.interface import DataStore, Memory
from codedinv_tasks.store.errors import StoreUnavailable, translate

_CONNECT_SECONDS = 4.0
_SCAN_KEYS = 5000
_PASSING = (exceptions.ClusterError, exceptions.TryAgainError, exceptions.RedisClusterException)


class ClusterData(DataStore):
    remedy = "Raise its nodes' maxmemory, add nodes"

    def __init__(self, url: str, seeds: Sequence[Address], timings: Timings) -> None:
        super().__init__(timings.keep)
        self.url = url
        self._login = seeds[0]
        self._timeout = timings.silence / 2
        self._seeds = [(seed.host, seed.port or 0) for seed in seeds]
        self._nodes: list[tuple[str, int]] = []
        """Those last heard of, through which the cluster is found again if a seed has died."""
        self._cluster: Any = None
        self._lock = threading.Lock()

    def __str__(self) -> str:
        return f"the data cluster at {self.url}"

    def put(self, name: str, piece: memoryview) -> None:
        with self._client() as cluster:
            try:
                redis_values.send(_owner(cluster, name), {name: piece}, self.lifetime)
            except exceptions.AskError:  # The slot has moved, or is moving.
                cluster.set(name, piece, px=round(1000 * self.lifetime))

    def read_into(
        self, name: str, target: Array, checksum: bytes, offset: int | None = None
    ) -> bool:
        with self._client() as cluster:
            return redis_values.read(cluster, _owner(cluster, name), name, target, checksum, offset)

    def delete(self, names: Iterable[str]) -> None:
        if names := list(names):
            with self._client() as cluster, cluster.pipeline() as pipeline:
                for name in names:
                    pipeline.delete(name)
                pipeline.execute()

    def renew(self, names: Sequence[str]) -> list[str]:
        with self._client() as cluster:
            return redis_values.renew(cluster, list(names), self.lifetime)

    def memory(self) -> Memory | None:
        """Keys are spread evenly, so every node counts as if it were the one with least room."""
        with self._client() as cluster:
            nodes = [cluster.get_redis_connection(node) for node in cluster.get_primaries()]
            known = [found for found in map(redis_values.memory, nodes) if found]
        if not known:
            return None
        tightest = min(known, key=lambda node: node.input_limit - node.used)
        return Memory(len(nodes) * tightest.used, len(nodes) * tightest.limit, tightest.capped)

    def purge(self, prefix: str) -> None:
        with self._client() as cluster:
            names = [name.decode() for name in cluster.scan_iter(f"{prefix}*", _SCAN_KEYS)]
        self.delete(names)

    def close(self) -> None:
        with self._lock:
            cluster, self._cluster = self._cluster, None
        if cluster:
            cluster.close()

    def _read_marks(self) -> tuple[str, ...]:
        """Ask a primary for the nodes' IDs. A replica may be dead while the cluster is healthy."""
        with self._client() as cluster:
            ranges = _owner(cluster, keys.PREFIX).execute_command("CLUSTER", "SLOTS")
        return tuple(sorted({node[2][:8].decode() for span in ranges for node in span[2:]}))

    @contextmanager
    def _client(self) -> Iterator[Any]:
        """Lend the cluster client. After trouble, the next one learns the nodes' roles anew."""
        try:
            with self._lock:
                cluster = self._cluster = self._cluster or self._connect()
            yield cluster
        except (exceptions.RedisError, exceptions.RedisClusterException) as error:
            if not isinstance(error, exceptions.OutOfMemoryError):
                self._cluster = None
            raise self._explain(error) from error

    def _connect(self) -> Any:
        login = self._login
        options: dict[str, Any] = {"ssl": True, "redis_connect_func": _greet} if login.tls else {}
        node: Any = ClusterNode
        cluster: Any = RedisCluster(
            startup_nodes=[node(*at) for at in dict.fromkeys(self._seeds + self._nodes)],
            username=login.username,
            password=login.password,
            protocol=2,
            socket_timeout=self._timeout,
            socket_connect_timeout=min(_CONNECT_SECONDS, self._timeout),
            socket_keepalive=True,
            max_connections=2**16,
            retry=Retry(NoBackoff(), 0),
            **options,
            **(login.tls or {}),
        )
        self._nodes = [(node.host, node.port) for node in cluster.get_nodes()]
        return cluster

    def _explain(self, error: BaseException) -> ClusterError:
        where = f"the data cluster at {self.url}"
        if isinstance(error, exceptions.RedisClusterException) and error.__cause__:
            error = error.__cause__
        if "Cluster mode is not enabled" in str(error) or "cluster support" in str(error):
            return ClusterError(
                f"The server at {self.url} is not part of a cluster. Start it with "
                "--cluster-enabled yes, or leave the data URL out to keep the data in the broker."
            )
        if isinstance(error, exceptions.AuthenticationError):
            return ClusterError(
                f"The data cluster at {self.url} refused the login. Put its user name and password "
                "in the data URL, or set CODEDINV_DATA_PASSWORD beside CODEDINV_DATA_URL."
            )
        if isinstance(error, (*_PASSING, exceptions.AskError)):
            reason = str(error).partition(" {")[0].rstrip(".")
            return StoreUnavailable(
                f"Part of {where} is down ({reason}). Start the missing node, or give each node "
                "a replica."
            )
        found = translate(error, self._login, where)
        return type(found)(str(found)[0].upper() + str(found)[1:])


def _owner(cluster: Any, name: str) -> Any:
    return cluster.get_redis_connection(cluster.get_node_from_key(name))


def _greet(connection: Any) -> None:
    """Hear one answer, which takes TLS 1.3's session tickets off the socket."""
    connection.send_command("PING")
    connection.read_response()
