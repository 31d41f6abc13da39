"""Cut a worker off the network in the middle of a job, then heal its link.

Redis, four workers and the client each have a network namespace, joined by a bridge in one more.
Run as root, on Linux with iproute2: ``python -m benchmarks.hosts``.
"""

import argparse
import contextlib
import ctypes
import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import codedinv
from codedinv.local.supervisor import Supervisor, server_program

PLUGIN = Path(__file__).resolve().parents[1] / "tests" / "plugin"
WORKERS = ("alpha", "bravo", "charlie", "delta")
VICTIM = WORKERS[1]
ORDER = 1200
SECONDS_PER_COLUMN = 0.015


class Network:
    """Hosts on a bridge.

    The namespaces have no names. Each lasts only as long as its processes, which are ended
    even if this one is killed.
    """

    def __init__(self, supervisor, hosts):
        self._supervisor = supervisor
        self._holders = {host: self._new_namespace(host) for host in ("switch", *hosts)}
        self.addresses = {host: f"10.77.0.{number}" for number, host in enumerate(hosts, 1)}
        self._ip("switch", "link add bridge0 up type bridge")
        for host, address in self.addresses.items():
            peer = f"peer name eth0 netns {self._holders[host]}"
            self._ip("switch", f"link add name to-{host} up master bridge0 type veth {peer}")
            self._ip(host, f"address add {address}/24 dev eth0")
            self._ip(host, "link set eth0 up")
            self._ip(host, "link set lo up")  # A host reaches its own address through this.

    def start(self, host, command, environment=None):
        return self._supervisor.start(host, self._on(host, command), environment)

    def enter(self, host):
        """Move this thread, and those that it starts, to a host."""
        with open(f"/proc/{self._holders[host]}/ns/net") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                raise OSError(ctypes.get_errno(), f"cannot enter the namespace of {host}")

    def cut(self, host):
        """Lose a host's packets in both directions. Its link stays up, so nothing tells it."""
        self._ip("switch", f"link set to-{host} nomaster")

    def heal(self, host):
        self._ip("switch", f"link set to-{host} master bridge0")

    def limit(self, host, rate):
        """Hold a host's link to `rate` bytes a second in each direction, or with None free it."""
        bucket = rate and f"tbf rate {round(8 * rate)}bit burst 256kb latency 50ms"
        for side, device in ((host, "eth0"), ("switch", f"to-{host}")):
            self._run(side, f"tc qdisc replace dev {device} root {bucket or 'pfifo'}")

    def sent(self, host):
        """Count the bytes that a host has sent so far."""
        return json.loads(self._ip(host, "-j -s link show eth0"))[0]["stats64"]["tx"]["bytes"]

    def _new_namespace(self, host):
        holder = self._supervisor.start(host, ["unshare", "--net", "sleep", "infinity"])
        ours = os.readlink("/proc/self/ns/net")

        def apart():
            if holder.poll() is not None:
                sys.exit(f"Cannot make a network namespace: {self._supervisor.log(host)}")
            return os.readlink(f"/proc/{holder.pid}/ns/net") != ours

        wait_for("a namespace", apart)
        return holder.pid

    def _on(self, host, command):
        return ["nsenter", f"--net=/proc/{self._holders[host]}/ns/net", *command]

    def _ip(self, host, words):
        return self._run(host, f"ip {words}")

    def _run(self, host, command):
        return subprocess.check_output(self._on(host, command.split()))


def require_namespaces():
    if not all(map(shutil.which, ("ip", "tc", "nsenter", "unshare"))) or os.geteuid() != 0:
        sys.exit("This needs root, and the programs ip, tc, nsenter and unshare.")


def wait_for(what, condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        if time.monotonic() > deadline:
            sys.exit(f"Gave up waiting for {what}.")
        time.sleep(0.02)
    return value


def start_cluster(supervisor, network):
    """Start Redis and the workers on their hosts, and return a client on its own."""
    password, address = secrets.token_hex(16), network.addresses["redis"]
    url = f"redis://:{password}@{address}:6379/0"
    server = [server_program(), "--bind", address, "--requirepass", password, "--save", ""]
    network.start("redis", server)
    (supervisor.folder / "orders.json").write_text(json.dumps({"*": {"pace": SECONDS_PER_COLUMN}}))
    for host in WORKERS:
        settings = {"CODEDINV_URL": url, "CODEDINV_HOST": host, "RIG_WORKER": host}
        command = [sys.executable, "-m", "codedinv", "worker", "--threads", "1"]
        network.start(host, command, {**os.environ, **settings, "PYTHONPATH": str(PLUGIN)})
    network.enter("client")

    def connect():
        with contextlib.suppress(codedinv.ClusterError):
            return codedinv.Client(url)

    return wait_for("Redis", connect)


def show(title, job, matrix):
    """Print how a job went, and return the columns that each host supplied."""
    error = np.abs(matrix @ job.result(timeout=120) - np.eye(ORDER)).max()
    columns = {worker.name.partition("@")[2]: worker.columns for worker in job.report.workers}
    shares = ", ".join(f"{host} {columns.get(host, 0)}" for host in WORKERS)
    print(f"{title:<12}{job.report.seconds:5.1f} s   max |AX - I| {error:.0e}   columns: {shares}")
    if not error < 1e-10:
        sys.exit("The inverse is wrong.")
    return columns


def experiment(supervisor, network, client, outage):
    matrix = sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(ORDER, ORDER))
    begun = supervisor.folder / "solved.log"

    def submit():
        wait_for("idle workers", lambda: [w.busy for w in client.workers()] == [False] * 4)
        begun.write_text("")
        return client.submit("inv", matrix, solver="paced", stragglers=1)

    def listed():
        return any(worker.host == VICTIM for worker in client.workers())

    submit().result(timeout=120)  # The first job pays for imports and the upload.
    show("Healthy", submit(), matrix)

    job = submit()
    wait_for("a second panel", lambda: begun.read_text().count(f'"{VICTIM}"') >= 2)
    network.cut(VICTIM)
    cut = time.monotonic()
    if job.done():
        sys.exit("The job was over before the link was cut.")
    show(f"{VICTIM} cut", job, matrix)
    wait_for(f"{VICTIM} to be missed", lambda: not listed())
    print(f"{VICTIM} was off the roster {time.monotonic() - cut:.1f} s after the cut")

    time.sleep(max(0, cut + outage - time.monotonic()))
    network.heal(VICTIM)
    healed = time.monotonic()
    wait_for(f"{VICTIM} to rejoin", listed)
    back = time.monotonic() - healed
    print(f"The link healed after {healed - cut:.1f} s, and {VICTIM} was back {back:.1f} s later")
    if not show("Healed", submit(), matrix).get(VICTIM):
        sys.exit(f"{VICTIM} is on the roster, but did no work.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outage", type=float, default=40, help="seconds (default: 40)")
    outage = parser.parse_args().outage
    require_namespaces()
    with contextlib.closing(Supervisor()) as supervisor:
        network = Network(supervisor, ("redis", "client", *WORKERS))
        with start_cluster(supervisor, network) as client:
            experiment(supervisor, network, client, outage)


if __name__ == "__main__":
    main()
