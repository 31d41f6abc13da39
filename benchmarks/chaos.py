"""Jobs under seeded random faults, on real workers and a real Redis. None may be wrong or hang.

Sparse jobs use a paced solver, so that faults land in their middle. With --dense the numerics are
real: a distributed LU, Cholesky, Gram matrix or TSQR. --caches is the same on workers with caches,
which are harmed too. One of these workers has no cache, and one a cache that is too small.

Each fault comes when a random share of the job is done, from none to nearly all. The faults leave
one worker alone, so a `shared` job must finish. A `paper` job may lose all its classes; it must
then say so, and finish when it is resumed.
"""

import contextlib
import itertools
import json
import math
import os
import random
import sys
import time
from collections import Counter
from pathlib import Path

import click
import numpy as np
import psutil
import redis
from tests.rig import Rig, banded

import codedinv
from benchmarks.common import header, row
from codedinv.run import distributed_planning
from codedinv_tasks.store import codec

WORKERS = 4
HUNG_SECONDS = 90
LONGEST_WAIT = 10
THIRDS = ("first", "second", "last")
TIMINGS = {"CODEDINV_SILENCE": "3"}
STEP_HOOKS = Path(__file__).resolve().parents[1] / "tests" / "faults" / "step_hooks"


def damage(rig, rng, pattern):
    if keys := sorted(rig.redis.keys(pattern)):
        key = rng.choice(keys)
        rig.redis.delete(key) if rng.random() < 0.5 else rig.redis.set(
            key, b"junk", xx=True, ex=600
        )


def replace_worker(rig, name):
    rig.kill(name)
    rig.add_worker(name, flags=CACHE_FLAGS[name] if rig.caches else None, wait=False)


def restart_from_snapshot(rig):
    rig.redis.save()
    time.sleep(0.1)
    rig.restart_server()


FAULTS = {
    "freeze a worker": lambda rig, rng, name: rig.freeze(name),
    "freeze and thaw": lambda rig, rng, name: (rig.freeze(name), time.sleep(0.2), rig.thaw(name)),
    "kill a worker": lambda rig, rng, name: rig.kill(name),
    "restart a worker": lambda rig, rng, name: replace_worker(rig, name),
    "kill a solving process": lambda rig, rng, name: rig.child(name).kill(),
    "warm shutdown": lambda rig, rng, name: rig.workers[name].terminate(),
    "slow a worker 30×": lambda rig, rng, name: rig.order({name: {"pace": 0.15}}, pace=0.005),
    "drop connections": lambda rig, rng, name: rig.redis.client_kill_filter(_type="normal"),
    "restart Redis empty": lambda rig, rng, name: rig.restart_server(),
    "restart Redis from a snapshot": lambda rig, rng, name: restart_from_snapshot(rig),
    "damage the matrix": lambda rig, rng, name: damage(rig, rng, "codedinv:matrix:*:[0-9]"),
    "damage a panel": lambda rig, rng, name: damage(rig, rng, "codedinv:job:*:chunk:*"),
    "change orchestrator": None,
}
DENSE_FAULTS = {
    **{fault: harm for fault, harm in FAULTS.items() if "slow" not in fault},
    "damage a step": lambda rig, rng, name: damage(rig, rng, "codedinv:matrix:*:factors:*:*-0"),
    "freeze until others take over": lambda rig, rng, name: (
        rig.freeze(name),
        time.sleep(0.6),
        rig.thaw(name),
    ),
}


def corrupt_cache(rig, name):
    """Turn every slice of a step that a worker's cache holds into other bytes of that length."""
    if not (worker := rig.heartbeat(name)) or not worker.cache:
        return
    cache = redis.Redis(
        worker.cache.host, worker.cache.port, password=worker.cache.password, protocol=2
    )
    with cache, contextlib.suppress(redis.RedisError):
        for log in rig.redis.scan_iter("codedinv:matrix:*:factors:*", _type="list"):
            for entry in rig.redis.lrange(log, 0, -1):
                step = codec.peek(entry.split(b" ", 2)[2])
                for part, placements in enumerate(step["cached"]):
                    for _, index, offset, size, _ in placements:
                        key = f"{log.decode()}:{step['attempt']}:{part}-{index}@{offset}"
                        cache.set(key, os.urandom(size), xx=True)


