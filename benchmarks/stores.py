"""Dense inverses from file to file through each data store.

Every job is a real `codedinv inv a.npy -o x.npy` on fresh one-thread workers, with s=1 and checking
on. Memory is read from /proc, so this needs Linux.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import psutil
from scipy import sparse
from scipy.linalg import lapack

import codedinv
from benchmarks.common import describe_machine, header, row, timed, verify

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from data_cluster import DataCluster
from rig import Rig

BROKER_CAP = 64 * 10**6


@dataclass(frozen=True)
class Run:
    seconds: float
    worker: int
    """The most that any solving process grew."""
    orchestrator: int
    """Its peak of anonymous memory, which leaves out the pages of the mapped input."""
    orchestrator_cpu: float


def save_matrix(path, order):
    matrix = np.lib.format.open_memmap(path, "w+", np.float64, (order, order))
    rng = np.random.default_rng(0)
    for start in range(0, order, 500):
        rng.standard_normal(out=matrix[start : start + 500])
    matrix.flush()
    return path


def save_gram_matrix(path, items):
    """Save XᵀX + 100 I in float32, for the clicks X of users who favour the popular items."""
    rng, users, each = np.random.default_rng(0), 2 * items, 60
    popularity = 1 / (50 + np.arange(items))
    chosen = rng.choice(items, users * each, p=popularity / popularity.sum())
    entries = np.ones(len(chosen), np.float32), (np.repeat(np.arange(users), each), chosen)
    clicks = sparse.csc_array(entries, (users, items)).sign()
    gram = np.lib.format.open_memmap(path, "w+", np.float32, (items, items))
    for start in range(0, items, 1000):
        gram[start : start + 1000] = (clicks[:, start : start + 1000].T @ clicks).toarray()
    gram[np.diag_indices(items)] += 100
    gram.flush()
    return path


def status_bytes(pid, field):
    with contextlib.suppress(OSError, TypeError):
        return 1024 * int(
            re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
        )
    return 0


def traffic(server):
    stats = server.info("stats")
    return stats["total_net_input_bytes"] + stats["total_net_output_bytes"]


@contextlib.contextmanager
def workers_on(data_url, count, memory):
    with Rig(count, {"CODEDINV_DATA_URL": data_url, "CODEDINV_MEMORY": memory}) as rig:
        with codedinv.Client(rig.url, data_url=data_url) as client:
            client.inv(np.eye(400) + 1)
        rig.redis.config_set("maxmemory", BROKER_CAP if data_url else 0)
        # A new worker loads its compiled loops in the background, and that is no growth by a job.
        for name in rig.workers:
            while rig.child(name).cpu_percent(0.5) > 2:
                pass
        yield rig


def invert(rig, source, *flags, tolerance=1e-7):
    """Run the command and verify its result."""
    out = source.with_name("x.npy")
    command = [sys.executable, "-m", "codedinv", "inv", source, "-o", out, "--url", rig.url]
    command += flags
    children = [rig.child(name).pid for name in rig.workers]
    before = dict(zip(children, (status_bytes(pid, "VmRSS") for pid in children), strict=True))
    own = cpu = 0
    began = time.perf_counter()
    with psutil.Popen(command, env={**os.environ, **rig.settings}, stderr=subprocess.PIPE) as job:
        while job.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.02)
            own, cpu = max(own, status_bytes(job.pid, "RssAnon")), sum(job.cpu_times()[:2])
        seconds = time.perf_counter() - began
        assert job.wait() == 0, job.stderr.read().decode()
    growth = max(status_bytes(pid, "VmHWM") - before[pid] for pid in children)
    verify(np.load(source, mmap_mode="r"), np.load(out, mmap_mode="r"), tolerance)
    out.unlink()
    return Run(seconds, growth, own, cpu)


def megabytes(size):
    return f"{size / 1e6:,.0f}"


@click.group()
@click.option("--folder", type=click.Path(exists=True), help="For the files and the data folder.")
@click.pass_context
def main(context, folder):
    describe_machine()
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory(dir=folder)))


@main.command()
@click.option("--order", default=8000)
@click.option("--memory", default="200M")
@click.pass_obj
def capped(folder, order, memory):
    """Four workers that cannot hold A, and a broker of 64 MB."""
    source = save_matrix(folder / "a.npy", order)
    memories = ("Worker's growth (MB)", "Orchestrator (MB)", "Broker's peak (MB)")
    header("Store", "Time (s)", *memories, "Through the broker (MB)", "Orchestrator's CPU (s)")

    def measure(name, data_url, nodes=()):
        with workers_on(data_url, 4, memory) as rig:
            servers = [rig.redis, *(node.redis for node in nodes)]
            before = list(map(traffic, servers))
            run = invert(rig, source)
            moved = np.subtract(list(map(traffic, servers)), before)
            sizes = (run.worker, run.orchestrator, rig.redis.info("memory")["used_memory_peak"])
            cells = map(megabytes, (*sizes, moved[0]))
            row(name, f"{run.seconds:.1f}", *cells, f"{run.orchestrator_cpu:.1f}")
        return moved

    measure("Folder", f"file://{folder}/data")
    with DataCluster() as cluster:
        moved = measure("Cluster of three", cluster.url, cluster.nodes)
    measure("The broker, with no cap", "")
    broker, *nodes = (f"{share:.2%}" for share in moved / moved.sum())
    print(
        f"\nWith the cluster, {moved.sum() / 1e9:.2f} GB moved, {moved.sum() / (8 * order**2):.1f} "
        f"times A: {', '.join(nodes)} through the nodes, and {broker} through the broker."
    )
    with workers_on("", 1, "100G") as rig, codedinv.Client(rig.url) as client:
        rig.redis.config_set("maxmemory", BROKER_CAP)
        try:
            client.submit("inv", np.load(source, mmap_mode="r")).cancel()
        except codedinv.ClusterError as refusal:
            print(f"The broker, with the cap: {refusal}")


@main.command()
@click.option("--order", default=20_000)
@click.option("--memory", default="500M")
@click.pass_obj
def ease(folder, order, memory):
    """The inverse of an EASE recommender in single precision, on two workers, against LAPACK."""
    source = save_gram_matrix(folder / "a.npy", order)
    header("Method", "Time (s)", "Over LAPACK's", "Growth of a process (MB)", "Orchestrator (MB)")
    matrix = np.load(source).T

    def in_place():
        lower = lapack.spotrf(matrix, lower=True, overwrite_a=True, clean=False)[0]
        return lapack.spotri(lower, lower=True, overwrite_c=True)[0]

    peer, lower = timed(in_place)
    assert np.shares_memory(lower, matrix)
    assert abs(np.load(source, mmap_mode="r")[0] @ lower[:, 0] - 1) < 1e-3, "wrong answer"
    row("`spotrf` and `spotri`, in place", f"{peer:.1f}", "", megabytes(matrix.nbytes), "")
    matrix = lower = None
    with workers_on(f"file://{folder}/data", 2, memory) as rig:
        run = invert(rig, source, "--dtype", "float32", tolerance=1e-3)
    sizes = map(megabytes, (run.worker, run.orchestrator))
    row("File to file", f"{run.seconds:.1f}", f"{run.seconds / peer:.2f}", *sizes)


if __name__ == "__main__":
    main()
