import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.sparse import superlu
from engine_cases import carry_on, distance, prepared, scattered


def test_a_bidiagonal_matrix_too_long_for_the_usual_panel_is_factorised():
    size = 6_500_000  # In complex numbers. Real ones overflow from 11.4 million.
    matrix = sparse.diags_array(
        [np.full(size, 2j), np.ones(size - 1)], offsets=[0, 1], format="csc"
    )
    rhs = np.ones((size, 1), complex)
    assert distance(matrix @ superlu.factorise(matrix, cautious=False).solve(rhs), rhs) < 1e-14


@pytest.mark.parametrize("limit", ["_MOST_ROWS", "_MOST_NONZEROS"])
def test_a_limit_is_named_and_auto_iterates_instead(limit, monkeypatch):
    monkeypatch.setattr(superlu, limit, 1000)
    # A triangular matrix is one that SuperLU factorises.
    matrix, rhs = sparse.tril(scattered((3000, 3000)), format="csc"), np.ones((3000, 1))
    with pytest.raises(InputError, match="32-bit indices that allow 1,000") as caught:
        prepared(matrix, columns=1, solver="direct")
    assert type(caught.value) is InputError
    panel = prepared(matrix, columns=1).solve(rhs, carry_on)
    assert panel.solver == "lsmr"
    assert distance(matrix @ panel.values, rhs) < 1e-9


def test_factors_beyond_the_indices_are_refused_beforehand():
    with pytest.raises(InputError, match="in each factor"):
        superlu.require_indices(scattered((10, 10)), 5 * 10**9)
