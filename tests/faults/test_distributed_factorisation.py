"""A distributed factorisation on real workers, which are stopped at the worst moments."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import codedinv
from codedinv.cli.status import status
from codedinv.run import distributed_planning
from codedinv_tasks.store.connection import StoreUnavailable
from codedinv_tasks.store.data.broker import BrokerData
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.matrices import InputLost
from rig import Rig, wait_until

ORDER, STEPS = 320, 8
TIMINGS = {"CODEDINV_SILENCE": "3"}


@pytest.fixture(scope="module")
def _hooked_rig():
    path = [str(Path(__file__).with_name("step_hooks")), *filter(None, sys.path)]
    with Rig(settings={**TIMINGS, "PYTHONPATH": os.pathsep.join(path)}) as hooked:
        yield hooked


@pytest.fixture
def rig(_hooked_rig, monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    monkeypatch.setenv(*next(iter(TIMINGS.items())))
    (_hooked_rig.folder / "fault.json").unlink(missing_ok=True)
    _hooked_rig.resize(3)
    wait_until(_hooked_rig.idle)
    for pattern in ("victim.*", "early.*", "steps.log"):
        for path in _hooked_rig.folder.glob(pattern):
            path.unlink()
    return _hooked_rig


@pytest.fixture
def matrix(request):
    """One that no other test has factorised."""
    return np.random.default_rng(list(request.node.name.encode())).normal(size=(ORDER, ORDER))


def submit_with_fault(rig, client, matrix, moment, signal, operation="inv", step=3):
    """Return the job, and the worker that has met the fault."""
    fault = json.dumps({"step": step, "moment": moment, "signal": signal})
    (rig.folder / "fault.new").write_text(fault)
    (rig.folder / "fault.new").replace(rig.folder / "fault.json")
    job = client.submit(operation, matrix)
    return job, wait_until(lambda: list(rig.folder.glob("victim.*")))[0].suffix[1:]


def release(rig):
    (rig.folder / "fault.json").unlink()


def published(rig):
    return sorted(map(int, (rig.folder / "steps.log").read_text().split()))


def shown(rig):
    """Return what `status` says of the latest job."""
    return json.loads(CliRunner().invoke(status, ["--url", rig.url, "--json"]).output)["jobs"][-1]


def assert_each_step_counted_once(rig):
    """A step is noted only after it is published, so the note of the last may come late."""
    wait_until(lambda: len(published(rig)) >= STEPS)
    assert published(rig) == list(range(STEPS))


def assert_right(matrix, job):
    np.testing.assert_allclose(job.result(timeout=60), np.linalg.pinv(matrix), atol=1e-9)


@pytest.mark.parametrize("signal", ["SIGSTOP", "SIGKILL"])
@pytest.mark.parametrize("moment", ["before", "during", "after"])
def test_the_holder_of_the_pivot_panel_is_stopped(rig, client, matrix, moment, signal):
    job, victim = submit_with_fault(rig, client, matrix, moment, signal)
    assert_right(matrix, job)
    assert_each_step_counted_once(rig)
    assert victim in [w.name.partition("@")[0] for w in job.report.workers if w.straggled]
    assert "factorise" in {span.kind for w in job.report.workers for span in w.spans}
    if signal == "SIGKILL":
        rig.kill(victim)


@pytest.mark.parametrize("kind", ["lu", "cholesky", "diagonal"])
@pytest.mark.parametrize("event", ["nothing", "death", "newcomer"])
def test_passes_begin_while_a_step_is_awaited(rig, client, matrix, kind, event):
    matrix = matrix if kind == "lu" else matrix @ matrix.T + np.eye(ORDER)
    operation = "inv_diagonal" if kind == "diagonal" else "inv"
    job, holder = submit_with_fault(rig, client, matrix, "before", "hold", operation, STEPS - 2)
    marks = wait_until(lambda: [p for p in rig.folder.glob("early.*") if p.suffix[1:] != holder])
    if event == "death":
        rig.kill(marks[0].suffix[1:])
    elif event == "newcomer":
        rig.add_worker()
    release(rig)
    inverse = np.linalg.inv(matrix)
    wanted = inverse.diagonal() if kind == "diagonal" else inverse
    np.testing.assert_allclose(job.result(timeout=60), wanted, atol=1e-9)


@pytest.mark.parametrize("trouble", [None, StoreUnavailable, KeyboardInterrupt])
def test_steps_are_published_during_the_upload(rig, client, matrix, monkeypatch, trouble):
    put, seen = BrokerData.put, []

    def stall_halfway(data, name, piece):
        if name.endswith(f":{STEPS // 2}") and not seen:
            wait_until((rig.folder / "steps.log").exists)
            seen.extend(wait_until(lambda: len(published(rig)) == STEPS // 2 and published(rig)))
            if trouble:
                raise trouble("The link is down.")
        put(data, name, piece)

    monkeypatch.setattr(BrokerData, "put", stall_halfway)
    given = matrix.copy()
    if trouble is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            client.submit("inv", given)
        rig.await_no_jobs()
    else:
        job = client.submit("inv", given)
        if not trouble:
            given[:] = 0
        assert_right(matrix, job)
    assert seen == list(range(STEPS // 2))


@pytest.mark.parametrize("event", ["second pass", "newcomer"])
def test_a_worker_solves_its_share_in_several_passes(rig, client, event):
    rig.resize(2)
    matrix = np.random.default_rng(len(event)).normal(size=(1600, 1600))
    sweep = 2 if event == "second pass" else 1
    job, _ = submit_with_fault(rig, client, matrix, "backward", "hold", step=sweep)
    if event == "newcomer":
        wait_until(lambda: job._runner.progress.factorising is None)
        wait_until((rig.folder / f"victim.{rig.add_worker()}").exists)
    else:
        wait_until(lambda: (now := job._runner.progress).done and now.solving and now.seconds_left)
    assert not job.done()
    release(rig)
    np.testing.assert_allclose(job.result(timeout=60) @ matrix[:, :4], np.eye(1600, 4), atol=1e-8)


def test_a_leaf_of_the_tree_is_done_by_another(rig, client, matrix):
    tall = matrix[:, :20]
    assert_right(tall, submit_with_fault(rig, client, tall, "during", "SIGSTOP", "pinv")[0])


def test_one_worker_is_enough(rig, client, matrix):
    job, holder = submit_with_fault(rig, client, matrix, "before", "hold")
    for name in rig.workers.keys() - {holder}:
        rig.freeze(name)
    release(rig)
    assert_right(matrix, job)


def test_a_late_copy_of_a_step_does_not_count(rig, client, matrix):
    job, victim = submit_with_fault(rig, client, matrix, "during", "SIGSTOP")
    assert_right(matrix, job)
    rig.thaw(victim)
    wait_until(rig.idle)
    np.testing.assert_allclose(client.solve(matrix, matrix[:, :2]), np.eye(ORDER, 2), atol=1e-9)
    assert published(rig) == list(range(STEPS)), "the later job factorised again"


def test_status_names_a_worker_whose_solving_process_stalls(rig, client, matrix):
    job, victim = submit_with_fault(rig, client, matrix, "before", "hold")
    name = rig.heartbeat(victim).name

    def lagging():
        return [worker["name"] for worker in shown(rig)["workers"] if worker["lagging"]]

    solving = rig.child(victim)
    solving.suspend()
    wait_until(lambda: name in lagging())
    solving.resume()
    wait_until(lambda: not lagging())
    release(rig)
    assert_right(matrix, job)


def test_status_shows_no_steps_once_the_job_has_given_up_distributing(rig, matrix):
    matrix *= 1e-200  # Entries of such a size are left to one worker.
    with rig.paused(), codedinv.Client(rig.url) as client:
        job = client.submit("inv", matrix)
        assert job._runner.spec.shared
        wait_until(lambda: "steps" not in shown(rig))
        assert "step" not in CliRunner().invoke(status, ["--url", rig.url]).output
    assert shown(rig)["state"] == "paused"
    assert "steps" not in shown(rig)


def test_a_resume_goes_on_from_the_last_step(rig, client, matrix):
    with codedinv.Client(rig.url) as first:
        job, _ = submit_with_fault(rig, first, matrix, "before", "hold")
        wait_until(lambda: (shown(rig).get("steps_done"), shown(rig).get("steps")) == (3, STEPS))
    assert (shown(rig)["state"], shown(rig)["steps_done"]) == ("paused", 3)
    release(rig)
    assert_right(matrix, client.job(job.id))
    assert_each_step_counted_once(rig)


@pytest.mark.parametrize("saved", [True, False])
def test_redis_restarts(rig, client, matrix, saved):
    job, _ = submit_with_fault(rig, client, matrix, "before", "hold")
    if saved:
        rig.redis.save()
    rig.restart_server()
    release(rig)
    assert_right(matrix, job)
    wait_until(rig.idle)
    assert published(rig).count(0) == (1 if saved else 2)


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_step_is_computed_again(rig, client, matrix, damage):
    before = set(rig.redis.keys("*:factors:*:0-0"))
    job, _ = submit_with_fault(rig, client, matrix, "before", "hold", step=STEPS - 1)
    for key in set(rig.redis.keys("*:factors:*:0-0")) - before:
        rig.redis.delete(key) if damage == "missing" else rig.redis.setrange(key, 9, b"junk")
    release(rig)
    assert_right(matrix, job)
    # Those workers may have had every step in memory. A later job must read them from the store.
    assert_right(matrix, client.submit("inv", matrix))
    wait_until(lambda: published(rig).count(0) > 1)


def test_redis_is_away_when_a_method_gives_way_to_the_next(rig, client, matrix, monkeypatch):
    cut = FactorLog.cut

    def cut_in_an_outage(log, step):
        rig.supervisor.end(rig.server)
        try:
            cut(log, step)
        finally:
            rig.start_server()

    monkeypatch.setattr(FactorLog, "cut", cut_in_an_outage)
    indefinite = matrix + matrix.T + 9 * np.eye(ORDER)
    server = rig.server
    assert_right(indefinite, client.submit("inv", indefinite))
    assert rig.server is not server


def test_cancelling_stops_the_steps(rig, client, matrix):
    job, _ = submit_with_fault(rig, client, matrix, "before", "hold")
    wait_until(lambda: sum(worker.busy for worker in client.workers()) == 3)
    assert job.cancel()
    wait_until(lambda: sum(worker.busy for worker in client.workers()) <= 1)
    release(rig)
    wait_until(rig.idle)
    assert max(published(rig)) < STEPS - 1


def test_one_copy_of_a_step_counts_and_only_on_the_steps_that_it_was_made_from(rig):
    first, second, third = (FactorLog(rig.store, "0" * 32, "test") for _ in range(3))
    assert first.publish(0, [np.array([1.0])])
    assert not second.publish(0, [np.array([2.0])])
    assert second.read(0, 0) == 1
    first.cut(0)
    assert third.publish(0, [np.array([3.0])])
    with pytest.raises(InputLost):
        second.publish(1, [np.array([4.0])])
    third.refresh()
    assert list(third.steps) == [0]
