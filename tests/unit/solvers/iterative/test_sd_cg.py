import numpy as np
import pytest
from scipy.sparse import csc_array

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import auto
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns
from codedinv_tasks.solvers.iterative import conjugate_gradients as cg
from codedinv_tasks.solvers.iterative import steepest_descent as sd
from codedinv_tasks.solvers.iterative.operators import Operator
from engine_cases import carry_on, identity, prepared
from model_matrices import gaussian

both_solvers = pytest.mark.parametrize("method", [sd, cg], ids=["sd", "cg"])
both_forms = pytest.mark.parametrize("form", [np.asarray, csc_array], ids=["dense", "sparse"])
both_fields = pytest.mark.parametrize("field", [float, complex])
every_rule = pytest.mark.parametrize("stop", ["residual", "gradient", "step"])


def with_spectrum(shape, values, field=float, hermitian=False):
    left = np.linalg.qr(gaussian((shape[0], len(values)), field, 1))[0]
    right = left if hermitian else np.linalg.qr(gaussian((shape[1], len(values)), field, 2))[0]
    matrix = (left * values) @ right.conj().T
    return (matrix + matrix.conj().T) / 2 if hermitian else matrix


def structured(name, field=float):
    values = np.linspace(1, 3, 12)
    shape = {"tall": (20, 12), "wide": (12, 20)}.get(name, (12, 12))
    if name == "indefinite":
        values[::2] *= -1
    return with_spectrum(shape, values, field, hermitian=name in ("definite", "indefinite"))


def solve(method, matrix, rhs=None, checkpoint=lambda: None, **options):
    rows, columns = matrix.shape
    options.setdefault("pseudo", rows != columns)
    if rhs is None:
        rhs = UnitColumns(rows, np.arange(rows))
    problem = Problem(matrix, Settings(**options), columns=rhs.shape[1], threads=1, memory=1 << 30)
    return method.prepare(problem).solve(rhs, checkpoint)


def lengths(columns):
    return np.linalg.norm(columns, axis=0)


@both_solvers
@both_forms
@both_fields
@pytest.mark.parametrize("name", ["general", "definite", "indefinite", "wide"])
def test_every_column_meets_the_true_residual(method, form, field, name):
    matrix = structured(name, field)
    solution = solve(method, form(matrix))
    assert solution.reason == "converged"
    assert lengths(matrix @ solution.values - np.eye(12)).max() <= 1.001e-10
    np.testing.assert_allclose(solution.values, np.linalg.pinv(matrix), atol=1e-9)


@both_solvers
@both_forms
@both_fields
@pytest.mark.parametrize("shape", [(20, 12), (12, 12), (12, 20)])
@pytest.mark.parametrize("rank", [7, 12])
def test_least_squares_solutions_have_least_norm(method, form, field, shape, rank):
    matrix = with_spectrum(shape, np.linspace(1, 2, rank), field)
    rhs = gaussian((shape[0], 3), field, 5)
    solution = solve(method, form(matrix), rhs, pseudo=True)
    assert solution.reason == "converged"
    np.testing.assert_allclose(solution.values, np.linalg.pinv(matrix, 1e-10) @ rhs, atol=1e-8)


@both_solvers
@every_rule
def test_pseudoinverse_of_a_laplacian(method, stop):
    laplacian = 7 * np.eye(7) - np.ones((7, 7))
    solution = solve(method, laplacian, pseudo=True, stop=stop)
    assert solution.reason == "converged"
    np.testing.assert_allclose(solution.values, laplacian / 49, atol=1e-9)


@both_solvers
@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-4])
def test_a_nearly_consistent_fit_converges(method, noise):
    matrix = structured("tall")
    rhs = matrix @ gaussian((12, 2)) + noise * gaussian((20, 2), seed=1)
    solution = solve(method, matrix, rhs)
    assert solution.reason == "converged"
    np.testing.assert_allclose(solution.values, np.linalg.lstsq(matrix, rhs)[0], atol=1e-9)


