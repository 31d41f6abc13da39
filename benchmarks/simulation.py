"""SIMULATED workers under the real collector, and the size at which one Redis is the bottleneck.

Each worker takes 1 + Exp(mean 0.1) for a fair share and, with probability 0.05, 20 times that. The
limit is the total work over the total speed. A fair share is a minute in 24 panels, and a message
takes 2 ms. Redis and the collector are taken to keep up; the last table says how far they do.

The second table is a distributed LU and inverse of order 100,000. A worker does up to 50 Gflop/s
and has a 10 Gbit/s link. With stragglers, 5% of the workers are 20 times slower, or freeze midway.
"""

import time

import click
import numpy as np
from scipy import sparse
from tests.rig import Rig
from tests.simulated_cluster import SimulatedCluster
from tests.simulated_factorisation import Machine, Network, SimulatedFactorisation

import codedinv
from benchmarks.common import header, row
from codedinv.run.distributed_planning import panel_width
from codedinv_tasks.solvers.distributed_dense.plan import RESULT_WIDTH, FactorPlan

SHARE_SECONDS = 60
PANELS_A_WORKER = 24
DRAWS = {32: 100, 256: 20, 1024: 6}
METHODS = (("paper", 0), ("paper", 1), ("shared", 1))
ORDER, FLOPS, LINK, STORES = 100_000, 5e10, 1.25e9, (2e10, 2e11)


def simulate(workers, scheme, stragglers):
    rng = np.random.default_rng(workers)
    times, limits, work, seconds, events = [], [], [], 0.0, 0
    for _ in range(DRAWS[workers]):
        shares = (1 + rng.exponential(0.1, workers)) * np.where(rng.random(workers) < 0.05, 20, 1)
        panels = workers * PANELS_A_WORKER
        paces = (shares * SHARE_SECONDS / PANELS_A_WORKER).tolist()
        cluster = SimulatedCluster(scheme, paces, stragglers, panels, lambda message: [0.002])
        assert cluster.run().__class__.__name__ == "Decode"
        times.append(cluster.now / SHARE_SECONDS)
        limits.append(workers / (1 / shares).sum())
        work.append(cluster.claims / panels)
        seconds, events = seconds + cluster.collector_seconds, events + cluster.events
    return np.mean(times) / np.mean(limits), np.mean(work), seconds / events


def simulate_factorisation(workers, store, stragglers):
    """Return the seconds of the factorisation and of the whole inverse, and of a perfect split."""
    rng = np.random.default_rng(workers)
    speeds = FLOPS / (1 + rng.exponential(0.1, workers))
    machines = [Machine(speed) for speed in speeds]
    limit = 2 * ORDER**3 / speeds.sum()
    for number in rng.choice(workers, round(0.05 * workers), replace=False) if stragglers else ():
        if number % 2:
            machines[number].speed /= 20
        else:
            machines[number].stop = rng.uniform(0, limit)
    plan = FactorPlan("lu", ORDER, (*range(0, ORDER, panel_width(ORDER)), ORDER), 8)
    panels, network = -(-ORDER // RESULT_WIDTH), Network(LINK, store)
    cluster = SimulatedFactorisation(plan, panels, machines, lambda event: [0.002], network)
    assert cluster.run().__class__.__name__ == "Decode"
    return cluster.factorised, cluster.now, limit


def factorisation_table():
    columns = "Factorised (s)", "Inverse (s)", "With stragglers (s)", "Perfect split (s)"
    header("N", "Store (GB/s)", *columns)
    for workers in (32, 64, 128, 256, 1024):
        for store in STORES:
            factorised, healthy, limit = simulate_factorisation(workers, store, False)
            troubled = simulate_factorisation(workers, store, True)[1]
            times = (f"{seconds:,.0f}" for seconds in (factorised, healthy, troubled, limit))
            row(f"{workers:,}", f"{store / 1e9:g}", *times)


def measure_redis():
    """Time real jobs whose solving is nearly free, and charge the server's CPU time to them."""
    header("Measured on real jobs", "Redis alone", "One orchestrator")
    with Rig(2) as rig, codedinv.Client(rig.url) as client:

        def cpu_seconds(order, jobs):
            def now():
                info = rig.redis.info("cpu")
                return np.array([info["used_cpu_sys"] + info["used_cpu_user"], time.process_time()])

            before, panels = now(), 0
            for _ in range(jobs):
                job = client.submit("inv", sparse.eye_array(order), solver="paced")
                job.result()
                panels += sum(s.kind == "panel" for w in job.report.workers for s in w.spans)
            return now() - before, panels

        cpu_seconds(6000, 1)
        seconds, _ = cpu_seconds(6000, 5)
        row("Result bytes a CPU second", *(f"{5 * 8 * 6000**2 / s / 1e9:.2f} GB" for s in seconds))
        seconds, panels = cpu_seconds(48, 50)
        row("Tiny panels a CPU second", *(f"{panels / s:,.0f}" for s in seconds))


@click.command(help=__doc__)
def main():
    header("N", "Draws", "No code", "paper", "shared", "Its `work_ratio`", "Its µs an event")
    for workers, draws in DRAWS.items():
        results = [simulate(workers, *method) for method in METHODS]
        _, work, seconds = results[-1]
        ratios = (f"{ratio:.2f}" for ratio, _, _ in results)
        row(f"{workers:,}", draws, *ratios, f"{work:.3f}", f"{1e6 * seconds:.1f}")
    factorisation_table()
    measure_redis()


if __name__ == "__main__":
    main()
