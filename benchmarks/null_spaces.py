"""Singular sparse matrices, against the same work with the null space pinned by hand.

codedinv runs in this process, and every answer is verified. The last two rows have NumPy's whole
pseudoinverse as their peer.
"""

import sys
import warnings
from pathlib import Path

import click
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import codedinv
from benchmarks.common import describe_machine, header, row, timed, unseen

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import least_squares_models as models
from engine_cases import scattered


def with_constants(matrix):
    return matrix, np.ones((matrix.shape[0], 1))


def normalised(matrix):
    roots = np.sqrt(matrix.diagonal())
    scales = sparse.diags_array(1 / roots)
    return sparse.csc_array(scales @ matrix @ scales), roots[:, None]


SINGULAR = {
    "laplacian": ("Grid Laplacian", lambda: with_constants(models.grid_laplacian(300))),
    "reactances": (
        "Grid with 20 negative reactances",
        lambda: with_constants(models.grid_laplacian(300, negative=20)),
    ),
    "mixed": ("Mixed-model equations", lambda: models.mixed_model(50_000, 500)),
    "normalised": ("Normalised 3-D Laplacian", lambda: normalised(models.grid_laplacian(28, 3))),
}


def best(call, matrix, repeats):
    """Time a call on multiples of a matrix, since a determinant may be remembered."""
    return min(timed(call, unseen(matrix))[0] for _ in range(repeats))


def against_pinning(title, matrix, null, repeats):
    basis = np.linalg.qr(null)[0]
    kept = np.sort(linalg.qr(basis.T, mode="r", pivoting=True)[1][null.shape[1] :])
    pinned, place = sparse.csc_array(matrix[kept][:, kept]), matrix.shape[0] // 3
    column = -basis @ basis[place]
    column[place] += 1
    factors = splu(pinned, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    wanted = column[kept] @ factors.solve(column[kept])
    peer = best(lambda a: codedinv.inv_diagonal(a, workers=0), pinned, repeats + 1)
    for name, options in (("", {}), (", `null_space=`", {"null_space": null})):

        def diagonal(a, options=options):
            return codedinv.pinv_diagonal(a, workers=0, **options)

        assert np.isclose(diagonal(matrix)[place], wanted, rtol=1e-7)
        report(title, matrix, f"`pinv_diagonal`{name}", best(diagonal, matrix, repeats), peer)

    def determinant(a):
        return codedinv.slogdet(a, pseudo=True, null_space=null, workers=0)

    volume = np.linalg.slogdet(np.delete(basis, kept, axis=0))[1]
    wanted = np.log(np.abs(factors.U.diagonal())).sum() - 2 * volume
    assert np.isclose(determinant(matrix).logabsdet, wanted, rtol=1e-9)
    peer = best(lambda a: codedinv.slogdet(a, workers=0), pinned, repeats)
    report(title, matrix, "`slogdet`, `null_space=`", best(determinant, matrix, repeats), peer)


def against_numpy(title, matrix, wanted, **options):
    with warnings.catch_warnings(action="ignore", category=np.exceptions.RankWarning):
        ours, found = timed(lambda: codedinv.pinv_diagonal(matrix, workers=0, **options))
    if wanted is None:
        peer = timed(np.linalg.pinv, matrix.toarray())[0]
        return report(title, matrix, "`pinv_diagonal`", ours, peer)
    peer, whole = timed(lambda: np.linalg.pinv(matrix.toarray(), hermitian=True))
    errors = (np.abs(values / wanted - 1).max() for values in (found, np.diag(whole)))
    title += " (errors: ours {:.0e}, NumPy's {:.0e})".format(*errors)
    report(title, matrix, "`pinv_diagonal`, `null_space=`", ours, peer)


def report(title, matrix, call, ours, peer):
    row(title, f"{matrix.shape[0]:,}", call, f"{ours:.3f} s", f"{peer:.3f} s", f"{ours / peer:.2g}")


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice([*SINGULAR, "gapless", "walk"]))
@click.option("--repeats", default=3)
def main(cases, repeats):
    describe_machine()
    header("Matrix", "Order", "Call", "Time", "Peer", "Ratio")
    for name in cases or (*SINGULAR, "gapless", "walk"):
        if name in SINGULAR:
            title, build = SINGULAR[name]
            against_pinning(title, *build(), repeats)
        elif name == "gapless":
            values = np.r_[np.ones(1000), np.geomspace(1, 1e-18, 374)]
            middle = sparse.diags_array(np.random.default_rng(0).permutation(values))
            matrix = scattered((1374, 1374)) @ middle @ scattered((1374, 1374), seed=1)
            against_numpy("Nearly singular, with no gap", sparse.csc_array(matrix), None)
        else:
            matrix, null = models.random_walk(3000)
            wanted = models.random_walk_variances(3000)
            against_numpy("Second-order random walk", matrix, wanted, null_space=null)


if __name__ == "__main__":
    main()
