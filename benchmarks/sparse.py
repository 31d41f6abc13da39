"""codedinv beside the sparse specialists, in one run on the same cores.

Ours is timed from submit to array, on a warm cluster of two one-thread workers, with s=1 and
checking on, and on a matrix that the workers have not seen. Each peer has a process of its own,
and is timed there from matrix to array. They take turns, and every answer is verified.
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from statistics import median

import click
import numpy as np
import scipy.io
from scipy import sparse

import codedinv
from benchmarks import sparse_peers as peers
from benchmarks.common import (
    SHARED,
    PeakMemory,
    describe_machine,
    header,
    poisson,
    row,
    solving_processes,
    timed,
    unseen,
    verify,
)

ENOUGH_SECONDS = 5
"""A peer that has taken this long in all is not repeated. Ours may take twice as long."""


def public(name):
    return scipy.io.mmread(next(SHARED.glob(f"{name}.mtx*")), spmatrix=False).tocsc()


def measure(call, matrix, columns):
    """Time one call on a fresh multiple of a matrix. Return a diagonal; verify anything else."""
    fresh = unseen(matrix)
    if columns:
        rhs = np.random.default_rng(0).random((columns, matrix.shape[0])).T
        seconds, result = timed(call, fresh, rhs)
        mix = np.random.default_rng(1).normal(size=columns)
        assert np.linalg.norm(fresh @ (result @ mix) - rhs @ mix) < 1e-8 * np.linalg.norm(rhs @ mix)
        return seconds, None
    seconds, result = timed(call, fresh)
    if result.ndim == 1:
        return seconds, result * abs(fresh).max()
    verify(fresh, result)
    return seconds, None


def measure_peer(peer, matrix, columns):
    small = poisson(10, 2)
    peer.run(small, np.ones((100, 2))) if columns else peer.run(small)
    return measure(peer.run, matrix, columns)


def race(client, repeats, work, matrix, ours, rivals, columns=0, exact=None):
    """Print a row for each rival.

    Diagonals must agree with the `exact` one, or else with ours, which `spot_check` verifies.
    """
    for peer in rivals:
        if peer.missing:
            row(work, peer.name, "", "", f"skipped: no module {peer.missing[0]}", "")
    rivals = [peer for peer in rivals if not peer.missing]
    mine, theirs = [], {peer: [] for peer in rivals}
    errors = defaultdict(float)

    def compare(name, found, allowed):
        error = abs(found / abs(matrix).max() - exact).max() / abs(exact).max()
        assert error < allowed, (name, error)
        errors[name] = max(errors[name], error)

    with ExitStack() as stack:
        spawn = partial(ProcessPoolExecutor, 1, get_context("spawn"))
        pools = {peer: stack.enter_context(spawn()) for peer in rivals}
        with PeakMemory(solving_processes(client)) as memory:
            _, diagonal = measure(ours, matrix, columns)
        if diagonal is not None:
            spot_check(client, matrix, diagonal / abs(matrix).max())
        for _ in range(repeats):
            if sum(mine) < 2 * ENOUGH_SECONDS:
                seconds, found = measure(ours, matrix, columns)
                mine.append(seconds)
                if exact is not None:
                    compare("ours", found, 1e-8)
            for peer, times in theirs.items():
                if sum(times) < ENOUGH_SECONDS:
                    seconds, other = (
                        pools[peer].submit(measure_peer, peer, matrix, columns).result()
                    )
                    times.append(seconds)
                    if exact is not None:
                        compare(peer.name, other, 1e-4)
                    elif diagonal is not None:
                        assert np.linalg.norm(diagonal - other) < 1e-6 * np.linalg.norm(other)
    seconds, peak = median(mine), f"{max(memory.peak) / 1e9:.2f}"
    for peer, times in theirs.items():
        ratio = median(times) / seconds
        words = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.2f}× its time"
        row(work, peer.name, f"{seconds:.3g}", f"{median(times):.3g}", words, peak)
    if not theirs:
        row(work, "", f"{seconds:.3g}", "", "", peak)
    for name, error in errors.items():
        row(work, f"error of {name}: {error:.0e} of the largest entry", "", "", "", "")


def spot_check(client, matrix, diagonal):
    chosen = np.random.default_rng(0).choice(len(diagonal), 4, replace=False)
    columns = client.inv(matrix, columns=chosen, solver="direct")
    np.testing.assert_allclose(diagonal[chosen], columns[chosen, range(4)], rtol=1e-6)


def diagonals(client, run, sides):
    for side, dimensions in sides:
        rivals = [peers.SELINV] if dimensions == 2 else [peers.SELINV, peers.SELINV_METIS]
        work = f"Diagonal, {dimensions}-D Poisson, n={side**dimensions:,}"
        # Minimum degree would take minutes on the largest mesh.
        run(work, poisson(side, dimensions), client.inv_diagonal, rivals[-1 if side == 50 else 0 :])


def stiffness(client, run):
    if SHARED.is_dir():
        run("Diagonal, bcsstk25", public("bcsstk25"), client.inv_diagonal, [peers.SELINV])


def not_definite(client, run):
    mesh = poisson(400, 2)
    identity = sparse.eye_array(mesh.shape[0])
    for kind, matrix in (
        ("unsymmetric", mesh + 0.4 * (sparse.triu(mesh, 1) - sparse.tril(mesh, -1))),
        ("complex symmetric", mesh + 0.1j * identity),
    ):
        work = f"Diagonal, 2-D, {kind}, n=160,000"
        run(work, sparse.csc_array(matrix), client.inv_diagonal, [])


def indefinite(client, run, side=400, shift=0.01):
    """Shift a mesh, whose eigenvectors are products of sines, so that its diagonal is known."""
    matrix = sparse.csc_array(poisson(side, 2) - shift * sparse.eye_array(side**2))
    waves = np.arange(1, side + 1)
    angles = np.pi * waves / (side + 1)
    line, squares = 4 * np.sin(angles / 2) ** 2, np.sin(np.outer(waves, angles)) ** 2
    exact = squares @ (1 / (np.add.outer(line, line) - shift)) @ squares * (2 / (side + 1)) ** 2
    work = f"Diagonal, 2-D, indefinite, n={side**2:,}"
    run(work, matrix, client.inv_diagonal, [peers.SELINV], exact=exact.ravel())


def solves(client, run):
    for side, dimensions, columns in (40, 3, 256), (700, 2, 128):
        work = f"`solve`, {dimensions}-D Poisson, n={side**dimensions:,}, {columns} columns"
        rivals = [peers.CHOLMOD, peers.RSLAB, peers.PARDISO]
        run(work, poisson(side, dimensions), client.solve, rivals, columns)


def inverses(client, run):
    rivals = [peers.CHOLMOD, peers.SCIPY_INV, peers.SPLU, peers.SYMMETRIC_SPLU]
    for side, dimensions in (70, 2), (18, 3):
        work = f"Inverse, {dimensions}-D Poisson, n={side**dimensions:,}"
        run(work, poisson(side, dimensions), client.inv, rivals)
    for name in ("sherman5", "1138_bus", "young1c") if SHARED.is_dir() else ():
        rivals = [peers.CHOLMOD] * (name == "1138_bus") + [peers.SCIPY_INV]
        run(f"Inverse, {name}", public(name), client.inv, rivals)


# In the order of the workers' memory, since a process may keep what it once had.
CASES = {
    "inverses": inverses,
    "stiffness": stiffness,
    "not-definite": not_definite,
    "indefinite": indefinite,
    "diagonals": partial(diagonals, sides=[(40, 3), (600, 2)]),
    "solves": solves,
    "large": partial(diagonals, sides=[(50, 3), (1000, 2)]),
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--repeats", default=5)
def main(cases, repeats):
    describe_machine()
    with codedinv.LocalCluster(2, threads=1) as cluster, codedinv.Client(cluster.url) as client:
        # Both workers load all their kernels, or on a first run compile them.
        for matrix in poisson(250, 2), poisson(250, 2) * (1 + 1j):
            client.inv_diagonal(matrix, scheme="paper", stragglers=0)
        header("Work", "Peer", "Ours (s)", "Peer (s)", "Ratio", "Worker (GB)")
        for case in cases or CASES:
            CASES[case](client, partial(race, client, repeats))


if __name__ == "__main__":
    main()
