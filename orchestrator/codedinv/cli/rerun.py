"""Starting a command's job so that, after a kill, the same command goes on from what is on disk."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

import click

from codedinv import _default
from codedinv._client import Client
from codedinv._job import Job
from codedinv.local.cluster import LocalCluster
from codedinv.local.resume_folder import ResumeFolder, Unusable
from codedinv.request.request import Request
from codedinv.result.file_sink import partial_jobs, partial_path
from codedinv.run.clock import Clock
from codedinv.run.in_process import InProcess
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
        client = _default.remote(url, data_url)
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
    finished = False
    try:
        with contextlib.ExitStack() as stack:
            if place == "process":
                clock.timeout = request.options.timeout
                runner = InProcess(request, clock, resumable=True)
                folder.add(runner.id)
                job = Job(runner, progress=request.options.progress)
            else:
                client = stack.enter_context(_local_client(request, workers, data_url, folder))
                job = _start_locally(client, request, clock, folder)
            _tell(job, request, earlier)
            yield job
        finished = True
    finally:
        if folder.close(finished=finished):
            click.echo(
                f"Unfinished work is kept in {folder.path} and the .partial file beside it. The "
                "command that began it goes on from there when it is run again.",
                err=True,
            )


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
        client._reachable = False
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
    """Do not wait for the server's next one. One that it is taking may be out of date already."""
    while True:
        try:
            with client._store.client() as server:
                server.save()
            return
        except ClusterError as error:
            if "already in progress" not in str(error):
                return  # A full disk is reported by whoever fills it.
        time.sleep(0.01)


def _tell(job: Job, request: Request, earlier: list[str]) -> None:
    progress, out = job._runner.progress, request.options.out
    if job.id in earlier:
        done, total = progress.steps or (0, 0)
        steps = f", and {done:,} of {total:,} steps of the factorisation" if done else ""
        click.echo(
            f"Going on from an earlier run with the same input and options: "
            f"{job._runner.recovered:,} of {progress.total:,} {progress.unit} are on disk{steps}.",
            err=True,
        )
    elif earlier and out:
        click.echo(
            f"Starting afresh: {partial_path(out, earlier[0]).name} is from another input, other "
            "options or another cluster, or its job is no longer known.",
            err=True,
        )
