"""The check refuses wrong answers, shown with outside solvers that give them on purpose."""

from importlib.metadata import EntryPoint, EntryPoints

import numpy as np
import pytest

from codedinv_tasks._errors import InputError, NotConvergedError
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.checks.residual_check import ResidualCheck
from codedinv_tasks.solvers.direct import prepare as factorise
from codedinv_tasks.solvers.interface import Solution, as_array
from engine_cases import (
    LAYOUTS,
    carry_on,
    distance,
    identity,
    inverse,
    prepared,
    problem_of,
    pseudoinverse,
    with_singular_values,
)
from model_matrices import gaussian, poisson


class Outside:
    """Multiplies by a fixed matrix, and then lets `spoil` at the result."""

    def __init__(self, operator, spoil=lambda values: values, reason="direct"):
        self.operator, self.spoil, self.reason = operator, spoil, reason

    def solve(self, rhs, checkpoint):
        return Solution(self.spoil(self.operator @ as_array(rhs)), self.reason, 3)


@pytest.fixture
def install(monkeypatch):
    def install(solver):
        monkeypatch.setattr(registry, "load", lambda name: lambda problem: solver)
        return "outside"

    return install


def with_entry(change):
    def spoil(values):
        values[5, -1] = change(values[5, -1])
        return values

    return spoil


SPOILERS = {
    "one entry": with_entry(lambda value: value + 1e-6),
    "nan": with_entry(lambda value: np.nan),
    "inf": with_entry(lambda value: np.inf),
    "zeros": np.zeros_like,
    "swapped": lambda values: values[:, ::-1],
    "single precision": lambda values: values.astype(np.float32),
    "short": lambda values: values[1:],
    "complex": lambda values: values + 1j,
    "text": lambda values: values.astype(str),
    "list": lambda values: values.tolist(),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
@pytest.mark.parametrize("reason", ["direct", "converged"])
@pytest.mark.parametrize("shape", [(12, 12), (20, 12), (12, 20)])
def test_wrong_answers_are_refused_and_right_ones_pass(shape, reason, spoil, install):
    matrix = gaussian(shape)
    operator, pseudo = np.linalg.pinv(matrix), shape[0] != shape[1]
    for layout in LAYOUTS.values():
        name = install(Outside(operator, reason=reason))
        panel = inverse(layout(matrix), solver=name, pseudo=pseudo)
        assert (panel.solver, panel.iterations, panel.rank) == ("outside", 3, None)
        assert panel.residual < 1e-12
        with pytest.raises(NotConvergedError, match="outside"):
            inverse(layout(matrix), solver=install(Outside(operator, spoil, reason)), pseudo=pseudo)


@pytest.mark.parametrize("pseudo", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_an_error_in_any_row_of_a_factorisations_answer_is_seen(layout, pseudo):
    matrix = poisson(16, 2).toarray()
    problem = problem_of(layout(matrix[:, :200] if pseudo else matrix), pseudo=pseudo)
    solver = factorise(problem)
    check = ResidualCheck(problem, "direct", solver.solve, solver.diagnostics)
    rhs = gaussian((256, 2)) * [1e20, 1e-20]
    right = solver.solve(rhs, carry_on).values
    assert check.accept(rhs, Solution(right)) < 1e-12
    for row in range(len(right)):
        wrong = right.copy()
        wrong[row, 1] += 1e-8 * np.linalg.norm(right[:, 1])
        with pytest.raises(NotConvergedError):
            check.accept(rhs, Solution(wrong))


def test_an_error_cannot_hide_behind_bad_scaling(install):
    matrix, scales = gaussian((12, 12)), np.logspace(-12, 12, 12)
    operator = np.linalg.inv(matrix) / scales[:, None]
    assert inverse(matrix * scales, solver=install(Outside(operator))).residual < 1e-12
    operator[-1] *= 1 + 1e-6
    with pytest.raises(NotConvergedError):
        inverse(matrix * scales, solver=install(Outside(operator)))


def test_a_huge_answer_for_a_singular_matrix_is_refused(install):
    matrix = with_singular_values((9, 9), np.ones(8))
    with pytest.raises(NotConvergedError):
        inverse(matrix, solver=install(Outside(np.linalg.inv(matrix))))


def test_a_least_squares_solution_must_be_the_shortest(install):
    matrix = gaussian((6, 10))
    basic = np.vstack([np.linalg.inv(matrix[:, :6]), np.zeros((4, 6))])
    with pytest.raises(NotConvergedError, match="minimum norm"):
        pseudoinverse(matrix, solver=install(Outside(basic)))


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-9, 1e-6, 1])
def test_nearly_consistent_least_squares_passes_from_an_iteration(noise):
    matrix = gaussian((40, 10))
    rhs = matrix @ gaussian((10, 2), seed=1) + noise * gaussian((40, 2), seed=2)
    panel = prepared(matrix, pseudo=True, solver="lsmr").solve(rhs, carry_on)
    assert distance(panel.values, np.linalg.lstsq(matrix, rhs)[0]) < 1e-8


def test_under_the_papers_rules_the_residual_is_only_reported(install):
    matrix = np.eye(8)
    options = {"stop": "gradient", "tol": 1e-6}
    rough = Outside(0.9 * matrix, reason="converged")
    assert inverse(matrix, solver=install(rough), **options).residual == pytest.approx(0.1)
    for solver in (
        Outside(matrix, reason="iteration-cap"),
        Outside(matrix, reason="breakdown"),
        Outside(matrix, SPOILERS["nan"], "converged"),
    ):
        with pytest.raises(NotConvergedError, match="gradient rule"):
            inverse(matrix, solver=install(solver), **options)


@pytest.mark.parametrize("error", [0.0, 1e-6])
def test_a_solvers_own_diagonal_is_used_only_if_it_is_right(error, install):
    matrix = poisson(5, 2)
    solver = Outside(np.linalg.inv(matrix.toarray()))
    widths = []
    solver.spoil = lambda values: widths.append(values.shape[1]) or values
    solver.diagonal = lambda indices: solver.operator.diagonal()[indices] + error
    found = prepared(matrix, solver=install(solver)).diagonal(np.arange(25), carry_on)
    assert distance(found.values, solver.operator.diagonal()) < 1e-14
    assert (sum(widths) >= 25) == bool(error)


def test_a_solver_that_crashes_is_named(install):
    with pytest.raises(NotConvergedError, match=r"'outside' failed with ZeroDivisionError"):
        inverse(np.eye(2), solver=install(Outside(np.eye(2), lambda values: 1 / 0)))


def test_entry_points_add_solvers(monkeypatch):
    targets = {"mine": "codedinv_tasks.solvers.direct:prepare", "broken": "no_such_module:prepare"}
    found = EntryPoints(EntryPoint(*item, registry.ENTRY_POINT_GROUP) for item in targets.items())
    monkeypatch.setattr(registry, "_entry_points", lambda: found)
    assert registry.names() == (*registry.BUILT_IN, "broken", "mine")
    assert prepared(np.eye(2), solver="mine").solve(identity(2), carry_on).solver == "mine"
    with pytest.raises(InputError, match="could not be loaded"):
        prepared(np.eye(2), solver="broken")
    with pytest.raises(InputError, match="Choose one of auto, direct"):
        prepared(np.eye(2), solver="nonesuch")
