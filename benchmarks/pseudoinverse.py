"""A tall pseudoinverse, against NumPy's SVD and against the normal equations in SciPy.

Ours is the plain call, with no URL and no options. Runs take turns, and medians are compared.
The normal equations are safe only because a tall Gaussian matrix is well conditioned: codedinv
finds that out, and SciPy's user must know it. Every answer is verified.
"""

from statistics import median

import click
import numpy as np
import scipy.linalg

import codedinv
from benchmarks.common import describe_machine, header, row, timed, unseen, verify


def by_normal_equations(matrix):
    return scipy.linalg.solve(matrix.T @ matrix, matrix.T, assume_a="pos")


PEERS = {
    "`numpy.linalg.pinv`": np.linalg.pinv,
    "`scipy.linalg.solve(A.T @ A, A.T)`": lambda a: scipy.linalg.solve(
        a.T @ a, a.T, assume_a="pos"
    ),
}


def seconds(compute, matrix):
    fresh = unseen(matrix)
    taken, result = timed(compute, fresh)
    verify(fresh, result)
    return taken


@click.command(help=__doc__)
@click.option("--repeats", default=5)
def main(repeats):
    describe_machine()
    matrix = np.random.default_rng(0).normal(size=(8000, 1500))
    runners = codedinv.pinv, *PEERS.values()
    runs = [[seconds(compute, matrix) for compute in runners] for _ in range(repeats)]
    ours, *theirs = map(median, zip(*runs, strict=True))
    header("`pinv`, 8,000×1,500", "Ours (s)", "Peer (s)", "Ours over the peer")
    for peer, taken in zip(PEERS, theirs, strict=True):
        row(peer, f"{ours:.3g}", f"{taken:.3g}", f"{ours / taken:.2f}")


if __name__ == "__main__":
    main()
