"""A real Redis server and real workers that tests and benchmarks can harm."""

import contextlib
import itertools
import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import redis
from scipy import sparse

from codedinv.local.cluster import start_worker
from codedinv.local.supervisor import Supervisor, server_program
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import keys, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store

PLUGIN = str(Path(__file__).with_name("plugin"))
if PLUGIN not in sys.path:
    sys.path.append(PLUGIN)

_PORTS = range(20_000, 30_000)
"""Below those that the system hands out by itself, to servers and to outgoing connections."""
_port_claims = []


def wait_until(condition, seconds=60):
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.01)
    return value


def free_port():
    """Return a port that stays free, since other tests find its UDP twin taken by this process."""
    for port in _PORTS:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            with socket.socket() as probe:
                claim.bind(("127.0.0.1", port))
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _port_claims.append(claim)
            return port
    raise OSError("no port is free")


def all_gone(processes):
    return all(_status(process) in (None, psutil.STATUS_ZOMBIE) for process in processes)


def _status(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status()


def _group(main):
    """List a worker's main process and its solving process, without its cache."""
    members = [main]
    for child in main.children():
        with contextlib.suppress(ProcessLookupError):
            members += [child] if os.getpgid(child.pid) == main.pid else []
    return members


def pass_deadline(job):
    """Move a job's clock on to its deadline, so that the test says when that comes."""
    clock = job._runner.clock
    clock._started = time.monotonic() - clock.timeout


def banded(order, seed=0):
    """Return a well-conditioned sparse matrix that is not symmetric."""
    rng = np.random.default_rng(seed)
    bands = [rng.uniform(-1, 1, order - 1), rng.uniform(3, 4, order), rng.uniform(-1, 1, order - 1)]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], format="csc")


def assert_inverse(matrix, inverse):
    np.testing.assert_allclose(matrix @ inverse, np.eye(matrix.shape[0]), rtol=0, atol=1e-10)


