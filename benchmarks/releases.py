"""List the inputs that a release answered rightly, and that the checkout refuses or gets worse.

Each released commit is taken from git, and solves the seeded problems of matrix_families.py with
workers=0. Its answers and the true ones are cached, so a second run costs only the checkout's.
The exit status is 1 if anything is refused, or has lost accuracy for no accepted reason.
"""

import hashlib
import os
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

import click
import numpy as np
import scipy

from benchmarks import matrix_families
from benchmarks.matrix_families import Case

RELEASES = ("fbf2c6e", "fb4b49c")
ROOT = Path(__file__).resolve().parents[1]
RIGHT = 1e-5
"""The relative error up to which an answer was right."""
MUCH_WORSE = 100.0
NEGLIGIBLE = 1e-11
ACCEPTED = {1448: "twice as accurate as NumPy's SVD"}
"""Losses that are listed, with the reason why they do not fail the run."""
BATCH = 250
"""Seeds are run, and cached, this many at a time."""


def answer_batch(source, first, path):
    """Save an array for each seed: the answer, or else the error's message."""
    if source != "reference":
        import codedinv

        assert Path(codedinv.__file__).is_relative_to(source), codedinv.__file__
    found = {}
    for seed in range(first, first + BATCH):
        case = Case.draw(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                values = case.reference() if source == "reference" else case.answer(codedinv)
            except Exception as error:
                values = f"{type(error).__name__}: {error}"
        found[str(seed)] = values
        if any(warning.category is np.exceptions.RankWarning for warning in caught):
            found[f"{seed} warned"] = True
    with open(f"{path}.partial", "wb") as stream:
        np.savez(stream, **found)
    os.replace(f"{path}.partial", path)


def answers(name, first, cache):
    """Return a batch of the reference's, a release's or the checkout's answers."""
    recipe = Path(matrix_families.__file__).read_text() + np.__version__ + scipy.__version__
    key = hashlib.sha256(recipe.encode()).hexdigest()[:8]
    source = ROOT if name == "checkout" else name if name == "reference" else cache / name
    path = cache / f"{name}-{os.getpid() if name == 'checkout' else key}-{first}.npz"
    if name in RELEASES and not source.exists():
        archive = subprocess.check_output(["git", "archive", f"--prefix={name}/", name], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", cache], input=archive, check=True)
    if not path.exists():
        folders = f"{source}/tasks{os.pathsep}{source}/orchestrator"
        command = [sys.executable, "-m", "benchmarks.releases", "--batch", source, str(first), path]
        environment = {**os.environ, "PYTHONPATH": folders, "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
    with np.load(path) as saved:
        found = dict(saved)
    if name == "checkout":
        path.unlink()
    return found


def error(found, wanted):
    if "U" in (found.dtype.kind, wanted.dtype.kind):
        return np.inf
    return np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1.0)


@click.command(help=__doc__)
@click.option("--seeds", nargs=2, default=(0, 3000), help=f"From and to, in steps of {BATCH}.")
@click.option("--cache", type=Path, default=ROOT / ".releases", help="Default: .releases/.")
@click.option("--warned", is_flag=True, help="Also list right answers that now bring a warning.")
@click.option("--batch", type=(str, int, str), hidden=True)
def main(seeds, cache, warned, batch):
    if batch:
        return answer_batch(*batch)
    cache = cache.resolve()
    cache.mkdir(parents=True, exist_ok=True)
    counts = Counter()
    for first in range(seeds[0] // BATCH * BATCH, seeds[1], BATCH):
        truth, now = (answers(name, first, cache) for name in ("reference", "checkout"))
        before = {name: answers(name, first, cache) for name in RELEASES}
        for seed in map(str, range(first, first + BATCH)):
            errors = {name: error(found[seed], truth[seed]) for name, found in before.items()}
            best, ours = min(errors, key=errors.get), error(now[seed], truth[seed])
            counts["problems"] += 1
            counts.update(f"right in {name}" for name in errors if errors[name] <= RIGHT)
            counts["right in the checkout"] += int(ours <= RIGHT)
            if not errors[best] <= RIGHT:
                continue
            if not ours <= max(MUCH_WORSE * errors[best], NEGLIGIBLE):
                verdict = "refused" if now[seed].dtype.kind == "U" else "much less accurate"
                if int(seed) in ACCEPTED and np.isfinite(ours):
                    verdict = f"less accurate, but {ACCEPTED[int(seed)]}"
            elif f"{seed} warned" in now and f"{seed} warned" not in before[RELEASES[-1]]:
                verdict = "newly warned"
            else:
                continue
            counts[verdict] += 1
            if warned or verdict != "newly warned":
                case, earlier = Case.draw(int(seed)), (f"{n} {e:.0e}" for n, e in errors.items())
                outcome = str(now[seed])[:120] if verdict == "refused" else f"{ours:.0e}"
                print(f"{seed} {case.family}: {case}; {', '.join(earlier)}; {verdict}: {outcome}")
    print(", ".join(f"{count:,} {what}" for what, count in counts.items()))
    sys.exit(bool(counts["refused"] or counts["much less accurate"]))


if __name__ == "__main__":
    main()
