"""Moving a value between an array and one Redis server. redis-py would copy it three times."""

import socket
from collections.abc import Mapping
from typing import Any

from redis import exceptions

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec, error_replies
from codedinv_tasks.store.chunks import raw_bytes
from codedinv_tasks.store.data.interface import Memory


def send(client: Any, values: Mapping[str, memoryview], seconds: float) -> None:
    """Set keys, with a lifetime. All are sent before any reply is awaited."""
    lifetime = b"%d" % max(1, round(1000 * seconds))
    tail = b"\r\n$2\r\nPX\r\n$%d\r\n%b\r\n" % (len(lifetime), lifetime)
    connection = client.connection_pool.get_connection()
    try:
        for name, value in zip(map(str.encode, values), values.values(), strict=True):
            head = b"*5\r\n$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n" % (len(name), name, value.nbytes)
            connection.send_packed_command([head, value, tail])
        for _ in values:
            connection.read_response()
    except BaseException:
        connection.disconnect()  # Further replies may still be on their way.
        raise
    finally:
        client.connection_pool.release(connection)


def read(
    client: Any, owner: Any, key: str, target: Array, checksum: bytes, offset: int | None
) -> bool:
    """Fill `target` with a value, or its bytes from `offset` on. Return whether they are right.

    `owner` is the server that should have it. If that gives another reply, `client` asks again in
    the ordinary way, which follows a cluster's redirection and raises the server's error.
    """
    buffer = raw_bytes(target)
    if not receive(owner, key, buffer, offset):
        value = client.execute_command(*_request(key, len(buffer), offset))
        if value is None or len(value) != len(buffer):
            return False
        buffer[:] = value
    return codec.checksum(buffer) == checksum


def receive(client: Any, key: str, buffer: memoryview, offset: int | None = None) -> bool:
    """Fill `buffer` from a key. Return False for any other reply than a value of that length."""
    connection = client.connection_pool.get_connection()
    received = False
    try:
        connection.send_command(*_request(key, len(buffer), offset))
        received = _receive(connection._sock, buffer)
    except OSError as error:
        raise exceptions.ConnectionError(str(error)) from error
    finally:
        if not received:
            connection.disconnect()  # Part of the reply may still be on its way.
        client.connection_pool.release(connection)
    return received


def memory(client: Any) -> Memory | None:
    """Ask how full a server is. Some access rules and hosted services do not tell."""
    try:
        info = client.info("memory")
    except exceptions.ResponseError as error:
        if error_replies.code(error) in error_replies.PASSING:
            raise
        return None
    cap = info.get("maxmemory", 0)
    limit = cap or info.get("total_system_memory", 0)
    return Memory(info["used_memory"], limit, bool(cap)) if limit else None


def renew(client: Any, keys: list[str], seconds: float) -> list[str]:
    """Give keys a new lifetime, and list those that are missing."""
    with client.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.pexpire(key, max(1, round(1000 * seconds)))
        return [key for key, there in zip(keys, pipeline.execute(), strict=True) if not there]


def _request(key: str, size: int, offset: int | None) -> tuple[str | int, ...]:
    return ("GET", key) if offset is None else ("GETRANGE", key, offset, offset + size - 1)


def _receive(link: socket.socket | None, buffer: memoryview) -> bool:
    """Read a reply, which should be ``$LENGTH``, CRLF, the value and CRLF."""
    if link is None:
        raise ConnectionError("the connection was closed")
    expected = b"$%d\r\n" % len(buffer)
    heard = b""
    while heard != expected:
        more = link.recv(len(expected) - len(heard))
        if not more:
            raise ConnectionError("the server closed the connection")
        heard += more
        if not expected.startswith(heard):
            return False
    for rest in (buffer, memoryview(bytearray(2))):
        while rest:
            count = link.recv_into(rest)
            if not count:
                raise ConnectionError("the server closed the connection")
            rest = rest[count:]
    return True
