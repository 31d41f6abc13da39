"""Starting and stopping `codedinv worker`."""

import os
import signal

import psutil
import pytest

import codedinv
from codedinv_tasks import _machine
from operations.programs import CELERY, Programs, invoke
from rig import assert_inverse, banded, free_port, wait_until


def terminate(worker):
    worker.process.terminate()


def press_ctrl_c(worker):
    os.killpg(worker.process.pid, signal.SIGINT)


STOPS = (terminate, press_ctrl_c)


def assert_clean_stops(workers):
    """Stop each of two workers in its own way."""
    children = [child for w in workers for child in psutil.Process(w.process.pid).children()]
    for worker, stop in zip(workers, STOPS, strict=True):
        stop(worker)
    for worker in workers:
        assert worker.exit_code() == 0, worker.log
        assert "Traceback" not in worker.log.rpartition("Warm shutdown")[2], worker.log
    wait_until(lambda: not any(child.is_running() for child in children))


def test_workers_wait_for_redis_and_stop_without_it(programs):
    port = free_port()
    url = f"redis://127.0.0.1:{port}"
    cached = ("--cache-bind", "127.0.0.1")
    impatient = [programs.worker(url, *cached) for _ in STOPS]
    patient = [programs.worker(url, *cached), programs.worker(url, "--threads", 3)]
    for worker in impatient + patient:
        worker.says("Cannot reach Redis .* Waiting for it")
    assert_clean_stops(impatient)

    server = programs.server(port)
    with codedinv.Client(url) as client:
        wait_until(lambda: len(client.workers()) == 2)
        listed = {worker.pid: worker for worker in client.workers()}
        first, second = (listed[worker.process.pid] for worker in patient)
        assert first.name != second.name
        assert (first.threads, second.threads) == (_machine.cores(), 3)
        matrix = banded(30).toarray()
        assert_inverse(matrix, client.inv(matrix))
    for worker in patient:
        worker.says("succeeded")

    server.kill()
    for worker in patient:
        worker.says("Connection to broker lost")
    assert_clean_stops(patient)


def test_stopped_workers_finish_their_panels_and_leave(rig, client):
    rig.resize(1)
    rig.order(pace=0.05)
    with Programs(rig.supervisor) as programs:
        workers = [programs.worker(rig.url, "--name", name, RIG_WORKER=name) for name in "01"]
        wait_until(lambda: len(client.workers()) == 3)
        matrix = banded(1500)
        job = client.submit("inv", matrix, solver="paced", stragglers=0)
        wait_until(lambda: rig.solved("0") and rig.solved("1"))
        assert_clean_stops(workers)
    assert len(client.workers()) == 1
    rig.order()
    assert_inverse(matrix, job.result())
    supplied = {worker.name.partition("@")[0]: worker.columns for worker in job.report.workers}
    for name in "01":
        assert supplied[name] == len(rig.solved(name)) > 0


def test_plain_celery_says_that_it_needs_a_url(programs):
    worker = programs.start(*CELERY, "worker")
    assert worker.exit_code() != 0
    assert "CODEDINV_URL is not set" in worker.log.strip().splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "CODEDINV_URL is not set"),
        (("--url", "amqp://localhost"), "cannot be read"),
        (("--url", "unix:///absent.sock", "--name", "two words"), "may hold only letters"),
        (("--url", "unix:///absent.sock", "--threads", "0"), "--threads"),
        (("--url", "unix:///absent.sock", "--cache-size", "1G"), "needs --cache-bind"),
        (("--url", "unix:///absent.sock", "--cache-bind", "127.0.0.1:x"), "ADDRESS:PORT"),
        (
            ("--url", "unix:///absent.sock", "--cache-bind", "127.0.0.1", "--cache-size", "big"),
            "500M",
        ),
        (("--url", "rediss://127.0.0.1:1", "--cache-bind", "127.0.0.1"), "no TLS"),
    ],
)
def test_bad_options_are_named(options, message):
    result = invoke("worker", *options)
    assert result.exit_code == 2
    assert message in result.output
