import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsmr as scipy_lsmr

from codedinv_tasks._errors import JobCancelled
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns
from codedinv_tasks.solvers.iterative import lsmr
from model_matrices import gaussian
from shared_data import needs_matrices, read_sparse


def solve(matrix, rhs, memory=2**30, checkpoint=lambda: None, pseudo=True, **settings):
    problem = Problem(matrix, Settings("lsmr", pseudo, **settings), rhs.shape[1], 1, memory)
    return lsmr.prepare(problem).solve(rhs, checkpoint)


def assert_close(solution, wanted):
    assert solution.reason == "converged"
    assert np.abs(solution.values - wanted).max() <= 1e-7 * np.abs(wanted).max()


@pytest.mark.parametrize(("rows", "columns"), [(40, 25), (25, 40), (30, 30), (1, 5), (5, 1)])
@pytest.mark.parametrize("rank", [3, 60])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_any_shape_and_rank_gives_the_pseudoinverse(rows, columns, rank, dtype, form):
    matrix = gaussian((rows, rank), dtype) @ gaussian((rank, columns), dtype, seed=1)
    solution = solve(form(matrix), UnitColumns(rows, np.arange(rows)))
    assert_close(solution, np.linalg.pinv(matrix, rtol=1e-12))


@pytest.mark.parametrize("memory", [1, 2**30])
@pytest.mark.parametrize("factor", [1, 1e150, 1e-150])
def test_columns_that_finish_at_different_times(memory, factor):
    matrix = gaussian((40, 20), float)
    left = np.linalg.svd(matrix)[0]
    consistent, outside = matrix @ np.ones(20), left[:, -1]
    columns = [0 * outside, left[:, 0], outside, consistent, consistent + 1e-8 * outside]
    rhs = np.column_stack([*columns, gaussian(40, float)])
    assert_close(solve(factor * matrix, rhs, memory), np.linalg.pinv(matrix) @ rhs / factor)


def test_the_iterates_are_those_of_scipy():
    matrix, rhs = gaussian((40, 20), complex), gaussian((40, 3), complex, seed=1)
    solution = solve(matrix, rhs, max_iterations=5)
    assert (solution.reason, solution.iterations) == ("iteration-cap", 5)
    wanted = [scipy_lsmr(matrix, column, maxiter=5)[0] for column in rhs.T]
    assert np.allclose(solution.values.T, wanted)


def test_an_inverse_is_held_to_its_true_residual():
    matrix = gaussian((30, 30), float)
    solution = solve(matrix, np.eye(30), pseudo=False)
    assert solution.reason == "converged"
    assert np.linalg.norm(matrix @ solution.values - np.eye(30), axis=0).max() <= 1e-10
    assert solve(matrix, np.eye(30), pseudo=False, tol=1e-19).reason == "breakdown"


def test_least_squares_does_not_pass_for_an_inverse():
    assert solve(7 * np.eye(7) - 1, np.eye(7), pseudo=False).reason == "breakdown"


def test_the_pseudoinverse_of_zero_is_zero():
    assert_close(solve(sparse.csc_array((3, 2)), np.eye(3)), np.zeros((2, 3)))


def test_the_checkpoint_stops_the_iteration():
    calls = iter(range(3))

    def checkpoint():
        if next(calls, None) is None:
            raise JobCancelled

    with pytest.raises(JobCancelled):
        solve(gaussian((30, 30), float), np.eye(30), checkpoint=checkpoint)


@needs_matrices
@pytest.mark.parametrize("name", ["ash219", "Maragal_1"])
def test_public_matrices(name):
    matrix = read_sparse(f"{name}.mtx").astype(float)
    assert_close(solve(matrix, np.eye(matrix.shape[0])), np.linalg.pinv(matrix.toarray(), 1e-12))
