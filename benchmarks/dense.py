"""The distributed dense factorisation: against LAPACK and ScaLAPACK, and eight workers against one.

Ours is timed from submit to array, on a warm `LocalCluster` of one-thread workers, with s=1 and
checking on, and on a matrix that it has not seen. Figures are medians. Every answer is verified.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from functools import partial
from pathlib import Path
from statistics import median

import click
import numpy as np
import psutil
import scipy.linalg
from scipy.linalg import lapack
from threadpoolctl import threadpool_info

import codedinv
from benchmarks.common import (
    PeakMemory,
    describe_machine,
    header,
    row,
    solving_processes,
    timed,
    unseen,
    verify,
)
from benchmarks.throttle import throttled


def gaussian(rows, columns):
    return np.random.default_rng(0).normal(size=(rows, columns))


@contextlib.contextmanager
def cluster_of(workers):
    with (
        codedinv.LocalCluster(workers, threads=1) as cluster,
        codedinv.Client(cluster.url) as client,
    ):
        client.inv(gaussian(3000, 3000))
        yield client


def definite_like(matrix):
    return matrix + matrix.T + np.diag(np.full(len(matrix), 4 * len(matrix) ** 0.5))


def verify_lower(matrix, lower):
    verify(matrix, np.tril(lower) + np.tril(lower, -1).T)


def solved(rhs):
    def check(matrix, values):
        assert np.abs(matrix @ values - rhs).max() < 1e-7, "wrong answer"

    return check


def race(matrix, check, repeats, *runners):
    times = [[] for _ in runners]
    for _ in range(repeats):
        for runner, seconds in zip(runners, times, strict=True):
            fresh = unseen(matrix)
            taken, result = timed(runner, fresh)
            check(fresh, result)
            seconds.append(taken)
            del fresh, result
    return list(map(median, times))


def compare(work, peer, ours, theirs):
    row(work, peer, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}")


def lu_inverse(matrix):
    getrf, getri, query = lapack.get_lapack_funcs(("getrf", "getri", "getri_lwork"), [matrix])
    factors, pivots, _ = getrf(matrix.T)
    return getri(factors, pivots, lwork=int(query(len(matrix))[0]), overwrite_lu=True)[0].T


def definite_inverse(matrix):
    """One triangle of it, as LAPACK leaves it."""
    potrf, potri = lapack.get_lapack_funcs(("potrf", "potri"), [matrix])
    return potri(potrf(matrix.T, lower=True)[0], lower=True, overwrite_c=True)[0]


def definite_diagonal(matrix):
    half = lapack.dtrtri(lapack.dpotrf(matrix.T, lower=True)[0], lower=True, overwrite_c=True)[0]
    return np.einsum("ij,ij->j", half, half)


def scalapack_seconds(order, repeats):
    """Return the time with its best block size, on two ranks with the BLAS kernels that we use."""
    source = Path(__file__).with_name("scalapack_inverse.c")
    with tempfile.TemporaryDirectory() as folder:
        program = f"{folder}/inverse"
        build = ["mpicc", "-O2", source, "-o", program, "-lscalapack-openmpi", "-lm"]
        if not shutil.which("mpicc") or subprocess.run(build, capture_output=True).returncode:
            return None
        kernels = threadpool_info()[0]["architecture"]
        settings = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OPENBLAS_CORETYPE": kernels}
        start = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
        local = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo", "-n", "2"]

        def once(block):
            command = [*start, *local, program, str(order), str(block)]
            seconds, error = map(float, subprocess.check_output(command, env=settings).split())
            assert error < 1e-6, "wrong answer"
            return seconds

        first, block = min((once(block), block) for block in (64, 128, 192))
        return median([first, *(once(block) for _ in range(repeats - 1))])


def peer_cases(order, repeats):
    header("Two workers", "Peer", "Ours (s)", "Peer (s)", "Ours over the peer")
    matrix = gaussian(order, order)
    definite = definite_like(matrix)
    rhs, diagonal = matrix[0].copy(), definite_diagonal(definite)

    def verify_diagonal(fresh, found):
        assert np.allclose(found * fresh[0, 0], diagonal * definite[0, 0], 1e-9, 0), "wrong answer"

    with cluster_of(2) as client:
        ours, *theirs = race(matrix, verify, repeats, client.inv, scipy.linalg.inv, lu_inverse)
        compare("Inverse", "`scipy.linalg.inv`", ours, theirs[0])
        compare("Inverse", "`getrf` and `getri`", ours, theirs[1])
        if seconds := scalapack_seconds(order, repeats):
            compare("Inverse", "ScaLAPACK's `pdgetrf` and `pdgetri`, two ranks", ours, seconds)
        else:
            print(
                "ScaLAPACK is skipped. On Debian, add libscalapack-openmpi-dev and libopenmpi-dev."
            )
        times = race(definite, verify_lower, repeats, client.inv, definite_inverse)
        compare("Positive definite inverse", "`potrf` and `potri`", *times)
        times = race(definite, verify_diagonal, repeats, client.inv_diagonal, definite_diagonal)
        compare("Its diagonal", "`potrf` and `trtri`", *times)
        runners = (lambda a: client.solve(a, rhs)), (lambda a: scipy.linalg.solve(a, rhs))
        compare(
            "One right-hand side",
            "`scipy.linalg.solve`",
            *race(matrix, solved(rhs), repeats, *runners),
        )


def plain_cases(order, repeats):
    """The call with no cluster and no options, against LAPACK on the same cores."""
    header("Plain call", "Peer", "Ours (s)", "Peer (s)", "Ours over the peer")
    matrix = gaussian(order, order)
    definite, rhs = definite_like(matrix), matrix[0].copy()

    def lu_solve(a):
        factors, pivots, _ = lapack.dgetrf(a.T)
        return lapack.dgetrs(factors, pivots, rhs, trans=1)[0]

    def small_residual(a, values):
        error = np.linalg.norm(a @ values - rhs)
        assert error < 1e-13 * np.linalg.norm(a) * np.linalg.norm(values), "wrong answer"

    times = race(matrix, verify, repeats, codedinv.inv, lu_inverse)
    compare("Inverse", "`getrf` and `getri`", *times)
    times = race(definite, verify_lower, repeats, codedinv.inv, definite_inverse)
    compare("Positive definite inverse", "`potrf` and `potri`", *times)
    near_singular = np.vstack([matrix[:-1], matrix[1] + 1e-7 * matrix[-1]])
    for work, given in (
        ("One right-hand side", matrix),
        ("The same, ill-conditioned", near_singular),
    ):
        times = race(given, small_residual, repeats, lambda a: codedinv.solve(a, rhs), lu_solve)
        compare(work, "`getrf` and `getrs`", *times)
    print()
    for work, given in ("the inverse", matrix), ("the positive definite inverse", definite):
        with PeakMemory([psutil.Process()]) as memory:
            codedinv.inv(given)
        print(f"Memory for {work}, with its result: {memory.above[0] / given.nbytes:.2f}× A")


def mixed_cases(order, repeats):
    """One right-hand side on workers. Two of them use single precision only for a larger matrix."""
    header("One right-hand side", "Peer", "Ours (s)", "Peer (s)", "Ours over the peer")
    for workers, size in (1, order), (2, 5 * order // 2):
        matrix = gaussian(size, size)
        matrix[np.diag_indices(size)] += 2 * size**0.5
        rhs = matrix[0].copy()
        with cluster_of(workers) as client:
            runners = (partial(solve_by, client, name, rhs) for name in ("auto", "direct"))
            times = race(matrix, solved(rhs), repeats, *runners)
        work = f"Well-conditioned, order {size:,}, workers: {workers}"
        compare(work, '`solver="direct"`, in double', *times)


def solve_by(client, solver, rhs, matrix):
    return client.solve(matrix, rhs, solver=solver)


def use_of(client, compute, matrix, check):
    """Return a job's CPU seconds in the workers, and in all processes."""
    with client._store.client() as server:
        redis = psutil.Process(server.info("server")["process_id"])
    mains = [psutil.Process(worker.pid) for worker in client.workers()]
    groups = mains + solving_processes(client), [redis, psutil.Process()]
    fresh = unseen(matrix)

    def used():
        return np.cumsum([sum(sum(p.cpu_times()[:2]) for p in group) for group in groups])

    before = used()
    result = compute(client, fresh)
    seconds = used() - before
    check(fresh, result)
    return seconds


