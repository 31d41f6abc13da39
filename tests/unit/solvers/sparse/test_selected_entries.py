from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.sparse import sparse_direct, sparse_lu, symbolic
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from engine_cases import carry_on, distance, identity, problem_of
from model_matrices import hermitian, poisson
from shared_data import needs_matrices, read_sparse

MESH = poisson(24, 2)
SIZE = MESH.shape[0]
EYE = sparse.eye_array(SIZE)
DRIFT = MESH + 0.4 * (sparse.triu(MESH, 1) - sparse.tril(MESH, -1))
SCALES = sparse.diags_array(10.0 ** np.random.default_rng(0).uniform(-3, 3, SIZE))
LAPLACIAN = MESH - sparse.diags_array(MESH.sum(axis=0))
KINDS = {
    "definite": MESH,
    "hermitian": hermitian(MESH),
    "unsymmetric": DRIFT,
    "badly scaled": SCALES @ DRIFT,
    "triangular": sparse.tril(MESH),
    "indefinite": MESH - 0.37 * EYE,
    "hermitian indefinite": hermitian(MESH - 0.37 * EYE),
    "admittance": (1 - 3j) * LAPLACIAN + 0.1j * EYE,
    "saddle point": sparse.block_array([[MESH, EYE.tocsc()[:, ::9]], [EYE.tocsr()[::9], None]]),
    "laplacian": LAPLACIAN,
    "laplacian in pieces": -sparse.block_diag([LAPLACIAN, [[0.0]], [[2.0, -2], [-2, 2]]]),
}


@pytest.fixture(autouse=True)
def _as_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)
    monkeypatch.setattr(sparse_lu, "_BYTES_TO_LOAD", 0)


def ready(matrix, **options):
    return engine.prepare(replace(problem_of(matrix, columns=10**5, **options), selected=True))


def near(matrix):
    return (abs(matrix) + abs(matrix.T) + sparse.eye_array(matrix.shape[0])).nonzero()


@pytest.mark.parametrize("kind", KINDS)
def test_entries_on_the_pattern_need_no_columns_and_others_are_solved_for(kind, solved_columns):
    matrix, pseudo = KINDS[kind], kind.startswith("laplacian")
    dense = matrix.toarray()
    inverse = np.linalg.pinv(dense, 1e-10, True) if pseudo else np.linalg.inv(dense)
    prepared, (rows, columns) = ready(matrix, pseudo=pseudo), near(matrix)
    values = prepared.entries(rows, columns, carry_on).values[0]
    assert distance(values, inverse[rows, columns]) < 1e-10
    assert sum(solved_columns) <= 3
    rows, columns = np.random.default_rng(0).integers(len(dense), size=(2, 300))
    rows[0] = len(dense) - 1
    assert (
        distance(prepared.entries(rows, columns, carry_on).values, inverse[rows, columns]) < 1e-10
    )


@pytest.mark.parametrize("shift", [1.3, 0.3 + 0.001j])
def test_a_deep_tree_of_indefinite_blocks_keeps_its_accuracy(shift, solved_columns):
    matrix = poisson(100, 2) - shift * sparse.eye_array(10_000)
    values = ready(matrix).diagonal(np.arange(10_000), carry_on).values[0]
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 101) / 101)
    weights = np.sin(np.pi * np.outer(np.arange(1, 101), np.arange(1, 101)) / 101) ** 2 * 2 / 101
    exact = weights @ (1 / (line[:, None] + line - shift)) @ weights.T
    assert distance(values, exact.ravel()) < 1e-10
    assert sum(solved_columns) <= 3


def test_a_laplacian_in_single_precision_passes_the_identity(solved_columns):
    edges = sparse.triu(MESH, 1).tocsc()
    edges.data *= np.random.default_rng(0).uniform(1, 2, edges.nnz)
    edges = edges + edges.T
    exact = edges - sparse.diags_array(edges.sum(axis=0))
    prepared = ready(exact.astype(np.float32), pseudo=True, epsilon=2.0**-23)
    values = prepared.diagonal(np.arange(SIZE), carry_on).values
    assert distance(values, np.linalg.pinv(exact.toarray(), 1e-10, True).diagonal()) < 1e-6
    assert sum(solved_columns) <= 3