@both_solvers
@every_rule
def test_zero_columns_give_zero_and_the_input_is_kept(method, stop):
    matrix, rhs = structured("definite"), gaussian((12, 3))
    rhs[:, 1] = 0
    matrix.flags.writeable = rhs.flags.writeable = False
    solution = solve(method, matrix, rhs, stop=stop)
    assert solution.reason == "converged"
    assert not solution.values[:, 1].any()
    np.testing.assert_allclose(solution.values, np.linalg.solve(matrix, rhs), atol=1e-8)


@both_solvers
@both_forms
@every_rule
def test_one_by_one(method, form, stop):
    solution = solve(method, form(np.array([[-4.0]])), stop=stop)
    assert solution.reason == "converged"
    assert solution.values[0, 0] == pytest.approx(-0.25)


@both_solvers
@both_forms
@pytest.mark.parametrize("shape", [(3, 3), (2, 3), (3, 2)])
def test_the_pseudoinverse_of_zero_is_zero(method, form, shape):
    solution = solve(method, form(np.zeros(shape)), pseudo=True)
    assert solution.reason == "converged"
    np.testing.assert_array_equal(solution.values, np.zeros(shape[::-1]))


@both_solvers
@pytest.mark.parametrize("name", ["general", "wide"])
@pytest.mark.parametrize(("size", "rhs_size"), [(1e-200, 1), (1e200, 1), (1, 1e-200), (1, 1e200)])
def test_extreme_magnitudes(method, name, size, rhs_size):
    matrix = structured(name)
    solution = solve(method, size * matrix, rhs_size * np.eye(12))
    assert solution.reason == "converged"
    np.testing.assert_allclose(solution.values * size / rhs_size, np.linalg.pinv(matrix), atol=1e-9)


@both_solvers
@every_rule
def test_a_column_does_not_depend_on_its_panel(method, stop):
    matrix = structured("general")
    panel = solve(method, matrix, UnitColumns(12, np.array([7, 2, 9])), stop=stop, tol=1e-3)
    alone = solve(method, matrix, UnitColumns(12, np.array([2])), stop=stop, tol=1e-3)
    np.testing.assert_allclose(panel.values[:, [1]], alone.values, atol=1e-12)


@both_solvers
@pytest.mark.parametrize("name", ["general", "definite", "wide"])
@pytest.mark.parametrize("size", [1.0, 1e15])
@pytest.mark.parametrize("stop", ["gradient", "step"])
def test_the_papers_rules_stop_at_the_first_iterate_that_meets_them(method, name, size, stop):
    matrix, rhs = size * structured(name), gaussian((12, 1))
    operator = matrix @ matrix.T if name == "wide" else matrix
    magnitude = size**2 if name == "wide" else size
    tol = 1e-2 * magnitude if stop == "gradient" else 1e-3 / magnitude

    def unknowns(cap):
        values = solve(method, matrix, rhs, stop=stop, tol=tol, max_iterations=cap).values
        return np.linalg.lstsq(matrix.T, values)[0] if name == "wide" else values

    def measure(iteration):
        if stop == "gradient":
            return np.linalg.norm(2 * operator.T @ (operator @ unknowns(iteration) - rhs))
        return np.linalg.norm(unknowns(iteration) - unknowns(iteration - 1))

    solution = solve(method, matrix, rhs, stop=stop, tol=tol)
    assert solution.reason == "converged"
    assert measure(solution.iterations) <= tol < measure(solution.iterations - 1)


@both_fields
@pytest.mark.parametrize("name", ["general", "wide"])
def test_descent_takes_the_steps_of_literal_backtracking(field, name):
    matrix, target = structured(name, field), gaussian((12, 1), field)
    operator = matrix @ matrix.conj().T if name == "wide" else matrix

    def objective(point):
        return np.linalg.norm(operator @ point - target) ** 2

    point = np.zeros_like(target)
    for _ in range(15):
        gradient = 2 * operator.conj().T @ (operator @ point - target)
        slope, step = np.linalg.norm(gradient) ** 2, 1024.0
        while objective(point - step * gradient) > objective(point) - step * slope / 4:
            step /= 2
        point = point - step * gradient
    expected = matrix.conj().T @ point if name == "wide" else point
    np.testing.assert_allclose(solve(sd, matrix, target, max_iterations=15).values, expected)