def signal_cache(rig, name, action):
    with contextlib.suppress(StopIteration, psutil.NoSuchProcess):
        getattr(rig.cache(name), action)()


def stop_next_writer(rig, signal):
    """Stop the writer of the next step when that is in the caches, and not yet in the store."""
    fault = {"step": "any", "moment": "during", "signal": signal}
    (rig.folder / "fault.new").write_text(json.dumps(fault))
    (rig.folder / "fault.new").replace(rig.folder / "fault.json")


CACHE_FAULTS = {
    "kill a cache": lambda rig, rng, name: signal_cache(rig, name, "kill"),
    "freeze a cache": lambda rig, rng, name: signal_cache(rig, name, "suspend"),
    "freeze a worker and its cache": lambda rig, rng, name: (
        signal_cache(rig, name, "suspend"),
        rig.freeze(name),
    ),
    "corrupt a cache": lambda rig, rng, name: corrupt_cache(rig, name),
    "stop a writer between the caches and the store": lambda rig, rng, name: stop_next_writer(
        rig, rng.choice(["SIGKILL", "SIGSTOP"])
    ),
}
CACHE_FLAGS = {
    "a": ("--cache-bind", "127.0.0.1"),
    "b": ("--cache-bind", "127.0.0.1"),
    "c": ("--cache-bind", "127.0.0.1"),
    "small": ("--cache-bind", "127.0.0.1", "--cache-size", "6M"),
    "none": (),
}


def restore_caches(rig):
    """Start the workers of `CACHE_FLAGS` that are missing or have lost their caches."""
    (rig.folder / "fault.json").unlink(missing_ok=True)
    for name, flags in CACHE_FLAGS.items():
        if name in rig.workers:
            try:
                is_whole = rig.workers[name].poll() is None
                if is_whole and flags:
                    rig.cache(name).resume()
                    is_whole = rig.cache(name).status() != psutil.STATUS_ZOMBIE
            except StopIteration:
                is_whole = False
            if is_whole:
                continue
            rig.kill(name)
        rig.add_worker(name, flags=flags, wait=False)
    return rig.resize(len(CACHE_FLAGS))


def share_done(job):
    """Count the factorisation as the first half of a job, if it is distributed."""
    progress = job._runner.progress
    shares = [(progress.done + progress.solving) / progress.total]
    if progress.steps:
        shares.append(progress.steps[0] / progress.steps[1])
    return sum(shares) / len(shares)


