"""``codedinv server``: the embedded server, for a cluster without Docker or root."""

import contextlib
import os
import shlex
import signal
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import click

from codedinv.cli.options import FILE
from codedinv.local import ports
from codedinv.local.server import SNAPSHOT, Server
from codedinv.local.supervisor import Supervisor
from codedinv.result.locked_file import LockedFile
from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks.store.address import Address

_SNAPSHOT_SECONDS = 60
_SMALL_SNAPSHOT_SECONDS = 2
"""With a data store of its own, Redis holds only the state of the jobs."""


@click.command()
@click.option(
    "--bind",
    metavar="ADDRESS",
    default="127.0.0.1",
    help="Default: loopback. Any other needs a password in $CODEDINV_PASSWORD.",
)
@click.option(
    "--port", type=click.IntRange(0, 65535), default=6379, help="Default: 6379. 0 for a free one."
)
@click.option(
    "--dir", "folder", type=FILE, metavar="FOLDER", help="Keep the jobs there, across restarts."
)
@click.option("--maxmemory", metavar="SIZE", help="The most that it may hold, such as 8G.")
def server(bind: str, port: int, folder: Path | None, maxmemory: str | None) -> None:
    """Run a Redis server for workers and clients, until SIGTERM or Ctrl-C."""
    password = os.environ.get("CODEDINV_PASSWORD") or None
    host = ports.resolve("--bind", bind)
    if not (password or host.is_loopback):
        raise InputError(
            f"Other machines can reach {bind}, so the server needs a password. Set "
            "CODEDINV_PASSWORD, for example to the output of `openssl rand -hex 16`."
        )
    limit = 0 if maxmemory is None else _machine.parse_size("--maxmemory", maxmemory)
    data_url = os.environ.get("CODEDINV_DATA_URL")
    seconds = _SMALL_SNAPSHOT_SECONDS if data_url else _SNAPSHOT_SECONDS
    with contextlib.ExitStack() as stack:
        remedy = "Choose another --port, or a --bind address of this machine."
        port = stack.enter_context(ports.held(host, port, remedy))
        snapshots = (stack.enter_context(_reserved(folder)), seconds) if folder else None
        supervisor = stack.enter_context(contextlib.closing(Supervisor()))
        settings = {"bind": (host,), "port": (port,), "maxmemory": (limit,)}
        running = Server(supervisor, settings, snapshots=snapshots, password=password)
        running.wait_until_ready()
        address = Address(socket.gethostname() if host.is_unspecified else str(host), port)
        _serve(running, _instructions(address, bool(password), bool(data_url)))


@contextlib.contextmanager
def _reserved(folder: Path) -> Iterator[Path]:
    """Make the folder for snapshots, and keep a second server out of it."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            stack.enter_context(LockedFile(folder / f"{SNAPSHOT}.lock"))
        except BlockingIOError:
            raise InputError(f"Another server uses {folder}. End it, or name another.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {folder} ({error.strerror}).") from error
        # Snapshots hold matrices, and the folder may be one that others can read.
        stack.callback(os.umask, os.umask(0o077))
        yield folder


def _instructions(address: Address, has_password: bool, has_data_url: bool) -> str:
    lines = [f"export CODEDINV_URL={shlex.quote(str(address))}"]
    if has_password:
        lines.append("export CODEDINV_PASSWORD=...    # as it is here")
    if has_data_url:
        lines.append("export CODEDINV_DATA_URL=...    # as it is here")
    commands = "\n  ".join(lines)
    return (
        f"Listening on {address}. To start a worker:\n  {commands}\n  codedinv worker\n"
        "To submit a job, with the same variables:\n  codedinv inv A.npy -o X.npy"
        + ("" if has_password else "\nAny user of this machine can connect: it has no password.")
    )


def _serve(running: Server, instructions: str) -> None:
    """Pass on the server's warnings until it is time to stop."""
    heard = len(running.log())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        click.echo(instructions)
        while running.process.poll() is None:
            time.sleep(0.2)
            news = running.log()[heard:]
            heard += len(news)
            click.echo(news, err=True, nl=False)
    except KeyboardInterrupt:
        # A scheduler may repeat its signal, which must not cut the last snapshot short.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if not running.stop():
        raise ClusterError(f"The Redis server ended badly:\n{running.log()[-2000:]}")
