"""Direct solves with square matrices: right answers, scaling, singularity and symmetry."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import hilbert

from codedinv_tasks._errors import InputError, NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import direct
from codedinv_tasks.solvers.interface import UnitColumns
from engine_cases import (
    LAYOUTS,
    carry_on,
    distance,
    identity,
    inverse,
    prepared,
    problem_of,
    scattered,
    with_singular_values,
)
from model_matrices import gaussian, poisson

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
every_dtype = pytest.mark.parametrize("dtype", [float, complex])


def structured(structure, size, dtype):
    base = scattered((size, size), dtype).toarray()
    signs = np.diag(np.resize([0.0, -32.0], size))
    return {
        "general": base[::-1],
        "definite": base + base.conj().T,
        "indefinite": base + base.conj().T + signs,
        "symmetric": base + base.T,
    }[structure]


@every_layout
@every_dtype
@pytest.mark.parametrize("size", [1, 7, 420])
@pytest.mark.parametrize("structure", ["general", "definite", "indefinite", "symmetric"])
def test_columns_solutions_and_diagonal_match_numpy(structure, size, dtype, layout):
    matrix = structured(structure, size, dtype)
    expected = np.linalg.inv(matrix)
    ready = prepared(layout(matrix))
    indices = np.random.default_rng(1).integers(size, size=40)
    panel = ready.solve(UnitColumns(size, indices), carry_on)
    assert distance(panel.values, expected[:, indices]) < 1e-13
    assert (panel.solver, panel.rank) == ("direct", size)
    assert panel.residual < 1e-13
    for rhs in (gaussian((size, 1)), gaussian((size, 3), complex)):
        assert distance(ready.solve(rhs, carry_on).values, expected @ rhs) < 1e-13
    diagonal = ready.diagonal(indices, carry_on).values
    np.testing.assert_allclose(diagonal, expected.diagonal()[None, indices], atol=1e-14)
    if size > 1:
        kinds = {"general": None, "symmetric": "symmetric"}
        hermitian = "hermitian" if dtype is complex else "symmetric"
        assert panel.symmetry == kinds.get(structure, hermitian)


@every_layout
@every_dtype
def test_cautious_factorisations_are_right_too(dtype, layout):
    matrix = structured("general", 300, dtype)
    solver = direct.prepare(problem_of(layout(matrix)), cautious=True)
    assert distance(solver.solve(identity(300), carry_on).values, np.linalg.inv(matrix)) < 1e-13


@pytest.mark.parametrize("condition", [1e1, 1e3, 1e5, 1e7, 1e10])
@pytest.mark.parametrize("definite", [True, False])
def test_mirroring_is_offered_only_where_it_keeps_the_residual(condition, definite):
    basis = np.linalg.qr(gaussian((80, 80)))[0]
    values = np.geomspace(1, condition, 80) * np.resize([1, 1 if definite else -1], 80)
    matrix = (basis * values) @ basis.T
    matrix += matrix.T
    panel = inverse(matrix)
    mirrored = np.tril(panel.values) + np.tril(panel.values, -1).T
    assert panel.symmetry is None or np.abs(matrix @ mirrored - np.eye(80)).max() < 1e-11
    assert panel.symmetry or condition > 10


@every_layout
@pytest.mark.parametrize("size", [30, 300])
@pytest.mark.parametrize(("row_digits", "column_digits"), [(100, 0), (0, 100), (30, 30)])
def test_bad_scaling_is_not_singularity(row_digits, column_digits, size, layout):
    matrix = structured("general", size, float)
    random = np.random.default_rng(2)
    rows = 10 ** random.uniform(-row_digits, row_digits, size)
    columns = 10 ** random.uniform(-column_digits, column_digits, size)
    found = inverse(layout(rows[:, None] * matrix * columns)).values
    assert distance(columns[:, None] * found * rows, np.linalg.inv(matrix)) < 1e-9


@every_layout
@pytest.mark.parametrize("solver", ["auto", "cg", "block-cg", "lsmr"])
@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_extreme_entries_neither_overflow_nor_underflow(factor, solver, layout):
    matrix = structured("definite", 20, complex)
    ready = prepared(layout(factor * matrix), solver=solver)
    expected = np.linalg.inv(matrix)
    assert distance(ready.solve(identity(20), carry_on).values * factor, expected) < 1e-9
    sizes = factor * np.array([1e-100, 1, 1e100])
    rhs = gaussian((20, 3))
    found = ready.solve(rhs * sizes, carry_on).values
    assert distance(found / (sizes / factor), expected @ rhs) < 1e-9


@every_layout
def test_both_extremes_in_one_matrix(layout):
    found = inverse(layout(np.diag([1e-200, 1.0, 1e200]))).values
    np.testing.assert_allclose(found, np.diag([1e200, 1.0, 1e-200]), rtol=1e-15)


def test_an_answer_that_overflows_is_refused():
    with pytest.raises(InputError, match="too large"):
        inverse(np.array([[1e-320]]))


@every_layout
@pytest.mark.parametrize("size", [40, 70, 250])
def test_wilkinsons_growth_matrix(size, layout):
    matrix = np.eye(size) - np.tri(size, k=-1)
    matrix[:, -1] = 1
    expected = gaussian((size, 2))
    found = prepared(layout(matrix)).solve(matrix @ expected, carry_on).values
    assert distance(found, expected) < 1e-12


def singular_matrices(sizes, seeds):
    yield np.zeros((3, 3))
    for size in sizes:
        yield size * np.eye(size) - np.ones((size, size))
        for seed in seeds:
            factor = gaussian((size, size), complex if seed % 2 else float, seed)
            factor[-1] = factor[0]
            yield factor
            yield factor.conj().T @ factor


@every_layout
def test_singular_matrices_are_refused(layout):
    for matrix in singular_matrices([2, 3, 7, 20, 90], range(12)):
        with pytest.raises(SingularMatrixError, match="pinv"):
            inverse(layout(matrix))


@pytest.mark.parametrize("seed", range(8))
def test_singular_matrices_are_refused_by_the_sparse_factorisation(seed):
    factor = scattered((400, 400), seed=seed).tolil()
    factor[[11]] = factor[[10]] * (1 + seed / 7)
    for matrix in (factor, factor.T @ factor):
        with pytest.raises(SingularMatrixError):
            inverse(matrix)


@pytest.mark.parametrize("solver", ["sd", "cg", "block-cg", "lsmr"])
def test_iterations_refuse_singular_matrices_even_for_reachable_right_hand_sides(solver):
    for matrix in singular_matrices([7], [0, 1, 2]):
        for rhs in (identity(len(matrix)), matrix[:, :1]):
            with pytest.raises(SingularMatrixError):
                prepared(matrix, solver=solver, max_iterations=300).solve(rhs, carry_on)


@pytest.mark.parametrize("solver", ["sd", "cg", "block-cg", "lsmr"])
def test_an_iteration_on_a_larger_singular_matrix_is_refused_with_or_without_a_diagnosis(solver):
    matrix = 250 * np.eye(250) - 1
    with pytest.raises(SingularMatrixError):
        prepared(matrix, solver=solver, max_iterations=300).solve(matrix[:, :1], carry_on)
    no_room = prepared(matrix, solver=solver, max_iterations=300, memory=400_000)
    with pytest.raises(NotConvergedError):
        no_room.solve(matrix[:, :1], carry_on)


@every_layout
def test_ill_conditioned_matrices_pass_with_a_small_backward_error(layout):
    for matrix in (hilbert(10), with_singular_values((60, 60), np.geomspace(1, 1e-12, 60))):
        found = inverse(layout(matrix)).values
        residual = np.linalg.norm(matrix @ found - np.eye(len(matrix)))
        assert residual < 1e-15 * np.linalg.norm(matrix) * np.linalg.norm(found)


def test_an_explicit_tolerance_is_met_or_refused():
    assert inverse(hilbert(5), tol=1e-9).residual <= 1e-9
    with pytest.raises(NotConvergedError, match="tol=1e-10"):
        inverse(hilbert(10), tol=1e-10)


@pytest.mark.parametrize("solver", ["direct", "cg", "block-cg", "lsmr"])
def test_scale_leaves_the_answer_alone(solver):
    matrix = poisson(4, 2)
    expected = np.linalg.inv(matrix.toarray())
    ready = prepared(matrix, solver=solver, scale=37.0)
    assert distance(ready.solve(identity(16), carry_on).values, expected) < 1e-8
    assert distance(ready.diagonal(np.arange(16), carry_on).values, expected.diagonal()) < 1e-8


def test_a_sparse_matrix_stays_sparse_and_counts_its_memory():
    matrix = poisson(50, 2)
    ready = prepared(matrix, memory=10 << 20)
    assert matrix.data.nbytes < ready.nbytes < 10 << 20
    indices = np.arange(0, 2500, 7)
    columns = sp.linalg.splu(matrix).solve(UnitColumns(2500, indices).toarray())
    expected = columns[indices, np.arange(len(indices))]
    assert distance(ready.diagonal(indices, carry_on).values, expected) < 1e-12
