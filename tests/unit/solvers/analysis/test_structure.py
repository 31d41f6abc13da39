"""Symmetry to rounding is accepted on every route, and anything more is not."""

import numpy as np
import pytest
import scipy.sparse as sp

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers import direct
from codedinv_tasks.solvers.analysis.structure import symmetry_of
from codedinv_tasks.solvers.dense.cholesky import Cholesky
from codedinv_tasks.solvers.sparse import symbolic
from engine_cases import LAYOUTS, carry_on, distance, inverse, prepared, problem_of
from model_matrices import gaussian, poisson

layouts = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def weighted_gram(field=float, units=1.0):
    design = gaussian((900, 300), field) * np.geomspace(1, units, 300)
    weights = np.random.default_rng(0).uniform(size=(900, 1))
    gram = design.conj().T @ (weights * design) + 100 * np.eye(300)
    assert (gram != gram.conj().T).any()
    return gram


@layouts
@pytest.mark.parametrize("units", [1, 1e6])
@pytest.mark.parametrize(("field", "kind"), [(float, "symmetric"), (complex, "hermitian")])
def test_rounding_is_accepted_and_one_wrong_entry_is_not(field, kind, units, layout):
    matrix = weighted_gram(field, units)
    assert symmetry_of(layout(matrix)) == kind
    matrix[200, 100] += 1e-12 * abs(matrix[200, 200])
    assert symmetry_of(layout(matrix)) is None


def test_rounding_is_that_of_the_type_to_factorise_in():
    matrix = weighted_gram().astype(np.float32)
    matrix[7, 3] = np.nextafter(matrix[7, 3], np.float32(0))
    assert symmetry_of(matrix) == "symmetric"
    assert symmetry_of(matrix, np.dtype(float)) is None
    assert symmetry_of(np.eye(3, dtype=bool), np.dtype(float)) == "symmetric"


@pytest.mark.parametrize("field", [float, complex])
def test_a_dense_matrix_keeps_cholesky(field):
    matrix = weighted_gram(field)
    assert isinstance(direct.prepare(problem_of(matrix))._factors, Cholesky)
    assert distance(inverse(matrix).values, np.linalg.inv(matrix)) < 1e-14


@pytest.mark.parametrize("field", [float, complex])
def test_a_sparse_matrix_keeps_cholesky_even_if_rounding_spoils_its_pattern(field, monkeypatch):
    monkeypatch.setattr(symbolic, "repays_loading", lambda matrix: True)
    phases = sp.diags_array(np.sign(gaussian(900, field)))
    matrix = sp.csc_array(phases @ poisson(30, 2) @ phases.conj())
    matrix.data *= 1 + 2e-16 * gaussian(matrix.nnz, field)
    matrix += 1e-17 * sp.random_array(matrix.shape, density=1e-4, rng=0)
    assert (direct.prepare(problem_of(matrix, columns=1))._factors.reciprocals == [0, 1, 0]).all()
    wanted, ready = np.linalg.inv(matrix.toarray()), prepared(matrix, columns=1)
    assert distance(ready.diagonal(np.arange(900), carry_on).values[0], wanted.diagonal()) < 1e-13
    assert distance(ready.solve(np.ones((900, 1)), carry_on).values[:, 0], wanted.sum(1)) < 1e-13


def test_a_singular_matrix_is_not_answered_from_its_symmetric_neighbour():
    size = 256
    matrix = np.eye(size) - 1 / size + 2.0**-50 * (np.tri(size, k=-1) - np.tri(size, k=-1).T)
    assert symmetry_of(matrix) == "symmetric"
    with pytest.raises(SingularMatrixError):
        inverse(matrix)


@layouts
def test_small_entries_that_carry_meaning_are_not_taken_for_rounding(layout):
    decay_chain = np.array([[-1e-17, 0], [1e-17, -1e15]])
    assert symmetry_of(layout(decay_chain)) is None
    base, direction = weighted_gram(), gaussian((300, 300))
    derivative = inverse(layout(base + 1e-20j * direction)).values.imag / 1e-20
    assert distance(derivative, -np.linalg.solve(base, direction @ np.linalg.inv(base))) < 1e-12
