"""A scale model of a cluster, whose links are as slow beside its processors as real ones are.

At n=100,000, a machine of 1.4 Tflop/s inverts A in the time that a 10 Gbit/s link takes to move it
22 times. The model keeps that ratio. Redis, the client and each worker have a network namespace.
Workers are THROTTLED to one 10 ms slot in six, and each link is limited, both ways, to move A in
1/22 of the time in which one such worker inverts it. Servers and the client run freely. Jobs have
s=1 and checking on, and every answer is verified. Run as root, on Linux with iproute2.

Each ROW is some of these words, joined by commas, such as 8,caches,frozen:

\b
  a number                      how many workers there are (8)
  limited, free-store, free     all links are limited, all but the store's, or none
  caches                        each worker runs a cache
  frozen, cut, slow-link        what happens to one machine a third of the way in
  lu, cholesky, pinv, paper     a general or a definite inverse, a tall pinv, or scheme="paper"
"""

import contextlib
import os
import secrets
import signal
import sys
import threading
from dataclasses import dataclass, replace
from statistics import median

import click
import numpy as np
import psutil

import codedinv
from benchmarks.common import describe_machine, header, row, timed, unseen, verify
from benchmarks.hosts import Network, require_namespaces, wait_for
from benchmarks.throttle import throttled
from codedinv.local.supervisor import Supervisor, server_program
from codedinv_tasks.store import matrices, roster

TRANSFERS_AN_INVERSE = 22
VICTIM = 3
WORDS = {
    "links": ("limited", "free-store", "free"),
    "fault": ("frozen", "cut", "slow-link"),
    "method": ("lu", "cholesky", "pinv", "paper"),
}
TABLE = "8,free 8,free-store 8 4 4,caches 8,caches 8,caches,frozen 8,caches,cut 8,caches,slow-link"


@dataclass(frozen=True)
class Case:
    """One row of the table."""

    workers: int = 8
    links: str = "limited"
    caches: bool = False
    fault: str | None = None
    method: str = "lu"

    @classmethod
    def parse(cls, text):
        fields = {}
        for word in text.split(","):
            if word.isdigit() and int(word):
                fields["workers"] = int(word)
            elif word == "caches":
                fields["caches"] = True
            elif field := next((field for field, words in WORDS.items() if word in words), None):
                fields[field] = word
            else:
                raise click.BadParameter(f"{word!r} is not a word of a row. See --help.")
        return cls(**fields)


class ModelCluster:
    """Redis, a client and workers on hosts of their own. Workers stay from one case to the next."""

    def __init__(self, supervisor, most_workers):
        self._supervisor = supervisor
        self._hosts = [f"host{number}" for number in range(most_workers)]
        self._workers, self._caches = [], False
        self.network = network = Network(supervisor, ("redis", "client", *self._hosts))
        password, address = secrets.token_hex(16), network.addresses["redis"]
        self._url = f"redis://:{password}@{address}:6379/0"
        server = [server_program(), "--bind", address, "--requirepass", password, "--save", ""]
        network.start("redis", server)
        network.enter("client")
        self.client = wait_for("Redis", self._connect)

    def run(self, case, matrix, rate, harm_after=0.0):
        """Return a job's seconds, the bytes that the store sent, and the job's report."""
        self._resize(case.workers, case.caches)
        for host in self.network.addresses:
            free = case.links == "free" or (case.links, host) == ("free-store", "redis")
            self.network.limit(host, None if free else rate)
        fresh, before = unseen(matrix), self.network.sent("redis")
        with throttled([worker.pid for worker in self._workers]) as slowdowns:
            harm = threading.Timer(harm_after, self._harm, (case.fault, slowdowns, rate))

            def compute():
                harm.start()
                scheme = "paper" if case.method == "paper" else "shared"
                operation = "pinv" if case.method == "pinv" else "inv"
                job = self.client.submit(operation, fresh, scheme=scheme)
                return job.result(), job.report

            seconds, (result, report) = timed(compute)
            sent = self.network.sent("redis") - before
            harm.cancel()
        if case.fault:
            self._heal()
        verify(fresh, result)
        return seconds, sent, report

    def _connect(self):
        with contextlib.suppress(codedinv.ClusterError):
            return codedinv.Client(self._url)

    def _resize(self, count, caches):
        """Have so many idle workers that have done a job before, and an empty store."""
        store = self.client._store
        while len(self._workers) > (count if caches == self._caches else 0):
            self._supervisor.end(self._workers.pop())
        self._caches, newcomers = caches, self._hosts[len(self._workers) : count]
        for host in newcomers:
            command = [sys.executable, "-m", "codedinv", "worker", "--threads", "1"]
            command += ["--cache-bind", self.network.addresses[host]] if caches else []
            settings = {"CODEDINV_URL": self._url, "CODEDINV_HOST": host}
            self._workers.append(self.network.start(host, command, {**os.environ, **settings}))
        pids = {worker.pid for worker in self._workers}

        def are_idle():
            beats = roster.read(store).workers
            for beat in beats:
                if beat.pid not in pids:
                    roster.leave(store, beat.id)
            return {beat.pid for beat in beats if not beat.tasks} == pids and len(beats) == count

        wait_for("idle workers", are_idle)
        if newcomers:
            self.client.inv(np.eye(64) + np.random.default_rng().uniform(size=64), scheme="paper")
            wait_for("the workers to load their kernels", self._are_quiet)
            wait_for("idle workers", are_idle)
        matrices.evict(store, spare=0)

    def _are_quiet(self):
        processes = [p for w in self._workers for p in psutil.Process(w.pid).children()]
        before = sum(process.cpu_times().user for process in processes)
        timed(lambda: None)
        return sum(process.cpu_times().user for process in processes) - before < 0.05

    def _harm(self, fault, slowdowns, rate):
        host = self._hosts[self._victim]
        if fault == "frozen":
            slowdowns[self._victim] = 0
            self._signal_victim(signal.SIGSTOP)
        elif fault == "cut":
            self.network.cut(host)
        elif fault == "slow-link":
            self.network.limit(host, rate / 10)

    def _heal(self):
        self.network.heal(self._hosts[self._victim])
        self.network.limit(self._hosts[self._victim], None)
        self._signal_victim(signal.SIGCONT)

    def _signal_victim(self, number):
        """Signal all that runs on a machine, its cache included."""
        main = psutil.Process(self._workers[self._victim].pid)
        for process in (main, *main.children(recursive=True)):
            process.send_signal(number)

    @property
    def _victim(self):
        return min(VICTIM, len(self._workers) - 1)


