"""Jobs whose data are in a folder that loses files, fills up, or is not everyone's."""

import logging
import os
import resource
import shutil
import stat
import subprocess
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv.run import distributed_planning
from codedinv_tasks.store import matrices
from operations.programs import invoke, keys_without_lifetime, require
from rig import Rig, assert_inverse, banded, wait_until

A = banded(240)
SETTINGS = {"CODEDINV_SILENCE": "3", "CODEDINV_STALL": "8"}


@pytest.fixture(scope="module")
def _folder_rig(tmp_path_factory):
    """The workers know their folder by a link, which a test may point at another."""
    link = tmp_path_factory.mktemp("store") / "data"
    with Rig(2, {**SETTINGS, "CODEDINV_DATA_URL": f"file://{link}?wait=0.2"}) as started:
        started.data, started.data_url = link, started.settings["CODEDINV_DATA_URL"]
        yield started


@pytest.fixture
def rig(_folder_rig, monkeypatch):
    for name, value in _folder_rig.settings.items():
        monkeypatch.setenv(name, value)
    _folder_rig.order()
    _folder_rig.resize(2)
    for key in _folder_rig.redis.keys("codedinv:job*") + _folder_rig.redis.keys("codedinv:matri*"):
        _folder_rig.redis.delete(key)
    for path in pieces(_folder_rig):
        path.unlink(missing_ok=True)
    return _folder_rig


@pytest.fixture
def dense(monkeypatch):
    """A matrix whose factorisation is distributed."""
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    return np.random.default_rng(0).normal(size=(900, 900))


def pieces(rig, kind="*"):
    return sorted(rig.data.glob(f"codedinv.{kind}.*.piece"))


def spoil(path, damage):
    if damage == "missing":
        path.unlink()
    elif damage == "short":
        os.truncate(path, 100)
    else:
        with path.open("r+b") as file:
            file.seek(9)
            file.write(b"\x01\x02")


def traffic(rig):
    stats = rig.redis.info("stats")
    return stats["total_net_input_bytes"] + stats["total_net_output_bytes"]


def test_bulk_data_go_round_the_broker_and_are_cleared_away(rig, client):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(900, 900)) + 60 * np.eye(900), rng.normal(size=(900, 700))
    before = traffic(rig)
    np.testing.assert_allclose(matrix @ client.solve(matrix, rhs), rhs, atol=1e-11)
    assert traffic(rig) - before < matrix.nbytes / 10
    wait_until(rig.idle)
    assert pieces(rig, "job") == []
    assert {stat.S_IMODE(path.stat().st_mode) for path in pieces(rig, "matrix")} == {0o600}
    assert stat.S_IMODE(rig.data.stat().st_mode) == 0o700
    assert keys_without_lifetime(rig.redis) == []


def test_only_the_last_few_matrices_stay(rig, client):
    for scale in range(2, 9):
        np.testing.assert_allclose(client.inv(scale * np.eye(3)), np.eye(3) / scale)
    wait_until(lambda: len(pieces(rig)) == 4)


def test_cancelling_removes_the_panels(rig, client):
    job = rig.under_way(client, A)
    wait_until(lambda: pieces(rig, "job"))
    job.cancel()
    wait_until(lambda: rig.idle() and not pieces(rig, "job"))


@pytest.mark.parametrize("damage", ["missing", "corrupt", "short"])
def test_a_damaged_matrix_piece_is_uploaded_again(rig, client, damage):
    matrix = banded(240, seed=ord(damage[0]))
    with rig.paused():
        job = client.submit("inv", matrix)
        spoil(pieces(rig, "matrix")[0], damage)
    assert_inverse(matrix, job.result(timeout=60))


def test_damaged_panels_are_solved_again(rig):
    with codedinv.Client(rig.url) as first:
        job = first.submit("inv", A, solver="paced")
        wait_until(job.done)
    wait_until(rig.idle)
    for path, damage in zip(pieces(rig, "job"), ["missing", "corrupt", "short"], strict=False):
        spoil(path, damage)
    rig.forget_solved()
    with codedinv.Client(rig.url) as second:
        assert_inverse(A, second.job(job.id).result(timeout=60))
    assert len(set(rig.solved())) == 15


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_damaged_factors_are_computed_again(rig, client, dense, damage):
    client.inv(dense, columns=[0])
    wait_until(rig.idle)
    factors = [path for path in pieces(rig, "matrix") if ".factors." in path.name]
    spoilt = max(factors, key=lambda path: path.stat().st_size)
    spoil(spoilt, damage)
    assert_inverse(dense, client.inv(dense, timeout=60))
    assert not spoilt.exists()


