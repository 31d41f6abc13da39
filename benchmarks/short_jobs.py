"""How long a 3×3 inverse waits while a long job has every worker, and what that job loses."""

import time

import numpy as np

import codedinv
from benchmarks.common import describe_machine, header, poisson, row, unseen


def measure(client, name, operation, matrix, **options):
    """Submit one short job after another, from a second into the long one until it ends."""
    long, waits = client.submit(operation, unseen(matrix), **options), []
    time.sleep(1)
    while not long.done():
        small, start = unseen(np.eye(3) + 1), time.perf_counter()
        np.testing.assert_allclose(client.inv(small) @ small, np.eye(3), atol=1e-12)
        waits.append(time.perf_counter() - start)
    report = long.report
    long.result()
    stragglers = sum(worker.straggled for worker in report.workers)
    cells = len(waits), f"{max(waits):.2f}", f"{report.work_ratio:.2f}", stragglers
    row(name, f"{report.seconds:.1f}", *cells)


def main():
    describe_machine()
    header("Long job", "Its time (s)", "Short jobs", "Longest (s)", "Its work ratio", "Stragglers")
    dense = np.random.default_rng(0).normal(size=(6000, 6000))
    with codedinv.LocalCluster(2, threads=1) as cluster, codedinv.Client(cluster.url) as client:
        measure(client, "Dense, distributed, n=6,000", "inv", dense)
        measure(client, "Sparse diagonal, n=125,000", "inv_diagonal", poisson(50, 3))
        measure(client, "CG diagonal, n=3,600", "inv_diagonal", poisson(60, 2), solver="cg")
    with codedinv.LocalCluster(1) as cluster, codedinv.Client(cluster.url) as client:
        measure(client, "Dense, one worker, n=6,000", "inv", dense)


if __name__ == "__main__":
    main()
