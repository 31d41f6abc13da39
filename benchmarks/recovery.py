"""How soon a worker is free after a cancel, and how long a failover holds a job up.

The factorisations are real. The failover needs Debian's ``redis-server``, and its solver is paced.
"""

import contextlib
import json
import shutil
import signal
import time

import click
import numpy as np
import redis
from scipy import sparse
from tests.rig import Rig, assert_inverse, banded, free_port, wait_until

import codedinv
from benchmarks.common import describe_machine, header, row
from codedinv.local.cluster import start_worker
from codedinv.local.supervisor import Supervisor

HEAD_START_SECONDS = 6
DOWN_AFTER_SECONDS = 2


def freeing():
    rng = np.random.default_rng(0)
    scattered = sparse.random_array((20_000, 20_000), density=3e-4, rng=rng)
    matrices = {
        "Dense LU, n=10,000": rng.standard_normal((10_000, 10_000), np.float32),
        "SuperLU, random, n=20,000": sparse.csc_array(scattered + 3 * sparse.eye_array(20_000)),
    }
    small = banded(50).toarray()
    header("Factorisation", "Ended by", "Seconds until the next job's result", "Process replaced")
    with Rig(1) as rig, codedinv.Client(rig.url) as client:
        (worker,) = rig.workers
        for name, matrix in matrices.items():
            for how in ("cancel", "timeout"):
                solving = rig.child(worker)
                timeout = HEAD_START_SECONDS if how == "timeout" else None
                job = client.submit("inv", matrix, columns=[0], solver="direct", timeout=timeout)
                with contextlib.suppress(codedinv.JobTimeout):
                    job.result(None if timeout else HEAD_START_SECONDS)
                    raise AssertionError("the factorisation was too short to interrupt")
                start = time.perf_counter()
                if how == "cancel":
                    job.cancel()
                assert_inverse(small, client.inv(small))
                seconds = time.perf_counter() - start
                row(name, how, f"{seconds:.1f}", "no" if solving.is_running() else "yes")


def replicated_redis(supervisor):
    """Start a primary, a replica and three Sentinels. Return the primary and their URL."""
    program, (primary, replica) = shutil.which("redis-server"), (free_port(), free_port())
    servers = {}
    for port, role in ((primary, ""), (replica, f"--replicaof 127.0.0.1 {primary}")):
        options = f"--bind 127.0.0.1 --port {port} --dbfilename {port}.rdb {role}".split()
        quick = ("--save", "", "--repl-diskless-sync-delay", "0")
        servers[port] = supervisor.start(str(port), [program, *options, *quick])
    wait_until(lambda: "sync: Finished with success" in supervisor.log(str(replica)))
    sentinels = [free_port() for _ in range(3)]
    for port in sentinels:
        settings = supervisor.folder / f"{port}.conf"
        settings.write_text(
            f"bind 127.0.0.1\nport {port}\nsentinel monitor main 127.0.0.1 {primary} 2\n"
            f"sentinel down-after-milliseconds main {1000 * DOWN_AFTER_SECONDS}\n"
            "sentinel failover-timeout main 10000\n"
        )
        supervisor.start(str(port), [program, str(settings), "--sentinel"])
    for port in sentinels:
        wait_until(lambda port=port: supervisor.log(str(port)).count("+sentinel ") == 2)
    places = ",".join(f"127.0.0.1:{port}" for port in sentinels)
    return servers[primary], replica, f"redis+sentinel://{places}/main"


def failover():
    matrix = banded(600)
    header("The primary is", "Seconds for the job", "Seconds until Sentinel promoted the replica")
    for fault, number in (("healthy", 0), ("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
        with contextlib.closing(Supervisor()) as supervisor:
            primary, replica, url = replicated_redis(supervisor)
            (supervisor.folder / "orders.json").write_text(json.dumps({"*": {"pace": 0.01}}))
            for name in "01":
                start_worker(supervisor, name, url, 1, {"RIG_WORKER": name})
            with codedinv.Client(url) as client, redis.Redis("127.0.0.1", replica) as heir:
                wait_until(lambda client=client: len(client.workers()) == 2)
                job = client.submit("inv", matrix, solver="paced")
                time.sleep(1)
                primary.send_signal(number)
                harmed = time.perf_counter()
                wait_until(lambda h=heir, number=number: not number or h.info()["role"] == "master")
                promoted = f"{time.perf_counter() - harmed:.1f}" if number else ""
                assert_inverse(matrix, job.result())
                row(fault, f"{job.report.seconds:.1f}", promoted)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["freeing", "failover"]))
def main(parts):
    describe_machine()
    for part in (freeing, failover):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main()