@pytest.mark.parametrize("kind", ["definite", "unsymmetric"])
@pytest.mark.parametrize("error", [1e-7, np.nan, np.inf])
def test_one_wrong_entry_is_caught(kind, error, monkeypatch):
    entries = SelectedInverse.entries

    def spoilt(self, rows, columns, checkpoint):
        values = entries(self, rows, columns, checkpoint)
        return np.where((rows == 123) & (columns == 123), values * (1 + error), values)

    monkeypatch.setattr(SelectedInverse, "entries", spoilt)
    values = ready(KINDS[kind]).diagonal(np.arange(SIZE), carry_on).values
    assert distance(values, np.linalg.inv(KINDS[kind].toarray()).diagonal()) < 1e-13


def test_errors_that_cancel_in_the_identity_are_caught_by_whole_columns(monkeypatch):
    entries = SelectedInverse.entries

    def shifted(self, rows, columns, checkpoint):  # The rows of the ring sum to nearly zero.
        return entries(self, rows, columns, checkpoint) + 1e-7

    ring = sparse.diags_array(
        [-1.0, -1, 2.001, -1, -1], offsets=[-299, -1, 0, 1, 299], shape=(300,) * 2
    )
    monkeypatch.setattr(SelectedInverse, "entries", shifted)
    values = ready(ring).diagonal(np.arange(300), carry_on).values
    assert distance(values, np.linalg.inv(ring.toarray()).diagonal()) < 1e-12


def test_without_room_for_the_selected_inverse_columns_are_solved_for():
    problem = replace(problem_of(MESH), selected=True)
    factors = sparse_direct.prepare(problem)
    assert factors.selected_inverse(SIZE, carry_on)
    cramped = sparse_direct.restore(replace(problem, memory=1), factors.export())
    assert cramped.selected_inverse(SIZE, carry_on) is None


def test_shuffled_rows_still_give_a_diagonal():
    matrix = sparse.csr_array(DRIFT)[np.random.default_rng(0).permutation(SIZE)]
    values = ready(matrix).diagonal(np.arange(SIZE), carry_on).values
    assert distance(values, np.linalg.inv(matrix.toarray()).diagonal()) < 1e-12


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "laplacian" not in kind])
def test_exported_factors_do_all_that_the_first_did(kind):
    problem = problem_of(KINDS[kind])
    first, (rows, columns) = sparse_direct.prepare(problem), near(KINDS[kind])
    arrays = [np.frombuffer(a.tobytes(), a.dtype) for a in first.export()]
    second, units = sparse_direct.restore(problem, arrays), identity(problem.matrix.shape[0])
    inverse = first.solve(units, carry_on).values
    np.testing.assert_array_equal(second.solve(units, carry_on).values, inverse)
    assert second.slogdet() == first.slogdet()
    assert second.diagnostics.symmetry == first.diagnostics.symmetry
    lookup = second.selected_inverse(10**6, carry_on)
    assert distance(lookup(rows, columns), inverse[rows, columns]) < 1e-10
    with pytest.raises(ValueError, match="another"):
        sparse_direct.restore(problem_of(poisson(3, 2)), arrays)


@needs_matrices
@pytest.mark.parametrize("name", ["1138_bus", "young1c", "orsirr_1", "jpwh_991", "mhd1280b"])
def test_public_matrices_pass_the_checks(name, solved_columns):
    matrix = read_sparse(f"{name}.mtx")
    rows, columns = near(matrix)
    values = ready(matrix).entries(rows, columns, carry_on).values
    assert distance(values, np.linalg.inv(matrix.toarray())[rows, columns]) < 1e-9
    assert sum(solved_columns) <= 3


def test_the_diagonal_of_an_indefinite_mesh_has_its_closed_form():
    side, shift = 100, 0.16
    waves = np.arange(1, side + 1)
    angles = np.pi * waves / (side + 1)
    line, squares = 4 * np.sin(angles / 2) ** 2, np.sin(np.outer(waves, angles)) ** 2
    exact = squares @ (1 / (np.add.outer(line, line) - shift)) @ squares * (2 / (side + 1)) ** 2
    found = codedinv.inv_diagonal(poisson(side, 2) - shift * sparse.eye_array(side**2), workers=0)
    np.testing.assert_allclose(found, exact.ravel(), rtol=0, atol=1e-9 * abs(exact).max())
