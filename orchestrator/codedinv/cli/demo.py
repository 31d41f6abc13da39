"""``codedinv demo``: an inverse on a local cluster, with a worker frozen on the way."""

import contextlib
import os
import signal
from pathlib import Path

import click
import numpy as np
from scipy import sparse

from codedinv._client import Client
from codedinv._job import Job
from codedinv.cli.options import FILE
from codedinv.cli.outputs import Outputs, summary
from codedinv.cli.tables import print_table
from codedinv.local.cluster import LocalCluster
from codedinv.report.report import Report
from codedinv_tasks._errors import InputError, NotConvergedError
from codedinv_tasks.store import jobs

_WORKERS = 4


@click.command()
@click.option("--side", type=click.IntRange(8, 30), default=17, help="Of the cubic grid.")
@click.option("--timeline", type=FILE, help="Draw who did what: a .png, .svg or .pdf file.")
def demo(side: int, timeline: Path | None) -> None:
    """Invert a sparse matrix on a local cluster, and freeze a worker on the way."""
    Outputs.take_from({"out": None, "report": None, "timeline": timeline})
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.kronsum(sparse.kronsum(line, line), line, format="csc")
    order = side**3
    click.echo(f"A is the 3-D Poisson matrix of order {order:,}, with {matrix.nnz:,} nonzeros.")
    click.echo(f"Starting Redis and {_WORKERS} Celery workers. The first run compiles a kernel.")
    with LocalCluster(_WORKERS) as cluster, Client(cluster.url) as client:
        client.inv_diagonal(matrix / 2)  # so that no worker is still loading in the job proper
        victim = client.workers()[1]
        job = client.submit("inv", matrix, stragglers=1, progress=True)
        _await_first_panel(client, job, victim.name)
        os.killpg(victim.pid, signal.SIGSTOP)
        click.echo(f"Froze {victim.name} (SIGSTOP) in the middle of the job. It stays frozen.")
        inverse = job.result()
    _show_workers(job.report, victim.name)
    click.echo(summary(job.report))
    error = matrix @ inverse
    error[np.diag_indices(order)] -= 1
    residual = np.linalg.norm(error) / np.sqrt(order)
    click.echo(f"Checked here on every column: ‖AX − I‖/‖I‖ = {residual:.1e}")
    if not residual < 1e-10:
        raise NotConvergedError("That residual is too large. Please report this.")
    if timeline:
        job.report.plot(timeline)
        click.echo(f"Wrote {timeline}.")


def _await_first_panel(client: Client, job: Job, worker: str) -> None:
    """Follow the job's log, which is ahead of its progress, until a worker has delivered."""
    with contextlib.suppress(InputError):  # The job is over already.
        log = jobs.JobRecord(client._store, *jobs.load(client._store, job.id))
        while not job.done():
            if any(event.receipt and event.receipt.name == worker for event in log.events(0.05)):
                return


def _show_workers(report: Report, frozen: str) -> None:
    rows = []
    for worker in sorted(report.workers, key=lambda worker: worker.name):
        helped = sum(
            s.columns for s in worker.spans if s.kind == "panel" and s.block != worker.block
        )
        note = "frozen" if worker.name == frozen else ""
        rows.append((worker.name, worker.block, worker.residue_class, worker.columns, helped, note))
    header = ("worker", "block", "class", "columns", "as helper", "")
    print_table(f"Who did what ({report.work_ratio:.2f}× the least work):", header, rows)
    click.echo(
        "Each block of columns starts on one worker of each class. Idle workers help others."
    )