def test_room_for_the_factors_is_counted(rig, dense, monkeypatch):
    monkeypatch.setitem(rig.settings, "CODEDINV_MEMORY", "10M")
    rig.resize(0)  # A worker that could hold the whole would do without the factors' room.
    small = rig.add_worker()
    with (
        codedinv.Client(rig.url, data_url=f"{rig.data_url}&max=15M") as client,
        pytest.raises(codedinv.ClusterError, match=r"6.48 MB of input and 7.* MB of factors"),
    ):
        client.inv(dense)
    rig.kill(small)
    assert pieces(rig) == []


def test_a_folder_that_is_removed_is_made_again(rig, client):
    job = rig.under_way(client, A)
    rig.data.rename(rig.data.with_name("purged"))
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    shutil.rmtree(rig.data.with_name("purged"))


def test_a_broker_that_restarts_empty_finds_the_matrix_in_the_folder(rig, client):
    job = rig.under_way(client, A)
    files = [path.stat().st_ino for path in pieces(rig, "matrix")]
    rig.restart_server()
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    assert [path.stat().st_ino for path in pieces(rig, "matrix")] == files
    wait_until(lambda: rig.idle() and not pieces(rig, "job"))


def test_what_cannot_fit_is_refused_before_any_upload(rig):
    with codedinv.Client(rig.url, data_url=f"{rig.data_url}&max=20M") as client:
        with pytest.raises(
            codedinv.ClusterError, match=r"needs 18 MB in the data folder.*of 20 MB"
        ):
            client.inv(np.ones((1500, 1500)), solver="paced")
        with pytest.raises(codedinv.ClusterError, match=r"needs 16 MB in the data folder"):
            client.solve(np.ones((1000, 1000)), np.ones((1000, 1000)), solver="paced")
        with pytest.raises(codedinv.ClusterError, match=r"panel of the result needs 24 MB"):
            client.pinv(sparse.eye_array(3_000_000, 2, format="csc"))
    assert pieces(rig) == []
    assert rig.job_keys() == []


def test_a_result_passes_through_a_folder_a_third_its_size(rig):
    with codedinv.Client(rig.url, data_url=f"{rig.data_url}&max=10M") as client:
        assert_inverse(banded(2000), client.inv(banded(2000), timeout=90))


