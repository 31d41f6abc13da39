"""A symmetric matrix's inverse is symmetric enough for Xᵢᵢ + Xⱼⱼ − 2 Xᵢⱼ to keep its digits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.dense.ldl import DenseLDL
from engine_cases import carry_on, distance, identity, problem_of
from least_squares_models import weighted_tree
from model_matrices import gaussian

EPSILON = np.finfo(float).eps


@pytest.mark.parametrize("by_entries", [False, True], ids=["whole", "by entries"])
@pytest.mark.parametrize("pseudo", [True, False], ids=["pseudoinverse", "grounded"])
@pytest.mark.parametrize("negative", [0.0, 0.2], ids=["definite", "indefinite"])
@pytest.mark.parametrize(
    ("order", "decades", "path", "is_dense"),
    [
        (150, 5, False, False),
        (1000, 5, False, False),
        (600, 3, True, False),
        (150, 4, False, True),
        (300, 3, True, True),
    ],
)
def test_edge_resistances_of_a_tree(order, decades, path, is_dense, negative, pseudo, by_entries):
    matrix, i, j, weights = weighted_tree(order, decades, path=path, negative=negative)
    if not pseudo:
        matrix, inside = matrix[1:, 1:], j > 0
        i, j, weights = i[inside] - 1, j[inside] - 1, weights[inside]
    problem = problem_of(matrix.toarray() if is_dense else matrix, pseudo=pseudo)
    ready = engine.prepare(replace(problem, selected=by_entries))
    pairs = (i, i), (j, j), (i, j)
    if by_entries:
        first, second, between = (ready.entries(*pair, carry_on).values[0] for pair in pairs)
    else:
        whole = ready.solve(identity(matrix.shape[0]), carry_on).values
        first, second, between = (whole[pair] for pair in pairs)
    # Merely rounding the three entries costs this much.
    rounding = EPSILON * np.abs(first).max() * np.abs(weights).max()
    assert np.abs((first + second - 2 * between) * weights - 1).max() < 300 * rounding


@pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csc_array.toarray])
def test_a_complex_symmetric_admittance_matrix(layout):
    matrix, i, j, weights = weighted_tree(400, 3, path=True, negative=0.2)
    ready = engine.prepare(problem_of(layout((1 - 3j) * matrix[1:, 1:])))
    whole = np.pad(ready.solve(identity(399), carry_on).values, (1, 0))
    impedances = whole[i, i] + whole[j, j] - 2 * whole[i, j]
    np.testing.assert_allclose(impedances, 1 / ((1 - 3j) * weights), rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "symmetry"), [(float, "symmetric"), (complex, "symmetric"), (complex, "hermitian")]
)
def test_symmetric_pivoting_solves_and_gives_the_determinant(dtype, symmetry):
    half = np.tril(gaussian((90, 90), dtype), -1)
    matrix = half + (half.conj() if symmetry == "hermitian" else half).T
    factors, rhs = DenseLDL(np.array(matrix, order="F"), symmetry), gaussian((90, 3), dtype, 1)
    assert distance(matrix @ factors.solve(rhs), rhs) < 1e-11
    assert distance(matrix.conj().T @ factors.solve_adjoint(rhs), rhs) < 1e-11
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(matrix), rtol=1e-10)
