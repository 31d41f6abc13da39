"""Celery's connection to Redis: kombu's, kept within our prefix and silent about its password."""

from collections.abc import Iterable
from typing import Any

from kombu.connection import Connection, ConnectionPool
from kombu.transport import redis
from redis.credentials import UsernamePasswordCredentialProvider

from codedinv_tasks._timings import Timings
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import CONNECT_SECONDS, KEEPALIVE

TRANSPORT_OPTIONS = {
    # Queues, events and remote control all sit under the prefix, apart from any other Celery app.
    "global_keyprefix": keys.BROKER,
    # Tasks are acknowledged early, and the orchestrator sends again what is lost.
    "ack_emulation": False,
    "fanout_patterns": False,
    "priority_steps": [0],
    "socket_timeout": 10.0,
    "socket_connect_timeout": CONNECT_SECONDS,
    "socket_keepalive": True,
    "health_check_interval": 5,
}


def broker_url(address: Address) -> str:
    """Spell an address for kombu, with no login and no TLS settings."""
    if address.port is None:
        return f"redis+socket://{address.host}?virtual_host={address.db}"
    return str(address).replace("rediss:", "redis:", 1)


def connect(address: Address) -> Connection:
    """Return a connection, which opens when it is first used."""
    login: dict[str, Any] = {"userid": address.username, "password": address.password}
    if address.port is None and address.password:
        # For a socket, kombu would take a password only as part of the URL, which it shows.
        provider = UsernamePasswordCredentialProvider(address.username, address.password)
        login = {"credential_provider": provider}
    return _Connection(
        broker_url(address),
        ssl=address.tls or False,
        transport_options={**TRANSPORT_OPTIONS, "socket_keepalive_options": KEEPALIVE},
        connect_timeout=CONNECT_SECONDS,
        **login,
    )


class _Channel(redis.Channel):  # type: ignore[misc]
    """Gives every key a lifetime, and gets by with the access rule ``&codedinv:*``."""

    def _subscribe(self) -> None:
        # Redis allows PSUBSCRIBE only to patterns that an access rule spells out to the letter.
        # Without `fanout_patterns` ours are plain names, so SUBSCRIBE does as well.
        client = self.subclient
        client.psubscribe, client.punsubscribe = client.subscribe, client.unsubscribe
        super()._subscribe()

    def _queue_bind(self, exchange: str, *binding: str) -> None:
        super()._queue_bind(exchange, *binding)
        self._expire_tables([exchange])

    def _refresh_bindings(self, queues: list[str]) -> None:
        super()._refresh_bindings(queues)
        self._expire_tables(b.exchange for q in queues for b in self.state.queue_bindings(q))

    def _put(self, queue: str, message: Any, **options: Any) -> None:
        super()._put(queue, message, **options)
        if queue not in self._expires:  # An answer to `inspect`, whose asker may have gone.
            self._expire([queue])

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

    def info(self) -> dict[str, Any]:
        """Describe the connection for ``inspect stats``, which Flower shows."""
        details: dict[str, Any] = super().info()
        del details["credential_provider"]
        return {**details, "password": None, "transport_options": TRANSPORT_OPTIONS}

    def ensure_connection(self, *args: Any, **options: Any) -> Any:
        """Try again every second. Celery would back off to half a minute."""
        steady = {"interval_start": 0.25, "interval_step": 0.25, "interval_max": 1.0}
        return super().ensure_connection(*args, **{**steady, **options})
