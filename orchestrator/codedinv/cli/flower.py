"""The command that starts Flower, Celery's web monitor."""

import importlib.util
import ipaddress
import os

import click

from codedinv._extras import how_to_install
from codedinv.cli.options import url_option
from codedinv_tasks._errors import InputError
from codedinv_tasks._timings import Timings
from codedinv_tasks.broker.environment import drop_stray_variables
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store

_PASSWORD = "CODEDINV_FLOWER_PASSWORD"


@click.command()
@url_option
@click.option("--port", type=click.IntRange(0, 65535), default=5555, show_default=True)
@click.option(
    "--address",
    default="127.0.0.1",
    show_default=True,
    help=f"Where to listen. Any but loopback needs ${_PASSWORD}.",
)
@click.option("--user", default="admin", show_default=True, help="Who logs in with the password.")
def flower(url: str | None, port: int, address: str, user: str) -> None:
    """Watch the jobs, the workers and their tasks in a browser."""
    password = os.environ.get(_PASSWORD)
    if not password and not _is_loopback(address):
        raise InputError(
            f"Other machines could reach Flower on {address!r}. Set {_PASSWORD}, or leave "
            "--address out."
        )
    login = f"{user}:{password}" if password else None
    if login and not login.isascii():
        raise InputError(f"Flower takes only ASCII in --user and {_PASSWORD}. Choose others.")
    if importlib.util.find_spec("flower") is None:
        raise InputError(f"Flower is not installed. {how_to_install('flower')}")
    store = Store(Address.resolve(url), Timings.from_environment(), timeout=5)
    store.ping()
    drop_stray_variables()
    from codedinv.cli.flower_server import serve

    serve(store, address, port, login)


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"
