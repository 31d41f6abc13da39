"""Reading a chunk straight into an array. Through redis-py it would be copied three more times."""

import socket

import numpy as np
from redis import exceptions

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec
from codedinv_tasks.store.connection import Store

CHUNK_BYTES = 4 * 2**20 - 4096
"""Redis moves values of 4 to 16 MiB fastest, and its allocator rounds 4 MiB and a header up to 5.

Matrices are cut by this size, so it is part of the stored format.
"""


def raw_bytes(array: Array) -> memoryview:
    """View the bytes of a C-contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def read_into(store: Store, key: str, target: Array, checksum: bytes) -> bool:
    """Fill `target` from a key. Return False if the value is missing or is not what it was."""
    buffer = raw_bytes(target)
    with store.client() as client:
        connection = client.connection_pool.get_connection()
        received = False
        try:
            connection.send_command("GET", key)
            received = _receive(connection._sock, buffer)
        except OSError as error:
            raise exceptions.ConnectionError(str(error)) from error
        finally:
            if not received:
                connection.disconnect()  # Part of the reply may still be on its way.
            client.connection_pool.release(connection)
        if not received:
            client.strlen(key)  # If the reply was an error, redis-py raises it now.
    return received and codec.checksum(buffer) == checksum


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
