"""Jobs whose data are in a three-node cluster that loses nodes and keys, or fills up."""

import numpy as np
import pytest

import codedinv
from codedinv.run import distributed_planning
from codedinv_tasks.store import codec
from codedinv_tasks.store.chunks import raw_bytes
from data_cluster import DataCluster
from operations.programs import keys_without_lifetime
from rig import Rig, assert_inverse, banded, wait_until

A = banded(240)
SETTINGS = {"CODEDINV_SILENCE": "3", "CODEDINV_STALL": "8"}
PASSWORD = "hunter2@:/?#%,é"


@pytest.fixture(scope="module")
def _cluster():
    with DataCluster(PASSWORD) as started:
        yield started


@pytest.fixture(scope="module")
def _cluster_rig(_cluster):
    with Rig(2, {**SETTINGS, "CODEDINV_DATA_URL": _cluster.url}) as started:
        yield started


@pytest.fixture
def cluster(_cluster, _cluster_rig):
    _cluster.give_up_after(15)
    _cluster.heal()
    _cluster_rig.order()
    _cluster_rig.resize(2)  # No worker writes after this.
    for node in _cluster.nodes:
        node.redis.config_set("maxmemory", 0)
        node.redis.flushall()
    return _cluster


@pytest.fixture
def rig(_cluster_rig, cluster, monkeypatch):
    for name, value in SETTINGS.items():
        monkeypatch.setenv(name, value)
    # The client comes in by another node than the workers.
    monkeypatch.setenv("CODEDINV_DATA_URL", cluster.url_of(cluster.nodes[1]))
    return _cluster_rig


@pytest.fixture
def dense(monkeypatch):
    """A matrix whose factorisation is distributed."""
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    return np.random.default_rng(0).normal(size=(320, 320))


def holder(cluster):
    return cluster.keys("codedinv:matrix:*:0")[0][0]


def test_the_nodes_share_the_data_and_the_broker_has_none(rig, cluster, client):
    job = client.submit("inv", A, solver="paced")
    wait_until(job.done)
    assert all(node.redis.keys("codedinv:job:*") for node in cluster.nodes)
    assert not any(keys_without_lifetime(node.redis) for node in cluster.nodes)
    assert rig.redis.keys("*:chunk:*") == rig.redis.keys("codedinv:matrix:*:0") == []
    spec = rig.redis.hget(f"codedinv:job:{job.id}", "spec")
    for record in (spec, *rig.store.script("roster")):
        assert b"redis+cluster://127.0.0.1" in record
        assert b"hunter2" not in record
    assert_inverse(A, job.result())
    wait_until(lambda: rig.idle() and not cluster.keys("codedinv:job:*"))


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_matrix_piece_is_uploaded_again(rig, cluster, client, damage):
    matrix = banded(240, seed=ord(damage[0]))
    with rig.paused():
        job = client.submit("inv", matrix)
        [(node, key)] = cluster.keys("codedinv:matrix:*:0")
        node.redis.delete(key) if damage == "missing" else node.redis.setrange(key, 9, b"\x01\x02")
    assert_inverse(matrix, job.result(timeout=60))


def test_what_a_node_forgot_is_uploaded_and_solved_again(rig, cluster, client):
    job = rig.under_way(client, A)
    holder(cluster).kill()
    cluster.heal()
    rig.order()
    assert_inverse(A, job.result(timeout=60))


def test_factors_that_a_node_forgot_are_computed_again(rig, cluster, client, dense):
    client.inv(dense, columns=[0])
    wait_until(rig.idle)
    node, key = cluster.keys("*:factors:*")[0]
    node.redis.flushall()
    assert_inverse(dense, client.inv(dense, timeout=60))
    assert cluster.keys(key) == []


