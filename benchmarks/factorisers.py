"""The CPU time of 8 workers over that of 1 on a sparse solve, and the time of a sparse inverse."""

import statistics
from unittest import mock

import numpy as np
from scipy import sparse
from tests.rig import Rig, wait_until

import codedinv
from benchmarks.common import (
    describe_machine,
    header,
    poisson,
    row,
    solving_processes,
    timed,
    unseen,
    verify,
)
from codedinv.run import sparse_factorisers

RUNS = 3
SIDE = 30


def cpu_seconds(rig, client, columns):
    """Return the median CPU time of all solving processes, and how many workers took part."""
    processes = solving_processes(client)
    rhs = np.random.default_rng(0).normal(size=(SIDE**3, columns))

    def used():
        wait_until(rig.idle)
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    seconds, taking_part = [], []
    for _ in range(RUNS):
        matrix, before = unseen(poisson(SIDE, 3)), used()
        job = client.submit("solve", matrix, rhs)
        assert abs(matrix @ job.result() - rhs).max() < 1e-10
        seconds.append(used() - before)
        taking_part.append(len(job.report.workers))
    return statistics.median(seconds), max(taking_part)


def on_cluster(workers):
    with Rig(workers) as rig, codedinv.Client(rig.url) as client:
        # Every worker loads its compiled code.
        client.solve(poisson(16, 3), np.ones((16**3, 64)), scheme="paper", stragglers=workers - 1)
        found = [cpu_seconds(rig, client, columns) for columns in (256, 1024)]
        with mock.patch.object(sparse_factorisers, "are_few", return_value=False):
            return [*found, cpu_seconds(rig, client, 256) if workers > 1 else found[0]]


def sparse_inverse():
    rng, numbers = np.random.default_rng(0), np.arange(50_001)
    blocks = sparse.bsr_array((rng.normal(size=(50_000, 3, 3)), numbers[:-1], numbers)).tocsc()
    shuffled = blocks[rng.permutation(150_000)][:, rng.permutation(150_000)]
    header("inv(A, sparse=True)", "Two workers (s)")
    with Rig(2) as rig, codedinv.Client(rig.url) as client:
        seconds = []
        for matrix in (unseen(shuffled) for _ in range(RUNS)):
            elapsed, inverse = timed(lambda a: client.inv(a, sparse=True), matrix)
            verify(matrix, inverse)
            seconds.append(elapsed)
    row("50,000 blocks of order 3, rows and columns shuffled", f"{statistics.median(seconds):.2f}")


def main():
    describe_machine()
    header(f"3-D Poisson, n={SIDE**3:,}", "1 worker (CPU s)", "8 (CPU s)", "Ratio", "Taking part")
    names = "256 columns", "1,024 columns", "256 columns, if all factorise"
    for name, (one, _), (eight, count) in zip(names, on_cluster(1), on_cluster(8), strict=True):
        row(name, f"{one:.2f}", f"{eight:.2f}", f"{eight / one:.1f}", count)
    sparse_inverse()


if __name__ == "__main__":
    main()
