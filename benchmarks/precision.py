"""Single precision against double on two workers, and against LAPACK in single precision.

Ours is timed from submit to array, on a warm `LocalCluster` of one-thread workers, with s=1 and
checking on, and on a matrix that it has not seen. LAPACK has both cores. Runs take turns, times
are medians, and every answer is verified. Each precision has its own cluster, for its memory.
"""

from statistics import median

import click
import numpy as np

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
from benchmarks.dense import definite_inverse, definite_like, gaussian, lu_inverse


def ours(client, matrix):
    """Return the seconds, the largest peak of a worker, and the bytes that the workers moved."""
    fresh = unseen(matrix)

    def invert():
        job = client.submit("inv", fresh, dtype=fresh.dtype)
        return job.result(), job.report

    with PeakMemory(solving_processes(client)) as memory:
        seconds, (inverse, report) = timed(invert)
    verify(fresh, inverse, 1e-7 if fresh.dtype == np.float64 else 0.1)
    moved = sum(worker.usage.from_store + worker.usage.to_store for worker in report.workers)
    return seconds, max(memory.above), moved


def theirs(compute, matrix):
    seconds, inverse = timed(compute, matrix)
    if compute is definite_inverse:
        inverse += np.tril(inverse, -1).T
    verify(matrix, inverse, 0.1)
    return seconds


@click.command(help=__doc__)
@click.option("--order", default=6000)
@click.option("--repeats", default=3)
def main(order, repeats):
    describe_machine()
    matrix = gaussian(order, order)
    cases = {
        "`sgetri`": (matrix, lu_inverse),
        "`spotri`": (definite_like(matrix), definite_inverse),
    }
    header("Peer", "Single (s)", "Double (s)", "Peer (s)", "Over double: time", "memory", "bytes")
    for peer, (double, compute) in cases.items():
        single = double.astype(np.float32)
        with (
            codedinv.LocalCluster(2, threads=1) as first,
            codedinv.LocalCluster(2, threads=1) as second,
            codedinv.Client(first.url) as narrow,
            codedinv.Client(second.url) as wide,
        ):
            for client in (narrow, wide):
                client.inv(gaussian(2000, 2000))
            runs = [
                (ours(narrow, single), ours(wide, double), theirs(compute, single))
                for _ in range(repeats)
            ]
        singles, doubles, peers = zip(*runs, strict=True)
        found = [np.median(figures, axis=0) for figures in (singles, doubles)]
        times = found[0][0], found[1][0], median(peers)
        row(peer, *(f"{x:.3g}" for x in times), *(f"{x:.2f}" for x in found[0] / found[1]))


if __name__ == "__main__":
    main()
