import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.checked_solver import CheckedSolver
from codedinv_tasks.solvers.checks import selected_entries
from codedinv_tasks.solvers.sparse import sparse_direct, superlu, symbolic
from codedinv_tasks.solvers.sparse.supernodal import lu, schedule, supernodes
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from engine_cases import carry_on, distance, problem_of
from model_matrices import gaussian, hermitian, poisson

MESH = poisson(18, 2)
SIZE = MESH.shape[0]
EYE = sparse.eye_array(SIZE)
DRIFT = MESH + 0.4 * (sparse.triu(MESH, 1) - sparse.tril(MESH, -1))
STEPS = sparse.csr_array(EYE - sparse.eye_array(SIZE, k=1))


def with_ties(matrix, ties):
    return sparse.block_array([[matrix, ties.T], [ties, None]], format="csc")


KINDS = {
    "indefinite": MESH - 0.37 * EYE,
    "hermitian indefinite": hermitian(MESH - 2.37 * EYE),
    "complex symmetric": (1 - 3j) * (MESH - 2.37 * EYE) + 0.1j * EYE,
    "saddle point": with_ties(MESH, STEPS[::3]),
    "no diagonal": with_ties(None, DRIFT),
    "unsymmetric": DRIFT,
    "unsymmetric indefinite": MESH + 0.05 * sparse.triu(MESH, 1) - 2.37 * EYE,
    "unsymmetric saddle point": with_ties(DRIFT, STEPS[::3]),
    "complex, with a lopsided pattern": DRIFT + 0.3j * (EYE + sparse.eye_array(SIZE, k=7)),
    "rows moved": sparse.csr_array(DRIFT)[np.roll(np.arange(SIZE), 2)],
}


@pytest.fixture(autouse=True)
def _as_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_BATCH_FLOPS", 1.0)
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)
    monkeypatch.setattr(rates, "MATCHING_SECONDS", 0)


@pytest.fixture
def by_superlu(monkeypatch):
    """The matrices that SuperLU factorises."""
    matrices, factorise = [], superlu.factorise

    def counted(matrix, **options):
        matrices.append(matrix)
        return factorise(matrix, **options)

    monkeypatch.setattr(superlu, "factorise", counted)
    return matrices


def selecting(matrix, **changes):
    return replace(problem_of(matrix, columns=10**5), **{"selected": True} | changes)


def factorised(problem):
    return symbolic.analyse(problem).factorise(problem, problem.matrix)


def assert_diagonal_is_right(matrix):
    values = engine.prepare(selecting(matrix)).diagonal(np.arange(matrix.shape[0]), carry_on).values
    inverse = np.linalg.inv(matrix.toarray())
    assert abs(values - inverse.diagonal()).max() < 1e-11 * abs(inverse).max()


def assert_operations_are_right(factors, dense, tolerance):
    inverse, size = np.linalg.inv(dense), len(dense)
    for width in (1, 3, 40):
        rhs = gaussian((size, width), dense.dtype)
        assert distance(factors.solve(rhs), inverse @ rhs) < tolerance
        assert distance(factors.solve_adjoint(rhs), inverse.T.conj() @ rhs) < tolerance
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(dense), atol=10 * tolerance)
    allowed = tolerance * abs(inverse).max()
    assert abs(factors.diagonal(np.arange(size)) - inverse.diagonal()).max() < allowed
    rows, columns = (abs(dense) + abs(dense.T) + np.eye(size)).nonzero()
    values = SelectedInverse(factors).entries(rows, columns, carry_on)
    assert abs(values - inverse[rows, columns]).max() < allowed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("threads", "widest"), [(1, 192), (3, 5)])
