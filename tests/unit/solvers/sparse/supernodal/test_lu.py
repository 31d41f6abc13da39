import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.checked_solver import CheckedSolver
from codedinv_tasks.solvers.checks import selected_entries
from codedinv_tasks.solvers.sparse import sparse_direct, sparse_lu, superlu, symbolic
from codedinv_tasks.solvers.sparse.supernodal import lu, schedule, supernodes
from engine_cases import carry_on, distance, problem_of
from model_matrices import gaussian, hermitian, poisson

MESH = poisson(20, 2)
SIZE = MESH.shape[0]
EYE = sparse.eye_array(SIZE)
DRIFT = MESH + 0.4 * (sparse.triu(MESH, 1) - sparse.tril(MESH, -1))
KINDS = {
    "indefinite": MESH - 0.37 * EYE,
    "hermitian indefinite": hermitian(MESH - 0.37 * EYE),
    "complex symmetric": (1 - 3j) * MESH + 0.1j * EYE,
    "unsymmetric": DRIFT,
    "unsymmetric indefinite": MESH + 0.05 * sparse.triu(MESH, 1) - 0.37 * EYE,
    "complex, with a lopsided pattern": DRIFT + 0.3j * (EYE + sparse.eye_array(SIZE, k=7)),
}


@pytest.fixture(autouse=True)
def _as_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_BATCH_FLOPS", 1.0)
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)


@pytest.fixture
def by_superlu(monkeypatch):
    """The matrices that SuperLU factorises."""
    matrices = []

    def counted(matrix, **options):
        matrices.append(matrix)
        return superlu.factorise(matrix, **options)

    monkeypatch.setattr(sparse_lu, "factorise", counted)
    return matrices


def selecting(matrix, **changes):
    return replace(problem_of(matrix, columns=10**5), selected=True, **changes)


def with_early_pivot(pivot):
    """Hang a node on the mesh. It has the least degree, and so is eliminated first."""
    link = sparse.csc_array(np.eye(SIZE, 1))
    return sparse.block_array([[MESH, link], [link.T, [[pivot]]]], format="csc")


def assert_diagonal_is_right(matrix):
    values = engine.prepare(selecting(matrix)).diagonal(np.arange(matrix.shape[0]), carry_on).values
    assert distance(values, np.linalg.inv(matrix.toarray()).diagonal()) < 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("threads", "widest"), [(1, 192), (3, 5)])
def test_every_operation_matches_the_dense_inverse(kind, threads, widest, monkeypatch):
    monkeypatch.setattr(supernodes, "_WIDEST", widest)
    problem = selecting(KINDS[kind], threads=threads)
    dense = problem.matrix.toarray()
    factors, inverse = lu.factorise(problem, problem.matrix), np.linalg.inv(dense)
    assert len(factors.values) == (1 if np.array_equal(dense, dense.T.conj()) else 2)
    for width in (1, 3, 100):
        rhs = gaussian((SIZE, width), dense.dtype)
        assert distance(factors.solve(rhs), inverse @ rhs) < 1e-10
        assert distance(factors.solve_adjoint(rhs), inverse.T.conj() @ rhs) < 1e-10
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(dense), atol=1e-9)
    rows, columns = (abs(dense) + abs(dense.T)).nonzero()
    values = factors.selected_inverse(10**9, 10**9).entries(rows, columns, carry_on)
    assert distance(values, inverse[rows, columns]) < 1e-10


def test_wide_unsymmetric_blocks_are_solved_with():
    problem = selecting(gaussian((120, 120), np.dtype(complex)) + 30 * sparse.eye_array(120))
    matrix, rhs = sparse.csc_array(problem.matrix), gaussian((120, 40), np.dtype(complex))
    assert distance(matrix @ lu.factorise(problem, matrix).solve(rhs), rhs) < 1e-13


@pytest.mark.parametrize("kind", KINDS)
def test_a_diagonal_needs_no_superlu(kind, by_superlu):
    assert_diagonal_is_right(KINDS[kind])
    assert not by_superlu


def test_a_small_pivot_is_delayed():
    matrix = with_early_pivot(1e-9)
    factors, rhs = lu.factorise(selecting(matrix), matrix), np.ones((SIZE + 1, 1))
    assert factors.row_order[SIZE] > factors.row_order[0]
    assert distance(matrix @ factors.solve(rhs), rhs) < 1e-12


@pytest.mark.parametrize(
    "matrix",
    [
        with_early_pivot(0.0),
        sparse.block_diag([MESH, [[1e-9, 1], [1, 1e-9]]]),
        sparse.block_diag([MESH, [[1.0, 1, 1], [1, 1, -1], [1, -1, 1]]]),
    ],
    ids=["zero on the diagonal", "small in either order", "zero pivot"],
)
def test_superlu_takes_over_where_the_diagonal_will_not_do(matrix, by_superlu):
    assert_diagonal_is_right(matrix)
    assert by_superlu


def test_superlu_takes_over_after_an_inaccurate_trial(by_superlu, monkeypatch):
    monkeypatch.setattr(lu, "_rivals", lambda nodes, lower: np.arange(SIZE + 2))
    assert_diagonal_is_right(sparse.block_diag([MESH, [[1e-13, 1], [0.7, 1e-13]]]))
    assert by_superlu


def test_factors_that_leave_no_room_are_not_made():
    problem = selecting(DRIFT, memory=1000)
    assert lu.factorise(problem, problem.matrix) is None


def test_a_singular_matrix_is_refused():
    with pytest.raises(SingularMatrixError):
        sparse_direct.prepare(selecting(DRIFT - sparse.diags_array(DRIFT.sum(axis=0))))


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_failed_check_the_diagonal_is_swept(kind, monkeypatch):
    solve = CheckedSolver.solve

    def only_spot_checks(self, rhs, checkpoint):
        assert rhs.shape[1] <= 3
        return solve(self, rhs, checkpoint)

    monkeypatch.setattr(selected_entries, "identity_error", lambda *arguments: np.inf)
    monkeypatch.setattr(CheckedSolver, "solve", only_spot_checks)
    monkeypatch.setattr(sparse_lu, "factorise", None)
    assert_diagonal_is_right(KINDS[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_the_factors_are_stored_as_any_lu(kind):
    problem = selecting(KINDS[kind])
    arrays = [np.frombuffer(a.tobytes(), a.dtype) for a in sparse_direct.prepare(problem).export()]
    restored, inverse = sparse_direct.restore(problem, arrays), np.linalg.inv(KINDS[kind].toarray())
    assert distance(restored.solve(np.eye(SIZE), carry_on).values, inverse) < 1e-10
    assert restored.selects(10**6)
    rows, columns = problem.matrix.nonzero()
    values = restored.selected_entries(rows, columns, carry_on)
    assert distance(values, inverse[rows, columns]) < 1e-10


@pytest.mark.parametrize("selected", [False, True])
def test_factors_are_freed_without_the_cycle_collector(selected):
    problem = replace(selecting(KINDS["unsymmetric"]), selected=selected)
    gc.disable()
    try:
        solver = weakref.ref(sparse_direct.prepare(problem))
        assert solver() is None
    finally:
        gc.enable()
