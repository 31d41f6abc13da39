"""Direct pseudoinverses: every shape and rank, dense and sparse."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from codedinv_tasks.solvers.interface import UnitColumns
from engine_cases import (
    LAYOUTS,
    carry_on,
    distance,
    prepared,
    pseudoinverse,
    scattered,
    with_singular_values,
)
from model_matrices import gaussian, poisson

SINGLE = float(np.finfo(np.float32).eps)

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
every_dtype = pytest.mark.parametrize("dtype", [float, complex])
both_ways = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])


@every_layout
@every_dtype
@pytest.mark.parametrize("shape", [(50, 20), (20, 50), (20, 20)])
@pytest.mark.parametrize(("rank", "condition"), [(20, 3), (20, 1e6), (12, 100), (1, 1)])
def test_every_shape_and_rank_matches_numpy(rank, condition, shape, dtype, layout):
    matrix = with_singular_values(shape, np.geomspace(1, condition, rank), dtype)
    expected = np.linalg.pinv(matrix, rtol=1e-12)
    ready = prepared(layout(matrix), pseudo=True)
    indices = np.array([7, 0, 19, 7, 3])
    panel = ready.solve(UnitColumns(shape[0], indices), carry_on)
    accuracy = 1e-14 * condition
    assert (panel.rank, panel.symmetry) == (rank, None)
    assert distance(panel.values, expected[:, indices]) < accuracy
    rhs = gaussian((shape[0], 3), complex) * [1e-90, 0, 1e5]
    assert distance(ready.solve(rhs, carry_on).values, expected @ rhs) < accuracy
    diagonal = ready.diagonal(indices, carry_on).values
    assert distance(diagonal, expected.diagonal()[indices]) < accuracy


@every_layout
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (3, 3), (300, 300)])
def test_the_zero_matrix_and_a_matrix_of_ones(shape, layout):
    panel = pseudoinverse(layout(np.zeros(shape)))
    assert (panel.rank, panel.residual) == (0, 0)
    np.testing.assert_array_equal(panel.values, np.zeros(shape[::-1]))
    panel = pseudoinverse(layout(np.ones(shape)))
    assert panel.rank == 1
    np.testing.assert_allclose(panel.values, np.ones(shape[::-1]) / np.prod(shape))


@both_ways
@pytest.mark.parametrize("rows", [12, 40])
@pytest.mark.parametrize("digits", [6, 40])
def test_bad_column_scaling_is_not_rank_deficiency(digits, rows, turn):
    matrix, scales = gaussian((rows, 12)), np.logspace(-digits, digits, 12)
    panel = pseudoinverse(turn(matrix * scales))
    assert panel.rank == 12
    assert distance(scales[:, None] * turn(panel.values), np.linalg.pinv(matrix)) < 1e-12


@every_dtype
def test_bad_scaling_along_the_long_side_is_not_rank_deficiency(dtype):
    scales = np.random.default_rng(0).permutation(np.logspace(-20, 20, 12))
    tall, expected = scales[:, None] * gaussian((12, 8), dtype), gaussian((8, 2), dtype, 1)
    panel = prepared(tall, pseudo=True).solve(tall @ expected, carry_on)
    assert panel.rank == 8
    assert distance(panel.values, expected) < 1e-11
    assert distance(tall.T @ pseudoinverse(tall.T).values, np.eye(8)) < 1e-11


@both_ways
@every_dtype
def test_a_deficient_rank_gives_the_pseudoinverse_of_the_unscaled_matrix(dtype, turn):
    matrix = turn(gaussian((40, 8), dtype) @ gaussian((8, 12), dtype, 1) * np.logspace(0, 4, 12))
    expected = np.linalg.pinv(matrix, rtol=1e-12)
    panel = pseudoinverse(matrix)
    assert panel.rank == 8
    assert distance(panel.values, expected) < 1e-10


@both_ways
@pytest.mark.parametrize("rows", [6, 30])
@pytest.mark.parametrize("size", [0, 1e-20, 1e-16])
def test_a_column_of_zeros_or_noise_is_not_rank(size, rows, turn):
    matrix = turn(gaussian((rows, 6)) * [1, 1, size, 1, 1, 1])
    panel = pseudoinverse(matrix)
    assert panel.rank == 5
    assert distance(panel.values, np.linalg.pinv(matrix, rtol=1e-12)) < 1e-12


@pytest.mark.parametrize(("shape", "rank"), [((5, 3), 2), ((60, 60), 59), ((200, 300), 40)])
def test_single_precision_noise_is_not_rank(shape, rank):
    left, right = gaussian((shape[0], rank)), gaussian((rank, shape[1]), seed=1)
    panel = pseudoinverse(left.astype(np.float32) @ right.astype(np.float32), epsilon=SINGLE)
    assert panel.rank == rank
    assert distance(panel.values, np.linalg.pinv(left @ right, rtol=1e-12)) < 1e-3


def test_a_long_single_precision_matrix_keeps_its_rank():
    matrix = with_singular_values((50_000, 10), np.geomspace(1, 1e-3, 10)).astype(np.float32)
    assert pseudoinverse(matrix.T, epsilon=SINGLE).rank == 10


@every_layout
@pytest.mark.parametrize("shape", [(30, 9), (9, 30), (9, 9)])
@pytest.mark.parametrize("rtol", [0.0, 1e-9, 3e-4, 0.5, 2.0])
def test_rtol_is_numpys_cutoff(rtol, shape, layout):
    matrix = gaussian(shape) * np.logspace(0, -6, shape[1])
    expected = np.linalg.pinv(matrix, rtol=rtol)
    panel = pseudoinverse(layout(matrix), rtol=rtol)
    assert panel.rank == np.linalg.matrix_rank(matrix, rtol=rtol)
    assert np.linalg.norm(panel.values - expected) <= 1e-9 * np.linalg.norm(expected)


@every_dtype
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["benign", "ill-conditioned", "worse", "dense row"])
def test_large_sparse_matrices_of_full_rank_stay_sparse(kind, wide, dtype):
    tall = scattered((1200, 300) if kind != "dense row" else (1200, 1000), dtype).tolil()
    gap = {"ill-conditioned": 1e-4, "worse": 1e-7}.get(kind, 1)
    if gap < 1:
        tall[:, [1]] = tall[:, [0]] + gap * tall[:, [1]]
    if kind == "dense row":
        tall[[1199]] = gaussian((1, 1000))
    matrix = sp.csc_array(tall.T if wide else tall)
    ready = prepared(matrix, pseudo=True, solver="direct", memory=4 << 20, columns=2)
    # Solutions in the range of Mᴴ are the shortest, so M⁺ M leaves them alone.
    expected = gaussian((matrix.shape[1], 2), dtype)
    expected = matrix.conj().T @ gaussian((matrix.shape[0], 2), dtype) if wide else expected
    panel = ready.solve(matrix @ expected, carry_on)
    assert panel.rank == min(matrix.shape)
    assert distance(panel.values, expected) < 1e-12 / gap
    rhs = gaussian((matrix.shape[0], 2))
    values = ready.solve(rhs, carry_on).values
    slope = matrix.conj().T @ (rhs - matrix @ values)
    assert np.linalg.norm(slope) < 1e-11 * np.linalg.norm(values)


def test_a_sparse_deficient_matrix_is_densified_if_it_fits_and_iterated_if_not():
    half = scattered((300, 60))
    matrix = sp.hstack([half, half])
    expected = np.linalg.pinv(matrix.toarray(), rtol=1e-12)
    for memory, solver in ((1 << 30, "direct"), (400_000, "lsmr")):
        panel = prepared(matrix, pseudo=True, memory=memory).solve(np.eye(300, 4), carry_on)
        assert panel.solver == solver
        assert distance(panel.values, expected[:, :4]) < 1e-7


def weighted_grids(sides):
    blocks = [sp.triu(poisson(side, 2), k=1) for side in sides]
    edges = sp.csr_array(sp.block_diag(blocks))
    edges.data = np.random.default_rng(0).uniform(0.1, 10, edges.nnz)
    return edges + edges.T


@pytest.mark.parametrize("sides", [[20], [16, 1, 12, 1, 2]], ids=["connected", "in pieces"])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("sign", [1, -1])
def test_laplacians_stay_sparse(sign, precision, sides):
    edges = weighted_grids(sides)
    size, epsilon = edges.shape[0], float(np.finfo(precision).eps)
    expected = np.linalg.pinv(sign * laplacian(edges).toarray(), rtol=1e-12, hermitian=True)
    matrix = sign * laplacian(edges.astype(precision))
    ready = prepared(matrix, pseudo=True, solver="direct", memory=1 << 20, epsilon=epsilon)
    panel = ready.solve(UnitColumns(size, np.arange(size)), carry_on)
    assert panel.rank == size - len(sides)
    assert distance(panel.values, expected) < 1e-11 + epsilon
    diagonal = ready.diagonal(np.arange(size), carry_on).values
    assert distance(diagonal, expected.diagonal()) < 1e-11 + epsilon


@every_layout
def test_effective_resistance_in_the_complete_graph(layout):
    ready = prepared(layout(12 * np.eye(12) - np.ones((12, 12))), pseudo=True)
    current = np.eye(12)[:, [3]] - np.eye(12)[:, [8]]
    assert (current.T @ ready.solve(current, carry_on).values).item() == pytest.approx(1 / 6)
    np.testing.assert_allclose(ready.diagonal(np.arange(12), carry_on).values, 11 / 144)
