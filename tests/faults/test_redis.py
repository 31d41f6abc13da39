"""A Redis that drops connections, restarts, damages data or fills up."""

import os
import signal

import numpy as np
import pytest

import codedinv
from rig import assert_inverse, banded, pass_deadline, wait_until

A = banded(240)


@pytest.fixture(autouse=True)
def _two_workers(rig):
    rig.resize(2)


def cap(rig, spare):
    for key in rig.redis.keys("codedinv:matri*"):
        rig.redis.delete(key)
    rig.redis.config_set("maxmemory", rig.redis.info("memory")["used_memory"] + spare)


@pytest.mark.parametrize("scheme", ["shared", "paper"])
def test_dropped_connections(rig, client, scheme):
    job = rig.under_way(client, A, scheme=scheme)
    rig.order(pace=0.02)
    for _ in range(3):
        rig.redis.client_kill_filter(_type="normal")
        rig.redis.client_kill_filter(_type="pubsub")
        begun = len(rig.solved())
        wait_until(lambda begun=begun: len(rig.solved()) > begun + 10 or job.done())
    rig.order()
    assert_inverse(A, job.result(timeout=60))


@pytest.mark.parametrize("scheme", ["shared", "paper"])
@pytest.mark.parametrize("persistent", [False, True])
def test_a_restart(rig, client, persistent, scheme):
    job = rig.under_way(client, A, scheme=scheme)
    if persistent:
        rig.redis.save()
        wait_until(lambda: job._runner.progress.done > 120)  # so that the snapshot is out of date
    rig.restart_server()
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    assert rig.solved().count(0) <= (2 if scheme == "paper" else 1)
    wait_until(rig.idle)
    rig.await_no_jobs()


def test_a_matrix_changed_since_it_was_submitted_is_not_uploaded_again(rig, client):
    matrix = A.toarray()
    job = rig.under_way(client, matrix)
    matrix[5, 5] += 1
    rig.restart_server()
    with pytest.raises(codedinv.InputError, match="changed after it was submitted"):
        job.result(timeout=60)


def test_a_redis_that_stays_away_ends_the_job(rig, monkeypatch):
    monkeypatch.setenv("CODEDINV_PATIENCE", "1")
    with codedinv.Client(rig.url) as client:
        job = rig.under_way(client, A)
        rig.supervisor.end(rig.server)
        with pytest.raises(codedinv.ClusterError, match=r"Cannot reach Redis.*went on for 1 s"):
            job.result(timeout=60)


def test_a_frozen_redis_does_not_outlast_the_deadline(rig, client):
    job = rig.under_way(client, A, timeout=600)
    os.kill(rig.server.pid, signal.SIGSTOP)
    try:
        os.waitpid(rig.server.pid, os.WUNTRACED)
        pass_deadline(job)
        with pytest.raises(codedinv.JobTimeout, match=f"not done in 600 s.*resume {job.id}"):
            job.result(timeout=20)
    finally:
        os.kill(rig.server.pid, signal.SIGCONT)


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_matrix_chunk_is_uploaded_again(rig, client, damage):
    matrix = banded(240, seed=len(damage) + ord(damage[0]))
    with rig.paused():
        job = client.submit("inv", matrix)
        (chunk,) = rig.redis.keys("codedinv:matrix:*:0")
        if damage == "missing":
            rig.redis.delete(chunk)
        else:
            rig.redis.setrange(chunk, 9, b"\x01\x02")
    assert_inverse(matrix, job.result(timeout=60))


def test_damaged_panels_are_solved_again(rig):
    with codedinv.Client(rig.url) as first:
        job = first.submit("inv", A, solver="paced")
        wait_until(job.done)
    wait_until(rig.idle)
    missing, corrupt, *_ = rig.redis.keys("codedinv:job:*:chunk:*")
    rig.redis.delete(missing)
    rig.redis.setrange(corrupt, 9, b"\x01\x02")
    rig.forget_solved()
    with codedinv.Client(rig.url) as second:
        assert_inverse(A, second.job(job.id).result(timeout=60))
    assert len(set(rig.solved())) == 10


def test_a_matrix_that_cannot_fit_is_refused_before_the_upload(rig, client):
    cap(rig, 10_000_000)
    received = rig.redis.info("stats")["total_net_input_bytes"]
    with pytest.raises(codedinv.ClusterError, match=r"needs 18 MB in Redis, which has room for"):
        client.inv(np.ones((1500, 1500)))
    assert rig.redis.info("stats")["total_net_input_bytes"] - received < 1_000_000
    assert rig.job_keys() == []


def test_a_spare_matrix_makes_way_when_redis_is_over_its_cap(rig, client):
    cap(rig, 10**9)
    client.inv(np.eye(1700) + 1, columns=[0])
    client.inv(A)
    rig.redis.config_set("maxmemory", 22_000_000)
    assert_inverse(A, client.inv(A, timeout=30))


@pytest.mark.parametrize("streamed", [False, True])
def test_a_result_passes_through_a_redis_a_quarter_its_size(rig, client, tmp_path, streamed):
    children = [rig.child(name) for name in rig.workers]
    cap(rig, 14_000_000)
    refusals = rig.redis.info("errorstats").get("errorstat_OOM")
    matrix = banded(3000)
    result = client.inv(matrix, out=tmp_path / "x.npy" if streamed else None, timeout=90)
    assert_inverse(matrix, result)
    assert rig.redis.info("errorstats").get("errorstat_OOM") == refusals
    assert all(child.is_running() for child in children)
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"] * streamed


def test_a_redis_filled_by_someone_else_stalls_the_job_and_kills_no_worker(rig, monkeypatch):
    monkeypatch.setenv("CODEDINV_PATIENCE", "2")
    children = [rig.child(name) for name in rig.workers]
    with codedinv.Client(rig.url) as client:
        job = rig.under_way(client, A)
        rig.redis.set("filler", bytes(20_000_000))
        rig.redis.config_set("maxmemory", 15_000_000)
        with pytest.raises(codedinv.ClusterError, match="maxmemory"):
            job.result(timeout=60)
        wait_until(rig.idle)
        rig.redis.delete("filler")
        rig.order()
        assert_inverse(A, client.job(job.id).result(timeout=60))
    assert all(child.is_running() for child in children)


def test_the_paper_scheme_keeps_its_s_when_a_worker_is_late_after_a_restart(rig, monkeypatch):
    early, late = sorted(rig.workers)
    monkeypatch.setenv("CODEDINV_SILENCE", "60")  # how long the job waits for a latecomer
    with codedinv.Client(rig.url) as client:
        job = rig.under_way(client, A, scheme="paper")
        rig.freeze(late)
        rig.restart_server()
        wait_until(lambda: rig.heartbeat(early) and rig.redis.exists(f"codedinv:job:{job.id}"))
        rig.order(pace=0.02, hold_from=235)
        rig.forget_solved()
        rig.thaw(late)
        wait_until(lambda: rig.solved(early) and len(rig.solved(late)) > 20)
        rig.kill(early)
        rig.order()
        assert_inverse(A, job.result(timeout=60))
