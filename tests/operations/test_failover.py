"""A primary that is demoted or killed, with and without Sentinel."""

import contextlib
import json
import signal

import pytest
import redis
import trustme

import codedinv
from operations.programs import invoke, require
from rig import assert_inverse, banded, free_port, wait_until

A = banded(240)
PASSWORD, SENTINEL_PASSWORD = "hunter2", "swordfish"


def server(programs, *options, program=None):
    """Start a server with a folder of its own, and return it with a client of it."""
    port = free_port()
    folder = programs.folder / str(port)
    folder.mkdir()
    login = ("--requirepass", PASSWORD, "--masterauth", PASSWORD)
    quick = ("--repl-diskless-sync-delay", 0, "--dir", folder, "--unixsocket", folder / "socket")
    started = programs.server(port, *login, *quick, *options, program=program)
    return port, started, redis.Redis("127.0.0.1", port, password=PASSWORD)


def pair(programs, program=None):
    primary = server(programs, program=program)
    replica = server(programs, "--replicaof", "127.0.0.1", primary[0], program=program)
    wait_until(lambda: replica[2].info("replication")["master_link_status"] == "up")
    return primary, replica


def sentinel(programs, primary):
    port = free_port()
    settings = programs.folder / f"sentinel-{port}.conf"
    settings.write_text(
        f"bind 127.0.0.1\nport {port}\nrequirepass {SENTINEL_PASSWORD}\n"
        f"sentinel monitor main 127.0.0.1 {primary} 1\nsentinel auth-pass main {PASSWORD}\n"
        "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 5000\n"
    )
    started = programs.start(require("redis-server"), settings, "--sentinel")
    started.says(r"\+monitor")
    return port, started


def order(programs, **everyone):
    (programs.folder / "orders.new").write_text(json.dumps({"*": everyone}))
    (programs.folder / "orders.new").replace(programs.folder / "orders.json")


def under_way(programs, client):
    wait_until(lambda: len(client.workers()) == 2)
    order(programs, pace=0.05, hold_from=200)
    job = client.submit("inv", A, solver="paced")
    wait_until(lambda: job._runner.progress.done)
    return job


def await_flower(flower, client):
    """Run jobs until Flower shows one. It misses those that come before it has reconnected."""
    jobs = []

    def shown():
        jobs.append(client.submit("inv", A.toarray(), timeout=60))
        assert_inverse(A, jobs[-1].result())
        return any(task.startswith(job.id) for task in flower.json("/api/tasks") for job in jobs)

    wait_until(shown)


def test_everyone_follows_a_name_that_moves_to_the_new_primary(programs):
    (old_port, _, old), (new_port, _, new) = pair(programs)
    name = programs.folder / "primary"
    name.symlink_to(str(old_port))
    url = f"unix://:{PASSWORD}@{name}/socket"
    for worker in "01":
        programs.worker(url, "--threads", 1, RIG_WORKER=worker)
    flower = programs.flower(url)
    with codedinv.Client(url) as client, codedinv.Client(url) as idle:
        job = under_way(programs, client)
        assert len(idle.workers()) == 2
        flower.await_workers(2)

        new.replicaof("NO", "ONE")
        old.replicaof("127.0.0.1", new_port)
        wait_until(lambda: "errorstat_READONLY" in old.info("errorstats"))
        (programs.folder / "moved").symlink_to(str(new_port))
        (programs.folder / "moved").replace(name)

        order(programs)
        assert_inverse(A, job.result(timeout=60))
        wait_until(lambda: len(idle.workers()) == 2)
        later = idle.submit("inv", A.toarray(), scheme="paper", stragglers=0, timeout=60)
        assert_inverse(A, later.result())
        assert [worker.columns for worker in later.report.workers] == [120, 120]
        await_flower(flower, idle)


