"""While one worker lives, a job ends with the right answer."""

import logging

import msgpack
import numpy as np
import psutil
import pytest

import codedinv
from rig import assert_inverse, banded, wait_until

A = banded(240)


def submit(client, **options):
    return client.submit("inv", A, solver="paced", **options)


def submit_for(rig, client, orders, *, pace, **options):
    """Start a job, and keep the other workers from ending it before those named have a panel."""
    rig.order(hold_from=0)
    job = submit(client, **options)
    wait_until(lambda: all(map(rig.solved, orders)))
    rig.order(orders, pace=pace)
    return job


def columns_by(job):
    return {worker.name.split("@")[0]: worker.columns for worker in job.report.workers}


def test_helpers_take_over_a_whole_group(rig, client):
    first, _, second, _ = rig.resize(4)
    rig.order(pace=0.002)
    rig.freeze(first)
    rig.freeze(second)
    job = submit(client)
    assert_inverse(A, job.result(timeout=60))
    helped = [s for w in job.report.workers for s in w.spans if s.block != w.block and s.columns]
    assert sum(span.columns for span in helped if span.kind == "panel") == 120
    assert job.report.residue_class is None


def test_one_survivor_is_enough(rig, client):
    survivor, *others = rig.resize(4)
    job = submit_for(rig, client, {name: {"hold_from": 0} for name in others}, pace=0.002)
    rig.freeze(others[0])
    rig.freeze(others[1])
    rig.kill(others[2])
    assert_inverse(A, job.result(timeout=60))
    assert columns_by(job)[survivor] == 240


def test_fast_workers_take_more(rig, client):
    slow, *_ = rig.resize(3)
    job = submit_for(rig, client, {slow: {"pace": 0.4}}, pace=0.02, stragglers=0)
    assert_inverse(A, job.result(timeout=60))
    assert columns_by(job)[slow] < 40
    assert [w.straggled for w in job.report.workers if w.name.startswith(f"{slow}@")] == [True]


def test_a_late_sigcont_spoils_nothing(rig, client):
    sleeper, _ = rig.resize(2)
    job = submit_for(rig, client, {sleeper: {"hold_from": 0}}, pace=0.001)
    rig.freeze(sleeper)
    assert_inverse(A, job.result(timeout=60))

    other = banded(240, seed=1)
    rig.order(pace=0.01)
    job = client.submit("inv", other, solver="paced")
    rig.thaw(sleeper)
    assert_inverse(other, job.result(timeout=60))
    wait_until(rig.idle)
    rig.await_no_jobs()


def test_a_hung_child_is_covered_and_then_replaced(rig, client):
    ill, _ = rig.resize(2)
    child = rig.child(ill)
    job = submit_for(rig, client, {ill: {"fault": "hang"}}, pace=0.002)
    assert_inverse(A, job.result(timeout=60))
    assert child.is_running(), "the job did not wait for it to be replaced"
    wait_until(lambda: not child.is_running())


def test_death_in_the_middle_of_writing_a_panel_leaves_nothing(rig, client):
    doomed, other = rig.resize(2)
    child = rig.child(doomed)
    rig.order({doomed: {"fault": "die writing"}, other: {"hold_from": 0}})
    matrix = banded(1000)
    job = client.submit("inv", matrix, solver="paced")
    wait_until(lambda: not child.is_running())
    rig.order({doomed: {"fault": "die writing"}}, pace=0.001)
    assert_inverse(matrix, job.result(timeout=60))
    assert columns_by(job)[doomed] == 0
    wait_until(rig.idle)
    rig.await_no_jobs()
    rig.kill(doomed)


def test_a_warm_shutdown_delivers_the_panel_in_hand(rig, client):
    leaver, other = rig.resize(2)
    rig.order({leaver: {"pace": 0.1}, other: {"hold_from": 0}})
    job = submit(client)
    wait_until(lambda: rig.solved(leaver))
    rig.workers[leaver].terminate()
    assert rig.workers[leaver].wait(30) == 0
    assert rig.heartbeat(leaver) is None
    rig.order(pace=0.001)
    assert_inverse(A, job.result(timeout=60))
    assert 0 < columns_by(job)[leaver] == len(rig.solved(leaver)) < 120


def test_memory_error_spares_the_worker_and_the_job(rig, client):
    small, large = rig.resize(2)
    child = rig.child(small)
    rig.order({small: {"fault": "memory"}}, pace=0.002)
    matrix = banded(240, seed=2)
    job = client.submit("inv", matrix, solver="paced")
    assert_inverse(matrix, job.result(timeout=60))
    assert columns_by(job) == {small: 0, large: 240}

    rig.order(fault="memory")
    with pytest.raises(codedinv.ClusterError, match=f"{small}@.*ran out of memory"):
        client.inv(banded(240, seed=3), solver="paced", timeout=60)
    assert child.is_running()


