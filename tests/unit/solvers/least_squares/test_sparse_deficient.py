"""Sparse least squares of deficient rank: right in any units, of least norm, and never dense."""

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import auto, direct
from engine_cases import carry_on, distance, prepared, problem_of, pseudoinverse, scattered
from least_squares_models import fixed_effects, repeated_row, stokes, two_way
from model_matrices import gaussian


@pytest.fixture
def never_dense(monkeypatch):
    def refuse(problem):
        pytest.fail(f"A dense copy of shape {problem.matrix.shape} was made.")

    monkeypatch.setattr(direct, "_densified", refuse)


def fit(matrix, response, **options):
    panel = prepared(matrix, pseudo=True, columns=1, **options).solve(response[:, None], carry_on)
    return panel, panel.values[:, 0]


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize("solver", ["auto", "direct", "lsmr", "cg"])
@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e4, 1e10, 1e20])
def test_fixed_effects_in_any_unit(unit, solver):
    design, response, shortest = fixed_effects(1000, unit)
    panel, found = fit(design, response, solver=solver)
    assert panel.rank == (1002 if panel.solver == "direct" else None)
    assert panel.warning is None
    np.testing.assert_allclose(found[-2:], [1 / unit, 2], rtol=1e-8)
    assert distance(found[:-2], shortest[:-2]) < 1e-8


@pytest.mark.parametrize("solver", ["direct", "lsmr", "cg"])
@pytest.mark.parametrize("groups", [20, 600], ids=["dense route", "sparse route"])
def test_a_large_column_given_twice_is_split_evenly(groups, solver):
    design, response, shortest = fixed_effects(groups, 1e12)
    found = fit(sparse.hstack([design, design[:, [-2]]]), response, solver=solver)[1]
    np.testing.assert_allclose(found[-3:], [0.5e-12, 2, 0.5e-12], rtol=1e-7)
    assert distance(found[:-3], shortest[:-2]) < 1e-7


@pytest.mark.parametrize("solver", ["direct", "lsmr", "cg"])
def test_rows_of_the_pseudoinverse_in_any_unit(solver):
    design, response, _ = fixed_effects(600, 1e10)
    ready = prepared(design.T, pseudo=True, columns=2, solver=solver)
    rows = ready.solve(np.eye(603)[:, -2:], carry_on).values
    np.testing.assert_allclose(response @ rows, [1e-10, 2], rtol=1e-7)


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize("shape", [(250_000, 50_000, 50), (10_000, 2_000, 50)])
def test_two_sets_of_dummies(shape):
    design, response, shortest = two_way(*shape)
    panel, found = fit(design, response)
    assert panel.any_rank == (panel.solver == "lsmr")
    assert distance(found, shortest) < 1e-11


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize(("cells", "viscosity"), [(64, 1.0), (24, 1e21)])
def test_stokes_flow_stays_sparse_and_direct(cells, viscosity):
    matrix, rhs, shortest = stokes(cells, viscosity)
    panel, found = fit(matrix, rhs)
    assert (panel.solver, panel.rank) == ("direct", len(rhs) - 1)
    for part in (slice(-(cells**2)), slice(-(cells**2), None)):
        assert distance(found[part], shortest[part]) < 1e-9


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize("appended", [True, False])
def test_a_triangle_with_a_repeated_row_is_not_filled_in(appended):
    matrix, rhs, shortest = repeated_row(20_000, appended=appended)
    panel, found = fit(matrix, rhs)
    assert panel.any_rank or panel.rank == (20_000 if appended else 19_999)
    assert distance(found, shortest) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(900, 450), (450, 900), (500, 500)])
@pytest.mark.parametrize("nullity", [1, 20])
def test_small_null_spaces_match_numpy(nullity, shape, dtype):
    tall = scattered(sorted(shape, reverse=True), dtype).tolil()
    tall[:, :nullity] = tall[:, 100 : 100 + nullity] - 3 * tall[:, 200 : 200 + nullity]
    tall[:, [300]] = 0
    matrix = sparse.csc_array(tall.T if shape[0] < shape[1] else tall)
    ready = prepared(matrix, pseudo=True, solver="direct", memory=6 << 20, columns=3)
    rhs = gaussian((shape[0], 3), dtype)
    panel = ready.solve(rhs, carry_on)
    assert panel.rank == min(shape) - nullity - 1
    assert distance(panel.values, np.linalg.lstsq(matrix.toarray(), rhs, 1e-12)[0]) < 1e-11


def test_a_whole_sparse_pseudoinverse_gives_projectors_as_good_as_numpys():
    matrix = stokes(16)[0]
    dense = matrix.toarray()

    def asymmetry(inverse):
        return max(np.linalg.norm(p - p.T) for p in (dense @ inverse, inverse @ dense))

    assert asymmetry(pseudoinverse(matrix).values) < 10 * asymmetry(np.linalg.pinv(dense))


def test_routes_come_in_order_of_cost_and_fit_in_memory():
    problem = problem_of(fixed_effects(1000, 1.0)[0], pseudo=True, columns=1, memory=50 << 20)
    costs = [route.cost for route in direct.routes(problem)]
    assert costs == sorted(costs, key=lambda cost: cost.seconds)
    assert 0 < max(cost.nbytes for cost in costs) <= problem.memory


def test_many_columns_are_factorised_where_one_is_iterated():
    design = two_way(100_000, 20_000, 50)[0]
    for columns, expected in ((1, "lsmr"), (1000, "direct")):
        problem = problem_of(design, pseudo=True, columns=columns)
        assert next(auto.attempts(problem, [])).name == expected


def test_a_rank_that_cannot_be_settled_is_not_blamed_on_memory():
    half = scattered((3000, 700)) @ sparse.diags_array(
        [1.0, -1.0], offsets=[0, 1], shape=(700, 700)
    )
    with pytest.raises(NotConvergedError, match="large null space"):
        fit(sparse.hstack([half, half]), gaussian(3000), memory=20 << 20, max_iterations=5)
