"""Stopping a job, losing its orchestrator, and taking it up again."""

import signal
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import codedinv
from codedinv.cli import main
from codedinv_tasks.store import codec
from codedinv_tasks.store.records import Receipt
from rig import assert_inverse, banded, pass_deadline, wait_until

A = banded(240)
IN_FLIGHT = 2 * 2 * 5
"""Two workers may each be solving one panel of five columns, and sending another."""


@pytest.fixture(autouse=True)
def _two_slow_workers(rig, _no_second_copies):
    """They deliver no column from 100 on until the test says so."""
    rig.resize(2)
    rig.order(pace=0.04, hold_from=100)


@pytest.fixture
def command(rig, tmp_path):
    """Start ``codedinv inv`` on A, and return it and its job's ID once it is a third done."""
    started = []

    def start(*flags):
        sparse.save_npz(tmp_path / "a.npz", A)
        arguments = ["inv", "a.npz", "--url", rig.url, "--solver", "paced", *flags]
        process = subprocess.Popen(
            [sys.executable, "-m", "codedinv", *arguments],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        job_id = next(line for line in process.stderr if line.startswith("Job")).split()[1]
        wait_until(lambda: len(rig.solved()) > 80 and has_fetched(rig, job_id, panel=0))
        return process, job_id

    yield start
    for process in started:
        process.kill()
        process.communicate()


def has_fetched(rig, job_id, panel):
    job = f"codedinv:job:{job_id}"
    delivered = rig.redis.hexists(f"{job}:receipts", panel)
    return delivered and not rig.redis.sismember(f"{job}:unread", panel)


def timed_out(client, **options):
    job = client.submit("inv", A, solver="paced", timeout=600, **options)
    wait_until(lambda: job._runner.progress.done > 2 * IN_FLIGHT)
    pass_deadline(job)
    wait_until(job.done)
    return job


def assert_workers_freed(rig):
    begun = len(rig.solved())
    wait_until(rig.idle)
    assert len(rig.solved()) <= begun + 10 < 240, "each worker began at most one more panel"


def test_cancel_frees_the_workers_and_redis(rig, client):
    job = client.submit("inv", A, solver="paced")
    wait_until(rig.solved)
    assert job.cancel()
    assert_workers_freed(rig)
    assert job.done()
    assert not job.cancel()
    with pytest.raises(codedinv.JobCancelled):
        job.result()
    rig.await_no_jobs()


def test_cancel_interrupts_an_iteration_that_would_go_on_for_long(rig, client):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0]
    matrix = rotation * np.logspace(0, 7, 50) @ rotation.T  # No scaling improves it.
    job = client.submit("inv", matrix, solver="sd", max_iterations=10**12)
    wait_until(lambda: any(worker.busy for worker in client.workers()))
    assert job.cancel()
    wait_until(rig.idle)


def test_a_deadline_frees_the_workers_and_keeps_their_panels(rig, client):
    job = timed_out(client)
    with pytest.raises(codedinv.JobTimeout, match=f"resume {job.id}"):
        job.result()
    assert_workers_freed(rig)
    rig.order()
    assert_inverse(A, client.job(job.id).result(timeout=60))
    assert len(rig.solved()) <= 240 + IN_FLIGHT


def test_waiting_for_a_result_too_briefly_leaves_the_job_running(rig, client):
    job = client.submit("inv", A, solver="paced")
    with pytest.raises(TimeoutError, match="goes on"):
        job.result(timeout=0.05)
    rig.order()
    assert_inverse(A, job.result(timeout=60))


def test_ctrl_c_cancels_a_command_that_streams_to_no_file(rig, command, tmp_path):
    process, _ = command("-o", "x.csv")
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130
    assert_workers_freed(rig)
    rig.await_no_jobs()
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_a_killed_orchestrator_is_replaced_without_solving_again(rig, client, command):
    process, job_id = command()
    process.kill()
    first_round = rig.redis.hget(f"codedinv:job:{job_id}", "round")
    job = client.job(job_id)
    wait_until(lambda: rig.redis.hget(f"codedinv:job:{job_id}", "round") != first_round)
    rig.order(pace=0.004)
    assert_inverse(A, job.result(timeout=60))
    assert rig.solved().count(0) == rig.solved().count(120) == 1
    assert len(rig.solved()) <= 240 + IN_FLIGHT
    assert sum(worker.columns for worker in job.report.workers) == 240
    rig.await_no_jobs()


def test_a_streamed_result_survives_a_resume(rig, client, command, tmp_path):
    process, job_id = command("-o", "x.npy")
    with pytest.raises(codedinv.InputError, match="still writing"):
        client.job(job_id)
    process.kill()
    process.wait()
    (partial,) = tmp_path.glob("x.npy*")
    assert partial.name == f"x.npy.{job_id}.partial"
    with pytest.raises(ValueError, match="pickled"):
        np.load(partial)
    with partial.open("r+b") as file:  # as if the machine had died before this reached the disk
        file.seek(200)
        file.write(b"\xff" * 64)

    rig.redis.delete(f"codedinv:job:{job_id}:lease")  # as it would lapse
    wait_until(rig.idle)
    rig.order(pace=0.004)
    resumed = CliRunner().invoke(main, ["resume", job_id, "--url", rig.url])
    assert resumed.exit_code == 0, resumed.output
    assert_inverse(A, np.load(tmp_path / "x.npy"))
    assert (rig.solved().count(0), rig.solved().count(120)) == (2, 1)
    assert not partial.exists()


