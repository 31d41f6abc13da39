"""Quantities that are built on a factorisation, each beside the plainest work on the same matrix.

Everything runs in this process, on as many threads as the machine has. Each figure is the median
of several runs that take turns, and every answer is verified.
"""

from functools import partial
from statistics import median

import click
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import codedinv
from benchmarks.common import describe_machine, header, poisson, row, timed

diagonal = partial(codedinv.inv_diagonal, workers=0)


def compare(work, ours, reference, theirs, repeats):
    """Print a row, and return our answer. A first run of each loads what it needs."""
    answer, _ = ours(), theirs()
    times = [(timed(ours)[0], timed(theirs)[0]) for _ in range(repeats)]
    mine, other = map(median, zip(*times, strict=True))
    row(work, reference, f"{mine:.3g}", f"{other:.3g}", f"{mine / other:.2f}")
    return answer


def pose_graph(poses, seed=0):
    """Return the information matrix of a robot's walk on a grid, with 3 unknowns for each pose.

    Odometry joins successive poses, and a loop closure joins two visits to the same place. The
    noise is isotropic, so no entry couples an x with a y.
    """
    rng = np.random.default_rng(seed)
    moves = np.array([1, 1j, -1, -1j])[np.cumsum(rng.choice([0, 0, 0, 1, -1], poses)) % 4]
    places = np.cumsum(moves)
    by_place = np.argsort(places, kind="stable")
    again = np.flatnonzero(np.diff(places[by_place]) == 0)
    first = np.append(np.arange(poses - 1), by_place[again])
    second = np.append(np.arange(1, poses), by_place[again + 1])
    unknowns, shift = sparse.eye_array(3 * poses, format="csr"), places[second] - places[first]
    x, y, angle = (unknowns[3 * second + k] - unknowns[3 * first + k] for k in range(3))
    heading = unknowns[3 * first + 2]
    x = x + sparse.diags_array(shift.imag) @ heading
    y = y - sparse.diags_array(shift.real) @ heading
    jacobian = sparse.vstack([x, y, 10 * angle, unknowns[:3]])
    return sparse.csc_array(jacobian.T @ jacobian)


def blocks(repeats, poses=30_000):
    matrix = pose_graph(poses)
    pattern = sparse.kron(sparse.eye_array(poses), np.ones((3, 3)), "csc")
    ours = partial(codedinv.inv_entries, matrix, pattern, workers=0)
    work = f"3×3 covariance blocks, {poses:,} poses"
    found = compare(work, ours, "`inv_diagonal`", partial(diagonal, matrix), repeats)
    last = [-3, -2, -1]
    expected = codedinv.inv(matrix, rows=last, columns=last, workers=0)
    assert abs(found[-3:, -3:] - expected).max() < 1e-6 * abs(expected).max()


def fixed_effects(rows, workers, firms, covariates, seed=0):
    """Return a design matrix with a column for each worker, and for each firm but the first.

    Each worker has ten rows or so, and in a tenth of them is at a firm near the usual one.
    """
    rng = np.random.default_rng(seed)
    worker = np.arange(rows) % workers
    moves = rng.integers(-30, 31, rows) * (rng.random(rows) < 0.1)
    firm = (worker * firms // workers + moves) % firms
    dummies = [sparse.csr_array((np.ones(rows), (np.arange(rows), g))) for g in (worker, firm)]
    others = sparse.csr_array(rng.normal(size=(rows, covariates)))
    return sparse.hstack([dummies[0], dummies[1][:, 1:], others], "csr")


def leverages(repeats):
    for covariates in (0, 5):
        design = fixed_effects(1_000_000, 90_000, 10_000, covariates)
        gram = design.T @ design
        ours = partial(codedinv.inv_quad, gram, design.T, workers=0)
        work = f"Leverages: a million rows, 100,000 fixed effects, {covariates} covariates"
        found = compare(work, ours, "`inv_diagonal`", partial(diagonal, gram), repeats)
        np.testing.assert_allclose(found.sum(), design.shape[1], rtol=1e-9)


def solves(repeats, count=20):
    for name, matrix in (
        ("2-D Poisson", poisson(300, 2)),
        ("3-D Poisson", poisson(24, 3)),
        ("2-D, unsymmetric", poisson(300, 2) - 0.4 * sparse.triu(poisson(300, 2), 1)),
        ("2-D Poisson", poisson(70, 2)),
    ):
        vectors = np.random.default_rng(0).normal(size=(count, matrix.shape[0]))
        with codedinv.factor(matrix, workers=0) as factors:
            ours, theirs = (partial(each, f.solve, vectors) for f in (factors, splu(matrix)))
            work = f"{count} solves in turn, {name}, n={matrix.shape[0]:,}"
            found = compare(work, ours, "A kept `splu`", theirs, repeats)
        np.testing.assert_allclose(matrix @ found[-1], vectors[-1], atol=1e-8)


def each(solve, vectors):
    return [solve(vector) for vector in vectors]


CASES = {"blocks": blocks, "leverages": leverages, "solves": solves}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--repeats", default=3)
def main(cases, repeats):
    describe_machine()
    header("Work", "Beside", "Ours (s)", "That (s)", "Ratio")
    for case in cases or CASES:
        CASES[case](repeats)


if __name__ == "__main__":
    main()
