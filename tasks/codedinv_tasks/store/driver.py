"""redis-py's connections to the primary at an address, for the store and for kombu alike."""

import socket
from typing import Any

import redis
from redis import exceptions

from codedinv_tasks.store import error_replies
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.sentinel import Sentinels, greet

CONNECT_SECONDS = 4.0
KEEPALIVE = {
    getattr(socket, name): value
    for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3))
    if hasattr(socket, name)
}


def connection_class(address: Address, connect_seconds: float = CONNECT_SECONDS) -> type[Any]:
    """Return a class whose connections know where to go and how to log in, whatever they are told.

    Each looks for the primary anew when it opens, in DNS or through Sentinel.
    """
    base: Any = redis.SSLConnection if address.tls else redis.Connection
    settings: dict[str, Any] = {
        "db": address.db,
        "username": address.username,
        "password": address.password,
        "protocol": 2,
        "socket_connect_timeout": connect_seconds,
        "driver_info": None,
    }
    if address.port is None:
        base = redis.UnixDomainSocketConnection
        settings["path"] = address.host
    else:
        settings |= {
            "host": address.host,
            "port": address.port,
            "socket_keepalive": True,
            "socket_keepalive_options": KEEPALIVE,
            "redis_connect_func": greet if address.tls else None,
            **(address.tls or {}),
        }

    class Connection(base):  # type: ignore[misc]
        def __init__(self, **options: Any) -> None:
            for name in ("host", "port", "socket_keepalive", "socket_keepalive_options"):
                options.pop(name, None)
            super().__init__(**{**options, **settings})

    return _following(Sentinels(address), Connection) if address.sentinels else Connection


def _following(sentinels: Sentinels, base: Any) -> type[Any]:
    class SentinelConnection(base):  # type: ignore[misc]
        def connect_check_health(self, *arguments: Any, **options: Any) -> None:
            """Every way of opening a connection comes through here."""
            if self.is_connected:
                return
            self.host, self.port = sentinels.primary()
            try:
                super().connect_check_health(*arguments, **options)
            except exceptions.RedisError:
                sentinels.doubt()
                raise

        def read_response(self, *arguments: Any, **options: Any) -> Any:
            try:
                return super().read_response(*arguments, **options)
            except exceptions.ResponseError as error:
                if error_replies.code(error) in error_replies.DEMOTED:
                    sentinels.doubt()
                raise

    return SentinelConnection
