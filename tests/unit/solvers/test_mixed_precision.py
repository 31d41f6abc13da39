"""Single-precision factors give the answers and the verdicts of double precision."""

import numpy as np
import pytest

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers import mixed_precision
from engine_cases import carry_on, distance, prepared, with_singular_values
from model_matrices import gaussian

ORDER = 400


@pytest.fixture(autouse=True)
def _from_a_small_order(monkeypatch):
    monkeypatch.setattr(mixed_precision, "_LEAST_ORDER", 0)
    monkeypatch.setattr(mixed_precision, "_ORDER_A_COLUMN", 50)


def conditioned(condition, field=float, definite=False):
    values = np.geomspace(1, condition ** (-0.5 if definite else -1), ORDER)
    matrix = with_singular_values((ORDER, ORDER), values, field)
    return matrix @ matrix.conj().T if definite else matrix


def is_single(ready):
    return isinstance(ready._solver._solver, mixed_precision.RefiningSolver)


def backward_errors(matrix, rhs, values):
    return (abs(rhs - matrix @ values) / (abs(matrix) @ abs(values) + abs(rhs))).max(axis=0)


@pytest.mark.parametrize("definite", [False, True])
@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize(("condition", "single"), [(10, True), (1e4, True), (1e9, False)])
def test_the_answer_is_as_good_as_in_double(condition, single, field, definite):
    scales = np.geomspace(1e-3, 1e3, ORDER)
    matrix = conditioned(condition, field, definite) * np.outer(scales, scales)
    rhs = np.column_stack([1e-25 * gaussian(ORDER, field), matrix @ (1 / scales)])
    ready = prepared(matrix, columns=2)
    panel = ready.solve(rhs, carry_on)
    assert (is_single(ready), panel.solver) == (single, "direct")
    assert backward_errors(matrix, rhs, panel.values).max() < (5e-16 if single else 1e-13)


@pytest.mark.parametrize("definite", [False, True])
def test_a_singular_matrix_is_refused_even_if_the_system_is_consistent(definite):
    matrix = with_singular_values((ORDER, ORDER), np.ones(ORDER - 1))
    matrix = matrix @ matrix.T if definite else matrix
    for rhs in (matrix @ gaussian((ORDER, 1)), np.zeros((ORDER, 1))):
        with pytest.raises(SingularMatrixError):
            prepared(matrix, columns=1).solve(rhs, carry_on)


def test_entries_below_the_range_of_single_precision_are_kept():
    matrix = conditioned(10) + 3 * np.eye(ORDER)
    matrix[-1, :-1] = matrix[:-1, -1] = 0
    wanted = np.append(np.ones(ORDER - 1), 1e-60)[:, None]
    values = prepared(matrix, columns=1).solve(matrix @ wanted, carry_on).values
    np.testing.assert_allclose(values, wanted, rtol=1e-13)


def test_later_work_moves_to_double_precision():
    matrix = conditioned(10)
    first, second = prepared(matrix, columns=1), prepared(matrix, columns=1)
    assert is_single(first)
    assert distance(first.slogdet(carry_on).values[:, 0], np.linalg.slogdet(matrix)) < 1e-13
    assert distance(second.solve(matrix, carry_on).values, np.eye(ORDER)) < 1e-13
    assert not is_single(first)
    assert not is_single(second)


def test_where_it_is_not_tried():
    places = np.arange(ORDER)
    kernel = np.exp(-((places[:, None] - places) ** 2))
    assert not is_single(prepared(kernel, columns=1))
    assert not is_single(prepared(conditioned(10), columns=9))
    assert not is_single(prepared(conditioned(10), columns=1, solver="direct"))
