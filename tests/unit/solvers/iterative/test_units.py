"""Units of measurement neither change an iteration's answer nor fool its check."""

import numpy as np
import pytest

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.interface import Solution
from engine_cases import LAYOUTS, carry_on, distance, prepared, with_singular_values
from model_matrices import gaussian, poisson

UNITS = np.random.default_rng(0).permutation(np.logspace(-12, 12, 16))[:, None]

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
every_dtype = pytest.mark.parametrize("dtype", [float, complex])
general_solvers = pytest.mark.parametrize("solver", ["sd", "cg", "lsmr"])


@every_layout
@every_dtype
@general_solvers
def test_a_square_system_scaled_on_both_sides(solver, dtype, layout):
    core, wanted = with_singular_values((16, 16), np.linspace(1, 2, 16), dtype), gaussian((16, 2))
    ready = prepared(layout(UNITS * core * UNITS[::-1].T), solver=solver)
    found = ready.solve(UNITS * (core @ wanted), carry_on).values
    assert distance(UNITS[::-1] * found, wanted) < 1e-8


@every_layout
@pytest.mark.parametrize("solver", ["sd", "cg", "lsmr", "block-cg"])
@pytest.mark.parametrize("pseudo", [False, True])
def test_a_definite_system(pseudo, solver, layout):
    core, wanted = poisson(4, 2).toarray(), gaussian((16, 2))
    ready = prepared(layout(UNITS * core * UNITS.T), solver=solver, pseudo=pseudo)
    assert distance(UNITS * ready.solve(UNITS * (core @ wanted), carry_on).values, wanted) < 1e-8


@every_layout
@every_dtype
@general_solvers
def test_a_regression_and_its_transpose(solver, dtype, layout):
    core = gaussian((60, 16), dtype)
    expected = np.linalg.pinv(core)
    ready = prepared(layout(core * UNITS.T), solver=solver, pseudo=True)
    assert distance(UNITS * ready.solve(np.eye(60), carry_on).values, expected) < 1e-8
    ready = prepared(layout(UNITS * core.T), solver=solver, pseudo=True)
    assert distance(UNITS * ready.solve(np.eye(16), carry_on).values.T, expected) < 1e-8


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize(
    ("matrix", "rhs", "pseudo"),
    [
        (gaussian((30, 3)) * [1e12, 1, 1], gaussian((30, 1), seed=1), True),
        (gaussian((3, 3)) * [[1e12], [1], [1]], np.array([[1e12], [1], [1]]), False),
        (gaussian((3, 5)) * [[1e12], [1], [1]], np.array([[1e12], [1], [1]]), True),
    ],
    ids=["column", "row", "row of a wide matrix"],
)
def test_the_check_refuses_an_answer_that_fits_only_the_large_unit(
    matrix, rhs, pseudo, tol, monkeypatch
):
    class Hasty:
        def solve(self, rhs, checkpoint):
            return Solution(np.linalg.pinv(matrix, rtol=1e-6) @ rhs, "converged", 1)

    monkeypatch.setattr(registry, "load", lambda name: lambda problem: Hasty())
    with pytest.raises(NotConvergedError, match="without meeting"):
        prepared(matrix, solver="hasty", pseudo=pseudo, tol=tol).solve(rhs, carry_on)
