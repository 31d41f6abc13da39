"""SIMULATED workers under the real collector, and the size at which one Redis is the bottleneck.

Each worker takes 1 + Exp(mean 0.1) for a fair share and, with probability 0.05, 20 times that. The
limit is the total work over the total speed. A fair share is a minute in 24 panels, and a message
takes 2 ms. Redis and the collector are taken to keep up; the last table says how far they do.

The tables `model` and `sizing-N` are a distributed LU and inverse, from upload to download.
`model` repeats the rows of benchmarks.scale_model, against which the simulation is calibrated.
`sizing-N` is of order 100,000, on N machines of up to 1.4 Tflop/s with ample memory. They and the
client have 10 Gbit/s links. A straggler is 20 times slower, or freezes midway.

Name the tables to print, or none for all.
"""

import functools
import math
import time

import click
import numpy as np
from scipy import sparse
from tests.rig import Rig
from tests.simulated_cluster import SimulatedCluster
from tests.simulated_factorisation import Machine, SimulatedFactorisation
from tests.simulated_network import Network

import codedinv
from benchmarks.common import header, row
from codedinv.run.distributed_planning import panel_width
from codedinv_tasks.solvers.distributed_dense.plan import RESULT_WIDTH, FactorPlan

SHARE_SECONDS = 60
PANELS_A_WORKER = 24
DRAWS = {32: 100, 256: 20, 1024: 6}
METHODS = (("paper", 0), ("paper", 1), ("shared", 1))
ORDER, FLOPS, LINK, FAST_STORE = 100_000, 1.4e12, 1.25e9, 2e10
MODEL_ORDER, MODEL_ALONE, TRANSFERS_AN_INVERSE = 6000, 106.0, 22
FLOPS_A_BYTE, MODEL_LATENCY = 15.0, 0.15
"""The latency is fitted to the scale model, whose throttle causes it. Real machines get 1 ms."""
RESULT_COLUMNS = "Time (s)", "Over one", "The store sends, over A", "Those that gave columns"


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


def invert(order, machines, network):
    """Return the simulated cluster, once it has finished an inverse."""
    plan = FactorPlan("lu", order, (*range(0, order, panel_width(order)), order), 8)
    panels = -(-order // RESULT_WIDTH)
    cluster = SimulatedFactorisation(plan, panels, machines, lambda event: [0.002], network)
    assert cluster.run().__class__.__name__ == "Decode"
    return cluster


def results(cluster, alone):
    sent = cluster.links.sent["store"] / (8 * cluster.plan.height**2)
    used = sum(bool(worker.finished) for worker in cluster.workers.values())
    return f"{cluster.now:.4g}", f"{alone / cluster.now:.2f}×", f"{sent:.1f}", used


def model_table():
    free = Network(latency=MODEL_LATENCY, flops_a_byte=FLOPS_A_BYTE)
    speed = 2 * MODEL_ORDER**3 / MODEL_ALONE
    speed *= invert(MODEL_ORDER, [Machine(speed)], free).now / MODEL_ALONE
    rate = 8 * MODEL_ORDER**2 * TRANSFERS_AN_INVERSE / MODEL_ALONE
    links = {"free": (math.inf, math.inf), "free-store": (rate, math.inf), "limited": (rate, rate)}
    header("SIMULATED workers", "Links", "Caches", *RESULT_COLUMNS)
    rows = [(8, "free", False), (8, "free-store", False)]
    rows += [(workers, "limited", caches) for caches in (False, True) for workers in (4, 8)]
    for workers, name, caches in rows:
        network = Network(*links[name], caches, free.latency, free.flops_a_byte)
        cluster = invert(MODEL_ORDER, [Machine(speed)] * workers, network)
        row(workers, name, "yes" if caches else "no", *results(cluster, MODEL_ALONE))


def sizing_table(count):
    alone = invert(ORDER, [Machine(FLOPS)], Network(flops_a_byte=FLOPS_A_BYTE)).now
    print(f"One machine takes {alone:,.0f} s.")
    header("SIMULATED machines", "Store (GB/s)", "Caches", "Stragglers", *RESULT_COLUMNS)
    rng = np.random.default_rng(count)
    machines = [Machine(FLOPS / (1 + delay)) for delay in rng.exponential(0.05, count)]

    def run(store, caches, stragglers=0):
        network = Network(LINK, store, caches, 1e-3, FLOPS_A_BYTE)
        cluster = invert(ORDER, machines, network)
        form = count, f"{store / 1e9:g}", "yes" if caches else "no", stragglers
        row(*form, *results(cluster, alone))
        return cluster.now

    run(LINK, False)
    run(FAST_STORE, False)
    healthy, victims = run(LINK, True), rng.choice(count, -(-count // 16), replace=False)
    for turn, number in enumerate(victims):
        if turn % 2:
            machines[number].speed /= 20
        else:
            machines[number].stop = rng.uniform(0.2, 0.8) * healthy
    run(LINK, True, len(victims))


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


def schemes_table():
    header("N", "Draws", "No code", "paper", "shared", "Its `work_ratio`", "Its µs an event")
    for workers, draws in DRAWS.items():
        runs = [simulate(workers, *method) for method in METHODS]
        _, work, seconds = runs[-1]
        ratios = (f"{ratio:.2f}" for ratio, _, _ in runs)
        row(f"{workers:,}", draws, *ratios, f"{work:.3f}", f"{1e6 * seconds:.1f}")


TABLES = {
    "schemes": schemes_table,
    "model": model_table,
    **{f"sizing-{count}": functools.partial(sizing_table, count) for count in (8, 32, 128)},
    "redis": measure_redis,
}


@click.command(help=__doc__)
@click.argument("tables", nargs=-1, type=click.Choice(TABLES))
def main(tables):
    for name in tables or TABLES:
        TABLES[name]()


if __name__ == "__main__":
    main()
