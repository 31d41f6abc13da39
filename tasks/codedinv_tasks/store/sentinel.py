"""Asking Redis Sentinel where the primary is.

redis-py's own client reports a wrong password or name as a primary that is away for now.
"""

from typing import Any

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from codedinv_tasks.store.address import Address

_SECONDS = 2.0


class NoSentinel(exceptions.ConnectionError):
    """No Sentinel answers."""


class SentinelRefused(exceptions.ConnectionError):
    """The Sentinels answer, and will never name the primary. The message is for the user."""


class Sentinels:
    """Any thread may ask. The one that answered last is asked first."""

    def __init__(self, address: Address) -> None:
        assert address.sentinels is not None
        self._address = address
        self._group = address.sentinels
        self._first = 0

    def primary(self) -> tuple[str, int]:
        places, first = self._group.places, self._first
        refusal, silence = None, None
        for index in (*range(first, len(places)), *range(first)):
            try:
                found = self._ask(*places[index])
            except SentinelRefused as error:
                refusal = error
            except exceptions.RedisError as error:
                silence = error
            else:
                self._first = index
                return found
        if refusal and not silence:
            raise refusal
        raise NoSentinel(f"no Sentinel names the primary: {refusal or silence}")

    def doubt(self) -> None:
        """Ask another first, since one that is cut off from the rest names the old primary."""
        self._first = (self._first + 1) % len(self._group.places)

    def _ask(self, host: str, port: int) -> tuple[str, int]:
        group, tls = self._group, self._address.tls
        secure: dict[str, Any] = {"ssl": True, "redis_connect_func": greet, **tls} if tls else {}
        where = f"The Sentinel at {host}:{port}"
        with redis.Redis(
            host,
            port,
            username=group.username,
            password=group.password,
            protocol=2,
            socket_timeout=_SECONDS,
            socket_connect_timeout=_SECONDS,
            retry=Retry(NoBackoff(), 0),
            driver_info=None,
            **secure,
        ) as client:
            try:
                found = client.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", group.name)
            except exceptions.AuthenticationError as error:
                raise SentinelRefused(
                    f"{where} refused the login. Its own goes in CODEDINV_SENTINEL_PASSWORD, or "
                    "in the URL as ?sentinel_username=USER&sentinel_password=PASSWORD."
                ) from error
            except exceptions.ResponseError as error:
                raise SentinelRefused(
                    f"{where} will not say where the primary is ({error}). Check that this is "
                    "a Sentinel's port, and that its user has +ping and "
                    "+sentinel|get-master-addr-by-name."
                ) from error
        if not found:
            raise SentinelRefused(
                f"{where} knows no primary named {group.name!r}. Use the name after "
                "`sentinel monitor` in its configuration."
            )
        return found[0].decode(), int(found[1])


def greet(connection: Any) -> None:
    """Log in and hear one answer, which takes TLS 1.3's session tickets off the socket.

    redis-py would take them for stray data, and drop a connection that has no login to send.
    """
    connection.on_connect()
    connection.send_command("PING")
    connection.read_response()