def test_a_node_that_stays_away_pauses_the_job(rig, cluster, monkeypatch):
    monkeypatch.setenv("CODEDINV_PATIENCE", "1.5")
    with codedinv.Client(rig.url) as client:
        job = rig.under_way(client, A)
        node = holder(cluster)
        node.redis.save()
        cluster.give_up_after(1)
        node.kill()
        rig.order(pace=0.02)
        with pytest.raises(codedinv.ClusterError, match=f"data cluster.*resume {job.id}") as caught:
            job.result(timeout=60)
    assert "hunter2" not in str(caught.value)
    cluster.give_up_after(15)
    cluster.heal()
    rig.order()
    monkeypatch.delenv("CODEDINV_PATIENCE")
    with codedinv.Client(rig.url) as client:
        assert_inverse(A, client.job(job.id).result(timeout=60))
    assert rig.solved().count(0) == 1


def test_a_full_node_pauses_the_job(rig, cluster, monkeypatch):
    monkeypatch.setenv("CODEDINV_PATIENCE", "1")
    children = [rig.child(name) for name in rig.workers]
    with codedinv.Client(rig.url) as client:
        job = rig.under_way(client, A)
        cluster.nodes[2].redis.config_set("maxmemory", 100_000)
        rig.order(pace=0.02)
        with pytest.raises(codedinv.ClusterError, match=f"maxmemory.*resume {job.id}"):
            job.result(timeout=60)
        cluster.nodes[2].redis.config_set("maxmemory", 0)
        rig.order()
        assert_inverse(A, client.job(job.id).result(timeout=60))
    assert all(child.is_running() for child in children)


def test_what_one_node_has_no_room_for_is_refused(rig, cluster, client):
    node = cluster.nodes[0].redis
    node.config_set("maxmemory", node.info("memory")["used_memory"] + 5_000_000)
    with pytest.raises(codedinv.ClusterError, match=r"needs 18 MB in the data cluster.*room for"):
        client.inv(np.ones((1500, 1500)), solver="paced")
    assert cluster.keys() == []


def test_pieces_are_followed_to_the_node_that_their_slot_moves_to(rig, cluster, client):
    data, name, piece = client._store.data, "codedinv:moving", np.arange(10.0)
    found, checksum = np.empty(10), codec.checksum(piece.data)
    data.put(name, raw_bytes(piece))
    [(source, _)] = cluster.keys(name)
    target = next(node for node in cluster.nodes if node is not source)
    slot = source.answer("CLUSTER", "KEYSLOT", name)
    old, new = (node.answer("CLUSTER", "MYID") for node in (source, target))
    assert target.answer("CLUSTER", "SETSLOT", slot, "IMPORTING", old)
    assert source.answer("CLUSTER", "SETSLOT", slot, "MIGRATING", new)
    assert source.answer("MIGRATE", "127.0.0.1", target.port, name, 0, 5000, "AUTH", PASSWORD)
    for _ in ("moving", "moved"):
        assert data.read_into(name, found, checksum)
        data.put(name, raw_bytes(piece))
        assert data.renew([name]) == []
        assert cluster.keys(name) == [(target, name.encode())]
        for node in (target, source):
            assert node.answer("CLUSTER", "SETSLOT", slot, "NODE", new)


def test_a_wrong_password_is_named_and_not_shown(rig, cluster):
    url = f"redis+cluster://:hunter3@127.0.0.1:{cluster.nodes[0].port}"
    with codedinv.Client(rig.url, data_url=url) as client:
        with pytest.raises(codedinv.ClusterError, match="refused the login") as caught:
            client.inv(A)
        assert "hunter" not in str(caught.value)


def test_a_replica_takes_over_from_the_workers_seed(rig, cluster, client):
    primary = cluster.nodes[0]
    replica = cluster.add_replica(primary)
    job = rig.under_way(client, A)
    primary.kill()
    cluster.nodes[0] = replica
    cluster.give_up_after(1)
    rig.order()
    assert_inverse(A, job.result(timeout=60))
    assert replica.redis.info("replication")["role"] == "master"
    assert rig.solved().count(0) == 1


def test_a_dead_replica_fails_no_submission(rig, cluster, client):
    cluster.add_replica(cluster.nodes[1]).kill()
    for number in range(1, 31):
        assert client.inv([[float(number)]]).item() == pytest.approx(1 / number)
