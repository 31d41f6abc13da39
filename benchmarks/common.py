"""Model matrices, timing and Markdown tables for the benchmarks."""

import gc
import os
import platform
import threading
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from scipy import sparse

SHARED = Path(__file__).resolve().parents[2] / "shared" / "matrices"
SETTLE_SECONDS = 0.3
"""OpenBLAS threads spin for a while after a call, and would be charged to whoever comes next."""


def poisson(side, dimensions):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csc_array(matrix)


def unseen(matrix):
    """Return a multiple of a matrix that is in no cache, and is as hard as the matrix is."""
    return matrix * np.random.default_rng().uniform(1, 1.1)


def timed(call, *arguments):
    gc.collect()
    time.sleep(SETTLE_SECONDS)
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def verify(matrix, inverse, tolerance=1e-7):
    """Check an inverse, or the pseudoinverse of a tall matrix, on random vectors."""
    vectors = np.random.default_rng(1).normal(size=(matrix.shape[1], 4)).astype(inverse.dtype)
    error = np.linalg.norm(inverse @ (matrix @ vectors) - vectors) / np.linalg.norm(vectors)
    assert error < tolerance, f"wrong answer: {error:.1e}"


class PeakMemory:
    """Watches resident memory. `above` and `peak` give each process's highest, in bytes."""

    def __init__(self, processes):
        self._processes = processes
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self):
        self._baseline = [process.memory_info().rss for process in self._processes]
        self.peak = list(self._baseline)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.above = [peak - base for peak, base in zip(self.peak, self._baseline, strict=True)]

    def _watch(self):
        stopped = False
        while not stopped:
            stopped = self._stop.wait(0.005)
            now = [process.memory_info().rss for process in self._processes]
            self.peak = list(map(max, self.peak, now))


def solving_processes(client):
    return [psutil.Process(worker.pid).children()[0] for worker in client.workers()]


@contextmanager
def dask_client(workers, **options):
    """Start one-thread Dask workers on loopback, and yield their client."""
    import distributed

    cluster = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
    # Dask leaves allocator settings in the environment, which would slow any later cluster.
    with (
        mock.patch.dict(os.environ),
        distributed.Client(host="127.0.0.1", **cluster, **options) as client,
    ):
        yield client


def describe_machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "celery"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
