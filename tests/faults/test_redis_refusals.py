"""A Redis that answers, but refuses to work for a while."""

import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

import codedinv
from rig import assert_inverse, banded, wait_until

A = banded(240)


@contextlib.contextmanager
def configured(rig, name, value):
    before = rig.redis.config_get(name)[name]
    rig.redis.config_set(name, value)
    try:
        yield
    finally:
        rig.redis.config_set(name, before)


def too_few_replicas(rig):
    return configured(rig, "min-replicas-to-write", 1)


@contextlib.contextmanager
def demoted(rig):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        rig.redis.replicaof(*mute.getsockname())
        try:
            yield
        finally:
            rig.redis.replicaof("NO", "ONE")


@contextlib.contextmanager
def cut_off(rig):
    with configured(rig, "replica-serve-stale-data", "no"), demoted(rig):
        yield


@contextlib.contextmanager
def unable_to_save(rig):
    (rig.folder / "dump.rdb").mkdir()
    try:
        with configured(rig, "save", "3600 1"):
            rig.redis.bgsave()
            yield
    finally:
        (rig.folder / "dump.rdb").rmdir()


@contextlib.contextmanager
def running_a_script(rig):
    other = redis.Redis.from_url(rig.url, socket_timeout=None, retry=Retry(NoBackoff(), 0))
    with configured(rig, "busy-reply-threshold", 10), other, ThreadPoolExecutor(1) as thread:
        script = thread.submit(other.eval, "while true do end", 0)
        try:
            yield
        finally:
            while not script.done():
                with contextlib.suppress(redis.ResponseError):
                    rig.redis.script_kill()


TROUBLES = {
    "NOREPLICAS": too_few_replicas,
    "READONLY": demoted,
    "MISCONF": unable_to_save,
    "BUSY": running_a_script,
}


def refusals(caplog, code):
    return sum(f"({code} " in record.getMessage() for record in caplog.records)


def test_a_job_rides_out_every_passing_refusal(rig, client, caplog):
    rig.resize(2)
    caplog.set_level("INFO", "codedinv")
    rig.order(pace=0.2, hold_from=235)
    job = client.submit("inv", A, solver="paced")
    wait_until(rig.solved)
    for code, trouble in TROUBLES.items():
        with trouble(rig):
            wait_until(lambda code=code: refusals(caplog, code) >= 2 or job.done())

    def unblock():
        for blocked in rig.redis.client_list():
            if "b" in blocked["flags"]:
                rig.redis.client_unblock(blocked["id"], error=True)
        return refusals(caplog, "UNBLOCKED") or job.done()

    wait_until(unblock)
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    assert all(refusals(caplog, code) for code in [*TROUBLES, "UNBLOCKED"])


@pytest.mark.parametrize(
    ("code", "trouble"), [("NOREPLICAS", too_few_replicas), ("MASTERDOWN", cut_off)]
)
def test_a_client_that_comes_meanwhile_waits(rig, caplog, code, trouble):
    def invert():
        with codedinv.Client(rig.url) as client:
            return client.inv(A.toarray())

    rig.resize(2)
    with ThreadPoolExecutor(1) as thread:
        with trouble(rig):
            result = thread.submit(invert)
            wait_until(lambda: refusals(caplog, code) or result.done())
        assert_inverse(A, result.result(timeout=60))
    assert refusals(caplog, code) == 1


def test_a_refusal_that_lasts_is_named_and_the_job_is_kept(rig, monkeypatch):
    rig.resize(2)
    monkeypatch.setenv("CODEDINV_PATIENCE", "0.5")
    rig.order(pace=0.02, hold_from=235)
    with codedinv.Client(rig.url) as client:
        job = client.submit("inv", A, solver="paced")
        wait_until(rig.solved)
        message = r"NOREPLICAS.*min-replicas-to-write.*went on for 0.5 s"
        with too_few_replicas(rig):
            with pytest.raises(codedinv.ClusterError, match=message):
                job.result(timeout=60)
            with pytest.raises(codedinv.ClusterError, match=message):
                client.inv(A)
    rig.order()
    monkeypatch.delenv("CODEDINV_PATIENCE")
    with codedinv.Client(rig.url) as client:
        assert_inverse(A, client.job(job.id).result(timeout=60))


def test_a_final_refusal_ends_the_job_at_once(rig, client):
    rig.resize(2)
    rig.order(pace=0.02, hold_from=235)
    job = client.submit("inv", A, solver="paced")
    rig.redis.set(f"codedinv:job:{job.id}:events", "someone else's", ex=60)
    with pytest.raises(codedinv.ClusterError, match=r"WRONGTYPE.*Something else") as caught:
        job.result(timeout=30)
    assert "went on for" not in str(caught.value)
