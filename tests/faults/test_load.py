"""Many jobs, at once and one after another."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rig import assert_inverse, banded, wait_until

FIVE_JOBS = """
import sys, numpy as np, codedinv
rng = np.random.default_rng(0)
matrices = [rng.normal(size=(300, 300)) for _ in range(5)]
with codedinv.Client(sys.argv[1]) as client:
    print(flush=True); input()
    jobs = [client.submit("inv", matrix) for matrix in matrices]
    for matrix, job in zip(matrices, jobs):
        np.testing.assert_allclose(matrix @ job.result(timeout=90), np.eye(300), atol=1e-8)
"""


def test_twenty_jobs_at_once_from_threads_and_processes(rig, client):
    rig.resize(3)
    command, pipe = [sys.executable, "-c", FIVE_JOBS, rig.url], subprocess.PIPE
    processes = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(2)]
    try:
        for process in processes:
            process.stdout.readline()
        for process in processes:
            process.stdin.write(b"\n")
            process.stdin.flush()

        def invert(number):
            matrix = banded(700, seed=number % 4)
            scheme = "paper" if number % 3 == 0 else "shared"
            assert_inverse(matrix, client.inv(matrix, scheme=scheme, timeout=90))

        with ThreadPoolExecutor(10) as threads:
            list(threads.map(invert, range(10)))
        assert [process.wait(90) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    wait_until(rig.idle)
    rig.await_no_jobs()


def test_keys_and_memory_are_flat_after_500_jobs(rig, client):
    names = rig.resize(2)
    rng = np.random.default_rng(0)

    def run(jobs):
        for _ in range(jobs):
            matrix = rng.normal(size=(100, 100)) + 20 * np.eye(100)
            assert_inverse(matrix, client.inv(matrix, timeout=60))
        wait_until(rig.idle)
        memory = sum(rig.child(name).memory_info().rss for name in names)
        ours = [key for key in rig.redis.keys("*") if b":worker" not in key]
        return len(ours), memory

    def at_rest():
        before = [rig.child(name).cpu_times() for name in names]
        return rig.idle() and before == [rig.child(name).cpu_times() for name in names]

    wait_until(at_rest, 120)  # A new worker loads its kernels in the background.
    keys_before, memory_before = run(100)
    keys_after, memory_after = run(500)
    assert keys_after <= keys_before
    # Holding on to each matrix and its factors would come to 160 MB.
    assert memory_after - memory_before < 30_000_000


def test_a_result_is_freed_as_soon_as_it_is_dropped(rig, client):
    rig.resize(2)
    gc.disable()
    try:
        memory = weakref.ref(client.inv(banded(50)).base)
        wait_until(lambda: memory() is None)
    finally:
        gc.enable()
