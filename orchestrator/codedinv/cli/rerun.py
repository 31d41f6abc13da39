"""Starting a command's job so that, after a kill, the same command goes on from what is on disk."""

import contextlib
import os
import shlex
import time
from collections.abc import Iterator
from pathlib import Path

import click

from codedinv import _default
from codedinv._client import Client
from codedinv._job import Job, start_here
from codedinv.local.cluster import LocalCluster
from codedinv.local.resume_folder import ResumeFolder, Unusable
from codedinv.request.request import Request
from codedinv.result.file_sink import partial_jobs, partial_path
from codedinv.run.clock import Clock
from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import keys

_KEEP_SECONDS = 90 * 24 * 3600
"""Nobody else waits for the room that a local job takes."""


@contextlib.contextmanager
def started(
    request: Request, clock: Clock, workers: int | None, url: str | None, data_url: str | None
) -> Iterator[Job]:
    """Start a job, or go on with an earlier one. It must be finished inside the block."""
    place = _default.choose_place(request, workers, url, data_url)
    out = request.options.out
    earlier = partial_jobs(out) if out else []
    if place == "remote":
        client, clock.keeps_work = _default.remote(url, data_url), out is not None
        with paused_if_interrupted(client):
            job = client._go_on(request, clock) or client._start(request, clock)
            _tell(job, request, earlier)
            click.echo(f"Job {job.id} submitted.", err=True)
            yield job
        return
    is_brief = request.is_empty or (place == "process" and workers is None)
    folder = None if out is None or is_brief else _open_folder(out)
    if folder is None:
        yield _default.start(request, clock, workers, url, data_url)
        return
    finished, started_job, clock.keeps_work = False, None, True
    try:
        with contextlib.ExitStack() as stack:
            if place == "process":
                started_job = start_here(request, clock)
                folder.add(started_job.id)
            else:
                client = stack.enter_context(_local_client(request, workers, data_url, folder))
                started_job = _start_locally(client, request, clock, folder)
            _tell(started_job, request, earlier)
            yield started_job
        finished = True
    finally:
        if kept := folder.close(finished=finished):
            saved = f": {_saved(started_job, folder.keeps_factors)}" if started_job else ""
            click.echo(
                f"Unfinished work is kept{saved}. To go on, run the command that began it again. "
                f"To give up: rm -r -- {shlex.join(map(os.path.relpath, kept))}",
                err=True,
            )


@contextlib.contextmanager
def paused_if_interrupted(client: Client) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, pause a job whose work is to be kept, and say how to go on."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        for job in list(client._jobs.values()):
            if job._runner.clock.keeps_work and not job.done():
                job._stop(cancel=False)
                click.echo(
                    f"Unfinished work is kept for {client._store.timings.keep_text}. To go on, "
                    f"run the same command again. To give up: codedinv cancel {job.id}",
                    err=True,
                )
        raise


def _open_folder(out: Path) -> ResumeFolder | None:
    try:
        return ResumeFolder(out)
    except Unusable as reason:
        click.echo(f"Warning: {reason}, so this run cannot go on if it is killed.", err=True)
        return None


@contextlib.contextmanager
def _local_client(
    request: Request, workers: int | None, data_url: str | None, folder: ResumeFolder
) -> Iterator[Client]:
    with contextlib.ExitStack() as stack:
        if not os.environ.get("CODEDINV_KEEP"):
            os.environ["CODEDINV_KEEP"] = str(_KEEP_SECONDS)
            stack.callback(os.environ.pop, "CODEDINV_KEEP")
        storage = folder.storage(request, data_url)
        cluster = stack.enter_context(LocalCluster._with_storage(workers, storage))
        client = stack.enter_context(Client(cluster.url))
        client._store.require_running = cluster._require_running
        stack.callback(_take_snapshot, client)
        yield client


def _start_locally(client: Client, request: Request, clock: Clock, folder: ResumeFolder) -> Job:
    if job := client._go_on(request, clock):
        return job
    job_id = keys.new_id()
    folder.add(job_id)
    job = client._start(request, clock, job_id)
    _take_snapshot(client)
    return job


def _take_snapshot(client: Client) -> None:
    """Have the server save its state now. A snapshot that it is taking may be out of date."""
    while True:
        try:
            with client._store.client() as server:
                server.save()
            return
        except ClusterError as error:
            if "already in progress" not in str(error):
                return  # A full disk is reported by whoever fills it.
        time.sleep(0.01)


def _saved(job: Job, with_factors: bool = True) -> str:
    """Say how much of a job another run would not have to do."""
    progress = job._runner.progress
    done, total = progress.steps if progress.steps and with_factors else (0, 0)
    steps = f", and {done:,} of {total:,} steps of the factorisation" if done else ""
    return f"{progress.done:,} of {progress.total:,} {progress.unit} are on disk{steps}"


def _tell(job: Job, request: Request, earlier: list[str]) -> None:
    """Say whether a job goes on from one of the `earlier` ones, which have left partial files."""
    out = request.options.out
    if job.id in earlier:
        click.echo(
            f"Going on from an earlier run with the same input and options: {_saved(job)}.",
            err=True,
        )
    elif earlier and out:
        click.echo(
            f"Starting afresh: {partial_path(out, earlier[0]).name} is from another input, other "
            "options or another cluster, or its job is no longer known.",
            err=True,
        )