class Rig:
    """Workers are known by name. `settings` are environment variables for them.

    With `caches`, each runs a cache on loopback, and counts as a machine of its own.
    """

    def __init__(self, workers=0, settings=None, *, caches=False):
        self.caches = caches
        self.supervisor = Supervisor()
        self.folder = self.supervisor.folder
        self.settings = dict(settings or {})
        self.url = f"unix://{self.folder}/redis.sock"
        self.redis = redis.Redis.from_url(self.url)
        self.store = Store(Address.resolve(self.url), Timings(silence=1))
        self.workers = {}
        self._numbers = itertools.count()
        self._disturbed = False
        self.order()
        self.start_server()
        self.resize(workers)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.redis.close()
        self.store.close()
        self.supervisor.close()

    def start_server(self):
        self._disturbed = bool(self.workers)
        listen = ["--port", "0", "--unixsocket", f"{self.folder}/redis.sock"]
        self.server = self.supervisor.start("redis", [server_program(), *listen, "--save", ""])

        def answers():
            with contextlib.suppress(redis.RedisError):
                return self.redis.ping()

        wait_until(answers)

    def restart_server(self):
        """Kill Redis. It comes back with its last snapshot, if `redis.save()` made one."""
        self.supervisor.end(self.server)
        self.start_server()
        (self.folder / "dump.rdb").unlink(missing_ok=True)

    def add_worker(self, name=None, *, node=None, wait=True, flags=None, settings=None):
        """With `flags`, it is started through `codedinv worker`."""
        name = name or f"w{next(self._numbers)}"
        settings = {**self.settings, "RIG_WORKER": name, **(settings or {})}
        if self.caches:
            settings["CODEDINV_HOST"] = name
            flags = ("--cache-bind", "127.0.0.1") if flags is None else flags
        command = ("codedinv", "worker", *flags, "--name") if flags else ("codedinv_tasks",)
        self.workers[name] = start_worker(
            self.supervisor, node or name, self.url, 1, settings, command
        )
        if wait:
            wait_until(lambda: self.heartbeat(name))
        return name

    def heartbeat(self, name):
        beats = roster.read(self.store).workers
        return next((beat for beat in beats if beat.pid == self.workers[name].pid), None)

    def resize(self, count):
        """Start afresh with `count` healthy workers. Return their names in the roster's order."""
        for name, process in list(self.workers.items()):
            if process.poll() is not None or len(self.workers) > count:
                self.kill(name)
            else:
                self.thaw(name)
        while len(self.workers) < count:
            self.add_worker(wait=False)
        pids = {process.pid for process in self.workers.values()}

        def settled():
            beats = roster.read(self.store).workers
            for beat in beats:
                if beat.pid not in pids:
                    roster.leave(self.store, beat.id)
            return {beat.pid for beat in beats if not beat.tasks} == pids and len(beats) == count

        def listening():
            return sum(client["cmd"] == "brpop" for client in self.redis.client_list()) >= count

        wait_until(settled, 120)
        if self._disturbed:
            wait_until(lambda: listening() and self.idle() and settled())
            self._disturbed = False
        self.forget_solved()
        return sorted(self.workers, key=lambda name: f"{name}@")

    def freeze(self, name):
        self._disturbed = True
        main = psutil.Process(self.workers[name].pid)
        os.killpg(main.pid, signal.SIGSTOP)
        still = (None, psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)
        wait_until(lambda: all(_status(process) in still for process in _group(main)))

    @contextlib.contextmanager
    def paused(self):
        """Freeze every worker for as long as the block takes, and keep them on the roster."""
        ids = [wait_until(lambda name=name: self.heartbeat(name)).id for name in self.workers]
        for name in self.workers:
            self.freeze(name)
        for key in (keys.WORKERS, *(keys.WORKER + worker for worker in ids)):
            self.redis.expire(key, 180)
        try:
            yield
        finally:
            for name in self.workers:
                self.thaw(name)

    def thaw(self, name):
        os.killpg(self.workers[name].pid, signal.SIGCONT)

    def kill(self, name):
        self.supervisor.end(self.workers.pop(name))

    def child(self, name):
        """Return a worker's solving process."""
        return wait_until(lambda: _group(psutil.Process(self.workers[name].pid))[1:])[0]

    def cache(self, name):
        """Return the process of a worker's cache."""
        children = psutil.Process(self.workers[name].pid).children()
        return next(child for child in children if child.name().endswith("-server"))

    def in_long_call(self):
        """Wait for a solving process to begin the paced solver's long call, and return it."""
        mark = wait_until(lambda: next(self.folder.glob("long-call-*"), None))
        mark.unlink()
        return psutil.Process(int(mark.name.rpartition("-")[2]))

    def order(self, workers=None, **everyone):
        """Tell the paced solver how to behave: on all workers, and on those named."""
        self._disturbed |= bool(workers or everyone)
        (self.folder / "orders.new").write_text(json.dumps({"*": everyone, **(workers or {})}))
        (self.folder / "orders.new").replace(self.folder / "orders.json")

    def under_way(self, client, matrix, hold_from=150, **options):
        """Start an inverse that cannot end before the next order, and return it a quarter done."""
        self.order(pace=0.02, hold_from=hold_from)
        job = client.submit("inv", matrix, solver="paced", **options)
        wait_until(lambda: job._runner.progress.done > 60 and 0 not in job._runner._fetcher.missing)
        return job

    def solved(self, name=None):
        """List the columns that the paced solver has begun, on one worker or on all."""
        log = self.folder / "solved.log"
        lines = log.read_text().split("\n")[:-1] if log.exists() else []
        entries = map(json.loads, lines)
        return [column for who, columns in entries if name in (None, who) for column in columns]

    def forget_solved(self):
        (self.folder / "solved.log").unlink(missing_ok=True)

    def job_keys(self):
        return self.redis.keys("codedinv:job*")

    def await_no_jobs(self):
        """A second copy of a panel may yet be written, and is then deleted by its worker."""
        wait_until(lambda: not self.job_keys())

    def idle(self):
        """Say whether no worker has a task. Only heartbeats that are yet to come can show that."""

        def beats():
            return {beat.id: beat for beat in roster.read(self.store).workers}

        def renewed():  # The next may be on its way already.
            return all(
                now.beat > first[key].beat + 1 for key, now in beats().items() if key in first
            )

        queued = any(self.redis.exists(keys.BROKER + keys.queue(key)) for key in beats())
        first = beats()
        if queued or any(beat.tasks for beat in first.values()):
            return False
        wait_until(renewed)
        return not any(beat.tasks for beat in beats().values())
