"""One machine: where a local cluster keeps its data, and small jobs with and without a cluster."""

import contextlib
import statistics
import subprocess
import sys

import numpy as np

import codedinv
from benchmarks.common import describe_machine, header, poisson, row, timed, unseen, verify
from codedinv.local import private_folders
from codedinv.local.storage import Storage

REPEATS = 5
SCRIPT = """\
import time, numpy as np, codedinv
A = np.random.default_rng(0).normal(size=({order}, {order}))
start = time.perf_counter()
X = codedinv.inv(A, workers={workers})
print(time.perf_counter() - start)
assert np.allclose(A @ X[:, -1], np.eye({order})[-1], atol=1e-8)
"""


def stores():
    places = {
        "Redis": Storage(),
        "Shared memory": Storage(parent=private_folders.in_memory()),
        "Disk": Storage(parent=private_folders.on_disk(2**31)),
    }
    # Your own client keeps panels in the store for a resume. That of a function does not.
    matrices = {
        "2-D Poisson, n=10,000": (poisson(100, 2), False),
        "Dense, n=3,000": (np.random.default_rng(0).normal(size=(3000, 3000)), False),
        "2-D Poisson, by your own `Client`": (poisson(100, 2), True),
    }
    header("Inverse on two workers", *places)
    with contextlib.ExitStack() as stack:
        clients = []
        for storage in places.values():
            cluster = stack.enter_context(codedinv.LocalCluster._with_storage(2, storage))
            clients.append(stack.enter_context(codedinv.Client(cluster.url)))
            clients[-1].inv(poisson(30, 2))
        for name, (matrix, resumable) in matrices.items():
            for client in clients:
                client._resumable = resumable
            rounds = [[inverse_seconds(c, unseen(matrix)) for c in clients] for _ in range(REPEATS)]
            medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
            row(name, *(f"{seconds:.2f} s, {seconds / medians[0]:.2f}×" for seconds in medians))


def inverse_seconds(client, matrix):
    seconds, inverse = timed(client.inv, matrix)
    verify(matrix, inverse)
    return seconds


def small_jobs():
    header("First call of `inv`", "Default", "`workers=2`")
    for order in (1, 2000):
        row(f"n={order:,}", *(f"{first_call_seconds(order, w):.3f} s" for w in (None, 2)))


def first_call_seconds(order, workers):
    command = [sys.executable, "-c", SCRIPT.format(order=order, workers=workers)]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(3))


if __name__ == "__main__":
    describe_machine()
    stores()
    small_jobs()
