"""One Redis for us and for someone else's Celery app."""

import sys

import pytest
import redis
from celery import Celery

import codedinv
from codedinv_tasks.broker.celery_app import App
from codedinv_tasks.store.address import Address
from operations.programs import CELERY, keys_without_lifetime
from rig import assert_inverse, banded, free_port, wait_until

THEIR_APP = """
from celery import Celery

app = Celery("theirs")

@app.task(name="add")
def add(left, right):
    return left + right
"""
THEIR_SETTINGS = "imports = ['theirs']\nworker_enable_remote_control = False\n"


def test_neither_app_takes_the_tasks_of_the_other(programs, monkeypatch):
    port = free_port()
    programs.server(port)
    url = f"redis://127.0.0.1:{port}/0"
    (programs.folder / "theirs.py").write_text(THEIR_APP)
    (programs.folder / "their_settings.py").write_text(THEIR_SETTINGS)
    monkeypatch.setenv("CELERY_BROKER_URL", url)
    monkeypatch.setenv("CELERY_RESULT_BACKEND", url)
    shared = {"CELERY_BROKER_URL": url, "CELERY_RESULT_BACKEND": url}
    ours = programs.start(
        *(*CELERY, "worker", "--hostname=ours@here", "--loglevel=info"),
        CODEDINV_URL=url,
        CELERY_CONFIG_MODULE="their_settings",
        **shared,
    )
    theirs = programs.start(
        *(sys.executable, "-m", "celery", "-A", "theirs", "worker", "--pool=solo"),
        *("--hostname=theirs@here", "--loglevel=info", "--without-mingle"),
        **shared,
    )
    ours.says("Ready on")
    theirs.says("theirs@here ready")

    matrix = banded(30).toarray()
    with Celery(set_as_current=False) as their_app, codedinv.Client(url) as client:
        sums = [their_app.send_task("add", (number, 1)) for number in range(10)]
        assert_inverse(matrix, client.inv(matrix))
        assert [result.get(timeout=60) for result in sums] == list(range(1, 11))
        assert their_app.control.ping(timeout=30, limit=1) == [{"theirs@here": {"ok": "pong"}}]
    with App(Address.resolve(url)) as app:
        registered = app.control.inspect(timeout=30, limit=1).registered()
    assert registered == {"ours@here": ["codedinv.replica"]}
    ours.says("succeeded")
    assert "Task add" not in ours.log
    assert "codedinv.replica" not in theirs.log

    with redis.Redis.from_url(url) as server:
        assert len(server.keys("celery-task-meta-*")) == len(sums)
        outside = [key for key in server.keys("*") if not key.startswith(b"codedinv:")]
        assert not [key for key in outside if b"codedinv" in key or b"worker." in key]
        wait_until(lambda: not keys_without_lifetime(server))


def test_the_broker_variable_does_not_move_us(monkeypatch):
    for name in ("CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"):
        monkeypatch.setenv(name, "memory://")
    app = App(Address.resolve("redis://127.0.0.1:7000/3"))
    for connection in (app.connection(), app.connection_for_read(), app.connection_for_write()):
        assert (connection.host, connection.virtual_host) == ("127.0.0.1:7000", "3")


@pytest.mark.parametrize("form", ["redis://127.0.0.1:{port}", "unix://{socket}"])
def test_asking_with_no_workers_leaves_no_key_for_ever(programs, form):
    port = free_port()
    socket = programs.folder / f"{port}.sock"
    programs.server(port, "--unixsocket", socket)
    url = form.format(port=port, socket=socket)
    with App(Address.resolve(url)) as app, redis.Redis.from_url(url) as server:
        assert app.control.ping(timeout=0.01) == []
        assert server.keys("codedinv:*")
        assert not keys_without_lifetime(server)
