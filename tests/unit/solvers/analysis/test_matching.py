import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from codedinv_tasks.solvers.analysis import matching
from model_matrices import poisson


@pytest.mark.parametrize("seed", range(20))
def test_a_matching_is_found_exactly_where_the_structural_rank_is_full(seed):
    pattern = np.random.default_rng(seed).random((12, 12)) < 0.25
    graph = sparse.csr_array(pattern)
    found = matching.perfect(graph)
    assert (found is not None) == (structural_rank(graph) == 12)
    if found is not None:
        assert sorted(found) == list(range(12))
        assert pattern[np.arange(12), found].all()


@pytest.mark.parametrize("seed", range(20))
def test_a_heavy_matching_exists_with_a_perfect_one(seed):
    random = np.random.default_rng(seed)
    matrix = (random.random((12, 12)) < 0.25) * 10.0 ** random.uniform(-8, 0, (12, 12))
    found = matching.heavy(sparse.csr_array(matrix))
    assert (found is not None) == (structural_rank(sparse.csr_array(matrix)) == 12)
    if found is not None:
        assert sorted(found) == list(range(12))
        assert matrix[np.arange(12), found].all()


def test_a_heavy_matching_finds_the_diagonal_among_shuffled_and_scaled_rows():
    random = np.random.default_rng(0)
    shuffle, scales = random.permutation(400), 10.0 ** random.uniform(-9, 9, (400, 1))
    shuffled = sparse.csr_array(scales * poisson(20, 2).toarray()[shuffle])
    np.testing.assert_array_equal(matching.heavy(shuffled), shuffle)
