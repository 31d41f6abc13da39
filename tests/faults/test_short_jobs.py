"""A short job does not wait for a long one, and a job that waits says what for."""

import json

import numpy as np
import psutil
import pytest

import codedinv
from codedinv.run import distributed_planning
from operations.programs import invoke
from rig import Rig, assert_inverse, banded, pass_deadline, wait_until

A = banded(240)
SMALL = banded(3).toarray()


def listed(rig, job):
    jobs = json.loads(invoke("status", "--json", "--url", rig.url).output)["jobs"]
    return next(row for row in jobs if row["id"] == job.id)


def side_process(rig, name):
    """Wait until a worker has a second process, and return that."""
    main = psutil.Process(rig.workers[name].pid)
    wait_until(lambda: len(rig.heartbeat(name).running) == 2)
    return max(main.children(), key=psutil.Process.create_time)


@pytest.mark.usefixtures("_no_second_copies")
def test_short_jobs_overtake_a_long_one_which_loses_nothing(rig, client):
    (name,) = rig.resize(1)
    solving = rig.child(name)
    long = rig.under_way(client, A)
    assert_inverse(SMALL, client.inv(SMALL, timeout=60))
    with pytest.raises(codedinv.SingularMatrixError):
        client.inv(np.ones((3, 3)), timeout=60)
    rig.order()
    assert_inverse(A, long.result(timeout=60))
    assert sorted(rig.solved()) == list(range(240))
    wait_until(lambda: psutil.Process(rig.workers[name].pid).children() == [solving])


def test_even_in_a_call_that_has_no_checkpoint(rig, client):
    rig.resize(1)
    rig.order(fault="long call")
    long = client.submit("inv", banded(240, seed=20), solver="paced")
    solving = rig.in_long_call()
    assert_inverse(A, client.inv(A, timeout=60))
    assert solving.is_running()
    long.cancel()


def test_a_distributed_job_can_be_short_too(rig, client, monkeypatch):
    rig.resize(2)
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.order(hold_from=0)
    long = client.submit("inv", A, solver="paced")
    wait_until(lambda: all(map(rig.solved, rig.workers)))
    matrix = np.random.default_rng(0).normal(size=(320, 320))
    short = client.submit("inv", matrix)
    assert_inverse(matrix, short.result(timeout=60))
    assert short._runner.progress.steps
    long.cancel()


def test_a_side_process_that_dies_is_replaced(rig, client):
    (name,) = rig.resize(1)
    long = rig.under_way(client, A)
    short = client.submit("inv", banded(200), solver="paced")
    first = side_process(rig, name)
    first.kill()
    rig.order(hold_from=200)
    assert_inverse(banded(200), short.result(timeout=60))
    long.cancel()


def test_a_long_job_is_queued_and_its_timeout_says_so(rig, client, monkeypatch):
    rig.resize(1)
    first = rig.under_way(client, A)
    monkeypatch.setattr("codedinv.run.short_jobs.rates.DENSE", 1.0)  # Any job then takes long.
    second = client.submit("inv", SMALL, timeout=600)
    wait_until(lambda: second._runner.progress.queued)
    row = listed(rig, second)
    assert (row["state"], row["waits_for"]) == ("queued", [first.id])
    assert listed(rig, first)["state"] == "running"
    behind = f"queued behind job {first.id}"
    assert behind in invoke("status", "--url", rig.url).output
    with pytest.raises(codedinv.JobTimeout, match=behind):
        second.result(timeout=0)
    pass_deadline(second)
    with pytest.raises(codedinv.JobTimeout, match=f"{behind}. Add a worker.*resume {second.id}"):
        second.result()
    first.cancel()


@pytest.mark.usefixtures("_no_second_copies")
def test_an_added_worker_goes_to_a_queued_job(rig, client, monkeypatch):
    monkeypatch.setattr("codedinv.run.short_jobs.may_be_short", lambda *_: False)
    rig.resize(1)
    first = rig.under_way(client, A, hold_from=230)
    wait_until(lambda: 239 in rig.solved())  # It has no work left for a helper.
    second = client.submit("inv", SMALL)
    wait_until(lambda: second._runner.progress.queued)
    rig.add_worker()
    assert_inverse(SMALL, second.result(timeout=60))
    first.cancel()


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"CODEDINV_SHORT": "2"}, None),
        ({"CODEDINV_SHORT": "600", "CODEDINV_MEMORY": "8M"}, "take memory"),
    ],
)
def test_a_job_that_is_not_short_after_all_waits_its_turn(settings, fault):
    with Rig(settings=settings) as rig, codedinv.Client(rig.url) as client:
        name = rig.add_worker()
        first = rig.under_way(client, A)
        rig.order(hold_from=150, fault=fault)
        second = client.submit("inv", banded(200), solver="paced")
        wait_until(lambda: "deferred" in str(rig.redis.xrange(f"codedinv:job:{second.id}:events")))
        wait_until(lambda: second._runner.progress.queued)
        assert len(psutil.Process(rig.workers[name].pid).children()) == 1
        rig.order()
        assert_inverse(A, first.result(timeout=60))
        assert_inverse(banded(200), second.result(timeout=60))