def test_a_full_disk_pauses_the_job(rig, monkeypatch, tmp_path):
    # The disk is in a mount namespace of its own, and goes with the process that holds that.
    script = f"mount -t tmpfs -o size=8m none {tmp_path} && echo mounted && exec cat"
    command = [require("unshare"), "-rm", "sh", "-c", script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("a small disk cannot be mounted here")
        disk, aside = Path(f"/proc/{holder.pid}/root{tmp_path}"), rig.data.with_name("aside")
        shutil.copy(rig.data / "codedinv.folder", disk)
        with rig.paused():  # A worker that found no folder would make one.
            rig.data.rename(aside)
            rig.data.symlink_to(disk)
        try:
            monkeypatch.setenv("CODEDINV_PATIENCE", "1")
            with codedinv.Client(rig.url) as client:
                job = rig.under_way(client, A, out=tmp_path / "x.npy")
                with (disk / "filler").open("wb", 0) as filler:

                    def fill():
                        subprocess.run(["cat", "/dev/zero"], stdout=filler, stderr=subprocess.PIPE)
                        return job.done()

                    fill()
                    rig.order(pace=0.02, hold_from=235)
                    wait_until(fill)
                with pytest.raises(
                    codedinv.ClusterError, match=f"Free some space.*resume {job.id}"
                ):
                    job.result(timeout=60)
                (disk / "filler").unlink()
                rig.order()
                assert_inverse(A, client.job(job.id).result(timeout=60))
            assert rig.solved().count(0) == 1
        finally:
            with rig.paused():
                rig.data.unlink()
                aside.rename(rig.data)


def test_a_quota_that_only_the_workers_meet_pauses_the_job(rig, monkeypatch):
    monkeypatch.setenv("CODEDINV_PATIENCE", "1")
    children = [rig.child(name) for name in rig.workers]
    usual = children[0].rlimit(resource.RLIMIT_FSIZE)
    with codedinv.Client(rig.url) as client:
        try:
            for child in children:
                child.rlimit(resource.RLIMIT_FSIZE, (4000, usual[1]))
            job = client.submit("inv", A.toarray())
            with pytest.raises(codedinv.ClusterError, match=f"folder.* is full.*resume {job.id}"):
                job.result(timeout=60)
            wait_until(rig.idle)
        finally:
            for child in children:
                child.rlimit(resource.RLIMIT_FSIZE, usual)
        assert list(rig.data.glob("codedinv.job.*")) == []
        assert_inverse(A, client.job(job.id).result(timeout=60))


def test_a_worker_with_another_store_is_left_out(rig, client, monkeypatch, caplog, tmp_path):
    monkeypatch.setitem(rig.settings, "CODEDINV_DATA_URL", "")
    stranger = rig.add_worker("stranger")
    with caplog.at_level(logging.WARNING, "codedinv"):
        assert_inverse(A, client.inv(A, solver="paced"))
    assert rig.solved(stranger) == []
    assert "stranger" in caplog.text
    assert "its data are in the broker's Redis, and this job's in file://" in caplog.text
    assert "CODEDINV_DATA_URL" in caplog.text

    monkeypatch.delenv("CODEDINV_DATA_URL")
    wait_until(rig.idle)
    rig.forget_solved()
    with codedinv.Client(rig.url) as plain:
        assert_inverse(A, plain.inv(A, solver="paced"))
    assert sorted(rig.solved(stranger)) == sorted(rig.solved()) == list(range(240))
    rig.kill(stranger)

    np.save(tmp_path / "a.npy", np.eye(3))
    other = ("--url", rig.url, "--data-url", f"file://{tmp_path}/other")
    result = invoke("inv", str(tmp_path / "a.npy"), *other)
    assert result.exit_code != 0
    assert "--data-url" in result.output


def test_one_folder_may_have_two_paths(rig, tmp_path):
    (tmp_path / "mount").symlink_to(rig.data)
    with codedinv.Client(rig.url, data_url=f"file://{tmp_path}/mount") as client:
        assert_inverse(A, client.inv(A))


def test_factors_are_found_under_any_name_of_their_folder(rig, client, dense, tmp_path):
    client.inv(dense, columns=[0])
    wait_until(rig.idle)
    before = pieces(rig, "matrix")
    (tmp_path / "link").symlink_to(rig.data)
    with codedinv.Client(rig.url, data_url=f"file://{tmp_path}/link") as other:
        assert_inverse(dense, other.inv(dense))
    assert pieces(rig, "matrix") == before
    matrices.evict(client._store, spare=0)
    assert pieces(rig, "matrix") == []


@pytest.mark.parametrize("call", ["renew", "memory"])
def test_a_slow_file_system_does_not_cost_the_job_its_lease(rig, client, call, monkeypatch):
    monkeypatch.setattr("codedinv.run.lease.RENEWALS", client._store.data.keep)
    job = rig.under_way(client, A)
    data, entered, released = client._store.data, threading.Event(), threading.Event()
    usual = getattr(data, call)
    monkeypatch.setattr(data, call, lambda *a: (entered.set(), released.wait(), usual(*a))[-1])
    try:
        assert entered.wait(60)
        for _ in range(2):
            rig.redis.delete(f"codedinv:job:{job.id}:lease")
            wait_until(lambda: rig.redis.exists(f"codedinv:job:{job.id}:lease"))
        rig.order()
        if call == "renew":  # Nor does renewing the files hold up the collecting.
            wait_until(job.done)
    finally:
        released.set()
    assert_inverse(A, job.result(timeout=60))


def test_a_resume_needs_the_jobs_store_and_opens_no_path_from_redis(rig, monkeypatch, tmp_path):
    with codedinv.Client(rig.url) as first:
        job = rig.under_way(first, A)
    rig.order()
    monkeypatch.delenv("CODEDINV_DATA_URL")
    with codedinv.Client(rig.url) as plain, pytest.raises(codedinv.InputError, match="--data-url"):
        plain.job(job.id)
    out = str(tmp_path / "x.npy")
    result = invoke("resume", job.id, "--url", rig.url, "--data-url", rig.data_url, "-o", out)
    assert result.exit_code == 0, result.output
    assert_inverse(A, np.load(out))


def test_a_large_input_is_neither_copied_nor_downloaded_whole(rig, tmp_path):
    rng = np.random.default_rng(0)
    small, rhs = rng.normal(size=(50, 50)) + 20 * np.eye(50), rng.normal(size=(50, 200_000))
    np.save(tmp_path / "b.npy", rhs)
    tracemalloc.start()
    try:
        with rig.paused(), codedinv.Client(rig.url) as first:
            mapped = np.load(tmp_path / "b.npy", mmap_mode="r")
            job = first.submit("solve", small, mapped, out=tmp_path / "x.npy")
        with codedinv.Client(rig.url) as second:
            result = second.job(job.id).result(timeout=60)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < rhs.nbytes / 2
    np.testing.assert_allclose(small @ result, rhs, atol=1e-12)
