"""The command that lists the jobs and the workers."""

import json
from dataclasses import asdict
from typing import Any

import click

from codedinv._client import Client
from codedinv.cli import overview
from codedinv.cli.options import url_option
from codedinv.cli.tables import print_table
from codedinv_tasks.store.records import Heartbeat

_FORMAT = 1


@click.command()
@url_option
@click.option("--json", "as_json", is_flag=True, help="For programs.")
def status(url: str | None, as_json: bool) -> None:
    """List the workers with their speeds, and the jobs with their progress."""
    with Client(url) as client:
        now = overview.read(client._store)
    if as_json:
        workers = [_worker_object(each, each.heartbeat) for each in now.workers if each.heartbeat]
        jobs = [_job_object(job) for job in now.jobs.values()]
        click.echo(json.dumps({"format": _FORMAT, "workers": workers, "jobs": jobs}, indent=2))
        return
    for title, header, rows in now.tables:
        print_table(title, header, [row.cells for row in rows])
    for key, job in now.jobs.items():
        if job.progress.remark:
            click.echo(f"Job {key}: {job.progress.remark}")


def _worker_object(worker: overview.WorkerStatus, beat: Heartbeat) -> dict[str, Any]:
    return {
        **{name: getattr(beat, name) for name in ("name", "host", "pid", "threads")},
        "busy": bool(beat.tasks),
        "id": beat.id,
        "state": worker.state,
        "heartbeat_age_seconds": worker.heartbeat_age,
        "job": worker.job,
    }


def _job_object(job: overview.JobStatus) -> dict[str, Any]:
    summary, spec, progress = job.summary, job.summary.spec, job.progress
    return {
        "id": spec.id,
        "operation": spec.operation,
        "shape": spec.matrix.shape,
        "scheme": spec.scheme,
        "state": summary.state,
        "columns_done": progress.done,
        "columns": progress.total,
        "age_seconds": summary.age,
        **({"waits_for": summary.waits_for} if summary.state == "queued" else {}),
        **dict(zip(("steps_done", "steps"), progress.steps or (), strict=False)),
        "columns_solving": progress.solving,
        "factorised": progress.factorised,
        "seconds_left": progress.seconds_left,
        "remark": progress.remark,
        "workers": [asdict(worker) for worker in progress.workers],
    }
