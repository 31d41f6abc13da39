"""A healthy, a stuck, a frozen and a killed worker, as `codedinv status` and Flower show them."""

import json
import re

import pytest

import codedinv
from operations.programs import Programs, invoke
from rig import Rig, assert_inverse, banded, wait_until

STATES = {"healthy": "busy", "stuck": "lagging", "frozen": "silent", "killed": "lost"}
A = banded(2000)


@pytest.fixture(scope="module")
def cluster():
    """Only the worker that is to be killed can drop off the roster."""
    with Rig(0, {"CODEDINV_SILENCE": "170"}) as rig:
        for name in STATES:
            settings = {"CODEDINV_SILENCE": "5"} if name == "killed" else {}
            rig.add_worker(name, wait=False, settings=settings)
        wait_until(lambda: all(map(rig.heartbeat, STATES)))
        yield rig


@pytest.fixture(scope="module")
def flower(cluster):
    with Programs(cluster.supervisor) as programs:
        started = programs.flower(cluster.url)
        started.await_workers(len(STATES))
        yield started


@pytest.fixture(scope="module")
def job(cluster, flower):
    """The healthy worker goes on at a steady pace, which outlasts these tests."""
    with codedinv.Client(cluster.url) as client:
        cluster.order({"healthy": {"pace": 0.06, "hold_from": 2000}}, hold_from=0)
        submitted = client.submit("inv", A, solver="paced")
        wait_until(lambda: all(map(cluster.solved, STATES)))
        wait_until(lambda: all(worker["active"] for worker in flower_workers(flower).values()))
        cluster.freeze("frozen")
        cluster.kill("killed")
        yield submitted
        submitted.cancel()


def flower_workers(flower):
    return {w["hostname"].partition("@")[0]: w for w in flower.json("/workers?json=1")["data"]}


def tasks(flower):
    """Return the first task of each worker."""
    listed = sorted(flower.json("/api/tasks").values(), key=lambda task: -task["sent"])
    return {task["worker"].partition("@")[0]: task for task in listed if task["worker"]}


def rows(page):
    found = re.findall(r"<tr.*?</tr>", page, re.DOTALL)
    return "\n".join(" ".join(re.sub("<.*?>", " ", row).split()) for row in found)


def shows_everything(text, job):
    patterns = [rf"{name}@\S+ [\d ]*{state}\b.* {job.id}" for name, state in STATES.items()]
    patterns += [r"healthy@.* [\d.]+ columns/s", rf"{job.id} .*running .*/2,000 columns.* left"]
    return all(re.search(pattern, text) for pattern in patterns)


def test_status(cluster, job):
    wait_until(lambda: shows_everything(invoke("status", "--url", cluster.url).output, job))
    listed = json.loads(invoke("status", "--url", cluster.url, "--json").output)
    live = {worker["name"].partition("@")[0]: worker for worker in listed["workers"]}
    assert live.keys() == STATES.keys() - {"killed"}
    assert (live["frozen"]["state"], live["frozen"]["job"]) == ("silent", job.id)
    assert live["frozen"]["heartbeat_age_seconds"] >= 2
    parts = {part["name"].partition("@")[0]: part for part in listed["jobs"][0]["workers"]}
    assert [name for name in STATES if parts[name]["lost"]] == ["killed"]
    assert 0 < parts["healthy"]["per_second"] < 20


def test_the_jobs_tab(flower, job, tmp_path):
    wait_until(lambda: shows_everything(rows(flower.text("/")), job))
    assert 'href="/jobs"' in flower.text("/tasks")
    page = flower.rendered("/jobs", tmp_path)
    assert "silent for" in rows(page)
    assert re.search(r'<p id="trouble"[^>]* hidden', page), "the page could not refresh itself"


def test_the_tasks_of_lost_workers_end(flower, job):
    expected = {"healthy": "STARTED", "stuck": "LAGGING", "frozen": "SILENT", "killed": "LOST"}
    wait_until(lambda: {name: task["state"] for name, task in tasks(flower).items()} == expected)
    wait_until(lambda: "columns/s" in (tasks(flower)["healthy"]["result"] or ""))
    wait_until(lambda: flower_workers(flower)["killed"]["active"] == 0)


def test_a_silent_or_lagging_task_can_still_succeed(cluster, flower, job):
    cluster.order()
    cluster.thaw("frozen")
    assert_inverse(A, job.result(timeout=60))
    expected = dict.fromkeys(STATES, "SUCCESS") | {"killed": "LOST"}
    wait_until(lambda: {name: task["state"] for name, task in tasks(flower).items()} == expected)


def test_the_jobs_tab_says_when_redis_is_gone(cluster, flower):
    cluster.supervisor.end(cluster.server)
    assert "Cannot reach Redis" in flower.text("/jobs")
