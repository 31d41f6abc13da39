"""How early a dense inverse saves its columns, and how much of it a rerun after a kill repeats.

Two local one-thread workers write the inverse of a Gaussian matrix to a file. Every answer is
verified. With --against, the same job is also timed on the source tree of another release.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import click
import numpy as np

import codedinv
from benchmarks.common import describe_machine, header, row, timed, unseen, verify

KILLED_AT = 0.85


def time_jobs(order, repeats):
    """Print, for each job, its seconds and the share of them after which a quarter was saved."""
    matrix = np.random.default_rng(0).normal(size=(order, order))
    with (
        tempfile.TemporaryDirectory() as folder,
        codedinv.LocalCluster(2, threads=1) as cluster,
        codedinv.Client(cluster.url) as client,
    ):
        client.inv(matrix[:2000, :2000])
        for _ in range(repeats):
            fresh, began = unseen(matrix), time.monotonic()
            job = client.submit("inv", fresh, out=f"{folder}/inverse.npy")
            while 4 * job._runner.progress.done < order and not job.done():
                time.sleep(0.02)
            quarter, inverse = time.monotonic() - began, job.result()
            seconds = time.monotonic() - began
            verify(fresh, inverse)
            print(seconds, quarter / seconds)


def jobs_on(tree, order, repeats):
    """Return the medians of what `time_jobs` prints, with another source tree if one is named."""
    roots = [f"{tree}/tasks", f"{tree}/orchestrator"] if tree else []
    script = f"from benchmarks.saved_work import time_jobs; time_jobs({order}, {repeats})"
    settings = {**os.environ, "PYTHONPATH": os.pathsep.join(roots)}
    lines = subprocess.check_output([sys.executable, "-c", script], env=settings).splitlines()
    return map(median, zip(*(map(float, line.split()) for line in lines), strict=True))


def reruns(order, repeats):
    """Yield the seconds of the command for a tiny matrix, for a large one, and for its rerun.

    Each kill is timed by the whole run just before it, since the machine's speed drifts.
    """
    matrix = np.random.default_rng(0).normal(size=(order, order))
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "inverse.npy")

        def run(name, kill_after=None):
            files = f"{folder}/{name}.npy", "-o", out
            command = [sys.executable, "-m", "codedinv", "inv", *files, "--workers", "2"]
            out.unlink(missing_ok=True)
            with contextlib.suppress(subprocess.TimeoutExpired):
                subprocess.run(command, check=True, capture_output=True, timeout=kill_after)

        np.save(f"{folder}/tiny.npy", np.eye(3))
        np.save(f"{folder}/large.npy", np.asfortranarray(matrix))
        run("large")  # The first run also pays for the machine's fresh memory.
        for _ in range(repeats):
            start_up, whole = (timed(run, name)[0] for name in ("tiny", "large"))
            run("large", start_up + KILLED_AT * (whole - start_up))
            time.sleep(2)  # The janitor ends the killed command's cluster.
            if out.exists():
                continue  # This run was so much quicker that it ended before the kill.
            rerun = timed(run, "large")[0]
            verify(matrix, np.load(out))
            yield start_up, whole, rerun


@click.command(help=__doc__)
@click.option("--order", default=6000, show_default=True)
@click.option("--repeats", default=3, show_default=True)
@click.option("--against", metavar="FOLDER", help="A checkout of another release.")
def main(order, repeats, against):
    describe_machine()
    header("Two workers", "Seconds", "Share")
    seconds, quarter = jobs_on(None, order, repeats)
    row("A job", f"{seconds:.3g}", f"a quarter saved after {quarter:.0%}")
    if against:
        theirs, quarter = jobs_on(against, order, repeats)
        share = f"a quarter saved after {quarter:.0%}; ours takes {seconds / theirs:.2f}× as long"
        row("A job of the other release", f"{theirs:.3g}", share)
    print()
    header("The command for a 3×3 matrix (s)", "For A (s)", "Its rerun (s)", "Repeated")
    shares = []
    for start_up, whole, rerun in reruns(order, repeats):
        shares.append((rerun - start_up) / (whole - start_up) - (1 - KILLED_AT))
        row(*(f"{seconds:.3g}" for seconds in (start_up, whole, rerun)), f"{shares[-1]:.0%}")
    print(f"\nAfter a kill at {KILLED_AT:.0%}, the median rerun repeats {median(shares):.0%}.")


if __name__ == "__main__":
    main()
