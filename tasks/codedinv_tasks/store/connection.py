"""The connection to Redis, and the translation of its errors into ours."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address

DRIVER_ERRORS = (exceptions.RedisError, OSError)
CONNECT_SECONDS = 4.0
KEEPALIVE = {
    getattr(socket, name): value
    for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3))
    if hasattr(socket, name)
}


class StoreUnavailable(ClusterError):
    """Redis does not answer, for now."""


class StoreFull(StoreUnavailable):
    """Redis takes no more data, for now."""


@dataclass(frozen=True)
class Memory:
    """How full Redis is. Without a ``maxmemory``, the limit is its machine's memory."""

    used: int
    limit: int
    capped: bool

    def takes_input(self, size: int) -> bool:
        return self.used + size <= self.input_limit

    @property
    def input_limit(self) -> int:
        # Matrices stop short of where panels stop, so that results can always flow.
        return int(0.75 * self.limit)

    def takes_panel(self, size: int) -> bool:
        # The rest is for Celery's messages, the buffers of clients and panels on their way.
        return self.used + size <= 0.85 * self.limit

    @property
    def roomy(self) -> bool:
        """Whether panels that have been collected may stay, for the sake of a resume."""
        return self.used <= (0.5 if self.capped else 0.25) * self.limit


class Store:
    """A pool of connections that threads may share."""

    def __init__(self, address: Address, timings: Timings, timeout: float = 30.0) -> None:
        self.address = address
        self.timings = timings
        options: dict[str, Any]
        if address.port is None:
            options = {"connection_class": redis.UnixDomainSocketConnection, "path": address.host}
        else:
            options = {
                "connection_class": redis.SSLConnection if address.tls else redis.Connection,
                "host": address.host,
                "port": address.port,
                "socket_keepalive": True,
                "socket_keepalive_options": KEEPALIVE,
                "redis_connect_func": _greet if address.tls else None,
                **(address.tls or {}),
            }
        pool = redis.ConnectionPool(
            db=address.db,
            username=address.username,
            password=address.password,
            protocol=2,
            socket_timeout=timeout,
            socket_connect_timeout=CONNECT_SECONDS,
            max_connections=2**16,
            retry=Retry(NoBackoff(), 0),
            driver_info=None,
            **options,
        )
        self._client = redis.Redis(connection_pool=pool)

    def close(self) -> None:
        self._client.connection_pool.disconnect()

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Lend the redis-py client. No redis-py error gets out."""
        try:
            yield self._client
        except exceptions.RedisError as error:
            raise translate(error, self.address) from error

    def ping(self) -> None:
        with self.client() as client:
            client.ping()

    def script(self, name: str, *arguments: Any) -> Any:
        with self.client() as client:
            return client.execute_command(*self.script_command(name, *arguments))

    def script_command(self, name: str, *arguments: Any) -> tuple[Any, ...]:
        """Spell out a call to one of the scripts in the Lua files beside this one."""
        lifetimes = (round(1000 * self.timings.keep), round(1000 * self.timings.silence))
        # The text goes with every call, since a restart empties the server's script cache.
        return ("EVAL", _SCRIPTS[name], 0, *lifetimes, *arguments)

    def memory(self) -> Memory | None:
        """Ask how full Redis is. Some access rules and hosted services do not tell."""
        with self.client() as client:
            try:
                info = client.info("memory")
            except exceptions.ResponseError:
                return None
        cap = info.get("maxmemory", 0)
        limit = cap or info.get("total_system_memory", 0)
        return Memory(info["used_memory"], limit, bool(cap)) if limit else None


def _greet(connection: Any) -> None:
    """Log in and hear one answer, which takes TLS 1.3's session tickets off the socket.

    redis-py would take them for stray data, and drop a connection that has no login to send.
    """
    connection.on_connect()
    connection.send_command("PING")
    connection.read_response()


def translate(error: BaseException, address: Address) -> ClusterError:
    """Turn an error of redis-py or kombu into one that a user can act on."""
    where = f"Redis at {address}"
    text = str(error).rpartition("caused error: ")[2]
    if isinstance(error, exceptions.AuthenticationError):
        advice = (
            "Check the user name and the password."
            if address.password
            else "No password was sent. Put one in the URL, or set both CODEDINV_URL and "
            "CODEDINV_PASSWORD, which is sent to no other URL."
        )
        return ClusterError(f"{where} refused the login. {advice}")
    denied = "ACL" in text or "The user executing the script" in text  # The latter is Redis 7.0.
    if isinstance(error, exceptions.NoPermissionError) or denied:
        return ClusterError(
            f"{where} denied a command ({text}). Give its user ~{keys.PREFIX}* &{keys.PREFIX}* "
            "+@all -@dangerous +info."
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        advice = (
            "Use a host name that the certificate has."
            if "mismatch" in text
            else "For a private authority, name its certificate with ?ssl_ca_certs=FILE in the URL."
        )
        return ClusterError(f"The certificate of {where} cannot be verified ({text}). {advice}")
    if re.search(r"_ALERT_\w*(CERTIFICATE|UNKNOWN_CA)", text):
        return ClusterError(
            f"{where} wants a client certificate that it trusts ({text}). Name one with "
            "ssl_certfile and ssl_keyfile in the URL."
        )
    if isinstance(error, exceptions.OutOfMemoryError) or "maxmemory" in text:
        return StoreFull(f"{where} is full. Raise its maxmemory, or let other jobs finish.")
    if "Error compiling script" in text:
        return ClusterError(f"{where} is too old. Use Redis 7 or later, or Valkey.")
    passing = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.ReadOnlyError)
    if isinstance(error, (*passing, exceptions.InvalidResponse, OSError)):
        return StoreUnavailable(
            f"Cannot reach {where} ({text.rstrip('.')}). Check the URL, and that the server is up."
        )
    return ClusterError(f"{where} answered with an error: {text}")


def _load_scripts() -> dict[str, bytes]:
    """Cut each Lua file at its ``--- name`` lines, and give every script the file's first part."""
    names = ("WORKERS", "WORKER", "JOBS", "JOB", "MATRICES", "MATRIX")
    # Bookkeeping is small, and is what empties a full server, so it must run there too.
    head = "#!lua flags=allow-oom\nlocal KEEP, SILENCE = tonumber(ARGV[1]), tonumber(ARGV[2])\n"
    head += "".join(f"local {name} = '{getattr(keys, name)}'\n" for name in names)
    scripts = {}
    for source in files(__package__).iterdir():
        if source.name.endswith(".lua"):
            common, *sections = source.read_text(encoding="utf-8").split("\n--- ")
            for section in sections:
                name, _, body = section.partition("\n")
                lines = (line.strip() for line in f"{common}\n{body}".splitlines())
                code = "\n".join(line for line in lines if line and not line.startswith("--"))
                scripts[name] = (head + code).encode()
    return scripts


_SCRIPTS = _load_scripts()
