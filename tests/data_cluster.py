"""A real Valkey Cluster on loopback, from the embedded server, that tests and benchmarks harm."""

import contextlib
from urllib.parse import quote

import redis

from codedinv.local.supervisor import Supervisor, server_program
from rig import free_port, wait_until

SLOTS = 16384


class Node:
    def __init__(self, supervisor, password, options, program):
        self.port, self.bus = free_port(), free_port()
        self.tls_port = free_port() if "--tls-cluster" in options else None
        self._supervisor = supervisor
        self._snapshot = supervisor.folder / f"{self.port}.rdb"
        self._command = [
            *(program, "--bind", "127.0.0.1", "--port", self.port, "--cluster-port", self.bus),
            *("--cluster-enabled", "yes", "--cluster-config-file", f"{self.port}.conf"),
            *("--save", "", "--dbfilename", self._snapshot.name, "--repl-diskless-sync-delay", 0),
            *(("--requirepass", password, "--masterauth", password) if password else ()),
            *(("--tls-port", self.tls_port) if self.tls_port else ()),
            *options,
        ]
        self.redis = redis.Redis("127.0.0.1", self.port, password=password, protocol=2)
        self.start()

    def start(self):
        """It comes back with its last snapshot, if `redis.save()` made one."""
        self.process = self._supervisor.start(f"node-{self.port}", list(map(str, self._command)))
        wait_until(lambda: self.answer("PING"))
        self._snapshot.unlink(missing_ok=True)

    def kill(self):
        self._supervisor.end(self.process)

    def answer(self, *command):
        with contextlib.suppress(redis.RedisError):
            return self.redis.execute_command(*command)

    def meet(self, other):
        port = other.tls_port or other.port
        self.redis.execute_command("CLUSTER", "MEET", "127.0.0.1", port, other.bus)

    def is_healthy(self):
        return b"cluster_state:ok" in (self.answer("CLUSTER", "INFO") or b"")


class DataCluster(contextlib.AbstractContextManager):
    """Three primaries."""

    def __init__(self, password=None, *options, program=None):
        self.supervisor = Supervisor()
        self._settings = (self.supervisor, password, options, program or server_program())
        self.nodes = [Node(*self._settings) for _ in range(3)]
        for number, node in enumerate(self.nodes):
            span = number * SLOTS // 3, (number + 1) * SLOTS // 3 - 1
            node.redis.execute_command("CLUSTER", "ADDSLOTSRANGE", *span)
            node.redis.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.nodes):
            node.meet(self.nodes[number - 1])
        self._login = f":{quote(password, safe='')}@" if password else ""
        self.url = self.url_of(self.nodes[0])
        self.heal()

    def __exit__(self, *_):
        self.supervisor.close()

    def url_of(self, node):
        return f"redis+cluster://{self._login}127.0.0.1:{node.port}"

    def give_up_after(self, seconds):
        """Have a silent node taken for dead this soon. On a busy machine a live one may be too."""
        for node in self.nodes:
            node.answer("CONFIG", "SET", "cluster-node-timeout", 1000 * seconds)

    def heal(self):
        for node in self.nodes:
            if node.process.poll() is not None:
                node.start()
        wait_until(lambda: all(node.is_healthy() for node in self.nodes))

    def add_replica(self, primary):
        """Return a new replica, once every node knows it and it could take over."""
        replica = Node(*self._settings)
        for node in self.nodes:
            replica.meet(node)
        name = primary.answer("CLUSTER", "MYID")
        wait_until(lambda: replica.answer("CLUSTER", "REPLICATE", name))
        wait_until(lambda: replica.redis.info("replication").get("master_link_status") == "up")
        primary.redis.publish("replication", "has begun")
        wait_until(lambda: all(node.answer("CLUSTER", "REPLICAS", name) for node in self.nodes))
        return replica

    def keys(self, pattern="*"):
        return [(node, key) for node in self.nodes for key in node.redis.keys(pattern)]
