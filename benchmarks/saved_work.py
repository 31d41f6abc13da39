"""How early a dense inverse saves its columns, and how much of it a rerun after a kill repeats.

Two local one-thread workers write the inverse of a Gaussian matrix to a file. Every answer is
verified. With --against, the same job is also timed on the source tree of another release.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import click
import numpy as np

import codedinv
from benchmarks.common import describe_machine, header, row, unseen, verify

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


def run_command(source, out, kill_after=lambda halfway: float("inf")):
    """Invert a file. Return the seconds until half of the result was on disk, and until the end.

    `kill_after` is told the first of those, and says after how many seconds to kill the command.
    """
    command = [sys.executable, "-m", "codedinv", "inv", source, "-o", out, "--workers", "2"]
    out.unlink(missing_ok=True)
    began, halfway = time.monotonic(), None
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            time.sleep(0.01)
            seconds = time.monotonic() - began
            if halfway is None and 2 * partial_bytes(out) >= source.stat().st_size:
                halfway = seconds
            if halfway and seconds >= kill_after(halfway):
                process.kill()
    assert process.returncode in (0, -signal.SIGKILL), "the command failed"
    return halfway, seconds


def partial_bytes(out):
    with contextlib.suppress(FileNotFoundError):
        return 512 * sum(file.stat().st_blocks for file in out.parent.glob("*.partial"))
    return 0


def kill_and_rerun(tiny, large, out):
    """Return the seconds of the command for a tiny matrix, for a large one, and for its rerun.

    Last comes the share of the result that the killed run had saved. The machine's speed drifts, so
    the kill is timed by how soon its own run had saved half.
    """
    start_up = run_command(tiny, out)[1]
    halfway, whole = run_command(large, out)
    pace = KILLED_AT * (whole - start_up) / (halfway - start_up)
    run_command(large, out, lambda own_halfway: start_up + pace * (own_halfway - start_up))
    time.sleep(2)  # The janitor ends the killed command's cluster.
    if out.exists():
        return None  # It ended before the kill.
    saved = partial_bytes(out) / large.stat().st_size
    return start_up, whole, run_command(large, out)[1], saved


def reruns(order, repeats):
    """Yield the results of `kill_and_rerun`."""
    matrix = np.random.default_rng(0).normal(size=(order, order))
    with tempfile.TemporaryDirectory() as folder:
        tiny, large, out = (Path(folder, f"{name}.npy") for name in ("tiny", "large", "inverse"))
        np.save(tiny, np.eye(3))
        np.save(large, np.asfortranarray(matrix))
        run_command(large, out)  # The first run also pays for the machine's fresh memory.
        for _ in range(repeats):
            if found := kill_and_rerun(tiny, large, out):
                verify(matrix, np.load(out))
                yield found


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
    header("The command for a 3×3 matrix (s)", "For A (s)", "Its rerun (s)", "Saved", "Repeated")
    shares = []
    for start_up, whole, rerun, saved in reruns(order, repeats):
        shares.append((rerun - start_up) / (whole - start_up) - (1 - KILLED_AT))
        times = (f"{seconds:.3g}" for seconds in (start_up, whole, rerun))
        row(*times, f"{saved:.0%}", f"{shares[-1]:.0%}")
    print(f"\nAfter a kill at {KILLED_AT:.0%}, the median rerun repeats {median(shares):.0%}.")


if __name__ == "__main__":
    main()
