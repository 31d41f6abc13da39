"""The connection to Redis, and the way to the store of bulk data."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, TypeVar

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import driver, keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.data.broker import BrokerData
from codedinv_tasks.store.data.interface import DataStore
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.errors import StoreFull as StoreFull
from codedinv_tasks.store.errors import StoreRecovering, needs_new_sockets
from codedinv_tasks.store.errors import StoreUnavailable as StoreUnavailable
from codedinv_tasks.store.errors import translate as translate
from codedinv_tasks.store.usage import UsageCounter

logger = logging.getLogger("codedinv")

DRIVER_ERRORS = (exceptions.RedisError, OSError)
_RETRY_SECONDS = 0.1

Result = TypeVar("Result")


class Store:
    """A pool of connections that threads may share."""

    def __init__(
        self,
        address: Address,
        timings: Timings,
        timeout: float = 30.0,
        data: Location | None = None,
        connect_seconds: float = driver.CONNECT_SECONDS,
    ) -> None:
        self.address = address
        self.timings = timings
        self.drops = 0
        """How often the sockets were given up, because their server was lost or demoted."""
        self.require_running: Callable[[float], None] | None = None
        """Set if this process started the server and its workers, and will end them when it exits.
        It raises if they have died, or do within so many seconds."""
        if address.sentinels:
            # A primary whose machine has died closes no socket, and another is waiting.
            timeout = min(timeout, timings.silence)
        pool = redis.ConnectionPool(
            connection_class=driver.connection_class(address, connect_seconds),
            protocol=2,
            socket_timeout=timeout,
            max_connections=2**16,
            retry=Retry(NoBackoff(), 0),
        )
        self._client = redis.Redis(connection_pool=pool)
        self.data: DataStore = data.open(timings) if data else BrokerData(self, timings.keep)
        """Where matrices, factors and panels are."""
        self.uses_tls = uses_tls(address, data)
        self.usage = UsageCounter()

    def close(self) -> None:
        self.data.close()
        self._client.connection_pool.disconnect()

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Lend the redis-py client. No redis-py error gets out."""
        try:
            yield self._client
        except exceptions.RedisError as error:
            if needs_new_sockets(error):
                self.drops += 1
                self._client.connection_pool.disconnect(inuse_connections=False)
                if self.require_running:
                    self.require_running(0.2)
            raise translate(error, self.address) from error

    def patiently(
        self, call: Callable[[], Result], pause: Callable[[float], object] = time.sleep
    ) -> Result:
        """Repeat a call while Redis is recovering. One that is simply not there fails at once."""
        began, told = time.monotonic(), False
        while True:
            try:
                return call()
            except StoreRecovering as error:
                waited, patience = time.monotonic() - began, self.timings.patience
                if waited > patience:
                    raise ClusterError(f"{error} That went on for {patience:g} s.") from error
                if waited > _RETRY_SECONDS and not told:
                    logger.warning("%s Waiting for up to %g s.", error, patience)
                    told = True
            pause(_RETRY_SECONDS)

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


def uses_tls(broker: Address, data: Location | None) -> bool:
    """Say whether the broker or the data store is reached through TLS, which caches lack."""
    return bool(broker.tls or (data and data.url.startswith("rediss")))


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
