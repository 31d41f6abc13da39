"""Noise from rounded entries is pointed out, and a given rank drops it in any units."""

import numpy as np
import pytest
from scipy import linalg, sparse

from engine_cases import distance, pseudoinverse, with_singular_values
from least_squares_models import rounded, weighted_tree
from model_matrices import gaussian
from shared_data import MATRICES, needs_matrices


def covariance(order, rank, decades=0, dtype=float, seed=0):
    """Return a singular covariance with units within 10^±decades, and its pseudoinverse."""
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (order, 1))
    factor = (units * gaussian((order, rank), dtype, seed))[np.argsort(-units[:, 0])]
    basis, triangle = np.linalg.qr(factor)
    half = linalg.solve_triangular(triangle, basis.conj().T)
    product = factor @ factor.conj().T
    return (product + product.conj().T) / 2, half.conj().T @ half


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [0, 1, 4])
@pytest.mark.parametrize(
    ("order", "rank", "digits"), [(150, 149, 10), (150, 145, 8), (120, 40, 7), (120, 40, 11)]
)
def test_a_rounded_covariance(order, rank, digits, decades, dtype):
    exact, inverse = covariance(order, rank, decades, dtype)
    matrix = rounded(exact, digits)
    assert f"pass rank={rank}." in pseudoinverse(matrix).warning
    panel = pseudoinverse(matrix, rank=rank)
    assert (panel.rank, panel.warning) == (rank, None)
    np.testing.assert_allclose(np.diag(panel.values), np.diag(inverse), rtol=10.0 ** (6 - digits))
    assert distance(panel.values, panel.values.conj().T) < 1e-9


def test_the_rank_that_the_warning_offers_for_data_keeps_the_answer():
    matrix = rounded(covariance(150, 149)[0], 10)
    warned, chosen = pseudoinverse(matrix), pseudoinverse(matrix, rank=150)
    assert "If it is data, pass rank=150" in warned.warning
    assert chosen.warning is None
    assert distance(chosen.values, warned.values) < 1e-3


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])
def test_a_rounded_sum_of_columns(turn):
    exact = gaussian((200, 8)) * np.geomspace(1e-4, 1e4, 8)
    exact[:, 5] = exact[:, 6] + exact[:, 7]
    matrix = turn(rounded(exact, 9))
    assert "pass rank=7." in pseudoinverse(matrix).warning
    found, wanted = turn(pseudoinverse(matrix, rank=7).values), pseudoinverse(exact).values
    assert max(map(distance, found, wanted)) < 1e-6


def test_a_large_sparse_laplacian_from_a_text_file():
    matrix = weighted_tree(600, 0.3)[0]
    wanted = pseudoinverse(matrix).values
    matrix = sparse.csc_array((rounded(matrix.data, 9), matrix.indices, matrix.indptr))
    assert "pass rank=599." in pseudoinverse(matrix).warning
    assert distance(pseudoinverse(matrix, rank=599).values, wanted) < 1e-5


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (20, 20)])
@pytest.mark.parametrize("decades", [0, 3])
def test_a_rank_without_a_gap_truncates_the_scaled_matrix(shape, decades):
    matrix = with_singular_values(shape, np.geomspace(1, 0.1, min(shape)))
    units = 2.0 ** np.rint(np.linspace(-decades, decades, min(shape)) * 3)
    tall = (matrix if shape[0] >= shape[1] else matrix.T) * units
    lengths = 2.0 ** np.frexp(np.linalg.norm(tall, axis=0))[1] if decades else 1.0
    left, values, right = np.linalg.svd(tall / lengths, full_matrices=False)
    wanted = np.linalg.pinv(right[:5] * lengths) @ (left[:, :5] / values[:5]).T
    found = pseudoinverse(tall if shape[0] >= shape[1] else tall.T, rank=5).values
    assert distance(found if shape[0] >= shape[1] else found.T, wanted) < 1e-9


@pytest.mark.parametrize(
    "matrix",
    [
        linalg.hilbert(9),
        np.vander(np.arange(2000.0, 2010), 4),
        1e7 + gaussian((40, 5)),
        with_singular_values((60, 60), np.geomspace(1, 1e-11, 60)),
    ],
    ids=["hilbert", "cubic in years", "common mean", "steady decay"],
)
def test_ill_conditioning_alone_is_no_reason_to_warn(matrix):
    panel = pseudoinverse(matrix)
    assert (panel.rank, panel.warning) == (min(matrix.shape), None)


@needs_matrices
@pytest.mark.parametrize("name", ["longley", "filip"])
def test_the_certified_regressions_stay_unwarned(name):
    design = np.loadtxt(MATRICES / f"{name}_X.csv", delimiter=",", skiprows=1)
    panel = pseudoinverse(design)
    assert (panel.rank, panel.warning) == (design.shape[1], None)
