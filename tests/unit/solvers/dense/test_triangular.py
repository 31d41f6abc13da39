"""Triangular matrices whose condition number says singular, and whose inverse is accurate."""

import numpy as np
import pytest

from codedinv_tasks._errors import SingularMatrixError
from engine_cases import LAYOUTS, carry_on, inverse, prepared
from model_matrices import gaussian

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def growth(size, rate):
    """Return the recurrence xᵢ = rate xᵢ₋₁ + bᵢ as a matrix, and its inverse."""
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return np.eye(size) - rate * np.eye(size, k=-1), np.tril(rate**lags)


@every_layout
@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["lower", "upper"])
@pytest.mark.parametrize("rate", [1.2, 1.2j])
def test_compound_growth_is_inverted_entry_by_entry(rate, turn, layout):
    matrix, expected = map(turn, growth(300, rate))
    np.testing.assert_allclose(inverse(layout(matrix)).values, expected, rtol=1e-11)


def test_a_solution_that_cancellation_would_ruin_is_refused():
    matrix, _ = growth(100, 2.0)
    with pytest.raises(SingularMatrixError):
        prepared(matrix).solve(matrix @ np.ones((100, 1)), carry_on)


@every_layout
def test_the_triangular_factor_of_a_singular_matrix_is_refused(layout):
    matrix = gaussian((12, 12))
    matrix[:, 5] = matrix[:, :5].sum(axis=1)
    with pytest.raises(SingularMatrixError):
        inverse(layout(np.linalg.qr(matrix)[1]))
