"""Whole jobs on real workers with caches. test_caches.py harms the caches in more ways."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import sparse

import codedinv
from codedinv.run import distributed_planning
from model_matrices import gaussian, poisson
from rig import Rig, all_gone, wait_until

ORDER = 640
REPOSITORY = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def _cached_rig():
    path = [str(Path(__file__).with_name("step_hooks")), *filter(None, sys.path)]
    settings = {"CODEDINV_SILENCE": "10", "PYTHONPATH": os.pathsep.join(path)}
    with Rig(settings=settings, caches=True) as cached:
        yield cached


@pytest.fixture
def rig(_cached_rig, monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    for pattern in ("fault.json", "victim.*", "steps.log"):
        for path in _cached_rig.folder.glob(pattern):
            path.unlink()
    _cached_rig.resize(3)
    return _cached_rig


@pytest.fixture
def matrix(request):
    """One that no other test has factorised."""
    return np.random.default_rng(list(request.node.name.encode())).normal(size=(ORDER, ORDER))


def submit_with_fault(rig, client, matrix, moment, signal, step=3):
    """Return the job, and the worker that has met the fault."""
    fault = {"step": step, "moment": moment, "signal": signal}
    (rig.folder / "fault.new").write_text(json.dumps(fault))
    (rig.folder / "fault.new").replace(rig.folder / "fault.json")
    job = client.submit("inv", matrix)
    return job, wait_until(lambda: list(rig.folder.glob("victim.*")))[0].suffix[1:]


def total(job):
    return sum((worker.usage for worker in job.report.workers if worker.usage), codedinv.Usage())


def assert_right(matrix, job):
    np.testing.assert_allclose(matrix @ job.result(timeout=90), np.eye(len(matrix)), atol=1e-9)


def unstored(rig):
    return rig.redis.keys("*:unstored")


def test_steps_come_from_the_caches_and_the_report_counts_them(rig, client, matrix):
    job = client.submit("inv", matrix)
    assert_right(matrix, job)
    usage = total(job)
    assert usage.from_caches > matrix.nbytes
    assert usage.to_store > matrix.nbytes
    assert min(usage.computing, usage.reading) > 0
    shown = json.loads(json.dumps(job.report.to_dict()))["workers"]
    assert (
        sum(worker["usage"]["from_caches"] for worker in shown if worker["usage"])
        == usage.from_caches
    )


def test_the_paper_scheme_reads_its_matrix_from_the_caches(rig, client):
    matrix, rhs = gaussian((40_000, 100)), gaussian((40_000, 3))
    job = client.submit("lstsq", matrix, rhs, scheme="paper", stragglers=0)
    np.testing.assert_allclose(job.result(timeout=90), np.linalg.lstsq(matrix, rhs)[0], atol=1e-12)
    assert total(job).to_caches == matrix.nbytes
    assert total(job).from_caches > 0


def test_sparse_factors_go_to_the_caches(rig, client):
    matrix = sparse.csc_array(poisson(18, 3) + 0.1 * sparse.eye_array(18**3, k=1))
    job = client.submit("solve", matrix, rhs := gaussian((18**3, 250)), stragglers=0)
    np.testing.assert_allclose(matrix @ job.result(timeout=90), rhs, atol=1e-10)
    assert total(job).to_caches > 10 * matrix.data.nbytes


def test_a_writer_dies_between_the_caches_and_the_store(rig, client, matrix):
    job, victim = submit_with_fault(rig, client, matrix, "during", "SIGKILL")
    assert_right(matrix, job)
    rig.kill(victim)
    published = (rig.folder / "steps.log").read_text().split()
    assert "3" not in published, "the dead writer's copy was the one that counted"
    assert len(published) == len(set(published))


def test_a_resume_goes_on_from_the_last_step_that_reached_the_store(rig, client, matrix):
    for key in unstored(rig):
        rig.redis.delete(key)
    with codedinv.Client(rig.url) as first:
        job, _ = submit_with_fault(rig, first, matrix, "during", "hold")
        wait_until(lambda: sum(map(rig.redis.zcard, unstored(rig))) >= 1)
        wait_until(lambda: {"0", "1", "2"} <= set((rig.folder / "steps.log").read_text().split()))
    caches = [rig.cache(name) for name in rig.workers]
    for name in list(rig.workers):
        rig.kill(name)
    wait_until(lambda: all_gone(caches))
    (rig.folder / "fault.json").unlink()
    rig.resize(1)
    assert_right(matrix, client.job(job.id))
    wait_until(lambda: not unstored(rig))
    published = (rig.folder / "steps.log").read_text().split()
    assert [published.count(step) for step in "0123"] == [1, 1, 1, 1]


def test_caches_are_killed_and_frozen_in_a_job(rig, client, matrix):
    job, _ = submit_with_fault(rig, client, matrix, "before", "hold")
    dead, frozen, _ = rig.workers
    rig.cache(dead).kill()
    rig.cache(frozen).suspend()
    (rig.folder / "fault.json").unlink()
    assert_right(matrix, job)
    logs = [rig.supervisor.log(name) for name in rig.workers]
    for name in (dead, frozen):
        assert max(log.count(f"The cache of {name}@") for log in logs) == 1
        rig.kill(name)


@pytest.fixture
def old_release(tmp_path):
    """Return the import path of commit fb4b49c."""
    command = ["git", "-C", REPOSITORY, "archive", "fb4b49c", "tasks", "orchestrator"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the repository's history is not here")
    with tarfile.open(fileobj=io.BytesIO(archive)) as sources:
        sources.extractall(tmp_path, filter="data")
    return os.pathsep.join(str(tmp_path / root) for root in ("tasks", "orchestrator"))


def test_workers_with_and_without_caches_and_of_the_last_release(rig, client, matrix, old_release):
    rig.resize(2)
    rig.add_worker("plain", flags=(), wait=False)
    rig.add_worker("old", flags=(), settings={"PYTHONPATH": old_release})
    assert "caches" not in rig.heartbeat("old").features
    assert wait_until(lambda: rig.heartbeat("plain")).cache is None
    main = psutil.Process(rig.workers["plain"].pid)
    for process in (main, *main.children(recursive=True)):
        assert not [link for link in process.net_connections() if link.status == "LISTEN"]

    def all_took_part():
        job = client.submit("inv", fresh := matrix + gaussian(matrix.shape) * np.random.rand())
        assert_right(fresh, job)
        reports = {worker.name.partition("@")[0]: worker for worker in job.report.workers}
        assert reports["old"].usage is None
        return reports["old"].columns and reports["plain"].usage.from_caches

    wait_until(all_took_part)
