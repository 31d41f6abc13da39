"""Log-determinants from every kind of factorisation."""

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers import direct, engine
from codedinv_tasks.solvers.interface import Problem, Settings


def problem(matrix, columns=1, **settings):
    return Problem(matrix, Settings(solver="direct", **settings), columns, 1, 2**30)


def slogdet(matrix, columns=1, **settings):
    panel = engine.prepare(problem(matrix, columns, **settings)).slogdet(lambda: None)
    assert panel.values.dtype == matrix.dtype
    return panel.values[:, 0]


def example(structure, dtype, order, seed):
    rng = np.random.default_rng(seed)
    offsets = [-7, -1, 0, 1, 7]
    bands = rng.normal(size=(5, order)) + (
        1j * rng.normal(size=(5, order)) if dtype is complex else 0
    )
    bands[2] += 5 * rng.choice([-1, 1], order)
    matrix = sparse.dia_array((bands, offsets), (order, order)).tocsc()
    if structure == "definite":
        return sparse.csc_array(matrix @ matrix.conj().T).sorted_indices()
    if structure == "indefinite":
        return sparse.csc_array(matrix + matrix.conj().T)
    return sparse.csc_array(
        matrix[rng.permutation(order)][:, rng.permutation(order)]
    ).sorted_indices()


@pytest.mark.parametrize("form", ["dense", "sparse", "sparse, for many columns"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("structure", ["definite", "indefinite", "shuffled"])
def test_it_agrees_with_numpy(structure, dtype, form):
    for seed in range(4):
        matrix = example(structure, dtype, 250 + seed, seed)
        given = matrix.toarray() if form == "dense" else matrix
        found = slogdet(given, 10**6 if "many" in form else 1)
        np.testing.assert_allclose(found, np.linalg.slogdet(matrix.toarray()), rtol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_sign_of_a_qr_factorisation(dtype):
    matrices = [example("shuffled", dtype, 9 + seed, seed).toarray() for seed in range(8)]
    for matrix in (*matrices, np.eye(3, dtype=dtype), -np.ones((1, 1), dtype)):
        found = direct.prepare(problem(matrix), cautious=True).slogdet()
        np.testing.assert_allclose(found, np.linalg.slogdet(matrix), atol=1e-12)


@pytest.mark.parametrize("factor", [1e-310, 1e-200, 1e300])
def test_entries_at_the_ends_of_the_range(factor):
    expected = [-1, np.log(2) + 2 * np.log(factor)]
    np.testing.assert_allclose(slogdet(factor * np.array([[1.0, 2], [3, 4]])), expected)


def test_scale_is_undone():
    np.testing.assert_allclose(slogdet(np.diag([2.0, -3.0]), scale=7.0), [-1, np.log(6)])


def test_an_ill_conditioned_triangle_that_has_an_accurate_inverse():
    triangle = -np.eye(71) + np.triu(np.ones((71, 71)), 1)
    np.testing.assert_allclose(slogdet(triangle), [-1, 0], atol=1e-12)


def test_a_matrix_that_is_singular_but_for_rounding():
    with pytest.raises(SingularMatrixError):
        slogdet(np.arange(1.0, 10).reshape(3, 3) / 10)
