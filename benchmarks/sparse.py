"""codedinv beside the sparse specialists, in one run on the same two cores.

Ours is timed from submit to array, on a warm cluster of two one-thread workers, with s=1 and
checking on, and on a matrix that the workers have not seen. In the case one-solve it has no workers
and one thread instead. Each peer has a process of its own, with the threads that its row states,
and is timed there from matrix to array. They take turns, and every answer is verified.
"""

import os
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
from threadpoolctl import threadpool_limits

import codedinv
from benchmarks import sparse_peers as peers
from benchmarks.common import (
    SHARED,
    describe_machine,
    header,
    poisson,
    row,
    timed,
    unseen,
    verify,
)
from codedinv_tasks.solvers.sparse.warm_up import warm_up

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
    """Time a peer in its own process, on as many cores as it has threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: peer.threads])
    # A small problem loads the peer's libraries, which must come before their threads are limited.
    if peer.name == peers.OURS_ALONE.name:
        warm_up()
    small = poisson(10, 2)
    peer.run(small, np.ones((100, 1))) if columns else peer.run(small)
    with threadpool_limits(peer.threads):
        return measure(peer.run, matrix, columns)


def race(client, repeats, work, matrix, ours, rivals, columns=0, exact=None):
    """Print a row for each rival. `ours` is a method of the client, or else is run like a peer.

    Diagonals must agree with the `exact` one, or else with ours, which `spot_check` verifies.
    """
    for peer in rivals:
        if peer.missing:
            row(work, peer.name, "", "", "", f"skipped: no module {peer.missing[0]}")
    rivals = [peer for peer in rivals if not peer.missing]
    times, diagonals = defaultdict(list), {}
    with ExitStack() as stack:
        spawn = partial(ProcessPoolExecutor, 1, get_context("spawn"))
        pools = {runner: stack.enter_context(spawn()) for runner in (ours, *rivals)}
        for runner, pool in repeats * list(pools.items()):
            if sum(times[runner]) >= ENOUGH_SECONDS * (2 if runner == ours else 1):
                continue
            if isinstance(runner, peers.Peer):
                seconds, found = pool.submit(measure_peer, runner, matrix, columns).result()
            else:
                seconds, found = measure(runner, matrix, columns)
            times[runner].append(seconds)
            if found is not None:
                diagonals[runner] = found / abs(matrix).max()
    if diagonals:
        spot_check(client, matrix, diagonals[ours])
    truth = diagonals.get(ours) if exact is None else exact
    errors = {who: abs(found - truth).max() / abs(truth).max() for who, found in diagonals.items()}
    assert errors.get(ours, 0) < 1e-8
    assert max(errors.values(), default=0) < (1e-6 if exact is None else 1e-4), errors
    seconds = median(times[ours])
    for peer in rivals:
        ratio = median(times[peer]) / seconds
        words = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.2f}× its time"
        if exact is not None:
            words += f"; error {errors[ours]:.0e} against its {errors[peer]:.0e}"
        row(work, peer.name, peer.threads, f"{seconds:.3g}", f"{median(times[peer]):.3g}", words)


def spot_check(client, matrix, diagonal):
    chosen = np.random.default_rng(0).choice(len(diagonal), 4, replace=False)
    columns = client.inv(matrix, columns=chosen, solver="direct")
    np.testing.assert_allclose(diagonal[chosen], columns[chosen, range(4)], rtol=1e-6)


def diagonals(client, run):
    for side, dimensions, rivals in (
        (600, 2, [peers.SELINV]),
        (40, 3, [peers.SELINV, peers.SELINV_METIS]),
    ):
        work = f"Diagonal, {dimensions}-D Poisson, n={side**dimensions:,}"
        run(work, poisson(side, dimensions), client.inv_diagonal, rivals)
    if SHARED.is_dir():
        run("Diagonal, bcsstk25", public("bcsstk25"), client.inv_diagonal, [peers.SELINV])


def indefinite(client, run, side=400, shift=0.01):
    """Shift a mesh, whose eigenvectors are products of sines, so that its diagonal is known."""
    matrix = sparse.csc_array(poisson(side, 2) - shift * sparse.eye_array(side**2))
    waves = np.arange(1, side + 1)
    angles = np.pi * waves / (side + 1)
    line, squares = 4 * np.sin(angles / 2) ** 2, np.sin(np.outer(waves, angles)) ** 2
    exact = squares @ (1 / (np.add.outer(line, line) - shift)) @ squares * (2 / (side + 1)) ** 2
    work = f"Diagonal, 2-D, indefinite, n={side**2:,}"
    run(work, matrix, client.inv_diagonal, [peers.SELINV], exact=exact.ravel())


def many_solves(client, run):
    rivals = [*peers.CHOLMOD.both_ways, *peers.MUMPS_METIS.both_ways]
    run("`solve`, 3-D Poisson, n=64,000, 256 columns", poisson(40, 3), client.solve, rivals, 256)


def with_ties(mesh, every):
    """Add constraints, each of which ties an unknown to the next: a saddle-point matrix."""
    size = mesh.shape[0]
    ties = sparse.csr_array(sparse.eye_array(size) - sparse.eye_array(size, k=1))[::every]
    return sparse.block_array([[mesh, ties.T], [ties, None]])


def stokes(side):
    """Return the velocities and pressures of a slow flow on a square grid."""
    step = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side, side)) / side
    identity, mesh = sparse.eye_array(side), poisson(side, 2)
    divergence = sparse.hstack([sparse.kron(identity, step), sparse.kron(step, identity)])
    return sparse.block_array([[sparse.block_diag([mesh] * 2), divergence.T], [divergence, None]])


def one_solve(client, run):
    cube, mumps = poisson(36, 3), [peers.MUMPS_METIS, peers.MUMPS_AMD]
    cases = [
        ("3-D Poisson", cube, mumps[:1]),
        ("3-D, indefinite", cube - 0.3 * sparse.eye_array(36**3), mumps[:1]),
        (
            "3-D, unsymmetric",
            cube + 0.4 * (sparse.triu(cube, 1) - sparse.tril(cube, -1)),
            mumps[:1],
        ),
        ("3-D, saddle point", with_ties(cube, 6), mumps[:1]),
        ("2-D, saddle point", with_ties(poisson(240, 2), 12), [*mumps, peers.SPLU]),
        ("2-D Stokes flow", stokes(150), mumps),
    ]
    if SHARED.is_dir():
        stiffness = public("bcsstk25")
        vibrating = stiffness - 0.01 * sparse.diags_array(stiffness.diagonal())
        cases.append(("bcsstk25, shifted to be indefinite", vibrating, mumps))
    for name, matrix, rivals in cases:
        work = f"One solve, {name}, n={matrix.shape[0]:,}"
        run(work, sparse.csc_array(matrix), peers.OURS_ALONE, rivals, 1)


def inverses(client, run):
    for side, dimensions in (70, 2), (18, 3):
        work = f"Inverse, {dimensions}-D Poisson, n={side**dimensions:,}"
        run(work, poisson(side, dimensions), client.inv, peers.CHOLMOD.both_ways)
    if SHARED.is_dir():
        run("Inverse, 1138_bus", public("1138_bus"), client.inv, peers.CHOLMOD.both_ways)
        rivals = [*peers.MUMPS_AMD.both_ways, *peers.SPLU.both_ways]
        run("Inverse, sherman5", public("sherman5"), client.inv, rivals)


CASES = {
    "inverses": inverses,
    "diagonals": diagonals,
    "indefinite": indefinite,
    "many-solves": many_solves,
    "one-solve": one_solve,
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--repeats", default=3)
def main(cases, repeats):
    describe_machine()
    with codedinv.LocalCluster(2, threads=1) as cluster, codedinv.Client(cluster.url) as client:
        # Both workers load all their kernels, or on a first run compile them.
        mesh = poisson(250, 2) - 0.01 * sparse.eye_array(250**2)
        client.inv_diagonal(mesh, scheme="paper", stragglers=0)
        header("Work", "Peer", "Its threads", "Ours (s)", "Peer (s)", "Ratio")
        for case in cases or CASES:
            CASES[case](client, partial(race, client, repeats))


if __name__ == "__main__":
    main()
