"""Sparse least squares of deficient rank, against SciPy. Every answer is verified.

codedinv runs in this process, with default options. SciPy's lsmr gets the loosest tolerance at
which it is as accurate, or else the tightest.
"""

import sys
from pathlib import Path

import click
import numpy as np
import psutil
from scipy.sparse.linalg import lsmr, splu

import codedinv
from benchmarks.common import PeakMemory, describe_machine, header, row, timed

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import least_squares_models as models

ACCURACY = 1e-9
TOLERANCES = (1e-8, 1e-10, 1e-12, 1e-14, 1e-16)


def by_lsmr(matrix, rhs, tol):
    return lsmr(matrix, rhs, atol=tol, btol=tol, conlim=0, maxiter=20_000)[0]


def by_pinning(matrix, rhs, cells):
    """Hold the last pressure at zero, then remove the mean pressure."""
    solution = np.append(splu(matrix[:-1, :-1]).solve(rhs[:-1]), 0.0)
    solution[-(cells**2) :] -= solution[-(cells**2) :].mean()
    return solution


CASES = {
    "effects": ("5,000 fixed effects, a column in units of 10¹⁰", models.fixed_effects, 5000, 1e10),
    "two-way": ("Dummies for 50,000 and 50 levels", models.two_way, 250_000, 50_000, 50),
    "two-way-small": ("Dummies for 2,000 and 50 levels", models.two_way, 10_000, 2000, 50),
    "two-way-large": ("Dummies for 50,000 and 2,000 levels", models.two_way, 250_000, 50_000, 2000),
    "stokes": ("Stokes flow on 64×64 cells", models.stokes, 64),
    "triangle": (
        "Triangle, one row added again",
        lambda: models.repeated_row(20_000, appended=True),
    ),
    "singular": (
        "Triangle, one row in place of another",
        lambda: models.repeated_row(20_000, appended=False),
    ),
}


def compare(name, repeats):
    title, build, *arguments = CASES[name]
    matrix, rhs, shortest = build(*arguments)

    def error(solution):
        return np.linalg.norm(solution - shortest) / np.linalg.norm(shortest)

    def best(call):
        runs = [timed(call) for _ in range(repeats)]
        return min(seconds for seconds, _ in runs), error(runs[0][1])

    with PeakMemory([psutil.Process()]) as memory:
        ours, our_error = best(lambda: codedinv.lstsq(matrix, rhs, workers=0))
    assert our_error < ACCURACY, f"wrong answer: {our_error:.1e}"
    if name == "stokes":
        peer = "`splu`, one pressure pinned"
        theirs, their_error = best(lambda: by_pinning(matrix, rhs, *arguments))
    else:
        enough = (tol for tol in TOLERANCES if error(by_lsmr(matrix, rhs, tol)) <= 2 * our_error)
        peer, tol = "`lsmr`", next(enough, TOLERANCES[-1])
        theirs, their_error = best(lambda: by_lsmr(matrix, rhs, tol))
    row(
        title,
        "{:,}×{:,}".format(*matrix.shape),
        f"{ours:.3f} s, {our_error:.0e}",
        f"{memory.above[0] / 1e6:.0f} MB",
        f"{peer}: {theirs:.3f} s, {their_error:.0e}",
        f"{ours / theirs:.1f}",
    )


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--repeats", default=3)
def main(cases, repeats):
    describe_machine()
    header("Problem", "Shape", "Time, error", "Added memory", "SciPy: time, error", "Time ratio")
    for name in cases or CASES:
        compare(name, repeats)


if __name__ == "__main__":
    main()
