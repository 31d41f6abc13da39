"""A data cluster as an operator sets it up: from compose/data.yaml, or with TLS and a user."""

import contextlib
import re
import socket

import numpy as np
import pytest
import trustme

import codedinv
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import codec
from codedinv_tasks.store.chunks import raw_bytes
from codedinv_tasks.store.data.location import Location
from data_cluster import DataCluster
from operations.programs import require
from operations.test_compose import PASSWORD, SECRETS, configure, read_services
from operations.test_logins import advised_rule
from rig import free_port, wait_until

NAMES = [f"codedinv:matrix:ab:{index}" for index in range(12)]


def assert_usable(url):
    store, piece = Location.resolve(url).open(Timings()), np.arange(100_000.0)
    store.ping()
    assert len(store.marks()) == 3
    for name in NAMES:
        store.put(name, raw_bytes(piece))
        assert store.read_into(name, np.empty_like(piece), codec.checksum(raw_bytes(piece)))
    assert store.memory().used > len(NAMES) * piece.nbytes / 3
    assert store.renew(NAMES) == []
    store.purge("codedinv:matrix:")
    assert store.renew(NAMES) == NAMES
    store.close()


def node_port():
    """A node also listens 10,000 above its port."""
    while True:
        port = free_port() - 10_000
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def test_the_compose_file_makes_a_cluster(programs, monkeypatch):
    require("redis-server"), require("redis-cli")
    settings = {"DATA_BIND": "127.0.0.1", "CODEDINV_DATA_PASSWORD": PASSWORD}
    for missing in settings:
        assert "set it in" in configure("data.yaml", **{**settings, missing: ""}).stderr
    services = read_services("data.yaml", **settings)
    ports = {f"700{number}": str(node_port()) for number in (1, 2, 3)}

    def start(name, script):
        """Change only the ports, and give each service a folder in place of its volume."""
        script = re.sub("|".join(ports), lambda port: ports[port[0]], script.replace("$$", "$"))
        variables = {k: ports.get(v, v) for k, v in services[name]["environment"].items()}
        folder = programs.folder / name
        folder.mkdir(exist_ok=True)
        return programs.start("sh", "-c", f"cd {folder}; {script}", **variables)

    for name in ("node-1", "node-2", "node-3"):
        start(name, services[name]["command"][2]).says("Ready to accept")
        assert start(name, services[name]["healthcheck"]["test"][1]).exit_code() == 0
    for _ in range(2):
        create = start("create", services["create"]["command"][2])
        assert create.exit_code() == 0, create.log
    check = 'redis-cli -p "$PORT" cluster info | grep -q cluster_state:ok'
    for name in ("node-1", "node-2", "node-3"):
        wait_until(lambda name=name: start(name, check).exit_code() == 0)

    settings["CODEDINV_DATA_URL"] = f"redis+cluster://127.0.0.1:{ports['7001']}"
    far = {"CODEDINV_URL": "redis://main", "CODEDINV_HOST": "far"}
    for file in ("compose.yaml", "worker.yaml"):
        worker = read_services(file, **settings, **far, **SECRETS)["worker"]["environment"]
        for name in ("CODEDINV_DATA_URL", "CODEDINV_DATA_PASSWORD"):
            monkeypatch.setenv(name, worker[name])
        assert_usable(None)


def test_tls_and_access_rules(tmp_path):
    ca, pem, authority = tmp_path / "ca.pem", tmp_path / "node.pem", trustme.CA()
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    options = ["--tls-cert-file", pem, "--tls-key-file", pem, "--tls-ca-cert-file", ca]
    options += ["--tls-cluster", "yes", "--tls-auth-clients", "no"]
    with DataCluster(None, *options, program=require("redis-server")) as cluster:
        for node in cluster.nodes:
            node.redis.execute_command("ACL", "SETUSER", "app", "on", ">hunter2", *advised_rule())
        place = f"127.0.0.1:{cluster.nodes[0].tls_port}"
        assert_usable(f"rediss+cluster://app:hunter2@{place}?ssl_ca_certs={ca}")
        assert_usable(f"rediss+cluster://{place}?ssl_ca_certs={ca}")
        with pytest.raises(codedinv.ClusterError, match=r"certificate .* cannot be verified"):
            assert_usable(f"rediss+cluster://{place}")


def test_a_server_that_is_no_cluster_is_refused(programs):
    programs.server(port := free_port())
    with pytest.raises(codedinv.ClusterError, match="not part of a cluster"):
        codedinv.LocalCluster(1, data_url=f"redis+cluster://127.0.0.1:{port}")
    with pytest.raises(codedinv.ClusterError, match="Cannot reach the data cluster"):
        assert_usable(f"redis+cluster://127.0.0.1:{free_port()}")
