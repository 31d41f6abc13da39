import numpy as np
import pytest
from scipy.sparse import csr_array

from codedinv.paper.measures import (
    corollary2_bound,
    corrected_bound,
    err_frobenius,
    err_l2,
    err_relative_frobenius,
    proposition1_bound,
)
from codedinv_tasks._errors import InputError

SQUARE = np.diag([4.0, 2.0, 0.5])
TALL = np.vstack([SQUARE, np.zeros((2, 3))])


@pytest.mark.parametrize("form", [np.asarray, csr_array, np.ndarray.tolist])
@pytest.mark.parametrize("unit", [1, 1j])
def test_the_errors_are_squared_norms(form, unit):
    exact = unit * np.diag([1, 2])
    estimate = exact + unit * np.diag([3, 4])
    assert err_l2(form(estimate), form(exact)) == pytest.approx(16)
    assert err_frobenius(form(estimate), form(exact)) == pytest.approx(25)
    assert err_relative_frobenius(form(estimate), form(exact)) == pytest.approx(5)


def test_the_relative_error_is_not_the_sum_of_squared_residuals():
    matrix, exact = 10 * np.eye(2), np.eye(2) / 10
    estimate = 1.1 * exact
    from_residuals = np.sum((matrix @ estimate - np.eye(2)) ** 2) / np.sum(exact**2)
    assert err_relative_frobenius(estimate, exact) == pytest.approx(0.01)
    assert from_residuals == pytest.approx(1)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_relative_error_ignores_magnitude(size):
    assert err_relative_frobenius(1.5 * size * SQUARE, size * SQUARE) == pytest.approx(0.25)


def test_unsigned_integers_do_not_wrap():
    assert err_frobenius(np.zeros((1, 1), np.uint8), np.full((1, 1), 200, np.uint8)) == 40_000


def test_empty_matrices_have_no_error():
    empty = np.zeros((0, 0))
    assert err_l2(empty, empty) == err_frobenius(empty, empty) == 0


@pytest.mark.parametrize(
    ("bound", "matrix", "frobenius", "relative"),
    [
        (proposition1_bound, SQUARE, 0.24, 0.06),
        (corrected_bound, SQUARE, 0.12, 0.03),
        (corollary2_bound, TALL, 3.84, 0.96),
        (corollary2_bound, TALL.T, 3.84, 0.96),
        (corrected_bound, TALL, 0.48, 0.12),
        (corrected_bound, csr_array(TALL.T), 0.48, 0.12),
    ],
)
def test_the_bounds_follow_their_formulas(bound, matrix, frobenius, relative):
    result = bound(matrix, 0.1)
    assert (result.frobenius, result.relative_frobenius) == pytest.approx((frobenius, relative))


@pytest.mark.parametrize("matrix", [SQUARE, TALL], ids=["inverse", "pseudoinverse"])
def test_the_corrected_bound_is_attained(matrix):
    square = matrix is SQUARE
    operator = matrix if square else matrix.T @ matrix
    worst_gradients = np.outer([0, 0, 1], np.full(3, 0.1))
    unknowns = np.linalg.solve(operator.T @ operator, operator.T + worst_gradients / 2)
    estimate = unknowns if square else (matrix @ unknowns).T
    error = err_frobenius(estimate, np.linalg.pinv(matrix))
    assert error == pytest.approx(corrected_bound(matrix, 0.1).frobenius)


@pytest.mark.parametrize("measure", [err_l2, err_frobenius, err_relative_frobenius])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (np.eye(2), "shape"),
        (np.ones(3), "2-D"),
        (np.full((3, 3), np.nan), "finite"),
        ([["a"]], "numbers"),
        (None, "numbers"),
        ([[1, 2], [3]], "cannot be read"),
    ],
)
def test_the_errors_refuse_bad_input(measure, bad, cause):
    with pytest.raises(InputError, match=cause):
        measure(bad, SQUARE)
    with pytest.raises(InputError, match=cause):
        measure(SQUARE, bad)


def test_nothing_is_relative_to_zero():
    with pytest.raises(InputError, match="zero"):
        err_relative_frobenius(SQUARE, 0 * SQUARE)


@pytest.mark.parametrize(
    ("bound", "matrix", "cause"),
    [
        (proposition1_bound, TALL, "square"),
        (corollary2_bound, SQUARE, "tall or wide"),
        (proposition1_bound, 7 * np.eye(7) - 1, "full rank"),
        (corollary2_bound, np.ones((3, 2)), "full rank"),
        (corrected_bound, np.zeros((2, 2)), "full rank"),
        (corrected_bound, np.zeros((0, 0)), "empty"),
        (corrected_bound, [[np.inf]], "finite"),
    ],
)
def test_the_bounds_refuse_matrices_they_do_not_cover(bound, matrix, cause):
    with pytest.raises(InputError, match=cause):
        bound(matrix, 0.1)


@pytest.mark.parametrize("tol", [0, -1, np.nan, np.inf, "0.1", None, True])
def test_the_bounds_refuse_a_bad_tolerance(tol):
    with pytest.raises(InputError, match="tol"):
        corrected_bound(SQUARE, tol)