def test_a_panel_that_kills_ends_the_job(rig, client):
    rig.resize(2)
    rig.order(poison=77)
    with pytest.raises(codedinv.ClusterError, match=r"Panel \d+ killed all 4"):
        submit(client).result(timeout=90)
    assert 4 <= rig.solved().count(77) <= 6
    rig.order()
    assert_inverse(A, submit(client).result(timeout=60))


def test_a_wrong_panel_is_never_returned(rig, client):
    rig.resize(2)
    rig.order(fault="lie")
    with pytest.raises(codedinv.NotConvergedError):
        submit(client).result(timeout=60)


def test_two_workers_with_one_name_both_work(rig, client):
    (first,) = rig.resize(1)
    twin = rig.add_worker(node=first)
    job = submit_for(rig, client, {first: {}, twin: {}}, pace=0.005, scheme="paper")
    assert_inverse(A, job.result(timeout=60))
    assert len({worker.name for worker in job.report.workers}) == 1
    assert rig.solved(first)[:5] == rig.solved(twin)[:5] == [0, 1, 2, 3, 4]
    rig.kill(twin)


@pytest.mark.parametrize("scheme", ["shared", "paper"])
def test_a_lost_message_is_sent_again(rig, client, scheme):
    (only,) = rig.resize(1)
    with rig.paused():
        queue = f"codedinv:celery:worker.{rig.heartbeat(only).id}"
        wait_until(lambda: not rig.redis.info("clients")["blocked_clients"])
        job = submit(client, scheme=scheme)
        wait_until(lambda: rig.redis.delete(queue))
    assert_inverse(A, job.result(timeout=60))


@pytest.mark.parametrize("harm", [psutil.Process.kill, psutil.Process.suspend])
def test_the_only_solving_process_is_replaced(rig, client, harm):
    (only,) = rig.resize(1)
    rig.order(pace=0.01, hold_from=150)
    job = submit(client)
    wait_until(lambda: len(rig.solved()) > 20)
    harm(rig.child(only))
    rig.order()
    assert_inverse(A, job.result(timeout=60))


def test_a_matrix_that_kills_while_preparing_ends_the_job(rig, client):
    rig.resize(1)
    rig.order(fault="die preparing")
    with pytest.raises(codedinv.ClusterError, match="died 3 times"):
        client.inv(banded(240, seed=4), solver="paced", timeout=90)


def test_a_slow_job_is_not_taken_for_a_dead_one(rig, monkeypatch):
    rig.resize(1)
    monkeypatch.setenv("CODEDINV_PATIENCE", "1")
    monkeypatch.setenv("CODEDINV_KEEP", "4")
    rig.order(pace=9)
    with codedinv.Client(rig.url) as client:
        column = client.inv(A, columns=[7], solver="paced", timeout=60)
    np.testing.assert_allclose(A @ column, np.eye(240)[:, [7]], atol=1e-12)
    assert rig.solved() == [7]


def test_a_restart_under_the_same_name_carries_on(rig, client):
    (only,) = rig.resize(1)
    rig.order(pace=0.01, hold_from=150)
    job = submit(client)
    wait_until(lambda: len(rig.solved()) > 100)
    rig.kill(only)
    wait_until(lambda: not client.workers())
    rig.order()
    rig.add_worker(only)
    assert_inverse(A, job.result(timeout=60))
    assert len(rig.solved()) <= 240 + 2 * 10, "only the panels in hand are solved again"


def test_with_every_worker_gone_the_job_fails_and_is_kept(rig, monkeypatch):
    (only,) = rig.resize(1)
    monkeypatch.setenv("CODEDINV_PATIENCE", "1")
    rig.order(pace=0.01, hold_from=150)
    with codedinv.Client(rig.url) as client:
        job = submit(client)
        wait_until(lambda: len(rig.solved()) > 100)
        rig.freeze(only)
        with pytest.raises(codedinv.ClusterError, match=f"Every worker is gone.*resume {job.id}"):
            job.result(timeout=60)
        with pytest.raises(codedinv.ClusterError, match="No workers"):
            submit(client)
        rig.order()
        rig.thaw(only)
        wait_until(client.workers)
        assert_inverse(A, client.job(job.id).result(timeout=60))
    assert len(rig.solved()) <= 240 + 2 * 10


def test_a_worker_of_another_format_is_left_out(rig, client, caplog):
    rig.resize(1)
    rig.redis.set("codedinv:worker:new", msgpack.packb({"format": 2, "name": "new@far"}), ex=30)
    rig.redis.sadd("codedinv:workers", "new")
    try:
        with caplog.at_level(logging.WARNING, "codedinv"):
            job = submit(client)
        assert_inverse(A, job.result(timeout=60))
    finally:
        rig.redis.delete("codedinv:worker:new")
    assert len(job.report.workers) == 1
    assert "new@far is left out: it speaks format 2" in caplog.text