def dense_job(rng, number):
    """Return an operation, and a matrix for one of the four methods."""
    method, order = rng.choice(["lu", "lu", "cholesky", "gram", "tsqr"]), rng.randrange(900, 1300)
    shape = (order, order) if method in ("lu", "cholesky") else (8 * order, order // 4)
    parts = np.random.default_rng(number).normal(size=(2, *shape))
    matrix = parts[0] + 1j * parts[1] if rng.random() < 0.2 else parts[0]
    if method == "cholesky":
        matrix = matrix + matrix.conj().T + 5 * order**0.5 * np.eye(order)
    elif method == "tsqr":
        matrix[:, 0] = matrix[:, 1] + 1e-3 * matrix[:, 0]
    return "inv" if shape[0] == order else "pinv", np.array(matrix, order=rng.choice("CF"))


def is_right(matrix, result):
    if not isinstance(matrix, np.ndarray):
        return np.allclose(matrix @ result, np.eye(len(result)), rtol=0, atol=1e-10)
    vectors = np.random.default_rng(0).normal(size=(len(matrix), 3))
    normal = matrix.conj().T @ (matrix @ (result @ vectors) - vectors)
    return np.abs(normal).max() < 1e-8 * np.abs(matrix.conj().T @ vectors).max()


def finish(client, job, resumes):
    """Each fault can cost a `paper` job its last class, also after a resume."""
    try:
        result = job.result(timeout=HUNG_SECONDS)
        cached = any(worker.usage and worker.usage.from_caches for worker in job.report.workers)
        return result, "right, and read from caches" if cached else "right"
    except codedinv.ClusterError as error:
        if not resumes or "No residue class" not in str(error):
            raise
    result, _ = finish(client, client.job(job.id), resumes - 1)
    return result, "`paper` lost every class, said so, and was right when resumed"


def one_job(rig, rng, number, faults, dense):
    names = restore_caches(rig) if rig.caches else rig.resize(WORKERS)
    rig.order(pace=0.005)
    if dense:
        (operation, matrix), solver = dense_job(rng, number), "auto"
        scheme = "paper" if rig.caches and rng.random() < 0.1 else "shared"
    else:
        operation, matrix, solver = "inv", banded(rng.randrange(200, 400), seed=number), "paced"
        scheme = rng.choice(["shared", "shared", "shared", "paper"])
    harms = DENSE_FAULTS if dense else FAULTS
    out = rig.folder / "x.npy" if rng.random() < 0.25 else None
    chosen = rng.sample(sorted(harms), rng.randint(0, 2) if rig.caches else rng.randint(1, 3))
    if rig.caches:
        harms = harms | CACHE_FAULTS
        chosen += rng.sample(sorted(CACHE_FAULTS), 1 if len(chosen) == 2 else rng.randint(1, 2))
        rng.shuffle(chosen)
    # A second orchestrator needs the job to be whole in Redis, so that change comes first.
    chosen.sort(key=lambda fault: bool(harms[fault]))
    victims = dict(zip(chosen, rng.sample(names, len(chosen)), strict=True))
    client = codedinv.Client(rig.url)
    try:
        job = client.submit(
            operation, matrix, solver=solver, scheme=scheme, out=out, stragglers=rng.randrange(3)
        )
        moments = sorted(rng.uniform(-0.1, 0.95) for _ in victims)
        for (fault, name), moment in zip(victims.items(), moments, strict=True):
            # An earlier fault may have stopped the job, so that only a resume would move it on.
            deadline = time.monotonic() + LONGEST_WAIT
            while share_done(job) < moment and not job.done() and time.monotonic() < deadline:
                time.sleep(0.002)
            if not job.done():
                faults[fault] += 1
                faults["(any, in the " + THIRDS[min(2, int(3 * share_done(job)))] + " third)"] += 1
            if harms[fault]:
                # A writer that was stopped may have been this one.
                with contextlib.suppress(ProcessLookupError, psutil.NoSuchProcess):
                    if rig.workers[name].poll() is None:
                        harms[fault](rig, rng, name)
            elif not job.done():
                client.close()
                client = codedinv.Client(rig.url)
                job = client.job(job.id) if job._failed() else job
        result, outcome = finish(client, job, resumes=len(victims))
        outcome = outcome if is_right(matrix, result) else "WRONG"
    except codedinv.CodedInvError as error:
        print(f"Job {number} ({scheme}, {chosen}): {error}", file=sys.stderr)
        outcome = "HUNG" if isinstance(error, codedinv.JobTimeout) else "FAILED"
    finally:
        client.close()
    if "warm shutdown" in victims:
        leaver = rig.workers[victims["warm shutdown"]]
        with contextlib.suppress(ProcessLookupError):
            rig.thaw(victims["warm shutdown"])
        leaver.wait(HUNG_SECONDS)
    return outcome


@click.command(help=__doc__)
@click.option("--jobs", default=200)
@click.option("--seed", default=0)
@click.option("--dense", is_flag=True)
@click.option("--caches", is_flag=True)
@click.option("--minutes", default=math.inf, help="Begin no job after so long.")
def main(jobs, seed, dense, caches, minutes):
    dense, deadline = dense or caches, time.monotonic() + 60 * minutes
    distributed_planning._LEAST_FLOPS = 0  # so that matrices of this size are shared
    os.environ.update(TIMINGS)
    outcomes, faults = Counter({"right": 0, "WRONG": 0, "HUNG": 0, "FAILED": 0}), Counter()
    # The hooks let passes as narrow as these begin early.
    hooked = {**TIMINGS, "PYTHONPATH": os.pathsep.join([str(STEP_HOOKS), *filter(None, sys.path)])}
    with Rig(settings=hooked, caches=caches) if dense else Rig() as rig:
        for number in itertools.takewhile(lambda _: time.monotonic() < deadline, range(jobs)):
            outcomes[one_job(rig, random.Random(f"{seed}/{number}"), number, faults, dense)] += 1
    for title, counts in (("Outcome", outcomes), ("Fault that landed during a job", faults)):
        header(title, "Count")
        for pair in counts.most_common():
            row(*pair)
    sys.exit(bool(outcomes["WRONG"] + outcomes["HUNG"] + outcomes["FAILED"]))


if __name__ == "__main__":
    main()
