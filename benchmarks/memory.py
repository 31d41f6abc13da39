"""Time and memory at a usual size and at ten times the work.

Each job gets a fresh cluster of two one-thread workers and a fresh orchestrator. Memory is the peak
resident size above the baseline, which for the orchestrator is taken before the input is made.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

import codedinv
from benchmarks.common import (
    PeakMemory,
    describe_machine,
    header,
    poisson,
    row,
    solving_processes,
    timed,
    verify,
)

# Dense work grows as n³, and sparse work a little faster than n².
CASES = [("Dense", 3000), ("Dense", 6464), ("2-D Poisson", 70), ("2-D Poisson", 124)]


def measure(kind, size, streamed):
    with (
        codedinv.LocalCluster(2, threads=1) as cluster,
        codedinv.Client(cluster.url) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        client.inv(poisson(60, 2) * (1 + 1j), columns=range(1800), rows=range(1800))
        with PeakMemory([psutil.Process(), *solving_processes(client)]) as memory:
            if kind == "Dense":
                matrix = np.random.default_rng(0).normal(size=(size, size))
                given = matrix.nbytes
            else:
                matrix = poisson(size, 2)
                given = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
            out = f"{folder}/x.npy" if streamed else None
            seconds, result = timed(lambda: client.inv(matrix, out=out))
        verify(matrix, result)
        return len(result), given, result.nbytes, seconds, memory.above[0], max(memory.above[1:])


def main():
    describe_machine()
    header(
        "Matrix",
        "Input (MB)",
        "Result (MB)",
        "Time (s)",
        "Orchestrator",
        "With `out=`",
        "Worker (MB)",
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        for kind, size in CASES:
            order, given, result, seconds, ours, worker = fresh.submit(
                measure, kind, size, False
            ).result()
            streaming = fresh.submit(measure, kind, size, True).result()[4]
            row(
                f"{kind}, n={order:,}",
                f"{given / 1e6:,.1f}",
                f"{result / 1e6:,.0f}",
                f"{seconds:.2f}",
                f"{ours / (given + result):.2f}× (input + result)",
                f"input + {(streaming - given) / 1e6:.0f} MB",
                f"{worker / 1e6:,.0f}",
            )


if __name__ == "__main__":
    main()
