"""Flower, set up for our app. Importing this needs the ``flower`` extra."""

import asyncio
import contextlib
import logging
import signal
from pathlib import Path
from typing import Any

import click
from flower import urls
from flower.app import Flower
from flower.options import options
from flower.views import BaseHandler
from flower.views.broker import BrokerView
from flower.views.monitor import Metrics
from tornado.ioloop import PeriodicCallback
from tornado.template import DictLoader

from codedinv.cli import overview
from codedinv.cli.flower_tasks import TaskStates
from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks.broker.celery_app import App
from codedinv_tasks.store import keys, roster
from codedinv_tasks.store.connection import Store

_TABS = '<ul class="app-nav navbar-nav">'
_JOBS_TAB = """<li class="nav-item">
<a class="nav-link{% if active_tab == 'jobs' %} active{% end %}" href="/jobs">Jobs</a></li>"""
_LOOK_MILLISECONDS = 1000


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
    """Goes before Flower's handlers of the API, the Broker tab and the metrics, and before ours."""

    def prepare(self: Any) -> None:
        """Ask for the password if there is one, and for nothing otherwise.

        Flower opens its API without a password only by letting every web site read it too.
        """
        self.get_current_user()

    def get_broker(self: Any) -> _Queues:
        return _Queues(self.settings["store"])


class _JobsView(BaseHandler):  # type: ignore[misc]
    """The Jobs tab, which shows what `codedinv status` prints."""

    async def get(self) -> None:
        try:
            now = await asyncio.to_thread(overview.read, self.settings["store"])
            self.render("jobs.html", trouble="", tables=now.tables[::-1])
        except ClusterError as error:
            self.render("jobs.html", trouble=str(error), tables=[])


def _templates() -> DictLoader:
    """Return Flower's templates, with our page and a tab that leads to it."""
    folder = Path(urls.settings["template_path"])
    texts = {path.name: path.read_text("utf-8") for path in folder.glob("*.html")}
    texts["navbar.html"] = texts["navbar.html"].replace(_TABS, _TABS + _JOBS_TAB)
    texts["jobs.html"] = Path(__file__).with_name("flower_jobs.html").read_text("utf-8")
    return DictLoader(texts)


def _follow_heartbeats(server: Any, store: Store) -> None:
    states = TaskStates(server)

    async def look() -> None:
        with contextlib.suppress(ClusterError):
            states.update(await asyncio.to_thread(overview.read, store))

    PeriodicCallback(look, _LOOK_MILLISECONDS).start()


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

    settings = {**urls.settings, "store": store, "template_loader": _templates()}
    server = Flower(capp=App(store.address), options=options, **settings)
    server.broker_uri = str(store.address)
    api = [route for route in urls.handlers if isinstance(route, tuple) and "/api/" in route[0]]
    routes = [*api, ("/(?:jobs)?", _JobsView), ("/broker", BrokerView), ("/metrics", Metrics)]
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

    _follow_heartbeats(server, store)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        host = f"[{address}]" if ":" in address else address
        click.echo(f"Flower is at http://{host}:{port}/, watching {store.address}.", err=True)
        server.start()
    server.stop()