def test_the_line_search_costs_one_product_and_finished_columns_none(monkeypatch):
    widths = []
    apply = Operator.apply

    def counted(system, columns):
        widths.append(columns.shape[1])
        return apply(system, columns)

    monkeypatch.setattr(Operator, "apply", counted)
    rhs = gaussian((12, 2)) * [1, 1e-4]
    solution = solve(sd, structured("general"), rhs, pseudo=True, stop="gradient", tol=1e-6)
    assert len(widths) == solution.iterations
    assert (widths[0], widths[-1]) == (2, 1)


def test_cg_works_on_a_hermitian_matrix_itself():
    # Eigenvalues ±1 and ±2: four iterations on the matrix, but two on its normal equations.
    matrix = with_spectrum((12, 12), np.tile([1, -1, 2, -2], 3), complex, hermitian=True)
    assert solve(cg, matrix).iterations == 4
    assert solve(cg, 1j * matrix).iterations == 2


@both_forms
@every_rule
@pytest.mark.parametrize("corner", [0.0, 1e-15])
def test_cg_reports_a_breakdown_and_not_the_wreck(form, stop, corner):
    solution = solve(cg, form(np.array([[corner, 1.0], [1.0, corner]])), stop=stop)
    assert solution.reason == "breakdown"
    assert not solution.values.any()


@every_rule
def test_cg_recovers_from_a_near_breakdown(stop):
    matrix = structured("indefinite")
    matrix[0, 0] = 1e-9
    solution = solve(cg, matrix, stop=stop)
    assert solution.reason == "converged"
    np.testing.assert_allclose(solution.values, np.linalg.inv(matrix), atol=1e-7)


def repeated_row_gram():
    factor = structured("general")
    factor[3] = factor[0]
    return factor.T @ factor


SINGULAR = {
    "zero": np.zeros((3, 3)),
    "diagonal": np.diag([1.0, 2.0, 0.0]),
    "laplacian": 7 * np.eye(7) - np.ones((7, 7)),
    "gram": repeated_row_gram(),
    "general": with_spectrum((12, 12), np.linspace(1, 2, 11)),
    "complex": with_spectrum((12, 12), np.linspace(1, 2, 11), complex),
}


@pytest.mark.parametrize("solver", ["sd", "cg"])
@every_rule
@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("in_range", [False, True])
def test_a_singular_matrix_is_refused_without_a_factorisation(
    solver, stop, name, in_range, monkeypatch
):
    monkeypatch.setattr(auto, "_refuse_singular", lambda problem: None)
    matrix = SINGULAR[name]
    ready = prepared(matrix, solver=solver, stop=stop, tol=1e-3, max_iterations=500)
    with pytest.raises(NotConvergedError, match="may be singular"):
        ready.solve(matrix[:, :2] if in_range else identity(len(matrix)), carry_on)


@both_solvers
def test_a_tolerance_below_rounding_is_not_claimed(method):
    assert solve(method, structured("general"), tol=1e-19).reason == "breakdown"


@both_solvers
def test_the_cap_returns_the_last_iterate(method):
    matrix = structured("general")
    solution = solve(method, matrix, max_iterations=3)
    assert (solution.reason, solution.iterations) == ("iteration-cap", 3)
    assert 1e-10 < lengths(matrix @ solution.values - np.eye(12)).max() < 1


@both_solvers
def test_the_checkpoint_ends_the_work(method):
    calls = []

    def checkpoint():
        calls.append(None)
        if len(calls) == 3:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        solve(method, structured("general"), checkpoint=checkpoint)
