"""Factorising in block triangular form, whatever order the rows and columns come in."""

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.analysis import block_triangular
from codedinv_tasks.solvers.interface import Problem, Settings
from codedinv_tasks.solvers.sparse import superlu


def coupled_blocks(count, rng):
    """Return shuffled 3×3 blocks, the first half tied to the second at random, and the blocks."""
    blocks, numbers, half = rng.normal(size=(count, 3, 3)), np.arange(count + 1), 3 * count // 2
    matrix = sparse.bsr_array((blocks + 3j * np.eye(3), numbers[:-1], numbers))
    places = rng.integers(half, size=(2, 2 * half)) + np.array([[0], [half]])
    matrix += sparse.coo_array((rng.normal(size=2 * half), tuple(places)), matrix.shape)
    shuffled = sparse.csc_array(matrix)[rng.permutation(3 * count)][:, rng.permutation(3 * count)]
    return shuffled.sorted_indices(), blocks + 3j * np.eye(3)


def test_the_factors_keep_within_the_bound():
    rng = np.random.default_rng(0)
    matrix, _ = coupled_blocks(2000, rng)
    bound = block_triangular.worthwhile(matrix).fill_bound().nonzeros
    factors = superlu.factorise(matrix, cautious=False)
    assert factors.lu.L.nnz + factors.lu.U.nnz - 6000 <= bound <= 2 * matrix.nnz
    rhs = rng.normal(size=(6000, 2)) + 0j
    np.testing.assert_allclose(matrix @ factors.solve(rhs), rhs, atol=1e-10)
    np.testing.assert_allclose(matrix.conj().T @ factors.solve_adjoint(rhs), rhs, atol=1e-10)


def test_it_is_not_taken_for_too_large():
    matrix, blocks = coupled_blocks(4000, np.random.default_rng(1))
    prepared = engine.prepare(Problem(matrix, Settings(solver="direct"), 1, 1, 2**24))
    found = prepared.slogdet(lambda: None).values[1, 0]
    assert found == pytest.approx(np.linalg.slogdet(blocks)[1].sum())


def test_an_irreducible_matrix_is_left_to_the_usual_orders():
    matrix = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(50, 50), format="csc")
    assert block_triangular.worthwhile(matrix) is None
    assert block_triangular.worthwhile(matrix[::-1]) is None
