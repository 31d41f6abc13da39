import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import InputError, JobCancelled
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns, as_array
from codedinv_tasks.solvers.iterative import block_cg, preconditioners
from model_matrices import gaussian, hermitian, poisson, random_graph


def solve(matrix, rhs, memory=2**30, checkpoint=lambda: None, **settings):
    problem = Problem(matrix, Settings("block-cg", **settings), rhs.shape[1], 1, memory)
    return block_cg.prepare(problem).solve(rhs, checkpoint)


def assert_solved(matrix, rhs, solution, tol=1e-10):
    rhs = as_array(rhs)
    assert solution.reason == "converged"
    residuals = np.linalg.norm(matrix @ solution.values - rhs, axis=0)
    assert (residuals <= tol * np.linalg.norm(rhs, axis=0)).all()


def with_spectrum(eigenvalues, dtype=float):
    basis = np.linalg.qr(gaussian((len(eigenvalues),) * 2, dtype))[0]
    matrix = basis * eigenvalues @ basis.conj().T
    return (matrix + matrix.conj().T) / 2


KINDS = {
    "dense": with_spectrum(np.geomspace(1, 1e4, 100)),
    "dense complex": with_spectrum(np.geomspace(1, 1e4, 100), complex),
    "sparse": poisson(10, 2),
    "sparse complex": hermitian(poisson(10, 2)),
    "identity": np.eye(100),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [1, -1, 1e150, 1e-150])
def test_identity_columns(kind, factor):
    matrix, units = factor * KINDS[kind], UnitColumns(100, np.arange(10, 47))
    assert_solved(matrix, units, solve(matrix, units))


@pytest.mark.parametrize("kind", KINDS)
def test_blocks_without_full_rank(kind):
    matrix = KINDS[kind]
    b, c = gaussian((2, 100), matrix.dtype)
    eigenvector = np.linalg.eigh(sparse.csc_array(matrix).toarray())[1][:, -1]
    near = [b + 10.0**-power * np.roll(c, power) for power in range(3, 12)]
    dependent = np.column_stack([b, b, 0 * b, 1e-100 * c, b - c, matrix @ b, eigenvector, *near])
    for rhs in (dependent, np.zeros((100, 2)), gaussian((100, 130), matrix.dtype)):
        assert_solved(matrix, rhs, solve(matrix, rhs))


def test_a_wide_block_needs_few_iterations_and_little_memory_narrows_it():
    matrix, rhs = with_spectrum(np.linspace(1, 100, 200)), gaussian((200, 50), float)
    wide, narrow = solve(matrix, rhs), solve(matrix, rhs, memory=10**5)
    assert_solved(matrix, rhs, wide)
    assert_solved(matrix, rhs, narrow)
    assert wide.iterations <= 6 < narrow.iterations


@pytest.mark.parametrize("pyamg", [True, False])
@pytest.mark.parametrize("change", [lambda m: m, lambda m: -m, hermitian, lambda m: m + 0j])
def test_large_sparse_matrices_are_preconditioned(monkeypatch, pyamg, change):
    if not pyamg:
        monkeypatch.setattr(preconditioners, "find_spec", lambda name: None)
    matrix, units = change(poisson(50, 2)), UnitColumns(2500, np.arange(600, 604))
    solution = solve(matrix, units)
    assert_solved(matrix, units, solution)
    assert solution.iterations < 70


def test_a_random_graph():
    matrix, rhs = random_graph(2500, 8), gaussian((2500, 3), float)
    assert_solved(matrix, rhs, solve(matrix, rhs))


@pytest.mark.parametrize(
    "matrix", [np.diag([1.0, -1]), np.array([[1.0, 2], [2, 1]]), np.ones((2, 2)), np.zeros((2, 2))]
)
def test_indefinite_and_singular_matrices_break_down(matrix):
    assert solve(matrix, np.eye(2)).reason == "breakdown"


def test_a_singular_matrix_is_not_given_a_solution_of_the_wrong_norm():
    matrix = np.array([[1.0, 2], [2, 4]])
    assert solve(matrix, matrix[:, :1], pseudo=True).reason == "breakdown"
    assert_solved(KINDS["dense"], np.eye(100), solve(KINDS["dense"], np.eye(100), pseudo=True))


@pytest.mark.parametrize("matrix", [np.ones((3, 2)), np.tri(3), np.eye(3) + 1j])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_other_matrices_are_refused(matrix, form):
    with pytest.raises(InputError, match="Hermitian"):
        solve(form(matrix), np.ones((3, 1)))


def test_the_tolerance_and_the_cap():
    matrix, rhs = KINDS["sparse"], gaussian((100, 2), float)
    loose = solve(matrix, rhs, tol=1e-3)
    assert_solved(matrix, rhs, loose, 1e-3)
    assert loose.iterations < solve(matrix, rhs).iterations
    capped = solve(matrix, rhs, max_iterations=3)
    assert (capped.reason, capped.iterations) == ("iteration-cap", 3)
    assert solve(matrix, rhs, tol=1e-19).reason == "breakdown"


def test_the_checkpoint_stops_the_iteration():
    calls = iter(range(3))

    def checkpoint():
        if next(calls, None) is None:
            raise JobCancelled

    with pytest.raises(JobCancelled):
        solve(KINDS["dense"], np.ones((100, 1)), checkpoint=checkpoint)
