"""Settling the address and the port that a server is to listen on."""

import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterator
from typing import TypeAlias

from codedinv_tasks._errors import ClusterError, InputError

IPAddress: TypeAlias = ipaddress.IPv4Address | ipaddress.IPv6Address


def resolve(option: str, name: str) -> IPAddress:
    """Settle on one address, so that the one that is checked is the one that is bound."""
    try:
        found = socket.getaddrinfo(name.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(
            f"{option} is {name!r}. Give an address or name of this machine."
        ) from None
    *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return ipaddress.ip_address(address[0])


def family(host: IPAddress) -> int:
    return socket.AF_INET if host.version == 4 else socket.AF_INET6


@contextlib.contextmanager
def held(host: IPAddress, port: int, remedy: str) -> Iterator[int]:
    """Keep the system from giving the port to another program before the server has it."""
    with contextlib.ExitStack() as stack:
        try:
            holder = stack.enter_context(socket.socket(family(host)))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((str(host), port))
        except OSError as error:
            raise ClusterError(
                f"Cannot listen on {host}, port {port} ({error.strerror}). {remedy}"
            ) from error
        port = holder.getsockname()[1]
        if sys.platform != "linux":  # Only there can the server listen beside this socket.
            holder.close()
        yield port