def model_matrix(method, order):
    rng = np.random.default_rng(0)
    if method == "pinv":
        return rng.normal(size=(20 * order // 3, order // 4))
    matrix = rng.normal(size=(order, order))
    if method == "cholesky":
        return matrix + matrix.T + np.diag(np.full(order, 4 * order**0.5))
    return matrix


def measure(cluster, cases, order, alone, repeats, timeline):
    """Print a line for each case. `alone` has the seconds of one worker that are known."""
    same_work = {"paper": "lu"}
    for method in dict.fromkeys(["lu", *(same_work.get(c.method, c.method) for c in cases)]):
        if method not in alone:
            case = Case(1, "free", method=method)
            alone[method] = cluster.run(case, model_matrix(method, order), None)[0]
    rate = 8 * order**2 * TRANSFERS_AN_INVERSE / alone["lu"]
    print(f"Links move {rate / 1e6:.0f} MB/s. One worker's seconds:", end="")
    print("".join(f" --alone {method} {seconds:.3g}" for method, seconds in alone.items()))
    times = {}

    def run(case):
        healthy = replace(case, fault=None)
        if case.fault and healthy not in times:
            run(healthy)
        matrix, after = model_matrix(case.method, order), times.get(healthy, 0.0) / 3
        runs = [cluster.run(case, matrix, rate, after) for _ in range(repeats)]
        seconds, sent, reports = zip(*runs, strict=True)
        times[case] = taken = median(seconds)
        ratio = f"{alone[same_work.get(case.method, case.method)] / taken:.2f}× one worker"
        if case.fault:
            ratio = f"{taken / times[healthy]:.2f}× the healthy time"
        used = sum(bool(worker.columns) for worker in reports[-1].workers)
        form = case.method, case.workers, case.links, "yes" if case.caches else "no"
        row(
            *form,
            case.fault or "",
            f"{taken:.3g}",
            ratio,
            f"{median(sent) / matrix.nbytes:.1f}",
            used,
        )
        if timeline:
            reports[-1].plot(timeline)

    form = "THROTTLED", "Workers", "Links", "Caches", "Fault"
    header(*form, "Time (s)", "Ratio", "The store sends, over A", "Workers that gave columns")
    for case in cases:
        run(case)


@click.command(help=__doc__)
@click.argument("rows", nargs=-1)
@click.option("--order", default=6000, show_default=True)
@click.option("--repeats", default=1, show_default=True, help="Show the median of so many runs.")
@click.option(
    "--alone",
    type=(click.Choice(WORDS["method"]), float),
    multiple=True,
    metavar="METHOD SECONDS",
    help="One worker's time at this order, from an earlier run. Otherwise it is measured.",
)
@click.option("--timeline", metavar="FILE", help="Draw the last job.")
def main(rows, order, repeats, alone, timeline):
    cases = [Case.parse(text) for text in rows or TABLE.split()]
    require_namespaces()
    describe_machine()
    with contextlib.closing(Supervisor()) as supervisor:
        cluster = ModelCluster(supervisor, max(case.workers for case in cases))
        with cluster.client:
            measure(cluster, cases, order, dict(alone), repeats, timeline)


if __name__ == "__main__":
    main()
