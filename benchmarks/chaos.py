"""Jobs under seeded random faults, on real workers and a real Redis. None may be wrong or hang.

The solver is paced, so that faults land in the middle of jobs. Every fault leaves one worker alone,
so a `shared` job must finish. A `paper` job may lose all its classes; it must then say so, and
finish when it is resumed.
"""

import os
import random
import sys
import time
from collections import Counter

import click
import numpy as np
from tests.rig import Rig, banded

import codedinv
from benchmarks.common import header, row

WORKERS = 4
HUNG_SECONDS = 90
TIMINGS = {"CODEDINV_SILENCE": "3"}


def damage(rig, rng, pattern):
    if keys := sorted(rig.redis.keys(pattern)):
        key = rng.choice(keys)
        rig.redis.delete(key) if rng.random() < 0.5 else rig.redis.set(
            key, b"junk", xx=True, ex=600
        )


def replace_worker(rig, name):
    rig.kill(name)
    rig.add_worker(name, wait=False)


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


def finish(client, job, resumes):
    """Each fault can cost a `paper` job its last class, also after a resume."""
    try:
        return job.result(timeout=HUNG_SECONDS), "right"
    except codedinv.ClusterError as error:
        if not resumes or "No residue class" not in str(error):
            raise
    result, _ = finish(client, client.job(job.id), resumes - 1)
    return result, "`paper` lost every class, said so, and was right when resumed"


def one_job(rig, rng, number, faults):
    names = rig.resize(WORKERS)
    rig.order(pace=0.005)
    matrix = banded(rng.randrange(200, 400), seed=number)
    scheme = rng.choice(["shared", "shared", "shared", "paper"])
    out = rig.folder / "x.npy" if rng.random() < 0.25 else None
    chosen = rng.sample(sorted(FAULTS), rng.randint(1, 3))
    # A second orchestrator needs the job to be whole in Redis, so that change comes first.
    chosen.sort(key=lambda fault: bool(FAULTS[fault]))
    victims = dict(zip(chosen, rng.sample(names, len(chosen)), strict=True))
    client = codedinv.Client(rig.url)
    try:
        job = client.submit(
            "inv", matrix, solver="paced", scheme=scheme, out=out, stragglers=rng.randrange(3)
        )
        for fault, name in victims.items():
            time.sleep(rng.uniform(0, 0.12))
            faults[fault] += not job.done()
            if FAULTS[fault]:
                FAULTS[fault](rig, rng, name)
            elif not job.done():
                client.close()
                client = codedinv.Client(rig.url)
                job = client.job(job.id) if job._failed() else job
        result, outcome = finish(client, job, resumes=len(victims))
        right = np.allclose(matrix @ result, np.eye(len(result)), rtol=0, atol=1e-10)
        outcome = outcome if right else "WRONG"
    except codedinv.CodedInvError as error:
        print(f"Job {number} ({scheme}, {chosen}): {error}", file=sys.stderr)
        outcome = "HUNG" if isinstance(error, codedinv.JobTimeout) else "FAILED"
    finally:
        client.close()
    if "warm shutdown" in victims:
        rig.workers[victims["warm shutdown"]].wait(HUNG_SECONDS)
    return outcome


@click.command(help=__doc__)
@click.option("--jobs", default=200)
@click.option("--seed", default=0)
def main(jobs, seed):
    os.environ.update(TIMINGS)
    outcomes, faults = Counter({"right": 0, "WRONG": 0, "HUNG": 0, "FAILED": 0}), Counter()
    with Rig() as rig:
        for number in range(jobs):
            outcomes[one_job(rig, random.Random(f"{seed}/{number}"), number, faults)] += 1
    for title, counts in (("Outcome", outcomes), ("Fault that landed during a job", faults)):
        header(title, "Count")
        for pair in counts.most_common():
            row(*pair)
    sys.exit(bool(outcomes["WRONG"] + outcomes["HUNG"] + outcomes["FAILED"]))


if __name__ == "__main__":
    main()
