"""What ``auto`` chooses, and how it recovers when the choice fails."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import auto
from codedinv_tasks.solvers.analysis import costs
from codedinv_tasks.solvers.dense.lu import DenseLU
from codedinv_tasks.solvers.interface import UnitColumns
from codedinv_tasks.solvers.square_solver import SquareSolver
from engine_cases import (
    carry_on,
    distance,
    identity,
    inverse,
    prepared,
    problem_of,
    scattered,
)
from model_matrices import gaussian, poisson


@pytest.mark.parametrize(
    ("side", "dimensions", "columns", "expected"),
    [
        (60, 3, 16, "block-cg"),
        (40, 3, 256, "direct"),
        (18, 3, 3000, "direct"),
        (300, 2, 1, "direct"),
    ],
)
def test_the_cost_of_factors_is_foreseen(side, dimensions, columns, expected):
    problem = problem_of(poisson(side, dimensions), columns=columns)
    assert next(auto.attempts(problem, [])).name == expected


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("matrix", "expected"), [(poisson(8, 3), "block-cg"), (scattered((500, 500)), "lsmr")]
)
def test_without_memory_for_factors_it_iterates(matrix, expected, dense):
    matrix = matrix.toarray() if dense else matrix
    rhs = gaussian((matrix.shape[0], 2))
    panel = prepared(matrix, memory=30_000).solve(rhs, carry_on)
    assert panel.solver == expected
    assert distance(matrix @ panel.values, rhs) < 1e-9
    with pytest.raises(MemoryError, match="more memory"):
        prepared(matrix, memory=30_000, solver="direct")


@pytest.fixture
def costly_factors(monkeypatch):
    monkeypatch.setattr(costs, "BRIEF_SECONDS", 0.0)
    monkeypatch.setattr(costs, "iteration_seconds", lambda problem: 1e-12)


@pytest.mark.usefixtures("costly_factors")
@pytest.mark.parametrize(("shift", "expected"), [(0, "block-cg"), (2.1, "direct")])
def test_an_indefinite_matrix_goes_back_to_a_factorisation(shift, expected):
    matrix = poisson(8, 2) - shift * sp.eye_array(64)
    panel = inverse(matrix)
    assert panel.solver == expected
    assert distance(panel.values, np.linalg.inv(matrix.toarray())) < 1e-8


@pytest.mark.usefixtures("costly_factors")
def test_a_laplacian_is_not_left_to_the_iteration():
    with pytest.raises(SingularMatrixError, match="Laplacian"):
        prepared(sp.csc_array(7 * np.eye(7) - 1))


def test_an_iteration_that_costs_as_much_as_factorising_gives_way(monkeypatch):
    monkeypatch.setattr(costs, "BRIEF_SECONDS", 0.0)
    monkeypatch.setattr(auto, "_TYPICAL_ITERATIONS", 0)
    monkeypatch.setattr(costs, "iteration_seconds", lambda problem: costs.dense_seconds(problem))
    matrix, rhs = poisson(8, 2), gaussian((64, 1))
    assert next(auto.attempts(problem_of(matrix), [])).name == "block-cg"
    panel = prepared(matrix).solve(rhs, carry_on)
    assert panel.solver == "direct"
    assert distance(matrix @ panel.values, rhs) < 1e-13


def test_running_out_of_memory_in_the_middle_of_a_job(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    matrix = poisson(6, 2)
    ready = prepared(matrix)
    assert ready.solve(UnitColumns(36, np.arange(4)), carry_on).solver == "direct"
    monkeypatch.setattr(SquareSolver, "solve", exhausted)
    panel = ready.solve(identity(36), carry_on)
    assert panel.solver == "block-cg"
    assert distance(panel.values, np.linalg.inv(matrix.toarray())) < 1e-8


@pytest.mark.parametrize("factor", [1 + 1e-7, 3.0, np.nan], ids=["refined", "replaced", "nan"])
def test_a_factorisation_that_fails_the_check_is_refined_or_replaced(factor, monkeypatch):
    matrix = gaussian((30, 30))
    ready = prepared(matrix)
    solve = DenseLU.solve
    monkeypatch.setattr(DenseLU, "solve", lambda *arguments: factor * solve(*arguments))
    assert distance(ready.solve(identity(30), carry_on).values, np.linalg.inv(matrix)) < 1e-12


def test_a_failed_job_leaves_the_matrix_usable():
    ready = prepared(np.diag([1.0, 49.0]), tol=1e-300)
    with pytest.raises(NotConvergedError):
        ready.solve(gaussian((2, 50)), carry_on)
    np.testing.assert_array_equal(ready.solve(np.eye(2, 1), carry_on).values, np.eye(2, 1))


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("error", [KeyError("stop"), MemoryError(), NotConvergedError("stop")])
def test_a_checkpoints_exception_passes_untouched(error, solver):
    def stop():
        raise error

    matrix = poisson(5, 2)
    ready = prepared(matrix, solver=solver)
    for interrupted in (
        lambda: prepared(matrix, solver=solver, checkpoint=stop),
        lambda: ready.solve(identity(25), stop),
        lambda: ready.diagonal(np.arange(25), stop),
    ):
        with pytest.raises(type(error)) as caught:
            interrupted()
        assert caught.value is error
    assert ready.solve(identity(25), carry_on).solver == solver.replace("auto", "direct")


def test_a_fallback_that_fails_blames_the_memory_and_not_the_matrix():
    matrix = gaussian((60, 60))
    with pytest.raises(MemoryError, match="more memory"):
        prepared(matrix, memory=20_000, max_iterations=3).solve(np.eye(60, 1), carry_on)


@pytest.mark.parametrize(
    ("noise", "options", "error"),
    [
        (3e-8, {"epsilon": 2.0**-23}, MemoryError),
        (3e-8, {"epsilon": 2.0**-23, "solver": "lsmr"}, NotConvergedError),
        (3e-8, {"epsilon": 2.0**-23, "solver": "cg"}, NotConvergedError),
        (1e-11, {}, MemoryError),
        (0, {}, None),
        (1e-11, {"epsilon": 2.0**-23, "solver": "lsmr"}, None),
        (1e-3, {"epsilon": 2.0**-23}, None),
    ],
)
def test_an_iteration_has_the_rank_of_a_factorisation_or_refuses(noise, options, error):
    matrix, rhs = gaussian((400, 30)), gaussian((400, 1), seed=1)
    matrix[:, 5] = matrix[:, 6] + matrix[:, 7] + noise * gaussian(400, seed=2)
    with pytest.raises(error) if error else nullcontext():
        found = prepared(matrix, pseudo=True, memory=5000, **options).solve(rhs, carry_on)
    if not error:
        wanted = prepared(matrix, pseudo=True, **options | {"solver": "direct"}).solve(
            rhs, carry_on
        )
        assert (found.solver, wanted.solver) == ("lsmr", "direct")
        assert distance(found.values, wanted.values) < 1e-6