def test_a_job_survives_the_primary_being_killed(programs, monkeypatch):
    (port, primary, _), (_, _, replica) = pair(programs, require("redis-server"))
    gone_port, gone = sentinel(programs, port)
    gone.kill()
    sentinel_port, watcher = sentinel(programs, port)
    url = f"redis+sentinel://127.0.0.1:{gone_port},127.0.0.1:{sentinel_port}/main/2"
    logins = {"CODEDINV_PASSWORD": PASSWORD, "CODEDINV_SENTINEL_PASSWORD": SENTINEL_PASSWORD}
    for name, value in {"CODEDINV_URL": url, **logins}.items():
        monkeypatch.setenv(name, value)
    workers = [programs.worker(url, "--threads", 1, RIG_WORKER=name, **logins) for name in "01"]
    flower = programs.flower(url, CODEDINV_URL=url, **logins)
    watcher.says(r"\+slave")
    with codedinv.Client() as client, codedinv.Client() as idle:
        job = under_way(programs, client)
        primary.process.send_signal(signal.SIGKILL)
        order(programs)
        assert_inverse(A, idle.inv(A.toarray(), timeout=90))
        assert_inverse(A, job.result(timeout=90))
        assert replica.info("replication")["role"] == "master"

        wait_until(lambda: len(client.workers()) == 2)
        assert "2 worker(s)" in invoke("status").output
        await_flower(flower, client)
    shown = [program.log for program in (*workers, flower.program)]
    shown.append(flower.text("/api/workers?refresh=1"))
    assert not [text for text in shown if PASSWORD in text or SENTINEL_PASSWORD in text]


def test_a_wrong_sentinel_url_is_refused_at_once(programs):
    port, _, _ = server(programs, program=require("redis-server"))
    sentinel_port, watcher = sentinel(programs, port)
    here, login = f"127.0.0.1:{sentinel_port}", f"?sentinel_password={SENTINEL_PASSWORD}"

    def refused(url, message):
        with pytest.raises(codedinv.ClusterError, match=message) as caught:
            codedinv.Client(url).inv(A)
        assert "went on for" not in str(caught.value)
        assert PASSWORD not in str(caught.value)
        assert SENTINEL_PASSWORD not in str(caught.value)

    refused(f"redis+sentinel://:{PASSWORD}@{here}/main", "CODEDINV_SENTINEL_PASSWORD")
    refused(f"redis+sentinel://:{PASSWORD}@{here}/other{login}", "no primary named 'other'")
    refused(f"redis+sentinel://:wrong@{here}/main{login}", "Redis at .* refused the login")
    refused(f"redis+sentinel://127.0.0.1:{port}/main?sentinel_password={PASSWORD}", "Sentinel's")
    refused(f"redis://:{SENTINEL_PASSWORD}@{here}", r"redis\+sentinel://")
    with contextlib.closing(codedinv.Client(f"redis+sentinel://:{PASSWORD}@{here}/main{login}")):
        watcher.kill()
    refused(f"redis+sentinel://:{PASSWORD}@{here}/main{login}", "no Sentinel names the primary")


def test_sentinel_over_tls_with_users_of_least_privilege(programs):
    authority = trustme.CA()
    trusted, own = programs.folder / "ca.pem", programs.folder / "server.pem"
    authority.cert_pem.write_to_path(trusted)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    primary, watcher = free_port(), free_port()
    common = (
        f"bind 127.0.0.1\nport 0\ntls-cert-file {own}\ntls-key-file {own}\n"
        f"tls-ca-cert-file {trusted}\ntls-auth-clients no\ntls-replication yes\n"
    )
    (programs.folder / "primary.conf").write_text(
        f"{common}tls-port {primary}\n"
        f"user app on >{PASSWORD} ~codedinv:* &codedinv:* +@all -@dangerous +info\n"
    )
    (programs.folder / "watcher.conf").write_text(
        f"{common}tls-port {watcher}\nsentinel monitor main 127.0.0.1 {primary} 1\n"
        f"user asker on >{SENTINEL_PASSWORD} +ping +sentinel|get-master-addr-by-name\n"
    )
    programs.start(require("redis-server"), "./primary.conf").says("Ready to accept")
    programs.start(require("redis-server"), "./watcher.conf", "--sentinel").says(r"\+monitor")
    login = f"sentinel_username=asker&sentinel_password={SENTINEL_PASSWORD}"
    url = f"rediss+sentinel://app:{PASSWORD}@127.0.0.1:{watcher}/main?{login}"

    with pytest.raises(codedinv.ClusterError, match="cannot be verified"):
        codedinv.Client(url)
    url += f"&ssl_ca_certs={trusted}"
    programs.worker(url, "--threads", 1).says("Ready on rediss")
    with codedinv.Client(url) as client:
        assert_inverse(A, client.inv(A.toarray(), timeout=60))
