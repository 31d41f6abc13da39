"""codedinv beside NumPy, SciPy and Dask, in one run on the same cores.

Ours is timed from submit to array, on a warm cluster of two one-thread workers, with s=1 and
checking on, and on a matrix that the workers have not seen. Runs of ours and of the peers take
turns, and the medians are compared. Every answer is verified.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import click
import numpy as np
import psutil
import scipy.linalg
import scipy.sparse.linalg as spla
from threadpoolctl import threadpool_limits

import codedinv
from benchmarks.common import (
    dask_client,
    describe_machine,
    header,
    poisson,
    row,
    solving_processes,
    timed,
    unseen,
    verify,
)
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns
from codedinv_tasks.solvers.sparse.warm_up import warm_up

CG_SAMPLE = 50


class Bench:
    def __init__(self, client, repeats):
        self.client, self.repeats = client, repeats
        self.reports = defaultdict(list)
        self.cpu = {}

    def ours(self, work=None, operation="inv", client=None, **options):
        def compute(matrix):
            job = (client or self.client).submit(operation, matrix, **options)
            result = job.result()
            self.reports[work].append(job.report)
            return result

        return compute

    def race(self, matrix, *runners, repeats=None):
        """Return each runner's median seconds. A slow one runs only three times."""
        times = [[] for _ in runners]
        runners[0](unseen(matrix))
        for _ in range(repeats or self.repeats):
            for runner, seconds in zip(runners, times, strict=True):
                if len(seconds) < 3 or min(seconds) < 6:
                    fresh = unseen(matrix)
                    taken, result = timed(runner, fresh)
                    verify(fresh[:, : result.shape[0]], result)
                    seconds.append(taken)
                    del result
        return list(map(median, times))


def faster(work, peer, ours, theirs):
    row(work, peer, f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.2f}× faster")


def within(work, peer, ours, theirs):
    row(work, peer, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}× its time")


def coding_cases(bench):
    for work, matrix in (
        ("2-D Poisson, n=4,900", poisson(70, 2)),
        ("3-D Poisson, n=5,832", poisson(18, 3)),
    ):
        ours, uncoded = bench.race(matrix, bench.ours(work), bench.ours(stragglers=0))
        within(work, "codedinv with s=0", ours, uncoded)


def dense_cases(bench):
    work, matrix = "Dense, n=4,000", np.random.default_rng(0).normal(size=(4000, 4000))
    runners = bench.ours(work), bench.ours(stragglers=0), scipy.linalg.inv, np.linalg.inv
    ours, uncoded, by_scipy, by_numpy = bench.race(matrix, *runners)
    within(work, "`scipy.linalg.inv`", ours, by_scipy)
    within(work, "`numpy.linalg.inv`", ours, by_numpy)
    within(work, "codedinv with s=0", ours, uncoded)


def dask_cases(bench):
    import dask.array

    def by_dask(matrix, chunk):
        return dask.array.linalg.inv(dask.array.from_array(matrix, chunks=chunk)).compute()

    # Dask pivots only within a chunk, so it needs a heavy diagonal to get the answer right.
    matrix = np.random.default_rng(0).normal(size=(4000, 4000)) + 200 * np.eye(4000)
    quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
    with quiet, dask_client(2):
        peers = [partial(by_dask, chunk=chunk) for chunk in (500, 1000, 2000)]
        ours, *theirs = bench.race(matrix, bench.ours(), *peers)
    peer = "`dask.array.linalg.inv`, two workers, best of three chunk sizes"
    faster("Dense, n=4,000", peer, ours, min(theirs))


def pinv_cases(bench):
    work, matrix = "pinv, 8,000×1,500", np.random.default_rng(0).normal(size=(8000, 1500))
    faster(
        work, "`numpy.linalg.pinv`", *bench.race(matrix, bench.ours(work, "pinv"), np.linalg.pinv)
    )


def block_cg_cases(bench):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, 2000)))[0]
    matrix = basis * np.linspace(1, 100, 2000) @ basis.T
    matrix = (matrix + matrix.T) / 2
    work, units = "`block-cg`, dense, n=2,000, κ=100", np.eye(CG_SAMPLE, 2000)
    (ours,) = bench.race(matrix, bench.ours(work, solver="block-cg", tol=1e-10), repeats=3)
    loop, columns = timed(lambda: [spla.cg(matrix, unit, rtol=1e-10)[0] for unit in units])
    assert np.abs(columns @ matrix - units).max() < 1e-9
    peer = f"A loop over `scipy.sparse.linalg.cg`, scaled up from {CG_SAMPLE} columns"
    faster(work, peer, ours, loop * 2000 / CG_SAMPLE)


