"""The whole inverse, computed in the memory of the factors."""

import tracemalloc

import numpy as np
import pytest

from codedinv_tasks.solvers.dense.lu import DenseLU
from engine_cases import carry_on, distance, identity, prepared, with_singular_values
from model_matrices import gaussian

ORDER = 523


def ignore(share):
    assert 0 <= share <= 1


def scaled(field, definite, order=ORDER):
    matrix, scales = gaussian((order, order), field), np.geomspace(1e-5, 1e5, order)
    if definite:
        return (matrix @ matrix.conj().T + np.eye(order)) * np.outer(scales, scales)
    return matrix * np.outer(scales, scales[::-1] ** 0.1)


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("definite", [False, True])
@pytest.mark.parametrize("field", [float, complex])
def test_it_equals_the_solved_columns(field, definite, layout):
    ready = prepared(1e100 * scaled(field, definite).copy(layout))
    found = ready.invert(ignore).values
    wanted = ready.solve(identity(ORDER), carry_on).values
    sizes = np.sqrt(np.outer(abs(wanted).max(axis=1), abs(wanted).max(axis=0)))
    assert (abs(found - wanted) <= 1e-10 * sizes).all()
    assert np.array_equal(found, found.conj().T) == definite


@pytest.mark.parametrize("definite", [False, True])
def test_an_ill_conditioned_matrix_passes_the_check(definite):
    values = np.geomspace(1, 1e-5 if definite else 1e-11, ORDER)
    matrix = with_singular_values((ORDER, ORDER), values)
    matrix = matrix @ matrix.T if definite else matrix
    assert distance(prepared(matrix).invert(ignore).values, np.linalg.inv(matrix)) < 1e-4


def test_a_wrong_inverse_is_not_returned(monkeypatch):
    matrix, invert = gaussian((ORDER, ORDER)), DenseLU.invert
    monkeypatch.setattr(DenseLU, "invert", lambda *arguments: invert(*arguments) + 1e-9)
    ready = prepared(matrix)
    assert ready.invert(ignore) is None
    assert distance(ready.solve(identity(ORDER), carry_on).values, np.linalg.inv(matrix)) < 1e-11


@pytest.mark.parametrize("definite", [False, True])
def test_it_needs_little_more_than_the_result(definite):
    matrix = scaled(float, definite, 1600)
    tracemalloc.start()
    try:
        prepared(matrix).invert(ignore)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.3 * matrix.nbytes  # `prepared` itself makes a copy of the matrix.
