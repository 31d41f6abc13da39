"""Flower, set up for our app. Importing this needs the ``flower`` extra."""

import asyncio
import contextlib
import logging
import signal
from typing import Any

import click
from flower import urls
from flower.app import Flower
from flower.options import options
from flower.views.broker import BrokerView
from flower.views.monitor import Metrics

from codedinv_tasks._errors import InputError
from codedinv_tasks.broker.celery_app import App
from codedinv_tasks.store import keys, roster
from codedinv_tasks.store.connection import Store


class _Queues:
    """Stands in for Flower's own Redis client, which lacks our TLS settings and socket logins."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def queues(self, _names: object) -> list[dict[str, Any]]:
        # Flower names only the queues of workers that it has inspected. The roster has them all.
        return await asyncio.to_thread(self._measure)

    def _measure(self) -> list[dict[str, Any]]:
        names = [keys.queue(worker.id) for worker in roster.read(self._store).workers]
        with self._store.client() as client:
            return [{"name": name, "messages": client.llen(keys.BROKER + name)} for name in names]


class _Handler:
    """Goes before Flower's handlers of the API, the Broker tab and the metrics."""

    def prepare(self: Any) -> None:
        """Ask for the password if there is one, and for nothing otherwise.

        Flower opens its API without a password only by letting every web site read it too.
        """
        self.get_current_user()

    def get_broker(self: Any) -> _Queues:
        return _Queues(self.settings["store"])


def serve(store: Store, address: str, port: int, login: str | None) -> None:
    """Run Flower until SIGTERM or Ctrl-C. `login` is ``USER:PASSWORD``."""
    logging.basicConfig(level=logging.WARNING)
    logging.getLogger("tornado.access").setLevel(logging.ERROR)
    # It warns of each question that goes unanswered while there are no workers.
    logging.getLogger("flower.inspector").setLevel(logging.ERROR)

    options.address, options.port = address, port
    options.basic_auth = [login] if login else []
    options.tasks_columns = "uuid,args,state,result,worker,received,runtime"
    options.enable_events = False  # Our workers always send them.
    # Revoking can kill the next replica, and a larger pool breaks "one replica at a time".
    options.read_only = True

    server = Flower(capp=App(store.address), options=options, store=store, **urls.settings)
    server.broker_uri = str(store.address)
    api = [route for route in urls.handlers if isinstance(route, tuple) and "/api/" in route[0]]
    routes = [*api, ("/broker", BrokerView), ("/metrics", Metrics)]
    server.add_handlers(
        ".*", [(path, type(view.__name__, (_Handler, view), {})) for path, view in routes]
    )
    try:
        port = server.start_http_server()
    except OSError as error:
        raise InputError(
            f"Flower cannot listen on {address}, port {port} ({error.strerror}). "
            "Choose another --port or --address."
        ) from error

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        host = f"[{address}]" if ":" in address else address
        click.echo(f"Flower is at http://{host}:{port}/, watching {store.address}.", err=True)
        server.start()
    server.stop()
