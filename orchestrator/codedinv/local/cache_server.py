"""A worker's cache: the embedded server, set up to hold copies and to do nothing else."""

import contextlib
import ipaddress
import secrets
import socket
from collections.abc import Iterator
from urllib.parse import urlsplit

from codedinv.local import ports
from codedinv.local.server import Server
from codedinv.local.supervisor import Supervisor
from codedinv_tasks._errors import InputError
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.records import CacheAddress


@contextlib.contextmanager
def running_cache(name: str, port: int, size: int, broker: Address) -> Iterator[CacheAddress]:
    """Run a cache of at most `size` bytes at an address. It cannot outlive this process."""
    host, password = ports.resolve("--cache-bind", name), secrets.token_hex(16)
    rights = (f">{password}", f"~{keys.MATRIX}*", "-@all", "+get", "+set", "+ping")
    with (
        ports.held(
            host, port, "Give --cache-bind a free port and an address of this machine."
        ) as port,
        contextlib.closing(Supervisor()) as supervisor,
    ):
        settings = {
            "bind": (host,),
            "port": (port,),
            "maxmemory": (size,),
            "maxmemory-policy": ("allkeys-lru",),
            "proto-max-bulk-len": ("8mb",),
            "user": ("default", "on", *rights),
        }
        Server(supervisor, settings, password=password).wait_until_ready()
        yield CacheAddress(
            _facing(broker, host) if host.is_unspecified else str(host), port, password
        )


def split_bind(bind: str) -> tuple[str, int]:
    """Split ``ADDRESS[:PORT]``, with 0 for no port. An IPv6 address with one needs brackets."""
    if bind.count(":") > 1 and "[" not in bind:
        return bind, 0
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{bind}")
        if parts.hostname and parts.netloc == bind:
            return parts.hostname, parts.port or 0
    raise InputError(
        f"--cache-bind is {bind!r}. Give ADDRESS or ADDRESS:PORT, such as 10.0.0.7:7000."
    )


def _facing(broker: Address, bound: ports.IPAddress) -> str:
    """Return this machine's address on the network that leads to the broker, or else its name."""
    with (
        contextlib.suppress(OSError),
        socket.socket(ports.family(bound), socket.SOCK_DGRAM) as probe,
    ):
        if broker.port:
            probe.connect((broker.host, broker.port))  # This picks a route, and sends nothing.
            if not (address := ipaddress.ip_address(probe.getsockname()[0])).is_loopback:
                return str(address)
    return socket.gethostname()
