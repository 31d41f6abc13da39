"""What `codedinv flower` shows, and to whom."""

import re
import socket
import sys

import numpy as np
import psutil
import pytest

import codedinv
from operations.programs import Programs, invoke
from rig import Rig, assert_inverse, banded, wait_until


@pytest.fixture(scope="module")
def cluster():
    with Rig(2, {"CODEDINV_SILENCE": "60"}) as rig:
        yield rig


@pytest.fixture(scope="module")
def flower(cluster):
    with Programs(cluster.supervisor) as programs:
        started = programs.flower(cluster.url)
        started.await_workers(2)
        yield started


def ended_replicas(flower, job, count):
    def ended():
        tasks = [task for id, task in flower.json("/api/tasks").items() if id.startswith(job.id)]
        over = all(task["state"] in ("SUCCESS", "FAILURE") and task["args"] for task in tasks)
        return over and len(tasks) >= count and tasks

    return wait_until(ended)


@pytest.fixture(scope="module")
def job(cluster, flower):
    """A job that was done before one of its two workers woke up."""
    matrix = banded(60).toarray()
    with codedinv.Client(cluster.url) as client:
        cluster.freeze("w1")
        submitted = client.submit("inv", matrix, scheme="paper")
        assert_inverse(matrix, submitted.result())
        cluster.thaw("w1")
    return submitted


def test_each_replica_shows_its_place_and_outcome(flower, job):
    replicas = sorted(ended_replicas(flower, job, 2), key=lambda task: task["worker"])
    assert sorted(task["args"] for task in replicas) == [
        f"inv job {job.id}, block 0, class {number}" for number in (0, 1)
    ]
    assert [task["state"] for task in replicas] == ["SUCCESS", "SUCCESS"]
    assert "done: solved 60 columns" in replicas[0]["result"]
    assert "not needed" in replicas[1]["result"]


def test_a_browser_shows_the_replicas(flower, job, tmp_path):
    ended_replicas(flower, job, 2)
    page = flower.rendered("/tasks", tmp_path)
    rows = [row for row in re.findall(r"<tr.*?</tr>", page, re.DOTALL) if job.id in row]
    assert len(rows) == 2
    assert all(f"inv job {job.id}, block 0, class" in row and "SUCCESS" in row for row in rows)
    assert sum("not needed" in row for row in rows) == 1


def test_a_real_failure_shows_its_cause(cluster, flower):
    with codedinv.Client(cluster.url) as client:
        job = client.submit("inv", np.ones((8, 8)), scheme="paper")
        with pytest.raises(codedinv.SingularMatrixError):
            job.result()
    assert any("singular" in (t["exception"] or "") for t in ended_replicas(flower, job, 2))


def test_the_broker_tab_counts_waiting_replicas(cluster, flower):
    def lengths():
        queues = flower.json("/api/queues/length")["active_queues"]
        return {queue["name"]: queue["messages"] for queue in queues}

    queue = f"worker.{cluster.heartbeat('w1').id}"
    cluster.freeze("w1")
    with codedinv.Client(cluster.url) as client:
        for _ in range(3):  # A read that the worker had begun can take the first.
            client.inv(np.eye(4), scheme="paper")
    waiting = lengths()
    cluster.thaw("w1")
    assert len(waiting) == 2
    assert waiting[queue] >= 2
    assert queue in flower.text("/broker")
    wait_until(lambda: not any(lengths().values()))


def test_without_a_password_it_is_local_and_read_only(cluster, flower):
    sockets = psutil.Process(flower.program.process.pid).net_connections()
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    with flower.request("/api/tasks") as response:
        assert "Access-Control-Allow-Origin" not in response.headers
    name = cluster.heartbeat("w0").name
    assert flower.status(f"/api/worker/pool/grow/{name}", method="POST") == 403


@pytest.mark.parametrize("address", ["0.0.0.0", "::", ""])
def test_other_addresses_need_a_password(address):
    result = invoke("flower", "--url", "unix:///absent.sock", "--address", address)
    assert result.exit_code == 2
    assert "Set CODEDINV_FLOWER_PASSWORD" in result.output


def test_a_password_that_could_never_log_in_is_refused(monkeypatch):
    monkeypatch.setenv("CODEDINV_FLOWER_PASSWORD", "sésame")
    result = invoke("flower", "--url", "unix:///absent.sock")
    assert result.exit_code == 2
    assert "only ASCII" in result.output


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "flower", None)
    result = invoke("flower", "--url", "unix:///absent.sock")
    assert result.exit_code == 2
    assert "Flower is not installed" in result.output


def test_a_port_in_use_is_named(cluster, programs):
    pytest.importorskip("flower")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = ("flower", "--url", cluster.url, "--port", taken.getsockname()[1])
        second = programs.start(sys.executable, "-m", "codedinv", *command)
        assert second.exit_code() == 2
    assert "Choose another --port" in second.log
