"""Entries outside a matrix's pattern come from selected inversion where that is cheaper."""

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv.request.request import make_request
from codedinv_tasks import _machine
from codedinv_tasks.solvers.sparse import symbolic
from model_matrices import hermitian, poisson

MESH = poisson(34, 2)
LAPLACIAN = MESH - sparse.diags_array(MESH.sum(axis=0))
TWO_STEPS = abs(MESH) @ abs(MESH)


@pytest.fixture(autouse=True)
def _as_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)


@pytest.mark.parametrize(
    ("operation", "matrix"),
    [
        ("inv_entries", MESH),
        ("inv_entries", hermitian(MESH)),
        ("inv_entries", MESH - 0.4 * sparse.triu(MESH, 1)),
        ("pinv_entries", LAPLACIAN),
    ],
)
def test_the_pattern_is_extended_by_nearby_entries(solved_columns, operation, matrix):
    found = getattr(codedinv, operation)(matrix, TWO_STEPS, workers=0)
    mean = (matrix is LAPLACIAN) / MESH.shape[0]
    expected = (np.linalg.inv(matrix.toarray() + mean) - mean) * (TWO_STEPS != 0).toarray()
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-11)
    assert sum(solved_columns) < 10


def test_it_is_not_extended_where_solves_are_cheaper():
    mesh, rng = poisson(100, 2), np.random.default_rng(0)
    scattered = rng.integers(10_000, size=100_000), rng.integers(10_000, size=100_000)
    assert not make_request("inv_entries", mesh, scattered, {}).work.selected
    assert not make_request("inv_entries", mesh, ([0, 1], [5000, 9999]), {}).work.selected


def test_without_room_for_the_extended_factors_columns_are_solved_for(solved_columns, monkeypatch):
    fill = make_request("inv_entries", MESH, TWO_STEPS, {}).work.extended_fill
    monkeypatch.setattr(_machine, "free_memory", lambda: 28 * fill)
    found = codedinv.inv_entries(MESH, TWO_STEPS, workers=0, solver="direct")
    expected = np.linalg.inv(MESH.toarray()) * (TWO_STEPS != 0).toarray()
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-11)
    assert sum(solved_columns) > 100
