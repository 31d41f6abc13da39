import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from codedinv_tasks.solvers.analysis import matching


@pytest.mark.parametrize("seed", range(20))
def test_a_matching_is_found_exactly_where_the_structural_rank_is_full(seed):
    pattern = np.random.default_rng(seed).random((12, 12)) < 0.25
    graph = sparse.csr_array(pattern)
    found = matching.perfect(graph)
    assert (found is not None) == (structural_rank(graph) == 12)
    if found is not None:
        assert sorted(found) == list(range(12))
        assert pattern[np.arange(12), found].all()
