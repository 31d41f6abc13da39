"""The commands that run a cluster and look after it."""

import contextlib
import logging
import os
import re
import signal
from pathlib import Path

import click

from codedinv._client import Client
from codedinv.cli.options import data_url_option, url_option
from codedinv.local.cache_server import running_cache, split_bind
from codedinv.result.file_sink import partial_path, remove_partial
from codedinv_tasks import _machine
from codedinv_tasks._errors import InputError
from codedinv_tasks.broker.environment import drop_stray_variables
from codedinv_tasks.store import jobs
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import uses_tls
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.records import CacheAddress


@click.command()
@url_option
@data_url_option
@click.option("--name", help="Default: a unique one.")
@click.option("--threads", type=click.IntRange(1), help="Default: every core that it may use.")
@click.option(
    "--memory",
    metavar="SIZE",
    help="For matrices and factors, such as 2G. Default: $CODEDINV_MEMORY, or else its share of "
    "what is free.",
)
@click.option(
    "--cache-bind",
    metavar="ADDRESS[:PORT]",
    help="Run a cache there, from which other workers read factors in place of the store. "
    "Default: no cache, and no open port. Without PORT, a free one is taken.",
)
@click.option(
    "--cache-size",
    metavar="SIZE",
    help="The most that the cache holds, beside --memory. Default: an eighth of what is free.",
)
@click.option(
    "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info"
)
def worker(
    url: str | None,
    data_url: str | None,
    name: str | None,
    threads: int | None,
    memory: str | None,
    cache_bind: str | None,
    cache_size: str | None,
    log_level: str,
) -> None:
    """Run a worker. It waits for Redis, and on SIGTERM or Ctrl-C finishes its panel and leaves."""
    broker = Address.resolve(url)
    data = Location.resolve(data_url, broker)
    if name is not None and not re.fullmatch(r"[\w.-]+(@[\w.-]+)?", name):
        raise InputError(f"The name {name!r} may hold only letters, digits, '.', '-' and one '@'.")
    running = _cache(cache_bind, cache_size, broker, data)
    # The worker's modules read these as they are imported, as they do under plain `celery`.
    if url and url != os.environ.get("CODEDINV_URL"):
        os.environ["CODEDINV_URL"] = url
        os.environ.pop("CODEDINV_PASSWORD", None)
        os.environ.pop("CODEDINV_SENTINEL_PASSWORD", None)
    if data and data_url:
        os.environ["CODEDINV_DATA_URL"] = data.full_url
        os.environ.pop("CODEDINV_DATA_PASSWORD", None)
    if threads:
        os.environ["CODEDINV_THREADS"] = str(threads)
    if memory is not None:
        os.environ["CODEDINV_MEMORY"] = str(_machine.parse_size("--memory", memory))
    drop_stray_variables()
    # These serve while it waits for Redis. Celery then sets its own.
    logging.basicConfig(format="[%(asctime)s: %(levelname)s] %(message)s")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), running as cache:
        from codedinv_tasks.worker.main import serve

        serve(name, log_level, cache)


def _cache(
    bind: str | None, size: str | None, broker: Address, data: Location | None
) -> contextlib.AbstractContextManager[CacheAddress | None]:
    if not bind:
        if size is not None:
            raise InputError("--cache-size needs --cache-bind, which starts the cache.")
        return contextlib.nullcontext()
    if uses_tls(broker, data):
        raise InputError(
            "A cache has no TLS, so it would send in the clear what rediss:// protects. "
            "Leave out --cache-bind."
        )
    limit = (
        _machine.free_memory() // 8 if size is None else _machine.parse_size("--cache-size", size)
    )
    return running_cache(*split_bind(bind), limit, broker)


@click.command()
@click.argument("job_id", metavar="ID")
@url_option
@data_url_option
def cancel(job_id: str, url: str | None, data_url: str | None) -> None:
    """End a job, and discard its work."""
    with Client(url, data_url=data_url) as client:
        known = [job.spec for job in jobs.summaries(client._store) if job.spec.id == job_id]
        jobs.cancel(client._store, job_id)
    click.echo(f"Cancelled job {job_id}.")
    if known and known[0].out:
        # A live orchestrator removes its own partial file, but a paused job has none. Its folder
        # may have been moved since, so the current one is tried too.
        partial = partial_path(Path(known[0].out), job_id)
        for path in (partial, Path(partial.name)):
            with contextlib.suppress(OSError):
                remove_partial(path)


COMMANDS = (worker, cancel)
