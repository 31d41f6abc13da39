"""A worker in a call that has no checkpoint, as a factorisation has none."""

import os
import subprocess
import sys

import pytest

import codedinv
from operations.programs import invoke
from rig import PLUGIN, assert_inverse, banded, pass_deadline, wait_until

A = banded(240, seed=14)


@pytest.fixture(autouse=True)
def only(rig):
    return rig.resize(1)[0]


def in_long_call(rig, client, seed, **options):
    rig.order(fault="long call")
    job = client.submit("inv", banded(240, seed), solver="paced", **options)
    solving = rig.in_long_call()
    rig.order()
    return job, solving


def latest(rig, name):
    return wait_until(lambda: rig.heartbeat(name))


def heartbeats(rig, name, count):
    first = latest(rig, name).beat
    wait_until(lambda: latest(rig, name).beat >= first + count)


@pytest.mark.parametrize("how", ["cancel", "timeout"])
def test_the_worker_is_freed_and_the_waiting_job_is_unharmed(rig, client, only, how):
    job, solving = in_long_call(rig, client, 1401, timeout=600)
    waiting = client.submit("inv", A, solver="paced")
    wait_until(lambda: len(latest(rig, only).tasks) == 2)
    if how == "cancel":
        job.cancel()
    else:
        pass_deadline(job)
    wait_until(job.done)
    with pytest.raises(codedinv.JobTimeout if how == "timeout" else codedinv.JobCancelled):
        job.result(timeout=60)
    ended = latest(rig, only).beat
    wait_until(lambda: not solving.is_running())
    # Counted in heartbeats, which a busy machine slows as much as it does the worker.
    assert (latest(rig, only).beat - ended) * 3 / 8 < 5
    assert_inverse(A, waiting.result(timeout=60))
    assert sorted(rig.solved()) == list(range(240)), "nothing of the next job was done twice"


def test_a_job_that_stops_at_a_checkpoint_costs_no_process(rig, client, only):
    solving = rig.child(only)
    rig.order(pace=10)
    job = client.submit("inv", A, solver="paced")
    wait_until(rig.solved)
    job.cancel()
    wait_until(rig.idle)
    assert solving.is_running()


def test_a_wanted_call_outlives_a_redis_that_forgets_its_job(rig, client, only):
    job, solving = in_long_call(rig, client, 1402)
    rig.restart_server()
    heartbeats(rig, only, 16)
    assert solving.is_running()
    job.cancel()
    wait_until(lambda: not solving.is_running())


def test_a_sleeping_process_is_replaced_though_its_job_is_wanted(rig, client, only):
    solving = rig.child(only)
    rig.order(fault="hang")
    job = client.submit("inv", A, solver="paced")
    wait_until(rig.solved)
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    assert not solving.is_running()


def test_a_killed_client_has_its_patience_to_come_back(rig, client, only):
    rig.order(fault="long call")
    code = "import codedinv, sys; codedinv.Client(sys.argv[1]).inv([[1403.0]], solver='paced')"
    with subprocess.Popen([sys.executable, "-c", code, rig.url]) as process:
        try:
            solving = rig.in_long_call()
            (lease,) = wait_until(lambda: rig.redis.keys("codedinv:job:*:lease"))
        finally:
            process.kill()
    rig.redis.delete(lease)
    heartbeats(rig, only, 8)
    assert solving.is_running()
    assert invoke("cancel", lease.decode().split(":")[2], "--url", rig.url).exit_code == 0
    wait_until(lambda: not solving.is_running())


GIVING_UP = """
import sys, codedinv
try:
    codedinv.inv([[1.0]], solver="paced", workers=0, timeout=0.5)
except codedinv.JobTimeout:
    print("gave up", end="")
    sys.exit(7)
"""


def test_without_workers_the_caller_is_freed_and_can_exit_during_the_call(rig):
    rig.order(fault="lapack")
    path = os.pathsep.join([PLUGIN, *sys.path])
    settings = {**os.environ, "PYTHONPATH": path, "RIG_WORKER": "", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", GIVING_UP]
    ended = subprocess.run(command, cwd=rig.folder, env=settings, capture_output=True, timeout=60)
    assert (ended.returncode, ended.stdout, ended.stderr) == (7, b"gave up", b"")
