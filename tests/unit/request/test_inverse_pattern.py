"""The pattern of a sparse inverse, its groups of columns, and the inverse that they give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import codedinv
from codedinv.request import inverse_pattern
from codedinv_tasks import _machine


def shuffled(matrix, rng):
    order = matrix.shape[0]
    return sparse.csc_array(matrix)[rng.permutation(order)][:, rng.permutation(order)]


@given(st.integers(1, 40), st.floats(0, 0.12), st.booleans(), st.integers(0, 2**32))
def test_the_pattern_is_exact_and_no_group_has_a_row_twice(order, density, triangular, seed):
    rng = np.random.default_rng(seed)
    links = rng.random((order, order)) < density
    # An M-matrix has no cancellation, and its Neumann series no rounding in the zeros.
    steps = (np.triu(links) if triangular else links) / (order + 1)
    series = sum(np.linalg.matrix_power(steps, power) for power in range(order))
    rows, columns = rng.permutation(order), rng.permutation(order)
    matrix = sparse.csc_array((np.eye(order) - steps)[rows][:, columns])
    expected = series[columns][:, rows] != 0

    pattern = inverse_pattern.of(matrix)
    down, across, groups = pattern.table
    found = sparse.coo_array((np.ones(len(down)), (down, across)), matrix.shape).toarray()
    assert np.array_equal(found.T if pattern.transposed else found, expected)
    assert len(set(zip(down, groups, strict=True))) == len(down)
    assert (np.diff(groups) >= 0).all()
    assert np.count_nonzero(np.diff(across)) == order - 1


def test_50_000_shuffled_blocks_take_three_solves():
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(50_000, 3, 3))
    numbers = np.arange(50_001)
    matrix = shuffled(sparse.bsr_array((blocks, numbers[:-1], numbers)), rng)
    assert inverse_pattern.of(matrix).table[2].max() == 2
    inverse = codedinv.inv(matrix, sparse=True, workers=0)
    assert inverse.nnz == 450_000
    assert abs(matrix @ inverse - sparse.eye_array(150_000)).max() < 1e-9


@pytest.mark.parametrize("turned", [False, True])
def test_one_full_row_or_column_does_not_stop_columns_from_sharing(turned):
    arrow = sparse.eye_array(500, format="lil")
    arrow[0] = 1
    assert inverse_pattern.of(sparse.csc_array(arrow.T if turned else arrow)).table[2].max() == 1


@pytest.mark.parametrize("spread", [0, 8, 120])
def test_wild_scales_cost_no_digits(spread):
    rng = np.random.default_rng(0)
    blocks = list(rng.uniform(1, 2, (150, 2, 2)) + 4 * np.eye(2))
    exact = sparse.block_diag([np.linalg.inv(block) for block in blocks])
    left, right = (2.0 ** rng.integers(-3 * spread, 3 * spread + 1, 300) for _ in range(2))
    matrix = sparse.csc_array(sparse.block_diag(blocks)) * left[:, None] * right
    found = codedinv.inv(matrix, sparse=True, workers=0)
    np.testing.assert_allclose((found * right[:, None] * left).toarray(), exact.toarray(), 1e-12)


@pytest.mark.parametrize(
    ("offsets", "words"),
    [([-1, 0, 1], "has 40,000,000,000 nonzeros, which take 4"), ([0, 1], "about 20,000,000,000")],
)
def test_an_inverse_that_cannot_fit_is_refused_with_its_size(offsets, words, monkeypatch):
    monkeypatch.setattr(_machine, "free_memory", lambda: 2**33)
    matrix = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(200_000, 200_000))
    with pytest.raises(codedinv.InputError, match=words):
        codedinv.inv(matrix, sparse=True, workers=0)


def test_so_is_one_whose_full_rows_a_sample_misses(monkeypatch):
    monkeypatch.setattr(_machine, "free_memory", lambda: 10**6)
    chain = sparse.diags_array([2.0, 1.0], offsets=[0, 1], shape=(400, 400))
    with pytest.raises(codedinv.InputError, match="at least"):
        inverse_pattern.of(sparse.block_diag([chain, sparse.eye_array(2000)], "csc"))


def test_a_pattern_of_too_low_a_rank_is_singular():
    with pytest.raises(codedinv.SingularMatrixError):
        codedinv.inv([[1, 1, 1], [1, 0, 0], [1, 0, 0]], sparse=True, workers=0)
