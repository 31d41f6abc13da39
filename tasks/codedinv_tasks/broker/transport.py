"""Celery's connection to Redis: kombu's, kept within our prefix and never told the password."""

import functools
import math
import time
from collections.abc import Iterable
from typing import Any

from kombu.connection import Connection, ConnectionPool
from kombu.transport import redis
from redis import exceptions

from codedinv_tasks._timings import Timings
from codedinv_tasks.store import driver, error_replies, keys
from codedinv_tasks.store.address import Address

TRANSPORT_OPTIONS = {
    # Queues, events and remote control all sit under the prefix, apart from any other Celery app.
    "global_keyprefix": keys.BROKER,
    # Tasks are acknowledged early, and the orchestrator sends again what is lost.
    "ack_emulation": False,
    "fanout_patterns": False,
    "priority_steps": [0],
    "socket_timeout": 10.0,
    "health_check_interval": 5,
}

_RENEWAL_SECONDS = 5.0


def broker_url(address: Address) -> str:
    """Spell an address for Celery's settings, which only show it."""
    if address.port is None:
        return f"redis+socket://{address.host}?virtual_host={address.db}"
    return f"redis://{address.place}/{address.db}"


class BrokerRoute:
    """The way to the broker, which kombu hands on to every copy of a connection."""

    def __init__(self, address: Address) -> None:
        self.address = address

        class Link(driver.connection_class(address)):  # type: ignore[misc]
            def read_response(self, *arguments: Any, **options: Any) -> Any:
                """Report passing trouble as a lost connection, which kombu knows how to mend."""
                try:
                    return super().read_response(*arguments, **options)
                except exceptions.ResponseError as error:
                    code = error_replies.code(error)
                    if code not in error_replies.PASSING or code in ("NOSCRIPT", "OOM"):
                        raise
                    self.disconnect()
                    raise exceptions.ConnectionError(error_replies.text(error)) from error

        self.connection_class = Link

    def connect(self) -> Connection:
        """Return a connection, which opens when it is first used."""
        options = {**TRANSPORT_OPTIONS, "route": self}
        if self.address.sentinels:
            # Celery's event loop waits this long on each of its sockets to a dead primary, in turn.
            options["socket_timeout"] = 3.0
        return _Connection(
            "localhost" if self.address.port is None else self.address.host,
            port=self.address.port,
            virtual_host=str(self.address.db),
            transport="redis",
            transport_options=options,
            connect_timeout=driver.CONNECT_SECONDS,
        )


class _Channel(redis.Channel):  # type: ignore[misc]
    """Gives every key a lifetime, and gets by with the access rule ``&codedinv:*``."""

    def __init__(self, transport: Any, **options: Any) -> None:
        self.connection_class = transport.client.transport_options["route"].connection_class
        self._next_renewal = -math.inf
        super().__init__(transport, **options)

    @functools.cached_property
    def subclient(self) -> Any:
        # Redis allows PSUBSCRIBE only to patterns that an access rule spells out to the letter.
        # Without `fanout_patterns` ours are plain names, so SUBSCRIBE does as well.
        client = self.Client(connection_pool=self.async_pool).pubsub()
        client.psubscribe, client.punsubscribe = client.subscribe, client.unsubscribe
        return client

    def queue_bind(self, queue: str, exchange: str, *arguments: Any, **options: Any) -> None:
        super().queue_bind(queue, exchange, *arguments, **options)
        self._expire_tables([exchange])

    def maybe_refresh_binding_expiry(self) -> None:
        super().maybe_refresh_binding_expiry()
        if self.active_queues and time.monotonic() > self._next_renewal:
            self._expire_tables({binding.exchange for binding in self.state.bindings})
            keep = Timings.from_environment().keep
            self._next_renewal = time.monotonic() + min(_RENEWAL_SECONDS, keep / 4)

    def basic_publish(self, message: Any, exchange: str, routing_key: str, **options: Any) -> Any:
        # What goes through a direct exchange is an answer to `inspect`, whose asker may have gone.
        queues = []
        if exchange and (kind := self.typeof(exchange)).type == "direct":
            queues = kind.lookup(self.get_table(exchange), exchange, routing_key, None)
        published = super().basic_publish(message, exchange, routing_key, **options)
        if queues:
            self._expire(queues)
        return published

    def _expire_tables(self, exchanges: Iterable[str]) -> None:
        # Losing one is harmless: tasks go straight to their queue, and `inspect` binds each time.
        tables = [self.keyprefix_queue % exchange for exchange in exchanges]
        self._expire([*tables, self.keyprefix_binding_deadlines])

    def _expire(self, names: Iterable[str]) -> None:
        lifetime = round(1000 * Timings.from_environment().keep)
        with self.conn_or_acquire() as client, client.pipeline() as pipeline:
            for name in names:
                pipeline.pexpire(name, lifetime)
            pipeline.execute()


class _Transport(redis.Transport):  # type: ignore[misc]
    Channel = _Channel


class _Pool(ConnectionPool):  # type: ignore[misc]
    def new(self) -> Connection:
        connection = super().new()  # Always of kombu's own class.
        connection.transport_cls = _Transport
        return connection


class _Connection(Connection):  # type: ignore[misc]
    def get_transport_cls(self) -> type:
        return _Transport

    def Pool(self, limit: int | None = None, **options: Any) -> _Pool:
        return _Pool(self, limit, **options)

    def as_uri(self, *_: Any, **__: Any) -> str:
        return str(self.transport_options["route"].address)

    def info(self) -> dict[str, Any]:
        """Describe the connection for ``inspect stats``, which Flower shows."""
        return {**super().info(), "transport_options": TRANSPORT_OPTIONS}

    def ensure_connection(self, *args: Any, **options: Any) -> Any:
        """Try again every second. Celery would back off to half a minute."""
        steady = {"interval_start": 0.25, "interval_step": 0.25, "interval_max": 1.0}
        return super().ensure_connection(*args, **{**steady, **options})