def test_every_operation_matches_the_dense_inverse(kind, threads, widest, monkeypatch):
    monkeypatch.setattr(supernodes, "_WIDEST", widest)
    problem = selecting(KINDS[kind], threads=threads)
    factors, dense = factorised(problem), problem.matrix.toarray()
    assert len(factors.values) == (1 if np.array_equal(dense, dense.T.conj()) else 2)
    assert_operations_are_right(factors, dense, 1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_random_matrices_with_no_diagonal(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(supernodes, "_WIDEST", random.choice([1, 4, 192]))
    size, dtype = 2 * random.integers(2, 70), (float, complex)[seed % 2]
    pattern = random.random((size, size)) < random.choice([0.02, 0.1, 1])
    dense = np.where(pattern | np.eye(size, k=1, dtype=bool), gaussian(pattern.shape, dtype), 0)
    np.fill_diagonal(dense, 0)
    dense = dense + (dense.T, dense.T.conj(), -2 * dense.T)[seed % 3]
    factors = factorised(selecting(sparse.csc_array(dense), threads=2))
    assert factors.reciprocals[:, 0].any()
    assert_operations_are_right(factors, dense, 1e-13 * np.linalg.cond(dense))


@pytest.mark.parametrize("kind", ["indefinite", "hermitian indefinite", "saddle point"])
def test_no_multiplier_exceeds_the_threshold(kind):
    assert abs(factorised(selecting(KINDS[kind], selected=False)).values).max() <= 10


@pytest.mark.parametrize("kind", KINDS)
def test_neither_a_solve_nor_a_diagonal_needs_superlu(kind, by_superlu):
    problem = problem_of(KINDS[kind], columns=1)
    rhs = gaussian((problem.matrix.shape[0], 1), problem.matrix.dtype)
    assert distance(KINDS[kind] @ engine.prepare(problem).solve(rhs, carry_on).values, rhs) < 1e-11
    assert_diagonal_is_right(KINDS[kind])
    assert not by_superlu


@pytest.mark.parametrize("every", [3, 6, 12, 50])
def test_ties_add_little_fill_however_many_they_are(every):
    mesh = poisson(50, 2)
    ties = sparse.csr_array(sparse.eye_array(2500) - sparse.eye_array(2500, k=1))[::every]
    free, tied = (
        sparse_direct.prepare(problem_of(matrix, columns=1))
        for matrix in (mesh, with_ties(mesh, ties))
    )
    assert tied.nbytes < 1.7 * free.nbytes


def test_where_delays_would_fill_the_factors_small_pivots_are_taken(by_superlu):
    mesh = sparse.triu(poisson(30, 2), 1).tocoo()
    edges, random = sparse.eye_array(900, format="csr"), np.random.default_rng(0)
    tall = sparse.vstack([edges[mesh.row] - edges[mesh.col], edges[:1]])
    weights = sparse.diags_array(10.0 ** random.uniform(-7, -3, tall.shape[0]))
    matrix = with_ties(weights, tall.T)
    solver = sparse_direct.prepare(problem_of(matrix, columns=1))
    assert solver.nbytes < 500 * matrix.shape[0]
    assert not by_superlu
    rhs = gaussian((matrix.shape[0], 2), float)
    values = solver.solve(rhs, carry_on).values
    assert abs(matrix @ values - rhs).max() < 1e-14 * abs(values).max()


def test_inaccurate_factors_are_refined_and_hopeless_ones_left_to_superlu(by_superlu, monkeypatch):
    monkeypatch.setattr(lu, "_THRESHOLDS", [(0.0, 12)])
    link = sparse.csc_array(np.eye(SIZE, 1))
    for pivot, hopeless in (1e-8, False), (1e-17, True):
        # The node that hangs on the mesh has the least degree, and so is eliminated first.
        links = link + sparse.csc_array(np.eye(SIZE, 1, -1))
        matrix = sparse.block_array([[DRIFT, links], [links.T, [[pivot]]]], format="csc")
        solver, rhs = sparse_direct.prepare(problem_of(matrix, columns=1)), np.ones((SIZE + 1, 1))
        assert distance(matrix @ solver.solve(rhs, carry_on).values, rhs) < 1e-12
        assert bool(by_superlu) == hopeless
        assert (solver.export() is None) != hopeless


def test_a_root_without_any_pivot_is_left_to_superlu(by_superlu):
    ring = np.roll(np.eye(7), 1, axis=0) + 1e-30 * np.roll(np.eye(7), -1, axis=0)
    assert_diagonal_is_right(sparse.block_diag([DRIFT, ring]))
    assert by_superlu


def test_factors_that_leave_no_room_are_not_made():
    assert factorised(selecting(DRIFT, memory=1000)) is None


@pytest.mark.parametrize(
    "matrix",
    [
        DRIFT - sparse.diags_array(DRIFT.sum(axis=0)),
        with_ties(MESH, STEPS[[5, 40, 5]]),
        sparse.block_diag([DRIFT, [[1.0, 2], [2, 4]]]),
        MESH - 4 * EYE,
        with_ties(DRIFT, sparse.csr_array(([0.1, 0.7], ([0, 1], [9, 9])), (2, SIZE))),
    ],
    ids=["zero sums", "a tie twice", "zero pivot", "large null space", "by its pattern"],
)
def test_a_singular_matrix_is_refused_without_superlu(matrix, by_superlu):
    with pytest.raises(SingularMatrixError):
        sparse_direct.prepare(problem_of(matrix, columns=1))
    assert not by_superlu


def test_a_factorisation_reports_progress_and_can_be_stopped():
    fractions, calls = [], iter(range(3))
    factorised(selecting(KINDS["saddle point"], progress=fractions.append))
    assert fractions == sorted(fractions)
    assert 0.7 < fractions[-1] <= 1
    with pytest.raises(StopIteration):
        factorised(selecting(KINDS["saddle point"], checkpoint=lambda: next(calls)))


@pytest.mark.parametrize("kind", ["hermitian indefinite", "saddle point", "rows moved"])
def test_after_a_failed_check_the_diagonal_is_swept(kind, monkeypatch):
    solve = CheckedSolver.solve

    def only_spot_checks(self, rhs, checkpoint):
        assert rhs.shape[1] <= 3
        return solve(self, rhs, checkpoint)

    monkeypatch.setattr(selected_entries, "identity_error", lambda *arguments: np.inf)
    monkeypatch.setattr(CheckedSolver, "solve", only_spot_checks)
    assert_diagonal_is_right(KINDS[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_stored_factors_give_solves_and_selected_entries(kind):
    problem = selecting(KINDS[kind])
    arrays = [np.frombuffer(a.tobytes(), a.dtype) for a in sparse_direct.prepare(problem).export()]
    restored, inverse = sparse_direct.restore(problem, arrays), np.linalg.inv(KINDS[kind].toarray())
    assert distance(restored.solve(np.eye(len(inverse)), carry_on).values, inverse) < 1e-10
    rows, columns = problem.matrix.nonzero()
    values = restored.selected_inverse(10**6, carry_on)(rows, columns)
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
