"""Stragglers among real Celery and Dask workers, with a solver that SLEEPS.

Two cores cannot run eight busy workers, so the solver sleeps for a set time a column. Everything
else is real: processes, Redis, panels, checks and signals. Frozen workers get SIGSTOP just before
the job is submitted. The limit is the total work over the live workers' speed.

By default Dask waits five minutes for a frozen worker. Here it has the shortest wait that it
allows, ten heartbeats, after which it restarts that worker.
"""

import os
import signal
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import click
import dask
import distributed
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from tests.rig import Rig

import codedinv
from benchmarks.common import dask_client, header, row

ORDER = 1536
SHARE_SECONDS = 5.0
"""A healthy worker's time for a fair share of the columns."""
PANELS_A_WORKER = 24
GIVE_UP = 4.0
"""A job that takes this many times the limit is cancelled."""
METHODS = {
    "No code": {"scheme": "paper", "stragglers": 0},
    "paper": {"scheme": "paper", "stragglers": 1},
    "shared": {"scheme": "shared", "stragglers": 1},
    "Dask": None,
}


def cases(workers):
    """Give each case's slowness for every worker. A frozen worker's is infinite."""
    healthy = np.ones(workers)

    def with_(slowness, *victims):
        return np.where(np.isin(range(workers), victims), slowness, healthy)

    return {
        "Healthy": healthy,
        "One frozen": with_(np.inf, 0),
        "A group frozen": with_(np.inf, 0, workers // 2),
        "One 20× slow": with_(20, 0),
        "Mixed speeds": np.random.default_rng(0).permutation(np.geomspace(0.5, 3, workers)),
    }


@contextmanager
def frozen(pids, stop):
    for pid in pids:
        stop(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            with suppress(ProcessLookupError):
                stop(pid, signal.SIGCONT)


def ours(rig, client, paces, limit, options):
    rig.resize(len(paces))
    workers = client.workers()
    named = list(zip(workers, paces, strict=True))
    rig.order({w.name.split("@")[0]: {"pace": min(pace, 1.0)} for w, pace in named})
    diagonal = np.random.default_rng().uniform(1, 2, ORDER)
    with frozen([w.pid for w, pace in named if pace == np.inf], os.killpg):
        job = client.submit("inv", sparse.diags_array(diagonal), solver="paced", **options)
        try:
            inverse = job.result(timeout=GIVE_UP * limit)
        except codedinv.JobTimeout:
            job.cancel()
            return np.inf, None
        except codedinv.ClusterError:
            return np.nan, None
    np.testing.assert_allclose(inverse, np.diag(1 / diagonal))
    return job.report.seconds, job.report.work_ratio


def paced_panel(first, diagonal, width, paces):
    until = time.monotonic() + paces[distributed.get_worker().name] * width
    panel = np.eye(ORDER, width, -first) / diagonal[:, None]
    time.sleep(max(0, until - time.monotonic()))
    return panel


def by_dask(client, paces, limit):
    pids = dict(client.run(lambda dask_worker: (dask_worker.name, os.getpid())).values())
    width = ORDER // (len(paces) * PANELS_A_WORKER)
    diagonal = np.random.default_rng().uniform(1, 2, ORDER)
    restarted = np.where(paces == np.inf, paces.min(), paces)
    arguments = {"diagonal": diagonal, "width": width, "paces": restarted.tolist()}
    with frozen([pids[number] for number in np.flatnonzero(paces == np.inf)], os.kill):
        start = time.perf_counter()
        panels = client.map(paced_panel, range(0, ORDER, width), pure=False, **arguments)
        try:
            distributed.wait(panels, timeout=GIVE_UP * limit)
        except TimeoutError:
            client.cancel(panels)
            return np.inf, None
        inverse = np.hstack(client.gather(panels))
        seconds = time.perf_counter() - start
    np.testing.assert_allclose(inverse, np.diag(1 / diagonal))
    return seconds, None


def by_new_dask_cluster(paces, limit):
    """Each case has a cluster of its own, since a restarted worker does not always come back."""
    impatient = dask.config.set({"distributed.scheduler.worker-ttl": "1s"})
    with impatient, dask_client(len(paces), silence_logs=50) as client:
        by_dask(client, np.zeros(len(paces)), 60)
        return by_dask(client, paces, limit)


def measure(workers, methods):
    """Return (time over the limit, work ratio) by case and method."""
    pace, results = SHARE_SECONDS * workers / ORDER, {}

    def each_case(method, run, *options):
        for case, slowness in cases(workers).items():
            limit = ORDER / (1 / (pace * slowness)).sum()
            seconds, work = run(pace * slowness, limit, *options)
            results[case, method] = seconds / limit, work

    with Rig(workers) as rig, codedinv.Client(rig.url) as client:
        # Each worker has to load its kernels before it counts as warm.
        warm_up = sparse.kronsum(
            *[sparse.diags_array([-1, 4j, -1], offsets=[-1, 0, 1], shape=(110, 110))] * 2
        )
        client.inv_diagonal(warm_up, scheme="paper", stragglers=0)
        for method in methods:
            if METHODS[method]:
                each_case(method, lambda *rest: ours(rig, client, *rest), METHODS[method])
    if "Dask" in methods:
        each_case("Dask", by_new_dask_cluster)
    return results


def text(ratio):
    return "fails" if np.isnan(ratio) else f"> {GIVE_UP:g}" if ratio == np.inf else f"{ratio:.2f}"


def draw(results, path):
    figure = Figure(figsize=(10, 3.6), dpi=120, layout="constrained")
    colours = dict(zip(METHODS, ("#bbbbbb", "#ddaa33", "#4477aa", "#aa4499"), strict=True))
    panes = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (workers, found) in zip(panes, results.items(), strict=True):
        names = list(cases(workers))
        for place, method in enumerate(METHODS):
            ratios = [found[case, method][0] for case in names]
            heights = np.nan_to_num(ratios, nan=GIVE_UP, posinf=GIVE_UP)
            at = np.arange(len(names)) + 0.21 * (place - 1.5)
            bars = axes.bar(at, heights, 0.2, label=method, color=colours[method])
            axes.bar_label(bars, list(map(text, ratios)), fontsize=7, rotation=90, padding=2)
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set_xticks(range(len(names)), names, fontsize=8)
        axes.set(title=f"{workers} workers, with a solver that sleeps", ylim=(0, GIVE_UP + 0.6))
        axes.spines[["top", "right"]].set_visible(False)
    panes[0].set_ylabel("time over the limit (lower is better)")
    figure.legend(
        *panes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path)


@click.command(help=__doc__)
@click.option("--workers", "sizes", multiple=True, default=(8,))
@click.option("--method", "methods", multiple=True, default=tuple(METHODS))
@click.option("--chart", type=Path)
def main(sizes, methods, chart):
    header("N", "Case", *methods, "`work_ratio` of shared")
    results = {}
    for workers in sizes:
        found = results[workers] = measure(workers, methods)
        for case in cases(workers):
            work = found.get((case, "shared"), (None, None))[1]
            row(workers, case, *(text(found[case, m][0]) for m in methods), work and f"{work:.3f}")
    if chart:
        draw(results, chart)


if __name__ == "__main__":
    main()