def worker_cases(bench):
    matrix, victim = poisson(18, 3), bench.client.workers()[0]

    def with_one_frozen(fresh):
        os.killpg(victim.pid, signal.SIGSTOP)
        try:
            return bench.ours()(fresh)
        finally:
            os.killpg(victim.pid, signal.SIGCONT)

    with codedinv.LocalCluster(1, threads=1) as cluster, codedinv.Client(cluster.url) as single:

        def on_one_core(fresh):
            processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
            threads = [thread.id for process in processes for thread in process.threads()]
            cores = os.sched_getaffinity(0)
            pin(threads, {min(cores)})
            try:
                return bench.ours(client=single)(fresh)
            finally:
                pin(threads, cores)

        runners = bench.ours(client=single), bench.ours(), with_one_frozen
        one, two, frozen = bench.race(matrix, *runners, repeats=3 * bench.repeats)
        for name, client in (("One worker", single), ("Two workers", bench.client)):
            bench.cpu[name] = np.median([cpu_of_job(client, matrix) for _ in range(21)], axis=0)
        (confined,) = bench.race(matrix, on_one_core)
    faster("3-D Poisson, two workers", "One worker", two, one)
    faster("The same", "One worker, with it, Redis and the orchestrator on one core", two, confined)
    within("The same, one frozen", "One worker", frozen, one)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        shares = ([(0, 5832)], [(0, 2916), (2916, 5832)])
        runs = [
            [max(pool.map(solve_only, parts)) for parts in shares] for _ in range(bench.repeats)
        ]
    alone, paired = np.median(runs, axis=0)
    faster("The same solves in two processes, with nothing sent", "One process", paired, alone)


def cpu_of_job(client, matrix):
    """Return the CPU seconds that a job takes in the workers, in Redis and in this process."""
    with client._store.client() as server:
        redis = psutil.Process(server.info("server")["process_id"])
    groups = solving_processes(client), [redis], [psutil.Process()]

    def used():
        return np.array([sum(sum(p.cpu_times()[:2]) for p in group) for group in groups])

    fresh, before = unseen(matrix), used()
    client.inv(fresh)
    return used() - before


def pin(threads, cores):
    for thread in threads:
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread, cores)


def solve_only(columns):
    """Time a worker's part of the 3-D Poisson inverse, with no Redis and no result."""
    warm_up()
    threadpool_limits(1)
    matrix, (first, stop) = poisson(18, 3), columns
    start = time.perf_counter()
    prepared = engine.prepare(Problem(matrix, Settings(), stop - first, 1, 2**32))
    for panel in range(first, stop, 96):
        prepared.solve(UnitColumns(5832, np.arange(panel, min(panel + 96, stop))), lambda: None)
    return time.perf_counter() - start


def latency_cases(bench):
    matrix = np.random.default_rng(0).normal(size=(100, 100))
    ours, theirs = bench.race(matrix, bench.ours("Dense, n=100"), np.linalg.inv, repeats=21)
    row("Dense, n=100", "`numpy.linalg.inv`", f"{ours:.3g}", f"{theirs:.2g}", "")

    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/a.npy", matrix)
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        command = [Path(sys.executable).with_name("codedinv"), "inv", "a.npy", "-o", "x.npy"]
        imports = [sys.executable, "-c", "import scipy.sparse.linalg, celery"]
        pairs = [(timed(run, command)[0], timed(run, imports)[0]) for _ in range(bench.repeats)]
        verify(matrix, np.load(f"{folder}/x.npy"))
    peer = "Importing `scipy.sparse.linalg` and `celery`"
    within("Cold `codedinv inv`", peer, *map(median, zip(*pairs, strict=True)))


def phases(report):
    """Share out a job's time, following the worker that supplied most."""
    spans = max(report.workers, key=lambda worker: worker.columns).spans
    preparing = sum(
        span.end - span.start for span in spans if span.kind in ("prepare", "factorise")
    )
    solving = max(worker.solving_seconds for worker in report.workers)
    parts = report.upload_seconds, preparing, solving
    return [part / report.seconds for part in (*parts, report.seconds - sum(parts))]


CASES = {
    "coding": coding_cases,
    "dense": dense_cases,
    "pinv": pinv_cases,
    "block-cg": block_cg_cases,
    "latency": latency_cases,
    "workers": worker_cases,
    "dask": dask_cases,
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--repeats", default=7)
def main(cases, repeats):
    describe_machine()
    with codedinv.LocalCluster(2, threads=1) as cluster, codedinv.Client(cluster.url) as client:
        bench = Bench(client, repeats)
        client.inv(poisson(60, 2) * (1 + 1j))  # waits until the workers have loaded their kernels
        header("Work", "Peer", "Ours (s)", "Peer (s)", "Ratio")
        for case in cases or CASES:
            CASES[case](bench)
    header("Work", "Check and upload", "Fetch and prepare", "Solve and check", "Other transfer")
    for work, reports in bench.reports.items():
        if work:
            row(work, *(f"{share:.0%}" for share in np.median(list(map(phases, reports)), axis=0)))
    if bench.cpu:
        header("CPU seconds, 3-D Poisson", "Workers", "Redis", "Orchestrator", "All")
    for name, parts in bench.cpu.items():
        row(name, *(f"{seconds:.2f}" for seconds in (*parts, sum(parts))))


if __name__ == "__main__":
    main()
