"""Where a local cluster keeps its data, and that nothing stays there."""

import contextlib
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

import codedinv
from codedinv import _default
from codedinv.local import private_folders
from codedinv.local.storage import Storage, folder_url
from codedinv.request.request import make_request
from codedinv_tasks import _machine
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import codec
from codedinv_tasks.store.data import folder
from codedinv_tasks.store.data.location import Location
from operations.programs import CODEDINV
from rig import assert_inverse, wait_until

A = np.random.default_rng(0).normal(size=(300, 300)) + 30 * np.eye(300)


@pytest.fixture
def shared_memory(tmp_path, monkeypatch):
    """Stand a folder in for /dev/shm, whose size differs from one machine to the next."""
    (tmp_path / "shm").mkdir()
    monkeypatch.setattr(private_folders, "_SHARED_MEMORY", tmp_path / "shm")
    monkeypatch.setattr(private_folders, "_LEAST_SHARED", 0)
    return tmp_path / "shm"


def total_size(files):
    total = 0
    for file in files:
        with contextlib.suppress(FileNotFoundError):  # A worker may be removing its second copy.
            total += file.stat().st_size
    return total


def test_a_client_and_a_further_worker_need_only_the_url(shared_memory):
    with codedinv.LocalCluster(1) as cluster, codedinv.Client(cluster.url) as client:
        (folder,) = shared_memory.iterdir()
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        (first,) = client.workers()
        with subprocess.Popen([*CODEDINV, "worker", "--url", cluster.url]) as further:
            try:
                wait_until(lambda: len(client.workers()) == 2)
                psutil.Process(first.pid).suspend()
                assert_inverse(A, client.inv(A, timeout=60))
            finally:
                further.terminate()
        assert total_size(folder.iterdir()) > A.nbytes
    assert not list(shared_memory.iterdir())


def test_the_data_stay_in_redis_where_shared_memory_is_small(monkeypatch):
    monkeypatch.setattr(private_folders, "free_bytes", lambda _: 64 * 2**20)
    monkeypatch.setattr(_machine, "free_memory", lambda: 2**33)
    storage = Storage.for_request(make_request("inv", A, None, {}), None)
    assert (storage.url, storage.parent) == (None, None)


def test_a_matrix_too_large_for_memory_goes_to_a_disk(shared_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(private_folders, "_is_memory", lambda _: False)
    monkeypatch.setattr(_machine, "free_memory", lambda: 2 * A.nbytes)
    monkeypatch.setattr(_default, "_clusters", {})
    inverse = codedinv.inv(A, workers=1, out=tmp_path / "x.npy")
    ((cluster, client),) = _default._clusters.values()
    with cluster, client:
        assert_inverse(A, inverse)
        assert total_size(tmp_path.glob("*/*.piece")) > A.nbytes
        assert not list(shared_memory.iterdir())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["shm", "x.npy"]

    monkeypatch.setattr(private_folders, "free_bytes", lambda _: 10**6)
    with pytest.raises(codedinv.ClusterError, match=r"needs 1\.44 MB on a disk.* has 1 MB.*TMPDIR"):
        codedinv.inv(A, workers=1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/shm")
def test_a_temporary_folder_in_memory_is_no_disk():
    assert private_folders._is_memory(Path("/dev/shm/any/where"))


def test_only_folders_whose_owner_and_janitor_are_dead_are_removed(tmp_path):
    live, live_lock = private_folders.make(tmp_path)
    _, dead_lock = private_folders.make(tmp_path)
    os.close(dead_lock)
    (tmp_path / "codedinv-clone").mkdir()
    new, new_lock = private_folders.make(tmp_path)
    assert set(tmp_path.iterdir()) == {live, new, tmp_path / "codedinv-clone"}
    os.close(live_lock), os.close(new_lock)


@pytest.mark.parametrize("idle", [False, True])
def test_spare_files_are_made_in_idle_time_and_for_no_more_than_is_expected(
    tmp_path, monkeypatch, idle
):
    monkeypatch.setattr(_machine, "has_idled", lambda: idle)
    monkeypatch.setattr(folder, "_MOST_RESERVE", 10**6)
    data, piece = Location.resolve(folder_url(tmp_path)).open(Timings()), bytes(range(256)) * 999
    for _ in range(2):
        data.expect(13 * 10**6)
    assert len(list(tmp_path.glob("*.spare"))) == 3 * idle
    data.put("codedinv:piece", memoryview(piece))
    assert len(list(tmp_path.glob("*.spare"))) == 2 * idle
    assert data.read_into("codedinv:piece", np.empty(len(piece), np.uint8), codec.checksum(piece))


def test_spare_files_take_no_room_that_is_scarce(tmp_path, monkeypatch):
    monkeypatch.setattr(_machine, "has_idled", lambda: True)
    Location.resolve(folder_url(tmp_path, 165 * 10**6)).open(Timings()).expect(10**8)
    assert not list(tmp_path.glob("*.spare"))


def test_reused_files_hold_their_new_pieces_and_stay_few(tmp_path):
    data, rng = Location.resolve(folder_url(tmp_path)).open(Timings()), np.random.default_rng(0)
    for _ in range(3):
        sizes = rng.integers(1, 2**19, 60)
        pieces = {f"codedinv:{index}": rng.bytes(size) for index, size in enumerate(sizes)}
        for name, piece in pieces.items():
            data.put(name, memoryview(piece))
        assert not list(tmp_path.glob("*.spare"))
        assert data.renew(list(pieces)) == []
        for name, piece in pieces.items():
            assert data.read_into(name, np.empty(len(piece), np.uint8), codec.checksum(piece))
        data.delete(pieces)
        assert data.renew(list(pieces)) == list(pieces)
        assert len(list(tmp_path.glob("*.spare"))) == 32
        assert data.memory().used == 0