def cpu_cases(order, repeats):
    matrix, rhs = gaussian(order, order), gaussian(order, 256)
    tall = gaussian(20 * order // 3, order // 4)
    jobs = {
        "`inv`": (codedinv.Client.inv, matrix, verify),
        "`solve`, 256 columns": (lambda client, a: client.solve(a, rhs), matrix, solved(rhs)),
        "`pinv`, {:,}×{:,}".format(*tall.shape): (codedinv.Client.pinv, tall, verify),
    }
    header("CPU seconds", "1 worker", "8 workers", "Ratio", "With Redis and the orchestrator")
    with cluster_of(1) as one, cluster_of(8) as eight:
        with PeakMemory(solving_processes(eight)) as memory:
            verify(matrix, eight.inv(matrix))
        for work, job in jobs.items():
            runs = [[use_of(client, *job) for client in (one, eight)] for _ in range(repeats)]
            alone, shared = np.median(runs, axis=0)
            row(work, *(f"{x:.2f}" for x in (alone[0], shared[0], *(shared / alone))))
    print(f"\nThe largest growth of one of 8 workers: {max(memory.above) / matrix.nbytes:.2f}× A")


def throttled_seconds(client, matrix, fault=None, after=0.0, timeline=None):
    groups, fresh = [worker.pid for worker in client.workers()], unseen(matrix)
    with throttled(groups) as slowdowns:

        def harm():
            if fault == "killed":
                os.killpg(groups[3], signal.SIGKILL)
            elif fault:
                slowdowns[3] = 0 if fault == "frozen" else 20

        timer = threading.Timer(after, harm)

        def invert():
            timer.start()
            job = client.submit("inv", fresh)
            return job.result(), job.report

        seconds, (result, report) = timed(invert)
    verify(fresh, result)
    if timeline:
        report.plot(timeline)
    return seconds


def throttled_cases(order, repeats):
    matrix = gaussian(order, order)
    header("THROTTLED `inv`", "Time (s)", "Ratio")
    with cluster_of(8) as client:
        with cluster_of(1) as one:
            runs = [[throttled_seconds(c, matrix) for c in (one, client)] for _ in range(repeats)]
        alone, healthy = np.median(runs, axis=0)
        row("1 worker", f"{alone:.3g}", "")
        row("8 workers", f"{healthy:.3g}", f"{alone / healthy:.2f}× faster")
        for fault, after, runs in (
            ("20× slow", 0, repeats),
            ("frozen", healthy / 5, repeats),
            ("killed", healthy / 5, 1),
        ):
            seconds = median(throttled_seconds(client, matrix, fault, after) for _ in range(runs))
            row(f"One {fault}", f"{seconds:.3g}", f"{seconds / healthy:.2f}× the healthy time")


CASES = {
    "plain": plain_cases,
    "mixed": mixed_cases,
    "peers": peer_cases,
    "cpu": cpu_cases,
    "throttled": throttled_cases,
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--order", default=6000)
@click.option("--repeats", default=3)
@click.option("--timeline", help="Only draw four throttled workers, of which one is frozen.")
def main(cases, order, repeats, timeline):
    if timeline:
        with cluster_of(4) as client:
            throttled_seconds(client, gaussian(4000, 4000), "frozen", 1.0, timeline)
        return
    describe_machine()
    for case in cases or CASES:
        CASES[case](order, repeats)


if __name__ == "__main__":
    main()
