"""A job that is mostly its factorisation: s + 1 workers make it, and it survives their faults."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv.collector import few_factorisers
from codedinv.run import distributed_planning, sparse_factorisers
from codedinv.run.history import History
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns
from model_matrices import gaussian, hermitian, poisson
from rig import assert_inverse, banded, wait_until

_SCALES = itertools.count(1.001, 0.001)


def unseen(matrix):
    """Return a multiple of a matrix that no worker has factors of."""
    return sparse.csc_array(matrix * next(_SCALES))


def drifting(side):
    """Return a mesh that is not symmetric."""
    return unseen(poisson(side, 3) + 0.1 * sparse.eye_array(side**3, k=1))


def at_work(rig, count):
    def names():
        beats = {name: rig.heartbeat(name) for name in rig.workers}
        busy = [name for name, beat in beats.items() if beat and beat.tasks]
        return len(busy) >= count and busy

    return wait_until(names)


def names_in(report):
    return {worker.name.split("@")[0] for worker in report.workers}


@pytest.fixture
def _no_reserves_for_delays(monkeypatch):
    """Call on no further worker just because a busy machine holds one up."""
    monkeypatch.setattr(few_factorisers, "_START_SECONDS", 600.0)
    monkeypatch.setattr(few_factorisers, "_LEAST_SECONDS", 600.0)


@pytest.fixture
def slow_job(rig, client, monkeypatch):
    """A job on four workers, whose first two stay in their factorisation for a minute."""
    monkeypatch.setattr(sparse_factorisers, "are_few", lambda *_: True)
    rig.resize(4)
    rig.order(prepare=60)
    matrix = unseen(banded(60))
    job = client.submit("inv", matrix, solver="paced")
    first = at_work(rig, 2)
    assert len(first) == 2
    rig.order({name: {"prepare": 60} for name in first})
    yield matrix, job, first
    for name in rig.workers.keys() & first:
        rig.kill(name)


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_both_are_lost(rig, slow_job, fault):
    matrix, job, first = slow_job
    for name in first:
        getattr(rig, fault)(name)
    assert_inverse(matrix, job.result(timeout=50))


def test_one_crashes_and_the_first_to_finish_counts(rig, slow_job):
    matrix, job, first = slow_job
    rig.child(first[0]).kill()
    assert_inverse(matrix, job.result(timeout=50))
    assert len(names_in(job.report) - set(first)) >= 1


def test_redis_loses_everything_meanwhile(rig, slow_job):
    matrix, job, _ = slow_job
    rig.restart_server()
    assert_inverse(matrix, job.result(timeout=50))


@pytest.mark.usefixtures("_no_reserves_for_delays")
def test_two_factorise_and_they_are_on_different_hosts(rig, client, monkeypatch):
    rig.resize(3)
    monkeypatch.setitem(rig.settings, "CODEDINV_HOST", "elsewhere")
    far = rig.add_worker()
    monkeypatch.delitem(rig.settings, "CODEDINV_HOST")
    try:
        matrix, rhs = drifting(18), gaussian((18**3, 4))
        job = client.submit("solve", matrix, rhs)
        np.testing.assert_allclose(matrix @ job.result(timeout=60), rhs, atol=1e-10)
        assert len(names_in(job.report)) == 2
        assert far in names_in(job.report)
    finally:
        rig.kill(far)


def test_others_read_the_factors_and_do_without_damaged_ones(rig, client):
    rig.resize(3)
    # Its rows must be matched, so its factors take long to make for their size, and are stored.
    matrix = unseen(poisson(6000, 1) + sparse.eye_array(6000))
    matrix, rhs = matrix[np.random.default_rng(0).permutation(6000)], gaussian((6000, 250))

    def solve():
        job = client.submit("solve", matrix, rhs, stragglers=0)
        np.testing.assert_allclose(matrix @ job.result(timeout=60), rhs, atol=1e-10)
        return names_in(job.report)

    def pieces():
        return set(rig.redis.keys("codedinv:matrix:*:factors:*:*-*"))

    def forget(names):
        for name in names:
            rig.kill(name)
        rig.resize(3)

    forget(solve())
    published = pieces()
    assert published
    rig.redis.setrange(min(published), 0, b"damage")
    solve()
    assert not published & pieces(), "a worker read them, and found the damage"


@pytest.mark.parametrize("matrix", [poisson(12, 3), hermitian(poisson(12, 3)), drifting(12)])
def test_exported_factors_serve_without_factorising(matrix, monkeypatch):
    problem = Problem(matrix, Settings(scale=3.0), 1, 1, 2**30)
    first = engine.prepare(problem)
    exported = first.export()
    monkeypatch.setattr(engine.auto, "attempts", lambda *_: iter(()))
    second = engine.prepare(problem, exported)
    units = UnitColumns(12**3, np.arange(5))
    values = second.solve(units, lambda: None).values
    np.testing.assert_allclose(matrix @ values, units.toarray(), atol=1e-13)
    np.testing.assert_allclose(*(p.slogdet(lambda: None).values for p in (first, second)))


def test_the_factorisation_shows_its_progress_and_is_cancelled(rig, client, monkeypatch):
    record = History.record

    def record_and_wait(history, event, order):
        """Keep the job at its first word of progress, however soon the factorisation ends."""
        record(history, event, order)
        if history.factorised:
            wait_until(lambda: job and job._runner.clock.cancelled)

    monkeypatch.setattr(History, "record", record_and_wait)
    rig.resize(3)
    job = None
    job = client.submit("slogdet", unseen(poisson(44, 3)))
    progress = wait_until(lambda: (now := job._runner.progress).factorised and now)
    assert f"factorising, {progress.bar[0]}%" in progress.caption()
    assert job.cancel()
    with pytest.raises(codedinv.JobCancelled):
        job.result()
    wait_until(rig.idle)


@pytest.mark.usefixtures("_no_reserves_for_delays")
def test_the_determinant_comes_from_the_factors_of_the_diagonal(rig, client):
    rig.resize(3)
    matrix = unseen(poisson(50, 2))
    client.inv_diagonal(matrix, stragglers=0)
    # A worker that fetched the matrix again would find this, and have it replaced.
    (chunk,) = rig.redis.keys("codedinv:matrix:*:0")
    rig.redis.set(chunk, b"unread", keepttl=True)
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, 51) / 51)
    expected = np.log(np.add.outer(waves, waves) * matrix[0, 0] / 4).sum()
    assert client.slogdet(matrix, stragglers=0) == (1, pytest.approx(expected))
    assert rig.redis.get(chunk) == b"unread"


def test_so_it_does_after_a_distributed_dense_factorisation(rig, client, monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.resize(3)
    matrix = gaussian((300, 300))
    client.inv_diagonal(matrix)
    kinds, record = set(), History.record
    monkeypatch.setattr(
        History, "record", lambda *given: kinds.add(given[1].kind) or record(*given)
    )
    job = client.submit("slogdet", matrix)
    assert "factorise" in {span.kind for worker in job.report.workers for span in worker.spans}
    assert "ready" in kinds
    assert "published" not in kinds
    np.testing.assert_allclose(job.result(), np.linalg.slogdet(matrix))