def test_an_abandoned_job_stops_and_expires(rig, command, monkeypatch):
    monkeypatch.setenv("CODEDINV_KEEP", "6")
    process, _ = command()
    process.kill()
    wait_until(rig.idle)
    assert len(rig.solved()) < 240
    wait_until(lambda: not rig.job_keys() and not rig.redis.keys("codedinv:matri*"))


def test_two_live_orchestrators_both_get_the_result(rig, client):
    job = client.submit("inv", A, solver="paced")
    wait_until(lambda: len(rig.solved()) > 20)
    assert client.job(job.id) is job
    with codedinv.Client(rig.url) as second:
        again = second.job(job.id)
        wait_until(lambda: rig.redis.exists(f"codedinv:job:{job.id}:followed"))
        rig.order(pace=0.004)
        assert_inverse(A, again.result(timeout=60))
    assert_inverse(A, job.result(timeout=60))
    assert len(rig.solved()) <= 240 + IN_FLIGHT
    rig.await_no_jobs()


def test_a_finished_job_waits_with_its_labels_until_its_result_is_taken(rig):
    index = pd.MultiIndex.from_product([["UK", "FR"], [1, 2]], names=["country", "sector"])
    frame = pd.DataFrame(banded(4).toarray(), index, list("abcd"))
    with codedinv.Client(rig.url) as first:
        job = first.submit("inv", frame)
        wait_until(job.done)
    with codedinv.Client(rig.url) as second:
        expected = pd.DataFrame(np.linalg.inv(frame), frame.columns, index)
        pd.testing.assert_frame_equal(second.job(job.id).result(timeout=60), expected)
    with codedinv.Client(rig.url) as third, pytest.raises(codedinv.InputError, match="no job"):
        third.job(job.id)


def test_cancel_discards_a_job_that_timed_out(rig, client, tmp_path):
    job = timed_out(client, out=tmp_path / "x.npy")
    assert rig.job_keys()
    job.cancel()
    wait_until(rig.idle)
    assert rig.job_keys() == list(tmp_path.iterdir()) == []


def test_a_result_that_cannot_be_renamed_is_not_solved_again(rig, client, tmp_path):
    out = tmp_path / "x.npy"
    job = client.submit("inv", A, solver="paced", out=out)
    out.mkdir()
    rig.order()
    with pytest.raises(codedinv.InputError, match=r"Cannot write.*240 of 240"):
        job.result(timeout=60)
    out.rmdir()
    wait_until(rig.idle)
    rig.forget_solved()
    with pytest.raises(codedinv.InputError, match="partly written"):
        client.job(job.id, out=tmp_path / "elsewhere.npy")
    assert_inverse(A, client.job(job.id).result(timeout=60))
    assert rig.solved() == []


def test_a_forked_process_is_told_how_to_attach(rig):
    script = """
import os, sys, numpy, codedinv
job = codedinv.Client(sys.argv[1]).submit("inv", numpy.eye(240), solver="paced")
if os.fork():
    os.wait(), job.cancel()
else:
    job.result()
"""
    ran = subprocess.run([sys.executable, "-c", script, rig.url], capture_output=True, timeout=60)
    assert b"Attach to it with Client(url).job(" in ran.stderr


def test_a_resume_blames_no_worker_for_the_panels_that_it_finds(rig):
    rig.order(hold_from=0)
    with codedinv.Client(rig.url) as first:
        job = first.submit("inv", A, solver="paced")
        wait_until(lambda: all(map(rig.solved, rig.workers)))
        rig.order()
        wait_until(job.done)
    wait_until(rig.idle)
    # One panel is late: by far more than the resume takes, but by little beside its worker's share.
    key = f"codedinv:job:{job.id}:receipts"
    receipts = [codec.decode(Receipt, packed) for packed in rig.redis.hvals(key)]
    shares = Counter(receipt.worker for receipt in receipts)
    late = max(receipts, key=lambda receipt: shares[receipt.worker])
    for receipt in receipts:
        timed = replace(receipt, seconds=60.0 if receipt is late else 10.0)
        rig.redis.hset(key, receipt.panel, codec.encode(timed))
    with codedinv.Client(rig.url) as second:
        resumed = second.job(job.id)
        assert_inverse(A, resumed.result(timeout=60))
    assert [worker.straggled for worker in resumed.report.workers] == [False, False]


def test_cancelling_a_paused_job_removes_its_partial_file(rig, client, tmp_path):
    job = timed_out(client, out=tmp_path / "x.npy")
    with pytest.raises(codedinv.JobTimeout):
        job.result()
    assert len(list(tmp_path.glob("*.partial"))) == 1
    assert CliRunner().invoke(main, ["cancel", job.id, "--url", rig.url]).exit_code == 0
    assert not list(tmp_path.iterdir())
