"""Large jobs, each run once on two fresh one-thread workers."""

import subprocess
import sys
from contextlib import contextmanager

import click
import numpy as np
import psutil
from scipy import sparse
from tests.rig import Rig, wait_until

import codedinv
from benchmarks.common import PeakMemory, header, poisson, row, solving_processes, verify


@contextmanager
def cluster():
    with Rig(2) as rig, codedinv.Client(rig.url) as client:
        client.inv_diagonal(poisson(100, 2) * (1 + 1j))
        yield rig, client


def run(operation, matrix, **options):
    with cluster() as (rig, client):
        watched = [psutil.Process(rig.server.pid), *solving_processes(client)]
        with PeakMemory([*watched, psutil.Process()]) as memory:
            job = client.submit(operation, matrix, **options)
            result = job.result()
    report = job.report
    peaks = f"{max(memory.peak[1:-1]) / 1e9:.2f}", f"{memory.peak[-1] / 1e9:.2f}"
    return result, report, (report.solver, f"{report.seconds:.1f}", *peaks)


def columns(side, dimensions, count):
    matrix = poisson(side, dimensions)
    chosen = np.random.default_rng(0).choice(10**6, count, replace=False)
    result, report, cells = run("inv", matrix, columns=chosen)
    worst = 0.0
    for column, index in zip(result.T, chosen, strict=True):
        residual = matrix @ column
        residual[index] -= 1
        worst = max(worst, np.linalg.norm(residual))
    assert worst < 1e-9
    note = f"Residual {worst:.0e}" + f", {report.iterations} iterations" * bool(report.iterations)
    row(f"{count} columns, {dimensions}-D Poisson, n=1,000,000", *cells, note)


def large_matrix():
    matrix = np.random.default_rng(0).normal(size=(8500, 8500))
    result, _, cells = run("inv", matrix)
    verify(matrix, result)
    row(f"Dense inverse, n=8,500 ({matrix.nbytes / 2**20:.0f} MiB)", *cells, "Verified")


def capped_redis():
    """Stream a 1 GB result through 256 MB of Redis, and kill the orchestrator half way."""
    matrix = poisson(106, 2)
    with cluster() as (rig, client):
        rig.redis.config_set("maxmemory", 256_000_000)
        children = solving_processes(client)
        sparse.save_npz(rig.folder / "a.npz", matrix)
        command = [
            sys.executable,
            "-m",
            "codedinv",
            "inv",
            "a.npz",
            "-o",
            "x.npy",
            "--url",
            rig.url,
        ]
        with subprocess.Popen(command, cwd=rig.folder, stderr=subprocess.DEVNULL) as first:
            partial = wait_until(lambda: next(rig.folder.glob("*.partial"), None))
            wait_until(lambda: partial.stat().st_blocks * 512 > 500e6)
            first.kill()
        wait_until(rig.idle)
        with PeakMemory([*children, psutil.Process()]) as memory:
            job = client.job(partial.name.split(".")[2])
            result = job.result()
        verify(matrix, result)
        peak = rig.redis.info("memory")["used_memory_peak"]
        assert all(child.is_running() for child in children)
    row(
        f"{result.nbytes / 1e9:.2f} GB to a file through a 256 MB Redis, killed half way",
        job.report.solver,
        f"{job.report.seconds:.1f} to resume",
        f"{max(memory.peak[:-1]) / 1e9:.2f}",
        f"{memory.peak[-1] / 1e9:.2f}",
        f"Redis peaked at {peak / 1e6:.0f} MB, and no worker died",
    )


# In the order of the orchestrator's memory, since a process may keep what it once had.
CASES = {
    "capped": capped_redis,
    "3d": lambda: columns(100, 3, 32),
    "large": large_matrix,
    "2d": lambda: columns(1000, 2, 200),
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
def main(cases):
    header("Job", "Solver", "Time (s)", "Worker (GB)", "Orchestrator (GB)", "Note")
    for case in cases or CASES:
        CASES[case]()


if __name__ == "__main__":
    main()
